"""Step 2: sort the controls by residual and regress first differences of Y on those of X."""

import jax.numpy as jnp
from jax import Array, lax

from ._linalg import dot, gram, invert
from ._sorting import Ordering, count, nearest_flags, sum_runs, take
from ._ties import Ties


def regress_differences(
    y: Array, x: Array, order: Ordering, metric: Array, ties: Ties = Ties.ANY
) -> Array:
    """Yatchew's estimate of beta from the controls, with y and whitened x sorted by ``order``."""
    xx, xy = ties.choose(
        order.repeats_only,
        lambda: _moments(_steps(y[:, None], order), _steps(x, order)),
        lambda: _tied_moments(y, x, order),
    )
    return dot(invert(xx, metric, count(order.present).astype(y.dtype)), xy)


def _steps(values: Array, order: Ordering) -> Array:
    return jnp.where(order.present[1:, None], values[1:] - values[:-1], 0)


def _moments(dy: Array, dx: Array) -> tuple[Array, Array]:
    return gram(dx, dx), gram(dx, dy[:, 0])


def _tied_moments(y: Array, x: Array, order: Ordering) -> tuple[Array, Array]:
    """The differenced moments, averaged over every order of the tied rows.

    A run of m tied rows with k neighbouring runs adds (2 + k/m) times its scatter
    about its mean, and the means of the runs are differenced.
    """
    first, following = nearest_flags(order.starts())
    size = (following - first).astype(y.dtype)[:, None]
    neighbours = (first > 0).astype(y.dtype) + (following < count(order.present)).astype(y.dtype)
    factor = jnp.where(order.present[:, None], jnp.sqrt(2 + neighbours[:, None] / size), 0)
    factor, share = lax.optimization_barrier((factor, 1 / size))

    def contrasts(values: Array) -> tuple[Array, Array]:
        sums = sum_runs(values, first, len(first))
        means = lax.optimization_barrier(take(sums, first) * share)
        return _steps(means, order), factor * (values - means)

    between, within = map(_moments, contrasts(y[:, None]), contrasts(x))
    return between[0] + within[0], between[1] + within[1]

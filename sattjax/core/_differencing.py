"""Step 2: sort the controls by residual and regress first differences of Y on those of X."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg import dot, gram, invert
from ._sorting import Ordering, count, nearest_flags, take


def regress_differences(
    y: Array, x: Array, order: Ordering, metric: Array, *, rare_ties: bool = False
) -> Array:
    """Yatchew's estimate of beta from the controls in ``order``, for whitened x.

    ``rare_ties`` adds a shortcut for when only copies of one row tie, as in a
    resample. It gives the same result, runs faster and takes longer to compile.
    """
    y, x = take(y, order.row), take(x, order.row)
    if rare_ties:
        xx, xy = lax.cond(
            order.repeats_only(),
            lambda: _moments(_steps(y[:, None], order), _steps(x, order)),
            lambda: _tied_moments(y, x, order),
        )
    else:
        xx, xy = _tied_moments(y, x, order)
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

    def contrasts(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, first, len(first), indices_are_sorted=True)
        means = take(sums, first) / size
        return jnp.concatenate([_steps(means, order), factor * (values - means)])

    return _moments(contrasts(y[:, None]), contrasts(x))

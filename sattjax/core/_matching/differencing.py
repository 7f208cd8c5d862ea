"""Step 2: sort the controls by residual and regress first differences of Y on those of X."""

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.indexing import count, nearest_flags, sum_runs, take
from .._kernels.linalg import dot, gram, invert
from .._kernels.shortcuts import NO_SHORTCUTS, Shortcuts
from .._kernels.sorting import Ordering


def regress_differences(
    blocks: list[Array], order: Ordering, metric: Array, shortcuts: Shortcuts = NO_SHORTCUTS
) -> Array:
    """Yatchew's estimate of beta from the controls.

    ``blocks`` holds whitened x and then y, sorted by ``order``, in one matrix or in two.
    Any further columns are ignored.
    """
    # Stored, or XLA gathers each row twice to take a difference.
    blocks = [lax.optimization_barrier(block) for block in blocks]
    moments = shortcuts.ties.choose(
        order.repeats_only,
        lambda: _moments([_steps(block, order) for block in blocks]),
        lambda: _tied_moments(blocks, order),
    )
    d, total = len(metric), count(order.present).astype(moments.dtype)
    return dot(invert(moments[:d, :d], metric, total, shortcuts.native), moments[:d, d])


def _steps(values: Array, order: Ordering) -> Array:
    return jnp.where(order.present[1:, None], values[1:] - values[:-1], 0)


def _moments(blocks: list[Array]) -> Array:
    return jnp.concatenate([gram(blocks[0], block) for block in blocks], axis=1)


def _tied_moments(blocks: list[Array], order: Ordering) -> Array:
    """The differenced moments, averaged over every order of the tied rows.

    A run of m tied rows with k neighbouring runs adds (2 + k/m) times its scatter
    about its mean, and the means of the runs are differenced.
    """
    first, following = nearest_flags(order.starts())
    dtype = blocks[0].dtype
    size = (following - first).astype(dtype)[:, None]
    neighbours = (first > 0).astype(dtype) + (following < count(order.present)).astype(dtype)
    factor = jnp.where(order.present[:, None], jnp.sqrt(2 + neighbours[:, None] / size), 0)
    factor, share = lax.optimization_barrier((factor, 1 / size))

    def contrasts(values: Array) -> tuple[Array, Array]:
        sums = sum_runs(values, first, len(first))
        means = lax.optimization_barrier(take(sums, first) * share)
        return _steps(means, order), factor * (values - means)

    between, within = zip(*map(contrasts, blocks), strict=True)
    return _moments(list(between)) + _moments(list(within))

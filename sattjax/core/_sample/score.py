"""Step 1: regress the score on Z. Here z has one line for each covariate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.linalg import combine, dot, invert, ratio


class ScoreLine(NamedTuple):
    """The fitted score, ``intercept + gamma @ z``."""

    intercept: Array
    gamma: Array
    #: The inverse of the centred, weighted Gram matrix of z.
    inverse: Array

    def residual(self, z: Array, q: Array) -> Array:
        """The part of the score that z does not explain."""
        return q - self.intercept - combine(z.T, self.gamma)


def score_table(z: Array, q: Array, weight: Array) -> Array:
    """The lines 1, z and q, times the root of the weight: all that step 1 reads."""
    root = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
    # Stored once, or XLA takes the root again for every line.
    root = lax.optimization_barrier(root[None])
    return jnp.concatenate([root, root * z, root * q[None]])


def solve_score(
    moments: Array, metric: Array, anchor: Array | None, native: bool = False
) -> ScoreLine:
    """The least-squares line, from the Gram matrix of a ``score_table``.

    A direction in which z does not vary takes its coefficient from ``anchor``.
    """
    total, sums = moments[0, 0], moments[0, 1:]
    means = ratio(sums, total)
    centred = moments[1:, 1:] - jnp.outer(sums, means)
    inverse = invert(centred[:-1, :-1], metric, total, native)
    start = jnp.zeros_like(metric) if anchor is None else anchor
    gamma = start + dot(inverse, centred[:-1, -1] - dot(centred[:-1, :-1], start))
    return ScoreLine(means[-1] - dot(means[:-1], gamma), gamma, inverse)


def regress_score(
    z: Array, q: Array, weight: Array, metric: Array, anchor: Array | None = None
) -> ScoreLine:
    """Weighted least squares of q on whitened z, with an intercept."""
    table = score_table(z, q, weight)
    return solve_score(dot(table, table.T), metric, anchor)

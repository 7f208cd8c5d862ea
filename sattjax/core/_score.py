"""Step 1: regress the score on Z."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._linalg import combine, dot, invert, ratio


class ScoreLine(NamedTuple):
    """The fitted score, ``intercept + z @ gamma``."""

    intercept: Array
    gamma: Array
    #: The inverse of the centred, weighted Gram matrix of z.
    inverse: Array

    def residual(self, table: Array) -> Array:
        """The part of the score that z does not explain, for the rows of a ``score_table``."""
        line = jnp.concatenate([-self.intercept[None], -self.gamma, jnp.ones(1, table.dtype)])
        return ratio(combine(table, line), table[:, 0])


def score_table(z: Array, q: Array, weight: Array) -> Array:
    """The columns 1, z and q, times the root of the weight: all that step 1 reads."""
    root = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
    # Stored once, or XLA takes the root again for every column.
    root, z, q = lax.optimization_barrier((root[:, None], z, q[:, None]))
    return jnp.concatenate([root, root * z, root * q], axis=1)


def regress_score(table: Array, metric: Array) -> ScoreLine:
    """Weighted least squares of q on whitened z, with an intercept."""
    moments = dot(table.T, table)
    total, sums = moments[0, 0], moments[0, 1:]
    means = ratio(sums, total)
    centred = moments[1:, 1:] - jnp.outer(sums, means)
    inverse = invert(centred[:-1, :-1], metric, total)
    gamma = dot(inverse, centred[:-1, -1])
    return ScoreLine(means[-1] - dot(means[:-1], gamma), gamma, inverse)

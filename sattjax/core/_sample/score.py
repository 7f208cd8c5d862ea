"""Step 1: regress the score on Z. Here z has one line for each covariate."""

from typing import NamedTuple

from .._kernels.arrays import Array, namespace
from .._kernels.blocks import sum_rows
from .._kernels.linalg import dot, gram, invert, ratio
from .._kernels.moments import fitted_values, weighted_variables


class ScoreRegression(NamedTuple):
    """The fitted score, ``intercept + gamma @ z``."""

    intercept: Array
    gamma: Array
    #: The inverse of the centred, weighted Gram matrix of z.
    inverse: Array

    def residual(self, z: Array, q: Array) -> Array:
        """The part of the score that z does not explain."""
        return q - self.intercept - fitted_values(self.gamma, z)


def solve_score(
    moments: Array, metric: Array, anchor: Array, native: bool = False
) -> ScoreRegression:
    """The least-squares line, from the weighted Gram matrix of 1, z and q.

    A direction in which z does not vary takes its coefficient from ``anchor``.
    """
    total, sums = moments[0, 0], moments[0, 1:]
    means = ratio(sums, total)
    centred = moments[1:, 1:] - sums[:, None] * means[None, :]
    inverse = invert(centred[:-1, :-1], metric, total, native)
    gamma = anchor + dot(inverse, centred[:-1, -1] - dot(centred[:-1, :-1], anchor))
    return ScoreRegression(means[-1] - dot(means[:-1], gamma), gamma, inverse)


def regress_score(
    z: Array, q: Array, weight: Array, metric: Array, anchor: Array | None = None
) -> ScoreRegression:
    """Weighted least squares of q on whitened z, with an intercept."""
    moments = sum_rows(lambda *rows: gram(*[weighted_variables(*rows).T] * 2), z, q, weight)
    return solve_score(
        moments, metric, namespace(q).zeros_like(metric) if anchor is None else anchor
    )

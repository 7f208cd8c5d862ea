"""The regression of the score on Z. Here z has shape (covariates, rows)."""

from typing import NamedTuple

from .._kernels.arrays import Array, namespace, stored
from .._kernels.blocks import sum_rows
from .._kernels.indexing import take, take_last
from .._kernels.linalg import dot, fitted_values, gram, invert, ratio, root


class ScoreRegression(NamedTuple):
    """The fitted score, ``intercept + gamma @ z``."""

    intercept: Array
    gamma: Array
    #: The inverse of the centred, weighted Gram matrix of z.
    inverse: Array

    def residual(self, z: Array, q: Array) -> Array:
        """The part of the score that z does not explain."""
        return q - self.intercept - fitted_values(self.gamma, z)


def solve_score(moments: Array, metric: Array, anchor: Array) -> ScoreRegression:
    """The least-squares fit, from the weighted Gram matrix of 1, z and q.

    A direction in which z does not vary takes its coefficient from ``anchor``. In NumPy,
    ``moments`` may be a stack of such matrices.
    """
    total, sums = moments[..., 0, 0], moments[..., 0, 1:]
    means = ratio(sums, total[..., None])
    centred = moments[..., 1:, 1:] - sums[..., :, None] * means[..., None, :]
    zz, zq = centred[..., :-1, :-1], centred[..., :-1, -1]
    inverse = invert(zz, metric, total)
    gamma = anchor + dot(inverse, (zq - dot(zz, anchor))[..., None])[..., 0]
    return ScoreRegression(means[..., -1] - (means[..., :-1] * gamma).sum(axis=-1), gamma, inverse)


def regress_score(
    z: Array, q: Array, weight: Array, metric: Array, anchor: Array | None = None
) -> ScoreRegression:
    """Weighted least squares of q on whitened z, with an intercept."""
    anchor = namespace(q).zeros_like(metric) if anchor is None else anchor
    return solve_score(sum_rows(_moments, z, q, weight), metric, anchor)


def regress_score_in(
    fold: Array, z: Array, q: Array, weight: Array, metric: Array, anchor: Array
) -> ScoreRegression:
    """The same on the rows that ``fold`` numbers. An entry of -1 is padding."""

    def moments(present: Array, rows: Array) -> Array:
        return _moments(take_last(z, rows), take(q, rows), present * take(weight, rows))

    return solve_score(sum_rows(moments, fold >= 0, fold), metric, anchor)


def _moments(z: Array, q: Array, weight: Array) -> Array:
    scale = stored(root(weight)[None])
    variables = namespace(q).concatenate([scale, scale * z, scale * q[None]])
    return gram(variables.T, variables.T)

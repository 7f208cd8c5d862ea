"""The robust estimate at one tau, as a CPU computes it in a draw of the pairs bootstrap.

``_methods/robust.py`` has the plain version, which a test holds this equal to. Between two knots
every hinge is a line in the score. So its products with anything follow from two sums for each
such interval, and the matrix of hinges is never built.
"""

import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import Array, stored
from .._kernels.blocks import sum_rows
from .._kernels.linalg import dot, invert, mean, ratio
from .._kernels.piecewise import Hinges
from .._kernels.ridges import solve_ridge
from .._regression.spline import Knots
from .._sample.sample import Sample
from .._sample.score import regress_score


def estimate_by_intervals(
    resample: Sample, knots: Knots, hinges: Hinges, under_rule: Array | None, penalty: Array
) -> Array:
    """The treated rows' mean error from the controls' ridge regression. No factor is absorbed."""
    rows, metric = resample.rows, resample.x_basis.metric
    score = regress_score(rows.z, rows.q, rows.weight, resample.z_basis.metric, resample.gamma)
    residual, weight = score.residual(rows.z, rows.q), jnp.where(rows.control, rows.weight, 0)
    share, centre = ratio(rows.treated_weight, rows.treated_weight.sum()), mean(rows.x, weight)
    slopes, intercepts = hinges.lines_by_interval()
    cell, d, k = hinges.interval.astype(np.int32), len(centre), len(centre) + len(knots.mix)
    if under_rule is not None:  # The own drift's terms are the same lines, under the rule alone.
        cell = cell + len(slopes) * under_rule.astype(np.int32)
        slopes, intercepts = (jnp.block([[a, 0 * a], [a, a]]) for a in (slopes, intercepts))

    def add_up(
        x: Array, residual: Array, y: Array, s: Array, weight: Array, share: Array, cell: Array
    ) -> Array:
        free = stored(jnp.concatenate([x - centre[:, None], knots.basis(residual), y[None]]))
        weighted = stored(jnp.concatenate([free * weight[None], share[None]]))
        both = jnp.concatenate([weighted, weighted * s[None], (weight * s * s)[None]]).T
        by_cell = jnp.zeros((len(slopes), both.shape[1]), s.dtype).at[cell].add(both)
        return jnp.concatenate([dot(weighted, free.T).ravel(), by_cell.ravel()])

    sums = sum_rows(add_up, rows.x, residual, rows.y, hinges.x, weight, share, cell)
    moments, by_cell = jnp.split(sums, [(k + 2) * (k + 1)])
    moments, by_cell = moments.reshape(k + 2, k + 1), by_cell.reshape(len(slopes), -1)
    plain, times_score, squares = jnp.split(by_cell, [k + 2, 2 * (k + 2)], axis=1)

    # Columns 0 to k - 1 are the free terms, of which d is the constant. Then come y and the shares.
    cross = dot(slopes.T, times_score) + dot(intercepts.T, plain)
    count, first = plain[:, d, None], times_score[:, d, None]
    gram = dot(slopes.T, squares * slopes + first * intercepts)
    gram += dot(intercepts.T, first * slopes + count * intercepts)
    inverse = invert(
        moments[:k, :k], jnp.append(metric, jnp.ones(k - d, metric.dtype)), weight.sum(), True
    )
    fitted = dot(cross[:, :k], inverse)
    on_hinges = solve_ridge(
        gram - dot(fitted, cross[:, :k].T), penalty, cross[:, k] - dot(fitted, moments[:k, k])
    )
    coefficients = dot(inverse, moments[:k, k]) - dot(on_hinges, fitted)
    return moments[-1, k] - dot(moments[-1, :k], coefficients) - dot(cross[:, -1], on_hinges)

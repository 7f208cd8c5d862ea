"""One split of the pairs bootstrap, as compiled code runs it fastest.

``benchmarks/tricks.py`` measures what each trick here is worth.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._kernels.arrays import Array, each, namespace, stored
from .._kernels.indexing import count, first_differences, take
from .._kernels.linalg import combine, dot, fitted_values, gram, invert, ratio
from .._kernels.shortcuts import Ties
from .._kernels.sorting import Ordering, sort_values
from .._matching.algorithm import Inputs, fold_status
from .._matching.differencing import Runs, difference_moments
from .._matching.nearest import match_nearest
from .._sample.folds import Folds, SplitPlan
from .._sample.sample import Sample
from .._sample.score import solve_score

#: The first two columns of the table of scores. The columns 1, z and q follow.
_CONTROL, _WEIGHT = range(2)


def tabulate(sample: Sample) -> Inputs:
    """The sample with each row's values side by side, so that one gather fetches them all."""
    xp, rows = namespace(sample.rows.y), sample.rows
    first = [rows.control.astype(rows.q.dtype), rows.weight, xp.ones_like(rows.q)]
    xy, scores = xp.column_stack([*rows.x, rows.y]), xp.column_stack([*first, *rows.z, rows.q])
    return Inputs(sample.with_rows(x=rows.x[:0], z=rows.z[:0]), xy, scores)


def widen(inputs: Inputs, d: int, p: int) -> Inputs:
    """Pad x to d covariates and z to p, with zeros. This is for NumPy arrays."""
    sample, xy, scores = inputs
    more_x, more_z = d - len(sample.x_basis.metric), p - len(sample.z_basis.metric)

    def grown(values: Array, more: int) -> Array:
        return np.pad(values, [(0, more)] + [(0, 0)] * (values.ndim - 1)) if more else values

    def spaced(table: Array, more: int) -> Array:
        return np.insert(table, [-1] * more, 0, axis=1) if more else table

    x_basis, z_basis = (
        basis._replace(centre=None, matrix=None, metric=grown(basis.metric, more))
        for basis, more in ((sample.x_basis, more_x), (sample.z_basis, more_z))
    )
    sample = sample._replace(x_basis=x_basis, z_basis=z_basis, gamma=grown(sample.gamma, more_z))
    if xy is None:
        x, z = grown(sample.rows.x, more_x), grown(sample.rows.z, more_z)
        return Inputs(sample.with_rows(x=x, z=z))
    return Inputs(sample, spaced(xy, more_x), spaced(scores, more_z))


def split_estimate(inputs: Inputs, folds: Folds, plan: SplitPlan) -> tuple[Array, Array]:
    """The mean of Algorithm 1 over the rotations of these folds, and its status."""
    (sample, xy, _), (ties, native), n = inputs, plan.shortcuts, len(inputs.sample.order)
    # A gather runs at half the speed when XLA fuses the index arithmetic into it.
    rows = stored(folds.rows)
    scores = stored(take(lax.stop_gradient(inputs.scores), rows))
    control = (rows >= 0) & (scores[..., _CONTROL] > 0)

    def rotate(roles: Array) -> tuple[Array, Array]:
        i1, i2, i3 = roles
        weight = jnp.where(rows[i1] >= 0, scores[i1, :, _WEIGHT], 0)
        moments = gram(scores[i1] * weight[:, None], scores[i1])[2:, 2:]
        score = solve_score(moments, sample.z_basis.metric, lax.stop_gradient(sample.gamma), native)
        to_residual = jnp.hstack([0, 0, -score.intercept, -score.gamma, 1]).astype(xy.dtype)

        # Controls come first in a fold, so only the first ``capacity.controls`` rows are read.
        head = slice(plan.capacity.controls)
        residual, used = fitted_values(to_residual, scores[i2, head].T), control[i2, head]
        controls = sort_values(residual, rows[i2, head], n, used, used, plan.shortcuts)
        moments = _difference_moments(controls.gather(xy), controls, ties)
        total = count(used).astype(xy.dtype)
        beta = dot(invert(moments[:, :-1], sample.x_basis.metric, total, native), moments[:, -1])

        residual = fitted_values(to_residual, scores[i3].T)
        both = sort_values(residual, rows[i3], n, rows[i3] >= 0, ~control[i3], plan.shortcuts)
        adjusted = stored(combine(take(xy, both.row), jnp.append(-beta, 1)))
        target = jnp.where(both.marked, take(sample.rows.target, both.row), 0)
        estimate = ratio((target * _differences(adjusted, both, ties)).sum(), target.sum())
        return estimate, fold_status(rows[i1], control[i2], control[i3], used, target)

    estimates, codes = each(rotate, jnp.asarray(plan.rotations, np.int32))
    return estimates.mean(), jnp.maximum(folds.status, codes.max())


def _difference_moments(xy: Array, order: Ordering, ties: Ties) -> Array:
    """``difference_moments``, by the cheapest way that the ties allow."""

    def untied() -> Array:
        return difference_moments(xy, order, None)

    def tied() -> Array:
        return difference_moments(xy, order, Runs.of(order, xy.dtype))

    def tied_with_same_x() -> Array:
        steps = first_differences(xy, order.present)
        rises = first_differences(Runs.of(order, xy.dtype).means(xy[:, -1]), order.present)
        return jnp.column_stack([gram(steps, steps)[:, :-1], dot(rises, steps)])[:-1]

    if ties is not Ties.RARE:
        return tied() if ties is Ties.ANY else untied()
    return lax.cond(
        order.repeats_only(), untied, lambda: lax.cond(_same_x(xy, order), tied_with_same_x, tied)
    )


def _same_x(xy: Array, order: Ordering) -> Array:
    """Whether tied rows all have the same x, as is usual. Only y then needs averaging.

    Rows are compared by one mix of their columns, in proportions that no data will cancel.
    """
    mix = np.append(np.sin(np.arange(1, xy.shape[1])), 0).astype(xy.dtype)
    steps = abs(first_differences(dot(xy, jnp.asarray(mix)), order.present))
    return count(~order.starts()[1:] & (steps > 64 * np.finfo(xy.dtype).eps)) == 0


def _differences(outcome: Array, order: Ordering, ties: Ties) -> Array:
    """The matched differences, shared among ties only where some tie matters."""
    matches, n = match_nearest(order), len(outcome)

    def untied() -> Array:
        return matches.differences(outcome)

    def tied() -> Array:
        return matches.sharing_ties(outcome.dtype).differences(outcome)

    if ties is not Ties.RARE:
        return tied() if ties is Ties.ANY else untied()
    midway = order.marked & (matches.left < n) & (matches.right < n)
    return lax.cond(order.repeats_only() & (count(midway) == 0), untied, tied)

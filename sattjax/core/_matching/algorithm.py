"""Algorithm 1 of Wibisono, Mukherjee, Banerjee and Ritov, for one rotation of the folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.blocks import map_rows
from .._kernels.indexing import count, take
from .._kernels.linalg import combine, dot, line_products, ratio
from .._kernels.shortcuts import NO_SHORTCUTS, Shortcuts, Ties
from .._kernels.sorting import Ordering, sort_by_residual
from .._sample.folds import Capacity, Folds
from .._sample.preparing import Sample
from .._sample.score import ScoreLine, score_table, solve_score
from .._sample.status import Status, unless
from .differencing import regress_differences
from .nearest import match_nearest

#: Rows of each fold gathered at a time: few enough to stay in a core's cache.
_BLOCK = 2048
#: For each kind of split, the folds that fit the score, difference and match in each rotation.
ROTATIONS = {
    "crossfit": ((0, 1, 2), (1, 2, 0), (2, 0, 1)),
    "single": ((0, 1, 2),),
    "none": ((0, 0, 0),),
}


def fold_count(split: str) -> int:
    """How many folds this kind of split has."""
    if split not in ROTATIONS:
        raise ValueError(f"split must be one of {', '.join(map(repr, ROTATIONS))}, not {split!r}.")
    return 1 if split == "none" else 3


class Rotation(NamedTuple):
    """The second and third folds, sorted by the first fold's residual. No outcome enters it."""

    #: The controls of the second fold, and both arms of the third with the treated marked.
    second: Ordering
    third: Ordering
    #: Each sorted row's share of the mean over the third fold's treated.
    share: Array
    status: Array


def fold_lines(sample: Sample, folds: Array, shortcuts: Shortcuts = NO_SHORTCUTS) -> ScoreLine:
    """Step 1: the score regression on each line of row numbers in ``folds``, stacked."""
    z, q, weight = lax.stop_gradient((sample.rows.z, sample.rows.q, sample.rows.weight))

    def moments(rows: Array) -> Array:
        share = jnp.where(rows >= 0, 1 if shortcuts.plain else take(weight, rows), 0)
        picked = z.at[:, rows].get(mode="clip", wrap_negative_indices=False)
        table = score_table(picked, take(q, rows), share.astype(q.dtype))
        if shortcuts.native:
            return line_products(lax.optimization_barrier(table))
        return dot(table, table.T)

    def solve(sums: Array) -> ScoreLine:
        return solve_score(sums, sample.z_basis.metric, sample.gamma, shortcuts.native)

    def add(sums: Array, blocks: Array) -> tuple[Array, None]:
        return sums + lax.map(moments, blocks), None

    if shortcuts.native:
        # The folds take turns, so in large data, where they are sorted, they share each read.
        steps = -(-folds.shape[1] // _BLOCK)
        padded = jnp.pad(folds, ((0, 0), (0, -folds.shape[1] % steps)), constant_values=-1)
        start = jnp.zeros((len(folds), len(z) + 2, len(z) + 2), q.dtype)
        sums, _ = lax.scan(add, start, padded.reshape(len(folds), steps, -1).swapaxes(0, 1))
        lines: ScoreLine = lax.map(solve, sums)
    else:
        lines = lax.map(lambda rows: solve(moments(rows)), folds)
    return lines


def fold_residual(sample: Sample, lines: ScoreLine, fold: Array | int) -> Array:
    """Every row's residual from one fold's regression."""
    z, q = lax.stop_gradient((sample.rows.z, sample.rows.q))
    line = jax.tree.map(lambda part: part[fold], lines)
    # Only float64 has the slack for a product's rounding, which can differ between equal rows.
    fitted = dot(line.gamma, z) if z.dtype == jnp.float64 else combine(z.T, line.gamma)
    return q - line.intercept - fitted


def sort_folds(
    sample: Sample,
    folds: Folds,
    roles: Array,
    residual: Array,
    capacity: Capacity,
    shortcuts: Shortcuts = NO_SHORTCUTS,
) -> Rotation:
    """Sort the second and third folds by the residual.

    Controls come first in a fold, so only the first ``capacity.controls`` are differenced.
    """

    def controls(rows: Array) -> Array:
        flags = rows < sample.strata[0] if shortcuts.plain else take(sample.rows.control, rows)
        return (rows >= 0) & flags

    def ordered(rows: Array, present: Array, marked: Array) -> Ordering:
        rows, n = jnp.maximum(rows, 0), len(residual)
        values = lax.optimization_barrier(take(residual, rows))
        return sort_by_residual(values, present, marked, rows, n, native=shortcuts.native)

    b, c, head = folds.rows[roles[1]], folds.rows[roles[2]], slice(capacity.controls)
    b_controls, c_controls = controls(b), controls(c)
    used = b_controls[head]
    differenced, matched = ordered(b[head], used, used), ordered(c, c >= 0, ~c_controls)
    target = matched.marked if shortcuts.plain else take(sample.rows.target, matched.row)
    weight = jnp.where(matched.present, target.astype(residual.dtype), 0)
    total = jnp.sum(weight)
    filled = (folds.rows[roles[0], 0] >= 0) & (count(used) >= 2) & (count(c_controls) >= 1)
    status = jnp.maximum(
        unless(filled & (total > 0), Status.EMPTY_FOLD),
        unless(count(b_controls) == count(used), Status.OVER_CAPACITY),
    )
    share = weight * ratio(jnp.ones_like(total), total)
    return Rotation(differenced, matched, share, jnp.maximum(status, folds.status))


def arrange(
    sample: Sample, folds: Folds, roles: Array, capacity: Capacity
) -> tuple[Rotation, Array]:
    """Everything in one rotation that precedes the outcome, and the residuals that it rests on."""
    residual = fold_residual(sample, fold_lines(sample, folds.rows[roles[:1]]), 0)
    return sort_folds(sample, folds, roles, residual, capacity), residual


def difference_and_match(
    sample: Sample, turn: Rotation, second_y: Array, third_y: Array, ties: Ties = Ties.ANY
) -> tuple[Array, Array]:
    """Steps 2 and 3: whitened beta, and the matched differences in sorted order."""
    x, metric = sample.rows.x, sample.x_basis.metric
    blocks = [take(x, turn.second.row), second_y[:, None]]
    beta = regress_differences(blocks, turn.second, metric, Shortcuts(ties))
    fitted = map_rows(lambda rows: dot(take(x, rows), beta), turn.third.row)
    adjusted = lax.optimization_barrier(third_y - fitted)
    return beta, match_nearest(adjusted, turn.third, ties).difference


def sorted_outcomes(turn: Rotation, y: Array) -> tuple[Array, Array]:
    """The outcomes of the second and third folds."""
    return take(y, turn.second.row), take(y, turn.third.row)

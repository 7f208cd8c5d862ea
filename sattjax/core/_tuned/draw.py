"""One split of the pairs bootstrap, as compiled code runs it fastest.

``benchmarks/tricks.py`` measures what each trick here is worth.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._kernels.arrays import (
    UNSET,
    Array,
    Shortcuts,
    Ties,
    in_any_lane,
    map_in_turn,
    namespace,
    optimization_barrier,
)
from .._kernels.indexing import count, first_differences, take
from .._kernels.linalg import combine, dot, gram, invert, ratio, root
from .._kernels.meshes import vary_like
from .._kernels.sorting import Ordering, sort_rows
from .._matching import Runs, difference_moments, fold_status, match_nearest
from .._sample.folds import Folds, SplitPlan
from .._sample.sample import Sample, solve_score
from .._splits import DrawInputs

#: Rows of each fold gathered at a time: few enough to stay in a core's cache.
_BLOCK = 512
#: ``_narrow_gram`` adds so many rows in one pass, for tables of up to so many rows and columns.
_AT_ONCE, _MOST_ROWS, _MOST_COLUMNS = 8, 1 << 14, 16


def whole_vectors(columns: int) -> int:
    """Rounded up to the four columns that a CPU multiplies at a time, at no extra cost."""
    return 4 * math.ceil(columns / 4)


def tabulate(sample: Sample) -> DrawInputs:
    """The sample with each row's values side by side, so that one gather fetches them all.

    ``scores`` holds 1, z and q, times the root of the weight. Its last row of zeros is what the
    padding of a fold reads.
    """
    xp, rows = namespace(sample.rows.y), sample.rows
    scores = xp.column_stack([xp.ones_like(rows.q), *rows.z, rows.q]) * root(rows.weight)[:, None]
    xy = xp.column_stack([*rows.x, rows.y])
    return DrawInputs(sample.with_rows(x=rows.x[:0]), xy, xp.pad(scores, ((0, 1), (0, 0))))


def widen(inputs: DrawInputs, d: int, p: int) -> DrawInputs:
    """Pad x to d covariates and z to p, with zeros. This is for NumPy arrays."""
    sample, xy, scores, drift = inputs
    more_x, more_z = d - len(sample.x_basis.metric), p - len(sample.z_basis.metric)

    def grown(values: Array, more: int) -> Array:
        return np.pad(values, [(0, more)] + [(0, 0)] * (values.ndim - 1)) if more else values

    def spaced(table: Array, more: int) -> Array:
        return np.insert(table, [-1] * more, 0, axis=1) if more else table

    x_basis, z_basis = (
        basis._replace(centre=UNSET, matrix=UNSET, metric=grown(basis.metric, more))
        for basis, more in ((sample.x_basis, more_x), (sample.z_basis, more_z))
    )
    sample = sample._replace(x_basis=x_basis, z_basis=z_basis, gamma=grown(sample.gamma, more_z))
    sample = sample.with_rows(z=grown(sample.rows.z, more_z))
    if xy is UNSET:
        return DrawInputs(sample.with_rows(x=grown(sample.rows.x, more_x)), drift=drift)
    scores = np.pad(spaced(scores, more_z), ((0, 0), (0, whole_vectors(p + 2) - (p + 2))))
    return DrawInputs(sample, spaced(xy, more_x), scores)


def split_estimate(inputs: DrawInputs, folds: Folds, plan: SplitPlan) -> tuple[Array, Array]:
    """The mean of Algorithm 1 over the rotations of these folds, and its status."""
    (sample, xy, scores, _), (ties, native) = inputs, plan.shortcuts
    z, q, gamma, scores = lax.stop_gradient((sample.rows.z, sample.rows.q, sample.gamma, scores))
    # A gather runs at half the speed when XLA fuses the index arithmetic into it.
    rows, size = optimization_barrier(folds.rows), len(z) + 2
    control = (rows >= 0) & take(sample.rows.control, rows)
    score_moments = _fold_moments(scores, rows[: len(plan.rotations)], native)[:, :size, :size]

    def rotate(roles: Array) -> tuple[Array, Array]:
        i1, i2, i3 = roles
        score = solve_score(score_moments[i1], sample.z_basis.metric, gamma)
        residual = score.residual(z, q)

        # Controls come first in a fold, so only the first ``capacity.controls`` rows are read.
        head = slice(plan.capacity.controls)
        used = control[i2, head]
        controls = sort_rows(residual, rows[i2, head], used, used, plan.shortcuts)
        moments = _difference_moments(controls.gather(xy), controls, plan.shortcuts)
        total = count(used).astype(xy.dtype)
        beta = dot(invert(moments[:, :-1], sample.x_basis.metric, total), moments[:, -1])

        both = sort_rows(residual, rows[i3], rows[i3] >= 0, ~control[i3], plan.shortcuts)
        adjusted = optimization_barrier(combine(take(xy, both.row), jnp.append(-beta, 1)))
        treated_weight = jnp.where(both.marked, take(sample.rows.treated_weight, both.row), 0)
        estimate = ratio(
            (treated_weight * _differences(adjusted, both, ties)).sum(), treated_weight.sum()
        )
        return estimate, fold_status(rows[i1], control[i2], control[i3], used, treated_weight)

    estimates, codes = map_in_turn(rotate, jnp.asarray(plan.rotations, np.int32))
    return estimates.mean(), jnp.maximum(folds.status, codes.max())


def _narrow_gram(table: Array, native: bool) -> Array:
    """The Gram matrix of a table. A CPU's matrix product is slow on few columns.

    There, one elementwise pass adds up the outer products of a few rows at a time.
    """
    n, width = table.shape
    if not (native and _AT_ONCE <= n <= _MOST_ROWS and width <= _MOST_COLUMNS):
        return gram(table, table)
    stored = optimization_barrier(jnp.pad(table, ((0, -n % _AT_ONCE), (0, 0))))
    groups = stored.reshape(-1, _AT_ONCE, width)
    products = (groups[:, i, :, None] * groups[:, i, None, :] for i in range(_AT_ONCE))
    sums = optimization_barrier(functools.reduce(jnp.add, products)).reshape(len(groups), -1)
    return dot(jnp.ones(len(sums), sums.dtype), sums).reshape(width, width)


def _fold_moments(table: Array, folds: Array, native: bool) -> Array:
    """The Gram matrix of each fold's rows of ``DrawInputs.scores``.

    On a CPU the folds take turns, so in large data, where they are sorted, they share each read.
    """

    def moments(rows: Array) -> Array:
        return _narrow_gram(optimization_barrier(take(table, rows)), native)

    n_blocks = math.ceil(folds.shape[1] / _BLOCK) if native else 1
    folds = jnp.pad(
        folds, ((0, 0), (0, -folds.shape[1] % (_AT_ONCE * n_blocks))), constant_values=-1
    )
    blocks = jnp.where(folds < 0, len(table) - 1, folds).reshape(len(folds), n_blocks, -1)
    zeros = vary_like(jnp.zeros((len(folds), table.shape[1], table.shape[1]), table.dtype), table)
    return lax.scan(
        lambda sums, block: (sums + map_in_turn(moments, block), None), zeros, blocks.swapaxes(0, 1)
    )[0]


def _difference_moments(xy: Array, order: Ordering, shortcuts: Shortcuts) -> Array:
    """``difference_moments``, by the cheapest way that the ties allow."""
    ties, native = shortcuts

    def untied() -> Array:
        return _narrow_gram(first_differences(xy, order.present), native)[:-1]

    def tied() -> Array:
        return difference_moments(xy, order, Runs.of(order, xy.dtype))

    def tied_with_same_x() -> Array:
        steps = first_differences(xy, order.present)
        rises = first_differences(Runs.of(order, xy.dtype).means(xy[:, -1]), order.present)
        is_y = np.arange(xy.shape[1]) == xy.shape[1] - 1
        table = jnp.where(is_y[None, :], optimization_barrier(rises)[:, None], steps)
        return _narrow_gram(table, native)[:-1]

    if ties is not Ties.RARE:
        return tied() if ties is Ties.ANY else untied()

    def any_tied() -> Array:
        return lax.cond(in_any_lane(~_same_x(xy, order)), tied, tied_with_same_x)

    return lax.cond(in_any_lane(~order.repeats_only()), any_tied, untied)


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
    return lax.cond(in_any_lane(~order.repeats_only() | (count(midway) > 0)), tied, untied)

"""Algorithm 1 of Wibisono, Mukherjee, Banerjee and Ritov. The fit and the bootstrap both run it."""

from typing import NamedTuple

import jax
import numpy as np

from .._kernels.arrays import Array, each, fixed, namespace, stored
from .._kernels.indexing import count, take, without_absent
from .._kernels.linalg import Basis, combine, dot, ratio
from .._kernels.moments import fold_moments, row_table, table_moments
from .._kernels.shortcuts import Shortcuts
from .._kernels.sorting import Ordering, sort_rows
from .._sample.canonical import LARGE
from .._sample.folds import Folds, SplitPlan
from .._sample.sample import Sample
from .._sample.score import ScoreRegression, solve_score
from .._sample.status import Status, unless, worst
from .differencing import Slopes, regress_differences
from .nearest import SortedMatches, match_nearest


class Inputs(NamedTuple):
    """What every split, and every draw of the pairs bootstrap, reads."""

    sample: Sample
    #: The columns x and y side by side, so that one gather fetches both.
    table: Array = None
    #: The score regression's ``row_table``, where the speed is worth the memory.
    scores: Array = None

    def with_scores(self) -> "Inputs":
        """For a CPU. Large samples are read in stored order, and gain nothing."""
        z, q, weight = self.sample.rows.z, self.sample.rows.q, self.sample.rows.weight
        if self.table is None or len(q) > LARGE:
            return self
        return self._replace(scores=row_table(z, q, weight))


def widen(inputs: Inputs, d: int, p: int) -> Inputs:
    """Pad x to d covariates and z to p, so that nearby models share compiled code."""
    sample, table, _ = inputs

    def grown(values: Array, size: int) -> Array:
        return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))

    def basis(old: Basis, size: int) -> Basis:
        return Basis(None, None, grown(old.metric, size))

    x, z = sample.rows.x, sample.rows.z
    if table is not None and table.shape[1] <= d:
        table = np.insert(table, [-1] * (d + 1 - table.shape[1]), 0, axis=1)
    sample = sample.with_rows(
        x=x if table is not None else grown(x, d), z=z if len(z) == p else grown(z, p)
    )
    x_basis, z_basis = basis(sample.x_basis, d), basis(sample.z_basis, p)
    return Inputs(
        sample._replace(x_basis=x_basis, z_basis=z_basis, gamma=grown(sample.gamma, p)), table
    )


class Rotation(NamedTuple):
    """One run of the algorithm. Vectors follow the sorted third fold."""

    estimate: Array
    status: Array
    #: The rows of the first fold, and every stored row's residual from its regression.
    first: Array
    residual: Array
    slopes: Slopes
    matches: SortedMatches
    #: The third fold's rows of the inputs's table.
    table: Array
    #: Each treated row's share of the mean, and its matched difference.
    share: Array
    difference: Array


def regress_scores(inputs: Inputs, folds: Folds, plan: SplitPlan) -> ScoreRegression:
    """Step 1, in each fold that a rotation starts from."""
    sample, firsts = inputs.sample, folds.rows[: len(plan.rotations)]
    z, q, weight, gamma = fixed((sample.rows.z, sample.rows.q, sample.rows.weight, sample.gamma))
    if inputs.scores is None:
        moments = fold_moments(z, q, weight, firsts, plan.shortcuts)
    else:
        moments = table_moments(inputs.scores, firsts)[:, : len(z) + 2, : len(z) + 2]
    metric, native = sample.z_basis.metric, plan.shortcuts.native
    return each(lambda sums: solve_score(sums, metric, gamma, native), moments)


def rotate(
    inputs: Inputs, folds: Folds, lines: ScoreRegression, roles: Array, plan: SplitPlan
) -> Rotation:
    """Algorithm 1, with the folds numbered by ``roles`` as its first, second and third."""
    (sample, table, _), xp = inputs, namespace(roles)
    first, second, third = (folds.rows[role] for role in roles)

    # Step 1 gives every row a residual.
    line = ScoreRegression(*(part[roles[0]] for part in lines))
    residual = fixed(line.residual(sample.rows.z, sample.rows.q))

    # Step 2: sort the second fold's controls by it, and regress first differences.
    controls, fitted = _sorted_controls(sample, second, residual, plan)
    slopes = regress_differences(table, controls, sample.x_basis.metric, plan.shortcuts)

    # Step 3: match in the third fold, and average the differences in Y - X beta.
    both, share, compared = _sorted_arms(sample, third, residual, plan.shortcuts)
    matches = match_nearest(both, residual, plan.shortcuts.ties)
    line, rows = xp.append(-slopes.beta, np.ones(1, table.dtype)), both.gather(table)
    # Compiled, one pass over a wide table is quicker than fetching a third of its rows.
    whole = plan.shortcuts.native and inputs.scores is not None and len(line) > 8
    adjusted = both.gather(stored(dot(table, line))) if whole else combine(rows, line)
    difference = matches.differences(adjusted)

    status = worst(folds.status, unless(first[0] >= 0, Status.EMPTY_FOLD), fitted, compared)
    estimate = (share * difference).sum()
    return Rotation(estimate, status, first, residual, slopes, matches, rows, share, difference)


def mean_of_rotations(inputs: Inputs, folds: Folds, plan: SplitPlan) -> tuple[Array, Array]:
    """The estimate of one split, and its status."""
    # A gather runs at half the speed when XLA fuses the index arithmetic into it.
    folds = stored(folds)
    lines = regress_scores(inputs, folds, plan)
    roles = jax.numpy.asarray(plan.rotations, np.int32)
    estimates, codes = each(lambda turn: rotate(inputs, folds, lines, turn, plan)[:2], roles)
    return estimates.mean(), codes.max()


def _is_control(sample: Sample, rows: Array, shortcuts: Shortcuts) -> Array:
    flags = rows < sample.strata[0] if shortcuts.plain else take(sample.rows.control, rows)
    return (rows >= 0) & flags


def _sorted_controls(
    sample: Sample, rows: Array, residual: Array, plan: SplitPlan
) -> tuple[Ordering, Array]:
    """Controls come first in a fold, so only the first ``capacity.controls`` rows are read."""
    control, head = _is_control(sample, rows, plan.shortcuts), slice(plan.capacity.controls)
    used = control[head]
    status = worst(
        unless(count(used) >= 2, Status.EMPTY_FOLD),
        unless(count(control) == count(used), Status.OVER_CAPACITY),
    )
    kept = without_absent(rows[head], used, used)
    return sort_rows(residual, *kept, native=plan.shortcuts.native), status


def _sorted_arms(
    sample: Sample, rows: Array, residual: Array, shortcuts: Shortcuts
) -> tuple[Ordering, Array, Array]:
    """A fold with all but its controls marked, and each row's share of the mean."""
    xp, control = namespace(residual), _is_control(sample, rows, shortcuts)
    order = sort_rows(residual, *without_absent(rows, rows >= 0, ~control), native=shortcuts.native)
    target = order.marked if shortcuts.plain else order.gather(sample.rows.target)
    weight = xp.where(order.present, target.astype(residual.dtype), 0)
    total = weight.sum()
    status = unless((count(control) >= 1) & (total > 0), Status.EMPTY_FOLD)
    return order, weight * ratio(xp.ones_like(total), total), status

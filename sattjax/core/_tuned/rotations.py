"""What Algorithm 1 finds in one split before it reads the outcome, in NumPy.

The order of the controls and the matches depend on the design alone. So a fit finds them once,
and applies them to any outcome and to any group of the treated. NumPy's shapes may vary, so
nothing is padded, and ties cost only as much as there are tied rows.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.indexing import take
from .._kernels.linalg import gram, invert
from .._kernels.shortcuts import Ties
from .._kernels.sorting import SLACK, sort_rounded
from .._sample.folds import SplitPlan
from .._sample.sample import Sample
from .._sample.score import solve_score

#: Far beyond any rounded residual.
_FAR = 1 << 50


class Groups(NamedTuple):
    """Groups of indices, listed one after another."""

    members: np.ndarray
    sizes: np.ndarray

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of ``values[members]`` in each group."""
        sums = np.add.reduceat(take(values, self.members), self.sizes.cumsum() - self.sizes)
        return np.asarray((sums.T / self.sizes).T)

    def levelled(self, values: np.ndarray) -> np.ndarray:
        """For each member, the mean of its group."""
        return self.means(values).repeat(self.sizes, axis=0)


class Differencing(NamedTuple):
    """The controls of I2 in order of residual. Its methods take values in that order.

    As in ``_matching/differencing.py``, differences are averaged over every order of tied rows.
    """

    controls: np.ndarray
    #: The runs of two or more tied controls, as positions in that order.
    ties: Groups | None
    #: For each tied control, the weight 2 + k/m of its scatter about the mean of its run.
    scatter_weight: np.ndarray | None

    def gram(self, x: np.ndarray) -> np.ndarray:
        """The Gram matrix of the first differences of x."""
        means, scatter = self._separate(x)
        steps = means[1:] - means[:-1]
        within = 0 if scatter is None else (scatter.T * self.scatter_weight) @ scatter
        return np.asarray(steps.T @ steps + within)

    def transfer(self, a: np.ndarray) -> np.ndarray:
        """The weight of each b in the sum of products of the first differences of a and of b."""
        means, scatter = self._separate(a)
        steps = np.zeros((len(a) + 1, *a.shape[1:]))
        np.subtract(means[1:], means[:-1], out=steps[1:-1])
        weight = steps[:-1] - steps[1:]
        if self.ties is not None and scatter is not None:
            within = (scatter.T * self.scatter_weight).T
            weight[self.ties.members] = self.ties.levelled(weight) + within
        return np.asarray(weight)

    def _separate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The values with each run at its mean, and what that takes from the tied rows."""
        if self.ties is None:
            return values, None
        means, levelled = values.copy(), self.ties.levelled(values)
        means[self.ties.members] = levelled
        return means, take(values, self.ties.members) - levelled


class Matching(NamedTuple):
    """The treated of I3, and the nearest control of each. Its methods take stored rows."""

    treated: np.ndarray
    nearest: np.ndarray
    #: The positions in ``treated`` whose nearest controls tie, and the number of each one's pool.
    shared: np.ndarray | None = None
    pool: np.ndarray | None = None
    pools: Groups | None = None

    def differences(self, values: np.ndarray) -> np.ndarray:
        """Each treated row's values less those of its match."""
        matched = take(values, self.nearest)
        if self.pools is not None:
            matched[self.shared] = take(self.pools.means(values), self.pool)
        return np.subtract(take(values, self.treated), matched, out=matched)

    def add_weights(self, total: np.ndarray, share: np.ndarray) -> None:
        """Add the weight of each outcome in ``share @ differences(outcome)``."""
        np.add.at(total, self.treated, share)
        share = -share
        if self.pools is not None and self.pool is not None:
            members, sizes = self.pools
            each = np.bincount(self.pool, share[self.shared]) / sizes
            np.add.at(total, members, each.repeat(sizes))
            share[self.shared] = 0
        np.add.at(total, self.nearest, share)


class KnownRotation(NamedTuple):
    """One run of Algorithm 1, for any outcome."""

    #: The rows of I1, where they are wanted.
    first: np.ndarray | None
    #: A row of ``RowMajor.scores`` times this is its residual.
    to_residual: np.ndarray
    differencing: Differencing
    #: The inverse of ``differencing.gram`` of x.
    inverse: np.ndarray
    matching: Matching


class RowMajor(NamedTuple):
    """A sample, with each row's values side by side so that one gather fetches them all."""

    sample: Sample
    x: np.ndarray
    #: The columns 1, z and q.
    scores: np.ndarray
    #: None where all are 1, and where every row but the controls counts alike in the mean.
    weight: np.ndarray | None
    treated_weight: np.ndarray | None

    @classmethod
    def of(cls, sample: Sample) -> "RowMajor":
        """Lay out a prepared sample."""
        rows = sample.rows
        scores = np.column_stack([np.ones_like(rows.q), rows.z.T, rows.q])
        # The folds of a reweighted sample also hold rows of weight zero.
        n_rows = sample.strata[-1] if sample.clusters is None else sample.clusters.size.sum()
        weight = None if (rows.weight[:n_rows] == 1).all() else rows.weight
        treated_weight = (
            None if (rows.treated_weight == ~rows.control)[:n_rows].all() else rows.treated_weight
        )
        return cls(
            sample,
            np.ascontiguousarray(rows.x.T),
            np.ascontiguousarray(scores),
            weight,
            treated_weight,
        )


def find_rotations(
    row_major: RowMajor, folds: list[np.ndarray], plan: SplitPlan, *, keep_first: bool
) -> list[KnownRotation] | None:
    """Each rotation of one split, or None if a fold has too few rows of an arm."""
    sample, x, scores, weight, treated_weight = row_major
    may_tie, (first, second, third) = (
        plan.shortcuts.ties is not Ties.NONE,
        zip(*plan.rotations, strict=True),
    )
    tables = [take(scores, rows) for rows in folds]
    is_control = [take(sample.rows.control, rows) for rows in folds]
    n_controls = np.array([np.count_nonzero(flags) for flags in is_control], float)
    if (
        min(len(folds[i]) for i in first) < 1
        or min(n_controls[list(second)]) < 2
        or min(n_controls[list(third)]) < 1
    ):
        return None

    def score_moments(i: int) -> np.ndarray:
        return gram(
            tables[i] if weight is None else tables[i] * take(weight, folds[i])[:, None], tables[i]
        )

    def order_controls(i: int, to_residual: np.ndarray) -> Differencing:
        residual, rows = (tables[i] @ to_residual)[is_control[i]], folds[i][is_control[i]]
        return _order_controls(residual, rows, len(x), may_tie)

    def match(i: int, to_residual: np.ndarray) -> Matching:
        return _match(
            tables[i] @ to_residual, folds[i], is_control[i], len(x), treated_weight, may_tie
        )

    # The small systems of all the rotations are solved together, as each call has a fixed cost.
    moments = np.array([score_moments(i) for i in first])
    score = solve_score(moments, sample.z_basis.metric, sample.gamma)
    to_residual = np.column_stack([-score.intercept, -score.gamma, np.ones(len(first))])
    orders = list(map(order_controls, second, to_residual))
    grams = np.array([order.gram(take(x, order.controls)) for order in orders])
    inverses = invert(grams, sample.x_basis.metric, n_controls[list(second)])
    matches = list(map(match, third, to_residual))
    if not all(len(found.treated) for found in matches):
        return None
    kept = [folds[i] if keep_first else None for i in first]
    return list(map(KnownRotation, kept, to_residual, orders, inverses, matches))


def _order_controls(residual: np.ndarray, rows: np.ndarray, n: int, may_tie: bool) -> Differencing:
    rounded, controls = sort_rounded(residual, rows, n)
    controls = controls.astype(np.int32)
    if not may_tie or (runs := _tied_runs(rounded)) is None:
        return Differencing(controls, None, None)
    start, stop = runs
    neighbours, sizes = 2 - (start == 0) - (stop == len(rounded)), stop - start
    return Differencing(controls, _ranges(start, stop), (2 + neighbours / sizes).repeat(sizes))


def _match(
    residual: np.ndarray,
    rows: np.ndarray,
    control: np.ndarray,
    n: int,
    treated_weight: np.ndarray | None,
    may_tie: bool,
) -> Matching:
    """Both arms are sorted together, so a treated row has one candidate on each side."""
    rounded, label = sort_rounded(residual, np.where(control, rows, rows + n), n)
    at_control, at_treated = np.flatnonzero(label < n), np.flatnonzero(label >= n)
    controls, control_rounded = take(label, at_control).astype(np.int32), take(rounded, at_control)
    treated, right = take(label, at_treated) - n, at_treated - np.arange(len(at_treated))
    if treated_weight is not None:
        counted = np.flatnonzero(take(treated_weight, treated))
        treated, right, at_treated = treated[counted], right[counted], at_treated[counted]

    # ``right`` numbers the control above each treated row. Its match is controls[start:stop].
    bounded = np.concatenate([[-_FAR], control_rounded, [_FAR]])
    lean = take(bounded, right) + take(bounded[1:], right) - 2 * take(rounded, at_treated)
    start, stop = right - (lean >= -2 * SLACK), right + (lean <= 2 * SLACK)
    matching = Matching(treated.astype(np.int32), take(controls, start))
    if not may_tie:
        return matching
    if (runs := _tied_runs(control_rounded)) is not None:
        tied, run_start = _ranges(*runs), np.arange(len(controls))
        run_stop = run_start + 1
        run_start[tied.members], run_stop[tied.members] = (end.repeat(tied.sizes) for end in runs)
        start, stop = take(run_start, start), take(run_stop, stop - 1)
    if len(shared := np.flatnonzero(stop - start > 1)) == 0:
        return matching
    # Neighbours with the same match share a pool, or discrete data would list n^2 members.
    start, stop = start[shared], stop[shared]
    opens = np.concatenate([[True], (start[1:] != start[:-1]) | (stop[1:] != stop[:-1])])
    positions, sizes = _ranges(start[opens], stop[opens])
    pools = Groups(take(controls, positions), sizes)
    return matching._replace(shared=shared, pool=opens.cumsum() - 1, pools=pools)


def _tied_runs(rounded: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Where each run of two or more tied residuals starts and stops, or None if there is none."""
    joined = np.zeros(len(rounded) + 1, bool)
    joined[1:-1] = rounded[1:] - rounded[:-1] <= SLACK
    edges = np.flatnonzero(joined[1:] != joined[:-1])
    return (edges[::2], edges[1::2] + 1) if len(edges) else None


def _ranges(start: np.ndarray, stop: np.ndarray) -> Groups:
    """A group of the whole numbers from each start up to its stop."""
    sizes = stop - start
    ends = sizes.cumsum()
    return Groups(np.arange(ends[-1]) + (stop - ends).repeat(sizes), sizes)

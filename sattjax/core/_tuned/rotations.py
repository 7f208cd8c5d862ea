"""Algorithm 1 in NumPy, for a fit: what each split finds, and the sums over the splits."""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, Ties
from .._kernels.indexing import take
from .._kernels.linalg import gram, invert
from .._kernels.sorting import SLACK, sort_rounded
from .._sample.folds import SplitPlan
from .._sample.sample import Sample, solve_score

# What Algorithm 1 finds in one split before it reads the outcome, in NumPy.
# The order of the controls and the matches depend on the design alone. So a fit finds them once,
# and applies them to any outcome and to any group of the treated. NumPy's shapes may vary, so
# nothing is padded, and ties cost only as much as there are tied rows.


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

    As in ``_matching.py``, differences are averaged over every order of tied rows.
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
        if self.pools is not None and self.pool is not None:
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
    weight: Array | None
    treated_weight: Array | None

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

    def score_moments(i: int) -> Array:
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
    control: Array,
    n: int,
    treated_weight: Array | None,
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


# What a fit adds up over the rotations of its splits, in NumPy.
# Each ``add_`` function adds one rotation's part to ``totals`` in place. It returns that rotation's
# estimate for each outcome that it was given.


#: Cells do not pay for fewer groups. A row's groups are the bits of a float, which limits them.
_FEWEST_GROUPS, _MOST_GROUPS = 3, 52


class Cells(NamedTuple):
    """Groups of rows, cut into parts that share no row: nested groups, for one, into rings.

    Outcome weights are linear in the target weights. So one pass finds those of every cell, and a
    group's are the sum of its cells'.
    """

    #: Each row's cell, or -1.
    label: np.ndarray
    #: With shape (groups, cells): 1 where the group holds the cell.
    holds: np.ndarray

    @classmethod
    def of(cls, targets: np.ndarray, treated_weight: Array) -> "Cells | None":
        """The cells, or None unless the targets are groups that make no more cells than that."""
        are_groups = ((targets == 0) | (targets == 1)).all()
        if not (are_groups and _FEWEST_GROUPS <= len(targets) <= _MOST_GROUPS):
            return None
        pattern = (2.0 ** np.arange(len(targets)) @ targets) * (treated_weight > 0)
        rows = np.flatnonzero(pattern)
        _, first, cell = np.unique(pattern[rows], return_index=True, return_inverse=True)
        if not 0 < len(first) <= len(targets):
            return None
        label = np.full(len(pattern), -1)
        label[rows] = cell
        return cls(label, targets[:, rows[first]])


def add_effects(
    totals: list[np.ndarray],
    rotation: KnownRotation,
    row_major: RowMajor,
    *,
    outcomes: np.ndarray,
    targets: np.ndarray | list[None] | Cells,
) -> np.ndarray:
    """Steps 4 and 6 of Algorithm 1, for one assignment of the three folds to I1, I2 and I3.

    The totals are the first four fields of ``SplitMeans``, for each column of ``outcomes``.
    Each vector in ``targets`` gets outcome weights, and None stands for a vector of ones.
    For ``Cells``, the totals of the weights have a column for each cell.
    """
    betas, weighted_differences, *_ = totals
    _, _, differencing, inverse, matching = rotation
    share = _shares(rotation, row_major)

    # Step 4: regress the controls' first differences.
    control_x, control_y = (take(each, differencing.controls) for each in (row_major.x, outcomes))
    # The sum of products is symmetric, so the narrower of the two is the one to difference.
    if outcomes.shape[1] <= row_major.x.shape[1]:
        beta = inverse @ (control_x.T @ differencing.transfer(control_y))
    else:
        beta = inverse @ (differencing.transfer(control_x).T @ control_y)

    # Step 6: each treated row's part in the mean of the matched differences.
    matched_x = matching.differences(row_major.x)
    weighted = share[:, None] * (matching.differences(outcomes) - matched_x @ beta)
    betas += beta
    _add_rows(weighted_differences, matching.treated, weighted)

    _add_weights(totals, rotation, targets, share, control_x, matched_x)
    return np.asarray(weighted.sum(axis=0))


def add_outcome_weights(
    totals: list[np.ndarray],
    rotation: KnownRotation,
    row_major: RowMajor,
    *,
    targets: np.ndarray | list[None] | Cells,
) -> np.ndarray:
    """``add_effects`` for the outcome weights alone. It gives no estimate."""
    control_x = take(row_major.x, rotation.differencing.controls)
    matched_x = rotation.matching.differences(row_major.x)
    _add_weights(totals, rotation, targets, _shares(rotation, row_major), control_x, matched_x)
    return np.full(1, np.nan)


def _add_weights(
    totals: list[np.ndarray],
    rotation: KnownRotation,
    targets: np.ndarray | list[None] | Cells,
    share: np.ndarray,
    control_x: np.ndarray,
    matched_x: np.ndarray,
) -> None:
    """The weight that steps 4 and 6 give each outcome."""
    (*_, compared, differenced), (*_, differencing, inverse, matching) = totals, rotation
    if isinstance(targets, Cells):
        cell = take(targets.label, matching.treated)
        imbalances = _add_cell_weights(compared, matching, cell, share) @ matched_x
        corrections = differencing.transfer(control_x @ (inverse @ -imbalances.T))
        _add_rows(differenced, differencing.controls, corrections)
        return
    for i, factor in enumerate(targets):
        targeted = share if factor is None else share * take(factor, matching.treated)
        matching.add_weights(compared[i], targeted)
        imbalance = targeted @ matched_x
        correction = differencing.transfer(control_x @ (inverse @ -imbalance))
        np.add.at(differenced[i], differencing.controls, correction)


def _add_cell_weights(
    total: np.ndarray, matching: Matching, cell: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """``Matching.add_weights`` for each cell, into a column of ``total``. Returns their shares."""
    n_cells, flat = total.shape[1], total.reshape(-1)
    inside = np.flatnonzero(cell >= 0)
    cell, share = take(cell, inside), take(share, inside)
    shares = np.zeros((n_cells, len(matching.treated)))
    shares[cell, inside] = share

    def add(rows: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> None:
        np.add.at(flat, rows.astype(np.intp) * n_cells + cells, weights)

    add(take(matching.treated, inside), cell, share)
    if matching.pools is not None and matching.pool is not None:
        members, sizes = matching.pools
        pool = np.full(len(matching.treated), -1)
        pool[matching.shared] = matching.pool
        pool = take(pool, inside)
        pooled = np.flatnonzero(pool >= 0)
        sums = np.bincount(
            pool[pooled] * n_cells + cell[pooled], share[pooled], len(sizes) * n_cells
        )
        each = (sums.reshape(-1, n_cells) / sizes[:, None]).repeat(sizes, axis=0)
        which, cells = np.nonzero(each)
        add(take(members, which), cells, -each[which, cells])
        share[pooled] = 0
    add(take(matching.nearest, inside), cell, -share)
    return shares


def add_score_shares(
    totals: list[np.ndarray], rotation: KnownRotation, row_major: RowMajor
) -> None:
    """How much each row counts in the score regression, beside an even share."""
    weight = row_major.sample.rows.weight
    totals[0][rotation.first] += weight.sum() / weight[rotation.first].sum()


def add_beta_weights(
    totals: list[np.ndarray], rotation: KnownRotation, row_major: RowMajor
) -> None:
    """The weight of each outcome in beta, with a column for each whitened coefficient."""
    controls = rotation.differencing.controls
    weights = rotation.differencing.transfer(take(row_major.x, controls) @ rotation.inverse)
    _add_rows(totals[0], controls, weights)


def add_distances(totals: list[np.ndarray], rotation: KnownRotation, row_major: RowMajor) -> None:
    """The distance in residual between each treated row and its match, times its share."""
    matching = rotation.matching
    residual = row_major.scores @ rotation.to_residual
    distance = abs(take(residual, matching.treated) - take(residual, matching.nearest))
    np.add.at(totals[0], matching.treated, _shares(rotation, row_major) * distance)


def _shares(rotation: KnownRotation, row_major: RowMajor) -> np.ndarray:
    """Each treated row's share of the rotation's mean."""
    treated = rotation.matching.treated
    weight = (
        np.ones(len(treated))
        if row_major.treated_weight is None
        else take(row_major.treated_weight, treated)
    )
    return np.asarray(weight / weight.sum())


def _add_rows(total: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """``total[rows] += values``, for rows that all differ. NumPy has a fast path for a vector."""
    if total.shape[1] == 1:
        np.add.at(total[:, 0], rows, values[:, 0])
    else:
        total[rows] = take(total, rows) + values

"""What a fit adds up over the rotations of its splits, in NumPy.

Each ``add_`` function adds one rotation's part to ``totals`` in place. It returns that
rotation's estimate for each outcome that it was given.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.indexing import take
from .rotations import KnownRotation, Matching, RowMajor

#: Cells do not pay for fewer groups. A row's groups are the bits of a float, which limits them.
_FEWEST_GROUPS, _MOST_GROUPS = 3, 52


class Cells(NamedTuple):
    """Groups of rows, cut into parts that share no row: nested groups, for one, into rings.

    Outcome weights are linear in the emphasis. So one pass finds those of every cell, and a
    group's are the sum of its cells'.
    """

    #: Each row's cell, or -1.
    label: np.ndarray
    #: With shape (groups, cells): 1 where the group holds the cell.
    holds: np.ndarray

    @classmethod
    def of(cls, emphasis: np.ndarray, treated_weight: np.ndarray) -> "Cells | None":
        """None unless the emphasis is on whole groups, which make no more cells than they are."""
        are_groups = ((emphasis == 0) | (emphasis == 1)).all()
        if not (are_groups and _FEWEST_GROUPS <= len(emphasis) <= _MOST_GROUPS):
            return None
        pattern = (2.0 ** np.arange(len(emphasis)) @ emphasis) * (treated_weight > 0)
        rows = np.flatnonzero(pattern)
        _, first, cell = np.unique(pattern[rows], return_index=True, return_inverse=True)
        if not 0 < len(first) <= len(emphasis):
            return None
        label = np.full(len(pattern), -1)
        label[rows] = cell
        return cls(label, emphasis[:, rows[first]])


def add_effects(
    totals: list[np.ndarray],
    rotation: KnownRotation,
    row_major: RowMajor,
    *,
    outcomes: np.ndarray,
    emphasis: np.ndarray | list[None] | Cells,
) -> np.ndarray:
    """The first four fields of ``SplitMeans``, for each column of ``outcomes``.

    Each vector in ``emphasis`` gets outcome weights, and None stands for a vector of ones.
    For ``Cells``, the totals of the weights have a column for each cell.
    """
    betas, weighted_differences, compared, differenced = totals
    _, _, differencing, inverse, matching = rotation
    share = _shares(rotation, row_major)
    control_x, matched_x = (
        take(row_major.x, differencing.controls),
        matching.differences(row_major.x),
    )

    control_y = take(outcomes, differencing.controls)
    # The sum of products is symmetric, so the narrower of the two is the one to difference.
    if outcomes.shape[1] <= row_major.x.shape[1]:
        beta = inverse @ (control_x.T @ differencing.transfer(control_y))
    else:
        beta = inverse @ (differencing.transfer(control_x).T @ control_y)
    weighted = share[:, None] * (matching.differences(outcomes) - matched_x @ beta)
    betas += beta
    _add_rows(weighted_differences, matching.treated, weighted)

    estimates = np.asarray(weighted.sum(axis=0))
    if isinstance(emphasis, Cells):
        cell = take(emphasis.label, matching.treated)
        imbalances = _add_cell_weights(compared, matching, cell, share) @ matched_x
        corrections = differencing.transfer(control_x @ (inverse @ -imbalances.T))
        _add_rows(differenced, differencing.controls, corrections)
        return estimates
    for i, factor in enumerate(emphasis):
        emphasised = share if factor is None else share * take(factor, matching.treated)
        matching.add_weights(compared[i], emphasised)
        imbalance = emphasised @ matched_x
        correction = differencing.transfer(control_x @ (inverse @ -imbalance))
        np.add.at(differenced[i], differencing.controls, correction)
    return estimates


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
    totals[0][rotation.first] += weight.sum() / take(weight, rotation.first).sum()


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

"""What a fit adds up over the rotations of its splits, in NumPy.

Each ``add_`` function adds one rotation's part to ``totals`` in place. It returns that
rotation's estimate for each outcome that it was given.
"""

import numpy as np

from .._kernels.indexing import take
from .rotations import KnownRotation, Layout


def add_effects(
    totals: list[np.ndarray],
    rotation: KnownRotation,
    layout: Layout,
    *,
    outcomes: np.ndarray,
    emphasis: np.ndarray | list[None],
) -> np.ndarray:
    """The first four fields of ``SplitMeans``, for each column of ``outcomes``.

    Each vector in ``emphasis`` gets outcome weights, and None stands for a vector of ones.
    """
    betas, weighted_differences, compared, differenced = totals
    _, _, differencing, inverse, matching = rotation
    share = _shares(rotation, layout)
    control_x, matched_x = take(layout.x, differencing.controls), matching.differences(layout.x)

    control_y = take(outcomes, differencing.controls)
    # The sum of products is symmetric, so the narrower of the two is the one to difference.
    if outcomes.shape[1] <= layout.x.shape[1]:
        beta = inverse @ (control_x.T @ differencing.transfer(control_y))
    else:
        beta = inverse @ (differencing.transfer(control_x).T @ control_y)
    weighted = share[:, None] * (matching.differences(outcomes) - matched_x @ beta)
    betas += beta
    _add_rows(weighted_differences, matching.treated, weighted)

    for i, factor in enumerate(emphasis):
        emphasised = share if factor is None else share * take(factor, matching.treated)
        matching.add_weights(compared[i], emphasised)
        imbalance = emphasised @ matched_x
        correction = differencing.transfer(control_x @ (inverse @ -imbalance))
        np.add.at(differenced[i], differencing.controls, correction)
    return np.asarray(weighted.sum(axis=0))


def add_score_shares(totals: list[np.ndarray], rotation: KnownRotation, layout: Layout) -> None:
    """How much each row counts in the score regression, beside an even share."""
    weight = layout.sample.rows.weight
    totals[0][rotation.first] += weight.sum() / take(weight, rotation.first).sum()


def add_beta_weights(totals: list[np.ndarray], rotation: KnownRotation, layout: Layout) -> None:
    """The weight of each outcome in beta, with a column for each whitened coefficient."""
    controls = rotation.differencing.controls
    weights = rotation.differencing.transfer(take(layout.x, controls) @ rotation.inverse)
    _add_rows(totals[0], controls, weights)


def add_distances(totals: list[np.ndarray], rotation: KnownRotation, layout: Layout) -> None:
    """The distance in residual between each treated row and its match, times its share."""
    matching = rotation.matching
    residual = layout.scores @ rotation.to_residual
    distance = abs(take(residual, matching.treated) - take(residual, matching.nearest))
    np.add.at(totals[0], matching.treated, _shares(rotation, layout) * distance)


def _shares(rotation: KnownRotation, layout: Layout) -> np.ndarray:
    """Each treated row's share of the rotation's mean."""
    treated = rotation.matching.treated
    weight = np.ones(len(treated)) if layout.target is None else take(layout.target, treated)
    return np.asarray(weight / weight.sum())


def _add_rows(total: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """``total[rows] += values``, for rows that all differ. NumPy has a fast path for a vector."""
    if total.shape[1] == 1:
        np.add.at(total[:, 0], rows, values[:, 0])
    else:
        total[rows] = take(total, rows) + values

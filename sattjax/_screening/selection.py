"""Signs that rows were selected on the score, by the analyst, by dropout or by themselves."""

import math
from typing import NamedTuple

import numpy as np

from .._data.design import correlations
from .._data.study import Study
from .._errors import p_clause
from ..core._kernels.tallies import per_copy, tally

#: Warn if the arms' shares of dropped rows differ by this much, and by more than chance.
_UNEQUAL = 0.1
#: A hole counts if this many rows would be expected in it.
_MISSING_ROWS = 20
_NEIGHBOURS = 30
#: A jump in the density is a warning only below this p-value.
_BUNCHED = 1e-4


class RuleRows(NamedTuple):
    """The scored rows that the rule applied to, as the test of bunching takes them."""

    margin: np.ndarray
    treated: np.ndarray
    weight: np.ndarray
    clusters: np.ndarray | None
    counts: np.ndarray | None = None


def rule_rows(study: Study) -> RuleRows:
    """The rows whose scores could have been steered."""
    scored = study.scored
    own = slice(None) if scored.comparison is None else ~scored.comparison
    clusters = None if scored.coarsest_clusters is None else scored.coarsest_clusters[own]
    counts = None if scored.counts is None else scored.counts[own]
    return RuleRows(scored.margin[own], scored.treated[own], scored.weight[own], clusters, counts)


def selection_notes(study: Study) -> list[str]:
    """What the user should know."""
    return [*_unequal_losses(study), *_hole(study)]


def dropped_shares(study: Study) -> tuple[float, float] | None:
    """The share of the treated and of the controls that was dropped, if it is known."""
    if study.omissions.by_arm is None:
        return None
    (first, second), n_treated = study.omissions.by_arm, study.tally(study.treated)
    return first / (first + n_treated), second / (second + study.n_outcomes - n_treated)


def _unequal_losses(study: Study) -> list[str]:
    treated, controls = dropped_shares(study) or (0, 0)
    sizes = study.tally(study.treated) / (1 - treated), study.tally(~study.treated) / (1 - controls)
    pooled = float(np.average([treated, controls], weights=sizes))
    chance = math.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / sizes[1]))
    if abs(treated - controls) <= max(_UNEQUAL, 3.5 * chance):
        return []
    return [
        f"The arms lose different shares of their rows: {treated:.1%} of the treated were "
        f"dropped, and {controls:.1%} of the controls. The estimate describes the treated that "
        "remain, and is biased if being dropped is related to the outcome. Find out why."
    ]


def _hole(study: Study) -> list[str]:
    """A stretch around the cutoff with no scores, wider than any step of a grid nearby."""
    rows, edges, steps, density = rule_rows(study), [], [], []
    for sign, side in ((1, rows.treated), (-1, ~rows.treated)):
        distance = sign * rows.margin.compress(side)
        if rows.counts is not None:  # So many copies of a row are enough to miss.
            distance = distance.repeat(np.minimum(rows.counts[side], _NEIGHBOURS).astype(int))
        near, reach = _nearest(distance)
        values = np.unique(near)
        if len(values) < 2:
            return []
        edges.append(values[0])
        steps.append(np.diff(values).max())
        # Off a grid, rows tie because they are one unit, as in a panel. They then count once.
        multiples = np.diff(values) / np.diff(values).min()
        is_grid = (
            np.allclose(multiples, multiples.round(), rtol=0, atol=0.1) and multiples.max() < 4
        )
        density.append(np.sum((near if is_grid else values) < reach) / (reach - values[0]))
    width = sum(edges)
    if width < 1.5 * max(steps) or (width - max(steps)) * min(density) < _MISSING_ROWS:
        return []
    return [
        f"No score lies in a stretch of {width:.3g} around the cutoff. If those rows were removed, "
        "as for a donut, the score regression is biased, and the estimate with it. Pass all the "
        "rows, and choose among them with subset=, such as subset='abs(score) > 0.5'."
    ]


def _nearest(distance: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest rows' distances and their reach: some rows and, on a grid, three more steps."""
    last = min(_NEIGHBOURS, len(distance) - 1)
    # Without ties, a few rows beyond those hold the three steps, which spares passes over all.
    spare = min(10 * _NEIGHBOURS, len(distance) - 1)
    few = np.sort(np.partition(distance, spare)[: spare + 1])
    reach, beyond = few[last], np.unique(few[few > few[last]])
    if len(beyond) > 3:
        return few[few <= beyond[2]], beyond[2]
    farthest = distance.max()
    for _ in range(3):
        reach = np.where(distance > reach, distance, farthest).min()
    return distance[distance <= reach], reach


def study_bunching(study: Study) -> tuple[float, float]:
    """The test of bunching, on every row that has a score and that the rule applied to."""
    return bunching(*rule_rows(study))


def bunching_notes(study: Study, ratio: float, p_value: float) -> list[str]:
    """A note on a jump in the score's density that neither chance nor heaps explain."""
    if not p_value < _BUNCHED or explain_jump(study):
        return []
    density = "jumps there" if math.isnan(ratio) else (
        f"is {ratio:.2f} times as high on the treated side"
    )  # fmt: skip
    return [
        f"Scores show bunching at the cutoff: their density {density} "
        f"({p_clause(p_value, _BUNCHED)}). Rows may have steered their scores, which biases the "
        "estimate. Look at the density in plot_data(), and compare with a fit that leaves out the "
        "nearest rows through subset=."
    ]


def bunching_verdict(study: Study, ratio: float, p_value: float) -> str:
    """What the test of bunching found, in words. It starts with "found" if ``fit`` warns."""
    if math.isnan(p_value):
        return "too few rows to test"
    if p_value >= 0.05:
        return f"none found ({p_clause(p_value, _BUNCHED)})"
    if p_value >= _BUNCHED:
        return f"some sign of it ({p_clause(p_value, _BUNCHED)}), too weak for a warning"
    if explanation := explain_jump(study):
        return f"the density jumps ({p_clause(p_value, _BUNCHED)}), but {explanation}"
    side = "" if math.isnan(ratio) else f": {ratio:.2f} times as dense on the treated side"
    return f"found ({p_clause(p_value, _BUNCHED)}){side}"


def explain_jump(study: Study) -> str | None:
    """Why a clear jump in the density is no reason to warn of bunching, if there is one."""
    rows = rule_rows(study)
    if _hole(study):
        return "scores are missing around the cutoff"
    if not stands_out(*rows):
        return "heaps in the score explain that"
    if study.settings.subset is not None:
        # A donut is the remedy: it leaves out the rows that the test looked at.
        nearest = np.abs(study.margin[study.under_rule]).min()
        if tally(np.abs(rows.margin) < nearest, rows.counts) >= _MISSING_ROWS:
            return "the subset leaves out the nearest rows"
    return None


def cutoff_notes(study: Study, residual: np.ndarray) -> list[str]:
    """The score regression explains score less cutoff, so Z must account for the cutoffs."""
    name = study.settings.cutoff
    if not isinstance(name, str) or np.ptp(study.cutoff) == 0:
        return []
    root = np.sqrt(study.weight / study.weight.mean())
    centred = (study.cutoff - np.average(study.cutoff, weights=root**2)) * root
    link = correlations(np.stack([centred, residual[: study.n] * root], axis=1))[0, 1]
    if abs(link) < max(4 / np.sqrt(study.n_outcomes), 0.02):
        return []
    return [
        f"The cutoffs in {name!r} are correlated with the score's residual (|r| = "
        f"{abs(link):.2f}), so rows under different cutoffs are not comparable and the estimate "
        f"may be biased. Add {name!r} to score_covariates."
    ]


# A test for rows that sorted themselves around the cutoff.


#: The test needs this many rows within its window.
_FEWEST_ROWS = 20
#: The false cutoffs that the jump is compared with, as quantiles of the score.
_FALSE_CUTOFFS = np.linspace(0.05, 0.95, 19)
#: The jump stands out if its z statistic is this many times the upper quartile of theirs.
_STANDS_OUT = 1.75
#: With the largest heap levelled, its z statistic must still exceed this, and that quartile.
_WITHOUT_HEAP = 2.0


class _Window(NamedTuple):
    """How far the test reaches on each side: a whole number of the score's typical steps."""

    steps: float
    width: float


def bunching(
    margin: np.ndarray,
    treated: np.ndarray,
    weight: np.ndarray,
    clusters: np.ndarray | None,
    counts: np.ndarray | None = None,
) -> tuple[float, float]:
    """The ratio of the score's densities on the two sides of the cutoff, and its p-value.

    The densities are local linear estimates, after McCrary (2008). The boundary is put midway
    between the arms and the window is a whole number of steps, so that a score on a grid is
    treated alike on both sides.
    """
    (ordered, sizes), n_controls = _in_order(margin, counts), int(np.sum(~treated))
    boundary = ordered[n_controls - 1 : n_controls + 1].mean()
    window = _window(ordered, sizes, n_controls)
    ratio, z = _jump(margin, boundary, window, weight, clusters, counts)
    return ratio, math.erfc(z / math.sqrt(2))


def stands_out(
    margin: np.ndarray,
    treated: np.ndarray,
    weight: np.ndarray,
    clusters: np.ndarray | None,
    counts: np.ndarray | None = None,
) -> bool:
    """Whether the jump at the cutoff is more than heaps in the score explain.

    It must exceed the jumps at false cutoffs. It must also outlast the levelling of the largest
    heap nearby, as it does when rows are missing from the other side. A heap at the cutoff
    itself is not levelled, since that is where rows would steer to.
    """
    (ordered, sizes), n_controls = _in_order(margin, counts), int(np.sum(~treated))
    window = _window(ordered, sizes, n_controls)

    def jump(n_below: int, weight: np.ndarray = weight) -> tuple[float, float]:
        boundary = ordered[n_below - 1 : n_below + 1].mean()
        return _jump(margin, boundary, window, weight, clusters, counts)

    # A false cutoff goes on each side of a quantile, which may be a heap.
    quantiles = ordered[np.cumsum(sizes).searchsorted(_FALSE_CUTOFFS * sizes.sum(), "right")]
    places = {*ordered.searchsorted(quantiles, "left"), *ordered.searchsorted(quantiles, "right")}
    others = np.array([jump(place)[1] for place in places - {0, n_controls, len(ordered)}])
    others = others[~np.isnan(others)]
    usual = np.quantile(others, 0.75) if len(others) else 0
    ratio, z = jump(n_controls)
    if not z > _STANDS_OUT * usual:
        return False

    below, above = ordered[n_controls - 1 : n_controls + 1]
    near = np.abs(ordered - (below + above) / 2) < window.width * (1 - 1e-9)
    values, starts = np.unique(ordered[near], return_index=True)
    heaps = np.add.reduceat(sizes[near], starts)
    heap = values[heaps.argmax()]
    # Analysts move such a heap off the cutoff by a trifle, to settle which side it is on.
    if abs(heap) < 0.01 * (above - below):
        return True
    levelled = np.where(margin == heap, weight * np.median(heaps) / heaps.max(), weight)
    new_ratio, new_z = jump(n_controls, levelled)
    reversed_ = (ratio - 1) * (new_ratio - 1) < 0
    return bool(new_z > max(_WITHOUT_HEAP, usual) and not reversed_)


def _in_order(margin: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rising scores, and how many outcomes each stands for."""
    if counts is None:
        return np.sort(margin), np.ones(len(margin))
    order = np.argsort(margin)
    return margin[order], counts[order]


def _window(ordered: np.ndarray, sizes: np.ndarray, n_controls: int) -> _Window:
    steps = np.diff(ordered)
    between_arms, steps[n_controls - 1] = steps[n_controls - 1], 0
    steps = steps[steps > 0]
    step = float(np.median(steps, overwrite_input=True)) if len(steps) else between_arms
    n = sizes.sum()
    spread = np.sqrt(sizes @ (ordered - sizes @ ordered / n) ** 2 / n)
    count = np.clip(np.round(1.5 * spread * n**-0.2 / step), 2, 2.0**53)
    # Beyond the last score of either arm, the lack of rows would pass for a slope.
    extent = min(ordered[n_controls - 1] - ordered[0], ordered[-1] - ordered[n_controls])
    count = min(count, np.round(np.round(extent / step, 6)) + 1)
    return _Window(count, count * step)


def _jump(
    margin: np.ndarray,
    boundary: float,
    window: _Window,
    weight: np.ndarray,
    clusters: np.ndarray | None,
    counts: np.ndarray | None,
) -> tuple[float, float]:
    """The density above a boundary over that below it, and the size of the z statistic."""
    reach = window.width * (1 - 1e-9)  # Rounding must not let in a score at the very edge.
    near = np.flatnonzero((margin > boundary - reach) & (margin < boundary + reach))
    n, own = (len(margin), None) if counts is None else (counts.sum(), counts[near])
    if tally(near >= 0, own) < _FEWEST_ROWS or window.steps < 2:
        return math.nan, math.nan
    position = (margin[near] - boundary) / window.width
    # The line 4 - 6 d, adjusted so that it removes a slope exactly on a grid of this size.
    tilt = 6 / (1 - window.steps**-2)
    kernel = weight[near] * (1 + tilt * (0.5 - np.abs(position)))
    signed = np.where(position > 0, kernel, -kernel)
    mean = signed.sum() / n
    if clusters is None:
        variance = signed @ per_copy(signed, own) - n * mean**2
    else:
        sizes = np.bincount(clusters, counts)
        variance = np.sum((np.bincount(clusters[near], signed, len(sizes)) - sizes * mean) ** 2)
    above, below = kernel[position > 0].sum(), kernel[position <= 0].sum()
    ratio = float(above / below) if min(above, below) > 0 else math.nan
    return ratio, float(abs(signed.sum()) / np.sqrt(variance)) if variance > 0 else math.nan

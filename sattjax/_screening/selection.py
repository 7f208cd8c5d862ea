"""Signs that rows were selected on the score, by the analyst, by gaps or by themselves."""

import math

import numpy as np

from .._data.design import correlations
from .._data.study import Study
from .bunching import stands_out

#: Warn if the arms' shares of dropped rows differ by this much, and by more than chance.
_UNEQUAL = 0.1
#: A hole counts if this many rows would be expected in it.
_MISSING_ROWS = 20
_NEIGHBOURS = 30


def selection_notes(study: Study) -> list[str]:
    """What the user should know."""
    return [*_unequal_gaps(study), *_hole(study)]


def dropped_shares(study: Study) -> tuple[float, float] | None:
    """The share of the treated and of the controls that was dropped, if it is known."""
    if study.omissions.by_arm is None:
        return None
    (first, second), n_treated = study.omissions.by_arm, int(study.treated.sum())
    return first / (first + n_treated), second / (second + study.n - n_treated)


def _unequal_gaps(study: Study) -> list[str]:
    treated, controls = dropped_shares(study) or (0, 0)
    sizes = study.treated.sum() / (1 - treated), np.sum(~study.treated) / (1 - controls)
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
    scored, steps, density = study.scored, [], []
    edges = []
    for distance in (scored.margin[scored.treated], -scored.margin[~scored.treated]):
        # At least so many rows and, on a grid, a few of its steps.
        last = min(_NEIGHBOURS, len(distance) - 1)
        reach = np.partition(distance, last)[last]
        for _ in range(3):
            reach = np.min(distance, where=distance > reach, initial=distance.max())
        near = distance[distance <= reach]
        values = np.unique(near)
        if len(values) < 2:
            return []
        edges.append(values[0])
        steps.append(np.diff(values).max())
        density.append(np.sum(near < reach) / (reach - values[0]))
    width = sum(edges)
    if width < 1.5 * max(steps) or (width - max(steps)) * min(density) < _MISSING_ROWS:
        return []
    return [
        f"No score lies in a stretch of {width:.3g} around the cutoff. If those rows were removed, "
        "as for a donut, the score regression is biased, and the estimate with it. Pass all the "
        "rows, and choose among them with subset=, such as subset='abs(score) > 0.5'."
    ]


def bunching_notes(study: Study, ratio: float, p_value: float) -> list[str]:
    """A note on a jump in the score's density that neither chance nor a lumpy score explains."""
    scored = study.scored
    if not p_value < 1e-4 or _hole(study):
        return []
    if not stands_out(scored.margin, scored.weight, scored.coarsest_clusters, p_value):
        return []
    if study.settings.subset is not None:
        # A donut is the remedy: it leaves out the rows that the test looked at.
        nearest = np.abs(study.margin).min()
        if np.sum(np.abs(scored.margin) < nearest) >= _MISSING_ROWS:
            return []
    return [
        f"Scores show bunching at the cutoff: their density is {ratio:.2f} times as high on the "
        f"treated side (p = {p_value:.1g}). Rows may have steered their scores, which biases the "
        "estimate. Compare with a fit that leaves out the nearest rows through subset=."
    ]


def cutoff_notes(study: Study, residual: np.ndarray) -> list[str]:
    """The score regression explains score less cutoff, so Z must account for the cutoffs."""
    name = study.settings.cutoff
    if not isinstance(name, str) or np.ptp(study.cutoff) == 0:
        return []
    root = np.sqrt(study.weight / study.weight.mean())
    centred = (study.cutoff - np.average(study.cutoff, weights=root**2)) * root
    link = correlations(np.stack([centred, residual[: study.n] * root], axis=1))[0, 1]
    if abs(link) < max(4 / np.sqrt(study.n), 0.02):
        return []
    return [
        f"The cutoffs in {name!r} are correlated with the score's residual (|r| = "
        f"{abs(link):.2f}), so rows under different cutoffs are not comparable and the estimate "
        f"may be biased. Add {name!r} to score_covariates."
    ]

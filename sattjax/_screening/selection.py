"""Signs that rows were selected on the score, by the analyst, by dropout or by themselves."""

import math
from typing import NamedTuple

import numpy as np

from .._data.design import correlations
from .._data.study import Study
from .._phrases import p_clause
from .bunching import bunching, stands_out

#: Warn if the arms' shares of dropped rows differ by this much, and by more than chance.
_UNEQUAL = 0.1
#: A hole counts if this many rows would be expected in it.
_MISSING_ROWS = 20
_NEIGHBOURS = 30
#: A jump in the density is a warning only below this p-value.
_BUNCHED = 1e-4


class _RuleRows(NamedTuple):
    """The scored rows that the rule applied to, as the test of bunching takes them."""

    margin: np.ndarray
    treated: np.ndarray
    weight: np.ndarray
    clusters: np.ndarray | None


def _rule_rows(study: Study) -> _RuleRows:
    scored = study.scored
    own = slice(None) if scored.comparison is None else ~scored.comparison
    clusters = None if scored.coarsest_clusters is None else scored.coarsest_clusters[own]
    return _RuleRows(scored.margin[own], scored.treated[own], scored.weight[own], clusters)


def selection_notes(study: Study) -> list[str]:
    """What the user should know."""
    return [*_unequal_losses(study), *_hole(study)]


def dropped_shares(study: Study) -> tuple[float, float] | None:
    """The share of the treated and of the controls that was dropped, if it is known."""
    if study.omissions.by_arm is None:
        return None
    (first, second), n_treated = study.omissions.by_arm, int(study.treated.sum())
    return first / (first + n_treated), second / (second + study.n - n_treated)


def _unequal_losses(study: Study) -> list[str]:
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
    rows, edges, steps, density = _rule_rows(study), [], [], []
    for distance in (rows.margin.compress(rows.treated), -rows.margin.compress(~rows.treated)):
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
    return bunching(*_rule_rows(study))


def bunching_notes(study: Study, ratio: float, p_value: float) -> list[str]:
    """A note on a jump in the score's density that neither chance nor heaps explain."""
    if not p_value < _BUNCHED or _explanation(study):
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
    if explanation := _explanation(study):
        return f"the density jumps ({p_clause(p_value, _BUNCHED)}), but {explanation}"
    side = "" if math.isnan(ratio) else f": {ratio:.2f} times as dense on the treated side"
    return f"found ({p_clause(p_value, _BUNCHED)}){side}"


def _explanation(study: Study) -> str | None:
    """Why a clear jump in the density is no reason to warn of bunching, if there is one."""
    rows = _rule_rows(study)
    if _hole(study):
        return "scores are missing around the cutoff"
    if not stands_out(*rows):
        return "heaps in the score explain that"
    if study.settings.subset is not None:
        # A donut is the remedy: it leaves out the rows that the test looked at.
        nearest = np.abs(study.margin[study.under_rule]).min()
        if np.sum(np.abs(rows.margin) < nearest) >= _MISSING_ROWS:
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
    if abs(link) < max(4 / np.sqrt(study.n), 0.02):
        return []
    return [
        f"The cutoffs in {name!r} are correlated with the score's residual (|r| = "
        f"{abs(link):.2f}), so rows under different cutoffs are not comparable and the estimate "
        f"may be biased. Add {name!r} to score_covariates."
    ]

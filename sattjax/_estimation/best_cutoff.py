"""The cutoff with the highest lower bound on its net gain.

The net gain of a move is the change in the outcome's total, less the cost of the change in the
number treated. Its band holds over all the candidates at once, so it still holds for the one that
is picked after looking.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import as_real, check_alpha, check_choice
from .._data.columns import as_numbers, zone_named
from .._data.study import Study
from .._data.terms import check_magnitude
from .._errors import DataError, ModelWarning, p_clause, plural, warn
from ..core._inference.estimands import LinearEstimate
from . import joint
from .analysis import Analysis
from .contrasts import Contrast
from .cutoffs import NewCutoff, estimator_of_arm, shifts_over, warn_of_band
from .drift import CONTRADICTED, caveats, p_value_against
from .estimator import Estimator, side_by_side

#: The candidates move these shares of an arm's rows.
_SHARES = (0.02, 0.06, 0.12, 0.2, 0.3, 0.4, 0.53, 0.7, 0.9)
#: A candidate lies at least this share of its shift from any score, so that no rounding decides.
_CLEAR = 1e-6


class Candidate(NamedTuple):
    """One new cutoff."""

    new: NewCutoff
    #: 1 if rows would lose treatment, and -1 if they would gain it.
    arm: int
    #: Those of the rows that would change arm which have a comparison.
    band: np.ndarray
    gain: Contrast
    measured: LinearEstimate


class Search(NamedTuple):
    """The candidates in one direction, or why there are none."""

    candidates: list[Candidate]
    refusal: str | None = None
    warning: str | None = None


class Choice(NamedTuple):
    """The candidates in rising order, with the present cutoff among them, and the one chosen."""

    #: The columns cutoff, shift, n.rows, gain, conf.low, conf.high and chosen.
    table: pd.DataFrame
    alpha: float
    #: The rows outside the estimate that the chosen move would reach, or None if not known.
    n_left_out: int | None
    #: What the search left out or assumed, as sentences.
    notes: list[str]


def best_cutoff(
    analysis: Analysis, estimator: Estimator, cost: Any, alpha: float, goal: str
) -> Choice:
    """Search in each direction that the fit allows."""
    analysis.study.settings.require_varying_effect("best cutoff")
    check_choice("goal", goal, ("higher", "lower"))
    study, alpha, costs = analysis.study, check_alpha(alpha), read_costs(analysis, cost)
    estimator.require_memory(2 * len(_SHARES), "cutoffs")
    direction = 1 if goal == "higher" else -1
    arms = side_by_side(
        study,
        lambda: _search(analysis, estimator, 1, costs, direction),
        lambda: _search(analysis, estimator, -1, costs, direction),
    )
    for arm in arms:
        if arm.warning:
            warn(arm.warning, ModelWarning)
    by_arm = [arm.candidates for arm in arms if arm.candidates]
    notes = [arm.refusal for arm in arms if arm.refusal]
    if not by_arm:
        raise DataError(" ".join(notes))
    candidates = [each for arm in by_arm for each in arm]
    covariances = joint.covariances([[c.measured for c in arm] for arm in by_arm], estimator.units)
    level = joint.alpha_for_each([each.gain for each in candidates], covariances, alpha)
    ends = np.array([each.gain.confint(level) for each in candidates])
    best = candidates[np.argmax(ends[:, 0])] if ends[:, 0].max() > 0 else None

    rows = [(0.0, 0, 0.0, 0.0, 0.0, best is None)]
    rows += [
        (each.new.shift, study.tally(each.band), each.gain.estimate, low, high, each is best)
        for each, (low, high) in zip(candidates, ends, strict=True)
    ]
    table = pd.DataFrame(
        sorted(rows), columns=["shift", "n.rows", "gain", "conf.low", "conf.high", "chosen"]
    )
    table.insert(0, "cutoff", [_as_cutoff(study, shift) for shift in table["shift"]])
    notes += caveats(estimator)
    if best is None:
        return Choice(table, alpha, 0, notes)
    warn_of_band(analysis, estimator.on_arm(best.arm), best.new.moved)
    if best.arm == -1:
        notes.append("Treating more rows rests on a model of the treated rows' outcomes.")
    if any(best is arm[-1] for arm in by_arm):
        notes.append("It is the furthest cutoff that was tried, so a further one may be better.")
    uncounted = study.tally(best.new.moved & ~best.band)
    return Choice(
        table, alpha, None if best.new.n_unused is None else best.new.n_unused + uncounted, notes
    )


def read_costs(analysis: Analysis, cost: Any) -> np.ndarray:
    """What treating each used row costs, in the outcome's units."""
    study = analysis.study
    if abs(as_real(cost)) <= _limits.MAGNITUDE:
        return np.full(study.n, float(cost))
    if not isinstance(cost, str) and not np.ndim(cost):
        raise DataError(
            f"cost={cost!r:.40} cannot be used. Give what treating one row costs, in the outcome's "
            f"units: a finite number up to the limit of {_limits.MAGNITUDE:g}, or the name of a "
            "column."
        )
    column = analysis.column(cost, "cost")
    if study.settings.fuzzy:
        raise DataError(
            f"In a fuzzy design the data do not show which rows would take up treatment, so cost "
            f"must be one number, not the column {column.name!r}."
        )
    costs = as_numbers(column)
    if missing := int(np.isnan(costs[study.under_rule]).sum()):
        raise DataError(
            f"The cost {column.name!r} is missing in {plural(missing, 'row')}. Fill them."
        )
    check_magnitude(np.nan_to_num(costs)[:, None], [column.name], np.flatnonzero(study.used))
    return costs


def _search(
    analysis: Analysis, estimator: Estimator, arm: int, costs: np.ndarray, direction: int
) -> Search:
    """Try the cutoffs that take rows out of this arm, and test the model that they rest on."""
    treating = "fewer" if arm == 1 else "more"
    try:
        candidates = _candidates(analysis, estimator, arm, costs, direction)
        p_value = p_value_against(estimator, arm)
    except DataError as error:
        return Search([], refusal=f"Cutoffs that treat {treating} rows were not tried. {error}")
    if p_value < CONTRADICTED:
        warning = (
            f"The {analysis.study.seen_from(arm).arms[1]} contradict their outcome model "
            f"({p_clause(p_value)}), "
            f"so the gains from treating {treating} rows may be far off. "
            "Fit with method='anchored'."
        )
        return Search(candidates, warning=warning)
    return Search(candidates)


def _candidates(
    analysis: Analysis, estimator: Estimator, arm: int, costs: np.ndarray, direction: int
) -> list[Candidate]:
    """The new cutoffs that take rows out of this arm, nearest first."""
    study = analysis.study
    if arm == -1 and study.comparison is not None:
        raise DataError(
            "They rest on a model of treated outcomes, which comparison rows do not show."
        )
    shifts = (_rounded(study, shift) for shift in shifts_over(study, arm, _SHARES))
    news = [NewCutoff.between_scores(study, shift) for shift in shifts]
    on_arm = estimator_of_arm(analysis, estimator, arm) if news else estimator
    counted = on_arm.arms[0].counted
    by_size = {int(new.moved.sum()): new for new in news}  # Rounding can make two the same.
    news = [new for new in by_size.values() if study.count_units(new.moved & counted) > 1]
    if not news:
        raise DataError(
            "Those rows have too few scores, rows or clusters to move the cutoff among."
        )
    bands, found = [new.moved & counted for new in news], []
    for new, band, effect in zip(news, bands, on_arm.estimates(bands), strict=True):
        rows = np.flatnonzero(band)
        weight = study.weight[rows]
        cost = weight @ costs[rows] / weight.sum()
        # In a fuzzy design only those who take it up bring the cost, and their number is estimated.
        net = effect.combination([1, -direction * cost]).times(direction)
        net = net if study.settings.fuzzy else net._replace(parts=net.parts - cost)
        gain = net.times(-arm * weight.sum())._replace(members=np.empty(0))
        found.append(Candidate(new, arm, band, on_arm.noise.of_rows("", gain, band), gain))
    return found


def _rounded(study: Study, shift: float) -> float:
    """The shift to a cutoff of few digits, which is near this one and is no row's score."""
    settings = study.settings
    origin = 0.0 if isinstance(settings.cutoff, str) else settings.cutoff

    def gap(shift: float) -> float:
        return float(np.abs(study.margin - settings.sign * shift).min())

    room = max(0.9 * gap(shift), 0.02 * abs(shift))
    rounded = (round(origin + shift, places) - origin for places in range(-15, 16))
    near = (each for each in rounded if abs(each - shift) < room)
    return next((each for each in near if gap(each) > _CLEAR * abs(shift)), shift)


def _as_cutoff(study: Study, shift: float) -> Any:
    """As ``move_cutoff`` takes it or, for cutoffs by row, as ``shift_cutoff`` does."""
    settings = study.settings
    if isinstance(settings.cutoff, str):
        return shift
    if settings.cutoff_date is None:
        return float(f"{settings.cutoff + shift:.15g}") if shift else settings.cutoff
    time = pd.Timestamp(round((settings.cutoff + shift) * 86_400_000), unit="ms")
    zone = study.score_terms.state.get("zone")
    return time.tz_localize("UTC").tz_convert(zone_named(zone)) if zone else time

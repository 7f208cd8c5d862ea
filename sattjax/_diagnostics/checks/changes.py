"""Whether the estimate survives a change: of its rows, of its covariates, or of estimator."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._data.study import Study
from ..._errors import DataError, filter_warnings, listing
from ..._estimation import anchoring
from ..._estimation.analysis import Analysis
from ..._estimation.contrasts import Contrast, contrast
from ..._estimation.estimator import Estimator
from ...core._inference.mixture import NORMAL_WIDTH
from ...core._inference.variance import SamplingUnits
from .. import local
from . import variants
from .jumps import LARGE, outcome_spread
from .records import Family, Finding, inapplicable

#: The shares of an arm's rows that the donuts leave out, and of all rows that the windows keep.
_DONUTS, _WINDOWS = (0.02, 0.05, 0.1), (0.75, 0.5, 0.25)
#: A changed study, and its scored rows' places among the fit's.
Change = Callable[[], tuple[Study, np.ndarray]]


class _Measured(NamedTuple):
    """An effect, with its influence values at the fit's scored rows."""

    contrast: Contrast
    influence: np.ndarray


def _measure(estimator: Estimator, rows: np.ndarray, order: np.ndarray, size: int) -> _Measured:
    if estimator.study.count_units(rows) < 2:
        raise DataError("Too few rows are averaged over.")
    (found,) = estimator.estimates([rows])
    if found.status or not (effect := contrast("", found, estimator.units)).std_error > 0:
        raise DataError("The estimate has no standard error.")
    influence = np.zeros(size)
    influence[order] = found.influence[: len(order)]
    return _Measured(effect, influence)


def _difference(changed: _Measured, own: _Measured, units: SamplingUnits) -> Contrast:
    """The two share most of their sampling error, which their influence values cancel.

    They share their error from drift too, but for what one of them leaves more of (Hausman 1978).
    """
    first, second = (
        max(each.contrast.std_error**2 - float(units.std_error(each.influence)) ** 2, 0)
        for each in (changed, own)
    )
    sampling = float(units.std_error(changed.influence - own.influence))
    # A change that makes no difference leaves only rounding.
    error = max(math.sqrt(sampling**2 + abs(first - second)), 1e-6 * own.contrast.std_error)
    gap = changed.contrast.estimate - own.contrast.estimate
    return Contrast("", gap, error, changed.contrast.degrees_of_freedom)


def _refits(name: str, own: Estimator, changes: dict[str, Change], alpha: float) -> Family:
    """Each changed estimate, against the fit's own for the rows that both average over."""
    study, findings, failed = own.study, [], []
    unchanged, whole = np.arange(study.scored.n), None

    def refit(change: Change) -> tuple[_Measured, np.ndarray]:
        changed, order = change()
        estimator, used = variants.fitted(changed), order[: changed.n]
        rows = np.zeros(study.n, bool)
        rows[used] = estimator.averaged & own.averaged[used]
        return _measure(estimator, rows[used], order, own.size), rows

    for term, change in changes.items():
        try:
            found, rows = refit(change)
            if np.array_equal(rows, own.averaged):
                expected = whole = whole or _measure(own, rows, unchanged, own.size)
            else:
                expected = _measure(own, rows, unchanged, own.size)
        except DataError:
            failed.append(term)
            continue
        gap = _difference(found, expected, own.units)
        findings.append(_against(term, found.contrast, expected.contrast, gap, alpha))
    notes = [f"The rows do not allow the fit {listing(failed)}."] * bool(failed)
    return Family(name, findings, LARGE * outcome_spread(study), notes)


def _against(term: str, found: Contrast, own: Contrast, gap: Contrast, alpha: float) -> Finding:
    ends = found.confint(alpha)
    return Finding(term, found.estimate, *ends, gap.p_value, own.estimate, gap.std_error)


def _keeping(study: Study, rows: np.ndarray) -> Change:
    return lambda: variants.with_rows(study, rows)


def _distinct(distance: np.ndarray, wanted: list[float], step: int) -> Iterator[float]:
    """Distances that occur. Where ties would repeat one, it is the next in the given direction."""
    values, taken = np.unique(distance), set()
    for place in values.searchsorted(wanted).tolist():
        while place in taken or (step < 0 and place == len(values) - 1):
            place += step
        taken.add(place)
        if 0 <= place < len(values) - 1:
            yield float(values[place])


def donuts(own: Estimator, alpha: float) -> Family:
    """The estimate without the rows nearest the cutoff."""
    study, distance = own.study, np.abs(own.study.margin)
    arms = study.treated, study.under_rule & ~study.treated
    wanted = np.min([study.quantile(distance, arm, _DONUTS, "lower") for arm in arms], axis=0)
    changes = {
        f"beyond {variants.describe_distance(study, radius)} of the cutoff": _keeping(
            study, distance > radius
        )
        for radius in _distinct(distance, wanted.tolist(), 1)
    }
    return _refits("donuts", own, changes, alpha)


def windows(own: Estimator, alpha: float) -> Family:
    """The estimate without the rows furthest from the cutoff."""
    study, distance = own.study, np.abs(own.study.margin)
    wanted = study.quantile(distance, study.under_rule, _WINDOWS, "lower")
    changes = {
        f"within {variants.describe_distance(study, radius)} of the cutoff": _keeping(
            study, distance <= radius
        )
        for radius in _distinct(distance, wanted.tolist(), -1)
    }
    return _refits("windows", own, changes, alpha)


def specifications(own: Estimator, alpha: float) -> Family:
    """The estimate without each covariate, and without any. A factor's columns go together."""
    study, order = own.study, np.arange(own.study.scored.n)
    terms = list(dict.fromkeys(map(variants.term_of, variants.covariate_columns(study))))
    if not terms:
        return inapplicable("specifications", "The fit has no covariates to leave out.")

    def without(*dropped: str) -> Change:
        return lambda: (variants.without_terms(study, dropped), order)

    changes = {f"without {term}": without(term) for term in terms}
    if len(terms) > 1:
        changes["without any covariate"] = without(*terms)
    return _refits("specifications", own, changes, alpha)


def local_estimates(analysis: Analysis, alpha: float) -> Family:
    """The estimates of rdrobust, against the fit's own at the cutoff.

    It does not give its weights, so the two are taken as independent, which is cautious.
    """
    findings, notes = [], []
    with filter_warnings("ignore"):
        try:
            found = {"its own": (first := local.local(analysis))}
            at_cutoff = anchoring.at_cutoff(analysis)
        except DataError as error:
            return inapplicable("rdrobust", str(error))
        for name, multiple in (("half its", 0.5), ("double its", 2.0)):
            try:
                found[name] = local.local(analysis, multiple * np.mean(first.bandwidth))
            except DataError:
                notes.append(f"It gives no estimate at {name} bandwidth.")
    for name, effect in found.items():
        low, high = effect.confint(0.05)  # Its interval is centred on the bias-corrected estimate.
        error_of_gap = math.hypot((high - low) / NORMAL_WIDTH, at_cutoff.std_error)
        gap = Contrast("", (low + high) / 2 - at_cutoff.estimate, error_of_gap, math.inf)
        width = variants.describe_distance(analysis.study, float(np.mean(effect.bandwidth)))
        findings.append(_against(f"{name} bandwidth ({width})", effect, at_cutoff, gap, alpha))
    low, high = first.confint(alpha)
    notes.append(
        f"At its own bandwidth it gives {first.estimate:.3g} ({low:.3g} to {high:.3g}), and the "
        f"fit {at_cutoff.estimate:.3g}."
    )
    return Family("rdrobust", findings, 2 * LARGE * outcome_spread(analysis.study), notes)

"""Whether the treated rows have controls, or comparison rows, like themselves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.study import Study
from ..core._methods.method import Feature

#: Warn if more than this share of the treated lie outside the controls' range...
_OUTSIDE = 0.04
#: ...and more than a sample with full overlap would leave there: this many controls' worth.
_CHANCE = 30
#: Or if the estimated bias is this many standard errors, which cuts 95% coverage to 92%.
_BIAS = 0.5
#: Or if trimming removed this share of the treated.
_TRIMMED = 0.25
#: A plot marks a bin in which this share of the rows lie outside.
LACKING = 0.1
#: A level with fewer controls than this is rare: a fold could well lack it.
_RARE = 15
#: From this R-squared on, further covariates of the score cannot be expected to help.
_EXPLAINED = 0.9


class Overlap(NamedTuple):
    """How the residuals of the two arms lie."""

    #: The weighted share of the counted treated rows outside the controls' range.
    outside: float
    r_squared: float
    #: The weighted share of the treated that trimming removed.
    trimmed: float


def beyond(study: Study, residual: np.ndarray) -> np.ndarray:
    """The used rows whose residual lies outside the range of the other arm's.

    There are none if nothing explains the score, as no rows are then compared
    by their residuals.
    """
    residual, outside = residual[: study.n], np.zeros(study.n, bool)
    if not study.has_residual:
        return outside
    slack = 1e-12 * np.ptp(residual)
    for other in (study.treated, ~study.treated):
        theirs = residual.compress(other)
        outside |= (residual < theirs.min() - slack) | (residual > theirs.max() + slack)
    return outside


def lacking(study: Study, residual: np.ndarray, rows: np.ndarray) -> bool:
    """Whether many of these rows have no comparison."""
    return bool(np.average(beyond(study, residual)[rows], weights=study.weight[rows]) > LACKING)


def measure(study: Study, residual: np.ndarray, counted: np.ndarray) -> Overlap:
    """Measure the overlap, and refuse data that have none."""
    every, margin = study.scored.weight, study.scored.margin
    centred = margin - np.average(margin, weights=every)
    r_squared = float(1 - (every @ residual**2) / (every @ centred**2))
    weight, outside = study.weight, beyond(study, residual)
    if outside[counted].all():
        study.settings.require(
            Feature.NO_COVARIATES,
            f"No {study.arms[0]} row has a residual within the range of the {study.arms[1]}: "
            f"{_why_none(r_squared)}, or use method='anchored', which does not need them to.",
        )
    kept = weight[counted].sum()
    trimmed = float(1 - kept / weight[study.treated].sum())
    return Overlap(float(weight[counted & outside].sum() / kept), r_squared, trimmed)


def _why_none(r_squared: float) -> str:
    if r_squared < _EXPLAINED:
        return (
            f"the covariates do not explain the score (R-squared = {r_squared:.3f}). Add "
            "score_covariates that predict it"
        )
    return (
        f"the covariates explain the score (R-squared = {r_squared:.3f}), but these rows are "
        "unlike the rest. Check their scores, add squares or splines of the score_covariates"
    )


def lies_outside(study: Study, overlap: Overlap) -> bool:
    """Whether more of the averaged rows lack a comparison than matters, or than chance explains."""
    return bool(overlap.outside > max(_OUTSIDE, min(_CHANCE / study.tally(~study.treated), 0.25)))


def judge(study: Study, overlap: Overlap, bias: float, std_error: float) -> str | None:
    """The warning, if the overlap is weak."""
    if not study.has_residual:
        return None
    settings, findings, (averaged, others) = study.settings, [], study.arms
    # A method that needs no covariates compares no rows by their residuals, and its interval
    # allows for extending the trend.
    method = settings.method_type
    is_outside = lies_outside(study, overlap) and method.needs_covariates()
    if is_outside:
        findings.append(
            f"{overlap.outside:.1%} of the {averaged} have a residual outside the range of the "
            f"{others}, so they have no comparable row"
        )
    if abs(bias) > _BIAS * std_error and abs(bias) > 1e-6 * study.y.std():
        if method.name == "function" and not is_outside:
            return (
                f"Your function biases the estimate by about {study.sign * bias:+.3g}, beside a "
                f"standard error of {std_error:.3g}: that is the effect that it finds in the "
                f"fitted outcome of the {others}, which has none. Check that it adjusts for each "
                "column of x, and for the residual. If it does, smooth less, or see plot_overlap()."
            )
        findings.append(
            f"imperfect matches bias the estimate by about {study.sign * bias:+.3g}, beside a "
            f"standard error of {std_error:.3g}"
        )
    biased = bool(findings)
    if overlap.trimmed > _TRIMMED:
        findings.append(
            f"trim={settings.trim:g} removed {overlap.trimmed:.1%} of the {averaged}, so the "
            "estimate describes only the rest"
        )
    if not findings:
        return None
    risk = f"The effect on all the {averaged} may be quite different."
    if biased:
        risk = method.overlap_risk.format(others)
    remedies = _remedies(study, overlap, is_outside, biased)
    return (
        f"Weak overlap: {'; and '.join(findings)}. {risk} See plot_overlap(). "
        f"What to try: {'; '.join(remedies)}."
    )


def _remedies(study: Study, overlap: Overlap, is_outside: bool, biased: bool) -> list[str]:
    """Those that can help in this case, best first."""
    settings, remedies, (averaged, others) = study.settings, [], study.arms
    if biased:
        remedies.append("fit with method='anchored', which does not rest on overlap")
    if overlap.r_squared < _EXPLAINED:
        remedies.append(
            f"add score_covariates that explain the score (R-squared is {overlap.r_squared:.2f})"
        )
    elif is_outside or overlap.trimmed > _TRIMMED:
        remedies.append(
            f"transform the score, as by a log, if its residual spreads more among the {averaged} "
            f"(the covariates already explain it: R-squared is {overlap.r_squared:.2f})"
        )
    if settings.trim is None and 0 < overlap.outside < 0.5:
        remedies.append(f"set trim=0.01 to keep only the {averaged} that have comparable rows")
    if settings.trim and overlap.trimmed > _TRIMMED:
        remedies.append(f"set trim=0, which keeps all within the range of the {others}")
    if biased and Feature.SPLITS in settings.method_type.features:
        remedies.append("compare with method='smooth'")
        if _has_rare_level(study):
            remedies.append(f"merge rare levels, which a fold's {others} may lack")
    if max(overlap.outside, overlap.trimmed) >= 0.5:
        remedies.append("report the effect at the cutoff, from at_cutoff()")
    return remedies


def _has_rare_level(study: Study) -> bool:
    columns = (study.columns[name] for name in study.x.terms.levels)
    return any(
        values[~study.treated].value_counts().min() < _RARE
        for values in columns
        if isinstance(values, pd.Categorical)
    )


# Whether the comparison rows show the drift at the scores that the treated have.


#: The comparison rows reach as far as this quantile of those past the cutoff, so that a stray
#: one does not count.
_REACH = 0.99
#: Warn if more than this share of the treated lie further out...
_BEYOND = 0.1
#: ...and more than chance would leave there: this many comparison rows' worth, up to a quarter.
_CHANCE_OF_A_GAP = 7


def reach_notes(study: Study) -> list[str]:
    """A note on treated rows that lie further past the cutoff than the comparison rows do."""
    if study.comparison is None:
        return []
    past = study.comparison & (study.margin >= 0)
    treated, weight = study.margin[study.treated], study.weight[study.treated]
    reach = float(study.quantile(study.margin, past, _REACH, "lower")) if past.any() else 0.0
    share = np.average(treated > reach, weights=weight)
    if share <= max(_BEYOND, min(_CHANCE_OF_A_GAP / max(study.tally(past), 1), 0.25)):
        return []
    return [
        f"The comparison rows do not reach as far past the cutoff as the treated do: hardly any "
        f"lie more than {reach:.3g} past it, where {share:.0%} of the treated lie. For those rows "
        "the drift is extrapolated, not seen. Add comparison rows with such scores, or report "
        "the effect on the treated nearer the cutoff, from effect_by_score(cumulative=True)."
    ]

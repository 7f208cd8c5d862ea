"""The checks of a fit, each with a verdict that agrees with its number and with the warnings."""

import math

import numpy as np

from .._errors import p_clause
from .._estimation import drift
from .._estimation.analysis import Analysis
from .._screening import overlap
from .._screening.selection import bunching_verdict
from .summary import Facts
from .wording import wording

#: From this p-value on, a test has found nothing.
_NO_SIGN = 0.05
#: With fewer effective controls than this, single rows matter.
_FEW_CONTROLS = 30
#: An error from the splits below this share of the standard error adds under 3% to it.
_SMALL_VARIATION = 0.25

#: Below this R-squared, the covariates explain little of the score.
LITTLE = 0.2


def checks(analysis: Analysis) -> Facts:
    """Those that apply to this fit."""
    facts = []
    if analysis.study.has_residual:
        facts += [("R-squared of the score", _explained(analysis)), ("Overlap", _overlap(analysis))]
    facts.append(("Effective controls", _effective_controls(analysis)))
    # Without covariates the drift is all of the outcome's trend, which nobody expects to be flat.
    if analysis.study.has_residual:
        facts.append(("Drift", drift_verdict(analysis)))
    if analysis.study.comparison is not None:
        facts.append(("Parallel groups", parallel_verdict(analysis)))
    facts.append(("Bunching", bunching_verdict(analysis.study, *analysis.bunching)))
    return facts + _variation_over_splits(analysis)


def score_r_squared(analysis: Analysis) -> float | None:
    """The share of the score's variance that its covariates explain. None if it has none."""
    return analysis.overlaps[0].r_squared if analysis.study.has_residual else None


def drift_verdict(analysis: Analysis) -> str:
    """It starts with "found" where ``fit`` warns, or would if the method did not allow for it."""
    p_value = drift.tests(analysis).p_value
    if math.isnan(p_value):
        return "too few clusters to test"
    shown = p_clause(p_value)
    if p_value >= _NO_SIGN:
        return f"none found ({shown})"
    words = wording(analysis.study.settings)
    if p_value >= drift.CONTRADICTED:
        return f"some sign of it ({shown}){words.weak_drift}"
    return f"found ({shown}){words.clear_drift}"


def parallel_verdict(analysis: Analysis) -> str:
    """Whether comparison rows run parallel to the others. It starts with "no" if ``fit`` warns."""
    p_value = drift.tests(analysis).parallel_p_value
    if p_value is None or math.isnan(p_value):
        return "too few clusters to test"
    shown = p_clause(p_value)
    if p_value >= _NO_SIGN:
        return f"they look parallel before the cutoff ({shown})"
    if p_value >= drift.CONTRADICTED:
        return f"some sign that they diverge before the cutoff ({shown}), too weak for a warning"
    return f"no: they diverge before the cutoff ({shown})"


def _explained(analysis: Analysis) -> str:
    r_squared = round(score_r_squared(analysis) or 0.0, 2) + 0.0
    amounts = ((0.9, "nearly all"), (0.5, "most"), (LITTLE, "some"))
    amount = next((word for least, word in amounts if r_squared >= least), "little")
    by = "the covariates and fixed effects" if analysis.study.settings.absorb else "the covariates"
    return f"{r_squared:.2f}: {by} explain {amount} of it"


def _overlap(analysis: Analysis) -> str:
    shares, is_weak = [], False
    for side, found in zip(analysis.study.sides, analysis.overlaps, strict=True):
        is_weak |= overlap.lies_outside(side, found)
        averaged, others = side.arms
        if side.settings.trim is not None:
            shares.append(f"trimming left out {found.trimmed:.1%} of the {averaged}")
        else:
            shares.append(
                f"{found.outside:.1%} of the {averaged} lie beyond the residuals of the {others}"
            )
    verdict = "weak, and allowed for" if is_weak else "adequate"
    if analysis.overlap_note:
        of_bias = analysis.study.settings.method_type.bias_verdict
        verdict = "weak, as the warning explains" if is_weak else of_bias
    return f"{verdict}: {'; '.join(shares)}"


def _effective_controls(analysis: Analysis) -> str:
    counts, fewest = [], math.inf
    for side, arm in analysis.sides:
        effective = arm.effective_controls(side)
        whose = " treated" if side.sign < 0 else ""
        if side.comparison is not None:
            whose = " controls and comparison rows"
        counts.append(f"{effective:,.0f} of {side.tally(~side.treated):,}{whose}")
        fewest = min(fewest, round(effective))
    verdict = "few, so single rows matter" if fewest < _FEW_CONTROLS else "enough"
    return f"{verdict}: {'; '.join(counts)}"


def _variation_over_splits(analysis: Analysis) -> Facts:
    """How far another seed would move the estimate, beside its standard error."""
    errors = [c.split_sd / len(c.split_estimates) ** 0.5 for c in analysis.arms]
    std_error = analysis.outcome_error
    if not (np.isfinite(errors).all() and std_error > 0):
        return []
    share = round(float(np.linalg.norm(analysis.shares * errors) / std_error), 2)
    amount = "little" if share < _SMALL_VARIATION else "notable"
    verdict = f"{amount} variation over sample splits: {share:.0%} of the standard error"
    return [("Splits", verdict)]

"""What would narrow a robust interval, from what the fit lacks."""

import numpy as np

from ..._data.study import Study
from ..._estimation.analysis import Analysis
from ..._estimation.drift import why_not_pooled
from .checks import score_r_squared
from .numbers import ShownEstimate

#: A robust interval this many times as wide as the conventional one brings the note.
_MUCH_WIDER = 2.0
#: An interval is wide from this many standard deviations of the controls' outcome.
_WIDE = 0.5
#: The nearest rows are worth asking about if their interval has at most this share of the width.
_NARROWER = 0.8
#: From this R-squared on, further covariates cannot be expected to help.
_EXPLAINED = 0.9
#: Beyond this skewness, the score has a long tail.
_SKEWED = 1.0


def narrowing_notes(
    analysis: Analysis,
    own: ShownEstimate,
    conventional: ShownEstimate | None,
    nearest: list[ShownEstimate],
) -> list[str]:
    """Notes for an interval that is wide, beside the conventional one or the outcome's spread."""
    study, width, notes = analysis.study, own.width, []
    usual = np.nan if conventional is None else conventional.width
    is_wider = width > _MUCH_WIDER * usual > 0
    if is_wider and (remedies := _remedies(analysis, width, nearest)):
        size = f"{width / usual:.1f} times as wide as" if np.isfinite(width) else "far wider than"
        notes.append(
            f"The {study.settings.method} interval is {size} the conventional one, because of how "
            f"the model's error may drift. What would narrow it: {'; '.join(remedies)}."
        )
    if (is_wider or width > _WIDE * study.y[~study.treated].std()) and not why_not_pooled(study):
        notes.append(
            "If you can assume that the effect varies smoothly with the score, pooled() uses the "
            "treated rows' outcomes too, and often gives a narrower interval."
        )
    return notes


def _remedies(analysis: Analysis, width: float, nearest: list[ShownEstimate]) -> list[str]:
    study, remedies = analysis.study, []
    if study.comparison is None and study.settings.estimand == "att":
        remedies.append(
            "rows that the rule did not apply to, such as an earlier cohort, given as comparison="
        )
    if any(near.width < _NARROWER * width for near in nearest):
        remedies.append(
            "asking only about rows nearer the cutoff, with effect_by_score(cumulative=True)"
        )
    remedies += _covariate_remedies(analysis)
    if _has_long_tail(study):
        remedies.append("a log scale for the score, which has a long tail")
    return remedies


def _covariate_remedies(analysis: Analysis) -> list[str]:
    study, remedies = analysis.study, []
    outcome, score = _outcome_r_squared(analysis), score_r_squared(analysis) or 0.0
    if outcome < _EXPLAINED:
        remedies.append(
            f"covariates that predict the outcome (R-squared is {max(outcome, 0):.2f}), above all "
            "the outcome before treatment"
        )
    if score < _EXPLAINED:
        remedies.append(f"covariates that predict the score (R-squared is {score:.2f})")
    if set(study.z.names) <= set(study.x.names):
        remedies.append("a covariate that moves only the score, given in score_covariates")
    return remedies


def _outcome_r_squared(analysis: Analysis) -> float:
    """Of the outcome's model, on the rows that it was fitted on. It is 1 if they do not vary."""
    model = analysis.workspace.model
    weight, y = model.regression.weight, model.sample.rows.y
    variance = weight @ (y - np.average(y, weights=weight)) ** 2
    return float(1 - weight @ model.error**2 / variance) if variance > 0 else 1.0


def _has_long_tail(study: Study) -> bool:
    formula = study.score_terms.formula or ""
    if "log" in formula or "arcsinh" in formula:
        return False
    centred = study.margin - study.margin.mean()
    centred /= np.abs(centred).max()  # Cubes could overflow.
    squares = centred * centred
    return bool(abs(np.mean(squares * centred)) > _SKEWED * np.mean(squares) ** 1.5)

"""What would narrow a robust interval, from what the fit lacks."""

import numpy as np

from ..._data.study import Study
from ..._estimation.analysis import Analysis
from .checks import score_r_squared
from .numbers import ShownEstimate

#: A robust interval this many times as wide as the conventional one brings the note.
_MUCH_WIDER = 2.0
#: The nearest rows are worth asking about if their interval has at most this share of the width.
_NARROWER = 0.8
#: From this R² on, further covariates cannot be expected to help.
_EXPLAINED = 0.9
#: Beyond this skewness, the score has a long tail.
_SKEWED = 1.0


def narrowing_notes(
    analysis: Analysis,
    robust: ShownEstimate,
    conventional: ShownEstimate,
    nearest: list[ShownEstimate],
) -> list[str]:
    """A note if the robust interval is much wider than the conventional one."""
    width, usual = robust.width, conventional.width
    if not width > _MUCH_WIDER * usual > 0:
        return []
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
    if not remedies:
        return []
    size = f"{width / usual:.1f} times as wide as" if np.isfinite(width) else "far wider than"
    return [
        f"The robust interval is {size} the conventional one, because of how the model's error "
        f"may drift. What would narrow it: {'; '.join(remedies)}."
    ]


def _covariate_remedies(analysis: Analysis) -> list[str]:
    study, remedies = analysis.study, []
    outcome, score = _outcome_r_squared(analysis), score_r_squared(analysis) or 0.0
    if outcome < _EXPLAINED:
        remedies.append(
            f"covariates that predict the outcome (R² is {max(outcome, 0):.2f}), above all the "
            "outcome before treatment"
        )
    if score < _EXPLAINED:
        remedies.append(f"covariates that predict the score (R² is {score:.2f})")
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

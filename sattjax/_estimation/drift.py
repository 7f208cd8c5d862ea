"""The estimate that allows for drift, the tests of drift, and sensitivity to its size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import MOST_DRIFT, check_alpha, check_choice, check_drift, check_list
from .._errors import p_clause
from ..core._drift.priors import ADAPTIVE_DRIFT
from ..core._drift.random_effects import list_groupings
from ..core._drift.terms import rank_scores
from ..core._inference.mixture import EffectDistribution
from ..core._inference.variance import SamplingUnits, control_influence
from ..core._methods.anchored import AnchoredFit
from ..core._methods.method import Feature
from . import joint
from .analysis import Analysis, DriftTests, remembered
from .anchoring import Pooled as Pooled  # Earlier releases pickled it under this module.
from .arm import Arm
from .contrasts import Contrast, Drifting, contrast, drifting, with_excluded
from .estimator import Estimator

#: ``fit`` warns below this p-value.
CONTRADICTED = 0.01
#: It warns of a step in the comparison rows below this one.
_STEP = 0.002
#: It warns of shocks at a score from this share of the noise, if there are so many scores.
_LEAST_SHOCK, _FEWEST_SCORES = 0.04, 20
#: The multiples that ``sensitivity`` takes by default.
_MULTIPLES = {
    "drift": (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5),
    "variation": (0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10),
}


def check_model(estimator: Estimator) -> DriftTests:
    """Test that the controls show no drift, and that any comparison rows run parallel."""
    first, parallel = estimator.arms[0], None
    if first.study.comparison is not None:
        parallel = _test(first, first.drift_design.test_weights(own=True))
    return DriftTests(drift_p_value(estimator), parallel)


@remembered
def tests(analysis: Analysis) -> DriftTests:
    """The fit's tests of its model. A fit of format 1 has not made them yet."""
    return analysis.tests or check_model(analysis.estimator)


@remembered
def robust_distribution(analysis: Analysis) -> EffectDistribution:
    """The distribution of the estimate that allows for drift."""
    if analysis.known_robust is not None:
        return analysis.known_robust
    estimator = analysis.estimator.robust
    return estimator.mean_effect().distribution(estimator.units)


def robust(analysis: Analysis, drift: Any) -> Contrast:
    """The estimate and the interval at so much drift."""
    settings = analysis.study.settings
    term = f"{settings.estimand.upper()}, {settings.drifting_name}"
    found = _at_multiple(analysis, "drift", check_drift(drift))
    return drifting(term, found.distribution, found.multiple)


def cross_checks(analysis: Analysis) -> dict[str, Contrast]:
    """The estimate that allows for drift, by its method's name, unless the fit's own does."""
    names = analysis.study.settings.method_type.cross_checks
    return {name: robust(analysis, 1) for name in names}


@remembered
def conventional(analysis: Analysis) -> list[Contrast]:
    """The estimate that takes the model as exactly right. For a robust fit it is the smooth one.

    There is none without covariates, where the drift is all of the outcome's trend.
    """
    if analysis.study.settings.method_type.cross_checks:
        return [analysis.contrast]
    if not analysis.study.has_residual:
        return []
    estimator = analysis.estimator.conventional
    return [contrast(analysis.contrast.term, estimator.mean_effect(), estimator.units)]


def sensitivity(
    analysis: Analysis, multiples: Sequence[float] | None, alpha: float, of: str = "drift"
) -> pd.DataFrame:
    """The interval at each multiple of the drift, or of the effect's variation."""
    check_choice("of", of, _MULTIPLES)
    alpha = check_alpha(alpha)
    wanted = check_list(
        "drifts", _MULTIPLES[of] if multiples is None else multiples, _limits.DRIFTS
    )
    rows, stretches = [], []
    for value in [check_drift(each, of) for each in wanted]:
        found = _at_multiple(analysis, of, value)
        ends = found.interval(alpha)
        rows.append((value, found.distribution.estimate, *ends))
        stretches.append(found.excluded(alpha) if np.isinf(ends).all() else None)
    table = pd.DataFrame(rows, columns=[of, "estimate", "conf.low", "conf.high"], dtype=float)
    return with_excluded(table, stretches)


def breakdown(analysis: Analysis, alpha: float, of: str = "drift") -> float:
    """The least multiple of the drift, or of the variation, at which the interval holds zero."""
    check_choice("of", of, _MULTIPLES)
    return _breakdown(analysis, check_alpha(alpha), of)


@remembered
def _breakdown(analysis: Analysis, alpha: float, of: str) -> float:
    from scipy.optimize import brentq

    def excess(value: float) -> float:
        """Positive if the set holds zero. Two rays need not, though they are unbounded."""
        return _at_multiple(analysis, of, value).p_value() - alpha

    # Where the estimate moves with the multiple, the interval may hold zero and then leave it.
    low = 0.0
    for high in (0.0, *np.geomspace(1, MOST_DRIFT, 7)):
        if excess(high) >= 0:
            return float(high and brentq(excess, low, high, xtol=1e-13, rtol=1e-12))
        low = high
    return math.inf


def _at_multiple(analysis: Analysis, of: str, value: float) -> Drifting:
    """The distribution of the estimate under one other multiple."""
    if of == "variation":
        estimator = analysis.estimator.under(AnchoredFit, variation=value)
    elif Feature.VARIATION in analysis.study.settings.method_type.features:
        estimator = analysis.estimator.under(analysis.estimator.method, multiple=value)
    else:  # A model of the controls alone gives the same estimate at any multiple.
        return Drifting(robust_distribution(analysis), value)
    found = estimator.mean_effect()
    return Drifting(found.distribution(estimator.units), float(found.multiple))


def caveats(estimator: Estimator) -> list[str]:
    """A note for a decision that rests on an estimator which has a cross-check."""
    return [
        "This takes the outcome model as exactly right. Before acting on it, fit with "
        "method='anchored', which allows for drift."
        for _ in estimator.method.cross_checks
    ]


def p_value_against(estimator: Estimator, sign: int) -> float:
    """The test of drift in the model behind one arm's effects, or NaN if drift is allowed for."""
    return drift_p_value(estimator.on_arm(sign)) if estimator.method.cross_checks else np.nan


def model_note(estimator: Estimator, found: DriftTests) -> str | None:
    """The warning, if the rows that the model was fitted on contradict what the method assumes."""
    first = estimator.arms[0]
    notes = _contradictions(estimator, found) if estimator.method.cross_checks else []
    if found.parallel_p_value is not None and found.parallel_p_value < CONTRADICTED:
        notes.append(
            "The comparison rows do not run parallel to the others before the cutoff "
            f"({p_clause(found.parallel_p_value)}), so they are a poor guide past it. An interval "
            "that allows for drift is wider for that, and a conventional one is not. See "
            "plot_drift(), and choose comparison rows that are more like the others."
        )
    return " ".join([*notes, *_step_notes(first)]) or None


def _contradictions(estimator: Estimator, found: DriftTests) -> list[str]:
    """Notes on drift in the outcome or in take-up, for a method that takes its models as exact."""
    settings, notes = estimator.study.settings, []
    rows = " or the ".join(arm.study.arms[1] for arm in estimator.arms)
    if found.p_value < CONTRADICTED:
        notes.append(
            f"The {rows} contradict the outcome model: its errors drift with the score "
            f"({p_clause(found.p_value)}). The conventional interval is then too narrow, and its "
            "estimate may be biased. Fit with method='anchored' or report robust(), and see "
            "plot_drift(). Squares or splines of the covariates may help."
        )
    p_value = drift_p_value(estimator, outcome=1) if settings.fuzzy else 1.0
    if p_value < CONTRADICTED:
        notes.append(
            f"The {rows} contradict the model of {settings.treatment!r}: its errors drift with "
            f"the score ({p_clause(p_value)}). The first stage may be biased, and the estimate "
            "with it. Fit with method='anchored', which allows for that."
        )
    return notes


def _step_notes(arm: Arm) -> list[str]:
    """A note if comparison rows show a step at the cutoff, and the model has no term for one."""
    design, past_cutoff = arm.drift_design, arm.sample.rows.past_cutoff
    if past_cutoff is None or design.terms.step is not None:
        return []
    weights = design.step_weights(past_cutoff)
    if not (p_value := _test(arm, weights)) < _STEP:
        return []
    return [
        f"The comparison rows show a step at the cutoff ({p_clause(p_value)}), as from an older "
        "rule. This method smooths over it, so effects near the cutoff include part of it. Fit "
        "with method='anchored', which allows for such a step."
    ]


def shock_notes(arm: Arm) -> list[str]:
    """A note if rows with the same score share a shock, which the method does not allow for."""
    from scipy.special import fdtrc

    study, sample, design = arm.study, arm.sample, arm.drift_design
    if design.terms.model.any_shocks:
        return []
    scores = np.sort(study.margin[~study.treated])
    n, n_scores = study.tally(~study.treated), np.count_nonzero(np.diff(scores)) + 1
    if not _FEWEST_SCORES <= n_scores <= 0.6 * n:
        return []
    groupings = list_groupings(sample, sample.rows.control, ADAPTIVE_DRIFT, rank_scores(sample))
    shocks = design._replace(groupings=groupings).shocks(arm.controls[0])
    share = 0.0 if shocks is None else float(shocks.uncounted)
    # The variance of a mean over the rows at one score, beside what independent rows would give.
    inflation = 1 + n / n_scores * share / (1 - share)
    if share < _LEAST_SHOCK or inflation < 2 or fdtrc(n_scores - 1, n - n_scores, inflation) > 1e-6:
        return []
    return [
        f"Rows with the same score share {share:.0%} of their noise, as in a panel, or where a "
        "school or a village was given the score. They are counted as independent, so the "
        "standard error is too small, and their shocks can pass for drift. Name the unit that was "
        "given the score in cluster=."
    ]


def drift_p_value(estimator: Estimator, outcome: int = 0) -> float:
    """The test of drift in the outcome (0) or take-up (1), adjusted for the number of arms."""
    p_values = [
        _test(arm, arm.drift_design.test_weights(own=False), outcome) for arm in estimator.arms
    ]
    return float(np.minimum(len(p_values) * np.fmin.reduce(p_values), 1.0))


def _test(arm: Arm, weights: np.ndarray, outcome: int = 0) -> float:
    """The score test that the controls' contrasts with these weights are zero. It may be NaN."""
    from scipy.special import chdtrc

    model = arm.controls[outcome]
    y = model.sample.rows.y
    # An outcome that the model fits exactly, such as a constant, leaves only rounding to test.
    errors = model.error[model.regression.weight > 0]
    if len(weights) == 0 or np.abs(errors).max() <= 1e-9 * np.abs(y).max():
        return 1.0
    units = SamplingUnits.stored(arm.sample)
    covariance = units.covariance(
        np.stack([control_influence(model, weight) for weight in weights])
    )
    spread = np.sqrt(np.diagonal(covariance))
    if not (np.isfinite(covariance).all() and spread.all()):
        return 1.0
    values, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    directions = (axes / spread[:, None]).T[values > 1e-8]
    wald = np.sum((directions @ (weights @ y)) ** 2 / values[values > 1e-8])
    if not arm.study.cluster_labels:
        return float(chdtrc(len(directions), wald))
    return joint.hotelling(joint.centred(wald, units), directions @ weights, units)

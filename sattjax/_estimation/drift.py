"""The estimate that allows for drift, the tests of drift, and sensitivity to its size."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import MOST_DRIFT, check_alpha, check_drift, check_list
from .._data.study import Study
from .._errors import DataError, p_clause
from ..core._drift.pooled import pooled_estimate
from ..core._drift.priors import ADAPTIVE_DRIFT
from ..core._drift.random_effects import list_groupings
from ..core._drift.terms import rank_scores
from ..core._inference.estimands import pool_arms
from ..core._inference.variance import SamplingUnits, control_influence
from . import joint
from .analysis import Allowance, Analysis, remembered
from .contrasts import Contrast, Drifting, contrast, drifting
from .workspace import Workspace

#: ``fit`` warns below this p-value.
CONTRADICTED = 0.01
#: It warns of a step in the comparison rows below this one.
_STEP = 0.002
#: It warns of shocks at a score from this share of the noise, if there are so many scores.
_LEAST_SHOCK, _FEWEST_SCORES = 0.04, 20
#: The pooled estimate needs this many treated rows beyond the covariates.
_FEWEST_POOLED = 20
_DRIFTS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5)


def allow(workspaces: list[Workspace]) -> Allowance:
    """The estimate that allows for drift, whatever the method, and the tests."""
    found = pool_arms([workspace.drifting.measure() for workspace in workspaces])
    return Allowance(found.distribution(workspaces[0].units), *model_tests(workspaces))


def model_tests(workspaces: list[Workspace]) -> tuple[float, float | None]:
    """The p-values of the tests of no drift, and that any comparison rows run parallel."""
    first, parallel = workspaces[0], None
    if first.study.comparison is not None:
        parallel = _test(first, first.drift.design.test_weights(own=True))
    return drift_p_value(workspaces), parallel


@remembered
def allowance(analysis: Analysis) -> Allowance:
    """The stored one or, for a fit of format 1, a new one."""
    return analysis.allowance or allow(analysis.workspaces)


def robust(analysis: Analysis, drift: Any) -> Contrast:
    """The estimate and the interval at so much drift."""
    distribution = allowance(analysis).distribution
    settings, drift = analysis.study.settings, check_drift(drift)
    term = f"{settings.estimand.upper()}, {settings.drifting_name}"
    if settings.estimator.drift and drift == settings.drift_multiple:
        return dataclasses.replace(analysis.contrast, term=term)
    return drifting(term, distribution, drift)


@remembered
def conventional(analysis: Analysis) -> Contrast | None:
    """The estimate that takes the model as exactly right. For a robust fit it is the smooth one.

    There is none without covariates, where the drift is all of the outcome's trend.
    """
    if not analysis.study.settings.estimator.drift:
        return analysis.contrast
    if not analysis.study.has_residual:
        return None
    found = pool_arms([workspace.conventional.measure() for workspace in analysis.workspaces])
    return contrast(analysis.contrast.term, found, analysis.units)


@dataclasses.dataclass(frozen=True, repr=False)
class Pooled(Contrast):
    """The result of ``Fit.pooled``, which prints with its assumption."""

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\nThis assumes that the effect varies smoothly with the score, "
            "and does not happen to cancel the drift.\nReport it beside the adaptive estimate, "
            "not in its place."
        )


def pooled(analysis: Analysis) -> Pooled:
    """The ATT from both arms' outcomes."""
    if reason := why_not_pooled(analysis.study):
        raise DataError(f"pooled() does not apply to this fit. {reason}")
    model = analysis.workspace.drifting.model
    found = pooled_estimate(model, analysis.study.settings.drift_multiple)
    return Pooled(**vars(contrast("ATT, pooled", found, analysis.units)))


def why_not_pooled(study: Study) -> str | None:
    """The reason that there is no pooled estimate, if there is none."""
    settings, needed = study.settings, len(study.x.kept) + _FEWEST_POOLED
    if settings.estimand != "att":
        return "It is an estimate of the ATT. Fit with estimand='att'."
    if settings.fuzzy:
        return (
            "In a fuzzy design, the rule's effect varies along the score with take-up too. Leave "
            "out fuzzy and treatment for the pooled effect of being eligible."
        )
    if study.comparison is not None:
        return (
            "Comparison rows show the drift past the cutoff, which pooling could only infer. "
            "Report the estimate of method='adaptive'."
        )
    if study.treated.sum() < needed:
        return (
            f"It fits the treated rows' outcomes too, and needs {needed} of them; there are "
            f"{study.treated.sum()}. Report the estimate of method='adaptive'."
        )
    return None


def sensitivity(analysis: Analysis, drifts: Sequence[float] | None, alpha: float) -> pd.DataFrame:
    """The interval at each drift."""
    distribution, alpha = allowance(analysis).distribution, check_alpha(alpha)
    wanted = _DRIFTS if drifts is None else drifts
    values = list(map(check_drift, check_list("drifts", wanted, _limits.DRIFTS)))
    rows = [(m, distribution.estimate, *distribution.interval(alpha, m)) for m in values]
    return pd.DataFrame(rows, columns=["drift", "estimate", "conf.low", "conf.high"], dtype=float)


def breakdown(analysis: Analysis, alpha: float) -> float:
    """The least drift at which the interval holds zero."""
    from scipy.optimize import brentq

    distribution, alpha = allowance(analysis).distribution, check_alpha(alpha)
    first_stage = distribution.combination(np.array([0.0, 1.0]))

    def excess(drift: float) -> float:
        """Positive if the interval holds zero. Without a first stage it is the whole line."""
        return max(Drifting(part, drift).p_value() for part in (distribution, first_stage)) - alpha

    if excess(0.0) >= 0:
        return 0.0
    if excess(MOST_DRIFT) < 0:
        return math.inf
    high = next(drift for drift in np.geomspace(1, MOST_DRIFT, 7) if excess(drift) >= 0)
    return float(brentq(excess, 0.0, high, xtol=1e-13, rtol=1e-12))


def model_note(workspaces: list[Workspace], found: Allowance) -> str | None:
    """The warning, if the rows that the model was fitted on contradict what the method assumes."""
    first, notes = workspaces[0], []
    settings, rows = first.study.settings, " or the ".join(w.study.arms[1] for w in workspaces)
    if settings.estimator.drift is None and found.p_value < CONTRADICTED:
        notes.append(
            f"The {rows} contradict the outcome model: its errors drift with the score "
            f"({p_clause(found.p_value)}). The conventional interval is then too narrow, and its "
            "estimate may be biased. Fit with method='adaptive' or report robust(), and see "
            "plot_drift(). Squares or splines of the covariates may help."
        )
    is_exact = settings.estimator.drift is None and settings.fuzzy
    if is_exact and (p_value := drift_p_value(workspaces, outcome=1)) < CONTRADICTED:
        notes.append(
            f"The {rows} contradict the model of {settings.treatment!r}: its errors drift with "
            f"the score ({p_clause(p_value)}). The first stage may be biased, and the estimate "
            "with it. Fit with method='adaptive', which allows for that."
        )
    if found.parallel_p_value is not None and found.parallel_p_value < CONTRADICTED:
        notes.append(
            "The comparison rows do not run parallel to the others before the cutoff "
            f"({p_clause(found.parallel_p_value)}), so they are a poor guide past it. An interval "
            "that allows for drift is wider for that, and a conventional one is not. See "
            "plot_drift(), and choose comparison rows that are more like the others."
        )
    return " ".join([*notes, *_step_notes(first)]) or None


def _step_notes(workspace: Workspace) -> list[str]:
    """A note if comparison rows show a step at the cutoff, and the method allows for none."""
    drift, past_cutoff = workspace.method.drift, workspace.sample.rows.past_cutoff
    if past_cutoff is None or (drift and drift.step):
        return []
    weights = workspace.drift.design.step_weights(past_cutoff)
    if not (p_value := _test(workspace, weights)) < _STEP:
        return []
    return [
        f"The comparison rows show a step at the cutoff ({p_clause(p_value)}), as from an older "
        "rule. This method smooths over it, so effects near the cutoff include part of it. Fit "
        "with method='adaptive', which allows for such a step."
    ]


def shock_notes(workspace: Workspace) -> list[str]:
    """A note if rows with the same score share a shock, which the method does not allow for."""
    from scipy.special import fdtrc

    study, sample, method = workspace.study, workspace.sample, workspace.method
    if method.drift and method.drift.any_shocks:
        return []
    scores = np.sort(study.margin[~study.treated])
    n, n_scores = len(scores), np.count_nonzero(np.diff(scores)) + 1
    if not _FEWEST_SCORES <= n_scores <= 0.6 * n:
        return []
    groupings = list_groupings(sample, sample.rows.control, ADAPTIVE_DRIFT, rank_scores(sample))
    shocks = workspace.drift.design._replace(groupings=groupings).shocks(workspace.drifting.model)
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


def drift_p_value(workspaces: list[Workspace], outcome: int = 0) -> float:
    """The test of drift in the outcome (0) or take-up (1), adjusted for the number of arms."""
    p_values = [_test(arm, arm.drift.design.test_weights(own=False), outcome) for arm in workspaces]
    return float(np.minimum(len(workspaces) * np.fmin.reduce(p_values), 1.0))


def _test(workspace: Workspace, weights: np.ndarray, outcome: int = 0) -> float:
    """The score test that the controls' contrasts with these weights are zero. It may be NaN."""
    from scipy.special import chdtrc

    model = workspace.drifting.side.models[outcome]
    y = model.sample.rows.y
    # An outcome that the model fits exactly, such as a constant, leaves only rounding to test.
    errors = model.error[model.regression.weight > 0]
    if len(weights) == 0 or np.abs(errors).max() <= 1e-9 * np.abs(y).max():
        return 1.0
    units = SamplingUnits.stored(workspace.sample)
    covariance = units.covariance(
        np.stack([control_influence(model, weight) for weight in weights])
    )
    spread = np.sqrt(np.diagonal(covariance))
    if not (np.isfinite(covariance).all() and spread.all()):
        return 1.0
    values, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    directions = (axes / spread[:, None]).T[values > 1e-8]
    wald = np.sum((directions @ (weights @ y)) ** 2 / values[values > 1e-8])
    if not workspace.study.cluster_labels:
        return float(chdtrc(len(directions), wald))
    return joint.hotelling(joint.centred(wald, units), directions @ weights, units)

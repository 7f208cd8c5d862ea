"""The estimate that allows for drift, the tests of drift, and sensitivity to its size."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MOST_DRIFT, check_alpha, check_drift
from .._data.study import Study
from ..core._stages import (
    SMOOTH,
    Drift,
    Measured,
    SamplingUnits,
    control_influence,
    own_drift_weights,
    pool,
    shared_drift_weights,
)
from . import joint_tests
from .analysis import Allowance, Analysis, Result
from .contrasts import Contrast, Drifting, contrast, drifting
from .workspace import Workspace

#: ``fit`` warns below this p-value.
CONTRADICTED = 0.01
_DRIFTS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5)


def allow(workspaces: list[Workspace], found: Measured | None = None) -> Allowance:
    """The robust estimate over these arms, unless it is ``found`` already, and the tests.

    The test of drift is made in each arm, and adjusted for their number.
    """
    arms = [workspace.robust for workspace in workspaces]
    found = found or pool([arm.measure() for arm in arms])
    p_values = [_test(arm, shared_drift_weights) for arm in arms]
    p_value = float(np.minimum(len(arms) * np.fmin.reduce(p_values), 1.0))
    parallel = None
    if arms[0].study.comparison is not None:
        parallel = _test(arms[0], own_drift_weights)
    return Allowance(found.robust(workspaces[0].units), p_value, parallel)


def allowance(analysis: Analysis) -> Allowance:
    """The stored one or, for a fit of format 1, a new one."""
    if analysis.result.allowance is None and "allowance" not in analysis.kept:
        analysis.kept["allowance"] = allow(analysis.workspaces)
    found: Allowance = analysis.result.allowance or analysis.kept["allowance"]
    return found


def robust(analysis: Analysis, drift: Any) -> Contrast:
    """The estimate and the interval at so much drift."""
    distribution = allowance(analysis).distribution
    return drifting(f"{analysis.contrast.term}, robust", distribution, check_drift(drift))


def conventional(analysis: Analysis) -> Contrast | None:
    """The estimate that takes the model as exactly right. For a robust fit it is the smooth one.

    There is none without covariates, where the drift is all of the outcome's trend.
    """
    if not analysis.study.settings.robust:
        return analysis.contrast
    if not analysis.study.has_residual:
        return None
    if "conventional" not in analysis.kept:
        sides = [w.side._replace(method=SMOOTH, drift=None) for w in analysis.workspaces]
        found = pool([side.measure(side.weigh()) for side in sides])
        analysis.kept["conventional"] = contrast(analysis.contrast.term, found, analysis.units)
    kept: Contrast = analysis.kept["conventional"]
    return kept


def sensitivity(analysis: Analysis, drifts: Sequence[float] | None, alpha: float) -> pd.DataFrame:
    """The interval at each drift."""
    distribution, alpha = allowance(analysis).distribution, check_alpha(alpha)
    values = [check_drift(drift) for drift in np.ravel(_DRIFTS if drifts is None else drifts)]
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


def model_note(study: Study, result: Result) -> str | None:
    """The warning, if the rows that the model was fitted on contradict what the method assumes."""
    found, notes = result.allowance, []
    if found is None:
        return None
    if found.p_value < CONTRADICTED and not study.settings.robust:
        rows = " or the ".join(side.arms[1] for side in study.sides)
        notes.append(
            f"The {rows} contradict the outcome model: its errors drift with the score (p = "
            f"{found.p_value:.1g}). The conventional interval is then too narrow, and its estimate "
            "may be biased. Report robust() or fit with method='robust', and see plot_drift(). "
            "Squares or splines of the covariates may help."
        )
    if found.parallel_p_value is not None and found.parallel_p_value < CONTRADICTED:
        notes.append(
            "The comparison rows do not run parallel to the others before the cutoff (p = "
            f"{found.parallel_p_value:.1g}), so they are a poor guide past it. The robust interval "
            "is wider for that, and the conventional one is not. See plot_drift(), and choose "
            "comparison rows that are more like the others."
        )
    return " ".join(notes) or None


def _test(workspace: Workspace, contrasts: Callable[[Drift], np.ndarray]) -> float:
    """A score test that some contrasts are zero, or NaN. ``contrasts`` gives their weights."""
    from scipy.special import chdtrc

    weights = workspace.once(contrasts.__name__, lambda: contrasts(workspace.drift))
    model, y = workspace.model, workspace.sample.rows.y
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
    return joint_tests.hotelling(joint_tests.centred(wald, units), directions @ weights, units)

"""The estimate that allows for drift, the test of drift, and sensitivity to its size."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._data.study import Study
from .._errors import DataError
from ..core._stages import pool
from .analysis import Allowance, Analysis, Result
from .contrasts import Contrast, Drifting, drifting
from .workspace import Workspace

#: ``fit`` warns below this p-value.
CONTRADICTED = 0.01
_DRIFTS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5)
_MOST_DRIFT = 1e6


def allow(workspaces: list[Workspace]) -> Allowance:
    """The robust estimate over these arms, and the test in each, adjusted for their number."""
    found = pool([workspace.robust()[0] for workspace in workspaces])
    p_values = [_test(*workspace.smoothed.drift_test(workspace.drift)) for workspace in workspaces]
    return Allowance(found.robust(workspaces[0].units), min(1.0, len(p_values) * min(p_values)))


def allowance(analysis: Analysis) -> Allowance:
    """The stored one or, for a fit of format 1, a new one."""
    if analysis.result.allowance is None and "allowance" not in analysis.kept:
        analysis.kept["allowance"] = allow(analysis.workspaces)
    found: Allowance = analysis.result.allowance or analysis.kept["allowance"]
    return found


def robust(analysis: Analysis, drift: Any) -> Contrast:
    """The estimate and the interval at so much drift."""
    return drifting(f"{analysis.contrast.term}, robust", allowance(analysis).law, _checked(drift))


def sensitivity(analysis: Analysis, drifts: Sequence[float] | None, alpha: float) -> pd.DataFrame:
    """The interval at each drift."""
    law, alpha = allowance(analysis).law, check_alpha(alpha)
    values = [_checked(drift) for drift in np.ravel(_DRIFTS if drifts is None else drifts)]
    rows = [(drift, law.estimate, *law.interval(alpha, drift)) for drift in values]
    return pd.DataFrame(rows, columns=["drift", "estimate", "conf.low", "conf.high"], dtype=float)


def breakdown(analysis: Analysis, alpha: float) -> float:
    """The least drift at which the interval holds zero, by bisection."""
    law, alpha = allowance(analysis).law, check_alpha(alpha)

    def holds_zero(drift: float) -> bool:
        if Drifting(law, drift).p_value() >= alpha:
            return True
        return bool(law.combination(np.array([0.0, 1.0])).p_value(drift) >= alpha)  # Unbounded.

    if holds_zero(0.0):
        return 0.0
    if not holds_zero(_MOST_DRIFT):
        return math.inf
    low, high = 0.0, _MOST_DRIFT
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if holds_zero(middle) else (middle, high)
    return high


def model_note(study: Study, result: Result) -> str | None:
    """The warning, if the rows that the model was fitted on contradict it."""
    if result.allowance is None or not result.allowance.p_value < CONTRADICTED:
        return None
    rows = " or the ".join(side.arms[1] for side in study.sides)
    return (
        f"The {rows} contradict the outcome model: its errors drift with the score (p = "
        f"{result.allowance.p_value:.1g}). The method's own interval is then too narrow, and its "
        "estimate may be biased. Report robust(), and see plot_drift(). Squares or splines of the "
        "covariates may help."
    )


def _test(contrasts: np.ndarray, covariance: np.ndarray) -> float:
    """A score test along the directions in which the controls vary."""
    from scipy.special import chdtrc

    if not np.isfinite(covariance).all():
        return 1.0
    spread = np.sqrt(np.diagonal(covariance))
    varies = spread > 0
    values, axes = np.linalg.eigh((covariance / np.outer(spread, spread))[np.ix_(varies, varies)])
    kept, turned = values > 1e-8, (contrasts / spread)[varies] @ axes
    return (
        float(chdtrc(kept.sum(), np.sum(turned[kept] ** 2 / values[kept]))) if kept.any() else 1.0
    )


def _checked(drift: Any) -> float:
    if (
        isinstance(drift, bool)
        or not isinstance(drift, numbers.Real)
        or not 0 <= float(drift) <= _MOST_DRIFT
    ):
        raise DataError(
            f"drift={drift!r} cannot be used. It is a number from 0 up: 1 lets the model's error "
            "bend past the cutoff as much as it does among the controls, and 2 twice as much."
        )
    return float(drift)

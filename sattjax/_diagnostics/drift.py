"""The model's errors in bins of the score, beside the drift that is allowed for."""

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._estimation.contrasts import critical_value
from .._estimation.workspace import Workspace
from ..core._stages import Robust, Units, influence

#: A bin has at least this many rows.
_FEWEST_ROWS = 20


def drift_table(workspace: Workspace, bins: int, alpha: float) -> pd.DataFrame:
    """For each bin: its rows, its mean score, its mean error with an interval, and the drift.

    ``rows`` is "controls", "treated" or "comparison". Among the treated an error holds the effect
    too. ``drift`` is what the model expects of it without one, in a band from ``low`` to ``high``.
    """
    study, side, drift = workspace.study, workspace.robust.side, workspace.drift
    model, units, rows = side.model, Units.stored(workspace.sample), []
    alpha, bins = check_alpha(alpha), check_count("bins", bins, 1, _limits.GROUPS)
    parts = {
        "controls": (~study.treated & study.under_rule, bins),
        "treated": (workspace.restore(model.sample.rows.target) > 0, bins),
        "comparison": (~study.under_rule, 2 * bins),  # They lie on both sides of the cutoff.
    }
    for name, (part, most) in parts.items():
        for members in _bins(study.margin, part, most):
            share = workspace.store(study.weight * members / study.weight[members].sum())[None]
            (weight,) = share - model.regression.reproduce(share)
            std_error = units.std_error(influence(model, weight))
            reach = critical_value(alpha, units.freedom(weight)) * std_error
            expected, mixture = drift.band(weight)
            band = Robust.of(expected, np.zeros((len(expected),) * 2), np.inf, mixture)
            low, high = band.combination(np.array([1.0, 0.0])).interval(alpha, side.multiple)
            score = study.settings.sign * (share[0] @ workspace.store(study.margin))
            rows.append((name, score, weight @ model.sample.rows.y, reach, expected[0], low, high))
    return pd.DataFrame(rows, columns=["rows", "score", "error", "reach", "drift", "low", "high"])


def _bins(margin: np.ndarray, rows: np.ndarray, most: int) -> list[np.ndarray]:
    if not rows.any():
        return []
    count = max(1, min(most, int(rows.sum()) // _FEWEST_ROWS))
    codes = np.searchsorted(np.quantile(margin[rows], np.arange(1, count) / count), margin)
    return [rows & (codes == code) for code in np.unique(codes[rows])]

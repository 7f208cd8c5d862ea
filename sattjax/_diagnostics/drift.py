"""The model's errors in bins of the score, beside the drift that is allowed for."""

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._estimation.contrasts import critical_value
from .._estimation.workspace import Workspace
from ..core._stages import Robust, Units, influence


def drift_table(workspace: Workspace, bins: int, alpha: float) -> pd.DataFrame:
    """For each bin: its mean score, its mean error with an interval, and the drift's band.

    Among the controls an error is drift and noise. Among the treated it holds the effect too.
    """
    study, drift, model = workspace.study, workspace.drift, workspace.smoothed.model
    alpha, units, rows = check_alpha(alpha), Units.stored(workspace.sample), []
    counted = workspace.restore(model.sample.rows.target) > 0
    for past, arm in ((False, ~study.treated), (True, counted)):
        count = max(1, min(check_count("bins", bins, 1, _limits.GROUPS), int(arm.sum()) // 20))
        edges = np.quantile(study.margin[arm], np.arange(1, count) / count)
        codes = np.searchsorted(edges, study.margin)
        for code in np.unique(codes[arm]):
            members = study.weight * (arm & (codes == code))
            share = workspace.store(members / members.sum())[None]
            (weight,) = share - model.regression.reproduce(share)
            error = weight @ model.sample.rows.y
            reach = critical_value(alpha, units.freedom(weight)) * units.std_error(
                influence(model, weight)
            )
            expected, doubt = drift.band(drift.imbalance(weight[None])[0])
            band = Robust.of(expected, np.zeros((len(expected),) * 2), np.inf, doubt)
            band = band.combination(np.array([1.0, 0.0]))
            score = study.settings.sign * np.average(study.margin, weights=members)
            rows.append((past, score, error, reach, expected[0], *band.interval(alpha, 1.0)))
    return pd.DataFrame(rows, columns=["past", "score", "error", "reach", "drift", "low", "high"])

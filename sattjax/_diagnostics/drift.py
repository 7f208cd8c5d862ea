"""The model's errors in bins of the score, beside the drift that is allowed for."""

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._estimation.contrasts import critical_value
from .._estimation.workspace import Workspace
from ..core._stages import EffectDistribution, SamplingUnits, drift_mixture, influence

#: There are fewer bins than were asked for if they would average fewer rows than this.
_FEWEST_ROWS = 3


def drift_table(workspace: Workspace, bins: int, alpha: float) -> pd.DataFrame:
    """For each bin: its rows, its mean score, its mean error with an interval, and the drift.

    ``rows`` is "controls", "treated" or "comparison". Among the treated an error holds the effect
    too. ``drift`` is what the model expects of it without one, in a band from ``low`` to ``high``.
    The comparison rows are raised or lowered as one, to meet the controls.
    """
    study, side, drift = workspace.study, workspace.drifting.side, workspace.drift
    model, units, rows = side.model, SamplingUnits.stored(workspace.sample), []
    alpha, bins = check_alpha(alpha), check_count("bins", bins, 1, _limits.GROUPS)
    is_past = study.margin >= 0 if "=" in study.settings.treated else study.margin > 0
    parts = [
        ("controls", ~study.treated & study.under_rule),
        ("treated", workspace.restore(model.sample.rows.treated_weight) > 0),
        ("comparison", ~study.under_rule & ~is_past),
        ("comparison", ~study.under_rule & is_past),
    ]
    for name, part in parts:
        for members in _bins(study.margin, part, bins):
            share = workspace.store(study.weight * members / study.weight[members].sum())[None]
            (weight,), expected, errors = drift.uncorrected(share)
            std_error = units.std_error(influence(model, weight))
            reach = critical_value(alpha, units.freedom(weight)) * std_error
            band = EffectDistribution.of(expected, np.zeros((1, 1)), np.inf, drift_mixture(errors))
            low, high = band.interval(alpha, side.multiple)
            score = study.settings.sign * (share[0] @ workspace.store(study.margin))
            rows.append((name, score, weight @ model.sample.rows.y, reach, expected[0], low, high))
    table = pd.DataFrame(rows, columns=["rows", "score", "error", "reach", "drift", "low", "high"])
    if study.comparison is not None:
        offset = _offset(table, study.settings.sign)
        table.loc[table["rows"] == "comparison", ["error", "drift", "low", "high"]] -= offset
    return table


def _offset(table: pd.DataFrame, sign: float) -> float:
    """How far the comparison rows' expected drift lies above the controls', before the cutoff.

    Each group's errors average zero. Only the comparison rows' average takes in the drift past
    the cutoff, which sets the groups apart even if they have the same drift.
    """
    controls = table[table["rows"] == "controls"].sort_values("score")
    comparison = table[table["rows"] == "comparison"]
    shared = comparison["score"].between(controls["score"].min(), controls["score"].max())
    if not shared.any():
        distance = (comparison["score"] - sign * (sign * controls["score"]).max()).abs()
        shared = distance == distance.min()
    theirs = np.interp(comparison["score"][shared], controls["score"], controls["drift"])
    return float(np.mean(comparison["drift"][shared] - theirs))


def _bins(margin: np.ndarray, rows: np.ndarray, most: int) -> list[np.ndarray]:
    if not rows.any():
        return []
    count = max(1, min(most, int(rows.sum()) // _FEWEST_ROWS))
    distinct = np.unique(margin[rows])
    tops = distinct[:-1]
    if len(distinct) > count:
        # A heap at the highest score must not take in the bins below it.
        tops = np.minimum(np.quantile(margin[rows], np.arange(1, count) / count), tops[-1])
    codes = np.searchsorted(tops, margin)
    return [rows & (codes == code) for code in np.unique(codes[rows])]

"""Figures that show whether the method's assumptions are plausible for these data."""

import dataclasses
import math

import numpy as np
import pandas as pd

from .._estimation.analysis import Analysis
from .._estimation.drift import allowance
from .._screening import overlap
from ..core._stages import match_distances

_LABELS = {
    "score_r2": "R² of the score on its covariates",
    "share_outside": "Share of the treated outside the controls' residuals",
    "distance_median": "Match distance, median (in sd of the residual)",
    "distance_p95": "Match distance, 95th percentile",
    "distance_max": "Match distance, largest",
    "effective_controls": "Effective number of controls",
    "max_control_weight": "Weight of the heaviest control",
    "bias": "Estimated matching bias",
    "bias_to_se": "The same in standard errors",
    "split_sd": "Sd of the estimate over splits",
    "split_error": "Error of their mean, from the choice of seed",
    "bunching_ratio": "Density of the score at the cutoff, treated side over control side",
    "bunching_p_value": "p-value for no bunching",
    "drift_p_value": "p-value for no drift among the controls",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnostics:
    """The result of ``Fit.diagnostics``. docs/diagnostics.md says how to read each figure.

    Attributes:
        score_r2: The share of the score's variance that its covariates explain.
        share_outside: The share of the treated, after trimming, outside the controls' residuals.
        distance_median: The median gap to a match, in standard deviations of the residual.
        distance_p95: Its 95th percentile.
        distance_max: Its largest value.
        effective_controls: How many equally weighted controls would be as precise.
        max_control_weight: The heaviest control's share of the comparison.
        bias: The bias from imperfect matches; NaN for the regression methods.
        bias_to_se: ``bias`` over the standard error.
        split_sd: The spread of single splits' estimates; NaN with one split.
        split_error: How far another seed would typically move the estimate.
        bunching_ratio: The score's density just on the treated side over that on the other.
        bunching_p_value: Of the test that the density has no jump at the cutoff.
        drift_p_value: Of the test that the controls' errors do not drift with the score.
        warnings: What ``fit`` warned of.
    """

    score_r2: float
    share_outside: float
    distance_median: float
    distance_p95: float
    distance_max: float
    effective_controls: float
    max_control_weight: float
    bias: float
    bias_to_se: float
    split_sd: float
    split_error: float
    bunching_ratio: float
    bunching_p_value: float
    drift_p_value: float
    warnings: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """A frame with the columns term, value and description."""
        values = [getattr(self, name) for name in _LABELS]
        return pd.DataFrame(
            {"term": list(_LABELS), "value": values, "description": list(_LABELS.values())}
        )

    def __repr__(self) -> str:
        width = max(map(len, _LABELS.values()))
        lines = [f"{label:<{width}}  {getattr(self, name):.4g}" for name, label in _LABELS.items()]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def diagnose(analysis: Analysis) -> Diagnostics:
    """Compute every figure. For the ATE, those of overlap and matching are the worse arm's."""
    result = analysis.result
    spreads = [overlap.measure(side, result.residual, c.counted) for side, c in analysis.sides]
    worse = int(np.argmax([spread.outside for spread in spreads]))
    (study, comparison), workspace = analysis.sides[worse], analysis.workspaces[worse]
    matching, matched = workspace.method.splits, ~np.isnan(comparison.difference)
    share = comparison.match_weight if matching else study.weight / study.weight[matched].sum()
    distances = match_distances(workspace.model, workspace.splits)
    gaps = workspace.restore(distances)[matched] / share[matched]
    median, high, largest = np.quantile(gaps / result.residual.std(), [0.5, 0.95, 1])
    scale = 1 if result.ratio is None else result.ratio.parts[1]
    bias = float(study.sign * comparison.bias / scale) if matching else math.nan
    split_sd = float(comparison.split_sd / abs(scale))
    return Diagnostics(
        spreads[worse].r_squared,
        spreads[worse].outside,
        float(median),
        float(high),
        float(largest),
        comparison.effective_controls(study),
        float(-comparison.match_weight[~study.treated].min()),
        bias,
        bias / result.std_error if result.std_error else math.nan,
        split_sd,
        split_sd / math.sqrt(len(comparison.split_estimates)),
        *analysis.bunching,
        allowance(analysis).p_value,
        tuple(analysis.warnings),
    )

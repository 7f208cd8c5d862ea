"""Figures that show whether the method's assumptions are plausible for these data."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._estimation.analysis import Analysis, Comparison
from .._estimation.drift import allowance
from .._estimation.workspace import Workspace
from .._screening import overlap
from ..core._stages import match_distances

_LABELS = {
    "score_r2": "R-squared of the score on its covariates",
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
    "parallel_p_value": "p-value for comparison rows running parallel before the cutoff",
}
_OF_THE_RESIDUAL = ("score_r2", "share_outside", "distance_median", "distance_p95", "distance_max")


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnostics:
    """The result of ``Fit.diagnostics``. docs/diagnostics.md says how to read each figure.

    Comparison rows count as controls. With them, ``tidy()`` and the printed form add the p-value
    of the test that they run parallel to the others before the cutoff.

    Attributes:
        score_r2: The share of the score's variance that its covariates explain.
        share_outside: The share of the treated, after trimming, outside the controls' residuals.
        distance_median: The median distance to a match, in standard deviations of the residual.
        distance_p95: Its 95th percentile.
        distance_max: Its largest value.
        effective_controls: How many equally weighted controls would be as precise.
        max_control_weight: The heaviest control's share of the comparison.
        bias: The bias from imperfect matches, or of your own function; NaN for the regression
            methods.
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
    _parallel_p_value: float | None = None
    #: For each figure, why it would be NaN.
    _reasons: dict[str, str] = dataclasses.field(default_factory=dict, compare=False)

    def tidy(self) -> pd.DataFrame:
        """A frame with the columns term, value and description, which says why a value is NaN."""
        rows = [(name, value, _LABELS[name] + reason) for name, value, reason in self._figures()]
        return pd.DataFrame(rows, columns=["term", "value", "description"])

    def _figures(self) -> Iterator[tuple[str, float, str]]:
        """Each figure's name and value, and if that is NaN, the reason in parentheses."""
        for name in _LABELS:
            value = self._parallel_p_value if name == "parallel_p_value" else getattr(self, name)
            if value is not None:
                has_reason = math.isnan(value) and name in self._reasons
                yield name, value, f" ({self._reasons[name]})" if has_reason else ""

    def __repr__(self) -> str:
        figures = list(self._figures())
        width = max(len(_LABELS[name]) for name, _, _ in figures)
        lines = [
            f"{_LABELS[name]:<{width}}  {value:.4g}{reason}" for name, value, reason in figures
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def diagnose(analysis: Analysis) -> Diagnostics:
    """Compute every figure. For the ATE, those of overlap and matching are the worse arm's."""
    result, tests = analysis.result, allowance(analysis)
    spreads = [overlap.measure(side, result.residual, c.counted) for side, c in analysis.sides]
    worse = int(np.argmax([spread.outside for spread in spreads]))
    (study, comparison), workspace = analysis.sides[worse], analysis.workspaces[worse]
    r_squared = outside = median = high = largest = math.nan
    if study.has_residual:
        distances = _distances(workspace, comparison) / result.residual.std()
        median, high, largest = np.quantile(distances, [0.5, 0.95, 1]).tolist()
        r_squared, outside = spreads[worse].r_squared, spreads[worse].outside
    scale = 1 if result.ratio is None else result.ratio.parts[1]
    is_exact = workspace.method.reproduces_model
    bias = math.nan if is_exact else float(study.sign * comparison.bias / scale)
    split_sd = float(comparison.split_sd / abs(scale))
    bunching_ratio, bunching_p_value = analysis.bunching
    return Diagnostics(
        score_r2=r_squared,
        share_outside=outside,
        distance_median=median,
        distance_p95=high,
        distance_max=largest,
        effective_controls=comparison.effective_controls(study),
        max_control_weight=float(-comparison.match_weight[~study.treated].min()),
        bias=bias,
        bias_to_se=bias / result.std_error if result.std_error else math.nan,
        split_sd=split_sd,
        split_error=split_sd / math.sqrt(len(comparison.split_estimates)),
        bunching_ratio=bunching_ratio,
        bunching_p_value=bunching_p_value,
        drift_p_value=tests.p_value,
        warnings=tuple(analysis.warnings),
        _parallel_p_value=tests.parallel_p_value,
        _reasons=_possible_reasons(workspace),
    )


def _distances(workspace: Workspace, comparison: Comparison) -> np.ndarray:
    """How far each matched row's residual is from its match's, on average over the splits."""
    matched, weight = ~np.isnan(comparison.difference), workspace.study.weight
    share = comparison.match_weight if workspace.method.splits else weight / weight[matched].sum()
    weighted = workspace.restore(match_distances(workspace.model, workspace.splits))
    return np.asarray(weighted[matched] / share[matched])


def _possible_reasons(workspace: Workspace) -> dict[str, str]:
    """Why each figure would be NaN."""
    matches, only_matching = workspace.method.splits, "only for matching"
    is_exact = workspace.method.reproduces_model
    reasons = {
        _OF_THE_RESIDUAL: "the score has no covariates",
        ("bias", "bias_to_se"): only_matching if is_exact else "the standard error is zero",
        ("split_sd", "split_error"): "there is one split" if matches else only_matching,
        ("bunching_ratio", "bunching_p_value"): "too few rows near the cutoff",
        ("drift_p_value", "parallel_p_value"): "too few clusters",
    }
    return {name: reason for names, reason in reasons.items() for name in names}

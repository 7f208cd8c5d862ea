"""Figures and tables that show whether the method's assumptions are plausible for these data."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._data.assembly import without_indicator
from .._data.study import Study
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.arm import Arm
from .._estimation.contrasts import critical_value
from .._estimation.drift import tests
from ..core._inference.drift_error import drift_mixture
from ..core._inference.mixture import EffectDistribution
from ..core._inference.variance import SamplingUnits, influence
from ..core._kernels.tallies import per_copy
from ..core._methods.drifting import DriftingFit
from ..core._methods.matching import match_distances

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
    tested, spreads = tests(analysis), analysis.overlaps
    worse = int(np.argmax([spread.outside for spread in spreads]))
    (study, result), arm = analysis.sides[worse], analysis.estimator.arms[worse]
    r_squared = outside = median = high = largest = math.nan
    if study.has_residual:
        spread = np.sqrt(np.cov(analysis.residual, aweights=study.scored.counts, ddof=0))
        median, high, largest = (_distances(arm, [0.5, 0.95, 1]) / spread).tolist()
        r_squared, outside = spreads[worse].r_squared, spreads[worse].outside
    scale = 1 if analysis.ratio is None else float(analysis.ratio.parts[1])
    bias = float(study.sign * result.bias / scale)
    split_sd = float(result.split_sd / abs(scale))
    bunching_ratio, bunching_p_value = analysis.bunching
    found = Diagnostics(
        score_r2=r_squared,
        share_outside=outside,
        distance_median=median,
        distance_p95=high,
        distance_max=largest,
        effective_controls=result.effective_controls(study),
        max_control_weight=float(
            -per_copy(result.match_weight, study.counts)[~study.treated].min()
        ),
        bias=bias,
        bias_to_se=bias / analysis.std_error if analysis.std_error else math.nan,
        split_sd=split_sd,
        split_error=split_sd / math.sqrt(len(result.split_estimates)),
        bunching_ratio=bunching_ratio,
        bunching_p_value=bunching_p_value,
        drift_p_value=tested.p_value,
        warnings=tuple(analysis.warnings),
        _parallel_p_value=tested.parallel_p_value,
        _reasons=_possible_reasons(arm),
    )
    lacking: dict[str, Any] = dict.fromkeys(arm.fit.inapplicable, math.nan)
    return dataclasses.replace(found, **lacking)


def _distances(arm: Arm, shares: list[float]) -> np.ndarray:
    """Quantiles of how far a matched row's residual is from its match's, over the splits."""
    share, weighted = arm.shares(), arm.restore(match_distances(arm.fit))
    return arm.study.quantile(weighted / np.where(share > 0, share, 1), share > 0, shares)


def _possible_reasons(arm: Arm) -> dict[str, str]:
    """Why each figure would be NaN."""
    reasons = {
        _OF_THE_RESIDUAL: "the score has no covariates",
        ("bias", "bias_to_se"): "the standard error is zero",
        ("split_sd", "split_error"): "there is one split",
        ("bunching_ratio", "bunching_p_value"): "too few rows near the cutoff",
        ("drift_p_value", "parallel_p_value"): "too few clusters",
        arm.fit.inapplicable: "only for matching",
    }
    return {name: reason for names, reason in reasons.items() for name in names}


# Tables that describe a fit: by covariate, and by row.


def balance(analysis: Analysis) -> pd.DataFrame:
    """Means in each arm, and standardised differences before and after matching or weighting.

    Comparison rows count among the controls, and ``mean.comparison`` gives their own means.
    """
    study = analysis.study
    if not study.has_residual and not without_indicator(study.x).kept:
        shows = "whether the comparison rows run parallel to the others"
        if study.comparison is None:
            shows = "how the outcome runs along the score"
        raise DataError(
            "This fit has no covariates, so there is nothing to balance. "
            f"plot_drift() shows {shows}."
        )
    residual = study.settings.sign * analysis.residual[: study.n]
    columns = [("(residual)", residual)] if study.has_residual else []
    covariates = {
        design.terms.names[i]: design.values[: study.n, i]
        for design in (study.x, study.z)
        for i in design.kept
    }
    columns += covariates.items()
    treated, control = study.weight * study.treated, study.weight * ~study.treated
    signed = analysis.shares @ [side.sign * c.match_weight for side, c in analysis.sides]
    after = signed * study.treated, -signed * ~study.treated
    matched = 2 if study.settings.estimand == "atu" else 3
    rows = []
    for name, values in columns:
        means = [np.average(values, weights=weight) for weight in (treated, control, *after)]
        variances = [
            np.average((values - mean) ** 2, weights=weight)
            for mean, weight in zip(means, (treated, control), strict=False)
        ]
        scale = math.sqrt(np.mean(variances)) or math.nan
        differences = (means[0] - means[1]) / scale, (means[2] - means[3]) / scale
        rows.append((name, means[0], means[1], means[matched], *differences))
    names = ["term", "mean.treated", "mean.control", "mean.matched", "smd.before", "smd.after"]
    table = pd.DataFrame(rows, columns=names)
    if study.comparison is not None:
        weight = study.weight * study.comparison
        table["mean.comparison"] = [np.average(values, weights=weight) for _, values in columns]
    return table


def per_row_table(analysis: Analysis) -> pd.DataFrame:
    """What each used row contributed, under the user's index. A mean has its outcomes' totals."""
    study, difference = analysis.study, analysis.difference
    residual = study.settings.sign * analysis.residual[: study.n]
    own: Any = slice(None)
    if study.cells is not None:
        own, matched = study.cells.firsts, study.weight * ~np.isnan(difference)
        total = study.totals(matched)
        difference = study.totals(matched * np.nan_to_num(difference))
        difference /= np.where(total > 0, total, np.nan)
    return pd.DataFrame(
        {
            "treated": study.treated[own],
            "residual": residual[own],
            "matched_difference": difference,
            "weight": study.totals(analysis.outcome_weight),
            "influence": study.totals(analysis.influence[: study.n]),
        },
        index=study.own_index,
        copy=True,
    )


# The model's errors in bins of the score, beside the drift that is allowed for.


#: There are fewer bins than were asked for if they would average fewer rows than this.
_FEWEST_ROWS = 3


def drift_table(arm: Arm, bins: int, alpha: float) -> pd.DataFrame:
    """For each bin: its rows, its mean score, its mean error with an interval, and the drift.

    The arm must allow for drift.
    ``rows`` is "controls", "treated" or "comparison". Among the treated an error holds the effect
    too. ``drift`` is what the model expects of it without one, in a band from ``low`` to ``high``.
    The comparison rows are raised or lowered as one, to meet the controls.
    """
    study, fit = arm.study, cast(DriftingFit, arm.fit)
    drift = fit.drift_of(fit.model)
    model, units, rows = fit.model, SamplingUnits.stored(arm.sample), []
    alpha, bins = check_alpha(alpha), check_count("bins", bins, 1, _limits.GROUPS)
    is_past = study.margin >= 0 if "=" in study.settings.treated else study.margin > 0
    parts = [
        ("controls", ~study.treated & study.under_rule),
        ("treated", arm.restore(model.sample.rows.treated_weight) > 0),
        ("comparison", ~study.under_rule & ~is_past),
        ("comparison", ~study.under_rule & is_past),
    ]
    for name, part in parts:
        for members in _bins(study, part, bins):
            share = arm.store(study.weight * members / study.weight[members].sum())[None]
            (weight,), expected, errors = drift.uncorrected(share)
            std_error = units.std_error(influence(model, weight))
            reach = critical_value(alpha, units.dof(weight)) * std_error
            band = EffectDistribution.of(
                expected, np.zeros((1, 1)), np.array(np.inf), drift_mixture(errors)
            )
            low, high = band.interval(alpha, fit.options.multiple)
            score = study.settings.sign * (share[0] @ arm.store(study.margin))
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
    # With discrete scores, two bins' means can be the same but for rounding.
    slack = 1e-9 * np.ptp(table["score"])
    low, high = controls["score"].min() - slack, controls["score"].max() + slack
    shared = comparison["score"].between(low, high)
    if not shared.any():
        distance = (comparison["score"] - sign * (sign * controls["score"]).max()).abs()
        shared = distance <= distance.min() + slack
    theirs = np.interp(comparison["score"][shared], controls["score"], controls["drift"])
    return float(np.mean(comparison["drift"][shared] - theirs))


def _bins(study: Study, rows: np.ndarray, most: int) -> list[np.ndarray]:
    if not rows.any():
        return []
    margin, count = study.margin, max(1, min(most, study.tally(rows) // _FEWEST_ROWS))
    distinct = np.unique(margin[rows])
    tops = distinct[:-1]
    if len(distinct) > count:
        # A heap at the highest score must not take in the bins below it.
        tops = np.minimum(study.quantile(margin, rows, np.arange(1, count) / count), tops[-1])
    codes = np.searchsorted(tops, margin)
    return [rows & (codes == code) for code in np.unique(codes[rows])]

"""The ATT within groups, and a test that the groups' effects are equal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._data.columns import as_labels, label_notes
from .._errors import DataError, warn
from .._phrases import listing, plural
from .._runtime.compiling import compiled
from ..core._methods.smooth import smooth_weights
from ..core._regression.outcome import fit_controls, fit_score
from ..core._sample.preparing import Sample
from . import contrasts
from .analysis import Analysis


def require_varying_effect(analysis: Analysis, what: str) -> None:
    """Refuse to describe heterogeneity with a method that assumes there is none."""
    if analysis.study.settings.method == "constant":
        raise DataError(
            f"method='constant' assumes one effect for everyone, so it has no {what}. "
            "Fit with method='matching' or method='smooth'."
        )


def effect_by(analysis: Analysis, column: Any, alpha: float) -> pd.DataFrame:
    """One row for each group that has treated rows."""
    require_varying_effect(analysis, "group effects")
    values = analysis.column(column, "column")
    codes, labels = as_labels(values)
    for note in label_notes(values.name, labels, "group"):
        warn(note)
    matched = ~np.isnan(analysis.result.difference)
    if gaps := int(np.sum(matched & (codes < 0))):
        warn(f"A gap in {values.name!r} leaves {plural(gaps, 'treated row')} out of every group.")
    found = np.unique(codes[matched & (codes >= 0)])
    if not 0 < len(found) <= _limits.GROUPS:
        raise DataError(
            f"{values.name!r} has {len(found):,} groups with treated rows; there must be from 1 "
            f"to the limit of {_limits.GROUPS}. Bin a continuous column first, with pandas.qcut."
        )
    return _group_table(analysis, codes, {int(code): labels[code] for code in found}, alpha)


def effect_by_score(analysis: Analysis, bins: int, alpha: float) -> pd.DataFrame:
    """Groups of about equal size by distance from the cutoff. ``term`` is the mean distance."""
    require_varying_effect(analysis, "effect by score")
    study, matched = analysis.study, ~np.isnan(analysis.result.difference)
    bins = max(1, min(check_count("bins", bins, 1, _limits.GROUPS), int(matched.sum()) // 10))
    edges = np.quantile(study.margin[matched], np.arange(1, bins) / bins)
    codes = np.searchsorted(edges, study.margin)
    centres = {
        int(code): study.settings.sign * study.margin[matched & (codes == code)].mean()
        for code in np.unique(codes[matched])
    }
    return _group_table(analysis, codes, centres, alpha)


def _group_table(
    analysis: Analysis, codes: np.ndarray, labels: dict[int, Any], alpha: float
) -> pd.DataFrame:
    check_alpha(alpha)
    workspace, study = analysis.workspace, analysis.study
    matched, y = ~np.isnan(analysis.result.difference), np.asarray(workspace.sample.rows.y)
    rows, influences, lone = [], [], []
    for code, label in labels.items():
        members = matched & (codes == code)
        marked = workspace.store(members)
        if workspace.method == "matching":
            mean = workspace.match(marked).mean
            pair = np.array([mean.outcome_weight, mean.match_weight])
            weight, match_weight = pair / pair[0, marked].sum()
        else:
            weight = match_weight = np.asarray(_smooth_group(workspace.sample, marked))
        found, units = workspace.infer(weight, match_weight), study.count_units(members)
        if units < 2:
            lone.append(label)
            rows.append((weight @ y, np.nan, np.nan, members.sum()))
        else:
            freedom = min(float(found.degrees_of_freedom), units - 1)
            rows.append((weight @ y, float(found.std_error), freedom, members.sum()))
            influences.append(workspace.unit_sums(found.influence))
    if lone:
        warn(
            f"These groups have one treated {'row' if study.clusters is None else 'cluster'}, so "
            f"they get no standard error and stay out of the test: {listing(lone)}."
        )
    estimate, error, freedoms, sizes = np.array(rows, float).T
    table = contrasts.tidy(list(labels.values()), estimate, error, freedoms, alpha)
    table["n.treated"] = sizes.astype(int)
    tested = ~np.isnan(error)
    table["p.equal"] = _equality(estimate[tested], np.array(influences), freedoms[tested])
    return table


def _equality(estimate: np.ndarray, influence: np.ndarray, freedom: np.ndarray) -> float:
    """A Wald test with Welch's small-sample adjustment for unequal variances."""
    from scipy.special import fdtrc

    k = len(estimate)
    if k < 2:
        return np.nan
    covariance = influence @ influence.T
    contrast = np.eye(k)[1:] - np.eye(k)[0]
    spread = contrast @ covariance @ contrast.T
    if np.linalg.matrix_rank(spread) < k - 1:
        return np.nan
    wald = (contrast @ estimate) @ np.linalg.solve(spread, contrast @ estimate)
    precision = 1 / np.diagonal(covariance)
    doubt = np.sum((1 - precision / precision.sum()) ** 2 / freedom) / (k**2 - 1)
    return float(fdtrc(k - 1, 1 / (3 * doubt), wald / (k - 1) / (1 + 2 * (k - 2) * doubt)))


@compiled()
def _smooth_group(sample: Sample, marked: jax.Array) -> jax.Array:
    fit = fit_controls(sample, fit_score(sample)[1])
    return smooth_weights(fit, jnp.where(marked, sample.rows.target, 0))

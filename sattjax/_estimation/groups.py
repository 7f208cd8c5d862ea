"""The ATT within groups, and a test that the groups' effects are equal."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._data.columns import as_labels, label_notes
from .._errors import DataError, warn
from .._phrases import listing, plural
from ..core._stages import METHODS, Measured
from . import contrasts
from .analysis import Analysis


def require_varying_effect(analysis: Analysis, what: str) -> None:
    """Refuse to describe heterogeneity with a method that assumes there is none."""
    if not METHODS[name := analysis.study.settings.method].varies:
        raise DataError(
            f"method={name!r} assumes one effect for everyone, so it has no {what}. "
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


def _measure(analysis: Analysis, groups: list[np.ndarray]) -> Iterator[Measured]:
    """Several groups share each run over the splits, as far as memory allows."""
    workspace = analysis.workspace
    together = min(max(4_000_000 // workspace.size, 1), 32)
    for start in range(0, len(groups), together):
        lines = workspace.store(np.array(groups[start : start + together], float))
        weighed = workspace.weigh(lines)
        yield from (workspace.side.measure(weighed, line) for line in range(len(lines)))


def _group_table(
    analysis: Analysis, codes: np.ndarray, labels: dict[int, Any], alpha: float
) -> pd.DataFrame:
    check_alpha(alpha)
    workspace, study = analysis.workspace, analysis.study
    matched = ~np.isnan(analysis.result.difference)
    groups = [matched & (codes == code) for code in labels]
    rows, influences, lone = [], [], []
    for label, members, found in zip(
        labels.values(), groups, _measure(analysis, groups), strict=True
    ):
        units = study.count_units(members)
        if units < 2:
            lone.append(label)
            rows.append((found.estimate, np.nan, np.nan, members.sum()))
        else:
            freedom = min(float(workspace.units.freedom(found.outcome_weight)), units - 1)
            rows.append(
                (found.estimate, workspace.units.std_error(found.influence), freedom, members.sum())
            )
            influences.append(found.influence)
    if lone:
        warn(
            f"These groups have one treated {'row' if study.clusters is None else 'cluster'}, so "
            f"they get no standard error and stay out of the test: {listing(lone)}."
        )
    estimate, error, freedoms, sizes = np.array(rows, float).T
    table = contrasts.tidy(list(labels.values()), estimate, error, freedoms, alpha)
    table["n.treated"] = sizes.astype(int)
    tested = ~np.isnan(error)
    covariance = workspace.units.covariance(np.reshape(influences, (-1, workspace.size)))
    table["p.equal"] = _equality(estimate[tested], covariance, freedoms[tested])
    return table


def _equality(estimate: np.ndarray, covariance: np.ndarray, freedom: np.ndarray) -> float:
    """A Wald test with Welch's small-sample adjustment for unequal variances."""
    from scipy.special import fdtrc

    k = len(estimate)
    if k < 2:
        return np.nan
    contrast = np.eye(k)[1:] - np.eye(k)[0]
    spread = contrast @ covariance @ contrast.T
    if np.linalg.matrix_rank(spread) < k - 1:
        return np.nan
    wald = (contrast @ estimate) @ np.linalg.solve(spread, contrast @ estimate)
    precision = 1 / np.diagonal(covariance)
    doubt = np.sum((1 - precision / precision.sum()) ** 2 / freedom) / (k**2 - 1)
    return float(fdtrc(k - 1, 1 / (3 * doubt), wald / (k - 1) / (1 + 2 * (k - 2) * doubt)))

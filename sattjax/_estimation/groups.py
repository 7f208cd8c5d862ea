"""The effect within groups, and a test that the groups' effects are equal."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._data.columns import as_labels, label_notes
from .._errors import DataError, warn
from .._phrases import listing, plural
from .._screening import overlap
from ..core._stages import METHODS, Measured, pool
from .analysis import Analysis
from .contrasts import contrast, tidy
from .workspace import Workspace


def require_varying_effect(analysis: Analysis, what: str) -> None:
    """Refuse to describe heterogeneity with a method that assumes there is none."""
    if not METHODS[name := analysis.study.settings.method].varies:
        raise DataError(
            f"method={name!r} assumes one effect for everyone, so it has no {what}. "
            "Fit with method='matching' or method='smooth'."
        )


def effect_by(analysis: Analysis, column: Any, alpha: float, robust: bool) -> pd.DataFrame:
    """One row for each group that has rows to average over."""
    require_varying_effect(analysis, "group effects")
    values, noun = analysis.column(column, "column"), analysis.study.averaged
    codes, labels = as_labels(values)
    for note in label_notes(values.name, labels, "group"):
        warn(note)
    matched = _averaged(analysis, robust)
    if gaps := int(np.sum(matched & (codes < 0))):
        warn(f"A gap in {values.name!r} leaves {plural(gaps, noun)} out of every group.")
    found = np.unique(codes[matched & (codes >= 0)])
    if not 0 < len(found) <= _limits.GROUPS:
        raise DataError(
            f"{values.name!r} has {len(found):,} groups with {noun}s; there must be from 1 "
            f"to the limit of {_limits.GROUPS}. Bin a continuous column first, with pandas.qcut."
        )
    return group_table(analysis, codes, {int(code): labels[code] for code in found}, alpha, robust)


def effect_by_score(analysis: Analysis, bins: int, alpha: float) -> pd.DataFrame:
    """Groups of about equal size by distance from the cutoff. ``term`` is the mean distance."""
    require_varying_effect(analysis, "effect by score")
    study, matched = analysis.study, _averaged(analysis, False)
    bins = max(1, min(check_count("bins", bins, 1, _limits.GROUPS), int(matched.sum()) // 10))
    edges = np.quantile(study.margin[matched], np.arange(1, bins) / bins)
    codes = np.searchsorted(edges, study.margin)
    centres = {
        int(code): study.settings.sign * study.margin[matched & (codes == code)].mean()
        for code in np.unique(codes[matched])
    }
    table, residual = group_table(analysis, codes, centres, alpha), analysis.result.residual
    weak = [overlap.lacking(study, residual, matched & (codes == code)) for code in centres]
    return table.assign(**{"lacks overlap": weak})


def measure_groups(
    workspaces: Sequence[Workspace], groups: Sequence[np.ndarray], robust: bool
) -> Iterator[Measured]:
    """The mean effect in each. Several share each run over the splits, as far as memory allows."""
    together = min(max(4_000_000 // workspaces[0].size, 1), 32)
    for start in range(0, len(groups), together):
        lines, arms = np.array(groups[start : start + together], float), []
        for workspace in workspaces:
            if robust:
                arms.append(workspace.robust(workspace.store(lines)))
            else:
                weighed = workspace.weigh(workspace.store(lines))
                arms.append([workspace.side.measure(weighed, line) for line in range(len(lines))])
        yield from (pool(list(parts)) for parts in zip(*arms, strict=True))


def group_table(
    analysis: Analysis,
    codes: np.ndarray,
    labels: dict[int, Any],
    alpha: float,
    robust: bool = False,
) -> pd.DataFrame:
    """The effect among the rows with each of these codes."""
    check_alpha(alpha)
    study, units, matched = analysis.study, analysis.units, _averaged(analysis, robust)
    groups = [matched & (codes == code) for code in labels]
    rows, influences, loadings = [], [], []
    measured = measure_groups(analysis.workspaces, groups, robust)
    for label, members, found in zip(labels.values(), groups, measured, strict=True):
        rows.append(contrast(label, found, units, study.count_units(members) - 1))
        if np.isfinite(rows[-1].std_error):
            influences.append(found.influence)
            loadings.append(found.drift_influence)
    if lone := [row.term for row in rows if not np.isfinite(row.std_error)]:
        unit = "treated cluster" if study.cluster_lines else study.averaged
        warn(
            f"These groups have one {unit}{', or no first stage' * study.settings.fuzzy}, so "
            f"they get no standard error and stay out of the test: {listing(lone)}."
        )
    table = tidy(rows, alpha)
    table["n.treated"] = [int(np.sum(members & study.treated)) for members in groups]
    if study.settings.estimand != "att":
        table["n.untreated"] = [int(np.sum(members & ~study.treated)) for members in groups]
    tested = np.array(
        [(r.estimate, r.degrees_of_freedom) for r in rows if np.isfinite(r.std_error)]
    )
    table["p.equal"] = np.nan
    if len(tested) > 1:
        covariance = units.covariance(np.array(influences)) + np.inner(loadings, loadings)
        table["p.equal"] = _equality(tested[:, 0], covariance, tested[:, 1])
    return table


def _averaged(analysis: Analysis, robust: bool) -> np.ndarray:
    """A single split matches only some of the rows, while the robust estimate has them all."""
    if robust:
        return np.asarray(np.any([c.counted for c in analysis.result.comparisons], axis=0))
    return np.asarray(~np.isnan(analysis.difference))


def _equality(estimate: np.ndarray, covariance: np.ndarray, freedom: np.ndarray) -> float:
    """A Wald test with Welch's small-sample adjustment for unequal variances."""
    from scipy.special import fdtrc

    k = len(estimate)
    steps = np.eye(k)[1:] - np.eye(k)[0]
    spread = steps @ covariance @ steps.T
    if np.linalg.matrix_rank(spread) < k - 1:
        return np.nan
    wald = (steps @ estimate) @ np.linalg.solve(spread, steps @ estimate)
    precision = 1 / np.diagonal(covariance)
    doubt = np.sum((1 - precision / precision.sum()) ** 2 / freedom) / (k**2 - 1)
    return float(fdtrc(k - 1, 1 / (3 * doubt), wald / (k - 1) / (1 + 2 * (k - 2) * doubt)))

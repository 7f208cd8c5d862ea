"""The effect in each group of a column."""

from typing import Any

import numpy as np
import pandas as pd

from ... import _limits
from ..._data.columns import as_labels, label_notes
from ..._data.design import correlations, independent
from ..._errors import DataError, ModelWarning, warn
from ..._phrases import listing, plural
from ..analysis import Analysis
from .measuring import averaged_rows, require_varying_effect
from .table import compare_groups


def effect_by(analysis: Analysis, column: Any, alpha: float, robust: bool) -> pd.DataFrame:
    """One row for each group that has rows to average over."""
    require_varying_effect(analysis, "group effects")
    values, noun = analysis.column(column, "column"), analysis.study.averaged
    codes, labels = as_labels(values)
    for note in label_notes(values.name, labels, "group"):
        warn(note)
    averaged = averaged_rows(analysis, robust)
    if missing := int(np.sum(averaged & (codes < 0))):
        warn(
            f"A missing value in {values.name!r} leaves {plural(missing, noun)} out of every group."
        )
    found = np.unique(codes[averaged & (codes >= 0)])
    if not 0 < len(found) <= _limits.GROUPS:
        raise DataError(
            f"{values.name!r} has {len(found):,} groups with {noun}s; there must be from 1 "
            f"to the limit of {_limits.GROUPS}. Bin a continuous column first, with pandas.qcut."
        )
    names, groups = [labels[code] for code in found], [codes == code for code in found]
    if unshown := _unshown(analysis, groups, averaged):
        warn(
            f"None of the controls is in these groups of {values.name!r}: "
            f"{listing([names[i] for i in unshown])}. If the outcome differs between the groups "
            "without treatment, that will look like a difference in effects. Give the controls "
            "their labels too, or compare groups that they also have.",
            ModelWarning,
        )
    return compare_groups(analysis, names, groups, alpha, robust)


def _unshown(analysis: Analysis, groups: list[np.ndarray], averaged: np.ndarray) -> list[int]:
    """The groups whose level without treatment the other arm does not show.

    It does show that of a band of scores, and of a group that the covariates pick out.
    """
    study, found = analysis.study, []
    for number, group in enumerate(groups if len(groups) > 1 else []):
        arms = [side.treated for side in study.sides if np.any(group & side.treated)]
        if all(np.any(group & ~arm & study.under_rule) for arm in arms):
            continue
        inside, score = group[averaged], study.margin[averaged]
        is_band = np.array_equal(
            inside, (score >= score[inside].min()) & (score <= score[inside].max())
        )
        matrix = correlations(study.x.values[averaged], inside[:, None] * 1.0)
        if not is_band and len(matrix) - 1 in independent(matrix, [*study.x.kept, len(matrix) - 1]):
            found.append(number)
    return found

"""The effect in each group of a column."""

from typing import Any

import numpy as np
import pandas as pd

from ... import _limits
from ..._data.columns import as_labels, label_notes
from ..._errors import DataError, warn
from ..._phrases import plural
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
    groups = [codes == code for code in found]
    return compare_groups(analysis, [labels[code] for code in found], groups, alpha, robust)

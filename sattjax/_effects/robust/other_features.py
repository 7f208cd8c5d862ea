"""Features that are not among the fit's covariates.

The controls' regression leaves such a feature's own influence on the outcome in each treated row's
difference, where it would pass for an effect. The robust model learns it from the controls.
"""

from typing import Any

import numpy as np

from ..._data.design import Design
from ..._errors import DataError, ModelWarning, warn
from ..._estimation.analysis import Analysis
from ..._phrases import listing
from ..features import features_where_known

#: A column with less than this share of its variance left is one of the covariates, or constant.
_NEGLIGIBLE = 1e-8


def other_features(analysis: Analysis, wanted: Any) -> np.ndarray:
    """Those columns, with shape (columns, used rows), scaled as the covariates' slopes are.

    A column takes its mean where it is missing. One that the controls cannot show is left out,
    with a warning.
    """
    study = analysis.study
    if wanted is None:
        return np.zeros((0, study.n))
    try:
        design, known = features_where_known(analysis, wanted)
    except DataError as error:
        _warn_unchecked(f"the features (their formula fails there: {error})")
        return np.zeros((0, study.n))
    values = _standardised(design, known)
    covariates = np.column_stack([np.ones(study.n), study.x.values[:, study.x.working]])[known]
    left = values[known] - covariates @ np.linalg.lstsq(covariates, values[known])[0]
    is_other = left.var(axis=0) > _NEGLIGIBLE

    shown = np.ones(values.shape[1], bool)
    for workspace in analysis.workspaces:
        controls = workspace.restore(workspace.sample.rows.control)
        mostly_known = known[controls].mean() >= 0.5
        shown &= mostly_known and values[controls & known].var(axis=0) > _NEGLIGIBLE
    if (unchecked := is_other & ~shown).any():
        _warn_unchecked(listing([design.terms.names[j] for j in np.flatnonzero(unchecked)]))
    kept = values[:, is_other & shown]
    return np.asarray(kept.T / np.sqrt(max(kept.shape[1], 1)))


def _standardised(design: Design, known: np.ndarray) -> np.ndarray:
    """Each column at every used row, with mean 0 and variance 1, and 0 where it is not known."""
    values, spread = np.zeros((len(known), design.values.shape[1])), design.values.std(axis=0)
    values[known] = (design.values - design.values.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return values


def _warn_unchecked(names: str) -> None:
    warn(
        f"The rows that serve as controls show nothing of {names}, which the covariates lack: "
        "the values there are mostly missing, or all the same. If the outcome depends on them "
        "without treatment, that will look like an effect. Fill them in, or leave them out of "
        "features.",
        ModelWarning,
    )

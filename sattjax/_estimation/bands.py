"""The effect by distance from the cutoff."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_count
from .._data.study import Study
from .._screening import overlap
from .analysis import Analysis, remembered
from .contrasts import Contrast
from .groups import (
    averaged_rows,
    compare_groups,
    count_members,
    estimate_groups,
    require_varying_effect,
    tidy_groups,
    warn_of_gaps,
)

#: A bin has at least this many rows.
_FEWEST_ROWS = 10


class Nearest(NamedTuple):
    """The robust effect on the rows nearest the cutoff."""

    #: Their share of the averaged rows. With tied scores it may exceed the share asked for.
    share: float
    #: Their lowest and highest score, as ``scores`` gives them.
    low: float
    high: float
    effect: Contrast


def scores(study: Study) -> np.ndarray:
    """Each row's score. With dates or with cutoffs by row, it is counted from the cutoff."""
    settings = study.settings
    counted_from = isinstance(settings.cutoff, str) or settings.cutoff_date is not None
    return np.asarray(settings.sign * study.margin + (0.0 if counted_from else settings.cutoff))


def effect_by_score(
    analysis: Analysis,
    bins: int,
    alpha: float,
    *,
    cumulative: bool,
    robust: bool,
    jointly: bool,
    test: bool = True,
) -> pd.DataFrame:
    """A row for each bin of about equal size, nearest the cutoff first.

    With ``cumulative`` each row holds the nearer bins too. Otherwise ``test`` adds ``p.equal``.
    """
    require_varying_effect(analysis, "effect by score")
    study, averaged = analysis.study, averaged_rows(analysis, robust)
    bins = check_count("bins", bins, 1, _limits.GROUPS)
    bins = max(1, min(bins, int(averaged.sum()) // _FEWEST_ROWS))
    # The bins of the untreated start from the cutoff too, so they are cut on their own side.
    margin = -study.margin if study.settings.estimand == "atu" else study.margin
    codes = np.searchsorted(np.quantile(margin[averaged], np.arange(1, bins) / bins), margin)
    bands = [averaged & (codes == code) for code in np.unique(codes[averaged])]
    bands.sort(key=lambda band: np.abs(margin[band]).mean())
    if cumulative:
        bands = list(np.logical_or.accumulate(bands))
    score = scores(study)
    lows, highs = ([end(score[band]) for band in bands] for end in (np.min, np.max))
    labels = [f"{low:.6g} to {high:.6g}" for low, high in zip(lows, highs, strict=True)]
    if test and not cumulative:
        found, p_value = compare_groups(analysis, labels, bands, alpha, robust)
        tested = {"p.equal": p_value}
    else:
        found, tested = estimate_groups(analysis, labels, bands, robust), {}
        warn_of_gaps(analysis, found)
    table = tidy_groups(analysis, found, alpha, jointly).assign(
        **count_members(analysis, found), **tested
    )
    table["score.low"], table["score.high"] = lows, highs
    table["score.mean"] = [score[band].mean() for band in bands]
    residual = analysis.result.residual
    table["weak.overlap"] = [
        study.has_residual and overlap.lacking(study, residual, band) for band in bands
    ]
    return table


@remembered
def nearest_rows(analysis: Analysis) -> list[Nearest]:
    """The robust effect on the nearest quarter and on the nearest half, where there are such."""
    study, averaged = analysis.study, averaged_rows(analysis, robust=True)
    distance, score, total = np.abs(study.margin), scores(study), averaged.sum()
    reaches = np.unique(np.quantile(distance[averaged], [0.25, 0.5], method="lower"))
    bands = [averaged & (distance <= reach) for reach in reaches]
    bands = [band for band in bands if _FEWEST_ROWS <= band.sum() < total]
    groups = estimate_groups(analysis, [""] * len(bands), bands, True, bands=True)
    return [
        Nearest(band.sum() / total, score[band].min(), score[band].max(), effect)
        for effect, band, _ in groups
        if np.isfinite(effect.std_error)
    ]

"""Checks that rerun the estimator with a change: a false cutoff, another method, a row removed."""

import numpy as np
import pandas as pd

from .._checks import check_count
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast
from .._estimation.workspace import Workspace
from ..core._stages import CONSTANT, Measured


def placebo(analysis: Analysis) -> Contrast:
    """Estimate the effect of a false cutoff at the controls' median score."""
    workspace, study = analysis.workspace, analysis.study
    control, residual = ~study.treated, analysis.result.residual[: study.n]
    median = np.median(study.margin[control])
    # With ties at the median, put them on the side that leaves the halves more even.
    sides = (control & (study.margin >= median), control & (study.margin > median))
    above = min(sides, key=lambda side: abs(2 * int(side.sum()) - int(control.sum())))
    below = control & ~above
    if below.any():
        # Poor overlap would otherwise reject a sound model.
        low, high = np.quantile(residual[below], [0.01, 0.99])
        above = above & (residual >= low) & (residual <= high)
    need = 3 * (len(study.x.kept) + 5)
    if below.sum() < need or study.count_units(above) < 10:
        raise DataError(
            f"The placebo needs {need} controls below their median score and 10 comparable "
            f"{'ones' if study.clusters is None else 'clusters'} above it; there are "
            f"{below.sum():,} and {study.count_units(above):,}. Use more data or fewer covariates."
        )
    target = workspace.sample.rows.weight * workspace.store(above)
    false = workspace.sample.with_rows(control=workspace.store(below), target=target)
    return _contrast("placebo", workspace, workspace.with_sample(false).measure())


def compare_constant(analysis: Analysis) -> Contrast:
    """The ATT less the homogeneous-effect estimate, with the error of their difference."""
    workspace, result = analysis.workspace, analysis.result
    if not workspace.method.varies:
        raise DataError(
            "This fit is the constant estimate. Call compare_constant on a fit with "
            "method='matching' or method='smooth'."
        )
    other = workspace.with_sample(workspace.sample, CONSTANT).measure()
    gap = Measured(
        result.estimate - other.estimate,
        workspace.padded(result.influence) - other.influence,
        workspace.padded(result.outcome_weight) - other.outcome_weight,
    )
    return _contrast("ATT - constant", workspace, gap)


def _contrast(term: str, workspace: Workspace, found: Measured) -> Contrast:
    error, freedom = (
        workspace.units.std_error(found.influence),
        workspace.units.freedom(found.outcome_weight),
    )
    return Contrast(term, float(found.estimate), float(error), float(freedom))


def most_influential(analysis: Analysis, k: int) -> pd.DataFrame:
    """Screen rows by influence, then refit without each in turn, keeping the folds."""
    workspace, study, result = analysis.workspace, analysis.study, analysis.result
    k = min(check_count("k", k, 1, 1000), study.n)
    used = np.flatnonzero(workspace.order < study.n)
    size = np.abs(workspace.store(result.influence))[used]
    # A control's match passes to its neighbour, so weight matters even where the error is small.
    heavy = np.abs(workspace.store(result.outcome_weight))[used]
    places = used[np.union1d(np.argsort(-size)[: 2 * k + 5], np.argsort(-heavy)[: k // 2 + 2])]

    def without(place: int) -> float:
        smaller = workspace.sample.reweighted(np.arange(workspace.size) != place)
        try:
            return float(workspace.with_sample(smaller).weigh().outcome_weight[0] @ smaller.rows.y)
        except DataError as error:
            raise DataError(f"The data are too few to refit without a row. {error}") from None

    refitted, chosen = np.array([without(place) for place in places]), workspace.order[places]
    table = pd.DataFrame(
        {
            "treated": study.treated[chosen],
            "influence": result.influence[chosen],
            "change": refitted - result.estimate,
            "estimate_without": refitted,
        },
        index=study.index[chosen],
    )
    return table.iloc[np.argsort(-np.abs(refitted - result.estimate), kind="stable")[:k]]

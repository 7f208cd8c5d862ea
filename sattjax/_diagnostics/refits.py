"""Checks that rerun the estimator with a change: a false cutoff, another method, a row removed."""

import numpy as np
import pandas as pd

from .._checks import check_count
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast, contrast
from .._estimation.workspace import Workspace
from ..core._inference.estimands import LinearEstimate, pool_arms
from ..core._methods import CONSTANT


def placebo(analysis: Analysis) -> Contrast:
    """Estimate the effect of a false cutoff at the controls' median score."""
    arms = [_false_cutoff(workspace).measure().part(0) for workspace in analysis.workspaces]
    return contrast("placebo", pool_arms(arms), analysis.units)


def _false_cutoff(workspace: Workspace) -> Workspace:
    study = workspace.study
    control = ~study.treated & study.under_rule
    residual = workspace.restore(workspace.model.residual)
    median = np.median(study.margin[control])
    # With ties at the median, put them on the side that leaves the halves more even.
    sides = (control & (study.margin >= median), control & (study.margin > median))
    above = min(sides, key=lambda side: abs(2 * int(side.sum()) - int(control.sum())))
    below = control & ~above
    controls = below | ~study.under_rule
    if below.any() and study.has_residual:
        # Poor overlap would otherwise reject a sound model.
        low, high = np.quantile(residual[controls], [0.01, 0.99])
        above = above & (residual >= low) & (residual <= high)
    need = 3 * (len(study.x.kept) + 5)
    if below.sum() < need or study.count_units(above) < 10:
        raise DataError(
            f"The placebo needs {need} {study.arms[1]} beyond their median score and 10 comparable "
            f"{'clusters' if study.cluster_labels else 'ones'} nearer the cutoff; there are "
            f"{below.sum():,} and {study.count_units(above):,}. Use more data or fewer covariates."
        )
    treated_weight = workspace.sample.rows.weight * workspace.store(above)
    return workspace.with_sample(
        workspace.sample.with_rows(
            control=workspace.store(controls), treated_weight=treated_weight
        ).comparable()
    )


def compare_constant(analysis: Analysis) -> Contrast:
    """The estimate less the homogeneous-effect one, with the error of their difference."""
    workspace = analysis.workspace
    if not workspace.method.varies:
        raise DataError(
            "This fit is the constant estimate. Call compare_constant on a fit with "
            "method='adaptive', method='matching' or method='smooth'."
        )
    if analysis.study.settings.fuzzy:
        raise DataError(
            "The constant estimate needs a sharp rule: where only some comply, the rule's effect "
            "differs between rows. Leave out fuzzy and treatment to compare effects of eligibility."
        )
    if workspace.method.drift and analysis.study.settings.estimand != "att":
        raise DataError(
            "Where drift is allowed for, compare_constant needs estimand='att': the constant "
            "estimate's drift is measured among the controls. Fit the ATT, or use "
            "method='adaptive', method='matching' or method='smooth'."
        )
    if not analysis.study.has_residual:
        raise DataError("The constant estimate needs covariates that predict the score. Give some.")
    other = workspace.with_sample(workspace.sample, CONSTANT).measure()
    if workspace.method.drift:
        own = _less_drift_in(other, workspace)
    else:
        own = other._replace(
            parts=analysis.estimate,
            influences=workspace.padded(analysis.influence),
            weight=workspace.padded(analysis.outcome_weight),
        )
    difference = own._replace(
        parts=own.parts - other.parts,
        influences=own.influences - other.influences,
        weight=own.weight - other.weight,
    )
    return contrast(f"{analysis.contrast.term} - constant", difference, analysis.units)


def _less_drift_in(other: LinearEstimate, workspace: Workspace) -> LinearEstimate:
    """The fit's estimate, with the drift that is left once ``other`` is subtracted from it."""
    weight = workspace.sample.rows.treated_weight[None]
    _, errors = workspace.drift.mean_errors(
        weight / weight.sum(), -workspace.store(other.weight)[None]
    )
    return workspace.measure()._replace(drift=tuple(errors))


def most_influential(analysis: Analysis, k: int) -> pd.DataFrame:
    """Screen rows by influence, then refit without each in turn, keeping the folds."""
    study, order = analysis.study, analysis.workspace.order
    k, used = min(check_count("k", k, 1, 1000), study.n), order[order < study.n]
    # A control's match passes to its neighbour, so weight matters even where the error is small.
    size, heavy = (np.abs(values[used]) for values in (analysis.influence, analysis.outcome_weight))
    chosen = used[np.union1d(np.argsort(-size)[: 2 * k + 5], np.argsort(-heavy)[: k // 2 + 2])]

    def without(row: int) -> float:
        smaller = (
            w.with_sample(w.sample.reweighted(w.sample.order != row).comparable())
            for w in analysis.workspaces
        )
        try:
            return float(pool_arms([workspace.measure() for workspace in smaller]).estimate)
        except DataError as error:
            raise DataError(f"The data are too few to refit without a row. {error}") from None

    refitted = np.array([without(row) for row in chosen])
    table = pd.DataFrame(
        {
            "treated": study.treated[chosen],
            "influence": analysis.influence[chosen],
            "change": refitted - analysis.estimate,
            "estimate_without": refitted,
        },
        index=study.index[chosen],
    )
    return table.iloc[np.argsort(-np.abs(refitted - analysis.estimate), kind="stable")[:k]]

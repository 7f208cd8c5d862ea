"""Checks that rerun the estimator with a change: a false cutoff, another method, a row removed."""

import numpy as np
import pandas as pd

from .._checks import check_count
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.arm import Arm
from .._estimation.contrasts import Contrast, Drifting, contrast
from ..core._inference.estimands import pool_arms
from ..core._methods.method import Feature
from ..core._methods.regressions import ConstantFit
from ..core._sample.sample import Sample


def placebo(analysis: Analysis) -> Contrast:
    """Estimate the effect of a false cutoff at the controls' median score."""
    estimator = analysis.estimator.refitted(_false_cutoff)
    found = pool_arms([arm.mean_effect().part(0) for arm in estimator.arms])
    return contrast("placebo", found, estimator.units)


def _false_cutoff(arm: Arm) -> Sample:
    study = arm.study
    control = ~study.treated & study.under_rule
    residual = arm.restore(arm.model.residual)
    median = study.quantile(study.margin, control, 0.5)
    # With ties at the median, put them on the side that leaves the halves more even.
    sides = (control & (study.margin >= median), control & (study.margin > median))
    above = min(sides, key=lambda side: abs(2 * study.tally(side) - study.tally(control)))
    below = control & ~above
    controls = below | ~study.under_rule
    if below.any() and study.has_residual:
        # Poor overlap would otherwise reject a sound model.
        low, high = study.quantile(residual, controls, [0.01, 0.99])
        above = above & (residual >= low) & (residual <= high)
    need = 3 * (len(study.x.kept) + 5)
    if study.tally(below) < need or study.count_units(above) < 10:
        raise DataError(
            f"The placebo needs {need} {study.arms[1]} beyond their median score and 10 comparable "
            f"{'clusters' if study.cluster_labels else 'ones'} nearer the cutoff; there are "
            f"{study.tally(below):,} and {study.count_units(above):,}. Use more data or fewer "
            "covariates."
        )
    treated_weight = arm.sample.rows.weight * arm.store(above)
    control = arm.store(controls)
    return arm.sample.with_rows(control=control, treated_weight=treated_weight).comparable()


def compare_constant(analysis: Analysis) -> Contrast:
    """The estimate less the homogeneous-effect one, with the error of their difference."""
    arm = analysis.estimator.arms[0]
    analysis.study.settings.require(
        Feature.VARYING_EFFECTS,
        "This fit is the constant estimate. Call compare_constant on a fit with "
        "method='anchored', method='matching' or method='smooth'.",
    )
    if analysis.study.settings.fuzzy:
        raise DataError(
            "The constant estimate needs a sharp rule: where only some comply, the rule's effect "
            "differs between rows. Leave out fuzzy and treatment to compare effects of eligibility."
        )
    if not analysis.study.has_residual:
        raise DataError("The constant estimate needs covariates that predict the score. Give some.")
    other = arm.refitted(arm.sample, ConstantFit).mean_effect()
    if isinstance(analysis.distribution, Drifting):
        if analysis.study.settings.estimand != "att":
            raise DataError(
                "Where drift is allowed for, compare_constant needs estimand='att': the constant "
                "estimate's drift is measured among the controls. Fit the ATT, or use "
                "method='matching' or method='smooth'."
            )
        errors = arm.fit.drift_less(arm.store(other.weight))
        own = arm.mean_effect()._replace(drift=errors)
    else:
        own = other._replace(
            parts=np.array([analysis.estimate]),
            influences=arm.padded(analysis.influence),
            weight=arm.padded(analysis.outcome_weight),
        )
    difference = own._replace(
        parts=own.parts - other.parts,
        influences=own.influences - other.influences,
        weight=own.weight - other.weight,
    )
    return contrast(f"{analysis.contrast.term} - constant", difference, analysis.estimator.units)


def most_influential(analysis: Analysis, k: int) -> pd.DataFrame:
    """Screen rows by influence, then refit without each in turn, keeping the folds."""
    study, order = analysis.study, analysis.estimator.arms[0].order
    k, used = check_count("k", k, 1, 1000), pd.unique(study.source[order[order < study.n]])
    influence, weight = map(study.totals, (analysis.influence[: study.n], analysis.outcome_weight))
    # A control's match passes to its neighbour, so weight matters even where the error is small.
    size, heavy = (np.abs(values[used]) for values in (influence, weight))
    chosen = used[np.union1d(np.argsort(-size)[: 2 * k + 5], np.argsort(-heavy)[: k // 2 + 2])]

    def without(row: int) -> float:
        def change(arm: Arm) -> Sample:
            return arm.sample.reweighted(~arm.store(study.source == row)).comparable()

        try:
            return float(analysis.estimator.refitted(change).mean_effect().estimate)
        except DataError as error:
            raise DataError(f"The data are too few to refit without a row. {error}") from None

    refitted = np.array([without(row) for row in chosen])
    table = pd.DataFrame(
        {
            "treated": study.totals(study.treated)[chosen] > 0,
            "influence": influence[chosen],
            "change": refitted - analysis.estimate,
            "estimate_without": refitted,
        },
        index=study.own_index[chosen],
    )
    return table.iloc[np.argsort(-np.abs(refitted - analysis.estimate), kind="stable")[:k]]

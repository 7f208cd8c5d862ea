"""One fit from start to finish."""

from typing import Any

import numpy as np

from .._data.assembly import read_study
from .._data.cells import written_out
from .._data.settings import Settings
from .._data.study import Study
from .._data.table import Table
from .._errors import DataError, ModelWarning, OverlapWarning, warn
from .._screening import overlap
from .._screening.adequacy import check_left, check_study
from .._screening.means import mean_notes
from .._screening.selection import bunching_notes, cutoff_notes, selection_notes, study_bunching
from ..core._inference.estimands import pool_arms
from ..core._kernels.linalg import ratio
from . import drift, fuzzy
from .analysis import Analysis, with_own_error
from .arm import Arm
from .contrasts import Ratio, contrast
from .estimator import Estimator, side_by_side


def analyse(
    data: Any,
    settings: Settings,
    covariates: Any,
    score_covariates: Any,
    folds: Any,
    subset: Any,
    comparison: Any,
) -> Analysis:
    """Validate, estimate, and warn of what the user should know."""
    table = Table(data)
    assembled = read_study(table, settings, covariates, score_covariates, folds, subset, comparison)
    estimator, notes, bunching = screen_and_fit(assembled.study)
    analysis = conclude(estimator, [*assembled.notes, *notes], bunching, table)
    for note in analysis.notes:
        warn(note)
    if analysis.overlap_note:
        warn(analysis.overlap_note, OverlapWarning)
    if analysis.model_note:
        warn(analysis.model_note, ModelWarning)
    return analysis


def screen_and_fit(study: Study) -> tuple[Estimator, list[str], tuple[float, float]]:
    """The fitted estimator, the screens' notes, and the score's bunching with its p-value."""
    # Errors surface in this order, so a refusal of the study comes before any that it causes.
    checked, estimator, selected, bunching = side_by_side(
        study,
        lambda: check_study(study),
        lambda: check_fitted(Estimator.of(study)),
        lambda: selection_notes(study),
        lambda: study_bunching(study),
    )
    return estimator, checked + selected, bunching


def on_each_outcome(analysis: Analysis, what: str) -> Analysis:
    """The analysis with a row for every outcome, for ``what`` cannot take counts."""
    study = written_out(analysis.study, what, "Ask effect_by or effect_on, which take any counts.")
    if study is analysis.study:
        return analysis
    return _estimate(Estimator.of(study), analysis.bunching, analysis.table)


def check_fitted(estimator: Estimator) -> Estimator:
    """The estimator, unless trimming or fixed effects have left it nothing to compare."""
    for arm in estimator.arms:
        check_trimmed(arm)
    first = estimator.arms[0]
    if estimator.study.settings.absorb:
        errors = np.asarray(first.model.error[first.model.regression.weight > 0])
        check_left(estimator.study, first.residual, errors)
    return estimator


def conclude(
    estimator: Estimator, notes: list[str], bunching: tuple[float, float], table: Table
) -> Analysis:
    """Estimate, and add to the notes what the user should know. It gives no warning itself."""
    study, analysis = estimator.study, _estimate(estimator, bunching, table)
    findings = (
        overlap.judge(side, spread, arm.bias, analysis.outcome_error)
        for (side, arm), spread in zip(analysis.sides, analysis.overlaps, strict=True)
    )
    return analysis.with_notes(
        overlap_note=" ".join(filter(None, findings)) or None,
        model_note=drift.model_note(estimator, drift.tests(analysis)),
        notes=[
            *mean_notes(study),
            *notes,
            *bunching_notes(study, *bunching),
            *cutoff_notes(study, analysis.residual),
            *drift.shock_notes(estimator.arms[0]),
            *fuzzy.first_stage_notes(analysis),
        ],
    )


def _estimate(estimator: Estimator, bunching: tuple[float, float], table: Table | None) -> Analysis:
    study, units, first = estimator.study, estimator.units, estimator.arms[0]
    by_arm, tests = side_by_side(
        study,
        lambda: [arm.mean_effect_and_result() for arm in estimator.arms],
        lambda: drift.check_model(estimator),
    )
    found, results = pool_arms([each for each, _ in by_arm]), [each for _, each in by_arm]
    fuzzy.check_first_stage(study, found)
    effect = contrast("", found, units)
    if not np.isfinite([effect.estimate, effect.std_error]).all():
        raise DataError("The estimate is not finite: some values overflow. Rescale the columns.")
    # The influence values are scaled up to give the standard error with any drift.
    influence = found.influence * ratio(
        np.array(effect.std_error), units.std_error(found.influence)
    )
    sampling = Ratio(found.parts, units.covariance(found.influences), effect.degrees_of_freedom)
    return Analysis(
        study=study,
        estimate=effect.estimate,
        std_error=effect.std_error,
        degrees_of_freedom=effect.degrees_of_freedom,
        residual=first.study.sign * first.residual,
        influence=np.asarray(influence[: study.scored.n]),
        outcome_weight=np.asarray(found.outcome_weight[: study.n]),
        arms=results,
        ratio=sampling if study.settings.fuzzy else None,
        **with_own_error(study, effect._distribution),
        tests=tests,
        table=table,
        fitted=estimator.knowing(results),
        known_bunching=bunching,
    )


def check_trimmed(arm: Arm) -> None:
    """Refuse trimming that leaves too few rows to average over."""
    study = arm.study
    if study.settings.trim is None:
        return
    counted = arm.counted
    if study.count_units(counted) < max(2, arm.splits.plan.n_folds):
        overlap.measure(study, study.sign * arm.residual, study.treated)
        raise DataError(
            f"trim={study.settings.trim:g} leaves {study.tally(counted)} of "
            f"{study.tally(study.treated):,} {study.arms[0]} rows, too few for an estimate. Trim "
            "less, or add score_covariates that explain the score."
        )

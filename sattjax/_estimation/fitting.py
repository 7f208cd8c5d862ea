"""One fit from start to finish."""

from typing import Any

import numpy as np

from .._data.assembly import read_study
from .._data.settings import Settings
from .._data.study import Study
from .._data.table import Table
from .._errors import DataError, ModelWarning, OverlapWarning, warn
from .._screening import overlap
from .._screening.adequacy import check_left, check_study
from .._screening.selection import bunching_notes, cutoff_notes, selection_notes, study_bunching
from ..core._inference.estimands import LinearEstimate, pool_arms
from . import drift, fuzzy
from .analysis import Allowance, Analysis, ArmResult, Prepared
from .contrasts import Ratio, error_and_interval
from .workspace import Workspace, side_by_side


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
    analysis = conclude(prepare(assembled.study), assembled.notes, table)
    for note in analysis.notes:
        warn(note)
    if analysis.overlap_note:
        warn(analysis.overlap_note, OverlapWarning)
    if analysis.model_note:
        warn(analysis.model_note, ModelWarning)
    return analysis


def prepare(study: Study) -> Prepared:
    """Screen the study, and fit its whole-sample regressions."""
    # Errors surface in this order, so a refusal of the study comes before any that it causes.
    checked, workspaces, selected, bunching = side_by_side(
        study,
        lambda: check_study(study),
        lambda: _regress(study),
        lambda: selection_notes(study),
        lambda: study_bunching(study),
    )
    return Prepared(study, workspaces, checked + selected, bunching)


def _regress(study: Study) -> list[Workspace]:
    workspaces = [Workspace.of(side) for side in study.sides]
    for workspace in workspaces:
        check_trimmed(workspace)
    fit_regressions(study, workspaces)
    return workspaces


def fit_regressions(study: Study, workspaces: list[Workspace]) -> None:
    """Fit the regressions, and refuse those that leave nothing to compare."""
    model, *_ = [workspace.side.model for workspace in workspaces]  # This calls ``ArmFit.of``.
    if study.settings.absorb:
        check_left(study, workspaces[0].residual, model.error[model.regression.weight > 0])


def conclude(prepared: Prepared, reading_notes: list[str], table: Table) -> Analysis:
    """Estimate, and note what the user should know. It gives no warning itself."""
    study, workspaces, analysis = prepared.study, prepared.workspaces, _estimate(prepared, table)
    assert analysis.allowance is not None
    findings = (
        overlap.judge(side, spread, arm.bias, analysis.outcome_error)
        for (side, arm), spread in zip(analysis.sides, analysis.overlaps, strict=True)
    )
    return analysis.with_notes(
        overlap_note=" ".join(filter(None, findings)) or None,
        model_note=drift.model_note(workspaces, analysis.allowance),
        notes=[
            *reading_notes,
            *prepared.notes,
            *bunching_notes(study, *prepared.bunching),
            *cutoff_notes(study, analysis.residual),
            *drift.shock_notes(workspaces[0]),
            *fuzzy.first_stage_notes(analysis),
        ],
    )


def _estimate(prepared: Prepared, table: Table) -> Analysis:
    study, workspaces, units = prepared.study, prepared.workspaces, prepared.workspaces[0].units

    def measure() -> list[tuple[LinearEstimate, ArmResult]]:
        return [_measure_arm(workspace) for workspace in workspaces]

    # Both jobs rest on the regressions, which have been fitted, and neither on the other.
    if study.settings.estimator.drift:
        arms, p_values = side_by_side(study, measure, lambda: drift.model_tests(workspaces))
        found, (no_drift, parallel) = _over_arms(study, arms), p_values
        distribution = found.distribution(units)
        with_drift, interval = error_and_interval(distribution, study.settings.drift_multiple)
        allowance = Allowance(distribution, no_drift, parallel, interval)
    else:
        arms, allowance = side_by_side(study, measure, lambda: drift.allow(workspaces))
        found, with_drift = _over_arms(study, arms), None
    std_error, influence = found.total_error(units, with_drift)
    dof = float(units.dof(found.weight))
    if not np.isfinite([found.estimate, std_error]).all():
        raise DataError("The estimate is not finite: some values overflow. Rescale the columns.")
    is_fuzzy = study.settings.fuzzy
    return Analysis(
        study=study,
        estimate=float(found.estimate),
        std_error=float(std_error),
        degrees_of_freedom=dof,
        residual=workspaces[0].study.sign * workspaces[0].residual,
        influence=influence[: study.scored.n],
        outcome_weight=found.outcome_weight[: study.n],
        arms=[arm for _, arm in arms],
        ratio=Ratio(found.parts, units.covariance(found.influences), dof) if is_fuzzy else None,
        allowance=allowance,
        table=table,
        prepared=prepared,
    )


def _over_arms(study: Study, arms: list[tuple[LinearEstimate, ArmResult]]) -> LinearEstimate:
    """The estimate over the arms. A fuzzy design without a first stage is refused."""
    found = pool_arms([measured for measured, _ in arms])
    fuzzy.check_first_stage(study, found)
    return found


def _measure_arm(workspace: Workspace) -> tuple[LinearEstimate, ArmResult]:
    weighed = workspace.weigh()
    found = workspace.side.measure(weighed)
    estimate, splits = workspace.study.sign * found.parts[0], weighed.split_estimates
    counted = found.members[: workspace.study.n] > 0
    compared = workspace.restore(weighed.compared[0])
    difference = workspace.side.differences(weighed)[: workspace.study.n]
    bias = estimate - weighed.outcome_weight[0] @ workspace.model.error
    return found, ArmResult(
        counted=counted,
        match_weight=compared,
        difference=np.where(counted & (compared != 0), difference, np.nan),
        split_estimates=np.array([estimate]) if splits is None else splits,
        bias=0.0 if workspace.method.reproduces_model else float(bias),
    )


def check_trimmed(workspace: Workspace) -> None:
    """Refuse trimming that leaves too few rows to average over."""
    study = workspace.study
    if study.settings.trim is None:
        return
    counted = workspace.restore(workspace.sample.rows.treated_weight) > 0
    if study.count_units(counted) < (2 if workspace.split == "none" else 3):
        overlap.measure(study, study.sign * workspace.residual, study.treated)
        raise DataError(
            f"trim={study.settings.trim:g} leaves {counted.sum()} of {study.treated.sum():,} "
            f"{study.arms[0]} rows, too few for an estimate. Trim less, or add score_covariates "
            "that explain the score."
        )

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
from ..core._inference.estimands import Measured, pool
from . import drift, fuzzy
from .analysis import Allowance, Analysis, Comparison, Prepared, Result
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
    check_regressions(study, workspaces)
    return workspaces


def check_regressions(study: Study, workspaces: list[Workspace]) -> None:
    """Fit the regressions, and refuse those that leave nothing to compare."""
    model, *_ = [workspace.model for workspace in workspaces]
    if study.settings.absorb:
        check_left(study, workspaces[0].residual, model.error[model.regression.weight > 0])


def conclude(prepared: Prepared, reading_notes: list[str], table: Table) -> Analysis:
    """Estimate, and note what the user should know. It gives no warning itself."""
    study, workspaces = prepared.study, prepared.workspaces
    result = _estimate(study, workspaces)
    findings = [
        _judge_overlap(workspace, result, comparison)
        for workspace, comparison in zip(workspaces, result.comparisons, strict=True)
    ]
    overlap_note = " ".join(filter(None, findings)) or None
    notes = [*reading_notes, *prepared.notes]
    assert result.allowance is not None
    model_note = drift.model_note(workspaces, result.allowance)
    analysis = Analysis(study, result, notes, overlap_note, model_note, table, prepared)
    notes += [
        *bunching_notes(study, *prepared.bunching),
        *cutoff_notes(study, result.residual),
        *drift.shock_notes(workspaces[0]),
        *fuzzy.first_stage_notes(analysis),
    ]
    return analysis


def _judge_overlap(workspace: Workspace, result: Result, comparison: Comparison) -> str | None:
    side, counted = workspace.study, comparison.counted
    measured = overlap.measure(side, result.residual, counted)
    return overlap.judge(side, measured, comparison.bias, _error(result))


def _error(result: Result) -> float:
    """The standard error in the units of a comparison's bias, which is that of the outcome."""
    return result.std_error if result.ratio is None else result.ratio.part(0).std_error


def _estimate(study: Study, workspaces: list[Workspace]) -> Result:
    def compare() -> list[tuple[Measured, Comparison]]:
        return [_compare(workspace) for workspace in workspaces]

    units = workspaces[0].units
    # Both jobs rest on the regressions, which have been fitted, and neither on the other.
    if study.settings.estimator.drift:
        compared, p_values = side_by_side(study, compare, lambda: drift.model_tests(workspaces))
        found, (no_drift, parallel) = _pool_arms(study, compared), p_values
        distribution = found.robust(units)
        with_drift, interval = error_and_interval(distribution, study.settings.drift_multiple)
        allowance = Allowance(distribution, no_drift, parallel, interval)
    else:
        compared, allowance = side_by_side(study, compare, lambda: drift.allow(workspaces))
        found, with_drift = _pool_arms(study, compared), None
    std_error, influence = found.total_error(units, with_drift)
    freedom = float(units.freedom(found.weight))
    if not np.isfinite([found.estimate, std_error]).all():
        raise DataError("The estimate is not finite: some values overflow. Rescale the columns.")
    return Result(
        estimate=float(found.estimate),
        std_error=float(std_error),
        degrees_of_freedom=freedom,
        residual=workspaces[0].study.sign * workspaces[0].residual,
        influence=influence[: study.scored.n],
        outcome_weight=found.outcome_weight[: study.n],
        comparisons=[comparison for _, comparison in compared],
        ratio=Ratio(found.parts, units.covariance(found.influences), freedom)
        if study.settings.fuzzy
        else None,
        allowance=allowance,
    )


def _pool_arms(study: Study, compared: list[tuple[Measured, Comparison]]) -> Measured:
    """The estimate over the arms. A fuzzy design without a first stage is refused."""
    found = pool([arm for arm, _ in compared])
    fuzzy.check_first_stage(study, found)
    return found


def _compare(workspace: Workspace) -> tuple[Measured, Comparison]:
    weighed = workspace.weigh()
    found = workspace.side.measure(weighed)
    estimate, splits = workspace.study.sign * found.parts[0], weighed.split_estimates
    counted, compared = (
        found.members[: workspace.study.n] > 0,
        workspace.restore(weighed.compared[0]),
    )
    difference = workspace.side.differences(weighed)[: workspace.study.n]
    bias = estimate - weighed.outcome_weight[0] @ workspace.model.error
    return found, Comparison(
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

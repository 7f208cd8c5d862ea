"""One fit from start to finish."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._data.assembly import read_study
from .._data.settings import Settings
from .._data.study import Study
from .._data.table import Table
from .._errors import DataError, ModelWarning, OverlapWarning, warn
from .._runtime import threads
from .._screening import overlap
from .._screening.adequacy import check_study
from .._screening.levels import check_left
from .._screening.selection import bunching_notes, cutoff_notes, selection_notes
from ..core._stages import Measured, Weighed, pool
from . import drift, fuzzy
from .analysis import Analysis, Comparison, Result
from .contrasts import Ratio, contrast
from .workspace import Workspace


def analyse(
    data: Any, settings: Settings, covariates: Any, score_covariates: Any, folds: Any, subset: Any
) -> Analysis:
    """Validate, estimate, and warn of what the user should know."""
    table = Table(data)
    study, notes = read_study(table, settings, covariates, score_covariates, folds, subset)
    notes += [*check_study(study), *selection_notes(study)]
    workspaces = [Workspace.of(side) for side in study.sides]
    result = _estimate(study, workspaces)
    findings = [
        overlap.judge(
            side, overlap.measure(side, result.residual, c.counted), c.bias, _error(result)
        )
        for side, c in zip(study.sides, result.comparisons, strict=True)
    ]
    overlap_note = " ".join(filter(None, findings)) or None
    model_note = drift.model_note(study, result)
    analysis = Analysis(study, result, notes, overlap_note, model_note, table)
    analysis.kept.update({workspace.study.sign: workspace for workspace in workspaces})
    notes += [
        *bunching_notes(study, *analysis.bunching),
        *cutoff_notes(study, result.residual),
        *fuzzy.first_stage_notes(analysis),
    ]
    for note in notes:
        warn(note)
    for finding, category in ((overlap_note, OverlapWarning), (model_note, ModelWarning)):
        if finding:
            warn(finding, category)
    return analysis


def _error(result: Result) -> float:
    """The standard error in the units of a comparison's bias, which is that of the outcome."""
    return result.std_error if result.ratio is None else result.ratio.part(0).std_error


def _estimate(study: Study, workspaces: list[Workspace]) -> Result:
    for workspace in workspaces:
        check_trimmed(workspace)
    # Both jobs rest on the regressions, and neither on the other.
    residual = workspaces[0].sample.restore(workspaces[0].model.residual)[: study.scored.n]
    check_left(
        study, residual, workspaces[0].model.error[workspaces[0].model.regression.weight > 0]
    )
    sides = [workspace.side for workspace in workspaces]
    jobs: list[Callable[[], Any]] = [
        lambda: [workspace.weigh() for workspace in workspaces],
        lambda: drift.allow(workspaces),
    ]
    weighed, allowance = threads.in_order(lambda job: job(), jobs, workspaces[0].threads)
    arms = [side.measure(weights) for side, weights in zip(sides, weighed, strict=True)]
    found = pool(arms)
    fuzzy.check_first_stage(study, found)
    own = contrast("", found, workspaces[0].units)
    if not np.isfinite([own.estimate, own.std_error]).all():
        raise DataError("The estimate is not finite: some values overflow. Rescale the columns.")
    return Result(
        estimate=own.estimate,
        std_error=own.std_error,
        degrees_of_freedom=own.degrees_of_freedom,
        residual=workspaces[0].study.sign * residual,
        influence=found.influence[: study.scored.n],
        outcome_weight=found.outcome_weight[: study.n],
        comparisons=list(map(_compare, workspaces, weighed, arms)),
        ratio=own._law if isinstance(own._law, Ratio) else None,
        allowance=allowance,
    )


def _compare(workspace: Workspace, weighed: Weighed, found: Measured) -> Comparison:
    estimate, splits = workspace.study.sign * found.parts[0], weighed.split_estimates
    counted, compared = (
        found.members[: workspace.study.n] > 0,
        workspace.restore(weighed.compared[0]),
    )
    bias = estimate - weighed.outcome_weight[0] @ workspace.model.error
    return Comparison(
        counted=counted,
        match_weight=compared,
        difference=np.where(
            counted & (compared != 0), workspace.restore(weighed.difference), np.nan
        ),
        split_estimates=np.array([estimate]) if splits is None else splits,
        bias=float(bias) if workspace.method.splits else 0.0,
    )


def check_trimmed(workspace: Workspace) -> None:
    """Refuse trimming that leaves too few rows to average over."""
    study = workspace.study
    if study.settings.trim is None:
        return
    counted = workspace.restore(workspace.sample.rows.target) > 0
    if study.count_units(counted) < (2 if workspace.split == "none" else 3):
        residual = workspace.sample.restore(workspace.model.residual)[: study.scored.n]
        overlap.measure(study, study.sign * residual, study.treated)
        raise DataError(
            f"trim={study.settings.trim:g} leaves {counted.sum()} of {study.treated.sum():,} "
            f"{study.arms[0]} rows, too few for an estimate. Trim less, or add score_covariates "
            "that explain the score."
        )

"""One fit from start to finish, and the record of it that results are built on."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from .._data.assembly import read_study
from .._data.design import correlations
from .._data.settings import Settings
from .._data.study import Study
from .._data.table import Table, per_row
from .._errors import DataError, OverlapWarning, warn
from .._screening import overlap
from .._screening.adequacy import check_study
from .._screening.selection import selection_notes
from .workspace import Workspace


@dataclasses.dataclass(frozen=True)
class Result:
    """What was estimated. Per-row arrays follow the study's rows."""

    estimate: float
    std_error: float
    degrees_of_freedom: float
    split_estimates: np.ndarray
    #: The method applied to the controls' fitted outcome, which would be zero without bias.
    bias: float
    #: The treated rows that the estimate averages over: all but the trimmed.
    counted: np.ndarray
    #: The whole-sample residual of the margin, and the influence, at every scored row.
    residual: np.ndarray
    influence: np.ndarray
    outcome_weight: np.ndarray
    match_weight: np.ndarray
    #: NaN except at the treated rows that were matched.
    difference: np.ndarray


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A study, its result and the warnings that go with them."""

    study: Study
    result: Result
    notes: list[str]
    overlap_note: str | None
    #: The user's data, for columns that the fit did not use. A saved fit does not keep it.
    table: Table | None = None

    @functools.cached_property
    def workspace(self) -> Workspace:
        """The prepared study, rebuilt when needed after a load or a copy."""
        return Workspace.of(self.study)

    @functools.cached_property
    def urns(self) -> dict[str, Any]:
        """What the pairs bootstrap reads, kept by float type between calls."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def column(self, wanted: Any, option: str) -> pd.Series:
        """The used rows of a column, or of the user's own values for each row."""
        study = self.study
        if self.table is not None:
            return per_row(self.table, wanted, option)[study.used].reset_index(drop=True)
        if not isinstance(wanted, str | int):
            return per_row(Table(pd.DataFrame(index=study.index)), wanted, option)
        try:
            return Table(study.columns).column(str(wanted))
        except DataError as error:
            raise DataError(
                f"{error} A saved fit holds only the columns it used: "
                "keep others with fit.save(path, columns=[...])."
            ) from None


def analyse(
    data: Any,
    settings: Settings,
    covariates: Any,
    score_covariates: Any,
    folds: Any,
    subset: Any,
    cutoff: Any,
) -> Analysis:
    """Validate, estimate, and warn of what the user should know."""
    table = Table(data)
    study, notes = read_study(table, settings, covariates, score_covariates, folds, subset)
    if isinstance(cutoff, int | np.integer) and str(cutoff) in table:
        notes.append(
            f"cutoff={cutoff} is read as a number, though a column has that name. Write "
            f"cutoff='{cutoff}' for the column, or cutoff={cutoff}.0 for the number."
        )
    notes += [*check_study(study), *selection_notes(study)]
    workspace = Workspace.of(study)
    _check_trimmed(workspace)
    result = _estimate(workspace)
    notes += _cutoff_note(study, result)
    spread = overlap.measure(study, result.residual, result.counted)
    overlap_note = overlap.judge(study, spread, result.bias, result.std_error)
    for note in notes:
        warn(note)
    if overlap_note:
        warn(overlap_note, OverlapWarning)
    analysis = Analysis(study, result, notes, overlap_note, table)
    vars(analysis)["workspace"] = workspace
    return analysis


def _check_trimmed(workspace: Workspace) -> None:
    study = workspace.study
    if study.settings.trim is None:
        return
    counted = workspace.restore(workspace.sample.rows.target) > 0
    if study.count_units(counted) < (2 if workspace.split == "none" else 3):
        residual = workspace.sample.restore(workspace.model.residual)[: study.scored.n]
        overlap.measure(study, residual, study.treated)
        raise DataError(
            f"trim={study.settings.trim:g} leaves {counted.sum()} of {study.treated.sum():,} "
            "treated rows, too few for an estimate. Trim less, or add score_covariates that "
            "explain the score."
        )


def _estimate(workspace: Workspace) -> Result:
    study, side, weighed = workspace.study, workspace.side, workspace.weigh()
    found, scored = side.measure(weighed), slice(study.scored.n)
    std_error = workspace.units.std_error(found.influence)
    if not np.isfinite([found.estimate, std_error]).all():
        raise DataError("The estimate is not finite: some values overflow. Rescale the columns.")
    counted = workspace.restore(side.sample.rows.target > 0)
    match_weight = workspace.restore(weighed.compared[0])
    splits, bias = (
        weighed.split_estimates,
        found.estimate - weighed.outcome_weight[0] @ side.model.error,
    )
    return Result(
        estimate=float(found.estimate),
        std_error=float(std_error),
        degrees_of_freedom=float(workspace.units.freedom(found.outcome_weight)),
        split_estimates=np.array([found.estimate]) if splits is None else splits,
        bias=float(bias) if side.method.splits else 0.0,
        counted=counted,
        residual=side.sample.restore(side.model.residual)[scored],
        influence=found.influence[scored],
        outcome_weight=found.outcome_weight[: study.n],
        match_weight=match_weight,
        difference=np.where(
            counted & (match_weight != 0), workspace.restore(weighed.difference), np.nan
        ),
    )


def _cutoff_note(study: Study, result: Result) -> list[str]:
    """The score regression explains score less cutoff, so Z must account for the cutoffs."""
    name = study.settings.cutoff
    if not isinstance(name, str):
        return []
    root = np.sqrt(study.weight / study.weight.mean())
    cutoff = np.asarray(study.columns[name], float)
    if np.ptp(cutoff) == 0:
        return []
    centred = (cutoff - np.average(cutoff, weights=root**2)) * root
    link = correlations(np.stack([centred, result.residual[: study.n] * root], axis=1))[0, 1]
    if abs(link) < max(4 / np.sqrt(study.n), 0.02):
        return []
    return [
        f"The cutoffs in {name!r} are correlated with the score's residual (|r| = "
        f"{abs(link):.2f}), so rows under different cutoffs are not comparable and the estimate "
        f"may be biased. Add {name!r} to score_covariates."
    ]

"""Fit each outcome as ``analyse`` would, doing once the work that outcomes of the same rows share.

That is the reading, the screens of the design, the matches, and all of the regressions that does
not involve the outcome.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._data import terms
from ..._data.assembly import Assembled, read_study
from ..._data.settings import Settings
from ..._data.study import Study
from ..._data.table import Table
from ..._errors import DataError
from ..._runtime import compiling, memory, threads
from ..._screening.adequacy import check_outcome
from ..._screening.codes import CodeNotes, code_notes
from ...core._stages import count_splits
from ..analysis import Analysis, Prepared
from ..fitting import check_regressions, conclude, prepare
from ..splits import KEPT_BYTES, FitSplits
from ..workspace import Workspace
from .warning import warn_once


def analyse_outcomes(
    data: Any, settings: Settings, names: list[str], *arguments: Any
) -> list[Analysis]:
    """A fit for each outcome, in the order given. ``arguments`` are the rest of ``analyse``'s."""
    table, requests = Table(data), {}
    for name in names:
        with _naming(name):
            requests[name] = terms.request_number(table, name, answers=True)
        if len(requests) == 1:  # Each may be converted to float64, with a mask of its gaps.
            _require(9 * len(table.index) * len(names), len(names), len(table.index))

    # Every outcome is read before any is estimated, so that a slip in the last costs no wait.
    groups: list[tuple[Assembled, list[Study]]] = []
    for name, request in requests.items():
        with _naming(name):
            for assembled, studies in groups:
                if assembled.has_same_rows(request):
                    studies.append(assembled.study_of(name, request))
                    break
            else:
                assembled = read_study(
                    table, dataclasses.replace(settings, outcome=name), *arguments
                )
                if not groups:
                    _check_memory(assembled, list(requests.values()))
                groups.append((assembled, [assembled.study]))
    found = {
        analysis.study.settings.outcome: analysis
        for assembled, studies in groups
        for analysis in _analyse_group(assembled, studies)
    }
    analyses = [found[name] for name in names]
    warn_once(analyses)
    return analyses


def _check_memory(first: Assembled, outcomes: list[terms.Request]) -> None:
    """Refuse outcomes whose fits cannot all be kept. One with rows of its own shares nothing."""
    study = first.study
    rows = (first.rows_for(outcome) for outcome in outcomes)
    groups = len({hashlib.sha256(np.packbits(each).tobytes()).digest() for each in rows})
    size = compiling.size_class(study.scored.n)
    needed = groups * _bytes_of_own_rows(study) + (len(outcomes) - groups) * _bytes_shared(study)
    needed += memory.sample_bytes(size, study.width) + memory.pass_bytes(size, study.width)
    _require(needed, len(outcomes), len(study.used), groups)


def _require(needed: float, outcomes: int, rows: int, groups: int = 1) -> None:
    apart = f", whose missing values make {groups:,} different samples," if groups > 1 else ""
    memory.require(needed, f"A fit of {outcomes:,} outcomes on {rows:,} rows{apart}")


def _bytes_shared(study: Study) -> int:
    """What one more outcome keeps, if it shares its rows and their order. These are measured."""
    return 20_000 + compiling.size_class(study.scored.n) * (25 + 95 * len(study.sides))


def _bytes_of_own_order(study: Study) -> int:
    """The same, if it has a prepared sample and regressions of its own."""
    each = 260 + 9 * study.width + 60 * len(study.settings.absorb)
    return 40_000 + compiling.size_class(study.scored.n) * each * len(study.sides)


def _bytes_of_own_rows(study: Study) -> int:
    """The same, if it also has its own covariates, its own robust model and its own matches."""
    size, settings = compiling.size_class(study.scored.n), study.settings
    count = count_splits(settings.split, settings.repeats, study.scored.folds is not None, study.n)
    matches = min(7 * count * size, KEPT_BYTES) if settings.splits else 0
    reading = len(study.used) * (100 + 9 * study.width)
    return _bytes_of_own_order(study) + reading + (80 * size + matches) * len(study.sides)


def _analyse_group(assembled: Assembled, studies: list[Study]) -> list[Analysis]:
    """The fits of outcomes that have the same rows."""
    with _naming(studies[0].settings.outcome):
        first = prepare(studies[0])
        if len(studies) > 1:
            first = first._replace(workspaces=list(map(_for_sharing, first.workspaces)))
        analysis = conclude(first, assembled.notes, assembled.table)
    by_column: CodeNotes = {}
    codes = code_notes(first.study, by_column)
    design_notes = [note for note in first.notes if note not in codes]
    # The order of the rows decides the folds, and where rows tie the outcome decides that order.
    is_tied = any(workspace.sample.tied for workspace in first.workspaces)
    needs_own_order = is_tied and first.workspaces[0].method.splits
    if needs_own_order and len(studies) > 1:
        _require(len(studies) * _bytes_of_own_order(first.study), len(studies), first.study.n)

    def analyse_another(study: Study) -> Analysis:
        with _naming(study.settings.outcome):
            check_outcome(study)
            another = _in_own_order if needs_own_order else _in_same_order
            workspaces = list(map(another, first.workspaces, study.sides))
            check_regressions(study, workspaces)
            notes = code_notes(study, by_column) + design_notes
            prepared = Prepared(study, workspaces, notes, first.bunching)
            found = conclude(prepared, assembled.notes, assembled.table)
        if is_tied and not needs_own_order:
            # The estimate holds in any order, but a bootstrap's draws need each outcome's own.
            return dataclasses.replace(found, prepared=prepared._replace(workspaces=[]))
        return found

    return [analysis, *threads.in_order(analyse_another, studies[1:], first.workspaces[0].threads)]


def _for_sharing(first: Workspace) -> Workspace:
    """The same with splits that keep their matches, which compiled splits do not."""
    splits = FitSplits(first.splits.source, first.splits.repeats, first.splits.plan)
    return dataclasses.replace(first, splits=splits, fitted=(first.side,))


def _in_same_order(first: Workspace, study: Study) -> Workspace:
    """It shares the matches, and all of each regression that does not involve the outcome."""
    y = first.store(study.y - study.y.mean())
    side = drifting = first.drifting.side.with_outcome(y)
    if first.method.regress is not drifting.method.regress:
        side = first.side.with_outcome(y)
    elif not first.method.drift:
        side = first.side._replace(models=drifting.models)
    if (given := side.sample.given) is not None:  # A user's function reads the outcome as given.
        model = side.model._replace(sample=side.sample._replace(given=given._replace(y=study.y)))
        side = side._replace(models=(model, *side.models[1:]))
    return Workspace(study, side.sample, first.method, first.splits, (side, drifting))


def _in_own_order(first: Workspace, study: Study) -> Workspace:
    """It shares the matches, if the covariates come out in the same order."""
    return dataclasses.replace(Workspace.of(study), splits=first.splits)


@contextlib.contextmanager
def _naming(outcome: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot fit the outcome {outcome!r}. {error}") from error.__cause__

"""Fit each outcome as ``analyse`` would, doing once the work that outcomes of the same rows share.

That is the reading, the screens of the design, the matches, and all of the regressions that does
not involve the outcome.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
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
from ...core._tuned.splits import KEPT_BYTES
from ..analysis import Analysis
from ..fitting import Prepared, check_regressions, conclude, prepare
from ..workspace import Workspace, weigh_together
from .warning import warn_once

#: At most so many outcomes go through the splits together, which bounds the memory of a pass.
_BATCH = 16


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
        first = first._replace(workspaces=[each.for_sharing() for each in first.workspaces])
    by_column: CodeNotes = {}
    codes = code_notes(first.study, by_column)
    design_notes = [note for note in first.notes if note not in codes]
    # The order of the rows decides the folds, and where rows tie the outcome decides that order.
    is_tied = any(workspace.sample.tied for workspace in first.workspaces)
    needs_own_order = is_tied and first.workspaces[0].method.splits
    if needs_own_order and len(studies) > 1:
        _require(len(studies) * _bytes_of_own_order(first.study), len(studies), first.study.n)

    def prepare_another(study: Study) -> Prepared:
        check_outcome(study)
        another = _in_own_order if needs_own_order else Workspace.with_outcome
        workspaces = list(map(another, first.workspaces, study.sides))
        check_regressions(study, workspaces)
        notes = code_notes(study, by_column) + design_notes
        return Prepared(study, workspaces, notes, first.bunching)

    count = first.workspaces[0].threads
    prepared = [first, *_for_each(prepare_another, studies[1:], studies[1:], count)]
    if not needs_own_order:
        with _naming(studies[0].settings.outcome):
            prepared = list(_with_weights(prepared))
    finish = functools.partial(conclude, reading_notes=assembled.notes, table=assembled.table)
    analyses = _for_each(finish, prepared, studies, count)
    if is_tied and not needs_own_order:
        # The estimates hold in any order, but a bootstrap's draws need each outcome's own.
        for analysis in analyses[1:]:
            analysis.kept.clear()
            analysis.kept["bunching"] = first.bunching
    return analyses


def _in_own_order(first: Workspace, study: Study) -> Workspace:
    """The splits reuse their matches if the covariates come out in the same order."""
    return dataclasses.replace(Workspace.of(study), shared_splits=first.splits)


def _with_weights(prepared: list[Prepared]) -> Iterator[Prepared]:
    """With the weights of each arm, where the method finds those of many outcomes in one pass."""
    for start in range(0, len(prepared), _BATCH):
        batch = prepared[start : start + _BATCH]
        arms = zip(*(each.workspaces for each in batch), strict=True)
        by_arm = [found for arm in arms if (found := weigh_together(list(arm)))]
        for number, each in enumerate(batch):
            yield each._replace(weighed=[found[number] for found in by_arm] or None)


def _for_each(
    job: Callable[[Any], Any], items: list[Any], studies: list[Study], count: int
) -> list[Any]:
    """The job on each outcome's item, on ``count`` threads."""

    def named(number: int) -> Any:
        with _naming(studies[number].settings.outcome):
            return job(items[number])

    return list(threads.in_order(named, range(len(items)), count))


@contextlib.contextmanager
def _naming(outcome: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot fit the outcome {outcome!r}. {error}") from error.__cause__

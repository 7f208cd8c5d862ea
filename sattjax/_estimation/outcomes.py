"""Several outcomes of one design: their shared work, their warnings and adjusted p-values."""

import contextlib
import dataclasses
import hashlib
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import terms
from .._data.assembly import Assembled, read_study
from .._data.settings import Settings
from .._data.study import Study
from .._data.table import Table
from .._errors import DataError, DataWarning, ModelWarning, OverlapWarning, listing, warn
from .._runtime import compiling, memory, threads
from .._screening.adequacy import check_outcome
from .._screening.values import CodeNotes, code_notes
from ..core._splits import count_splits
from .analysis import Analysis
from .arm import Arm
from .estimator import Estimator
from .fitting import check_fitted, conclude, screen_and_fit
from .splits import KEPT_BYTES

# Fit each outcome as ``analyse`` would, doing once the work that outcomes of the same rows share.
# That is the reading, the screens of the design, the matches, and all of the regressions that does
# not involve the outcome.

#: Matching takes at most so many outcomes, and so many values, in one pass over its splits.
_OUTCOMES_TOGETHER, _VALUES_TOGETHER = 16, 1 << 24


def analyse_outcomes(data: Any, each: list[Settings], *arguments: Any) -> list[Analysis]:
    """A fit for each outcome's settings, in their order. ``arguments`` are ``analyse``'s others."""
    table, requests, names = Table(data), {}, [settings.outcome for settings in each]
    for name in names:
        with _naming(name):
            requests[name] = terms.request_number(table, name, answers=True)
        if len(requests) == 1:  # Each may be converted to float64, with a mask of its gaps.
            _require(9 * len(table.index) * len(names), len(names), len(table.index))

    # Every outcome is read before any is estimated, so that a slip in the last costs no wait.
    groups: list[tuple[Assembled, list[Study]]] = []
    for settings, (name, request) in zip(each, requests.items(), strict=True):
        with _naming(name):
            for assembled, studies in groups:
                if settings.counts is None and assembled.has_same_rows(request):
                    studies.append(assembled.study_of(name, request))
                    break
            else:
                assembled = read_study(table, settings, *arguments)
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
    """What one more outcome keeps, if it has a prepared sample and regressions of its own."""
    each = 260 + 9 * study.width + 60 * len(study.settings.absorb)
    return 40_000 + compiling.size_class(study.scored.n) * each * len(study.sides)


def _bytes_of_own_rows(study: Study) -> int:
    """What one more outcome keeps, if it also has its own covariates, drift and matches."""
    size, settings = compiling.size_class(study.scored.n), study.settings
    count = count_splits(settings.split, settings.repeats, study.scored.folds is not None, study.n)
    matches = min(7 * count * size, KEPT_BYTES) * settings.splits
    reading = len(study.used) * (100 + 9 * study.width)
    return _bytes_of_own_order(study) + reading + (80 * size + matches) * len(study.sides)


def _analyse_group(assembled: Assembled, studies: list[Study]) -> list[Analysis]:
    """The fits of outcomes that have the same rows."""
    with _naming(studies[0].settings.outcome):
        first, notes, bunching = screen_and_fit(studies[0])
        first = first.keeping_matches() if len(studies) > 1 else first
        analyses = [conclude(first, [*assembled.notes, *notes], bunching, assembled.table)]
    by_column: CodeNotes = {}
    codes = code_notes(first.study, by_column)
    design_notes = [note for note in notes if note not in codes]
    # The order of the rows decides any folds, and where rows tie the outcome decides that order.
    is_tied = any(arm.sample.tied for arm in first.arms)
    needs_own_order = is_tied and first.study.settings.splits
    if needs_own_order and len(studies) > 1:
        _require(len(studies) * _bytes_of_own_order(first.study), len(studies), first.study.n)

    def in_own_order(study: Study) -> Estimator:
        """It shares the matches, if the covariates come out in the same order."""
        with _naming(study.settings.outcome):
            splits = (arm.splits for arm in first.arms)
            return Estimator(study, tuple(map(Arm.of, study.sides, splits)))

    def conclude_another(estimator: Estimator) -> Analysis:
        with _naming(estimator.study.settings.outcome):
            own = [*assembled.notes, *code_notes(estimator.study, by_column), *design_notes]
            found = conclude(check_fitted(estimator), own, bunching, assembled.table)
        # The estimate holds in any order, but a bootstrap's draws need each outcome's own.
        return dataclasses.replace(found, fitted=None) if is_tied > needs_own_order else found

    count = first.arms[0].threads
    together = int(np.clip(_VALUES_TOGETHER // first.size, 1, _OUTCOMES_TOGETHER))
    for start in range(1, len(studies), together):
        these = studies[start : start + together]
        for study in these:
            with _naming(study.settings.outcome):
                check_outcome(study)
        if needs_own_order:
            others = list(threads.in_order(in_own_order, these, count))
        else:
            others = first.with_outcomes(these)
        analyses += threads.in_order(conclude_another, others, count)
    return analyses


@contextlib.contextmanager
def _naming(outcome: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot fit the outcome {outcome!r}. {error}") from error.__cause__


# The warnings of several outcomes: each about the design once, and the others by name.


class Notice(NamedTuple):
    """A warning, as it is given."""

    text: str
    category: type[Warning]


def warn_once(analyses: list[Analysis]) -> None:
    """Give the ``notices``."""
    for notice in notices(analyses):
        warn(*notice)


def notices(analyses: list[Analysis]) -> list[Notice]:
    """What the fits warn of."""
    by_outcome = {}
    for analysis in analyses:
        found = [(note, DataWarning) for note in analysis.notes]
        others = (analysis.overlap_note, OverlapWarning), (analysis.model_note, ModelWarning)
        by_outcome[analysis.study.settings.outcome] = [
            Notice(text, category) for text, category in (*found, *others) if text
        ]
    return joined(by_outcome)


def joined(by_outcome: dict[str, list[Notice]]) -> list[Notice]:
    """Each outcome's warnings, with those that say the same of the design made one."""
    kinds: dict[tuple[type[Warning], str, int], dict[str, str]] = {}
    of_models = []
    for outcome, given in by_outcome.items():
        for text, category in given:
            if category is ModelWarning:
                of_models.append(Notice(f"For {outcome!r}: {text}", category))
                continue
            # The findings on overlap vary with the outcome, but all concern the design.
            words = text.partition(":")[0] if category is OverlapWarning else _without_figures(text)
            # Two of one outcome's own warnings are never joined.
            candidates = (kinds.setdefault((category, words, i), {}) for i in itertools.count())
            next(texts for texts in candidates if outcome not in texts)[outcome] = text
    merged = [Notice(_join(texts, len(by_outcome)), key[0]) for key, texts in kinds.items()]
    return merged + of_models


def _without_figures(note: str) -> str:
    """The digits of a quoted name stay."""
    return re.sub(r"""((?<!\w)'[^']*'|"[^"]*")|[-+]?\d[\d.,e+-]*""", r"\1", note)


def _join(texts: dict[str, str], n_outcomes: int) -> str:
    """One text for a warning that these outcomes have."""
    first = next(iter(texts.values()))
    same = [outcome for outcome, text in texts.items() if text == first]
    others = [outcome for outcome, text in texts.items() if text != first]
    if len(same) == n_outcomes:
        return first
    likewise = f", and with other figures for {listing(others, 20)}" if others else ""
    return f"For {listing(same, 20)}{likewise}: {first}"


# P-values adjusted for the number of outcomes.


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's (1979) adjustment, which holds however the tests depend on one another.

    A p-value that is NaN stays so, and still counts among the tests.
    """
    p_values = np.asarray(p_values, float)
    order, adjusted = np.argsort(p_values), np.empty_like(p_values)
    tests_left = np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(tests_left * p_values[order]), 1.0)
    return adjusted

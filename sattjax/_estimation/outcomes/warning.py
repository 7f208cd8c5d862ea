"""The warnings of several outcomes: each about the design once, and the others by name."""

import re
from typing import NamedTuple

from ..._errors import DataWarning, ModelWarning, OverlapWarning, warn
from ..._phrases import listing
from ..analysis import Analysis


class Notice(NamedTuple):
    """A warning, as it is given."""

    text: str
    category: type[Warning]


def warn_once(analyses: list[Analysis]) -> None:
    """Give the ``notices``."""
    for notice in notices(analyses):
        warn(*notice)


def notices(analyses: list[Analysis]) -> list[Notice]:
    """What the fits warn of. Warnings that differ only in their figures are joined."""
    kinds: dict[tuple[type[Warning], str], dict[str, str]] = {}
    of_models = []
    for analysis in analyses:
        outcome = analysis.study.settings.outcome
        for note in analysis.notes:
            notes = kinds.setdefault((DataWarning, _without_figures(note)), {})
            if outcome in notes:  # Two of one fit's own warnings are never joined.
                notes = kinds.setdefault((DataWarning, note), {})
            notes[outcome] = note
        if analysis.overlap_note:
            kinds.setdefault((OverlapWarning, ""), {})[outcome] = analysis.overlap_note
        if analysis.model_note:
            of_models.append(Notice(f"For {outcome!r}: {analysis.model_note}", ModelWarning))
    joined = [Notice(_join(notes, len(analyses)), kind) for (kind, _), notes in kinds.items()]
    return joined + of_models


def _without_figures(note: str) -> str:
    """The digits of a quoted name stay."""
    return re.sub(r"""((?<!\w)'[^']*'|"[^"]*")|[-+]?\d[\d.,e+-]*""", r"\1", note)


def _join(notes: dict[str, str], n_outcomes: int) -> str:
    """One text for a warning that these outcomes have."""
    text = next(iter(notes.values()))
    same = [outcome for outcome, note in notes.items() if note == text]
    others = [outcome for outcome, note in notes.items() if note != text]
    if len(same) == n_outcomes:
        return text
    likewise = f" Likewise for {listing(others)}, with other figures." if others else ""
    return f"For {listing(same)}: {text}{likewise}"

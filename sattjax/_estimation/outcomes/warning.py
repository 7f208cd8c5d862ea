"""The warnings of several outcomes: each about the design once, and the others by name."""

import itertools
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

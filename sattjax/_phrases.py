"""Pieces of messages."""

import difflib
import itertools
from collections.abc import Collection


def listing(names: Collection[object], most: int = 8) -> str:
    """Quoted names, cut short if there are many."""
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def shortened(text: str, most: int = 200) -> str:
    """Quoted text, cut short if it is long."""
    return repr(text if len(text) <= most else f"{text[:most]}...")


def plural(count: int, noun: str) -> str:
    """A count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggest(name: object, known: Collection[str]) -> str:
    """A sentence offering the near names, or else the known ones."""
    folded = {option.casefold().strip(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold().strip(), list(folded), cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(repr(folded[match]) for match in near)}?"
    return f"The choices are {listing(known, 20)}."


def p_cell(p_value: float, least: float = 0.001) -> str:
    """A p-value to three places, or more where rounding would reach zero or a usual threshold."""
    if p_value < least:
        return f"< {least:g}"

    def misleads(text: str) -> bool:
        return float(text) == 0 or any(p_value < t <= float(text) for t in (0.01, 0.05))

    return next(itertools.filterfalse(misleads, (f"{p_value:.{n}f}" for n in itertools.count(3))))


def p_clause(p_value: float, least: float = 0.001) -> str:
    """The same in a sentence."""
    return f"p {'' if p_value < least else '= '}{p_cell(p_value, least)}"

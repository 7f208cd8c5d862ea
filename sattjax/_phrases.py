"""Pieces of messages."""

import difflib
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

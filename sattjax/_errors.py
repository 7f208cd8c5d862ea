"""The errors and warnings that users see, and pieces of their messages."""

import contextlib
import contextvars
import difflib
import inspect
import itertools
import os
import warnings
from collections.abc import Collection, Iterator
from typing import Any, Literal

# The errors and warnings that users see.


class DataError(ValueError):
    """The data, a file or an option cannot be used. The message gives the cause and a remedy."""


class DataWarning(UserWarning):
    """There is a result, but something about the data should be checked before using it."""


class OverlapWarning(UserWarning):
    """Some treated rows have no comparable controls, so the estimate may be biased."""


class ModelWarning(UserWarning):
    """The data contradict a model: the controls the outcome's, or held-out rows the learner's."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class _OwnWarnings:
    """Stands in a warning filter for the pattern of messages, and matches by who is warning."""

    #: For libraries that copy the filters to their workers: a pattern that matches nothing.
    pattern = "(?!)"

    def __init__(self) -> None:
        self.messages: list[str] = []

    def match(self, message: str) -> bool:
        """Whether the warning comes from inside this filter's block. If so, it is noted."""
        if self not in _OPEN_FILTERS.get():
            return False
        self.messages.append(message)
        return True


_OPEN_FILTERS: contextvars.ContextVar[tuple[_OwnWarnings, ...]] = contextvars.ContextVar(
    "open filters", default=()
)


@contextlib.contextmanager
def filter_warnings(
    action: Literal["ignore", "error"], *categories: type[Warning]
) -> Iterator[list[str]]:
    """Ignore or raise the warnings of this block, and leave those of other threads alone.

    ``warnings.catch_warnings`` swaps the filters of the whole process, and two threads that
    overlap in it leave them swapped for good. Here the innermost block decides.

    Args:
        action: What to do with a warning.
        *categories: Which warnings. By default, all.

    Yields:
        The messages of the block's warnings so far, of any category, unless an inner block
        has dealt with them.
    """
    own = _OwnWarnings()
    entries = [(action, own, category, None, 0) for category in categories or (Warning,)]
    token = _OPEN_FILTERS.set((*_OPEN_FILTERS.get(), own))
    filters: Any = warnings.filters
    filters[:0] = entries
    # Otherwise a warning that was shown once would never reach the filters again.
    warnings._filters_mutated()  # type: ignore[attr-defined]
    try:
        yield own.messages
    finally:
        _OPEN_FILTERS.reset(token)
        # Another thread's catch_warnings may have put a copy of the list in its place.
        current: Any = warnings.filters
        for holder in (filters, current):
            for entry in entries:
                with contextlib.suppress(ValueError):
                    holder.remove(entry)


# Pieces of messages.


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
    """A p-value as part of a sentence, such as "p < 0.001"."""
    return f"p {'' if p_value < least else '= '}{p_cell(p_value, least)}"

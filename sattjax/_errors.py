"""The errors and warnings that users see."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator
from typing import Any, Literal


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

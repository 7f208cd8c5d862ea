"""The errors and warnings that users see."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection


class DataError(ValueError):
    """The data, a file or an option cannot be used. The message gives the cause and a remedy."""


class DataWarning(UserWarning):
    """There is a result, but something about the data should be checked before using it."""


class OverlapWarning(UserWarning):
    """Some treated rows have no comparable controls, so the estimate may be biased."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Collection[object], most: int = 8) -> str:
    """Quoted names, cut short if there are many."""
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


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


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        hint = suggest(value, choices)
        extra = f" The choices are {listing(choices, 20)}." if hint.endswith("?") else ""
        raise DataError(f"{option}={value!r} is not known. {hint}{extra}")


def check_count(option: str, value: object, low: int, high: int) -> int:
    """The value as an int, if it is a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise DataError(f"{option} must be a whole number, not {value!r}.")
    if not low <= int(value) <= high:
        raise DataError(f"{option} must be between {low:,} and the limit of {high:,}, not {value}.")
    return int(value)


def check_seed(seed: object) -> int:
    """The seed as an int."""
    return check_count("seed", seed, 0, 2**64 - 1)


def check_alpha(alpha: object) -> float:
    """The share of cases that an interval may miss."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) <= 0.5:
        raise DataError(
            f"alpha={alpha!r} cannot be used. alpha is the chance that the interval misses, "
            "above 0 and at most 0.5: use alpha=0.05 for a 95% interval."
        )
    return float(alpha)

"""Checks of the options that users pass."""

import itertools
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ._errors import DataError, listing, suggest

#: The largest multiple of the drift that can be asked for.
MOST_DRIFT = 1e6


def as_real(value: object) -> float:
    """A real number as a float, which is infinite if it is too large. Anything else is NaN."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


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


def check_flag(option: str, value: object) -> bool:
    """The value as a bool, if it is one. Text such as "no" would otherwise count as true."""
    if getattr(value, "ndim", 0) or value not in (0, 1):
        raise DataError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_seed(seed: object) -> int:
    """The seed as an int."""
    return check_count("seed", seed, 0, 2**64 - 1)


_MEANING_OF_ONE = {
    "drift": "the model's error bend past the cutoff as much as it does among the controls",
    "variation": "the effect vary along the score somewhat more than real effects do",
}


def check_drift(multiple: object, option: str = "drift") -> float:
    """A multiple of a prior: that on the drift past the cutoff, or on the effect's variation."""
    if not 0 <= (number := as_real(multiple)) <= MOST_DRIFT:
        raise DataError(
            f"{option}={multiple!r} cannot be used. It is a number from 0 up: 1 lets "
            f"{_MEANING_OF_ONE[option]}, and 2 twice as much."
        )
    return number


def check_alpha(alpha: object) -> float:
    """The share of cases that an interval may miss."""
    if not 0 < (number := as_real(alpha)) <= 0.5:
        raise DataError(
            f"alpha={alpha!r} cannot be used. alpha is the chance that the interval misses, "
            "above 0 and at most 0.5: use alpha=0.05 for a 95% interval."
        )
    return number


def check_list(option: str, values: Any, most: int) -> list[Any]:
    """The values in a list, if there are no more than ``most``. One alone is a list of one."""
    if (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    ):
        return [values]
    listed = list(itertools.islice(getattr(values, "flat", values), most + 1))
    if len(listed) > most:
        raise DataError(
            f"{option} holds more than the limit of {most:,} values. Give fewer, as from "
            "numpy.linspace."
        )
    return listed

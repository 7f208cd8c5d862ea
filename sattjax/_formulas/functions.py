"""Calls of the known functions, on whole numbers, dates, text and nullable columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from . import kinds, operators, vocabulary
from .kinds import kind

#: These return one of their arguments, up to its sign, so whole numbers and dates stay exact.
_CHOOSING = frozenset({"abs", "np.abs", "np.minimum", "np.maximum", "np.clip"})


def call(name: str, function: Callable[..., Any], args: list[Any], named: dict[str, Any]) -> Any:
    """A known function that learns nothing."""
    if name == "I" or name in vocabulary.CONTRASTS:
        return function(*args, **named)
    if name == "C":
        return _categories(function, args, named)
    if name == "np.where" and len(args) == 3 and not named:
        return _where(*args)
    given = {kind(value) for value in (*args, *named.values()) if value is not None}
    if name in _CHOOSING and (given <= set("iuf") or given in ({"M"}, {"m"})):
        return function(*args, **named)
    floats = {key: kinds.as_floats(value) for key, value in named.items()}
    return function(*map(kinds.as_floats, args), **floats)


def finished(value: Any) -> Any:
    """A term's value in the types that a design matrix takes, with times in days."""
    if kind(value) == "c":
        raise ValueError("it gives complex numbers")
    if hasattr(value, "__formulaic_metadata__"):
        return value
    value = kinds.without_nullable(kinds.as_days(value))
    is_text = isinstance(value, pd.Series | np.ndarray) and kind(value) in "OU"
    if is_text and value.ndim == 1 and not isinstance(value.dtype, pd.CategoricalDtype):
        return pd.Series(value, dtype=object)
    return value


def check_known_levels(values: Any, levels: Any) -> None:
    """Refuse a value outside the levels, which would get the dummies of the first level."""
    if extra := set(pd.unique(pd.Series(values).dropna())).difference(levels):
        shown = ", ".join(sorted(repr(str(level)) for level in extra)[:8])
        raise ValueError(f"it has values outside of its levels, such as {shown}")


def _categories(function: Callable[..., Any], args: list[Any], named: dict[str, Any]) -> Any:
    values, *rest = args
    if kind(values) in "Mm":
        values = pd.Series(values).map(str, na_action="ignore")
    values = finished(values)
    if named.get("levels") is not None:
        if len(named["levels"]) > _limits.LEVELS:
            raise ValueError(f"it is over the limit of {_limits.LEVELS:,} levels")
        check_known_levels(values, named["levels"])
    return function(values, *rest, **named)


def _where(condition: Any, first: Any, second: Any) -> Any:
    if kinds.is_nullable(condition):
        condition = condition.fillna(False if kind(condition) == "b" else 0)
    condition = np.asarray(kinds.without_nullable(condition))
    choices = [first, second]
    if all(kind(choice) in "OUS" for choice in choices) or any(
        isinstance(choice, str | bytes) for choice in choices
    ):
        if "M" not in map(kind, choices):
            return np.where(condition, *map(_as_labels, choices))
        choices = [operators.comparable(first, second), operators.comparable(second, first)]
    same_times = {kind(choice) for choice in choices} in ({"M"}, {"m"})
    if condition.ndim == 1 and (same_times or any(map(kinds.is_nullable, choices))):
        columns = [pd.Series(choice, pd.RangeIndex(len(condition))) for choice in choices]
        if same_times:
            return columns[0].where(condition.astype(bool), columns[1])
        if {kind(column) for column in columns} == {"i"}:
            return columns[0].astype("Int64").where(condition.astype(bool), columns[1])
    return np.where(condition, *(kinds.without_nullable(kinds.as_days(c)) for c in choices))


def _as_labels(value: Any) -> np.ndarray:
    """As objects, since NumPy's own text would copy the longest label into every row."""
    if kind(value) in "biuf":
        value = np.asarray(kinds.without_nullable(value)).astype(str)
    return np.asarray(value, object)

"""Operators and the known functions on columns, bounded in time and memory."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from . import kinds
from .kinds import kind
from .trees import CONTRASTS

_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}  # fmt: skip
LOGIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.BitAnd: operator.and_, ast.And: operator.and_, ast.BitOr: operator.or_,
    ast.Or: operator.or_, ast.BitXor: operator.xor,
}  # fmt: skip
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
}  # fmt: skip
_YEAR_FIRST = re.compile(r"\s*\d{4}(-\d\d(-\d\d([T ].*)?)?|\d{4})?\s*")


def check_operands(values: list[Any], *, text: bool = False) -> None:
    """Refuse what would repeat text, or broadcast into more than a column's worth."""
    shapes = set()
    for value in values:
        if isinstance(value, list | tuple | dict):
            raise ValueError("a list or a basis stands where a column or a number is needed")
        if not text and kind(value) not in "biufMm":
            raise ValueError("text or a category stands where a number is needed")
        shapes.add(np.shape(value))
    if len(shapes - {()}) > 1:
        raise ValueError("its parts have different shapes")


def binary(sign: ast.AST, left: Any, right: Any, *, bounded: bool) -> Any:
    """``left sign right``."""
    if kind(left) == "M" or kind(right) == "M":
        return _date_arithmetic(sign, left, right)
    if bounded:
        check_operands([left, right])
    both_whole = kind(left) in "iu" and kind(right) in "iu"
    if type(sign) in LOGIC:
        if not bounded and both_whole:
            return LOGIC[type(sign)](left, right)
        return LOGIC[type(sign)](truth(left), truth(right))
    operation = _BINARY[type(sign)]
    if kind(left) == "m" or kind(right) == "m":
        both_durations = kind(left) == kind(right) and isinstance(sign, ast.Add | ast.Sub)
        if not both_durations:
            left, right = kinds.as_days(left), kinds.as_days(right)
    elif isinstance(left, int) and isinstance(right, int):
        if bounded:  # Python's integers have no limit, so 9**9**9 would never finish.
            rough = operation(float(left), float(right))
            return operation(left, right) if abs(rough) < 2**64 else rough
    elif kind(left) in "biu" and kind(right) in "biu" and not kind(left) == kind(right) == "b":
        return _whole_arithmetic(sign, left, right)
    return operation(left, right)


def check_remainder(dividend: Any) -> None:
    """Refuse the remainder of a number whose last digits have been lost."""
    if kind(dividend) == "f" and kinds.largest(dividend) > kinds.EXACT:
        raise ValueError(
            "% needs every digit, but floating-point numbers above 9e15 have lost their last "
            "ones. Read the column as whole numbers"
        )


def unary(sign: ast.AST, value: Any) -> Any:
    """``sign value``."""
    if isinstance(sign, ast.Invert | ast.Not):
        return ~truth(value)
    if kind(value) == "M" or (kind(value) == "u" and np.ndim(value)):
        value = kinds.as_floats(value)
    return -value if isinstance(sign, ast.USub) else +value


def compare(sign: ast.AST, left: Any, right: Any, *, bounded: bool) -> Any:
    """One comparison. ``in`` tests each row against a list."""
    if isinstance(sign, ast.In | ast.NotIn):
        if np.ndim(left) != 1 or not isinstance(right, list | tuple):
            raise ValueError("`in` needs a column on its left and a list on its right")
        return is_in(left, right) ^ isinstance(sign, ast.NotIn)
    lists = [side for side in (left, right) if isinstance(side, list | tuple)]
    column = right if isinstance(left, list | tuple) else left
    means_in = isinstance(column, pd.Series) and lists and (bounded or len(lists[0]) != len(column))
    if means_in and isinstance(sign, ast.Eq | ast.NotEq):
        word = "in" if isinstance(sign, ast.Eq) else "not in"
        raise ValueError(f"a column is compared with a list. Write `{word}`: g {word} [1, 2]")
    if bounded:
        check_operands([left, right], text=True)
    if isinstance(sign, ast.Is | ast.IsNot) and (np.ndim(left) or np.ndim(right)):
        raise ValueError("`is` does not work row by row. Write ==, or x.isna() for missing values")
    left, right = comparable(left, right), comparable(right, left)
    if isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        _check_text_order(left, right)
    return _COMPARISONS[type(sign)](left, right)


def is_in(column: Any, choices: list[Any] | tuple[Any, ...]) -> pd.Series:
    """Whether each row's value is among the choices."""
    if kind(column) == "m":
        column = kinds.as_days(column)
        choices = [kinds.as_days(_duration(choice)) for choice in choices]
    elif kind(column) == "M":
        choices = [comparable(choice, column) for choice in choices]
    return pd.Series(column).isin(choices)


def truth(value: Any) -> Any:
    """Booleans from booleans, or from 0 and 1. A missing value stays missing."""
    if kind(value) == "b":
        return value if np.ndim(value) else np.bool_(value)
    array = np.asarray(kinds.without_nullable(value))
    if array.dtype.kind not in "iuf" or not np.all((array == 0) | (array == 1) | (array != array)):
        raise ValueError(
            "&, |, ^ and ~ need True and False, or 0 and 1. Put each comparison in brackets, "
            "and write a power with **"
        )
    if array.ndim == 1 and np.any(array != array):
        return pd.Series(array).astype("boolean")
    return value == 1 if array.ndim else np.bool_(array == 1)


def _whole_arithmetic(sign: ast.AST, left: Any, right: Any) -> Any:
    """Arithmetic on whole numbers: exact within 64 bits, and in floating point beyond them."""
    operation = _BINARY[type(sign)]
    if isinstance(sign, ast.LShift | ast.RShift | ast.MatMult | ast.Div):
        return operation(left, right)
    rough = operation(kinds.as_floats(left), kinds.as_floats(right))
    sizes = np.asarray(kinds.without_nullable(rough), np.float64)
    if isinstance(sign, ast.Mod | ast.FloorDiv):
        fits = not np.any(kinds.without_nullable(right) == 0)
    else:
        unsigned = "u" in (kind(left), kind(right))
        low, high = (0, 2.0**64) if unsigned else (-(2.0**63), 2.0**63)
        fits = not np.any((sizes < 0.999 * low) | (sizes > 0.999 * high))
    if isinstance(sign, ast.Pow) and np.any(kinds.without_nullable(right) < 0):
        fits = False
    return operation(left, right) if fits else rough


def _date_arithmetic(sign: ast.AST, left: Any, right: Any) -> Any:
    """A number beside a date counts days. Two dates differ by a duration."""
    if isinstance(left, str) or isinstance(right, str):
        left, right = comparable(left, right), comparable(right, left)
    check_operands([left, right])
    if type(sign) in LOGIC:
        raise ValueError("&, |, ^ and ~ need True and False, not dates")
    if isinstance(sign, ast.Add) and kind(left) != "M":
        left, right = right, left
    if kind(left) == "M" and isinstance(sign, ast.Add | ast.Sub):
        if kind(right) != "M":
            return _BINARY[type(sign)](
                left, right if kind(right) == "m" else kinds.as_duration(right)
            )
        if isinstance(sign, ast.Sub):
            return left - right
    return _BINARY[type(sign)](kinds.as_days(left), kinds.as_days(right))


def comparable(value: Any, other: Any) -> Any:
    """``value`` as it is compared with ``other``. Durations count in days."""
    if isinstance(getattr(value, "dtype", None), pd.PeriodDtype):
        return value
    if kind(other) == "M" and kind(value) != "M":
        if not isinstance(value, str) or not _YEAR_FIRST.fullmatch(value):
            shown = "a column of another type" if np.ndim(value) else repr(value)
            raise ValueError(
                f"a date is compared with {shown}. Compare it with a date, written with the year "
                "first and in quotes, such as '2020-01-01', or use a part such as day.dt.year"
            )
        date, zone = pd.Timestamp(value.strip()), kinds.zone_of(other)
        return date.tz_localize(zone) if date.tz is None else date
    return kinds.as_days(_duration(value)) if "m" in (kind(value), kind(other)) else value


def _duration(value: Any) -> Any:
    if isinstance(value, str) and not re.search("[A-Za-z:]", value):
        raise ValueError(f"the duration {value!r} has no unit. Write a number of days, unquoted")
    return pd.Timedelta(value) if isinstance(value, str) else value


def _check_text_order(left: Any, right: Any) -> None:
    """Text is ordered by its letters, which puts 25.03.2019 after 01.01.2020."""
    if any(isinstance(getattr(side, "dtype", None), pd.CategoricalDtype) for side in (left, right)):
        return
    for side in (left, right):
        if kind(side) not in "OU":
            continue
        examples = pd.Series(side).dropna().head(20) if np.ndim(side) == 1 else [side]
        for text in examples:
            if kinds.looks_like_a_date(text) and not _YEAR_FIRST.fullmatch(text):
                raise ValueError(
                    f"{text!r} looks like a date, but is text, which would be ordered by its "
                    "letters. Convert the column with pandas.to_datetime, and write dates with "
                    "the year first, such as '2020-01-01'"
                )


# Calls of the known functions, on whole numbers, dates, text and nullable columns.


#: These return one of their arguments, up to its sign, so whole numbers and dates stay exact.
_CHOOSING = frozenset({"abs", "np.abs", "np.minimum", "np.maximum", "np.clip"})


def call_function(
    name: str, function: Callable[..., Any], args: list[Any], named: dict[str, Any]
) -> Any:
    """A known function that learns nothing."""
    if name == "I" or name in CONTRASTS:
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
        choices = [comparable(first, second), comparable(second, first)]
    same_times = {kind(choice) for choice in choices} in ({"M"}, {"m"})
    if condition.ndim == 1 and (same_times or any(map(kinds.is_nullable, choices))):
        columns = [pd.Series(choice, pd.RangeIndex(len(condition))) for choice in choices]
        if same_times:
            return columns[0].where(condition.astype(bool), columns[1])
        if {kind(column) for column in columns} == {"i"}:
            return columns[0].astype("Int64").where(condition.astype(bool), columns[1])
    return np.where(condition, *(kinds.without_nullable(kinds.as_days(c)) for c in choices))


def _as_labels(value: Any) -> np.ndarray:
    """Labels as objects, since NumPy's own text would copy the longest label into every row."""
    if kind(value) in "biuf":
        value = np.asarray(kinds.without_nullable(value)).astype(str)
    return np.asarray(value, object)

"""The kinds of value in an expression: numbers, dates, durations and text."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

#: Beyond this, floating-point numbers skip some whole numbers.
EXACT = 2**53
_MICROSECONDS_A_DAY = 86_400_000_000
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_TEXT = re.compile(
    rf"""\s*(?: \d\d?([./-])\d\d?\1\d\d(?:\d\d)?
              | \d{{4}}([./-])\d\d?\2\d\d?
              | \d\d?[ ./-]*{_MONTH}[ ,/-]*\d\d(?:\d\d)?
              | {_MONTH}[ ]\d\d?,?[ ]\d{{4}}
         )(?:[ T,]+\d\d?:\d\d.*)?\s*""",
    re.VERBOSE | re.IGNORECASE,
)


def kind(value: Any) -> str:
    """NumPy's letter for the value's type: b, i, u or f for numbers, M or m for times."""
    if isinstance(value, datetime.datetime | datetime.timedelta):
        return "M" if isinstance(value, datetime.datetime) else "m"
    if isinstance(value, int | float | complex):
        return np.asarray(value).dtype.kind
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def is_nullable(value: Any) -> bool:
    """Whether this is a column of numbers or booleans that marks missing values with pd.NA."""
    is_extension = isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype)
    return is_extension and kind(value) in "biuf"


def looks_like_a_date(value: Any) -> bool:
    """Whether this is text that spells a date in any usual way, such as 25.03.2019."""
    return isinstance(value, str) and len(value) < 60 and _DATE_TEXT.fullmatch(value) is not None


def as_floats(value: Any) -> Any:
    """Whole numbers, booleans and times as float64, with times in days. The rest is unchanged."""
    if kind(value) in "Mm":
        return as_days(value)
    if kind(value) not in "biu":
        return value
    if np.ndim(value) == 0:
        return float(value)
    return value.astype("Float64" if is_nullable(value) else np.float64)


def counted(value: Any) -> Any:
    """A column of booleans as 0 and 1. The rest is unchanged."""
    if kind(value) != "b" or np.ndim(value) == 0:
        return value
    return value.astype("Int64" if is_nullable(value) else np.int64)


def is_narrow(value: Any) -> bool:
    """Whether this is a column of floats of fewer than 64 bits."""
    return isinstance(value, pd.Series) and kind(value) == "f" and value.dtype.itemsize < 8


def widened(value: Any) -> Any:
    """A column of narrow floats in 64 bits. Any other value is unchanged."""
    if not is_narrow(value):
        return value
    return value.astype("Float64" if is_nullable(value) else "float64")


def without_nullable(value: Any) -> Any:
    """A nullable column as NumPy's type: float64 with NaN, if it has missing values."""
    if not is_nullable(value):
        return value
    if value.hasnans:
        return pd.Series(value.to_numpy(np.float64, na_value=np.nan), value.index)
    return value.astype(value.dtype.numpy_dtype)


def as_days(value: Any) -> Any:
    """Dates as days from 1970, and durations as days. The rest is unchanged."""
    if kind(value) not in "Mm":
        return value
    column = pd.Series(value if np.ndim(value) else [value])
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    days = count_days(column.to_numpy())
    return pd.Series(days, column.index) if np.ndim(value) else float(days[0])


def count_days(times: np.ndarray) -> np.ndarray:
    """Times in days, counted in one unit so that their stored units make no difference."""
    microseconds = times.astype(f"{times.dtype.kind}8[us]").astype(np.int64)
    return np.where(np.isnat(times), np.nan, microseconds / _MICROSECONDS_A_DAY)


def as_duration(days: Any) -> Any:
    """A number of days, or a column of them, to the microsecond."""
    microseconds = np.round(without_nullable(as_floats(days)) * _MICROSECONDS_A_DAY)
    return pd.to_timedelta(microseconds, unit="us")


def as_date(days: Any, zone: datetime.tzinfo | None = None) -> Any:
    """The inverse of ``as_days`` for dates."""
    start = pd.Timestamp(0, unit="us", tz=None if zone is None else "UTC")
    return (start if zone is None else start.tz_convert(zone)) + as_duration(days)


def zone_of(dates: Any) -> Any:
    """The time zone of a date or of a column of dates, if it has one."""
    return getattr(getattr(dates, "dtype", dates), "tz", None)


def largest(value: Any) -> float:
    """The largest finite magnitude among numbers."""
    sizes = np.abs(np.asarray(without_nullable(value), np.float64))
    return float(np.max(sizes, where=np.isfinite(sizes), initial=0))


def settled(value: Any) -> Any:
    """A column of Python objects as numbers or booleans, where that is all that it holds."""
    if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1 or value.dtype != object:
        return value
    found = pd.api.types.infer_dtype(value, skipna=True)
    nullable = {"boolean": "boolean", "integer": "Int64"}
    if found in nullable:
        try:
            column = pd.Series(value).astype(nullable[found])
        except (OverflowError, TypeError):  # Whole numbers of 64 bits or more.
            return value
        return column if column.hasnans else without_nullable(column)
    if found in ("floating", "mixed-integer-float", "integer-na"):
        return pd.to_numeric(pd.Series(value)).astype(np.float64)
    return value


# Columns as an expression sees them: in their own types, and in the same types for new rows.


TYPES = ("number", "integer", "boolean", "text", "category", "ordered", "date", "duration")
_RESPELT = ("floating", "boolean", "mixed-integer-float", "decimal")


def type_of(stored: pd.Series, read: np.ndarray | pd.Categorical) -> str:
    """The name of a column's type. ``read`` is the column as numbers or as categories."""
    if kind(stored) in "Mm" and not isinstance(read, pd.Categorical):
        return "date" if kind(stored) == "M" else "duration"
    if isinstance(read, pd.Categorical):
        if not isinstance(stored.dtype, pd.CategoricalDtype):
            return "text"
        return "ordered" if read.ordered else "category"
    return {"b": "boolean", "i": "integer", "u": "integer"}.get(_own_kind(stored), "number")


def as_operand(
    stored: pd.Series, read: np.ndarray | pd.Categorical, type_name: str, levels: list[Any] | None
) -> pd.Series:
    """The column in the named type. ``levels`` are all those of a category, used or not."""
    if type_name in ("date", "duration"):
        if kind(stored) in "Mm":
            return stored
        days = pd.Series(read)  # Plots of effects hold times as days.
        return pd.Series(as_date(days) if type_name == "date" else as_duration(days))
    if type_name == "text":
        return stored if isinstance(stored.dtype, pd.StringDtype) else stored.astype(object)
    if isinstance(read, pd.Categorical):
        every = pd.Index(levels or read.categories, dtype=object)
        return pd.Series(read.set_categories(every, ordered=type_name == "ordered"))
    return _as_number(stored, read, type_name)


def retyping(stored: pd.Series) -> str | None:
    """If a column's operand may not act as the column does in pandas: why, and the remedy."""
    column = f"data[{stored.name!r}]"
    if isinstance(stored.dtype, pd.CategoricalDtype):
        if stored.cat.categories.inferred_type in _RESPELT:
            return (
                "its labels are read as plain numbers, so 1.0 and True are both 1. Convert it "
                f"first, with {column}.astype(str) or .astype(float)"
            )
    elif kind(stored) == "O" and pd.api.types.infer_dtype(stored.dropna()) == "period":
        return (
            "a period is read as its first day. Compare it with a first day, or convert it "
            f"first, with {column}.dt.to_timestamp()"
        )
    elif stored.dtype == object and _own_kind(stored) == "i":
        if stored.dropna().abs().max() >= 2**64:
            return f"numbers of over 64 bits lose digits. Compare text, from {column}.astype(str)"
    elif stored.dtype == np.float16:
        return f"float16 is read as float64. Round it first, with {column}.astype(float).round(2)"
    return None


def _own_kind(stored: pd.Series) -> str:
    if stored.dtype != object:
        return stored.dtype.kind
    return {"boolean": "b", "integer": "i"}.get(pd.api.types.infer_dtype(stored, skipna=True), "f")


def _as_number(stored: pd.Series, floats: np.ndarray, type_name: str) -> pd.Series:
    """Floats in their column's stored type, nullable only where a NaN cannot mark a gap."""
    own, missing = _own_kind(stored), np.isnan(floats)
    present = floats[~missing]
    if type_name == "boolean" and np.isin(present, (0, 1)).all():
        values = pd.Series(floats).astype("boolean")
    elif own in "iu" and present.min(initial=0) >= -(2.0**63) and present.max(initial=0) < 2.0**64:
        is_long = present.max(initial=0) >= 2.0**63 and int(stored.max()) >= 2**63
        values = stored.astype("UInt64" if is_long else "Int64")
    elif type_name == "integer" and np.all(present % 1 == 0) and largest(floats) < EXACT:
        values = pd.Series(floats).astype("Int64")
    else:
        is_single = own == "f" and getattr(stored.dtype, "itemsize", 8) == 4
        values = pd.Series(floats.astype(np.float32) if is_single else floats)
        if is_nullable(stored):
            values = values.astype("Float32" if is_single else "Float64")
    return values if missing.any() else without_nullable(values)

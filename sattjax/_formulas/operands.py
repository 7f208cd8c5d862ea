"""Columns as an expression sees them: in their own types, and in the same types for new rows."""

from typing import Any

import numpy as np
import pandas as pd

from . import kinds

TYPES = ("number", "integer", "boolean", "text", "category", "ordered", "date", "duration")
_RESPELT = ("floating", "boolean", "mixed-integer-float", "decimal")


def type_of(stored: pd.Series, read: np.ndarray | pd.Categorical) -> str:
    """The name of a column's type. ``read`` is the column as numbers or as categories."""
    if kinds.kind(stored) in "Mm" and not isinstance(read, pd.Categorical):
        return "date" if kinds.kind(stored) == "M" else "duration"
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
        if kinds.kind(stored) in "Mm":
            return stored
        days = pd.Series(read)  # Plots of effects hold times as days.
        return pd.Series(kinds.as_date(days) if type_name == "date" else kinds.as_duration(days))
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
    elif kinds.kind(stored) == "O" and pd.api.types.infer_dtype(stored.dropna()) == "period":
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
    """Nullable only where a value is missing, and is not a float's NaN."""
    own, missing = _own_kind(stored), np.isnan(floats)
    present = floats[~missing]
    if type_name == "boolean" and np.isin(present, (0, 1)).all():
        values = pd.Series(floats).astype("boolean")
    elif own in "iu" and present.min(initial=0) >= -(2.0**63) and present.max(initial=0) < 2.0**64:
        is_long = present.max(initial=0) >= 2.0**63 and int(stored.max()) >= 2**63
        values = stored.astype("UInt64" if is_long else "Int64")
    elif (
        type_name == "integer" and np.all(present % 1 == 0) and kinds.largest(floats) < kinds.EXACT
    ):
        values = pd.Series(floats).astype("Int64")
    else:
        is_single = own == "f" and getattr(stored.dtype, "itemsize", 8) == 4
        values = pd.Series(floats.astype(np.float32) if is_single else floats)
        if kinds.is_nullable(stored):
            values = values.astype("Float32" if is_single else "Float64")
    return values if missing.any() else kinds.without_nullable(values)

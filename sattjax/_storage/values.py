"""Values to JSON and arrays, and back. Only the listed types can be built from a file."""

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._data.columns import zone_named
from .schema import RECORDS, Record, require


class Encoder:
    """Gathers arrays while turning a record into JSON."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, Record):
            return {value.tag: {name: self(part) for name, part in value.fields.items()}}
        tag, parts = self._parts(value)
        return {tag: parts if tag == "array" else self(parts)}

    def _parts(self, value: Any) -> tuple[str, Any]:
        match value:
            case np.ndarray() if value.dtype.kind in "biufmM":
                if id(value) not in self._seen:
                    self._seen[id(value)] = len(self.arrays)
                    self.arrays.append(value)
                return "array", self._seen[id(value)]
            case dict():
                return "dict", [list(pair) for pair in value.items()]
            case tuple():
                return "tuple", list(value)
            case pd.Categorical():
                return "categories", [value.codes, value.categories, bool(value.ordered)]
            case pd.Index():
                return _index_parts(value)
            case pd.Interval():
                return "interval", [value.left, value.right, value.closed]
            case pd.Period():
                return "period", [value.ordinal, value.freqstr]
            case decimal.Decimal():
                return "decimal", [str(value)]
            case _ if value is pd.NA or value is pd.NaT:
                return "gap", []
            case np.datetime64():
                return self._parts(pd.Timestamp(value))
            case datetime.timedelta() | np.timedelta64():
                return "duration", [pd.Timedelta(value).isoformat()]
            case bytes():
                return "bytes", [value.hex()]
            case datetime.datetime():
                return "time", [value.isoformat()]
            case datetime.date():
                return "date", [value.isoformat()]
        return "text", [str(value)]


def _index_parts(index: pd.Index) -> tuple[str, list[Any]]:
    if isinstance(index, pd.MultiIndex):
        return "multi-index", [index.get_level_values(i) for i in range(index.nlevels)]
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step, index.name]
    if isinstance(index, pd.CategoricalIndex):
        return "index", [index.array, index.name]
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned index", [index.tz_convert(None), _zone_name(index)]
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM"
    return "index", [index.to_numpy() if plain else index.tolist(), index.name]


def _zone_name(index: pd.DatetimeIndex) -> str:
    """A name that ``zone_named`` reads. Failing that the offset, or UTC: the same instants."""
    clock = index.tz_localize(None)
    offsets = (clock - index.tz_convert(None)).dropna().unique()
    fixed = [str(datetime.timezone(offset)) for offset in offsets[:1]]
    for name in (str(index.tz), *fixed):
        if index.tz_convert(zone_named(name)).tz_localize(None).equals(clock):
            return name
    return "UTC"


def _range(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    require(len(range(start, stop, step)) <= _limits.ROWS, "an index is too long")
    return pd.RangeIndex(start, stop, step, name=name)


def _index(values: Any, name: Any) -> pd.Index:
    require(not isinstance(values, pd.RangeIndex), "an index is malformed")
    return pd.Index(values, name=name, tupleize_cols=False)


def _levels(*levels: pd.Index) -> pd.MultiIndex:
    require(all(_is_stored(level) for level in levels), "an index is malformed")
    return pd.MultiIndex.from_arrays(levels)


def _categories(codes: np.ndarray, levels: pd.Index, ordered: bool) -> pd.Categorical:
    require(isinstance(codes, np.ndarray) and _is_stored(levels), "a category is malformed")
    return pd.Categorical.from_codes(codes, levels, ordered)


def _is_stored(index: Any) -> bool:
    """A range takes no room in a file, so a huge one must not be spelt out in memory."""
    return isinstance(index, pd.Index) and (
        not isinstance(index, pd.RangeIndex) or len(index) < 1e7
    )


def _pairs(*pairs: list[Any]) -> dict[Any, Any]:
    require(all(isinstance(pair, list) for pair in pairs), "a table is malformed")
    return dict(pairs)


_BUILDERS: dict[str, Any] = {
    "dict": _pairs,
    "tuple": lambda *items: items,
    "categories": _categories,
    "index": _index,
    "multi-index": _levels,
    "range": _range,
    "zoned index": lambda index, zone: index.tz_localize("UTC").tz_convert(zone_named(zone)),
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "decimal": decimal.Decimal,
    "gap": lambda: None,
    "time": lambda text: pd.Timestamp(str(text)),
    "duration": pd.Timedelta,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "text": str,
}


def decode(value: Any, arrays: list[np.ndarray], upgrade: Callable[[Record], Record]) -> Any:
    """The inverse of ``Encoder``. Each record passes through ``upgrade``."""
    if isinstance(value, list):
        return [decode(item, arrays, upgrade) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    if tag == "array":
        return arrays[parts]
    if tag in RECORDS:
        return upgrade(Record(tag, {k: decode(v, arrays, upgrade) for k, v in parts.items()}))
    require(isinstance(parts, list), f"a value of type {tag!r} is malformed")
    return _BUILDERS[tag](*decode(parts, arrays, upgrade))

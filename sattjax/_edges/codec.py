"""Records to JSON and arrays, and back. Only the listed types can be built from a file."""

import dataclasses
import datetime
import decimal
from typing import Any

import numpy as np
import pandas as pd

from .._front.analysis import Analysis, Result
from .._front.design import Design
from .._front.effects.features import Features, ScoreModel
from .._front.effects.model import Effects
from .._front.effects.networks import Networks
from .._front.effects.spline import Splines
from .._front.settings import Settings
from .._front.study import Study
from .._front.terms import Terms

#: These names, and the records' fields, are the file format: changing one needs a migration.
_RECORDS: dict[str, Any] = {
    "analysis": Analysis,
    "design": Design,
    "effects": Effects,
    "features": Features,
    "networks": Networks,
    "result": Result,
    "score model": ScoreModel,
    "settings": Settings,
    "splines": Splines,
    "study": Study,
    "terms": Terms,
}
_NAMES = {record: name for name, record in _RECORDS.items()}


class Encoder:
    """Gathers arrays while turning a record into JSON."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if type(value) in _NAMES:
            saved = [f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
            return {_NAMES[type(value)]: {name: self(getattr(value, name)) for name in saved}}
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
        return "zoned index", [index.tz_convert(None), str(index.tz)]
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM"
    return "index", [index.to_numpy() if plain else index.tolist(), index.name]


_BUILDERS: dict[str, Any] = {
    "dict": lambda *pairs: dict(pairs),
    "tuple": lambda *items: items,
    "categories": pd.Categorical.from_codes,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "multi-index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "zoned index": lambda index, zone: index.tz_localize("UTC").tz_convert(zone),
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "decimal": decimal.Decimal,
    "gap": lambda: None,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "text": str,
}


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of ``Encoder``."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    if tag == "array":
        return arrays[parts]
    if tag in _RECORDS:
        return _RECORDS[tag](**{name: decode(part, arrays) for name, part in parts.items()})
    return _BUILDERS[tag](*decode(parts, arrays))

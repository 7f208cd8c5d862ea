"""Columns of plain numbers, such as programs write, which Arrow converts without our help.

What a number shows of the decimal mark, and whether it may be a code such as 007, depends only on
its shape: its text with 1 for each digit from 1 to 9. So a column keeps its few distinct shapes,
which the usual rules judge, and can let go of its text.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .cells import LONG, TEXT, MissingValues, Reading, buffers, from_buffers
from .columns import Column, Evidence, Style, TextColumn, may_be_codes, may_merge, style_of

_FLOAT, _DICTIONARY = pa.float64(), pa.dictionary(pa.int32(), TEXT)
#: Arrow reads no +1 as an integer, and -0 would lose its sign.
_NOT_INTEGER = (b".", b",", b"+", b"-0")
_TO_SHAPE = bytes.maketrans(b"23456789", b"11111111")
#: A column with no more values than this, in four times as many rows, is parsed once a value.
_FEW_VALUES = 1000


class Numbers(NamedTuple):
    """Some rows of a column: their values, their shapes, and the texts that were missing values."""

    values: np.ndarray
    shapes: frozenset[str] = frozenset()
    missing: frozenset[str] = frozenset()


def parse_numbers(cells: pa.Array, missing: MissingValues) -> Numbers | None:
    """The cells as numbers, or None unless each is a plain number or a missing value."""
    if cells.type == _FLOAT:
        values = cells.to_numpy(zero_copy_only=False)
        # Arrow also takes words such as nan(1) for numbers.
        return Numbers(values) if np.count_nonzero(np.isnan(values)) == cells.null_count else None
    if cells.type == _DICTIONARY:
        if (distinct := parse_numbers(cells.dictionary, missing)) is None:
            return None
        values = pa.array(distinct.values).take(cells.indices).to_numpy(zero_copy_only=False)
        return distinct._replace(values=values)
    # A cell that does not end in a digit has to be a missing value.
    bounds, raw = buffers(cells)
    filled = bounds[1:] > bounds[:-1]
    odd = filled & (raw.take(bounds[1:] - 1) - ord("0") > 9) if len(raw) else filled
    if missing.given:
        odd |= filled & np.asarray(pc.is_in(cells, pa.array(missing.given, TEXT)))
    others = frozenset(cells.filter(odd).unique().to_pylist() if odd.any() else ())
    if not all(map(missing.among_numbers, others)):
        return None
    if (present := filled & ~odd).all():
        return _parse_figures(bounds, raw)
    if others:
        numbers = _parse_figures(*buffers(cells.filter(present)))
    else:  # Empty cells have no bytes to remove.
        numbers = _parse_figures(np.append(bounds[:-1][present], bounds[-1]), raw)
    if numbers is None:
        return None
    values = np.full(len(cells), np.nan)
    values[present] = numbers.values
    return Numbers(values, numbers.shapes, others)


def _parse_figures(bounds: np.ndarray, raw: np.ndarray) -> Numbers | None:
    """The numbers in cells that end in a digit, given as ``buffers`` gives them."""
    text, lengths = raw.tobytes(), np.diff(bounds)
    if b"." in text and b"," in text:
        return None
    figures = from_buffers(bounds, text.replace(b",", b"."))
    whole = raw.max(initial=0) <= ord("9") and not any(sign in text for sign in _NOT_INTEGER)
    try:
        figures[:1].cast(_FLOAT)  # A cast is slow to fail on many cells.
        values = figures.cast(pa.int64() if whole else _FLOAT).to_numpy()
    except pa.ArrowInvalid:
        return None
    first = raw.take(bounds[:-1])
    if whole and not np.any((first == ord("0")) & (lengths > 1)):
        # Of whole numbers without a leading zero, only the count of digits can matter.
        counts = np.flatnonzero(np.bincount(lengths - (first == ord("-"))))
        return Numbers(values, frozenset("1" * count for count in counts))
    all_shapes = from_buffers(bounds, text.translate(_TO_SHAPE))
    if not _is_quantity(shapes := frozenset(all_shapes[:10].to_pylist())):
        shapes = frozenset(all_shapes.unique().to_pylist())
    return Numbers(values, shapes)


def _style(shapes: frozenset[str]) -> Style:
    return style_of([(shape, 1) for shape in shapes], len(shapes))


def _is_quantity(shapes: frozenset[str]) -> bool:
    """Whether shapes prove their decimal mark and cannot be codes, so that no other can matter."""
    return not may_be_codes(shapes) and _style(shapes).evidence == Evidence.FIRM


class NumberColumn:
    """A column of plain numbers and missing values, which grows a block at a time."""

    def __init__(self, missing: MissingValues, as_text: Callable[[], TextColumn]) -> None:
        self._missing, self._as_text = missing, as_text
        self._values, self._count = np.empty(0, np.int64), 0
        self._shapes: frozenset[str] = frozenset()
        self._missing_texts: frozenset[str] = frozenset()
        self.style, self.empty = Style(), True
        #: The decimal marks in its cells.
        self.marks: set[str] = set()
        #: The type in which Arrow can best hand over the next block.
        self.arrow_type = TEXT

    def add(self, numbers: Numbers | None, share: float) -> bool:
        """Take the next rows, if they are plain numbers. They are about this share of all."""
        if numbers is None:
            return False
        self._missing_texts |= numbers.missing
        if not numbers.shapes <= self._shapes:
            self._shapes |= numbers.shapes
            self.marks = set(".,").intersection("".join(self._shapes))
            if _is_quantity(self._shapes):
                self.arrow_type = _FLOAT
            elif self.empty and len(pd.unique(numbers.values[: 4 * _FEW_VALUES])) <= _FEW_VALUES:
                self.arrow_type = _DICTIONARY
        if self.arrow_type == _FLOAT and not self._missing_texts <= self._missing.texts:
            self.arrow_type = TEXT  # Arrow is told only of the codes that hold in every column.
        self.empty = not (self._shapes or self._missing_texts)
        start, self._count = self._count, self._count + len(numbers.values)
        dtype = np.result_type(self._values, numbers.values)
        if self._count > len(self._values) or dtype != self._values.dtype:
            # Room that is never written to takes no memory.
            room = max(int(1.2 * len(numbers.values) / share), self._count + start)
            old, self._values = self._values, np.empty(room, dtype)
            self._values[:start] = old[:start]
        self._values[start : self._count] = numbers.values
        return True

    def finish(self) -> bool:
        """Settle the style, and say whether the column can do without a look at its text."""
        shapes = self._shapes
        values = self._values = self._values[: self._count]
        self.style = _style(shapes)
        if len(self.marks) > 1 or may_merge(shapes):
            return False
        if not shapes:  # A column of "-" alone is text.
            return self._missing_texts <= self._missing.texts
        if self.style.undecided and any(len(shape.lstrip("+-")) == 3 for shape in shapes):
            return False  # Whether there are numbers like 987 depends on their digits.
        if values.dtype == np.int64 and not self._missing.given:
            return True
        if not -LONG < np.nanmin(values) <= np.nanmax(values) < LONG:
            return False
        if all(shape.lstrip("+-").isdigit() for shape in shapes) and not np.isnan(values).any():
            self._values = values.astype(np.int64)
        return True

    def first_ambiguous(self) -> tuple[str, int]:
        """The first number that reads two ways, and its line."""
        return self._as_text().first_ambiguous()

    def values(self, name: str, mark: str | None) -> Any:
        """The column under a decimal mark."""
        if self.marks - {mark}:
            return self._as_text().values(name, mark)
        if self._missing.given and (missing := self._missing.find(self._values, mark or ".")).any():
            return np.where(missing, np.nan, self._values)
        return self._values


def arrow_conversion(columns: Mapping[int, NumberColumn], missing: MissingValues) -> dict[str, Any]:
    """Arrow's options to convert the columns at these places as it parses, if that is quicker."""
    types = {str(j): column.arrow_type for j, column in columns.items()}
    marks = set().union(*(c.marks for c in columns.values() if c.arrow_type == _FLOAT))
    if set(types.values()) <= {TEXT} or len(marks) > 1:
        return {}
    return {
        "column_types": types,
        "decimal_point": max(marks, default="."),
        "null_values": missing.texts,
        # A column that is empty so far may be left out, but not if it has an NA.
        "strings_can_be_null": not any(column.empty for column in columns.values()),
    }


def read_column(cells: pa.ChunkedArray, line_of: Callable[[int], int], reading: Reading) -> Column:
    """A column whose text is at hand. ``line_of`` gives the line of a row."""
    missing = reading.options.missing
    column = NumberColumn(missing, lambda: TextColumn(cells, line_of, reading))
    parts = [part for part in cells.chunks if len(part)]
    added = (column.add(parse_numbers(part, missing), len(part) / len(cells)) for part in parts)
    plain = not reading.sheet_fractions and all(added) and column.finish()
    return column if plain else TextColumn(cells, line_of, reading)

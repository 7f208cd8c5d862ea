"""Columns that are plainly numbers or words, read by Arrow just as ``columns`` would read them."""

import re
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .cells import LONG, TEXT, layout
from .columns import Cells, Column, as_text, may_be_codes, may_merge
from .marks import Proof, Style, style_of
from .options import Reading

FLOAT, CODED = pa.float64(), pa.dictionary(pa.int32(), TEXT)
_ZERO, _NINE, _MINUS = b"09-"
#: Longer cells are left to the careful path, so that a length fits in a shape.
_LONGEST = 63
#: Arrow's fixed costs are repaid on about this many rows.
_FEW_ROWS = 100
#: A column with no more values than this, in four times as many rows, is parsed once a value.
_FEW_VALUES = 1000
#: Not the letters that begin inf, NA, true and false.
_BEGINS_A_WORD = np.isin(np.arange(256), list(b"abcdeghjklmopqrsuvwxyzABCDEGHJKLMOPQRSUVWXYZ"))


class DoubtError(Exception):
    """The careful path might read this file differently."""


def plain_column(cells: pa.ChunkedArray, lines: np.ndarray, reading: Reading) -> Column | None:
    """A column that the careful path has split, if it is long and is plainly numbers or words."""
    if len(cells) < _FEW_ROWS or reading.stored:
        return None
    if len(cells) < 1000 * cells.num_chunks:
        cells = pa.chunked_array([cells.combine_chunks()])
    column = Numbers(reading, lambda: Cells(cells, lines, reading))
    column.expected = len(cells)
    if all(column.add(column.parse(part)) for part in cells.chunks if len(part)):
        return column if column.finish() else None
    return plain_words(cells, reading)


def plain_words(cells: pa.ChunkedArray, reading: Reading) -> Column | None:
    """A column that is text whatever its other cells are, as most begin as only words do."""
    gaps = reading.options.gaps
    if gaps.given:
        return None
    words, parts, marks = 0, [], pa.array(gaps.texts, TEXT)
    longest = max(map(len, gaps.texts))
    for part in cells.chunks:
        bounds, raw = layout(part)
        lengths = np.diff(bounds)
        word = known = lengths > 0
        if len(raw):
            word = known & _BEGINS_A_WORD.take(raw.take(bounds[:-1], mode="clip"))
        words += int(np.count_nonzero(word))
        unsure = np.flatnonzero(known & ~word & (lengths <= longest))
        if len(unsure):
            known[unsure] = ~pc.is_in(part.take(unsure), marks).to_numpy(zero_copy_only=False)
        parts.append(part if known.all() else from_layout(bounds, raw, known))
    labels = pa.chunked_array(parts, TEXT)
    return _Words(labels) if 2 * words > len(labels) - labels.null_count else None


def from_layout(bounds: np.ndarray, raw: Any, known: np.ndarray | None = None) -> pa.Array:
    """An array of text over these bytes, without a copy, and null where it is not ``known``."""
    valid = None if known is None else pa.py_buffer(np.packbits(known, bitorder="little"))
    return pa.Array.from_buffers(TEXT, len(bounds) - 1, [valid, *map(pa.py_buffer, (bounds, raw))])


class _Words:
    """A column of text, with nulls at its gaps."""

    style, empty = Style(), False

    def __init__(self, labels: pa.ChunkedArray) -> None:
        self._labels = labels

    def line_of(self, tidied: str) -> int:
        raise DoubtError

    def values(self, name: str, mark: str | None) -> pd.Series:
        return as_text(self._labels)


class Piece(NamedTuple):
    """Some rows of a column of plain numbers."""

    values: np.ndarray
    #: The first cell of each shape.
    witnesses: dict[int, str]
    mark: str | None = None
    fractional: bool = False
    #: Whether a float might not hold some integer.
    long: bool = False
    #: Whether some gap is one only among numbers.
    vague: bool = False
    empty: bool = False


class Numbers:
    """A column of gaps and of numbers as programs write them, whose text need not be kept.

    What a number shows of the decimal mark, and whether it could be a padded code, depends only on
    its shape. So the first cell of each shape is kept as a witness, for the careful path's rules.
    """

    def __init__(self, reading: Reading, in_full: Callable[[], Cells] | None = None) -> None:
        self._gaps, self._in_full = reading.options.gaps, in_full
        self._values, self._count = np.empty(0, np.int64), 0
        self._witnesses: dict[int, str] = {}
        self._settled = self._fractional = self._long = self._vague = False
        self.mark: str | None = None
        #: How Arrow can best hand over the next rows.
        self.form = TEXT
        #: A guess at the number of rows, to save moving them.
        self.expected = 0
        self.style, self.empty = Style(), True

    def parse(self, cells: pa.Array) -> Piece | None:
        """The cells' numbers, unless some are not plain. Changes nothing, so threads can share."""
        if cells.type == FLOAT:
            values = cells.to_numpy(zero_copy_only=False)
            usual = np.count_nonzero(np.abs(values) < LONG) + cells.null_count
            return Piece(values, {}) if usual == len(cells) else None
        if cells.type == CODED:
            piece = self.parse(cells.dictionary)
            return piece and piece._replace(values=piece.values.take(cells.indices.to_numpy()))
        bounds, raw = layout(cells)
        if not len(raw):
            return Piece(np.full(len(cells), np.nan), {}, empty=True)
        # A cell that does not end in a digit must be a gap.
        gap = bounds[1:] == bounds[:-1]
        odd, marks = np.zeros(len(cells), bool), []
        if raw.min() < _ZERO or raw.max() > _NINE:
            odd = ~gap & (raw.take(bounds[1:] - 1, mode="clip") - _ZERO > 9)
        if odd.any():
            if not self._gaps.among_numbers(cells[int(odd.argmax())].as_py()):
                return None
            marks = cells.take(np.flatnonzero(odd)).unique().to_pylist()
            if not all(map(self._gaps.among_numbers, marks)):
                return None
        if self._gaps.given:
            odd |= pc.is_in(cells, pa.array(self._gaps.given, TEXT)).to_numpy(zero_copy_only=False)
        gap |= odd
        known = None if self._settled else self._witnesses
        if not gap.any():
            return _parse_figures(cells, known)
        values, vague = np.full(len(cells), np.nan), not self._gaps.texts.issuperset(marks)
        if gap.all():
            return Piece(values, {}, vague=vague)
        rows = np.flatnonzero(~gap)
        if odd.any():
            cells = cells.take(rows)
        else:  # Empty cells have no bytes to remove.
            cells = from_layout(np.append(bounds.take(rows), bounds[-1]), raw)
        if (piece := _parse_figures(cells, known)) is None:
            return None
        values[rows] = piece.values
        return piece._replace(values=values, vague=vague)

    def add(self, piece: Piece | None) -> bool:
        """Take the next rows, unless they are not plain or have the other decimal mark."""
        if piece is None or (piece.mark and self.mark and piece.mark != self.mark):
            return False
        self.mark, self.empty = self.mark or piece.mark, self.empty and piece.empty
        self._fractional |= piece.fractional
        self._long |= piece.long
        self._vague |= piece.vague
        if new := {s: cell for s, cell in piece.witnesses.items() if s not in self._witnesses}:
            self._witnesses |= new
            cells = list(self._witnesses.values())
            self.style = style_of(cells, [1] * len(cells), len(cells))
            # Once it has shown its mark and that it holds no codes, no further shape can matter.
            self._settled = self.style.proof == Proof.FIRM and not may_be_codes(cells)
        if self._settled:
            self.form = TEXT if self._vague else FLOAT
        elif not self._count and len(pd.unique(piece.values[: 4 * _FEW_VALUES])) <= _FEW_VALUES:
            self.form = CODED
        self._append(piece.values)
        return True

    def _append(self, values: np.ndarray) -> None:
        start, self._count = self._count, self._count + len(values)
        kind, room = np.result_type(self._values, values), len(self._values)
        if self._count > room or kind != self._values.dtype:
            # Room that is never written to takes no memory.
            grown = np.empty(max(room, self._count + start, self.expected), kind)
            grown[:start] = self._values[:start]
            self._values = grown
        self._values[start : self._count] = values

    @property
    def _whole(self) -> bool:
        return self._values.dtype.kind == "i"

    def finish(self) -> bool:
        """Whether, taken together, the cells need no closer look."""
        cells = list(self._witnesses.values())
        if may_merge(cells) or (self._vague and not cells):
            return False
        if self.style.open and any(re.fullmatch(r"[-+]?\d{3}", cell) for cell in cells):
            return False
        if self._long and (not self._whole or self._gaps.given):
            return False
        self._values = self._values[: self._count]
        if not (self._whole or self._fractional or np.isnan(self._values).any()):
            self._values = self._values.astype(np.int64)
        return True

    def _closer(self) -> Cells:
        if self._in_full is None:
            raise DoubtError
        return self._in_full()

    def line_of(self, tidied: str) -> int:
        return self._closer().line_of(tidied)

    def values(self, name: str, mark: str | None) -> Any:
        if self.mark is not None and mark != self.mark:
            return self._closer().values(name, mark)
        if self._gaps.given and (gap := self._gaps.find(self._values, mark or ".")).any():
            return np.where(gap, np.nan, self._values)
        return self._values


def _parse_figures(cells: pa.Array, known: Container[int] | None) -> Piece | None:
    """Cells that each end in a digit, as numbers. Witnesses are sought beyond any ``known``."""
    bounds, raw = layout(cells)
    text, lengths = raw.tobytes(), bounds[1:] - bounds[:-1]
    marks = [mark for mark in ".," if mark.encode() in text]
    if len(marks) > 1 or lengths.max() > _LONGEST:
        return None
    mark, lettered, figures = next(iter(marks), None), bool(raw.max() > _NINE), cells
    if mark == ",":
        figures = from_layout(bounds, text.replace(b",", b"."))
    # As an integer, -0 would lose its sign and +1 would not be read.
    whole = not (mark or lettered or b"+" in text or _has_minus_zero(text, raw))
    kind = pa.int64() if whole else pa.float64()
    try:
        if lettered or raw.min() < ord("+"):
            figures[:1].cast(kind)  # A cast that fails is slow on many cells.
        values = figures.cast(kind).to_numpy()
    except pa.ArrowInvalid:
        return None
    long = not (values.min() > -LONG and values.max() < LONG)
    if long and not whole:
        return None
    witnesses = {} if known is None else _witnesses(cells, lengths, mark, lettered, known)
    return Piece(values, witnesses, mark, bool(mark or lettered), long)


def _has_minus_zero(text: bytes, raw: np.ndarray) -> bool:
    return b"-" in text and bool(np.any((raw[:-1] == _MINUS) & (raw[1:] == _ZERO)))


def _witnesses(
    cells: pa.Array, lengths: np.ndarray, mark: str | None, lettered: bool, known: Container[int]
) -> dict[int, str]:
    """The first number of each shape: its length, sign, zeros, place of the mark and exponent."""
    bounds, raw = layout(cells)
    starts = bounds[:-1]
    first = raw.take(starts)
    signed = (first == _MINUS) | (first == ord("+"))
    flags = {6: signed, 7: (raw.take(starts + signed) if signed.any() else first) == _ZERO}
    shapes: np.ndarray = lengths.astype(np.uint32 if lettered else np.uint16)
    if mark:
        points = np.flatnonzero(raw == ord(mark))
        if len(points) != len(cells):
            points = starts + pc.find_substring(cells, mark).to_numpy()
        points += 1
        flags |= {8: raw.take(points) == _ZERO, 9: raw.take(bounds[1:] - 1) == _ZERO}
        shapes |= (points - starts).astype(np.uint16) << 10
    for bit, flag in flags.items():
        shapes |= flag * np.uint16(1 << bit)
    if lettered:
        letters = np.flatnonzero(raw > _NINE)
        exponents = np.where(raw[letters + 1] >= _ZERO, 1 << 16, 1 << 17).astype(np.uint32)
        shapes[np.searchsorted(bounds, letters, "right") - 1] |= exponents
    found = np.flatnonzero(np.bincount(shapes)) if len(shapes) > 2**12 else np.unique(shapes)
    new = (shape for shape in found.tolist() if shape not in known)
    rows = sorted(int((shapes == shape).argmax()) for shape in new)
    return {int(shapes[row]): cells[row].as_py() for row in rows}

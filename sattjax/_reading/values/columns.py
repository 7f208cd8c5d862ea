"""Columns of text to numbers, truth values or labels, and the frame of them."""

import re
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .cells import LONG, OTHER_MARK, TEXT, as_figure, buffers, tidy
from .codes import may_merge, merged_pair
from .marks import DecimalMarks, Evidence, Style, style_of
from .options import Reading

_TRUTH = {"true": True, "false": False}
_WHOLE = re.compile(r"[-+]?\d+")
_PAIR = re.compile(r"\(\d+,\d+\)")
_LIST = re.compile(r"\d+(?:,\d+){2,}")
#: The letters, but for those that begin inf, NA, true and false.
_BEGINS_A_WORD = np.isin(np.arange(256), list(b"abcdeghjklmopqrsuvwxyzABCDEGHJKLMOPQRSUVWXYZ"))
#: For Arrow: every cell that can be a number or a missing value, and some that are neither.
_CANDIDATE = (
    r"(?i)^\PL*(?:e\PL*)?$|^\PL*(?:inf|infinity|nan|null|none|n\PL*a)\PL*$|^\PL*[#.\\]"
    r"|[\x{ff01}-\x{ff5e}]"
)
_DATE = r"^[0-9]+[-/:][0-9]"
#: With more distinct cells than this, it pays to have Arrow match those patterns.
_FEW = 500


class Column(Protocol):
    """A column that waits for its decimal mark, which depends on the other columns."""

    style: Style
    empty: bool

    def first_ambiguous(self) -> tuple[str, int]:
        """The first number that reads two ways, and its line."""

    def values(self, name: str, mark: str | None) -> Any:
        """The column under a decimal mark, or as text."""


def build_frame(
    names: Sequence[str], columns: Sequence[Column], places: Sequence[int], reading: Reading
) -> pd.DataFrame:
    """The frame of the columns that have a name or a value. ``places`` count from 0."""
    marks = DecimalMarks([column.style for column in columns], reading)
    kept, values = [], []
    for name, column, place in zip(names, columns, places, strict=True):
        if name or not column.empty:
            kept.append(name or f"column {place + 1}")
            mark = marks.choose(kept[-1], column.style, column.first_ambiguous)
            values.append(column.values(kept[-1], mark))
    # Only a copy joins the columns into blocks, without which pandas complains of a wide frame.
    frame = pd.DataFrame(dict(enumerate(values)), copy=len(values) > 50)
    frame.columns = pd.Index(kept)
    return frame


class TextColumn:
    """Any column of clean cells. Each distinct cell that may be a number is read once."""

    def __init__(
        self, cells: pa.ChunkedArray, line_of: Callable[[int], int], reading: Reading
    ) -> None:
        self._line_of, self._reading, self._missing = line_of, reading, reading.options.missing
        self.empty = not any(len(buffers(part)[1]) for part in cells.chunks)
        cells = _without(cells, self._missing.given)  # The usual codes are among the candidates.
        counts = _count_candidates(cells)
        self._cells = _without(cells, self._missing.texts.intersection(counts))
        self._counts = counts = {c: n for c, n in counts.items() if c not in self._missing.texts}
        self._tidied = {cell: tidy(cell) for cell in counts}
        self._missing_if_numeric = set(filter(self._missing.among_numbers, counts))
        others = [cell for cell in counts if cell not in self._missing_if_numeric]
        total = pc.count(self._cells).as_py() - sum(counts[c] for c in self._missing_if_numeric)
        self.style = style_of([(self._tidied[cell], counts[cell]) for cell in others], total)
        if self.style.marks == {","}:
            commas = [cell for cell in counts if "," in cell]
            if commas and all(map(_PAIR.fullmatch, commas)):  # (1,2) need not be -1.2.
                self.style = self.style._replace(evidence=Evidence.CODES)
            has_lists = any(map(_LIST.fullmatch, self._tidied.values()))
            if has_lists and self.style.evidence == Evidence.CODES:
                self.style = Style()

    def first_ambiguous(self) -> tuple[str, int]:
        """The first number that reads two ways, and its line."""
        example = self.style.ambiguous[0][1]
        cell = next(cell for cell, tidied in self._tidied.items() if tidied == example)
        return example, self._line_of(pc.index(self._cells, cell).as_py())

    def values(self, name: str, mark: str | None) -> Any:
        """Numbers if most cells are numbers. Stray text is kept, for ``fit`` to name."""
        figures, missing = self._figures(mark or self._reading.options.decimal or ".")
        if mark is None:
            return self._labels(_without(self._cells, missing))
        cells = _without(self._cells, missing | self._missing_if_numeric)
        distinct = cells.unique()
        texts = distinct.to_pylist()
        kept = {cell: figures[cell] for cell in texts if cell in figures}
        words = [cell for cell in texts if cell is not None and cell not in figures]
        numbers = np.array([float(kept.get(cell, "nan")) for cell in texts])
        if all(_WHOLE.fullmatch(self._tidied[cell]) for cell in kept):
            long = [Decimal(figure) for figure in kept.values() if abs(float(figure)) >= LONG]
            bare = len(kept) == len(texts) and all(a == b for a, b in self._tidied.items())
            identifiers = long and not words and all(map(str.isdigit, kept.values()))
            if bare and all(-(2**63) <= number < 2**63 for number in long):
                numbers = np.array([int(Decimal(figure)) for figure in kept.values()], np.int64)
            elif identifiers or any(number != Decimal(float(number)) for number in long):
                return self._text(cells)  # As floats, they would run together.
        shown = {cell: self._shown(self._tidied[cell]) for cell in figures}
        spellings = [(shown[cell], figure) for cell, figure in kept.items()]
        if pair := merged_pair(spellings, may_merge(shown.values()), words, numbers.dtype == int):
            self._reading.notes.append(
                f"In column {name!r}, {pair[0]!r} and {pair[1]!r} were read as the same number. "
                "If they are different labels, put a letter before each code in the file, or "
                f"read it with pandas and dtype={{{name!r}: str}}."
            )
        rows = pc.index_in(cells, distinct).to_numpy()
        if not words:
            return numbers[rows]
        mixed = numbers.astype(object)
        mixed[[cell is not None and cell not in figures for cell in texts]] = words
        return pd.Series(mixed[rows], dtype=object).infer_objects()

    def _figures(self, mark: str) -> tuple[dict[str, str], set[str]]:
        """For each number, how Python writes it; and the numbers that are missing values."""
        figures, missing = {}, set()
        for cell, tidied in self._tidied.items():
            if figure := as_figure(tidied, mark):
                figures[cell] = figure
            either = figure or as_figure(tidied, OTHER_MARK[mark])
            if either and self._missing.has_number(either, mark):
                missing.add(cell)
        return figures, missing

    def _labels(self, cells: pa.ChunkedArray) -> Any:
        if cells.null_count == len(cells):
            return np.full(len(cells), np.nan)
        truths = {cell: _TRUTH[cell.lower()] for cell in self._counts if cell.lower() in _TRUTH}
        if sum(self._counts[cell] for cell in truths) < len(cells) - cells.null_count:
            return self._text(cells)
        values = pa.array(truths.values()).take(pc.index_in(cells, pa.array(truths, TEXT)))
        return _with_nan(values) if cells.null_count else values.to_numpy()

    def _shown(self, cell: str) -> str:
        return self._reading.sheet_fractions.get(cell, cell)

    def _text(self, cells: pa.ChunkedArray) -> pd.Series:
        """Text in the type that this version of pandas gives it."""
        if self._reading.sheet_fractions:
            cells = pa.chunked_array([map(self._shown, cells.to_pylist())], TEXT)
        kind = pd.Series([""]).dtype
        if getattr(kind, "storage", None) == "pyarrow":
            return pd.Series(kind.__from_arrow__(cells), copy=False)
        return pd.Series(_with_nan(cells), dtype=kind, copy=False)


def _with_nan(cells: pa.ChunkedArray) -> np.ndarray:
    objects = cells.to_pandas().to_numpy(object, copy=True)
    objects[cells.is_null().to_numpy()] = np.nan
    return objects


def _without(cells: pa.ChunkedArray, texts: Collection[str]) -> pa.ChunkedArray:
    """The cells, with a null for each of these texts."""
    if not texts:
        return cells
    parts, unwanted = [], pa.array(texts, TEXT)
    for part in cells.chunks:
        found = pc.is_in(part, unwanted)
        parts.append(pc.if_else(found, None, part) if found.true_count else part)
    return pa.chunked_array(parts, TEXT)


def _count_candidates(cells: pa.ChunkedArray) -> dict[str, int]:
    """How often each cell occurs, in order, leaving out those that are plainly words or dates."""
    parts = []
    for part in cells.chunks:
        bounds, raw = buffers(part)
        if len(raw):
            word = _BEGINS_A_WORD[raw.take(bounds[:-1], mode="clip")] & (np.diff(bounds) > 0)
            part = part.filter(~word)
        parts.append(part)
    counted = pa.chunked_array(parts, TEXT).drop_null().value_counts()
    if len(counted) > _FEW:
        counted = counted.filter(pc.match_substring_regex(counted.field(0), _CANDIDATE))
        counted = counted.filter(pc.invert(pc.match_substring_regex(counted.field(0), _DATE)))
    return dict(zip(counted.field(0).to_pylist(), counted.field(1).to_pylist(), strict=True))

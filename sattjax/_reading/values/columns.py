"""Columns of text to numbers, truth values or labels, without running two labels together."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .cells import LONG, OTHER_MARK, TEXT, as_figure, tidy
from .marks import Marks, Proof, Style, style_of
from .options import Reading

_TRUTH = {"true": True, "false": False}
_WHOLE = re.compile(r"[-+]?\d+")
_CODE = re.compile(r"(\d+)(?:[.,](\d+))?")
_LETTERED_CODE = re.compile(r"\d+[eE]\d+")
#: Among codes there may be one for "no answer", such as -99.0.
_DOTTED_CODE = re.compile(r"\d+[.,]\d{1,6}|-\d+[.,]0")
_PAIR = re.compile(r"\(\d+,\d+\)")
_LIST = re.compile(r"\d+(?:,\d+){2,}")
#: For Arrow: every cell that can be a number or a gap, and some that are neither.
_CANDIDATE = (
    r"(?i)^\PL*(?:e\PL*)?$|^\PL*(?:inf|infinity|nan|null|none|n\PL*a)\PL*$|^\PL*[#.\\]"
    r"|[\x{ff01}-\x{ff5e}]"
)
_DATE = r"^[0-9]+[-/:][0-9]"
#: With more cells than this, it pays to have Arrow sort them and set the words aside.
_FEW = 500
#: A column with more values than this can show that it measures something.
_FEW_CODES = 20


class Column(Protocol):
    """A column that waits for its decimal mark."""

    style: Style
    empty: bool

    def line_of(self, tidied: str) -> int:
        """The first line that has this cell."""

    def values(self, name: str, mark: str | None) -> Any:
        """The column under a decimal mark, or as text."""


def build_frame(
    names: Sequence[str], columns: Sequence[Column], places: Sequence[int], reading: Reading
) -> pd.DataFrame:
    """The frame of the columns that have a name or a value. ``places`` count from 0."""
    marks = Marks([column.style for column in columns], reading)
    kept, values = [], []
    for name, column, place in zip(names, columns, places, strict=True):
        if name or not column.empty:
            kept.append(name or f"column {place + 1}")
            mark = marks.choose(kept[-1], column.style, column.line_of)
            values.append(column.values(kept[-1], mark))
    # Only a copy joins the columns into blocks, without which pandas complains of a wide frame.
    frame = pd.DataFrame(dict(enumerate(values)), copy=len(values) > 50)
    frame.columns = pd.Index(kept)
    return frame


class Cells:
    """Any column of clean cells, read one distinct cell at a time."""

    def __init__(self, cells: pa.ChunkedArray, lines: np.ndarray | None, reading: Reading) -> None:
        self._lines, self._reading = lines, reading
        gaps = reading.options.gaps
        self._codes, self._distinct = _factorise(cells)
        self._counts = np.bincount(self._codes)
        self.empty = len(self._distinct) == 1 and self._take([0]) == [""]
        if isinstance(self._distinct, list):
            self._gap = np.array([cell in gaps.texts for cell in self._distinct])
            self._places = np.flatnonzero(~self._gap)
        else:
            self._gap = _as_mask(pc.is_in(self._distinct, pa.array(gaps.texts, TEXT)))
            self._places = np.flatnonzero(~self._gap & _candidates(self._distinct))
        texts = self._take(self._places)
        self._tidied = [tidy(text) for text in texts]
        self._vague = np.array([gaps.among_numbers(text) for text in texts], bool)
        self._bare = texts == self._tidied
        counts = np.where(self._vague, 0, self._counts[self._places])
        total = self._counts[~self._gap].sum() - self._counts[self._places[self._vague]].sum()
        self.style = style_of(self._tidied, counts.tolist(), total)
        commas = [text for text in texts if "," in text] if self.style.marks == {","} else []
        if commas and all(map(_PAIR.fullmatch, commas)):  # (1,2) need not be -1.2.
            self.style = self.style._replace(proof=Proof.CODES)
        listed = self.style.marks == {","} and self.style.proof == Proof.CODES
        if listed and any(map(_LIST.fullmatch, self._tidied)):
            self.style = Style()

    def _take(self, places: Any) -> list[str]:
        if isinstance(self._distinct, list):
            return [self._distinct[place] for place in places]
        return self._distinct.take(np.asarray(places, int)).to_pylist()

    def line_of(self, tidied: str) -> int:
        """The first line that has this cell, or 0 if the lines were not counted."""
        row = np.argmax(self._codes == self._places[self._tidied.index(tidied)])
        return 0 if self._lines is None else int(self._lines[row])

    def values(self, name: str, mark: str | None) -> Any:
        """Numbers if most cells are numbers. Stray text is kept, for ``fit`` to name."""
        gap, figures = self._figures(mark or self._reading.options.decimal or ".")
        if mark is None:
            return self._labels(gap)
        gap[self._places[self._vague]] = True
        kept = {place: figure for place, figure in figures.items() if not gap[place]}
        numbers = np.full(len(gap), np.nan)
        numbers[list(kept)] = [float(figure) for figure in kept.values()]
        strays = np.flatnonzero(~gap & np.isnan(numbers))
        words = self._take(strays)
        spelled = dict(zip(self._places.tolist(), self._tidied, strict=True))
        if all(_WHOLE.fullmatch(spelled[place]) for place in kept):
            whole = self._whole(list(kept.values()), numbers, bool(gap.any()), bool(words))
            if whole is None:
                return self._text(gap)
            numbers = whole
        shown = {p: self._reading.stored.get(spelled[p], spelled[p]) for p in figures}
        spellings = [(shown[place], figure) for place, figure in kept.items()]
        exact = numbers.dtype == np.int64
        if pair := _merged(spellings, may_merge(list(shown.values())), words, exact):
            self._reading.notes.append(
                f"In column {name!r}, {pair[0]!r} and {pair[1]!r} were read as the same number. "
                "If they are different labels, put a letter before each code in the file, or "
                f"read it with pandas and dtype={{{name!r}: str}}."
            )
        if not words:
            return numbers[self._codes]
        mixed = numbers.astype(object)
        mixed[strays] = words
        return pd.Series(mixed[self._codes], dtype=object).infer_objects()

    def _figures(self, mark: str) -> tuple[np.ndarray, dict[int, str]]:
        """Which distinct cells are gaps, by text or by number, and the figures of the numbers."""
        gap, figures = self._gap.copy(), {}
        for place, cell in zip(self._places.tolist(), self._tidied, strict=True):
            if figure := as_figure(cell, mark):
                figures[place] = figure
            if either := figure or as_figure(cell, OTHER_MARK[mark]):
                gap[place] = self._reading.options.gaps.is_number(either, mark)
        return gap, figures

    def _whole(
        self, figures: list[str], numbers: np.ndarray, gaps: bool, strays: bool
    ) -> np.ndarray | None:
        """Whole numbers as int64 if nothing is among them. None for identifiers that need text."""
        long = [Decimal(figure) for figure in figures if abs(float(figure)) >= LONG]
        if self._bare and not strays and not gaps and all(-(2**63) <= n < 2**63 for n in long):
            exact = [int(Decimal(figure)) for figure in figures] if long else numbers
            return np.array(exact, np.int64)
        identifiers = bool(long) and not strays and all(map(str.isdigit, figures))
        return None if identifiers or any(n != Decimal(float(n)) for n in long) else numbers

    def _labels(self, gap: np.ndarray) -> Any:
        if gap.all():
            return np.full(len(self._codes), np.nan)
        if np.count_nonzero(~gap) <= _FEW:
            labels = self._take(np.flatnonzero(~gap))
            if all(label.lower() in _TRUTH for label in labels):
                truths = np.full(len(gap), np.nan, object) if gap.any() else np.ones_like(gap)
                truths[~gap] = [_TRUTH[label.lower()] for label in labels]
                return truths[self._codes]
        return self._text(gap)

    def _text(self, gap: np.ndarray) -> pd.Series:
        labels, shown = self._distinct, self._reading.stored
        if shown or isinstance(labels, list):
            labels = pa.array([shown.get(cell, cell) for cell in self._take(range(len(gap)))], TEXT)
        return as_text(
            pa.chunked_array([labels.take(pa.array(self._codes, mask=gap[self._codes]))])
        )


def as_text(labels: pa.ChunkedArray) -> pd.Series:
    """Text in the type that this version of pandas gives it, with NaN for each null."""
    kind = pd.Series([""]).dtype
    if getattr(kind, "storage", None) == "pyarrow":
        return pd.Series(kind.__from_arrow__(labels), copy=False)
    objects = labels.to_pandas().to_numpy(object, copy=True)
    objects[labels.is_null().to_numpy()] = np.nan
    return pd.Series(objects, dtype=kind, copy=False)


def _factorise(cells: pa.ChunkedArray) -> tuple[np.ndarray, Any]:
    """A code for each row, and the distinct cells in order: a list, unless they are many."""
    if len(cells) <= _FEW:
        codes: dict[str, int] = {}
        return np.array([codes.setdefault(c, len(codes)) for c in cells.to_pylist()]), list(codes)
    coded = cells.dictionary_encode()
    distinct = coded.chunk(0).dictionary
    indices = np.concatenate([chunk.indices.to_numpy() for chunk in coded.chunks])
    return indices, distinct.to_pylist() if len(distinct) <= _FEW else distinct


def _as_mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def _candidates(cells: pa.Array) -> np.ndarray:
    found = _as_mask(pc.match_substring_regex(cells, _CANDIDATE))
    return found & ~_as_mask(pc.match_substring_regex(cells, _DATE)) if found.any() else found


def may_be_codes(spellings: Iterable[str]) -> bool:
    """False if a fraction has a sign, an exponent, no whole part or many places, unlike a code."""
    return all(_DOTTED_CODE.fullmatch(text) for text in spellings if "." in text or "," in text)


def may_merge(spellings: Sequence[str]) -> bool:
    """Whether numbers of these shapes could be two codes of one value, as 007 and 7 are."""
    if not may_be_codes(spellings):
        return False
    parts = [found.groups("") for found in map(_CODE.fullmatch, spellings) if found]
    padded = max((len(whole) for whole, _ in parts if whole[0] == "0"), default=0)
    if padded > 1 and any(len(whole) < padded for whole, _ in parts):
        return True
    if not any(part for _, part in parts):
        return any(map(_LETTERED_CODE.fullmatch, spellings))
    padded = max((len(part) for _, part in parts if part.endswith("0")), default=0)
    return any(0 < len(part) < padded for _, part in parts)


def _merged(
    spellings: list[tuple[str, str]], padded: bool, words: list[str], exact: bool
) -> tuple[str, str] | None:
    """Two cells that look like different codes but are one number.

    Args:
        spellings: The column's distinct numbers, as written and as figures.
        padded: What ``may_merge`` says of them.
        words: Its other cells.
        exact: Whether the numbers are held as integers.
    """
    lettered = any(re.fullmatch(r"(?=.*\d)[A-Za-z\d.]+", word) for word in words)
    first: dict[float | Decimal, tuple[str, str]] = {}
    pairs = []
    for cell, figure in spellings:
        value: Any = Decimal(figure) if exact else float(figure)
        code = (padded or lettered) and (_CODE.fullmatch(cell) or _LETTERED_CODE.fullmatch(cell))
        if not exact and abs(value) >= LONG and _CODE.fullmatch(figure.lstrip("+-")):
            other, its_figure = first.setdefault(Decimal(value), (cell, figure))
            if "e" not in its_figure.lower() and Decimal(figure) != Decimal(its_figure):
                return other, cell
        elif code and (other := first.setdefault(value, (cell, figure))[0]) != cell:
            pairs.append((other, cell))
    for pair in pairs:
        if lettered or any(re.match(r"0\d|\d+[eE]", cell) for cell in pair):
            return pair
    # Quantities typed with and without a last zero: 2 beside 2.0, or 2.05 among many others.
    measured = any(re.fullmatch(r"\d+([.,]0+)?", cell) for cell, _ in pairs) or (
        len(first) > _FEW_CODES and any(re.search(r"[.,]0\d", cell) for cell, _ in spellings)
    )
    return pairs[0] if pairs and not measured else None

"""Columns of text to numbers, truth values or labels, and the frame of them."""

import enum
import re
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError
from .cells import LONG, NUMBER, OTHER_MARK, TEXT, Reading, as_figure, buffers, option, tidy

# The decimal mark: what a column shows of it, and when that is enough to read 1,234 or 1.234.

#: Finds a column's first number that reads two ways, and its line.
Example = Callable[[], tuple[str, int]]


class Evidence(enum.IntEnum):
    """How well a column shows its decimal mark."""

    NONE = 0
    #: 1,2 may be a list of choices, and 1.2 the number of a section.
    CODES = 1
    #: 123.456.789 may be an identifier.
    GROUPS = 2
    FIRM = 3


_CODES = {
    ",": re.compile(r"\d{1,3},(?:0|[1-9]\d?)|[1-9]\d{3},[1-9]\d{3}|0\d+,\d+|\d+,|,\d"),
    ".": re.compile(r"[1-9]\d?\.[1-9]\d?|0\d+\.\d+"),
}
#: Three digits before any decimals, but not the usual ceilings and codes for "no answer".
_HUNDREDS = re.compile(r"[-+]?(?!99\d|888|777|100)[1-9]\d\d(?:[.,]\d\d?)?")


class Style(NamedTuple):
    """How a column writes its numbers.

    Attributes:
        marks: The decimal marks under which most cells are numbers. Text has none.
        evidence: For the mark, if there is just one.
        ambiguous: For "." and ",", the first cell in which it may be either kind of separator.
        grouped: Whether some cell surely has a thousands separator.
        hundreds: Whether there are numbers like 987, which belong beside 1234 and not 1.234.
    """

    marks: frozenset[str] = frozenset()
    evidence: Evidence = Evidence.NONE
    ambiguous: tuple[tuple[str, str], ...] = ()
    grouped: bool = False
    hundreds: bool = False

    @property
    def undecided(self) -> bool:
        """Whether the column's own cells leave it open how some of them are read."""
        if len(self.marks) != 1:
            return bool(self.ambiguous)
        # One slip such as 3,25 must not multiply a column like 2.345 by a thousand.
        multiplies = any(sign not in self.marks for sign, _ in self.ambiguous)
        return multiplies and not (self.grouped or self.hundreds)


def style_of(counted: Sequence[tuple[str, int]], total: int) -> Style:
    """The style of ``total`` cells, given the tidied ones that may be numbers, with counts."""
    fits, evidence = dict.fromkeys(NUMBER, 0), dict.fromkeys(NUMBER, Evidence.NONE)
    ambiguous: dict[str, str] = {}
    grouped = set()
    for cell, count in counted:
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        for mark in marks:
            fits[mark] += count
            if len(marks) == 2:
                if mark in cell:
                    ambiguous.setdefault(mark, cell)
                continue
            if OTHER_MARK[mark] in cell:
                grouped.add(mark)
            if evidence[mark] < Evidence.FIRM:
                evidence[mark] = max(evidence[mark], _evidence_of(cell, mark))
    best = max(fits.values())
    found = [mark for mark in fits if fits[mark] == best and 2 * best > total]
    if not found:
        return Style()
    hundreds = bool(ambiguous) and any(_HUNDREDS.fullmatch(cell) for cell, _ in counted)
    shown = evidence[found[0]] if len(found) == 1 else Evidence.NONE
    return Style(frozenset(found), shown, tuple(ambiguous.items()), found[0] in grouped, hundreds)


def _evidence_of(cell: str, mark: str) -> Evidence:
    if mark not in cell:
        return Evidence.GROUPS
    return Evidence.CODES if _CODES[mark].fullmatch(cell) else Evidence.FIRM


class DecimalMarks:
    """Gives each column its decimal mark, from the option or from all the file's columns."""

    def __init__(self, styles: Sequence[Style], reading: Reading) -> None:
        self._reading = reading
        self._usual = "," if reading.delimiter == ";" else "."
        self._shown: dict[str, Evidence] = {}
        for style in styles:
            for mark in style.marks if len(style.marks) == 1 else ():
                evidence = Evidence.CODES if style.undecided else style.evidence
                self._shown[mark] = max(evidence, self._shown.get(mark, evidence))
        if reading.sheet_fractions and not self._shown:
            self._shown["."] = Evidence.CODES

    def choose(self, name: str, style: Style, example: Example) -> str | None:
        """The mark for a column of this style, or None if it is text."""
        if not style.marks:
            return None
        if self._reading.options.decimal:
            return self._as_asked(name, style, self._reading.options.decimal)
        if not style.undecided:
            mark = max(style.marks)
            unusual = "." in self._shown or self._reading.delimiter == ","
            if mark == "," and self._shown[","] == Evidence.CODES and unusual:
                self._reading.notes.append(
                    f"The commas in column {name!r} were read as decimal marks. If they separate "
                    f"codes, keep them as text with {option('decimal', '.')}; if not, say so "
                    "with decimal=','."
                )
            return mark
        settled = self._settle(name, style, example)
        if settled is None:
            cell, line = example()
            raise DataError(
                f"In column {name!r}, {cell!r} on line {line} may have a decimal "
                f"mark or a thousands separator. Settle it with {option('decimal', '.')} or "
                "decimal=','."
            )
        return settled

    def _as_asked(self, name: str, style: Style, asked: str) -> str | None:
        if asked in style.marks or asked in dict(style.ambiguous):
            return asked
        if asked == "." and style.evidence == Evidence.CODES:
            return None
        self._reading.notes.append(
            f"Column {name!r} is not written with decimal={asked!r}, so it was read with the "
            f"decimal mark {OTHER_MARK[asked]!r}. Check its values."
        )
        return OTHER_MARK[asked]

    def _settle(self, name: str, style: Style, example: Example) -> str | None:
        ambiguous, delimiter = dict(style.ambiguous), self._reading.delimiter
        if len(self._shown) != 1:
            return "." if not self._shown and self._usual == "." and "," not in ambiguous else None
        ((mark, evidence),) = self._shown.items()
        thousands = OTHER_MARK[mark] in ambiguous
        if thousands and style.hundreds:
            return mark
        if mark == ",":
            customary = self._usual == "," and (evidence == Evidence.GROUPS or not thousands)
            if evidence < Evidence.FIRM and not customary:
                return None
            sure = not (thousands and delimiter == ",")
        else:
            if evidence < Evidence.FIRM and thousands and self._usual == ",":
                return None
            sure = (
                evidence > Evidence.CODES or delimiter == "," or not (thousands or delimiter == ";")
            )
        if not sure:
            sign, (cell, _) = style.ambiguous[0][0], example()
            self._reading.notes.append(
                f"In column {name!r}, {cell!r} was read as having a "
                f"{'decimal mark' if sign == mark else 'thousands separator'}, as the file's "
                f"other numbers suggest. Confirm that with {option('decimal', mark)}, or use "
                f"decimal={OTHER_MARK[mark]!r}."
            )
        return mark


# Whether reading a column as numbers runs two codes together, such as 007 and 7.


_CODE = re.compile(r"(\d+)(?:[.,](\d+))?")
_EXPONENT_CODE = re.compile(r"\d+[eE]\d+")
#: Among codes there may be one for "no answer", such as -99.0.
_DOTTED_CODE = re.compile(r"\d+[.,]\d{1,6}|-\d+[.,]0")
#: A column with more values than this can show that it measures something.
_FEW_CODES = 20


def may_be_codes(spellings: Collection[str]) -> bool:
    """False if a fraction has a sign, an exponent, no whole part or many places, unlike a code."""
    return all(_DOTTED_CODE.fullmatch(text) for text in spellings if "." in text or "," in text)


def may_merge(spellings: Collection[str]) -> bool:
    """Whether numbers of these shapes could be two codes of one value, as 007 and 7 are."""
    if not may_be_codes(spellings):
        return False
    parts = [found.groups("") for found in map(_CODE.fullmatch, spellings) if found]
    padded = max((len(whole) for whole, _ in parts if whole[0] == "0"), default=0)
    if padded > 1 and any(len(whole) < padded for whole, _ in parts):
        return True
    if not any(part for _, part in parts):
        return any(map(_EXPONENT_CODE.fullmatch, spellings))
    padded = max((len(part) for _, part in parts if part.endswith("0")), default=0)
    return any(0 < len(part) < padded for _, part in parts)


def merged_pair(
    spellings: list[tuple[str, str]], padded: bool, words: list[str], exact: bool
) -> tuple[str, str] | None:
    """Two cells that look like different codes but are one number.

    Args:
        spellings: The column's distinct numbers, as written and as figures.
        padded: What ``may_merge`` says of them.
        words: Its other cells.
        exact: Whether the numbers are held as integers.
    """
    alphanumeric = any(re.fullmatch(r"(?=.*\d)[A-Za-z\d.]+", word) for word in words)
    first: dict[float | Decimal, tuple[str, str]] = {}
    pairs = []
    for cell, figure in spellings:
        value: Any = Decimal(figure) if exact else float(figure)
        code = (padded or alphanumeric) and (
            _CODE.fullmatch(cell) or _EXPONENT_CODE.fullmatch(cell)
        )
        if not exact and abs(value) >= LONG and _CODE.fullmatch(figure.lstrip("+-")):
            other, its_figure = first.setdefault(Decimal(value), (cell, figure))
            if "e" not in its_figure.lower() and Decimal(figure) != Decimal(its_figure):
                return other, cell
        elif code and (other := first.setdefault(value, (cell, figure))[0]) != cell:
            pairs.append((other, cell))
    for pair in pairs:
        if alphanumeric or any(re.match(r"0\d|\d+[eE]", cell) for cell in pair):
            return pair
    # Quantities typed with and without a last zero: 2 beside 2.0, or 2.05 among many others.
    measured = any(re.fullmatch(r"\d+([.,]0+)?", cell) for cell, _ in pairs) or (
        len(first) > _FEW_CODES and any(re.search(r"[.,]0\d", cell) for cell, _ in spellings)
    )
    return pairs[0] if pairs and not measured else None


# The columns themselves.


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

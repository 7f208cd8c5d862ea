"""The fast path: Arrow splits clean text and parses plain numbers, a block at a time.

Nothing is decided here. A file or a column either gives just what the careful path would, or is
handed to it.
"""

import collections
import csv
import itertools
import os
import re
from collections.abc import Callable, Container, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from . import limits
from .cells import LONG, TEXT, clean_all, layout, looks_numeric
from .columns import Cells, Column, as_text, build_frame, may_be_codes, may_merge
from .layout import Layout, may_be_footer
from .marks import Proof, Style, style_of
from .options import Reading

S = TypeVar("S")
T = TypeVar("T")
_FLOAT, _CODED = pa.float64(), pa.dictionary(pa.int32(), TEXT)
_LINE_END = re.compile(rb"\r\n?|\n")
_ZERO, _NINE, _MINUS = b"09-"
#: Longer cells are left to the careful path, so that a length fits in a shape.
_LONGEST = 63
#: Arrow's fixed costs are repaid on about this many rows.
_FEW_ROWS = 100
_BYTES_PER_COLUMN, _JOINED_BYTES, _WIDEST = 2**18, 2**24, 4000
_THREADS, _RESERVED_CELLS = 6, 2**26
#: A column with no more values than this, in four times as many rows, is parsed once a value.
_FEW_VALUES = 1000
#: Not the letters that begin inf, NA, true and false.
_BEGINS_A_WORD = np.isin(np.arange(256), list(b"abcdeghjklmopqrsuvwxyzABCDEGHJKLMOPQRSUVWXYZ"))


class DoubtError(Exception):
    """The careful path might read this file differently."""


def read_body(
    text: Callable[[], Iterator[bytes]], size_ahead: int, top: Layout, reading: Reading
) -> pd.DataFrame:
    """The table, if it runs from the layout's first row of data to the end in even rows.

    ``size_ahead`` is a guess at the bytes of the text.
    """
    width, delimiter = len(top.header), reading.delimiter or " "
    unusual = not delimiter.isascii() or delimiter == " " or width > _WIDEST
    if unusual or not top.body or reading.options.footer_rows:
        raise DoubtError
    numbers = {j: _Numbers(reading) for j in range(width)}
    texts: dict[int, list[pa.Array]] = {}

    def blocks() -> Iterator[tuple[bytes, bool]]:
        return _whole_rows(_from_line(text(), top.body[0][0]), width)

    def split(job: tuple[bytes, bool]) -> list[pa.Array]:
        return _split(job[0], width, delimiter)

    def parse(job: tuple[bytes, bool]) -> tuple[list[pa.Array], dict[int, _Piece | None], bool]:
        (block, final), current = job, numbers.copy()
        cells = None if final else _split_typed(block, top.header, delimiter, current, reading)
        typed, cells = cells is not None, split(job) if cells is None else cells
        return cells, {j: column.parse(cells[j]) for j, column in current.items() if cells}, typed

    last: list[pa.Array] = []
    rows = size = 0
    for cells, pieces, typed in _in_threads(parse, blocks()):
        if cells and not rows:
            taken = sum(len(layout(part)[1]) + len(part) for part in cells)
            expected = int(1.2 * len(cells[0]) * size_ahead / taken)
            for column in numbers.values():
                column.expected = min(expected, _RESERVED_CELLS // width)
        for j, part in enumerate(cells):
            if j in numbers and not numbers[j].add(pieces[j]):
                del numbers[j]
                if not rows:
                    texts[j] = []
            if j in texts:
                texts[j].append(part)
            size += 8 * len(part) + (part.nbytes if j in texts else 0)
        if cells:
            last, rows = [] if typed else cells, rows + len(cells[0])
        limits.check_memory(size)
    if not last or may_be_footer([part[-1].as_py() for part in last]):
        raise DoubtError
    numbers = {j: column for j, column in numbers.items() if column.finish()}
    # The text of a column that began as plain numbers was not kept.
    if again := [j for j in range(width) if j not in numbers and j not in texts]:
        parts = [[cells[j] for j in again] for cells in _in_threads(split, blocks()) if cells]
        texts.update(zip(again, map(list, zip(*parts, strict=True)), strict=True))
    whole = {j: pa.chunked_array(parts, TEXT) for j, parts in texts.items()}
    if top.recognisable and _may_repeat(top.header, whole, reading):
        raise DoubtError
    columns = [
        numbers.get(j) or _words(whole[j], reading) or Cells(whole[j], None, reading)
        for j in range(width)
    ]
    return build_frame(top.names(reading), columns, range(width), reading)


def _in_threads(work: Callable[[S], T], blocks: Iterator[S]) -> Iterator[T]:
    """The results in order, with few blocks in memory at once. A small file starts no thread."""
    yield from map(work, itertools.islice(blocks, 1))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(cores or 1, _THREADS)
    with ThreadPoolExecutor(count) as pool:
        waiting: collections.deque[Future[T]] = collections.deque()
        for block in blocks:
            try:
                waiting.append(pool.submit(work, block))
            except RuntimeError:  # No thread can be started.
                raise DoubtError from None
            if len(waiting) > count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _from_line(blocks: Iterator[bytes], line: int) -> Iterator[bytes]:
    for block in blocks:
        ends = list(itertools.islice(_LINE_END.finditer(block), line - 1))
        line -= len(ends)
        if line == 1:
            yield block[ends[-1].end() :] if ends else block


def _whole_rows(blocks: Iterator[bytes], width: int) -> Iterator[tuple[bytes, bool]]:
    """Join blocks that have few rows, or seem to end within quotes, and say which is the last."""
    held: list[bytes] = []
    size = quotes = least = 0  # The threads wait for the first, so it is short.
    for block in blocks:
        if size and (size >= _JOINED_BYTES or (size >= least and quotes % 2 == 0)):
            yield b"".join(held), False
            held, size, quotes, least = [], 0, 0, width * _BYTES_PER_COLUMN
        held.append(block)
        size += len(block)
        if b'"' in block:
            quotes += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord('"')))
    if size:
        yield b"".join(held), True


def _split(block: bytes, width: int, delimiter: str) -> list[pa.Array]:
    """The clean cells of each column, without the blank rows. Nothing, if all are blank."""
    cells = _read_block(block, delimiter, [TEXT] * width)
    if (blank := _blank_rows(cells)) is None:
        return cells
    return [] if blank.all() else [part.filter(~blank) for part in cells]


def _split_typed(
    block: bytes,
    header: list[str],
    delimiter: str,
    numbers: dict[int, "_Numbers"],
    reading: Reading,
) -> list[pa.Array] | None:
    """As ``_split``, but with each column of numbers in its quickest form. None if that fails."""
    forms = {j: column.form for j, column in numbers.items()}
    marks = {numbers[j].mark or "." for j, form in forms.items() if form == _FLOAT}
    if set(forms.values()) <= {TEXT} or len(marks) > 1:
        return None
    step = max(csv.field_size_limit() // 2, 1)
    if any(block.find(b"\n", at, at + step) < 0 for at in range(0, len(block), step)):
        return None  # A number may be too long for the careful path.
    settings = {
        "decimal_point": max(marks, default="."),
        "null_values": reading.options.gaps.texts,
        # Gaps become empty cells, unless that could make a column without a name seem empty.
        "strings_can_be_null": all(header[j] or not column.empty for j, column in numbers.items()),
    }
    try:
        cells = _read_block(
            block, delimiter, [forms.get(j, TEXT) for j in range(len(header))], settings
        )
    except DoubtError:
        return None
    return cells if _blank_rows(cells) is None else None


def _read_block(
    block: bytes, delimiter: str, forms: list[pa.DataType], settings: dict[str, Any] | None = None
) -> list[pa.Array]:
    names, quoted = [str(j) for j in range(len(forms))], b'"' in block
    if block.startswith("\ufeff".encode()):  # Arrow would drop it, and uncover a quote.
        raise DoubtError
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, quote_char='"' if quoted else False, newlines_in_values=quoted
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict(zip(names, forms, strict=True)),
                **settings or {},
            ),
        )
    except pa.ArrowException:
        raise DoubtError from None
    if not len(table):
        return []
    end = table[-1][-1].as_py()
    if isinstance(end, str) and end.endswith(("\r", "\n")):  # A quote may still be open.
        raise DoubtError

    def cleaned(cells: pa.Array) -> pa.Array:
        if cells.type == _CODED:
            codes, labels = cells.indices, cleaned(cells.dictionary)
            if codes.null_count:
                codes = codes.fill_null(len(labels))
                labels = pa.concat_arrays([labels, pa.array([""], TEXT)])
            return pa.DictionaryArray.from_arrays(codes, labels, safe=False)
        if cells.type == _FLOAT:
            return cells
        bounds, raw = layout(cells)
        cells = _from_layout(bounds, raw) if cells.null_count else cells
        if len(raw) > csv.field_size_limit() and np.diff(bounds).max() > csv.field_size_limit():
            raise DoubtError
        if quoted and len(raw) and raw.min() <= ord(" "):
            cells = _check_quoted(cells, bounds, raw, delimiter)
        return clean_all(cells)

    return [cleaned(p.chunk(0) if p.num_chunks == 1 else p.combine_chunks()) for p in table]


def _blank_rows(cells: list[pa.Array]) -> np.ndarray | None:
    """Which rows have nothing, or only nulls, in any column. None if there are none."""
    blank: Any = True
    for part in cells:
        if part.type == _FLOAT:
            blank &= part.is_null().to_numpy(zero_copy_only=False)
        else:
            bounds = layout(part.dictionary if part.type == _CODED else part)[0]
            empty = bounds[1:] == bounds[:-1]
            blank &= empty.take(part.indices.to_numpy()) if part.type == _CODED else empty
        if not blank.any():
            return None
    return blank if cells else None


def _check_quoted(cells: pa.Array, bounds: np.ndarray, raw: np.ndarray, delimiter: str) -> pa.Array:
    """The cells with one kind of line ending, unless their quotes need the careful path."""
    indented = raw.take(bounds[:-1], mode="clip") == ord(" ")
    if indented.any() and pc.any(pc.match_substring_regex(cells.filter(indented), '^ +"')).as_py():
        raise DoubtError  # To the careful path, a quote after spaces opens the field.
    if raw.min() > ord("\r"):
        return cells
    if np.any(raw == ord("\r")):
        cells = pc.replace_substring(pc.replace_substring(cells, "\r\n", "\n"), "\r", "\n")
    later = rf"(?s)\n.*\x{{{ord(delimiter):x}}}"
    for cell in cells.filter(pc.match_substring_regex(cells, later)).unique().to_pylist():
        for line in cell.split("\n")[1:]:
            if delimiter in line and any(map(looks_numeric, line.split(delimiter))):
                raise DoubtError  # A stray quote may have swallowed rows.
    return cells


def _may_repeat(header: Sequence[str], texts: dict[int, pa.ChunkedArray], reading: Reading) -> bool:
    """Whether a row could be the header again."""
    words = [j for j, name in enumerate(header) if re.search("[a-df-z]", name, re.I)]
    words = [j for j in words if not reading.options.gaps.among_numbers(header[j])]
    if any(j not in texts for j in words):
        return False
    kept = [j for j in texts if header[j] not in reading.options.gaps.texts]
    return all(pc.any(pc.equal(texts[j], header[j])).as_py() for j in kept)


def plain_column(cells: pa.ChunkedArray, lines: np.ndarray, reading: Reading) -> Column | None:
    """A column that the careful path has split, if it is long and is plainly numbers or words."""
    if len(cells) < _FEW_ROWS or reading.stored:
        return None
    if len(cells) < 1000 * cells.num_chunks:
        cells = pa.chunked_array([cells.combine_chunks()])
    column = _Numbers(reading, lambda: Cells(cells, lines, reading))
    column.expected = len(cells)
    if all(column.add(column.parse(part)) for part in cells.chunks if len(part)):
        return column if column.finish() else None
    return _words(cells, reading)


def _words(cells: pa.ChunkedArray, reading: Reading) -> Column | None:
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
        parts.append(part if known.all() else _from_layout(bounds, raw, known))
    labels = pa.chunked_array(parts, TEXT)
    return _Words(labels) if 2 * words > len(labels) - labels.null_count else None


def _from_layout(bounds: np.ndarray, raw: Any, known: np.ndarray | None = None) -> pa.Array:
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


class _Piece(NamedTuple):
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


class _Numbers:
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

    def parse(self, cells: pa.Array) -> _Piece | None:
        """The cells' numbers, unless some are not plain. Changes nothing, so threads can share."""
        if cells.type == _FLOAT:
            values = cells.to_numpy(zero_copy_only=False)
            usual = np.count_nonzero(np.abs(values) < LONG) + cells.null_count
            return _Piece(values, {}) if usual == len(cells) else None
        if cells.type == _CODED:
            piece = self.parse(cells.dictionary)
            return piece and piece._replace(values=piece.values.take(cells.indices.to_numpy()))
        bounds, raw = layout(cells)
        if not len(raw):
            return _Piece(np.full(len(cells), np.nan), {}, empty=True)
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
            return _Piece(values, {}, vague=vague)
        rows = np.flatnonzero(~gap)
        if odd.any():
            cells = cells.take(rows)
        else:  # Empty cells have no bytes to remove.
            cells = _from_layout(np.append(bounds.take(rows), bounds[-1]), raw)
        if (piece := _parse_figures(cells, known)) is None:
            return None
        values[rows] = piece.values
        return piece._replace(values=values, vague=vague)

    def add(self, piece: _Piece | None) -> bool:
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
            self.form = TEXT if self._vague else _FLOAT
        elif not self._count and len(pd.unique(piece.values[: 4 * _FEW_VALUES])) <= _FEW_VALUES:
            self.form = _CODED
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


def _parse_figures(cells: pa.Array, known: Container[int] | None) -> _Piece | None:
    """Cells that each end in a digit, as numbers. Witnesses are sought beyond any ``known``."""
    bounds, raw = layout(cells)
    text, lengths = raw.tobytes(), bounds[1:] - bounds[:-1]
    marks = [mark for mark in ".," if mark.encode() in text]
    if len(marks) > 1 or lengths.max() > _LONGEST:
        return None
    mark, lettered, figures = next(iter(marks), None), bool(raw.max() > _NINE), cells
    if mark == ",":
        figures = _from_layout(bounds, text.replace(b",", b"."))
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
    return _Piece(values, witnesses, mark, bool(mark or lettered), long)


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

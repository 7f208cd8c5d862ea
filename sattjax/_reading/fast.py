"""The fast path: Arrow splits clean text and parses plain numbers, a block at a time.

Nothing is decided here. A file or a column either gives just what the careful path would, or is
handed to it.
"""

import collections
import csv
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from . import limits
from .layout import Layout, may_be_footer
from .values.cells import TEXT, clean_all, layout, looks_numeric
from .values.columns import Cells, build_frame
from .values.options import Reading
from .values.plain import CODED, FLOAT, DoubtError, Numbers, Piece, from_layout, plain_words

S = TypeVar("S")
T = TypeVar("T")
_LINE_END = re.compile(rb"\r\n?|\n")
_BYTES_PER_COLUMN, _JOINED_BYTES, _WIDEST = 2**18, 2**24, 4000
_THREADS, _RESERVED_CELLS = 6, 2**26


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
    numbers = {j: Numbers(reading) for j in range(width)}
    texts: dict[int, list[pa.Array]] = {}

    def blocks() -> Iterator[tuple[bytes, bool]]:
        return _whole_rows(_from_line(text(), top.body[0][0]), width)

    def split(job: tuple[bytes, bool]) -> list[pa.Array]:
        return _split(job[0], width, delimiter)

    def parse(job: tuple[bytes, bool]) -> tuple[list[pa.Array], dict[int, Piece | None], bool]:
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
        numbers.get(j) or plain_words(whole[j], reading) or Cells(whole[j], None, reading)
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
    numbers: dict[int, "Numbers"],
    reading: Reading,
) -> list[pa.Array] | None:
    """As ``_split``, but with each column of numbers in its quickest form. None if that fails."""
    forms = {j: column.form for j, column in numbers.items()}
    marks = {numbers[j].mark or "." for j, form in forms.items() if form == FLOAT}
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
        if cells.type == CODED:
            codes, labels = cells.indices, cleaned(cells.dictionary)
            if codes.null_count:
                codes = codes.fill_null(len(labels))
                labels = pa.concat_arrays([labels, pa.array([""], TEXT)])
            return pa.DictionaryArray.from_arrays(codes, labels, safe=False)
        if cells.type == FLOAT:
            return cells
        bounds, raw = layout(cells)
        cells = from_layout(bounds, raw) if cells.null_count else cells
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
        if part.type == FLOAT:
            blank &= part.is_null().to_numpy(zero_copy_only=False)
        else:
            bounds = layout(part.dictionary if part.type == CODED else part)[0]
            empty = bounds[1:] == bounds[:-1]
            blank &= empty.take(part.indices.to_numpy()) if part.type == CODED else empty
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

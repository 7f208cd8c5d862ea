"""Delimited text: split it into fields, by the fast path if it can be and else with care."""

import collections
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import pandas as pd

from .._errors import DataError
from . import fast, limits
from .grid import to_frame
from .layout import Layout, Row, find_layout
from .source import NOT_TEXT, NotUtf8Error, Source, find_encoding, text_blocks
from .values.cells import looks_numeric
from .values.options import Options, Reading, option

#: In order of preference: commas and spaces also occur inside numbers.
_DELIMITERS = "\t;|, "
#: Excel's own note of the delimiter.
_HINT = re.compile(r'"?sep=([^\r\n])"?(?=[\r\n])')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_FIGURES = re.compile(r'[-+\d.,eE" ]+')
_HEAD_BYTES = 500_000
_Text = Callable[[], Iterator[bytes]]
_Path = Callable[[_Text, Reading], pd.DataFrame]


def read_delimited(source: Source, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """The table in a text file, and the warnings about it."""
    # Only the careful path counts lines, so every error comes from there.
    with contextlib.suppress(fast.DoubtError, DataError):
        return _decoded(functools.partial(_read_fast, source.likely_size()), source, options)
    return _decoded(_read_carefully, source, options)


def _decoded(read: _Path, source: Source, options: Options) -> tuple[pd.DataFrame, list[str]]:
    encoding, reading = find_encoding(source.start(), options.encoding), Reading(options)
    try:
        return read(functools.partial(text_blocks, source, encoding, False), reading), reading.notes
    except NotUtf8Error as error:
        note = (
            f"Line {error} of the file is not UTF-8, so it was read as Windows-1252. Numbers are "
            "unaffected. If names look wrong, name the code page, as in "
            f"{option('encoding', 'cp1254')}."
        )
    reading = Reading(options, notes=[note])
    return read(functools.partial(text_blocks, source, None, True), reading), reading.notes


def _read_fast(size: int, text: _Text, reading: Reading) -> pd.DataFrame:
    return fast.read_body(text, size, _read_top(text, reading)[0], reading)


def _read_carefully(text: _Text, reading: Reading) -> pd.DataFrame:
    return to_frame(*_read_top(text, reading), reading)


def _read_top(text: _Text, reading: Reading) -> tuple[Layout, Iterator[Row]]:
    """Settle the delimiter and find the header. The rows after the layout's are still to come."""
    blocks, head = text(), b""
    for block in blocks:
        head += block
        if len(head) >= _HEAD_BYTES:
            break
    start, delimiter = head.decode(), reading.options.delimiter
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if hint := _HINT.match(start):
        delimiter, start = delimiter or hint[1], start[hint.end() :]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\x00'):
        raise DataError(f"delimiter must be one character and no quote, not {delimiter!r}.")
    controls = [sign for sign in _CONTROL.findall(start[:4096]) if sign != delimiter]
    if 100 * len(controls) > max(len(start[:4096]), 400):
        raise DataError(f"It is full of control characters, {NOT_TEXT}")
    lines = list(itertools.islice(filter(str.strip, _lines(start[:_HEAD_BYTES])), 600))
    reading.delimiter = delimiter or max(_DELIMITERS, key=lambda d: _plausibility(lines, d))
    rows = _rows(itertools.chain([start], map(bytes.decode, blocks)), reading.delimiter)
    return find_layout(rows, reading, all(line[0] == '"' for line in lines)), rows


def _lines(text: str) -> Iterator[str]:
    return io.StringIO(text, newline=None)


def _rows(blocks: Iterable[str], delimiter: str) -> Iterator[Row]:
    line, width, skipped, ended = 1, 0, 0, False

    def watched() -> Iterator[str]:
        nonlocal line, skipped, ended
        row, size = 0, 0
        for block in blocks:
            if line > reader.line_num + skipped and not block.strip("\r\n"):
                count = len(block) - block.count("\r\n")  # Millions of empty lines pack small.
                line, skipped = line + count, skipped + count
                continue
            row, size = line, size + len(block) if row == line else 0
            if size > limits.ROW_BYTES:
                raise csv.Error(f"its row is over the limit of {limits.ROW_BYTES // 2**20} MiB")
            yield block
        ended = True

    lines = itertools.chain.from_iterable(map(_lines, watched()))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if len(cells) > limits.COLUMNS:
                limits.check_columns(len(cells), f"Line {line}")
            last = reader.line_num + skipped
            if last > line and (ended or _swallows_rows(cells, delimiter, width)):
                raise DataError(
                    f"A quote that opens on line {line} runs on over the rows below it. "
                    "Remove the stray quote, or close it."
                )
            if cells:
                yield line, cells
                width = len(cells)
            line = last + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be split ({error}). Look for a stray quote, or shorten the text."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """A stray quote takes the following rows into one field."""
    for cell in cells:
        for part in cell.split("\n")[1:]:
            fields = part.split(delimiter)
            row_like = len(fields) > 2 or (len(fields) == width == 2 and delimiter != " ")
            if row_like and 2 * sum(map(looks_numeric, fields)) >= len(fields):
                return True
    return False


def _plausibility(lines: list[str], delimiter: str) -> tuple[bool, float, bool]:
    """Whether splitting gives a row of names over rows of its width, and how regularly."""
    rows: list[list[str]] = []
    if any(delimiter in line for line in lines):
        with contextlib.suppress(csv.Error):
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows.extend(itertools.islice(filter(any, reader), 300))
    if not rows:
        return False, 0, False
    width, _ = collections.Counter(map(len, rows)).most_common(1)[0]
    named = any(
        len(cells) >= max(width - 1, 2)
        and 2 * sum(map(looks_numeric, cells)) < len(cells)
        and not _FIGURES.fullmatch("".join(cells))
        for cells in rows
    )
    regular = sum(len(cells) > 1 for cells in rows) / len(rows)
    named = named and width > 1
    return named and delimiter != " ", min(regular, 0.7) * (width > 1), named

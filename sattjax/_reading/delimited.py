"""Read delimited text: find the delimiter and the header, and have Arrow parse the rest."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._errors import DataError
from .._runtime import threads
from . import limits
from .cells import TEXT, Reading, buffers, clean_all, looks_numeric, option
from .columns import Column, TextColumn, build_frame
from .layout import CellRows, Layout, Row, find_layout, join, may_be_footer, rows_equal_to, to_frame
from .numbers import NumberColumn, Numbers, arrow_conversion, parse_numbers
from .text import (
    NOT_TEXT,
    Block,
    DataFile,
    NotUtf8Error,
    TextFile,
    find_encoding,
    find_pairs,
    stray_quote,
)

T = TypeVar("T")
#: In order of preference: commas and spaces also occur inside numbers.
_DELIMITERS = "\t;|, "
#: Excel's own note of the delimiter.
_HINT = re.compile(r'"?sep=([^\n])"?\n')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_FIGURES = re.compile(r'[-+\d.,eE" ]+')
#: In bytes: how much of a file shows its delimiter, and the size of a block. Each column of
#: a block has a fixed cost, so blocks grow with the width of the table.
_HEAD, _BLOCK_PER_COLUMN, _LARGEST_BLOCK = 500_000, 384 * 2**10, 2**24
_MOST_THREADS = 6


def read_delimited(file: DataFile, reading: Reading) -> pd.DataFrame:
    """The table in a text file."""
    try:
        return _read(TextFile(file, find_encoding(file.start(), reading.options.encoding)), reading)
    except NotUtf8Error as error:
        reading.notes[:] = [
            f"Line {error} of the file is not UTF-8, so it was read as Windows-1252. Numbers are "
            "unaffected. If names look wrong, name the code page, as in "
            f"{option('encoding', 'cp1254')}."
        ]
    return _read(TextFile(file, None, windows=True), reading)


def _read(text: TextFile, reading: Reading) -> pd.DataFrame:
    head = b"".join(block.data for block in itertools.islice(text.blocks(_HEAD // 2), 2)).decode()
    hint = _HINT.match(head)
    head = head[hint.end() :] if hint else head
    lines = list(itertools.islice(filter(str.strip, io.StringIO(head[:_HEAD])), 600))
    delimiter = reading.options.delimiter
    if delimiter is None:
        delimiter = hint[1] if hint else max(_DELIMITERS, key=lambda d: _plausibility(lines, d))
    reading.delimiter = delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n\x00':
        raise DataError(f"delimiter must be one character and no quote, not {delimiter!r}.")
    chosen = delimiter if hint or reading.options.delimiter else None
    controls = [sign for sign in _CONTROL.findall(head[:4096]) if sign != chosen]
    if 100 * len(controls) > max(len(head[:4096]), 400):
        raise DataError(f"It is full of control characters, {NOT_TEXT}")
    top = _top_rows(text, 2 if hint else 1, delimiter)
    layout = find_layout(top, reading, quoted=all(line[0] == '"' for line in lines))
    if not layout.body:
        raise DataError("It has a header but no rows of data.")
    return _Body(text, delimiter, layout, reading).to_frame()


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


def _top_rows(text: TextFile, line: int, delimiter: str) -> Iterator[Row]:
    """The first rows, for ``find_layout`` to judge.

    Arrow needs to be told the table's width, which only these rows can show.
    """
    width = 0
    for data, lines in text.blocks(_HEAD // 2, line, delimiter):
        rest = data.lstrip(b"\n")  # Millions of empty lines pack small.
        line = first = lines.start + len(data) - len(rest)
        reader = csv.reader(io.StringIO(rest.decode()), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                limits.check_columns(len(cells), f"Line {line}")
                if any(swallows_rows(cell, delimiter, width) for cell in cells if "\n" in cell):
                    raise stray_quote(line)
                yield line, cells
                line, width = first + reader.line_num, len(cells) or width
        except csv.Error:
            limits.check_field(len(rest), line)
            raise


class _Body:
    """The rows under the header, which are parsed a block at a time, on several threads."""

    def __init__(self, text: TextFile, delimiter: str, layout: Layout, reading: Reading) -> None:
        self._text, self._layout, self._reading = text, layout, reading
        self._places = range(len(layout.header))
        self._split = partial(split, delimiter=delimiter, width=len(self._places))
        size = min(_BLOCK_PER_COLUMN * len(self._places), _LARGEST_BLOCK)
        self._blocks = partial(text.blocks, size, layout.body[0][0], delimiter)

    def to_frame(self) -> pd.DataFrame:
        """The table. All its text is held only if there are short rows or a footer to judge."""
        layout, reading = self._layout, self._reading
        if not reading.options.footer_rows and (columns := self._convert_while_reading()):
            return build_frame(layout.names(reading), columns, self._places, reading)
        return to_frame(join(self._map(self._rows), self._places), layout, reading, self._places)

    def _map(self, function: Callable[[Block], T]) -> Iterator[T]:
        """The result for each block. The first is done alone, so a small file starts no thread."""
        blocks = self._blocks()
        yield from map(function, itertools.islice(blocks, 1))
        yield from threads.in_order(function, blocks, min(threads.cores(), _MOST_THREADS))

    def _rows(self, block: Block) -> CellRows:
        return self._split(block).only_data(self._layout)

    def _reread(self, *places: int) -> list[TextColumn]:
        """Read some columns again, for a closer look at how their cells are written."""
        rows = join(self._map(self._rows), places)
        return [TextColumn(cells, rows.lines.item, self._reading) for cells in rows.columns]

    def _reread_one(self, place: int) -> TextColumn:
        return self._reread(place)[0]

    def _line_of(self, row: int) -> int:
        return join(self._map(self._rows), [0]).lines.item(row)

    def _convert_while_reading(self) -> list[Column] | None:
        """The columns, without the text of plain numbers. None at short rows or a footer."""
        layout, reading, missing = self._layout, self._reading, self._reading.options.missing
        numbers = {j: NumberColumn(missing, partial(self._reread_one, j)) for j in self._places}
        texts: dict[int, list[pa.Array]] = {}

        def convert(block: Block) -> tuple[CellRows, dict[int, Numbers | None], float]:
            columns, rows = numbers.copy(), None
            if conversion := arrow_conversion(columns, missing):
                with contextlib.suppress(pa.ArrowInvalid):
                    rows = self._split(block, **conversion)
            # Only the text tells a blank row from a row of missing values.
            if rows is None or rows.only_data(layout) is not rows:
                rows = self._rows(block)
            parsed = {j: parse_numbers(rows.columns[j], missing) for j in columns}
            return rows, parsed, len(block.data) / self._text.file.likely_size()

        last, size = None, 0
        for rows, parsed, share in self._map(convert):
            if layout.is_short(rows.fields).any():
                return None
            for j, cells in enumerate(rows.columns):
                if j in numbers and not numbers[j].add(parsed[j], share):
                    del numbers[j]
                    if last is None:
                        texts[j] = []
                if j in texts:
                    texts[j].append(cells)
                size += 8 * len(cells) + (cells.nbytes if j in texts else 0)
            limits.check_memory(size)
            last = rows if len(rows.lines) else last
        if last is None or may_be_footer([_last(cells) for cells in last.columns]):
            return None
        columns: dict[int, Column] = {j: numbers[j] for j in numbers if numbers[j].finish()}
        for j, parts in texts.items():
            columns[j] = TextColumn(pa.chunked_array(parts), self._line_of, reading)
        if again := [j for j in self._places if j not in columns]:
            columns.update(zip(again, self._reread(*again), strict=True))
        return [columns[j] for j in self._places]


def _last(cells: pa.Array) -> str:
    return "" if (cell := cells[-1].as_py()) is None else str(cell)


# Split a block of delimited text into columns with Arrow's parser, and check what it finds.


#: Stands in for a delimiter that is not ASCII, at which Arrow cannot split. In a cell, it counts
#: as a space.
_STAND_IN = "\x1f"


def split(block: Block, delimiter: str, width: int, **conversion: Any) -> CellRows:
    """The clean cells of a block, with short rows filled up.

    Args:
        block: The text.
        delimiter: The character between its fields.
        width: The number of fields in the header.
        **conversion: Arrow's ``ConvertOptions``. Without any, every column is text.

    Raises:
        ArrowInvalid: A cell does not have its column's type.
    """
    data, separator = block.data, delimiter
    if not delimiter.isascii():
        separator = _STAND_IN
        data = data.decode().replace(separator, " ").replace(delimiter, separator).encode()
    if separator == " " or (b'"' in data and _has_indented_quote(data, separator)):
        data = _without_indents(data, separator)
    columns, fields = _parse_uneven(data, separator, width, conversion)
    texts = [cells for cells in columns if cells.type == TEXT]
    lines = np.arange(block.lines.start, block.lines.stop)
    if len(fields) < len(lines):  # There are empty lines, or cells of several lines.
        multiline = [cells for cells in texts if ord("\n") in buffers(cells)[1]]
        lines = lines[_first_lines(data, multiline, len(fields))]
        for cells in multiline:
            for cell in cells.filter(pc.match_substring(cells, "\n")).unique().to_pylist():
                if swallows_rows(cell, separator, width):
                    raise stray_quote(lines[pc.index(cells, cell).as_py()])
    for cells in texts:
        _check_lengths(cells, lines)
    rows = CellRows([_clean(cells, delimiter) for cells in columns], lines, fields)
    return _without_extra_fields(rows, width)


def swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines looks like rows that a stray quote has run together."""
    for line in cell.split("\n")[1:]:
        fields = line.split(delimiter)
        row_like = len(fields) > 2 or (len(fields) == width == 2 and delimiter != " ")
        if row_like and 2 * sum(map(looks_numeric, fields)) >= len(fields):
            return True
    return False


def _has_indented_quote(data: bytes, delimiter: str) -> bool:
    before = np.frombuffer(data, np.uint8)[find_pairs(data, " ", '"') - 1].tobytes()
    return any(sign in before for sign in f"{delimiter}\n ".encode())


def _without_indents(data: bytes, delimiter: str) -> bytes:
    """Remove the spaces that start a field. To Arrow they would be delimiters, or hide a quote."""
    field_start = rf'([\n\x{ord(delimiter):02x}]) *("(?:[^"]|"")*")?'
    return pc.replace_substring_regex(pa.scalar(b"\n" + data), field_start, r"\1\2").as_py()[1:]


def _parse(
    data: bytes, delimiter: str, width: int, conversion: dict[str, Any]
) -> tuple[pa.Table, list[pyarrow.csv.InvalidRow]]:
    """The rows that have this many fields, and the others. Empty lines are no rows."""
    names, uneven, quoted = [str(j) for j in range(width)], [], b'"' in data

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven.append(row)
        return "skip"

    types = dict.fromkeys(names, TEXT) | conversion.get("column_types", {})
    table = pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            quote_char='"' if quoted else False,
            newlines_in_values=quoted,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(check_utf8=False, **conversion | {"column_types": types}),
    )
    return table, uneven


def _parse_uneven(
    data: bytes, delimiter: str, width: int, conversion: dict[str, Any]
) -> tuple[list[pa.Array], np.ndarray]:
    """The columns, which run to the end of the longest row, and the fields that each row has.

    Rows that are not as wide as the header are filled up, parsed again and put back in place.
    """
    table, uneven = _parse(data, delimiter, width, conversion)
    fields = np.full(len(table) + len(uneven), width)
    if uneven:
        places = np.array([row.number - 1 for row in uneven])
        fields[places] = [row.actual_columns for row in uneven]
        widest = max(int(fields.max()), width)
        limits.check_padding(widest * len(fields), int(fields.sum()))
        filled = (f"\n{row.text}{delimiter * (widest - row.actual_columns)}" for row in uneven)
        rest, _ = _parse("".join(filled).encode(), delimiter, widest, conversion)
        order = np.argsort(np.append(np.delete(np.arange(len(fields)), places), places))
        table = pa.concat_tables([table, rest], promote_options="default").take(order)
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table], fields


def _first_lines(data: bytes, multiline: list[pa.Array], rows: int) -> np.ndarray:
    """The line on which each row starts, counting from 0, given the columns with line breaks."""
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    not_empty = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
    spans = np.ones(rows, int)
    for cells in multiline:
        spans += pc.count_substring_regex(cells, "\n+").fill_null(0).to_numpy()
    return not_empty[np.cumsum(spans) - spans]


def _check_lengths(cells: pa.Array, lines: np.ndarray) -> None:
    bounds = buffers(cells)[0]
    # Where no run of 100 cells is over the limit, no cell is.
    if np.diff(bounds[::100], append=bounds[-1]).max() > csv.field_size_limit():
        lengths = pc.utf8_length(cells).fill_null(0).to_numpy()
        limits.check_field(lengths.max(), lines[lengths.argmax()])


def _without_extra_fields(rows: CellRows, width: int) -> CellRows:
    """The rows cut to the header's width. Fields beyond it have to be empty."""
    columns, lines, fields = rows
    if extra := columns[width:]:
        limits.check_columns(len(columns), f"Line {lines[fields.argmax()]}")
        too_long = np.delete(np.arange(len(lines)), rows_equal_to(extra, [""] * len(extra)))
        if len(too_long):
            raise DataError(
                f"Line {lines[too_long[0]]} has {fields[too_long[0]]} fields, but the header has "
                f"{width}. Quote any value that holds the delimiter, give every column a name, or "
                "check the options delimiter and header_row."
            )
    return CellRows(columns[:width], lines, fields)


def _clean(cells: pa.Array, delimiter: str) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        distinct = _clean(cells.dictionary, delimiter)
        return pa.DictionaryArray.from_arrays(cells.indices, distinct, safe=False)
    if cells.type != TEXT:
        return cells
    if not delimiter.isascii():
        cells = pc.replace_substring(cells, _STAND_IN, delimiter)
    return clean_all(cells)

"""Split a block of delimited text into columns with Arrow's parser, and check what it finds."""

import csv
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._errors import DataError
from . import limits, scan
from .table import CellRows, rows_equal_to
from .text import Block, stray_quote
from .values.cells import TEXT, buffers, clean_all, looks_numeric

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
    before = np.frombuffer(data, np.uint8)[scan.find_pairs(data, " ", '"') - 1].tobytes()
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
    """Fields beyond the header have to be empty."""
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

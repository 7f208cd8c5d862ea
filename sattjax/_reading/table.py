"""From rows of text cells, out of a text file or a sheet, to a frame."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError
from .._phrases import plural
from . import limits
from .layout import Layout, Row, count_footer
from .values.cells import TEXT, looks_numeric
from .values.columns import build_frame
from .values.numbers import read_column
from .values.options import Reading


class CellRows(NamedTuple):
    """Some rows of a table.

    Attributes:
        columns: Their clean cells, in one Arrow array for each field of the header.
        lines: For each row, its line in the file.
        fields: For each row, how many fields the file gave it.
    """

    columns: list[pa.Array]
    lines: np.ndarray
    fields: np.ndarray

    def only_data(self, layout: Layout) -> "CellRows":
        """Without blank rows, and without the header, which files joined end to end repeat."""
        dropped = rows_equal_to(self.columns, [""] * len(self.columns))
        if layout.recognisable:
            dropped = np.append(dropped, rows_equal_to(self.columns, layout.header))
        if not len(dropped):
            return self
        kept = np.delete(np.arange(len(self.lines)), dropped)
        columns = [cells.take(kept) for cells in self.columns]
        return CellRows(columns, self.lines[kept], self.fields[kept])


def rows_equal_to(columns: Sequence[pa.Array], texts: Sequence[str]) -> np.ndarray:
    """The places of the rows that have these cells, or may have had before Arrow converted them."""
    rows = np.arange(len(columns[0]))
    # Floats come first, because they rule out rows at the least cost.
    pairs = zip(columns, texts, strict=True)
    for column, text in sorted(pairs, key=lambda pair: pair[0].type != pa.float64()):
        cells = column if len(rows) == len(column) else column.take(rows)
        if pa.types.is_floating(cells.type):
            same = pc.or_(cells.is_null(), pa.scalar(looks_numeric(text), pa.bool_()))
        elif pa.types.is_dictionary(cells.type):
            same = pc.equal(cells.dictionary, pa.scalar(text, TEXT)).take(cells.indices)
        else:
            same = pc.equal(cells, pa.scalar(text, TEXT))
        if same.false_count == len(rows):
            return rows[:0]
        rows = rows[np.asarray(pc.or_kleene(same, same.is_null()))]
    return rows


def join(blocks: Iterable[CellRows], places: Sequence[int]) -> CellRows:
    """The rows of all the blocks, with the columns at these places."""
    kept, size, cells, present = [], 0, 0, 0
    for rows in blocks:
        kept.append(rows._replace(columns=[rows.columns[j] for j in places]))
        size += sum(column.nbytes for column in kept[-1].columns)
        cells, present = cells + len(rows.lines) * len(places), present + int(rows.fields.sum())
        limits.check_memory(2 * size)
        limits.check_padding(cells, present)
    columns, lines, fields = zip(*kept, strict=True)
    joined = [pa.chunked_array(parts, TEXT) for parts in zip(*columns, strict=True)]
    return CellRows(joined, np.concatenate(lines), np.concatenate(fields))


def to_frame(
    rows: CellRows, layout: Layout, reading: Reading, places: Sequence[int]
) -> pd.DataFrame:
    """The table without its footer. ``places`` are those of its columns in the file."""
    if len(short := rows.lines[layout.is_short(rows.fields) & (rows.fields > 1)]):
        reading.notes.append(
            f"{plural(len(short), 'line')} of the file, from line {short[0]}, had fewer fields "
            "than the header. The last were taken as missing values: check that none is out of "
            "place."
        )

    def occurrences(text: str) -> int:
        return sum(pc.sum(pc.equal(cells, text)).as_py() for cells in rows.columns)

    footer = reading.options.footer_rows
    if footer is None:
        unpadded = set(rows.lines[rows.fields == 1]) if len(places) > 1 else set()
        footer = count_footer(_upward(rows), layout, occurrences, unpadded, reading)
    if (count := len(rows.lines) - footer) < 1:
        raise DataError("It has a header but no rows of data.")
    columns = [read_column(cells[:count], rows.lines.item, reading) for cells in rows.columns]
    return build_frame(layout.names(reading), columns, places, reading)


def _upward(rows: CellRows) -> Iterator[Row]:
    for row in reversed(range(len(rows.lines))):
        yield int(rows.lines[row]), [cells[row].as_py() for cells in rows.columns]

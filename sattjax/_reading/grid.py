"""The careful path: from rows of text cells, of any length and kind, to a frame."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError
from .._phrases import plural
from . import limits
from .layout import Layout, Row, count_footer, is_blank
from .values.cells import TEXT, clean_all
from .values.columns import Cells, Column, build_frame
from .values.options import Reading
from .values.plain import plain_column

#: How many cells, or characters, are Python strings at one time.
_BATCH_CELLS, _BATCH_CHARACTERS = 500_000, 2**24


def to_frame(
    layout: Layout, rest: Iterator[Row], reading: Reading, places: Sequence[int] | None = None
) -> pd.DataFrame:
    """The table under the header. ``places`` are its columns' in the file, if some are left out."""
    unpadded: set[int] = set()
    rows = _even_rows(itertools.chain(layout.body, rest), layout.header, unpadded, reading)
    lines, cells = _collect(rows, layout)

    def occurrences(text: str) -> int:
        return sum(pc.sum(pc.equal(column, text)).as_py() for column in cells)

    footer = reading.options.footer_rows
    if footer is None:
        footer = count_footer(_upward(lines, cells), layout, occurrences, unpadded, reading)
    keep = len(lines) - footer
    if keep < 1:
        raise DataError("It has a header but no rows of data.")
    columns = [_column(column[:keep] if footer else column, lines, reading) for column in cells]
    return build_frame(layout.names(reading), columns, places or range(len(cells)), reading)


def _column(cells: pa.ChunkedArray, lines: np.ndarray, reading: Reading) -> Column:
    return plain_column(cells, lines, reading) or Cells(cells, lines, reading)


def _even_rows(
    rows: Iterator[Row], header: list[str], unpadded: set[int], reading: Reading
) -> Iterator[Row]:
    """The rows that are not blank, each as wide as the header."""
    width, short, first_short, padding = len(header), 0, 0, 0
    named = max(j for j, name in enumerate(header) if name) + 1
    for count, (line, cells) in enumerate(rows, start=1):
        if is_blank(cells):
            continue
        if len(cells) != width:
            if not is_blank(cells[width:]):
                raise DataError(
                    f"Line {line} has {len(cells)} fields, but the header has {width}. Quote any "
                    "value that holds the delimiter, give every column a name, or check the "
                    "options delimiter and header_row."
                )
            if len(cells) == 1:
                unpadded.add(line)
            elif len(cells) < named:
                short, first_short = short + 1, first_short or line
            padding += max(width - len(cells), 0)
            if padding > max(limits.PADDING, limits.PADDING_RATIO * (count * width - padding)):
                raise DataError(
                    f"The header has {width:,} fields, and the lines up to {line:,} lack over the "
                    f"limit of {limits.PADDING:,}. Check the options delimiter and header_row."
                )
            cells = cells[:width] + [""] * (width - len(cells))
        yield line, cells
    if short:
        reading.notes.append(
            f"{plural(short, 'line')} of the file, from line {first_short}, had fewer fields "
            "than the header. The last were taken as gaps: check that none is out of place."
        )


def _collect(rows: Iterator[Row], layout: Layout) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
    """Line numbers, and the clean cells of each column."""
    width, size = len(layout.header), 0
    numbers, blocks = [np.empty(0, int)], []
    for batch, flat in _batches(rows):
        cells, lines = clean_all(pa.array(flat, TEXT)), np.array(batch)
        starts = np.arange(len(lines)) * width
        if layout.recognisable:  # Files that were joined end to end repeat their header.
            repeats = starts
            for j, name in enumerate(layout.header):
                if len(repeats):
                    same = pc.equal(cells.take(repeats + j), name)
                    repeats = repeats[same.to_numpy(zero_copy_only=False)]
            lines, starts = (np.delete(array, repeats // width) for array in (lines, starts))
        if len(lines):
            numbers.append(lines)
            blocks.append(cells.take((np.arange(width)[:, None] + starts).ravel()))
            size += blocks[-1].nbytes
            limits.check_memory(2 * size)
    sized = [(block, len(block) // width) for block in blocks]
    columns = [[block.slice(j * n, n) for block, n in sized] for j in range(width)]
    return np.concatenate(numbers), [pa.chunked_array(parts, TEXT) for parts in columns]


def _batches(rows: Iterator[Row]) -> Iterator[tuple[list[int], list[str]]]:
    lines: list[int] = []
    flat: list[str] = []
    characters = 0
    for line, cells in rows:
        lines.append(line)
        flat += cells
        characters += len("".join(cells))
        if len(flat) >= _BATCH_CELLS or characters >= _BATCH_CHARACTERS:
            yield lines, flat
            lines, flat, characters = [], [], 0
    if lines:
        yield lines, flat


def _upward(lines: np.ndarray, cells: list[pa.ChunkedArray]) -> Iterator[Row]:
    end, count = len(lines), 1
    while end:
        start = max(end - count, 0)
        rows = zip(*(column[start:end].to_pylist() for column in cells), strict=True)
        yield from reversed(list(zip(lines[start:end].tolist(), map(list, rows), strict=True)))
        end, count = start, min(2 * count, _BATCH_CELLS // len(cells))

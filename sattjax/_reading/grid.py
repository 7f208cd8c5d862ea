"""From rows of text cells to a frame: find the header, and leave out what is not data."""

import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .._phrases import plural
from .numbers import convert
from .options import Options, option

#: A row's number in the file, and its cells.
Row = tuple[int, list[str]]
_NUMERIC = re.compile(r"[-+\u2212($€£]*[.,]?\d[-+\d.,eE'\u2019\s)%€]*")
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale?|totaal|sum|summe|gesamt|toplam|mean|average):?", re.I
)
_CHUNK = 50_000


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number in some style."""
    return _NUMERIC.fullmatch(cell.strip()) is not None


def to_frame(rows: Iterator[Row], options: Options, *, dots_are_decimal: bool) -> pd.DataFrame:
    """The table under the header row."""
    rows = (row for row in rows if "".join(row[1]).strip())
    top = list(itertools.islice(rows, 200 + (options.header_row or 0)))
    place = _find_header(top, options.header_row)
    header = top[place][1]
    body = top[place + 1 :]
    figures = [sum(map(looks_numeric, cells)) for _, cells in body[:6]]
    if len(figures) > 2 and figures[0] == 0 and min(figures[1:]) >= 2:
        warn(f"Line {body.pop(0)[0]} has no numbers, so it was left out as a row of units.")
    lines, cells = _collect(itertools.chain(body, rows), header)
    keep = len(lines) - _count_footer(lines, cells, options.footer_rows)
    if keep < 1:
        raise DataError("It has a header but no rows of data.")
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in header]
    filled = [j for j, name in enumerate(names) if name or np.any(cells[:keep, j] != "")]
    names = [names[j] or f"column {j + 1}" for j in filled]
    columns = convert(names, [cells[:keep, j] for j in filled], lines, options, dots_are_decimal)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def _find_header(top: list[Row], header_row: int | None) -> int:
    if not top:
        raise DataError("It is empty.")
    if header_row is not None:
        for place, (line, _) in enumerate(top):
            if line == header_row:
                return place
        raise DataError(f"Line {header_row} is empty, so it is not the header. Count from 1.")
    counts = [sum(bool(cell.strip()) for cell in cells) for _, cells in top]
    typical = statistics.median_high(counts)
    # A title fills few cells. A header fills nearly as many as the data: row labels have no name.
    full = [i for i, count in enumerate(counts) if count >= max(typical - 1, min(typical, 2))]
    place = full[0]
    for later in full[1:10]:
        if any(map(looks_numeric, top[later][1])):
            break
        if counts[later] > counts[place] or top[place][1][0].lstrip().startswith("#"):
            place = later
    line, cells = top[place]
    if sum(map(looks_numeric, cells)) == counts[place]:
        raise DataError(
            f"Line {line} should name the columns, but holds only numbers. Add a row of names, "
            f"or if these are the names, say so with {option('header_row', line)}."
        )
    return place


def _collect(rows: Iterator[Row], header: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Line numbers, and the trimmed cells as a matrix as wide as the header."""
    width, short = len(header), []
    named = max(j for j, name in enumerate(header) if name.strip()) + 1

    def fitted(line: int, cells: list[str]) -> list[str]:
        if "".join(cells[width:]).strip():
            raise DataError(
                f"Line {line} has {len(cells)} fields, but the header has {width}. Quote any value "
                "that holds the delimiter, or check the options delimiter and header_row."
            )
        if 1 < len(cells) < named:
            short.append(line)
        return cells[:width] + [""] * (width - len(cells))

    kind = np.dtypes.StringDType()
    lines, blocks = [np.empty(0, int)], [np.empty((0, width), kind)]
    # Files that were joined end to end repeat their header.
    rows = (row for row in rows if row[1] != header)
    while chunk := list(itertools.islice(rows, _CHUNK)):
        lines.append(np.array([line for line, _ in chunk]))
        even = [cells if len(cells) == width else fitted(line, cells) for line, cells in chunk]
        blocks.append(np.strings.strip(np.array(even, kind)))
    if short:
        warn(
            f"{plural(len(short), 'line')} of the file, from line {short[0]}, had fewer fields "
            "than the header. The last were taken as gaps: check that none is out of place."
        )
    return np.concatenate(lines), np.concatenate(blocks)


def _count_footer(lines: np.ndarray, cells: np.ndarray, footer_rows: int | None) -> int:
    """Notes under the table are left out. A row of totals would pass for data, so it is refused."""
    if footer_rows is not None:
        return footer_rows
    notes = 0
    for line, row in zip(lines[::-1], cells[::-1], strict=True):
        filled = [cell for cell in row.tolist() if cell]
        if _TOTAL.fullmatch(filled[0]) and np.sum(cells == filled[0]) == 1:
            raise DataError(
                f"Line {line} looks like a summary row ({filled[0]!r}), not data. Drop it with "
                f"{option('footer_rows', notes + 1)}, or keep it with footer_rows={notes}."
            )
        if len(row) < 3 or len(filled) > 1 or looks_numeric(filled[0]):
            break
        notes += 1
    if notes:
        warn(
            f"Left out {plural(notes, 'line')} of notes under the table, from line {lines[-notes]}."
        )
    return notes

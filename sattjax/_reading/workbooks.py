"""Excel workbooks: find the sheet with the table, and hand its cells on as text."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import DataError, filter_warnings, listing, suggest
from . import limits
from .cells import (
    TEXT,
    MissingValues,
    Reading,
    clean_all,
    looks_numeric,
    option,
)
from .layout import CellRows, find_layout, join, to_frame

#: For each row that has any, its values by column. Rows count from 1 and columns from 0.
Sheet = dict[int, dict[int, Any]]
#: Excel's count of days as the year 9999 draws near.
_LAST_DAY = 2_950_000
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')


def read_workbook(file: Path, engine: str, reading: Reading) -> pd.DataFrame:
    """The table on the named sheet, or on the only sheet that has one."""
    with filter_warnings("ignore", UserWarning):  # Of styles, which we do not read.
        sheets = (_read_xlsx if engine == "openpyxl" else _read_xls)(file, reading)
    tables = [name for name, sheet in sheets.items() if _holds_table(sheet)]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold tables: {listing(tables)}. "
            f"Pick one, as in {option('sheet', tables[0])}."
        )
    return _sheet_frame(sheets[tables[0]] if tables else next(iter(sheets.values())), reading)


def _wanted(names: list[str], sheet: str | None) -> list[str]:
    if sheet is not None and sheet not in names:
        raise DataError(f"There is no sheet {sheet!r}. {suggest(sheet, names)}")
    return names if sheet is None else [sheet]


def _read_xlsx(file: Path, reading: Reading) -> dict[str, Sheet]:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_unpacked(unpacked, file)
    limits.check_memory(6 * unpacked)
    sheets = {}
    with file.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        for name in _wanted([page.title for page in book.worksheets], reading.options.sheet):
            page = book[name]
            page.reset_dimensions()  # Other programs often record them wrongly.
            sheets[name] = _sparse(
                [None if cell.data_type == "e" else cell.value for cell in row] for row in page.rows
            )
            _fill_merged(sheets[name], _merged_down(page))
    return sheets


def _merged_down(page: Any) -> Iterator[tuple[int, int, int]]:
    from openpyxl.utils import column_index_from_string

    with page._get_source() as xml:  # Only a workbook that is loaded whole lists its merged cells.
        for letters, first, last in _MERGED_DOWN.findall(xml.read()):
            yield column_index_from_string(letters.decode()) - 1, int(first), int(last)


def _read_xls(file: Path, reading: Reading) -> dict[str, Sheet]:
    import xlrd

    encoding = reading.options.encoding
    book = xlrd.open_workbook(
        file, io.StringIO(), encoding_override=encoding, formatting_info=True, ragged_rows=True
    )
    if encoding and book.biff_version >= 80:
        reading.notes.append("encoding was not used: this workbook states its own.")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_DAY:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    sheets = {}
    for name in _wanted(book.sheet_names(), reading.options.sheet):
        page = book.sheet_by_name(name)
        sheets[name] = _sparse(map(value, row) for row in page.get_rows())
        merged = ((j, top + 1, end) for top, end, j, right in page.merged_cells if right == j + 1)
        _fill_merged(sheets[name], merged)
    return sheets


def _fill_merged(sheet: Sheet, ranges: Iterable[tuple[int, int, int]]) -> None:
    """A cell that is merged down a column, as pandas writes an index, belongs to each row."""
    lines = np.array(list(sheet), int)
    for column, first, last in ranges:
        if (value := sheet.get(first, {}).get(column)) is not None:
            start, end = np.searchsorted(lines, [first, last], "right")
            for line in lines[start:end].tolist():
                sheet[line].setdefault(column, value)


def _sparse(rows: Iterable[Iterable[Any]]) -> Sheet:
    """A sheet without its empty cells, of which one stray entry can make billions."""
    filled = (
        {j: value for j, value in enumerate(row) if value not in (None, "") and value == value}
        for row in rows
    )
    return {line: row for line, row in enumerate(filled, start=1) if row}


def _holds_table(sheet: Sheet) -> bool:
    numeric = (sum(looks_numeric(str(cell)) for cell in row.values()) for row in sheet.values())
    return len(list(itertools.islice((count for count in numeric if count >= 2), 3))) == 3


def _sheet_frame(sheet: Sheet, reading: Reading) -> pd.DataFrame:
    places = sorted(set().union(*sheet.values()))
    limits.check_columns(len(places))
    limits.check_memory(24 * len(places) * len(sheet))
    fractions: dict[str, str] = {}
    dates: set[str] = set()

    def spell(value: Any) -> str:
        if isinstance(value, datetime.date):
            dates.add(str(value))
        if not isinstance(value, float) or np.isinf(value):
            return str(value)
        if value.is_integer() and abs(value) < 2**63:
            return str(int(value))
        # As 1234e-3, a number reads the same under either decimal mark, and suggests neither.
        sign, digits, power = Decimal(repr(value)).as_tuple()
        text = f"{'-' * sign}{''.join(map(str, digits))}e{power:+}"
        fractions[text] = repr(value)
        return text

    reading.sheet_fractions = fractions
    rows = ((line, [spell(row.get(j, "")) for j in places]) for line, row in sheet.items())
    layout = find_layout(rows, reading)
    lines = [line for line in sheet if layout.body and line >= layout.body[0][0]]
    columns = [
        clean_all(pa.array([spell(sheet[line].get(j, "")) for line in lines], TEXT)) for j in places
    ]
    body = CellRows(columns, np.array(lines), np.full(len(lines), len(places))).only_data(layout)
    frame = to_frame(join([body], range(len(places))), layout, reading, places)
    for j in range(frame.shape[1]) if dates else ():
        column = frame.iloc[:, j]
        if column.dtype.kind == "O":
            frame.isetitem(j, _as_dates(column, dates, reading.options.missing))
    return frame


def _as_dates(column: pd.Series, dates: set[str], missing: MissingValues) -> Any:
    """The column as datetime64 if the sheet had only dates in it, or else as it is."""
    dated = column.isin(dates)
    if not dated.any() or not all(map(missing.among_numbers, map(str, column[~dated].unique()))):
        return column
    moments = column.astype(object).where(dated, "NaT").to_numpy().astype("datetime64[us]")
    moments[missing.find_dates(moments)] = np.datetime64("NaT", "us")
    return moments

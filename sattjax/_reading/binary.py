"""The formats that are not text: those that store their columns' types, and workbooks.

The first are Parquet, Arrow, Stata, SPSS and SAS.
"""

import datetime
import functools
import io
import itertools
import json
import mmap
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import DataError, filter_warnings, listing, plural, suggest
from . import limits
from .cells import (
    LONG,
    TEXT,
    MissingValues,
    Reading,
    as_figure,
    clean,
    clean_all,
    looks_numeric,
    option,
    tidy,
)
from .layout import CellRows, find_layout, join, to_frame

_READSTAT = {"SPSS": "sav", "SPSS portable": "por", "SAS": "sas7bdat", "SAS transport": "xport"}
_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqh])|d)")
#: For each of Stata's units of time, about how many make a year.
_PER_YEAR = {"c": 365.2425 * 864e5, "d": 365.2425, "w": 52, "m": 12, "q": 4, "h": 2}
#: The days that began just after a leap second.
_LEAPS = np.sort(
    np.array(
        [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009)]
        + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
        + ["2012-07", "2015-07", "2017-01"],
        "datetime64[ms]",
    )
)


def read_stored(file: Path, kind: str, reading: Reading) -> pd.DataFrame:
    """The table in a file of one of these kinds."""
    if kind == "Stata":
        frame = _read_stata(file, reading)
    elif kind in _READSTAT:
        frame = _read_readstat(file, _READSTAT[kind], reading)
    else:
        frame = _read_arrow(file, kind)
    limits.check_columns(frame.shape[1])
    if footer := reading.options.footer_rows:
        if footer >= len(frame):
            raise DataError(f"It has {plural(len(frame), 'row')}, and footer_rows={footer}.")
        frame = frame.iloc[:-footer].copy()
        reading.notes.append(
            f"Left out the last {plural(footer, 'row')}, as footer_rows asks, though {kind} "
            "files seldom have a footer."
        )
    missing = reading.options.missing
    for j, dtype in enumerate(frame.dtypes):
        if missing.given or dtype.kind in "OU":
            column = frame.iloc[:, j]
            if (mended := _mend(column, missing)) is not column:
                frame.isetitem(j, mended)
    return frame.rename(columns=lambda name: clean(name) if isinstance(name, str) else name)


def _read_arrow(file: Path, kind: str) -> pd.DataFrame:
    import pyarrow.feather
    import pyarrow.parquet

    with pa.OSFile(str(file)) as stream:
        if kind == "Parquet":
            parquet = pyarrow.parquet.ParquetFile(stream)
            limits.check_columns(parquet.metadata.num_columns)
            limits.check_memory(8 * parquet.metadata.num_rows * parquet.metadata.num_columns)
            table = parquet.read(use_pandas_metadata=True)
        elif kind == "Feather":
            table = pyarrow.feather.read_table(stream)
        else:
            table = pa.ipc.open_stream(stream).read_all()
    limits.check_columns(table.num_columns)
    frame = table.to_pandas()
    if attributes := (table.schema.metadata or {}).get(b"PANDAS_ATTRS"):
        frame.attrs = json.loads(attributes)
    # Pandas turns integers with a null into floats, in which long identifiers run together.
    exact = None
    for j, dtype in enumerate(frame.dtypes):
        if dtype == np.float64 and np.any(np.abs(frame.iloc[:, j].to_numpy()) >= LONG):
            if exact is None:
                nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
                exact = table.to_pandas(types_mapper=nullable.get)
            frame.isetitem(j, exact.iloc[:, j].array)
    return frame


def _read_stata(file: Path, reading: Reading) -> pd.DataFrame:
    encoding, missing = reading.options.encoding, reading.options.missing
    settings = {"convert_categoricals": False, "convert_dates": False}
    with (
        filter_warnings("ignore", UnicodeWarning),
        pd.read_stata(file, iterator=True, **settings) as reader,
    ):
        frame = reader.read()
        # Pandas has no public way to these, and its own dates turn a year into January the first.
        formats, version = reader._fmtlist, reader._format_version
    if encoding and version >= 118:
        reading.notes.append("encoding was not used: since Stata 14, its files are UTF-8.")
    elif encoding:
        frame = frame.rename(columns=functools.partial(_recode, encoding=encoding))
    for j, (name, dtype, shown) in enumerate(zip(frame, frame.dtypes, formats, strict=True)):
        if dtype.kind == "O" and encoding and version < 118:
            frame.isetitem(j, frame.iloc[:, j].map(functools.partial(_recode, encoding=encoding)))
        elif dtype.kind in "if" and (found := _STATA_DATE.match(shown)):
            counts = frame.iloc[:, j].to_numpy()
            dates = _stata_dates(np.where(missing.find(counts), np.nan, counts), found[1] or "d")
            if dates is None:
                reading.notes.append(
                    f"Column {name!r} has the date format {shown}, but some values lie outside "
                    "the years 1 to 9999, so it was read as numbers. If they are missing values, "
                    "list them in missing."
                )
            else:
                frame.isetitem(j, dates)
    return frame


def _recode(text: str, encoding: str) -> str:
    try:
        return text.encode("latin-1").decode(encoding)
    except UnicodeError:
        raise DataError(f"Its text is not {encoding}. Try another encoding, or none.") from None


def _stata_dates(counts: np.ndarray, unit: str) -> np.ndarray | None:
    """The start of each period, which Stata counts from 1960. None if they cannot be dates."""
    absent = np.isnan(counts)
    counts = np.floor(np.where(absent, 0, counts).astype(np.float64))
    years = 1960 + counts / _PER_YEAR[unit.lower()]
    if np.any((years < 1) | (years >= 10_000)):
        return None
    steps, origin = counts.astype(np.int64), np.datetime64("1960")
    if unit == "C":
        leaps = (_LEAPS - origin).astype(np.int64) + 1000 * np.arange(1, len(_LEAPS) + 1)
        steps = steps - 1000 * np.searchsorted(leaps, steps, "right")
    if unit in "cCd":
        dates = origin + steps.astype("timedelta64[D]" if unit == "d" else "timedelta64[ms]")
    elif unit == "w":  # Every year has 52 weeks, of which the last is longer.
        dates = origin + (steps // 52).astype("m8[Y]") + (steps % 52 * 7).astype("m8[D]")
    else:
        dates = origin + (steps * (12 // int(_PER_YEAR[unit]))).astype("timedelta64[M]")
    dates = dates.astype("datetime64[ms]" if unit in "cC" else "datetime64[s]")
    dates[absent] = np.datetime64("NaT", "s")
    return dates


def _read_readstat(file: Path, suffix: str, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    if suffix == "xport":
        _check_transport(file)
    encoding, missing = reading.options.encoding, reading.options.missing
    settings = {"encoding": encoding} if encoding and suffix != "por" else {}
    read: Callable[..., Any] = getattr(pyreadstat, f"read_{suffix}")
    limits.check_columns(read(str(file), metadataonly=True, **settings)[1].number_columns)
    frame, counts = read(str(file), **settings)[0], None
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "OM":
            continue
        column = frame.iloc[:, j]
        if dtype.kind == "O":
            known = column.dropna()
            if not len(known) or not isinstance(known.iloc[0], datetime.date):
                continue
            days = column.astype(object).where(column.notna(), None).to_numpy()
            column = pd.Series(days.astype("datetime64[us]"), frame.index)
        if missing.given:  # A code such as -99 is among the numbers that the dates are stored as.
            if counts is None:
                counts = read(str(file), disable_datetime_conversion=True, **settings)[0]
            column = column.mask(missing.find(counts.iloc[:, j].to_numpy(float)))
        frame.isetitem(j, column)
    return frame


def _check_transport(file: Path) -> None:
    """The format records no count of rows, so what follows the first table would pass for rows."""
    member = b"HEADER RECORD*******MEMB"
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if len(data) % 80:
            raise DataError("It is a SAS transport file that is cut short. Get it again.")
        if data.find(member, data.find(member) + 1) >= 0:
            raise DataError("It holds several SAS data sets. Export the one that you need alone.")


def _mend(column: pd.Series, missing: MissingValues) -> pd.Series:
    """The column with clean labels and the user's missing values; itself if it needs neither."""
    if column.dtype.kind in "iuf":
        stored = column.to_numpy(getattr(column.dtype, "numpy_dtype", None), na_value=0)
        absent = missing.find(stored)
        if not absent.any():
            return column
        if column.dtype.kind != "f" and not -LONG < stored.min() <= stored.max() < LONG:
            column = column.convert_dtypes()
        return column.mask(absent)
    if column.dtype.kind == "M":
        absent = missing.find_dates(pd.DatetimeIndex(column).tz_localize(None).to_numpy())
        return column.mask(absent) if absent.any() else column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        if (mended := _mend(levels, missing)) is levels:
            return column
        codes, kept = pd.factorize(mended)
        codes = np.append(codes, -1)[column.cat.codes]
        kept = kept.astype(levels.dtype)
        return pd.Series(pd.Categorical.from_codes(codes, kept, column.cat.ordered), column.index)
    return _mend_labels(column, missing) if column.dtype.kind in "OU" else column


def _mend_labels(column: pd.Series, missing: MissingValues) -> pd.Series:
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # Lists and other nested values
        return column
    labels = old = distinct.tolist()
    if labels and all(isinstance(label, str) for label in labels):
        labels = clean_all(pa.array(labels, TEXT)).to_pylist()
    if missing.given:
        labels = [None if _is_missing(str(label), missing) else label for label in labels]
    if labels == old:
        return column
    values = np.array([*labels, None], object)[codes]
    return pd.Series(values, column.index, column.dtype)


def _is_missing(text: str, missing: MissingValues) -> bool:
    figure = as_figure(tidy(text), ".") or as_figure(tidy(text), ",")
    return text in missing.given or (figure is not None and missing.has_number(figure, "."))


# Excel workbooks: find the sheet with the table, and hand its cells on as text.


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
    """Without the empty cells, of which one stray entry can make billions."""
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

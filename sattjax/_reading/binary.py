"""The formats that store their columns' types: Parquet, Arrow, Stata, SPSS and SAS."""

import datetime
import functools
import json
import mmap
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import DataError, filter_warnings, plural
from . import limits
from .cells import (
    LONG,
    TEXT,
    MissingValues,
    Reading,
    as_figure,
    clean,
    clean_all,
    tidy,
)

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

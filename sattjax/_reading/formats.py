"""Tell a file's format from its first bytes, and hand it to the right reader."""

import importlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._checks import check_choice, check_count
from .._errors import DataError
from .delimited import read_delimited
from .options import Options
from .workbook import read_workbook

#: First bytes, the format's name, and the optional package that reads it.
_FORMATS = (
    (b"PAR1", "Parquet", "pyarrow"),
    (b"PK\x03\x04", "Excel", "openpyxl"),
    (b"\xd0\xcf\x11\xe0", "Excel", "xlrd"),
    (b"$FL", "SPSS", "pyreadstat"),
    (b"<stata_dta>", "Stata", "pandas"),
)


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    footer_rows: int | None = None,
    sheet: str | None = None,
    missing: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (gzipped too), Parquet, Stata, SPSS or Excel into a pandas frame.

    Each option is worked out from the file. Where the file leaves one open, the error
    names it. Stata and SPSS columns with value labels are read as their numbers.

    Args:
        path: The file.
        delimiter: The character between the fields of a text file.
        encoding: Of a text file, such as "cp1254".
        decimal: The decimal mark, "." or ",". The other one groups thousands.
        header_row: The line or sheet row that holds the names, counting from 1.
        footer_rows: How many rows at the end are not data.
        sheet: The name of a workbook's sheet.
        missing: The texts that mark a gap, in place of the usual "NA", "." and "#N/A".

    Raises:
        DataError: The file cannot be read, is ambiguous, or needs a reader to be installed.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header_row is not None:
        check_count("header_row", header_row, 1, 10**6)
    if footer_rows is not None:
        check_count("footer_rows", footer_rows, 0, 10**9)
    marks = None if missing is None else (missing,) if isinstance(missing, str) else tuple(missing)
    options = Options(delimiter, encoding, decimal, header_row, footer_rows, sheet, marks)
    file, name = Path(path).expanduser(), os.fspath(path)
    try:
        with file.open("rb") as stream:
            start = stream.read(16)
            data = None if file.is_file() else start + stream.read()  # A pipe reads only once.
        kind, package = _identify(file, start)
        if kind == "text":
            return read_delimited(file.read_bytes() if data is None else data, options)
        return _read_binary(file, kind, package, options)
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror}. Check the path.") from error
    except DataError as error:
        raise DataError(f"Cannot read {name!r}. {error}") from error


def _identify(file: Path, start: bytes) -> tuple[str, str]:
    for magic, kind, package in _FORMATS:
        if start.startswith(magic):
            return kind, package
    # Stata files before version 13 begin with no word of their own.
    return ("Stata" if file.suffix.lower() == ".dta" else "text"), "pandas"


def _read_binary(file: Path, kind: str, package: str, options: Options) -> pd.DataFrame:
    try:
        reader = importlib.import_module(package)
    except ImportError:
        raise DataError(f"{kind} files need {package}: run `pip install {package}`.") from None
    try:
        if kind == "Excel":
            return read_workbook(file, package, options)
        if kind == "Parquet":
            frame = pd.read_parquet(file, engine="pyarrow")
        elif kind == "SPSS":
            frame = reader.read_sav(str(file), encoding=options.encoding)[0]
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UnicodeWarning)
                frame = pd.read_stata(file, convert_categoricals=False)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each reader has error types of its own.
        raise DataError(
            f"It starts like a {kind} file but is damaged, or is something else ({error}). "
            "Unpack it if it is an archive, or save it again."
        ) from error
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)

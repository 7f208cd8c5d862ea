"""Tell a file's format from its first bytes, and hand it to the right reader."""

import importlib
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._checks import check_choice, check_count
from .._errors import DataError, warn
from . import limits
from .binary import read_stored
from .cells import MissingValues, Options, Reading
from .delimited import read_delimited
from .text import COMPRESSIONS, DataFile, find_encoding
from .workbooks import read_workbook

#: For each format, a pattern for the first bytes. Some are also words that can begin a header.
_STARTS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1(?![\w,;|\t\r\n])",
    "Feather": rb"(ARROW1|FEA1)\x00",
    "Arrow stream": rb"\xff\xff\xff\xff...\x00",
    "old Excel": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01[^\n]..[^\n]{0,4}\x00\x00",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,200}ASCII SPSS PORT FILE|.{456,480}S\s*P\s*S\s*S\s*P\s*O\s*R\s*T\s*A",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "an R workspace": rb"RD[ABX][23]\r?\n[ABX]\r?\n",
    "an R object": rb"[XB]\n\x00{0,3}[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "a pickle": rb"\x80[\x02-\x05]|c[a-z_][\w.]*\n\w+\n(p0\n|q\x00)|\([dl]p0\n|[\]}]q\x00",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a SAS catalogue": rb"\x00{12}\xc2\xea\x81\x63",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "an LZ4 archive": rb"\x04\x22\x4d\x18",
    "a tar archive": rb".{257}ustar[ \x00]",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "an SQLite database": rb"SQLite format 3\x00",
    "an Avro file": rb"Obj\x01",
    "a PDF": rb"%PDF-",
    "an RTF document": rb"\{\\rtf",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"\n]*"\s*:|\[\s*\[)',
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|!--|(html|table|head|meta)[\s>])",
}
#: A member that shows what a zip archive is.
_MEMBERS = {
    "xl/workbook.bin": "a binary Excel workbook",
    "word/document.xml": "a Word document",
    "[Content_Types].xml": "Excel",
    "META-INF/manifest.xml": "an OpenDocument file",
    "sattjax.json": "a saved result",
}
_REMEDIES = {
    "an R workspace": 'In R, load() it and run write.csv(data, "data.csv", row.names = FALSE).',
    "an R object": 'In R, run write.csv(readRDS(file), "data.csv", row.names = FALSE).',
    "a pickle": "To open one runs its code. If you trust it, use pandas.read_pickle.",
    "a saved result": "Open it with sattjax.load.",
    "a SAS catalogue": "Name the .sas7bdat file that goes with it.",
    "JSON": "Read it with pandas.read_json, or save it as CSV.",
    "HTML or XML": "If it holds a table, open it in a spreadsheet and save it as CSV or .xlsx.",
}
_CELLS = {"decimal", "header_row"}
#: For each format that is read, the package that reads it and the options that have a meaning.
_READERS = {
    "text": ("pyarrow", {"delimiter", "encoding", *_CELLS}),
    "Excel": ("openpyxl", {"sheet", *_CELLS}),
    "old Excel": ("xlrd", {"sheet", "encoding", *_CELLS}),
    "Parquet": ("pyarrow.parquet", set()),
    "Feather": ("pyarrow", set()),
    "Arrow stream": ("pyarrow", set()),
    "Stata": ("pandas", {"encoding"}),
    "SPSS": ("pyreadstat", {"encoding"}),
    "SPSS portable": ("pyreadstat", set()),
    "SAS": ("pyreadstat", {"encoding"}),
    "SAS transport": ("pyreadstat", {"encoding"}),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    footer_rows: int | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Stata, SPSS, SAS, Parquet or Feather into a pandas frame.

    The file may be compressed. Each option is worked out from the file. Where the file leaves
    one open, the error names it, and one that has no meaning for the format brings a warning.
    Columns with value labels are read as their numbers.

    Args:
        path: The file.
        delimiter: The character between the fields of a text file.
        encoding: Of a file that does not state its own, such as "cp1254".
        decimal: The decimal mark, "." or ",". The other one groups thousands.
        header_row: The line or sheet row that holds the names, counting from 1.
        footer_rows: How many rows at the end are not data.
        sheet: The name of a workbook's sheet.
        missing: The numbers and texts that are missing values, in place of the usual "NA",
            "." and "#N/A". A number matches however it is written or stored.

    Raises:
        DataError: The file cannot be read, is ambiguous, or needs a reader to be installed.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header_row is not None:
        check_count("header_row", header_row, 1, 10**6)
    if footer_rows is not None:
        check_count("footer_rows", footer_rows, 0, 10**9)
    for label, value in (("delimiter", delimiter), ("encoding", encoding)):
        if not isinstance(value, str | None):
            raise DataError(f"{label} must be text, not {value!r}.")
    codes = MissingValues(missing)
    reading = Reading(Options(delimiter, encoding, decimal, header_row, footer_rows, sheet, codes))
    name = os.fspath(path)
    try:
        frame = _read_path(Path(path).expanduser(), reading)
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror}. Check the path.") from error
    except MemoryError:
        raise DataError(
            f"Cannot read {name!r}: the memory ran out. Save fewer rows or columns, or use a "
            "machine with more memory."
        ) from None
    except DataError as error:
        raise DataError(f"Cannot read {name!r}. {error}") from error
    for note in reading.notes:
        warn(note)
    return frame


def _read_path(path: Path, reading: Reading) -> pd.DataFrame:
    if path.is_file():
        return _read_file(DataFile(path), reading, 0)
    with path.open("rb") as pipe, tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, path.name)).open("wb") as stream:  # A pipe reads only once.
            shutil.copyfileobj(pipe, stream)
        return _read_file(DataFile(copy), reading, 0)


def _read_file(file: DataFile, reading: Reading, depth: int) -> pd.DataFrame:
    """The table in a file that lay within ``depth`` archives."""
    kind = _identify(file)
    if kind not in _READERS and kind not in COMPRESSIONS:
        other = "Unpack it first." if "archive" in kind else "Save the table as CSV or Parquet."
        raise DataError(f"It is {kind}, which is not read. {_REMEDIES.get(kind, other)}")
    if file.compression and kind != "text":
        with tempfile.TemporaryDirectory() as folder:  # The other readers need a file.
            file.unpack(copy := Path(folder, "unpacked"))
            return _read_file(DataFile(copy), reading, depth)
    if kind in COMPRESSIONS:
        if depth == limits.NESTED_ARCHIVES:
            raise DataError(f"It is packed over the limit of {depth} times. Unpack it first.")
        return _read_file(DataFile(file.path, kind), reading, depth + 1)
    frame = read_delimited(file, reading) if kind == "text" else _read_binary(file, kind, reading)
    for name in ("delimiter", "encoding", "decimal", "header_row", "sheet"):
        if (value := getattr(reading.options, name)) is not None and name not in _READERS[kind][1]:
            reading.notes.append(
                f"{name}={value!r} was not used: it has no meaning for {kind} files."
            )
    return frame


def _identify(file: DataFile) -> str:
    start = file.start()
    kind = next((name for name, magic in _STARTS.items() if re.match(magic, start, re.S)), "text")
    if kind == "zip" and not file.compression:
        try:
            with zipfile.ZipFile(file.path) as archive:
                members = set(archive.namelist())
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
            raise DataError(
                f"It starts like a workbook or a zip archive but is damaged ({error}). Save it "
                "again."
            ) from error
        return next((name for member, name in _MEMBERS.items() if member in members), kind)
    # Stata files before version 13 begin with no word of their own.
    named = file.path.suffix.lower() == ".dta" and b"\x00" in start
    return "Stata" if kind == "text" and named else kind


def _read_binary(file: DataFile, kind: str, reading: Reading) -> pd.DataFrame:
    package, applicable = _READERS[kind]
    try:
        importlib.import_module(package)
    except ImportError:
        raise DataError(f"{kind} files need {package}: run `pip install {package}`.") from None
    if "encoding" in applicable:
        find_encoding(b"", reading.options.encoding)
    try:
        if "sheet" in applicable:
            return read_workbook(file.path, package, reading)
        return read_stored(file.path, kind, reading)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each reader has error types of its own.
        raise DataError(
            f"It starts as {kind} files do, but is damaged or is something else ({error}). "
            "Save it again."
        ) from error

"""Delimited text: unpack it, decode it and split it into fields."""

import codecs
import collections
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator

import pandas as pd

from .. import _limits
from .._errors import DataError, warn
from .._runtime import memory
from .grid import Row, looks_numeric, to_frame
from .options import Options, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: In order of preference: commas and spaces also occur inside numbers.
_DELIMITERS = "\t;|, "


def read_delimited(data: bytes, options: Options) -> pd.DataFrame:
    """The table in a text file."""
    if data.startswith(b"\x1f\x8b"):
        data = _unpack(data)
    memory.require(8 * len(data), "Reading this file")
    text = _decode(data, options.encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(
            f"Line {line} has a NUL byte, so the file is damaged or is not text. "
            "Save it again as CSV, Parquet, Stata, SPSS or Excel."
        )
    delimiter = "\t" if options.delimiter in ("\\t", "tab") else options.delimiter
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own note of the delimiter
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    delimiter = delimiter or max(_DELIMITERS, key=lambda d: _plausibility(text[:500_000], d))
    return to_frame(_rows(text, delimiter, check=True), options, dots_are_decimal=delimiter != ";")


def _unpack(data: bytes) -> bytes:
    most, parts = min(_limits.UNPACKED_BYTES, memory.available() // 8), []
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while part := file.read(2**24):
                parts.append(part)
                if len(parts) * 2**24 > most + 2**24:
                    raise DataError(
                        f"It unpacks to over {most / 1e9:.1f} GB, more than can be read in the "
                        "free memory. Keep fewer columns, or save it as Parquet."
                    )
    except (EOFError, OSError, zlib.error) as error:
        raise DataError(f"Its compression is truncated or damaged ({error}).") from error
    return b"".join(parts)


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and abs(even - odd) > min(len(data), 2000) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(
            f"The encoding {encoding!r} is not known. Try 'cp1252' or 'utf-8'."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise DataError(
                f"Line {line} is not {encoding}. Try another: {option('encoding', 'cp1252')}."
            ) from None
    # Digits are the same in every code page, and different labels stay different.
    text = data.decode("latin-1").translate(
        {code: bytes([code]).decode("cp1252", "ignore") or code for code in range(128, 160)}
    )
    if "\x00" not in text:
        warn(
            f"Line {line} of the file is not UTF-8, so it was read as Windows-1252. Numbers are "
            "unaffected. If names look wrong, name the code page, as in "
            f"{option('encoding', 'cp1254')}."
        )
    return text


def _rows(text: str, delimiter: str, *, check: bool = False) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if check and reader.line_num > line:
                _check_quotes(cells, delimiter, line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if check:
            raise DataError(
                f"Line {line} cannot be split ({error}). Look for a stray quote."
            ) from None


def _check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """A stray quote swallows the following rows into one field."""
    for cell in cells:
        for part in cell.split("\n")[1:]:
            fields = part.split(delimiter)
            if len(fields) > 2 and 2 * sum(map(looks_numeric, fields)) >= len(fields):
                raise DataError(
                    f"A quote that opens on line {line} runs on over the rows below it. "
                    "Remove the stray quote, or close it."
                )


def _plausibility(text: str, delimiter: str) -> tuple[bool, float]:
    """Whether splitting gives a row of names over rows of its width, and how regularly."""
    rows = [cells for _, cells in itertools.islice(_rows(text, delimiter), 300) if any(cells)]
    if not rows:
        return False, 0
    width, _ = collections.Counter(map(len, rows)).most_common(1)[0]
    named = any(
        len(cells) >= max(width - 1, 2) and 2 * sum(map(looks_numeric, cells)) < len(cells)
        for cells in rows
    )
    regular = sum(len(cells) > 1 for cells in rows) / len(rows)
    return width > 1 and named and delimiter != " ", min(regular, 0.7) * (width > 1)

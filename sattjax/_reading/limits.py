"""The reader's limits, set above real use so that a mistake is refused before it fills memory."""

import csv
from pathlib import Path

from .._errors import DataError
from .._runtime import memory

#: As many as Stata/SE holds, and twice as many as Excel.
COLUMNS = 32_767
LINE_BYTES = 8 * 2**20
#: A row can run over many lines, where its fields are quoted.
ROW_BYTES = 64 * 2**20
#: Past this size, a file may unpack to no more than ``COMPRESSION_RATIO`` times its own.
UNPACKED_BYTES = 128 * 2**20
COMPRESSION_RATIO = 500
#: Archives within archives.
NESTED_ARCHIVES = 3
#: Past this many, the fields that short lines lack may not be ``PADDING_RATIO`` times those read.
PADDING = 10_000_000
PADDING_RATIO = 20
#: Asking how much memory is free takes longer than reading a small file.
_SMALL_BYTES = 32 * 2**20


def check_columns(count: int, holder: str = "It") -> None:
    """Refuse a table with so many columns that it is surely a mistake."""
    if count > COLUMNS:
        raise DataError(
            f"{holder} has {count:,} columns, over the limit of {COLUMNS:,}. Save only the "
            "columns that you need, with one row for each observation."
        )


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse a line or a row of more bytes than its limit."""
    if size > limit:
        raise DataError(
            f"{what} is over the limit of {limit // 2**20} MiB. Look for a stray quote, and save "
            "the table with one line for each observation."
        )


def check_field(length: int, line: int) -> None:
    """Refuse a field that is longer than Python's ``csv`` module allows."""
    if length > csv.field_size_limit():
        raise DataError(
            f"Line {line} has a field over the limit of {csv.field_size_limit():,} characters. "
            "Look for a stray quote, or shorten the text."
        )


def check_padding(cells: int, fields: int) -> None:
    """Refuse a table of so many cells if the file has fields for few of them."""
    if cells - fields > max(PADDING, PADDING_RATIO * fields):
        raise DataError(
            f"Its short lines lack over the limit of {PADDING:,} fields. Check the options "
            "delimiter and header_row."
        )


def check_unpacked(unpacked: int, file: Path) -> None:
    """Refuse a file that unpacks to far more than a table does."""
    if unpacked > UNPACKED_BYTES and unpacked > COMPRESSION_RATIO * file.stat().st_size:
        raise DataError(
            f"It unpacks to over {UNPACKED_BYTES // 2**20} MiB and to over {COMPRESSION_RATIO} "
            "times its size, which is the limit. If it is a table, unpack it first."
        )


def check_memory(needed: int) -> None:
    """Refuse to go on if that many more bytes are not free."""
    if needed > _SMALL_BYTES and needed > (free := memory.available()):
        raise DataError(
            f"It needs at least {needed / 1e6:,.0f} MB more memory, and {max(free, 0) / 1e6:,.0f} "
            "MB is free. Save fewer rows or columns, or use a machine with more memory."
        )

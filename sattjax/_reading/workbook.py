"""Excel workbooks: find the sheet with the table."""

import itertools
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import DataError
from .._phrases import listing, suggest
from .._runtime import memory
from .grid import looks_numeric, to_frame
from .options import Options, option


def read_workbook(file: Path, engine: str, options: Options) -> pd.DataFrame:
    """The table on the named sheet, or on the only sheet that has one."""
    if engine == "openpyxl":
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        memory.require(4 * unpacked, "Reading this workbook")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles, which we do not read.
        with file.open("rb") as stream, pd.ExcelFile(stream, engine=engine) as book:
            names = [str(name) for name in book.sheet_names]
            if options.sheet is not None and options.sheet not in names:
                raise DataError(
                    f"There is no sheet {options.sheet!r}. {suggest(options.sheet, names)}"
                )
            sheets = {
                name: pd.read_excel(
                    book, name, header=None, dtype=object, na_filter=False
                ).to_numpy()
                for name in (names if options.sheet is None else [options.sheet])
            }
    tables = [name for name, cells in sheets.items() if _holds_table(cells)] or list(sheets)[:1]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold tables: {listing(tables)}. "
            f"Pick one, as in {option('sheet', tables[0])}."
        )
    rows = enumerate(([_text(cell) for cell in row] for row in sheets[tables[0]]), start=1)
    return to_frame(rows, options, dots_are_decimal=True)


def _holds_table(cells: Any) -> bool:
    numeric = (sum(looks_numeric(_text(cell)) for cell in row) >= 2 for row in cells)
    return len(list(itertools.islice(filter(None, numeric), 3))) == 3


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # With an exponent, a true number cannot be mistaken for grouped thousands.
        return "" if cell != cell else f"{cell:.17e}"
    return str(cell)

"""Text columns to numbers, in whichever style the file shows that it uses."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .options import Options, option

_GAPS = ("NA", "N/A", "n/a", "#N/A", "#NA", ".", "NaN", "nan", "NULL", "<NA>")
#: These can be real labels, so they are gaps only among numbers.
_NUMBER_GAPS = re.compile(
    r"n\.?/?a\.?|nan|null|none|\\n|[-\u2013\u2014?]{1,2}|\.\.|\.[a-z]|#[a-z/0]+[!?]?", re.I
)
#: The typeset minus, and the full-width forms of East Asian keyboards.
_PLAIN_SIGNS = {0x2212: ord("-"), **{0xFEE0 + code: code for code in range(0x21, 0x7F)}}
_TRUTH = {"true": True, "false": False}


def _style(decimal: str, group: str) -> re.Pattern[str]:
    mark, gap = re.escape(decimal), f"[{group} '\u2019]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{gap}\d{{2,3}})*{gap}\d{{3}})"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)", re.I
    )


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


class _Column:
    """A column's cells, with the decimal marks under which they read as numbers."""

    def __init__(self, cells: np.ndarray, missing: tuple[str, ...] | None) -> None:
        self.cells, self.gap = cells, cells == ""
        for mark in _GAPS if missing is None else missing:
            self.gap |= cells == mark
        self.more_gaps = missing is None
        self.plain = self._as_plain_numbers()
        if self.plain is not None:
            dotted = cells[~self.gap & (np.strings.find(cells, ".") >= 0)]
            open_to_both = all(_STYLES[","].fullmatch(cell) for cell in dotted)
            self.marks = {".", ","} if open_to_both else {"."}
            self.doubtful = dotted[:1].tolist()
            return
        self.codes, distinct = pd.factorize(cells[~self.gap].astype(object))
        self.distinct = [unicodedata.normalize("NFC", cell) for cell in distinct]
        self.tidied = [_tidy(cell) for cell in self.distinct]
        counts = np.bincount(self.codes, minlength=len(distinct))
        counts[[i for i, cell in enumerate(self.tidied) if self._is_gap(cell)]] = 0
        fits = {m: counts @ [bool(s.fullmatch(c)) for c in self.tidied] for m, s in _STYLES.items()}
        best = max(fits.values())
        self.marks = {m for m in fits if fits[m] == best and 2 * best > counts.sum()}
        both = (c for c in self.tidied if all(s.fullmatch(c) for s in _STYLES.values()))
        self.doubtful = [cell for cell in both if "." in cell or "," in cell][:1]

    def _is_gap(self, cell: str) -> bool:
        return self.more_gaps and _NUMBER_GAPS.fullmatch(cell) is not None

    def _as_plain_numbers(self) -> np.ndarray | None:
        """The quick way, for a column as a program writes it."""
        if np.any(np.strings.find(self.cells, "_") >= 0):
            return None
        for kind in (np.float64,) if self.gap.any() else (np.int64, np.float64):
            try:
                return np.where(self.gap, "nan", self.cells).astype(kind)
            except (ValueError, OverflowError):
                continue
        return None

    def values(self, mark: str) -> Any:
        """Numbers if most cells are numbers. Stray text is kept, for ``fit`` to name."""
        if self.plain is not None:
            if self.doubtful and mark == ",":
                return np.where(self.gap, "nan", np.strings.replace(self.cells, ".", "")).astype(
                    float
                )
            long = self.plain.dtype.kind == "f" and np.any(np.abs(self.plain) >= 2**53)
            if long and np.all(np.strings.isdigit(self.cells) | self.gap):
                # As floats, long identifiers would run together.
                return pd.Series(self.cells.astype(object)).mask(self.gap)
            return self.plain
        distinct: list[Any] = self.distinct
        if self.marks:
            distinct = [
                self._number(*pair, mark) for pair in zip(self.tidied, distinct, strict=True)
            ]
        elif all(cell.lower() in _TRUTH for cell in distinct):
            distinct = [_TRUTH[cell.lower()] for cell in distinct]
        result = np.full(len(self.cells), np.nan, object)
        result[~self.gap] = np.array(distinct, object)[self.codes]
        return pd.Series(result).infer_objects()

    def _number(self, tidied: str, cell: str, mark: str) -> float | str:
        if _STYLES[mark].fullmatch(tidied):
            groups = f"[{',' if mark == '.' else '.'} '\u2019]"
            return float(re.sub(groups, "", tidied).replace(",", "."))
        return np.nan if self._is_gap(tidied) else cell


def _tidy(cell: str) -> str:
    """Undo a spreadsheet's ways of showing a sign, a currency and a space."""
    cell = re.sub(r"\s", " ", cell.translate(_PLAIN_SIGNS))
    cell = re.sub(r'^="(.*)"$|^\'(.*)', r"\1\2", cell)
    cell = re.sub(r"^([-+(]?) ?[$€£¥] ?| ?[$€£¥](?=\)?$)", r"\1", cell)
    return re.sub(r"^\((\d.*)\)$|^(\d[\d.,]*)-$", r"-\1\2", cell)


def convert(
    names: list[str],
    cells: list[np.ndarray],
    lines: np.ndarray,
    options: Options,
    dots_are_decimal: bool,
) -> list[Any]:
    """Each column as numbers, truth values or text.

    A value such as 1,234 reads two ways. The file's other numbers settle which, or the user does.
    """
    columns = [_Column(column, options.missing) for column in cells]
    shown = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    result = []
    for name, column in zip(names, columns, strict=True):
        marks = column.marks
        if len(marks) == 2 and column.doubtful:
            example = column.doubtful[0]
            usual = {"."} if dots_are_decimal and "," not in example else set()
            marks = {options.decimal} if options.decimal else shown or usual
            if len(marks) != 1:
                line = lines[np.argmax(np.strings.find(column.cells, example.lstrip("-")) >= 0)]
                raise DataError(
                    f"In column {name!r}, {example!r} on line {line} may have a decimal mark or a "
                    f"thousands separator. Settle it with {option('decimal', '.')} or decimal=','."
                )
        result.append(column.values(max(marks, default=".")))
    return result

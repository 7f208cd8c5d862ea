"""What one cell of text says: its spaces, whether it is a missing value, and which number it is."""

import contextlib
import dataclasses
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError

TEXT = pa.large_string()
#: From here on, neighbouring whole numbers can be the same float.
LONG = 2**53
OTHER_MARK = {".": ",", ",": "."}
MISSING = frozenset({"NA", "N/A", "n/a", "#N/A", "#NA", ".", "NaN", "nan", "NULL", "<NA>"})
#: These can be real labels, so they are missing values only among numbers.
MISSING_AMONG_NUMBERS = re.compile(
    r"n\.?/?a\.?|nan|null|none|\\n|[-\u2013\u2014?]{1,2}|\.\.|\.[a-z]|#[a-z/0]+[!?]?", re.I
)
_NUMERIC = re.compile(r"[-+\u2212($€£]*[.,]?\d[-+\d.,eE'\u2019\s)%€]*")
_SPACES = "\x1c\x1d\x1e\x1f\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(
    map(chr, range(0x2000, 0x200B))
)
#: Zero-width spaces, the byte-order mark and the marks of writing direction.
_INVISIBLE = "\u180e\u200b\u200e\u200f\u2060\ufeff"
_PLAIN_SPACES = str.maketrans(_SPACES, " " * len(_SPACES), _INVISIBLE)
_ODD_SPACE = re.compile(f"[{_SPACES}{_INVISIBLE}]")
#: The typeset minus, and the full-width forms of East Asian keyboards.
_PLAIN_SIGNS = {0x2212: ord("-"), **{0xFEE0 + code: code for code in range(0x21, 0x7F)}}
_BARE = re.compile(r"[-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?")


def _pattern(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), f"[{OTHER_MARK[mark]} '\u2019]"
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?:{point}\d*)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped}|(?ai:inf|infinity))")


#: For each decimal mark, the numbers that can be written with it.
NUMBER = {mark: _pattern(mark) for mark in OTHER_MARK}
_UNGROUP = {
    mark: str.maketrans(mark, ".", f"{other} '\u2019") for mark, other in OTHER_MARK.items()
}


def clean(cell: str) -> str:
    """The cell trimmed, with one kind of space and one way to write each accent."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell.translate(_PLAIN_SPACES))
    return cell.strip()


def clean_all(cells: pa.Array) -> pa.Array:
    """``clean`` for each cell of an array, which is itself returned if all are clean."""
    raw = buffers(cells)[1]
    if not len(raw):
        return cells
    least = raw.min()
    # The letters of the Latin alphabets start with bytes from C3 to CB, and are clean.
    most = raw.max()
    foreign = most > 0xCB or (most > 127 and np.any(raw == 0xC2))
    if foreign or (least < 32 and np.any((raw >= 0x1C) & (raw < 32))):
        text = str(raw.data, "utf-8")
        if _ODD_SPACE.search(text) or not unicodedata.is_normalized("NFC", text):
            coded = cells.dictionary_encode()
            return pa.array(map(clean, coded.dictionary.to_pylist()), TEXT).take(coded.indices)
    if least > 32:
        return cells
    trimmed = pc.ascii_trim_whitespace(cells)
    return cells if len(buffers(trimmed)[1]) == len(raw) else trimmed


def buffers(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts and the last one ends, and the bytes of them all."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    raw = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
    return bounds - bounds[0] if bounds[0] else bounds, raw


def from_buffers(bounds: np.ndarray, data: bytes) -> pa.Array:
    """The cells that lie between these bounds in these bytes: the inverse of ``buffers``."""
    parts = [None, pa.py_buffer(bounds), pa.py_buffer(data)]
    return pa.Array.from_buffers(TEXT, len(bounds) - 1, parts)


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number in some style."""
    return _NUMERIC.fullmatch(cell.strip()) is not None


def tidy(cell: str) -> str:
    """Undo a spreadsheet's ways of showing a sign, a currency and a space."""
    if _BARE.fullmatch(cell):
        return cell
    cell = re.sub(r"\s", " ", cell.translate(_PLAIN_SIGNS))
    cell = re.sub(r'^="(.*)"$|^\'(.*)', r"\1\2", cell)
    cell = re.sub(r"^([-+(]?) ?[$€£¥] ?| ?[$€£¥](?=\)?$)", r"\1", cell)
    return re.sub(r"^\((\d.*)\)$|^(\d[\d.,]*)-$", r"-\1\2", cell)


def as_figure(tidied: str, mark: str) -> str | None:
    """The number as Python writes it, or None if it is not one under this decimal mark."""
    return tidied.translate(_UNGROUP[mark]) if NUMBER[mark].fullmatch(tidied) else None


# The choices that a user can make for a file, and what is known of the file beside its cells.


class MissingValues:
    """The option ``missing``: which texts and which numbers are missing values."""

    def __init__(self, missing: Any) -> None:
        several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes)
        codes = list(missing) if several else [] if missing is None else [missing]
        spelled = [_spell(code) for code in codes if code is not None]
        self.given = frozenset(spelled)
        self.texts = {"", *(MISSING if missing is None else spelled)}
        self._numbers = {mark: _numbers(spelled, mark) for mark in OTHER_MARK}
        # A list of numbers says nothing against "NA", which can be no label among numbers.
        numeric = [any(as_figure(tidy(text), mark) for mark in OTHER_MARK) for text in spelled]
        self._usual = missing is None or (bool(numeric) and all(numeric))

    def among_numbers(self, cell: str) -> bool:
        """Whether this text is a missing value in a column of numbers."""
        if cell in self.texts or cell.lower() == "nan":
            return True
        return self._usual and (
            cell in MISSING or MISSING_AMONG_NUMBERS.fullmatch(tidy(cell)) is not None
        )

    def has_number(self, figure: str, mark: str) -> bool:
        """Whether a number, as ``as_figure`` writes it, is a missing value."""
        codes = self._numbers[mark]
        if not codes:
            return False
        value = float(figure)
        if abs(value) >= LONG and figure.lstrip("+-").isdigit():
            return Decimal(figure) in codes
        return any(value == float(number) for number in codes)

    def find(self, values: np.ndarray, mark: str = ".") -> np.ndarray:
        """Which of an array's numbers are missing values, in the array's own precision."""
        found = np.zeros(len(values), bool)
        for number in self._numbers[mark]:
            if values.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    stored = values.dtype.type(float(number))
                if np.isfinite(stored) == number.is_finite():
                    found |= values == stored
            elif abs(number) < 2**64 and number == int(number):
                found |= values == int(number)
        return found

    def find_dates(self, moments: np.ndarray) -> np.ndarray:
        """Which of an array's dates are missing values, by a text such as 1900-01-01."""
        found = np.zeros(len(moments), bool)
        for text in self.given:
            if re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", text):
                with contextlib.suppress(ValueError):
                    found |= moments.astype("datetime64[us]") == np.datetime64(text, "us")
        return found


def _spell(code: Any) -> str:
    if isinstance(code, str):
        return clean(code)
    if isinstance(code, bool) or not isinstance(code, numbers.Real | Decimal):
        raise DataError(f"missing takes texts and numbers, as in ['NA', -99], not {code!r}.")
    if isinstance(code, numbers.Integral) or float(code).is_integer():
        return str(int(code))  # type: ignore[arg-type]
    text = str(code) if isinstance(code, np.floating) else repr(float(code))
    # With a further zero, 9.999 cannot be taken for thousands.
    return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text


def _numbers(texts: list[str], mark: str) -> set[Decimal]:
    found = set()
    for text in map(tidy, texts):
        figure = as_figure(text, mark) or as_figure(text, OTHER_MARK[mark])
        if figure is None or re.match(r"0\d", text):  # "00" is a code, and 0 may be a value.
            continue
        value = float(figure)
        found.add(Decimal(figure) if figure.lstrip("+-").isdigit() else Decimal(value))
        if abs(value) < LONG and not value.is_integer():
            # Once stored as float32, -99.9 is -99.90000152..., which Stata prints as -99.900002.
            single = float(np.float32(value))
            found |= {Decimal(float(f"{single:.{digits}g}")) for digits in (8, 9, 15, 16, 17)}
    return found


class Options(NamedTuple):
    """The arguments of ``read_table``. None means that the file decides."""

    delimiter: str | None
    encoding: str | None
    decimal: str | None
    header_row: int | None
    footer_rows: int | None
    sheet: str | None
    missing: MissingValues


@dataclasses.dataclass
class Reading:
    """What is known of the file that is being read.

    Attributes:
        options: The user's choices.
        delimiter: Of a text file, once it is known.
        sheet_fractions: For the cells that stand for a sheet's own fractions, how each is shown.
        notes: The warnings, which are held back until the file has been read.
    """

    options: Options
    delimiter: str | None = None
    sheet_fractions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)


def option(name: str, value: object) -> str:
    """How to set an option, in Python and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"

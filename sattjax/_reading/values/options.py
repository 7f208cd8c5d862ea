"""The choices that a user can make for a file, and what is known of the file beside its cells."""

import contextlib
import dataclasses
import numbers
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DataError
from .cells import LONG, MISSING, MISSING_AMONG_NUMBERS, OTHER_MARK, as_figure, clean, tidy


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

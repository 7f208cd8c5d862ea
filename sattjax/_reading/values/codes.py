"""Whether reading a column as numbers runs two codes together, such as 007 and 7."""

import re
from collections.abc import Collection
from decimal import Decimal
from typing import Any

from .cells import LONG

_CODE = re.compile(r"(\d+)(?:[.,](\d+))?")
_EXPONENT_CODE = re.compile(r"\d+[eE]\d+")
#: Among codes there may be one for "no answer", such as -99.0.
_DOTTED_CODE = re.compile(r"\d+[.,]\d{1,6}|-\d+[.,]0")
#: A column with more values than this can show that it measures something.
_FEW_CODES = 20


def may_be_codes(spellings: Collection[str]) -> bool:
    """False if a fraction has a sign, an exponent, no whole part or many places, unlike a code."""
    return all(_DOTTED_CODE.fullmatch(text) for text in spellings if "." in text or "," in text)


def may_merge(spellings: Collection[str]) -> bool:
    """Whether numbers of these shapes could be two codes of one value, as 007 and 7 are."""
    if not may_be_codes(spellings):
        return False
    parts = [found.groups("") for found in map(_CODE.fullmatch, spellings) if found]
    padded = max((len(whole) for whole, _ in parts if whole[0] == "0"), default=0)
    if padded > 1 and any(len(whole) < padded for whole, _ in parts):
        return True
    if not any(part for _, part in parts):
        return any(map(_EXPONENT_CODE.fullmatch, spellings))
    padded = max((len(part) for _, part in parts if part.endswith("0")), default=0)
    return any(0 < len(part) < padded for _, part in parts)


def merged_pair(
    spellings: list[tuple[str, str]], padded: bool, words: list[str], exact: bool
) -> tuple[str, str] | None:
    """Two cells that look like different codes but are one number.

    Args:
        spellings: The column's distinct numbers, as written and as figures.
        padded: What ``may_merge`` says of them.
        words: Its other cells.
        exact: Whether the numbers are held as integers.
    """
    alphanumeric = any(re.fullmatch(r"(?=.*\d)[A-Za-z\d.]+", word) for word in words)
    first: dict[float | Decimal, tuple[str, str]] = {}
    pairs = []
    for cell, figure in spellings:
        value: Any = Decimal(figure) if exact else float(figure)
        code = (padded or alphanumeric) and (
            _CODE.fullmatch(cell) or _EXPONENT_CODE.fullmatch(cell)
        )
        if not exact and abs(value) >= LONG and _CODE.fullmatch(figure.lstrip("+-")):
            other, its_figure = first.setdefault(Decimal(value), (cell, figure))
            if "e" not in its_figure.lower() and Decimal(figure) != Decimal(its_figure):
                return other, cell
        elif code and (other := first.setdefault(value, (cell, figure))[0]) != cell:
            pairs.append((other, cell))
    for pair in pairs:
        if alphanumeric or any(re.match(r"0\d|\d+[eE]", cell) for cell in pair):
            return pair
    # Quantities typed with and without a last zero: 2 beside 2.0, or 2.05 among many others.
    measured = any(re.fullmatch(r"\d+([.,]0+)?", cell) for cell, _ in pairs) or (
        len(first) > _FEW_CODES and any(re.search(r"[.,]0\d", cell) for cell, _ in spellings)
    )
    return pairs[0] if pairs and not measured else None

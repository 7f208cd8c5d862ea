"""The decimal mark: what a column shows of it, and when that is enough to read 1,234 or 1.234."""

import enum
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._errors import DataError
from .cells import NUMBER, OTHER_MARK
from .options import Reading, option


class Proof(enum.IntEnum):
    """How well a column shows its decimal mark."""

    NONE = 0
    #: 1,2 may be a list of choices, and 1.2 the number of a section.
    CODES = 1
    #: 123.456.789 may be an identifier.
    GROUPS = 2
    FIRM = 3


_CODES = {
    ",": re.compile(r"\d{1,3},(?:0|[1-9]\d?)|[1-9]\d{3},[1-9]\d{3}|0\d+,\d+|\d+,|,\d"),
    ".": re.compile(r"[1-9]\d?\.[1-9]\d?|0\d+\.\d+"),
}
#: Three digits before any decimals, but not the usual ceilings and codes for "no answer".
_HUNDREDS = re.compile(r"[-+]?(?!99\d|888|777|100)[1-9]\d\d(?:[.,]\d\d?)?")


class Style(NamedTuple):
    """How a column writes its numbers.

    Attributes:
        marks: The decimal marks under which most cells are numbers. Text has none.
        proof: For the mark, if there is just one.
        doubts: For "." and ",", the first cell in which it may be either kind of separator.
        grouped: Whether some cell surely has a thousands separator.
        hundreds: Whether there are numbers like 987, which belong beside 1234 and not 1.234.
    """

    marks: frozenset[str] = frozenset()
    proof: Proof = Proof.NONE
    doubts: tuple[tuple[str, str], ...] = ()
    grouped: bool = False
    hundreds: bool = False

    @property
    def open(self) -> bool:
        """Whether the column's own cells leave some of its values in doubt."""
        if len(self.marks) != 1:
            return bool(self.doubts)
        # One slip such as 3,25 must not multiply a column like 2.345 by a thousand.
        multiplies = any(sign not in self.marks for sign, _ in self.doubts)
        return multiplies and not (self.grouped or self.hundreds)


def style_of(cells: Sequence[str], counts: Sequence[int], total: int) -> Style:
    """The style of ``total`` cells, of which these tidied ones occur ``counts`` times."""
    fits, proofs = dict.fromkeys(NUMBER, 0), dict.fromkeys(NUMBER, Proof.NONE)
    doubts: dict[str, str] = {}
    grouped = set()
    for cell, count in zip(cells, counts, strict=True):
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        for mark in marks:
            fits[mark] += count
            if len(marks) == 2:
                if mark in cell:
                    doubts.setdefault(mark, cell)
                continue
            if OTHER_MARK[mark] in cell:
                grouped.add(mark)
            if proofs[mark] < Proof.FIRM:
                proofs[mark] = max(proofs[mark], _proof(cell, mark))
    best = max(fits.values())
    found = [mark for mark in fits if fits[mark] == best and 2 * best > total]
    if not found:
        return Style()
    hundreds = bool(doubts) and any(map(_HUNDREDS.fullmatch, cells))
    proof = proofs[found[0]] if len(found) == 1 else Proof.NONE
    return Style(frozenset(found), proof, tuple(doubts.items()), found[0] in grouped, hundreds)


def _proof(cell: str, mark: str) -> Proof:
    if mark not in cell:
        return Proof.GROUPS
    return Proof.CODES if _CODES[mark].fullmatch(cell) else Proof.FIRM


class Marks:
    """Gives each column its decimal mark, from the option or from all the file's columns."""

    def __init__(self, styles: Sequence[Style], reading: Reading) -> None:
        self._reading = reading
        self._usual = "," if reading.delimiter == ";" else "."
        self._shown: dict[str, Proof] = {}
        for style in styles:
            for mark in style.marks if len(style.marks) == 1 else ():
                proof = Proof.CODES if style.open else style.proof
                self._shown[mark] = max(proof, self._shown.get(mark, proof))
        if reading.stored and not self._shown:
            self._shown["."] = Proof.CODES

    def choose(self, name: str, style: Style, line_of: Callable[[str], int]) -> str | None:
        """The mark for a column of this style, or None if it is text."""
        if not style.marks:
            return None
        if self._reading.options.decimal:
            return self._as_asked(name, style, self._reading.options.decimal)
        if not style.open:
            mark = max(style.marks)
            unusual = "." in self._shown or self._reading.delimiter == ","
            if mark == "," and self._shown[","] == Proof.CODES and unusual:
                self._reading.notes.append(
                    f"The commas in column {name!r} were read as decimal marks. If they separate "
                    f"codes, keep them as text with {option('decimal', '.')}; if not, say so "
                    "with decimal=','."
                )
            return mark
        settled, example = self._settle(name, style), style.doubts[0][1]
        if settled is None:
            raise DataError(
                f"In column {name!r}, {example!r} on line {line_of(example)} may have a decimal "
                f"mark or a thousands separator. Settle it with {option('decimal', '.')} or "
                "decimal=','."
            )
        return settled

    def _as_asked(self, name: str, style: Style, asked: str) -> str | None:
        if asked in style.marks or asked in dict(style.doubts):
            return asked
        if asked == "." and style.proof == Proof.CODES:
            return None
        self._reading.notes.append(
            f"Column {name!r} is not written with decimal={asked!r}, so it was read with the "
            f"decimal mark {OTHER_MARK[asked]!r}. Check its values."
        )
        return OTHER_MARK[asked]

    def _settle(self, name: str, style: Style) -> str | None:
        doubts, delimiter = dict(style.doubts), self._reading.delimiter
        if len(self._shown) != 1:
            return "." if not self._shown and self._usual == "." and "," not in doubts else None
        ((mark, proof),) = self._shown.items()
        thousands = OTHER_MARK[mark] in doubts
        if thousands and style.hundreds:
            return mark
        if mark == ",":
            customary = self._usual == "," and (proof == Proof.GROUPS or not thousands)
            if proof < Proof.FIRM and not customary:
                return None
            sure = not (thousands and delimiter == ",")
        else:
            if proof < Proof.FIRM and thousands and self._usual == ",":
                return None
            sure = proof > Proof.CODES or delimiter == "," or not (thousands or delimiter == ";")
        if not sure:
            sign, example = style.doubts[0]
            self._reading.notes.append(
                f"In column {name!r}, {example!r} was read as having a "
                f"{'decimal mark' if sign == mark else 'thousands separator'}, as the file's "
                f"other numbers suggest. Confirm that with {option('decimal', mark)}, or use "
                f"decimal={OTHER_MARK[mark]!r}."
            )
        return mark

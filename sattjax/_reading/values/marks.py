"""The decimal mark: what a column shows of it, and when that is enough to read 1,234 or 1.234."""

import enum
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._errors import DataError
from .cells import NUMBER, OTHER_MARK
from .options import Reading, option

#: Finds a column's first number that reads two ways, and its line.
Example = Callable[[], tuple[str, int]]


class Evidence(enum.IntEnum):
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
        evidence: For the mark, if there is just one.
        ambiguous: For "." and ",", the first cell in which it may be either kind of separator.
        grouped: Whether some cell surely has a thousands separator.
        hundreds: Whether there are numbers like 987, which belong beside 1234 and not 1.234.
    """

    marks: frozenset[str] = frozenset()
    evidence: Evidence = Evidence.NONE
    ambiguous: tuple[tuple[str, str], ...] = ()
    grouped: bool = False
    hundreds: bool = False

    @property
    def undecided(self) -> bool:
        """Whether the column's own cells leave it open how some of them are read."""
        if len(self.marks) != 1:
            return bool(self.ambiguous)
        # One slip such as 3,25 must not multiply a column like 2.345 by a thousand.
        multiplies = any(sign not in self.marks for sign, _ in self.ambiguous)
        return multiplies and not (self.grouped or self.hundreds)


def style_of(counted: Sequence[tuple[str, int]], total: int) -> Style:
    """The style of ``total`` cells, given the tidied ones that may be numbers, with counts."""
    fits, evidence = dict.fromkeys(NUMBER, 0), dict.fromkeys(NUMBER, Evidence.NONE)
    ambiguous: dict[str, str] = {}
    grouped = set()
    for cell, count in counted:
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        for mark in marks:
            fits[mark] += count
            if len(marks) == 2:
                if mark in cell:
                    ambiguous.setdefault(mark, cell)
                continue
            if OTHER_MARK[mark] in cell:
                grouped.add(mark)
            if evidence[mark] < Evidence.FIRM:
                evidence[mark] = max(evidence[mark], _evidence_of(cell, mark))
    best = max(fits.values())
    found = [mark for mark in fits if fits[mark] == best and 2 * best > total]
    if not found:
        return Style()
    hundreds = bool(ambiguous) and any(_HUNDREDS.fullmatch(cell) for cell, _ in counted)
    shown = evidence[found[0]] if len(found) == 1 else Evidence.NONE
    return Style(frozenset(found), shown, tuple(ambiguous.items()), found[0] in grouped, hundreds)


def _evidence_of(cell: str, mark: str) -> Evidence:
    if mark not in cell:
        return Evidence.GROUPS
    return Evidence.CODES if _CODES[mark].fullmatch(cell) else Evidence.FIRM


class DecimalMarks:
    """Gives each column its decimal mark, from the option or from all the file's columns."""

    def __init__(self, styles: Sequence[Style], reading: Reading) -> None:
        self._reading = reading
        self._usual = "," if reading.delimiter == ";" else "."
        self._shown: dict[str, Evidence] = {}
        for style in styles:
            for mark in style.marks if len(style.marks) == 1 else ():
                evidence = Evidence.CODES if style.undecided else style.evidence
                self._shown[mark] = max(evidence, self._shown.get(mark, evidence))
        if reading.sheet_fractions and not self._shown:
            self._shown["."] = Evidence.CODES

    def choose(self, name: str, style: Style, example: Example) -> str | None:
        """The mark for a column of this style, or None if it is text."""
        if not style.marks:
            return None
        if self._reading.options.decimal:
            return self._as_asked(name, style, self._reading.options.decimal)
        if not style.undecided:
            mark = max(style.marks)
            unusual = "." in self._shown or self._reading.delimiter == ","
            if mark == "," and self._shown[","] == Evidence.CODES and unusual:
                self._reading.notes.append(
                    f"The commas in column {name!r} were read as decimal marks. If they separate "
                    f"codes, keep them as text with {option('decimal', '.')}; if not, say so "
                    "with decimal=','."
                )
            return mark
        settled = self._settle(name, style, example)
        if settled is None:
            cell, line = example()
            raise DataError(
                f"In column {name!r}, {cell!r} on line {line} may have a decimal "
                f"mark or a thousands separator. Settle it with {option('decimal', '.')} or "
                "decimal=','."
            )
        return settled

    def _as_asked(self, name: str, style: Style, asked: str) -> str | None:
        if asked in style.marks or asked in dict(style.ambiguous):
            return asked
        if asked == "." and style.evidence == Evidence.CODES:
            return None
        self._reading.notes.append(
            f"Column {name!r} is not written with decimal={asked!r}, so it was read with the "
            f"decimal mark {OTHER_MARK[asked]!r}. Check its values."
        )
        return OTHER_MARK[asked]

    def _settle(self, name: str, style: Style, example: Example) -> str | None:
        ambiguous, delimiter = dict(style.ambiguous), self._reading.delimiter
        if len(self._shown) != 1:
            return "." if not self._shown and self._usual == "." and "," not in ambiguous else None
        ((mark, evidence),) = self._shown.items()
        thousands = OTHER_MARK[mark] in ambiguous
        if thousands and style.hundreds:
            return mark
        if mark == ",":
            customary = self._usual == "," and (evidence == Evidence.GROUPS or not thousands)
            if evidence < Evidence.FIRM and not customary:
                return None
            sure = not (thousands and delimiter == ",")
        else:
            if evidence < Evidence.FIRM and thousands and self._usual == ",":
                return None
            sure = (
                evidence > Evidence.CODES or delimiter == "," or not (thousands or delimiter == ";")
            )
        if not sure:
            sign, (cell, _) = style.ambiguous[0][0], example()
            self._reading.notes.append(
                f"In column {name!r}, {cell!r} was read as having a "
                f"{'decimal mark' if sign == mark else 'thousands separator'}, as the file's "
                f"other numbers suggest. Confirm that with {option('decimal', mark)}, or use "
                f"decimal={OTHER_MARK[mark]!r}."
            )
        return mark

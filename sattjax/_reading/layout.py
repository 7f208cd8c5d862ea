"""Where the table lies among the rows of a text file or a sheet, and the frame of its cells.

Around it may be titles, the header, a row of units, and the footer.
"""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError, plural
from . import limits
from .cells import MISSING, MISSING_AMONG_NUMBERS, TEXT, Reading, clean, looks_numeric, option
from .columns import build_frame
from .numbers import read_column

#: A row's number in the file, and its cells.
Row = tuple[int, list[str]]
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale?|totaal|sum|summe|gesamt|toplam|mean|average):?", re.I
)
_NOTE = re.compile(r"^\W|:|^(sources?|notes?|quelle|fuente|fonte|end|confidential)\b", re.I)
_NO_ANSWER = re.compile(r"missing|unknown|refused|suppressed|n\.d\.?|[-+]?inf", re.I)
#: How much of a file shows its layout.
_TOP_ROWS, _TOP_CHARACTERS, _SAMPLE_CELLS = 200, 2**22, 50_000


class Layout(NamedTuple):
    """The top of a table.

    Attributes:
        header: The clean cells of the header, with a blank for each column that has no name.
        body: The first rows of data, as they were given.
        numeric: The columns in which those rows mostly have numbers.
    """

    header: list[str]
    body: list[Row]
    numeric: set[int]

    def names(self, reading: Reading) -> list[str]:
        """The columns' names."""
        return [" ".join(reading.sheet_fractions.get(cell, cell).split()) for cell in self.header]

    @property
    def recognisable(self) -> bool:
        """Whether a row that equals the header is the header again, and not data."""
        return any(cell and not looks_numeric(cell) for cell in self.header)

    def is_short(self, fields: np.ndarray) -> np.ndarray:
        """Whether rows with so many fields end before the last name."""
        return fields <= max(j for j, name in enumerate(self.header) if name)


def _is_blank(cells: list[str]) -> bool:
    """Whether a row holds nothing but spaces."""
    return not (cells and (cells[0].isalnum() or clean("".join(cells))))


def find_layout(rows: Iterator[Row], reading: Reading, quoted: bool = False) -> Layout:
    """Take the first rows that are not blank, and find the header among them.

    Args:
        rows: The rows, of which those after ``Layout.body`` are left.
        reading: The file that is being read.
        quoted: Whether the lines start with a quote.
    """
    header_row = reading.options.header_row
    given, size = [], 0
    for line, cells in rows:
        if line >= (header_row or 0) and not _is_blank(cells):
            given.append((line, cells))
            size += len(cells) + sum(map(len, cells))
            if len(given) >= _TOP_ROWS or (size > _TOP_CHARACTERS and len(given) >= 8):
                break
    if header_row is not None and (not given or given[0][0] != header_row):
        raise DataError(f"Line {header_row} is empty, so it is not the header. Count from 1.")
    if not given:
        raise DataError("It is empty.")
    top = _Top(given, reading)
    place = 0 if header_row else top.find_header()
    top.look_below(place)
    header, start = top.stacked(place)
    if top.is_units(start):
        reading.notes.append(
            f"Line {given[start][0]} has no numbers, so it was left out as a row of units."
        )
        start += 1
    if top.has_row_names(header, start, quoted):
        reading.notes.append(
            f"Line {given[place][0]} has one name fewer than the rows have fields, so the first "
            "field was taken for the row's label, as R writes it, and named 'column 1'."
        )
        header = ["", *header]
    return Layout(header, given[start:], top.numeric)


class _Top:
    """The first rows, each judged by what it has in the columns that hold numbers further down."""

    def __init__(self, given: list[Row], reading: Reading) -> None:
        self.reading, self.lines = reading, [line for line, _ in given]
        self.rows = [[clean(cell) for cell in cells] for _, cells in given]
        self.counts = [len(row) - row.count("") for row in self.rows]
        self.below: dict[int, list[str]] = {}
        self.numeric: set[int] = set()
        self._place = -1

    def look_below(self, place: int) -> None:
        if place == self._place:
            return
        self._place = place
        sample = self.rows[place + 1 :][: max(4, _SAMPLE_CELLS // len(self.rows[place]))]
        columns = enumerate(itertools.zip_longest(*sample, fillvalue=""))
        self.below = {j: [cell for cell in cells if cell] for j, cells in columns if any(cells)}
        self.numeric = set()
        for j, cells in self.below.items():
            # The first cell may yet prove to be a name or a unit.
            words = sum(map(self._is_word, cells[1:30]))
            if sum(map(looks_numeric, cells[:30])) > words:
                self.numeric.add(j)

    def _is_word(self, cell: str) -> bool:
        return not (
            looks_numeric(cell) or self._is_missing(cell) or MISSING_AMONG_NUMBERS.fullmatch(cell)
        )

    def _is_missing(self, cell: str) -> bool:
        known = cell in MISSING or cell in self.reading.options.missing.texts
        return known or _NO_ANSWER.fullmatch(cell) is not None

    def _over_numbers(self, place: int) -> list[str]:
        return [cell for j, cell in enumerate(self.rows[place]) if cell and j in self.numeric]

    def _words(self, place: int) -> int:
        return sum(map(self._is_word, self._over_numbers(place)))

    def _is_data(self, place: int) -> bool:
        """Whether a row has few words where others have numbers."""
        return bool(self.numeric) and 2 * self._words(place) <= len(self._over_numbers(place))

    def _recurs(self, place: int) -> bool:
        """Whether one of the row's words comes again under it, as labels do and names do not."""
        row = self.rows[place]
        return any(
            j < len(later) and later[j] == cell
            for later in self.rows[place + 1 : place + 50]
            if later != row
            for j, cell in enumerate(row)
            if cell and j < len(later) and later[j] == cell and self._is_word(cell)
        )

    def _is_indented(self, place: int) -> bool:
        """Whether a row is blank over the first columns and full after them, as for an index."""
        row = self.rows[place]
        filled = [j < len(row) and row[j] != "" for j in self.below]
        return len(set(filled)) == 2 and filled == sorted(filled)

    def _counts_up(self, place: int) -> bool:
        """Whether a row's numbers run as 0, 1, 2 do."""
        cells = [cell for cell in self.rows[place] if looks_numeric(cell)]
        start = int(cells[0]) if cells and re.fullmatch(r"\d{1,9}", cells[0]) else 0
        return len(cells) > 1 and cells == [str(start + i) for i in range(len(cells))]

    def _has_years(self, place: int) -> bool:
        """Whether a row's numbers are years, over columns that hold something else."""
        year = re.compile(r"(1[89]|2[01])\d\d(\W\d\d?(\W\d\d)?( [\d:]+)?)?|\d\d?\W\d\d?\W\d{4}")
        cells = {j: cell for j, cell in enumerate(self.rows[place]) if looks_numeric(cell)}
        return bool(cells) and all(
            year.fullmatch(cell) and not all(map(year.fullmatch, self.below.get(j, [""])[:5]))
            for j, cell in cells.items()
        )

    def find_header(self) -> int:
        typical = statistics.median_high(self.counts)
        # A title fills few cells. A header mostly fills nearly as many as the data.
        least = max(typical - 1, min(typical, 2))
        place, *others = [i for i, count in enumerate(self.counts) if count >= least]
        self.look_below(place)
        for later in others[:9]:
            if any(map(looks_numeric, self.rows[later])) or self._is_data(later):
                break
            comment = self.rows[place][0].startswith("#")
            if (comment or self.counts[later] > self.counts[place]) and not self._recurs(later):
                if not self.numeric and self._is_indented(place):
                    break
                if self._is_indented(place) or not (comment or self.numeric):
                    self._announce(
                        later, f"line {self.lines[place]} was left out as a title", place
                    )
                place = later
        self.look_below(place)
        if not self._has_years(place):
            place = self._sparse_header(place)
        self._refuse_numbers(place)
        return place

    def _sparse_header(self, place: int) -> int:
        """A header with many blank names looks like a title, but has data right under it."""
        if not self.numeric:
            indented = place and self._is_indented(place - 1) and self.counts[place - 1] > 1
            return place - 1 if indented else place
        if not self._is_data(place):
            return place
        numbers = sum(map(looks_numeric, self._over_numbers(place)))
        for above in reversed(range(place)):
            if above and self._is_data(above) and not self._has_years(above):
                continue
            if self._is_indented(above):
                return above
            named = self.counts[above] > 1 and not any(map(looks_numeric, self.rows[above]))
            if named and len(self.rows[above]) == len(self.rows[place]):
                self._announce(above, "some of them are blank", place)
                return above
            break
        counted = self._counts_up(place) and max(self.counts[:place], default=0) < 2
        if 0 < numbers < self.counts[place] and not counted and not self._words(place):
            self.reading.notes.append(
                f"Line {self.lines[place]} was taken for the names, though it looks like a row of "
                "data. If it is one, add a row of names that has no blanks; if not, say so with "
                f"{option('header_row', self.lines[place])}."
            )
        return place

    def _announce(self, place: int, remark: str, other: int) -> None:
        self.reading.notes.append(
            f"The names were taken from line {self.lines[place]}, and {remark}. If they are on "
            f"line {self.lines[other]}, say so with {option('header_row', self.lines[other])}."
        )

    def _refuse_numbers(self, place: int) -> None:
        cells, line = [cell for cell in self.rows[place] if cell], self.lines[place]
        by_pandas = cells == [str(j) for j in range(len(cells))] or self._has_years(place)
        if all(map(looks_numeric, cells)) and not (by_pandas and self._is_indented(place)):
            raise DataError(
                f"Line {line} should name the columns, but holds only numbers. Add a row of names, "
                f"or if these are the names, say so with {option('header_row', line)}."
            )

    def stacked(self, place: int) -> tuple[list[str], int]:
        """The header and the row after it. Pandas gives each level of names a row of its own."""
        header, start = self.rows[place], place + 1
        while (
            start + 1 < len(self.rows)
            and len(set(filter(None, header))) < len(header) - header.count("")
            and [bool(cell) for cell in self.rows[start]] == [bool(cell) for cell in header]
            and not header[0]
            and self.numeric
            and not self._is_data(start)
        ):
            header = [f"{a} {b}".strip() for a, b in zip(header, self.rows[start], strict=True)]
            start += 1
        if start > place + 1:
            if [not cell for cell in self.rows[start]] == [bool(cell) for cell in header]:
                header = [a or b for a, b in zip(header, self.rows[start], strict=True)]
                start += 1
            self.reading.notes.append(
                f"The names are on lines {self.lines[place]} to {self.lines[start - 1]}, and were "
                f"joined, as in {header[-1]!r}."
            )
        return header, start

    def is_units(self, place: int) -> bool:
        """Whether a row has words where the next rows have numbers."""
        figures = [sum(map(looks_numeric, row)) for row in self.rows[place : place + 6]]
        if len(figures) < 3 or figures[0] or min(figures[1:]) < 2:
            return False
        filled = set(self.rows[place]) - {""}
        if all(not cell.strip("-\u2013\u2014") and not self._is_missing(cell) for cell in filled):
            return True  # Dashes for "no unit", or a rule under the names, and no label.
        missing = sum(map(self._is_missing, self._over_numbers(place)))
        return self._words(place) > missing and not self._recurs(place)

    def has_row_names(self, header: list[str], start: int, quoted: bool) -> bool:
        """Whether each row starts with a label of its own, for which the header has no field."""
        rows = self.rows[start:]
        labels = [row[0] for row in rows]
        if {len(row) for row in rows} != {len(header) + 1} or not any(row[-1] for row in rows):
            return False
        if len(set(labels)) < max(len(rows), 2) or len(header) < 2:
            return False
        counted = any(labels == [str(i + first) for i in range(len(rows))] for first in (0, 1))
        # Unquoted, a comma or a space inside a value also gives a field too many.
        return (
            quoted
            or counted
            or (self.reading.delimiter not in (",", " ") and 0 not in self.numeric)
        )


def may_be_footer(cells: list[str]) -> bool:
    """Whether a last row could be a note or a summary."""
    filled = [cell for cell in cells if cell]
    lone = len(cells) >= 3 and len(filled) == 1 and not looks_numeric(filled[0])
    return lone or _TOTAL.fullmatch(filled[0]) is not None


def count_footer(
    upward: Iterator[Row],
    layout: Layout,
    occurrences: Callable[[str], int],
    unpadded: set[int],
    reading: Reading,
) -> int:
    """Notes under the table are left out. A row of totals would pass for data, so it is refused.

    Args:
        upward: The clean rows, from the last.
        layout: The top of the table.
        occurrences: How many cells of the table have a text.
        unpadded: The lines that have just one field.
        reading: The file that is being read.
    """
    notes, first = 0, 0
    for line, cells in upward:
        if not may_be_footer(cells):
            break
        place, cell = next((j, cell) for j, cell in enumerate(cells) if cell)
        if _TOTAL.fullmatch(cell):
            if occurrences(cell) > 1:
                break
            raise DataError(
                f"Line {line} looks like a summary row ({cell!r}), not data. Drop it with "
                f"{option('footer_rows', notes + 1)}, or keep it with footer_rows={notes}."
            )
        if line not in unpadded and _is_label(cell, place, layout, reading):
            break
        notes, first = notes + 1, line
    if notes:
        reading.notes.append(
            f"Left out {plural(notes, 'line')} of notes under the table, from line {first}. "
            f"If they are data, keep them with {option('footer_rows', 0)}."
        )
    return notes


def _is_label(cell: str, place: int, layout: Layout, reading: Reading) -> bool:
    """Whether a lone cell is like those above it, so that its row has missing values."""
    if cell in reading.options.missing.texts:
        return True
    above = [row[place] for _, row in layout.body if sum(map(bool, row)) > 1 and place < len(row)]
    words = max((len(label.split()) for label in above), default=0)
    like = place not in layout.numeric and len(cell.split()) <= (words and max(words, 2))
    return like and not _NOTE.search(cell)


# From rows of text cells, out of a text file or a sheet, to a frame.


class CellRows(NamedTuple):
    """Some rows of a table.

    Attributes:
        columns: Their clean cells, in one Arrow array for each field of the header.
        lines: For each row, its line in the file.
        fields: For each row, how many fields the file gave it.
    """

    columns: list[pa.Array]
    lines: np.ndarray
    fields: np.ndarray

    def only_data(self, layout: Layout) -> "CellRows":
        """The rows less any that are blank or repeat the header, as files joined end to end do."""
        dropped = rows_equal_to(self.columns, [""] * len(self.columns))
        if layout.recognisable:
            dropped = np.append(dropped, rows_equal_to(self.columns, layout.header))
        if not len(dropped):
            return self
        kept = np.delete(np.arange(len(self.lines)), dropped)
        columns = [cells.take(kept) for cells in self.columns]
        return CellRows(columns, self.lines[kept], self.fields[kept])


def rows_equal_to(columns: Sequence[pa.Array], texts: Sequence[str]) -> np.ndarray:
    """The places of the rows that have these cells, or may have had before Arrow converted them."""
    rows = np.arange(len(columns[0]))
    # Floats come first, because they rule out rows at the least cost.
    pairs = zip(columns, texts, strict=True)
    for column, text in sorted(pairs, key=lambda pair: pair[0].type != pa.float64()):
        cells = column if len(rows) == len(column) else column.take(rows)
        if pa.types.is_floating(cells.type):
            same = pc.or_(cells.is_null(), pa.scalar(looks_numeric(text), pa.bool_()))
        elif pa.types.is_dictionary(cells.type):
            same = pc.equal(cells.dictionary, pa.scalar(text, TEXT)).take(cells.indices)
        else:
            same = pc.equal(cells, pa.scalar(text, TEXT))
        if same.false_count == len(rows):
            return rows[:0]
        rows = rows[np.asarray(pc.or_kleene(same, same.is_null()))]
    return rows


def join(blocks: Iterable[CellRows], places: Sequence[int]) -> CellRows:
    """The rows of all the blocks, with the columns at these places."""
    kept, size, cells, present = [], 0, 0, 0
    for rows in blocks:
        kept.append(rows._replace(columns=[rows.columns[j] for j in places]))
        size += sum(column.nbytes for column in kept[-1].columns)
        cells, present = cells + len(rows.lines) * len(places), present + int(rows.fields.sum())
        limits.check_memory(2 * size)
        limits.check_padding(cells, present)
    columns, lines, fields = zip(*kept, strict=True)
    joined = [pa.chunked_array(parts, TEXT) for parts in zip(*columns, strict=True)]
    return CellRows(joined, np.concatenate(lines), np.concatenate(fields))


def to_frame(
    rows: CellRows, layout: Layout, reading: Reading, places: Sequence[int]
) -> pd.DataFrame:
    """The table without its footer. ``places`` are those of its columns in the file."""
    if len(short := rows.lines[layout.is_short(rows.fields) & (rows.fields > 1)]):
        reading.notes.append(
            f"{plural(len(short), 'line')} of the file, from line {short[0]}, had fewer fields "
            "than the header. The last were taken as missing values: check that none is out of "
            "place."
        )

    def occurrences(text: str) -> int:
        return sum(pc.sum(pc.equal(cells, text)).as_py() for cells in rows.columns)

    footer = reading.options.footer_rows
    if footer is None:
        unpadded = set(rows.lines[rows.fields == 1]) if len(places) > 1 else set()
        footer = count_footer(_upward(rows), layout, occurrences, unpadded, reading)
    if (count := len(rows.lines) - footer) < 1:
        raise DataError("It has a header but no rows of data.")
    columns = [read_column(cells[:count], rows.lines.item, reading) for cells in rows.columns]
    return build_frame(layout.names(reading), columns, places, reading)


def _upward(rows: CellRows) -> Iterator[Row]:
    for row in reversed(range(len(rows.lines))):
        yield int(rows.lines[row]), [cells[row].as_py() for cells in rows.columns]

"""Design matrices from column names or a formula, and the same columns again for new rows."""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError, listing, plural, shortened
from .._formulas.kinds import as_operand, retyping, type_of
from .._formulas.matrices import (
    AS_SAVED,
    State,
    check_as_stored,
    check_levels,
    check_width,
    evaluate,
    find_missing,
)
from .._formulas.parsing import Formula, find_slips, parse
from .._limits import MAGNITUDE
from .._runtime import memory
from .columns import (
    Level,
    as_categories,
    as_covariate,
    as_days,
    as_numbers,
    as_numbers_or_answers,
    as_times,
)
from .table import Table

Column: TypeAlias = np.ndarray | pd.Categorical
Columns = dict[str, Column]
_EXPRESSION = re.compile(r"[-()+*/<>=`{&|~^%]|\b(and|or|not|in)\b|\.(dt|str|cat)\.")


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for, with the columns it needs read in full."""

    formula: str | None
    columns: Columns
    #: The columns that were read as days.
    dates: tuple[str, ...] = ()
    #: The columns that an expression computes with, in their own types, and those types' names.
    operands: dict[str, pd.Series] = dataclasses.field(default_factory=dict)
    types: dict[str, str] = dataclasses.field(default_factory=dict)
    #: Those of them that were stored as Python objects.
    objects: tuple[str, ...] = ()
    #: Whether it is the score or the comparison, which a missing value must never decide.
    decides_arm: bool = False

    @functools.cached_property
    def missing(self) -> dict[str, np.ndarray]:
        """For each column, the rows that its missing values cost. An expression may keep some."""
        if self.formula is None:
            return {name: pd.isna(values) for name, values in self.columns.items()}
        return find_missing(
            parse(self.formula),
            self.columns,
            None,
            trusted=True,
            operands=self.operands,
            objects=self.objects,
            decides_arm=self.decides_arm,
        )

    @property
    def slips(self) -> list[str]:
        """Notes on arithmetic that the formula reads as something else."""
        if self.formula is None:
            return []
        text = [name for name, v in self.columns.items() if isinstance(v, pd.Categorical)]
        return find_slips(parse(self.formula), text)


@dataclasses.dataclass(frozen=True)
class Terms:
    """A fitted recipe for a design matrix with no constant column."""

    formula: str | None
    #: The columns read, with their levels if they are categorical.
    levels: dict[str, list[Level] | None]
    #: The columns made.
    names: list[str]
    #: What was learnt from the data, such as knots and levels.
    state: State
    #: Whether the formula may run as Python. A file cannot say so of itself.
    trusted: bool = False

    @property
    def parsed(self) -> Formula | None:
        """The formula, with the precedence that it had when it was fitted."""
        if self.formula is None:
            return None
        return parse(self.formula, python_precedence=self.state.get(AS_SAVED, False))

    def read(self, table: Table) -> Request:
        """The columns of new rows, with the levels and the types of the fit."""
        dates, types = self.state.get("dates", ()), self.state.get("types", {})
        columns = {
            name: as_score(table.column(name)) if name in dates else recode(table, name, known)
            for name, known in self.levels.items()
        }
        orders, operands, objects = self.state.get("orders", {}), {}, []
        for name, type_name in types.items():
            stored = table.column(name)
            if name in dates and (times := as_times(stored)) is not None:
                stored = times
            operands[name] = as_operand(stored, columns[name], type_name, orders.get(name))
            objects += [name] if stored.dtype == object else []
        return Request(self.formula, columns, tuple(dates), operands, types, tuple(objects))

    def matrix(self, new: Request, n: int) -> np.ndarray:
        """The design matrix of the rows that ``read`` gave. A row with a missing term is NaN."""
        formula = self.parsed
        missing = (
            new.missing
            if formula is None or not new.columns
            else find_missing(
                formula,
                new.columns,
                self.state,
                trusted=self.trusted,
                operands=new.operands,
                objects=new.objects,
            )
        )
        whole = ~any_of(missing.values(), n)
        memory.require(8 * n * len(self.names), f"A design matrix of {n:,} rows")
        result = np.full((n, len(self.names)), np.nan)
        if whole.any():
            rows = select(new.columns, whole)
            if formula is None:
                values, names = _expand(rows, int(whole.sum()))
            else:
                operands = _select_operands(new, whole)
                values, names, _ = evaluate(
                    formula,
                    rows,
                    self.state,
                    trusted=self.trusted,
                    operands=operands,
                    objects=new.objects,
                )
            if names != self.names:
                raise DataError(
                    f"The new rows give the columns {listing(names)}, but the fit had "
                    f"{listing(self.names)}. Give them the types that the fit's data had."
                )
            result[whole] = np.where(np.isfinite(values), values, np.nan)
        return result


def as_score(values: pd.Series) -> np.ndarray:
    """Numbers, with dates and durations in days."""
    days = as_days(values)
    return as_numbers(values) if days is None else days.values


def request_covariates(
    table: Table, wanted: Any, option: str, categorical: Collection[str] = ()
) -> Request:
    """Read what a list of names, one name or a formula's right side needs."""
    if isinstance(wanted, str) and wanted not in table and wanted.strip():
        return _request_formula(table, parse(wanted), text_dates=False)
    if isinstance(wanted, str):
        names = [wanted] if wanted in table else []
    else:
        names = column_names(table, wanted, option, " or a formula, such as 'a + b'")
    check_width(len(names))
    for name in names:
        if name not in table and any(sign in name for sign in "()+*:"):
            raise DataError(
                f"There is no column {name!r}. A list holds only column names: for transforms, "
                f"give {option} as one formula, such as {' + '.join(names)!r}."
            )
    read = {name: as_categories if name in categorical else as_covariate for name in names}
    return Request(None, {name: read[name](table.column(name)) for name in names})


def column_names(table: Table, wanted: Any, option: str, otherwise: str = "") -> list[str]:
    """The names in a list. Columns of values in its place are refused as what they are."""
    items = [wanted] if isinstance(wanted, int | np.integer) else wanted
    if isinstance(items, Iterable) and not hasattr(items, "columns"):
        items = list(items)
        known = all(np.ndim(item) == 0 and str(item) in table for item in items[: len(table.names)])
        as_long = len(items) > len(table.names) or hasattr(wanted, "dtype")
        text = all(isinstance(item, str) for item in items) and len(set(items)) == len(items)
        if not any(hasattr(item, "ndim") and item.ndim for item in items) and (
            known or text or not as_long
        ):
            return list(dict.fromkeys(map(str, items)))
    name = getattr(wanted, "name", None)
    example = f": write {option}=[{name!r}]" if name in table else ". Add the values to the data"
    raise DataError(
        f"{option} takes a list of column names{otherwise}, not the columns' values "
        f"({type(wanted).__name__}){example}."
    )


def request_number(
    table: Table, name: str, *, dates: bool = False, answers: bool = False
) -> Request:
    """Read what a column name, or else an expression of columns, needs.

    With ``dates``, a column of dates counts in days, as text too. With ``answers``, a column of
    Yes and No counts as 1 and 0.
    """
    if name in table or not _EXPRESSION.search(name):
        stored = table.column(name)
        if dates and (days := as_days(stored)):
            return Request(None, {name: days.values}, (name,))
        return Request(None, {name: (as_numbers_or_answers if answers else as_numbers)(stored)})
    try:
        formula = parse_number(name)
    except DataError as error:
        raise DataError(
            f"There is no column {shortened(name)}, and it is no expression. {error}"
        ) from None
    if not any(part in table for part in formula.columns):
        table.require(name)
    return _request_formula(table, formula, text_dates=dates)


def parse_number(expression: str) -> Formula:
    """An expression for one column of numbers, as a formula."""
    return parse(expression if expression.startswith("{") else f"I({expression})")


def _request_formula(table: Table, formula: Formula, *, text_dates: bool) -> Request:
    """Text such as 2020-01-31 is read as dates where it is compared, or with ``text_dates``."""
    _require_columns(table, formula.columns)
    check_width(len(formula.columns))
    categorical, plain, computed_with = formula.categorical, formula.plain, formula.computed_with
    wrapped = {name for factor in formula.factors for name, in_c in factor.uses if in_c}
    as_text = {name: use for factor in formula.factors for name, use in factor.text_uses.items()}
    columns: Columns = {}
    dates, operands, types, objects = [], {}, {}, []
    retyped: dict[str, pd.Series] = {}
    for name in formula.columns:
        stored = table.column(name)
        if name not in computed_with:
            columns[name] = (as_categories if name in categorical else as_covariate)(stored)
            continue
        objects += [name] if stored.dtype == object else []
        retyped |= {name: stored.infer_objects()} if retyping(stored) else {}
        is_text = _holds_text(stored)
        use, times = as_text.get(name), None
        if name not in plain and not is_text:
            times = as_times(stored)
        elif (
            name not in plain | wrapped
            and use not in ("str", "map")
            and (text_dates or use == "compared")
        ):
            times = _times_in_text(stored, may_be_labels=use is not None)
        if times is not None:
            stored, columns[name] = times, as_score(times)
            dates.append(name)
        elif is_text and name in as_text and name not in plain:
            columns[name] = as_categories(stored)  # Codes such as '02139' are then meant as text.
        else:
            columns[name] = as_covariate(stored)
        types[name] = type_of(stored, columns[name])
        is_category = types[name] == "category"  # Read as ordered, it keeps its unused levels.
        every = _levels(as_categories(stored.cat.as_ordered())) if is_category else None
        operands[name] = as_operand(stored, columns[name], types[name], every)
    if retyped:
        check_as_stored(formula, columns, operands, retyped)
    return Request(formula.text, columns, tuple(dates), operands, types, tuple(objects))


def _holds_text(values: pd.Series) -> bool:
    if values.dtype.kind in "biufMm":
        return False
    return any(isinstance(value, str) for value in values.dropna().head(1))


def _times_in_text(values: pd.Series, *, may_be_labels: bool) -> pd.Series | None:
    try:
        return as_times(values)
    except DataError:  # It starts with a date, but goes on with words such as "never".
        if may_be_labels:
            return None
        raise


def build(request: Request, used: np.ndarray) -> tuple[Terms, np.ndarray, Columns]:
    """Fit the recipe on the used rows. Also returns their matrix and their columns."""
    n = int(used.sum())
    state: State = {"dates": list(request.dates)} if request.dates else {}
    columns = {
        name: values.remove_unused_categories() if isinstance(values, pd.Categorical) else values
        for name, values in select(request.columns, used).items()
    }
    levels = {name: _levels(values) for name, values in columns.items()}
    counts = {name: len(known) for name, known in levels.items() if known is not None}
    for name, count in counts.items():
        if name not in request.operands:  # Those get dummies only if a term asks for them.
            check_levels(name, count)
    if request.formula is None:
        size = sum(counts.get(name, 2) - 1 for name in columns)
        check_width(size)
        memory.require(3 * 8 * n * size, f"A design matrix of {n:,} rows and {size:,} columns")
        values, names = _expand(columns, n)
    elif not columns:
        values, names = np.empty((n, 0)), []
    else:
        orders = {
            name: values.cat.categories.tolist()
            for name, values in request.operands.items()
            if isinstance(values.dtype, pd.CategoricalDtype)
        }
        values, names, learnt = evaluate(
            parse(request.formula),
            columns,
            None,
            trusted=True,
            orders=orders,
            operands=_select_operands(request, used),
            objects=request.objects,
        )
        state |= learnt | ({"types": request.types} if request.types else {})
    return Terms(request.formula, levels, names, state, trusted=True), values, columns


def check_finite(values: np.ndarray, names: list[str], used: np.ndarray) -> None:
    """Refuse a transform that fails at some of the used rows, whose ``values`` these are."""
    for name, column in zip(names, values.T, strict=True):
        bad = np.flatnonzero(~np.isfinite(column))
        if len(bad):
            raise DataError(
                f"The term {name!r} is not a finite number in {plural(len(bad), 'row')}, such as "
                f"{column[bad[0]]} in row {np.flatnonzero(used)[bad[0]]} (counting from 0). "
                "Change the transform, or drop those rows."
            )


def check_magnitude(values: np.ndarray, names: list[str], rows: np.ndarray) -> None:
    """Refuse numbers whose squares overflow. ``rows`` numbers the rows of ``values``."""
    if max(values.max(initial=0), -values.min(initial=0)) > MAGNITUDE:
        row, column = np.argwhere(np.abs(values) > MAGNITUDE)[0]
        raise DataError(
            f"{names[column]!r} has values too large to compute with, such as "
            f"{values[row, column]:.3g} in row {rows[row]} (counting from 0). "
            "If that is a code for a missing value, set it to NaN. Otherwise change the units."
        )


def any_of(masks: Iterable[np.ndarray], n: int) -> np.ndarray:
    """The rows that are in any of the masks."""
    found = np.zeros(n, bool)
    for rows in masks:
        found |= rows
    return found


def select(columns: Mapping[str, Column], rows: np.ndarray) -> Columns:
    """Copies of the chosen rows of each column."""
    every = rows.all()
    return {name: values.copy() if every else values[rows] for name, values in columns.items()}


def _select_operands(request: Request, rows: np.ndarray) -> dict[str, pd.Series]:
    return {name: values[rows].reset_index(drop=True) for name, values in request.operands.items()}


def _require_columns(table: Table, names: list[str]) -> None:
    for name in names:
        try:
            table.require(name)
        except DataError as error:
            if name in table:
                raise
            raise DataError(
                f"{error} A formula sees only the data's columns, not your variables: add a "
                "variable to the data, or write its value into the text."
            ) from None


def _levels(values: Column) -> list[Level] | None:
    return values.categories.tolist() if isinstance(values, pd.Categorical) else None


def recode(table: Table, name: str, known: list[Level] | None) -> Column:
    """A column of new rows, as numbers or with the known levels."""
    if known is None:
        return as_numbers(table.column(name))
    found, expected = as_categories(table.column(name)).remove_unused_categories(), set(known)
    unseen = [level for level in found.categories if level not in expected]
    if unseen:
        raise DataError(
            f"Column {name!r} has levels that the fit never saw: {listing(unseen)}. "
            f"Use the known ones ({listing(known)}), or leave those rows out."
        )
    return found.set_categories(pd.Index(known, dtype=object))


def _expand(columns: Columns, n: int) -> tuple[np.ndarray, list[str]]:
    """Numbers as they are, and a dummy for every level but the first."""
    names: list[str] = []
    parts: list[np.ndarray] = []
    for name, values in columns.items():
        if isinstance(values, pd.Categorical):
            check_width(len(names) + len(values.categories) - 1)
            names += [f"{name}[T.{level}]" for level in values.categories[1:]]
            parts += [values.codes == code for code in range(1, len(values.categories))]
        else:
            names.append(name)
            parts.append(values)
    if len(parts) == 1 and parts[0].dtype == np.float64:
        return parts[0][:, None], names
    return np.array(parts, np.float64).reshape(len(parts), n).T, names

"""Design matrices from column names or a formula, and the same columns again for new rows."""

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import DataError
from .._phrases import listing, plural
from .._runtime import memory
from . import formulas
from .columns import Level, as_categories, as_covariate, as_numbers, check_levels
from .table import Table

Column: TypeAlias = np.ndarray | pd.Categorical
Columns = dict[str, Column]


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for, with the columns it needs read in full."""

    formula: str | None
    columns: Columns


@dataclasses.dataclass(frozen=True)
class Terms:
    """A fitted recipe for a design matrix with no constant column."""

    formula: str | None
    #: The columns read, with their levels if they are categorical.
    levels: dict[str, list[Level] | None]
    #: The columns made.
    names: list[str]
    #: What the formula's transforms learnt from the data, such as knots and levels.
    state: dict[str, Any]

    def read(self, table: Table) -> Columns:
        """The columns of new rows, with the levels of the fit."""
        return {name: _recode(table.column(name), known) for name, known in self.levels.items()}

    def matrix(self, columns: Mapping[str, Column], n: int) -> np.ndarray:
        """The design matrix. A row with a gap is all NaN."""
        mine = {name: columns[name] for name in self.levels}
        whole = ~gaps(mine.values(), n)
        result = np.full((n, len(self.names)), np.nan)
        if whole.any():
            rows = select(mine, whole)
            if self.formula is None:
                values, names = _expand(rows, int(whole.sum()))
            else:
                values, names, _ = _evaluate(self.formula, rows, self.state)
            if names != self.names:
                raise DataError(
                    f"The new rows give the columns {listing(names)}, but the fit had "
                    f"{listing(self.names)}. Give them the types that the fit's data had."
                )
            result[whole] = np.where(np.isfinite(values), values, np.nan)
        return result


def request_covariates(
    table: Table, wanted: Any, option: str, categorical: Collection[str] = ()
) -> Request:
    """Read what a list of names, one name or a formula's right side needs."""
    formula = None
    if isinstance(wanted, str) and wanted not in table and wanted.strip():
        formula, (names, categorical) = wanted, formulas.variables(formulas.parse(wanted))
    elif isinstance(wanted, str):
        names = [wanted] if wanted in table else []
    elif isinstance(wanted, Iterable) and not hasattr(wanted, "columns"):
        names = list(dict.fromkeys(str(name) for name in wanted))
    else:
        raise DataError(f"{option} must be a list of column names or a formula, such as 'a + b'.")
    _check_width(len(names))
    for name in names:
        if formula is None and name not in table and any(sign in name for sign in "()+*:"):
            raise DataError(
                f"There is no column {name!r}. A list holds only column names: for transforms, "
                f"give {option} as one formula, such as {' + '.join(names)!r}."
            )
    read = {name: as_categories if name in categorical else as_covariate for name in names}
    return Request(formula, {name: read[name](table.column(name)) for name in names})


def request_number(table: Table, wanted: Any, option: str) -> Request:
    """Read what a column name, or else an expression of columns, needs."""
    if not isinstance(wanted, str | int):
        raise DataError(f"{option} must be the name of a column, not {type(wanted).__name__}.")
    name = str(wanted)
    if name in table or not any(sign in name for sign in "()+-*/<>=`{"):
        return Request(None, {name: as_numbers(table.column(name))})
    formula = name if name.startswith("{") else f"I({name})"
    try:
        names = formulas.variables(formulas.parse(formula)).names
    except DataError:
        table.require(name)
        raise
    if not any(part in table for part in names):
        table.require(name)
    return Request(formula, {part: as_covariate(table.column(part)) for part in names})


def build(request: Request, used: np.ndarray) -> tuple[Terms, np.ndarray, Columns]:
    """Fit the recipe on the used rows. Also returns their matrix and their columns."""
    n = int(used.sum())
    columns = {
        name: values.remove_unused_categories() if isinstance(values, pd.Categorical) else values
        for name, values in select(request.columns, used).items()
    }
    levels = {name: _levels(values) for name, values in columns.items()}
    counts = {name: len(known) for name, known in levels.items() if known is not None}
    for name, count in counts.items():
        check_levels(name, count)
    state: dict[str, Any] = {}
    if request.formula is None:
        size = sum(counts.get(name, 2) - 1 for name in columns)
    else:
        size = formulas.width(formulas.parse(request.formula), counts, _Distinct(columns))
    _check_width(size)
    memory.require(3 * 8 * n * size, f"A design matrix of {n:,} rows and {size:,} columns")
    if request.formula is None:
        values, names = _expand(columns, n)
    else:
        values, names, state = _evaluate(request.formula, columns, None)
        _check_width(len(names))
        _check_finite(values, names, used)
    return Terms(request.formula, levels, names, state), values, columns


def gaps(columns: Iterable[Column], n: int) -> np.ndarray:
    """The rows with a gap in any of the columns."""
    missing = np.zeros(n, bool)
    for values in columns:
        missing |= pd.isna(values)
    return missing


def select(columns: Mapping[str, Column], rows: np.ndarray) -> Columns:
    """Copies of the chosen rows of each column."""
    return {name: values[rows] for name, values in columns.items()}


class _Distinct(dict[str, int]):
    """Counts a column's values only if asked, which most formulas never do."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def __missing__(self, name: str) -> int:
        count = len(pd.unique(self.columns[name]))
        check_levels(name, count)
        return count


def _levels(values: Column) -> list[Level] | None:
    return values.categories.tolist() if isinstance(values, pd.Categorical) else None


def _recode(values: pd.Series, known: list[Level] | None) -> Column:
    if known is None:
        return as_numbers(values)
    found = as_categories(values)
    unseen = [level for level in found.categories if level not in set(known)]
    if unseen:
        raise DataError(
            f"Column {values.name!r} has levels that the fit never saw: {listing(unseen)}. "
            f"Use the known ones ({listing(known)}), or leave those rows out."
        )
    return found.set_categories(pd.Index(known, dtype=object))


def _expand(columns: Columns, n: int) -> tuple[np.ndarray, list[str]]:
    """Numbers as they are, and a dummy for every level but the first."""
    names: list[str] = []
    parts: list[np.ndarray] = []
    for name, values in columns.items():
        if isinstance(values, pd.Categorical):
            names += [f"{name}[T.{level}]" for level in values.categories[1:]]
            parts += [values.codes == code for code in range(1, len(values.categories))]
        else:
            names.append(name)
            parts.append(values)
    if len(parts) == 1 and parts[0].dtype == np.float64:
        return parts[0][:, None], names
    return np.array(parts, np.float64).reshape(len(parts), n).T, names


def _evaluate(
    formula: str, columns: Columns, state: dict[str, Any] | None
) -> tuple[np.ndarray, list[str], dict[str, Any]]:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning
    from formulaic.parser.types import Factor

    known = state or {"transforms": {}, "categories": {}}
    spec = ModelSpec(
        formula=formulas.parse(formula),
        na_action="ignore",
        output="numpy",
        transform_state={name: dict(learnt) for name, learnt in known["transforms"].items()},
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for name, levels in known["categories"].items()
        },
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            made = spec.get_model_matrix(pd.DataFrame(columns), context={})
        values = np.asarray(made, np.float64)
    except Exception as error:  # A formula is the user's own code, and may raise anything.
        raise DataError(f"The formula {formula!r} cannot be evaluated: {error}") from error
    fitted = made.model_spec
    constant = [i for term, at in fitted.term_indices.items() if term.degree == 0 for i in at]
    names = [name for i, name in enumerate(fitted.column_names) if i not in constant]
    categories = {
        name: list(learnt["categories"])
        for name, (_, learnt) in fitted.encoder_state.items()
        if "categories" in learnt
    }
    learnt = {"transforms": dict(fitted.transform_state), "categories": categories}
    return np.delete(values, constant, axis=1), names, learnt


def _check_width(count: int) -> None:
    if count > _limits.COLUMNS:
        raise DataError(
            f"The covariates expand to {count:,} columns, over the limit of {_limits.COLUMNS:,}. "
            "Use fewer levels or interactions."
        )


def _check_finite(values: np.ndarray, names: list[str], used: np.ndarray) -> None:
    for name, column in zip(names, values.T, strict=True):
        bad = np.flatnonzero(~np.isfinite(column))
        if len(bad):
            raise DataError(
                f"The term {name!r} is not a finite number in {plural(len(bad), 'row')}, such as "
                f"{column[bad[0]]} in row {np.flatnonzero(used)[bad[0]]} (counting from 0). "
                "Change the transform, or drop those rows."
            )

"""A formula's design matrix, for the rows of a fit and again for new rows."""

import ast
import contextlib
import copy
import functools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import DataError, filter_warnings, plural, shortened
from .._runtime import memory
from .interpreter import Interpreter, UnlearntError
from .kinds import is_narrow, kind, retyping
from .missing import MissingRows
from .operators import check_known_levels
from .parsing import Formula
from .trees import Expression, column_name, columns_in, is_comparison

#: What a formula learnt from the rows of its fit. docs/files.md lists the keys.
State = dict[str, Any]
#: The key that marks a formula from a file of format 1 or 2. It sees every column as float64 or
#: as categories, never sees a missing value, and has Python's precedence for & and |.
AS_SAVED = "meaning of format 2"
#: The key that marks a formula fitted since format 4. Without it, a sum of conditions is their
#: ``or``, and a method such as ``between`` compares float32 as float64.
SINCE_FORMAT_4 = "meaning of format 4"


def evaluate(
    formula: Formula,
    columns: Mapping[str, Any],
    state: State | None,
    *,
    trusted: bool,
    orders: Mapping[str, Any] | None = None,
    operands: Mapping[str, pd.Series] | None = None,
    objects: Collection[str] = (),
) -> tuple[np.ndarray, list[str], State]:
    """The matrix without a constant, its names and its state. A ``state`` of None learns it.

    ``orders`` then gives all the levels of each ordered category. ``operands`` holds the columns
    that expressions compute with, in their own types, and ``objects`` names those of them that
    were stored as Python objects.
    """
    learning = state is None
    state = copy.deepcopy(state or _new_state())
    state |= {"orders": dict(orders)} if orders else {}
    reader = _interpreter(columns, operands or {}, objects, state, learning, trusted)
    values, width = {}, 0
    for factor in formula.factors:
        with _blaming(f"The term {shortened(factor.text)}"):
            try:
                values[factor.text] = reader.evaluate(factor)
                mixes = not factor.is_known and _mixes_rows(factor, reader, values[factor.text])
            except UnlearntError:
                mixes = True
        width += _count_columns(values.get(factor.text))
        check_width(width)  # As they are made, so that many wide terms cannot fill the memory.
        if mixes:
            state["mixes rows"] = factor.text
        if not learning and "mixes rows" in state:
            raise DataError(
                f"The term {state['mixes rows']!r} depends on the other rows of the frame, so a "
                "row's effect would too. Store it as a column first, or use center(), scale() "
                "or a summary such as x.mean(), which a new fit learns once."
            )
    n = len(next(iter(columns.values()))) if columns else 0
    with _blaming(f"The formula {shortened(formula.text)}"):
        _check_size(formula, values, state["categories"], n)
    for name, value in values.items():
        if _is_category(value):
            with _blaming(f"The term {shortened(name)}"):
                _check_labels(getattr(value, "__wrapped__", value), name, state)
    with _blaming(f"The formula {shortened(formula.text)}"):
        matrix, names, state["categories"] = _encode(formula, values, state["categories"], n)
    return matrix, names, state


def check_as_stored(
    formula: Formula,
    columns: Mapping[str, Any],
    operands: Mapping[str, pd.Series],
    stored: Mapping[str, pd.Series],
) -> None:
    """Refuse a term or a comparison that pandas would give other values on the ``stored`` columns.

    Their operands have other types: a period is its first day, and a category's 1.0 is 1.
    """
    ours, theirs = (
        _interpreter(columns, given, (), _new_state(), True, True)
        for given in (operands, {**operands, **stored})
    )
    parts: list[Any] = [factor.tree for factor in formula.factors]
    parts += [node for tree in parts for node in ast.walk(tree) if is_comparison(node)]
    for node in parts:
        read = columns_in(node)
        name = next((name for name in read if name in stored), None)
        if name is None or column_name(node) is not None:
            continue
        part = Expression(ast.unparse(node), node)
        try:
            with _blaming(part.text):
                found = ours.evaluate(part), theirs.evaluate_freely(part)
        except DataError:  # Then pandas has no answer, or ours will be refused in its turn.
            continue
        if any(np.ndim(value) != 1 or kind(value) not in "biuf" for value in found):
            continue
        known = np.all([pd.notna(columns[each]) for each in read], axis=0)
        first, second = (np.asarray(value, float)[known] for value in found)
        # Arithmetic in fewer bits differs by rounding alone, which is no other meaning.
        if is_narrow(found[1]) or np.array_equal(first, second, equal_nan=True):
            continue
        raise DataError(
            f"{shortened(part.text)} would differ from pandas on the column {name!r}: "
            f"{retyping(stored[name])}."
        )


def upgrade_state(formula: Formula, state: State) -> State:
    """The state of format 1, whose keys spelt a name in backticks with underscores."""
    learnt, calls = dict(state["transforms"]), []
    for factor in formula.factors:
        calls += [ast.unparse(n) for n in ast.walk(factor.tree) if isinstance(n, ast.Call)]
    for call in calls:
        parts = call.split("`")
        parts[::2] = map(re.escape, parts[::2])
        parts[1::2] = (f"_?{re.sub(r'[^0-9_a-zA-Z]', '.', p)}(_[a-z]{{10}})?" for p in parts[1::2])
        for key in state["transforms"]:
            if call not in learnt and re.fullmatch("".join(parts), key):
                learnt[call] = learnt[key]
    tenth_power = any(call.startswith("exp10(") for call in calls)
    return {**state, "transforms": learnt, **({"exp10 is a power": True} if tenth_power else {})}


def check_width(count: int) -> None:
    """Refuse so many columns that they are surely a mistake."""
    if count > _limits.COLUMNS:
        raise DataError(
            f"The covariates expand to {count:,} columns, over the limit of {_limits.COLUMNS:,}. "
            "Use fewer levels or interactions."
        )


def check_levels(name: str, count: int) -> None:
    """Refuse a categorical with so many levels that it is surely a mistake."""
    if count > _limits.LEVELS:
        raise DataError(
            f"{name!r} has {count:,} levels, over the limit of {_limits.LEVELS:,} for a "
            "categorical covariate. For fixed effects use absorb=; if it is an identifier, use it "
            "as cluster or leave it out; if it is a number, convert it."
        )


def _new_state() -> State:
    return {"transforms": {}, "categories": {}, SINCE_FORMAT_4: True}


def _interpreter(
    columns: Mapping[str, Any],
    operands: Mapping[str, pd.Series],
    objects: Collection[str],
    state: State,
    learning: bool,
    trusted: bool,
) -> Interpreter:
    return Interpreter(
        columns={name: pd.Series(values) for name, values in columns.items()},
        operands=operands,
        learnt=state["transforms"],
        learning=learning,
        trusted=trusted,
        orders=state.get("orders", {}),
        replaced={"exp10": lambda x: np.power(x, 10)} if state.get("exp10 is a power") else {},
        meaning=2 if state.get(AS_SAVED) else 4 if state.get(SINCE_FORMAT_4) else 3,
        objects=objects,
    )


def _check_labels(labels: Any, name: str, state: State) -> None:
    """Refuse a label that is missing or new, which would get the dummies of the first level."""
    if name in state["categories"]:
        check_known_levels(labels, state["categories"][name])
    if not state.get(AS_SAVED) and (count := int(np.sum(pd.isna(labels)))):
        raise ValueError(f"it gives no level for {plural(count, 'row')}. Give each row one")


def _count_columns(value: Any) -> int:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return len(value)
    return int(value.shape[1]) if getattr(value, "ndim", 1) == 2 else 1


@contextlib.contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        with (
            np.errstate(all="ignore"),
            filter_warnings("ignore"),
            filter_warnings("error", np.exceptions.ComplexWarning),
        ):
            yield
    except DataError:
        raise
    except Exception as error:  # A formula may be the user's own code, and raise anything.
        reason = str(error).rstrip(".") or type(error).__name__
        raise DataError(f"{what} cannot be evaluated: {reason}.") from error


def _plain(value: Any) -> pd.DataFrame:
    value = getattr(value, "__wrapped__", value)
    parts = value.values() if isinstance(value, dict) else [value]
    return pd.DataFrame(np.column_stack([np.asarray(part) for part in parts]))


def _mixes_rows(factor: Expression, reader: Interpreter, whole: Any) -> bool:
    """Whether free code gives some rows other values alone, or in half of the frame."""
    expected = _plain(whole)
    ranked = np.argsort(pd.factorize(expected[0], sort=expected[0].dtype != object)[0])
    singles = np.unique(ranked[np.linspace(0, len(ranked) - 1, 9).astype(int)])[:, None]
    for rows in [*singles, *np.array_split(ranked, min(2, len(ranked)))]:
        alone = reader.of_rows(rows)
        try:
            pd.testing.assert_frame_equal(
                _plain(alone.evaluate(factor)), expected.iloc[rows].reset_index(drop=True),
                check_dtype=False, rtol=1e-12, atol=0,
            )  # fmt: skip
        except Exception:  # Failing on a few rows is one more way to depend on the others.
            return True
    return False


def _check_size(formula: Formula, values: dict[str, Any], categories: State, n: int) -> None:
    categorical = {name for name, value in values.items() if _is_category(value)}

    def width(name: str) -> int:
        value = getattr(values[name], "__wrapped__", values[name])
        if isinstance(value, dict):
            return len(value)
        if np.shape(value)[:1] != (n,) or np.ndim(value) > 2:
            raise ValueError(f"{name!r} does not give one value for each row")
        if name in categorical:
            count = len(categories[name] if name in categories else pd.unique(value))
            check_levels(name, count)
            return max(count - 1, 1)
        return int(np.shape(value)[1]) if np.ndim(value) == 2 else 1

    widths, size = {name: width(name) for name in values}, 0
    for term in formula.terms:
        names = [factor.text for factor in term if isinstance(factor, Expression)]
        size += math.prod(widths[name] for name in names) if names else 0
        # Without its lower terms, an interaction takes every level, not all but one.
        check_width(math.prod(widths[name] + (name in categorical) for name in names) // 4)
    check_width(size)
    memory.require(3 * 8 * n * size, f"A design matrix of {n:,} rows and {size:,} columns")


def _is_category(value: Any) -> bool:
    if marked := getattr(value, "__formulaic_metadata__", None):
        return bool(marked.kind.value == "categorical")
    return np.asarray(value).dtype.kind in "OUS"


def _encode(
    formula: Formula, values: dict[str, Any], categories: State, n: int
) -> tuple[np.ndarray, list[str], State]:
    """Dummies and products. Each factor is handed over as a finished value, to be looked up."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    def finished(factor: Expression | str) -> Any:
        if isinstance(factor, str):
            return Factor(factor, eval_method="literal")
        return Factor(factor.text, eval_method="lookup")

    spec = ModelSpec(
        formula=SimpleFormula([Term(map(finished, term)) for term in formula.terms]),
        na_action="ignore",
        output="numpy",
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for name, levels in categories.items()
        },
    )
    made = spec.get_model_matrix(pd.DataFrame(index=range(n)), context=values)
    fitted = made.model_spec
    constant = [i for term, at in fitted.term_indices.items() if term.degree == 0 for i in at]
    names = [name for i, name in enumerate(fitted.column_names) if i not in constant]
    levels = {
        name: list(learnt["categories"])
        for name, (_, learnt) in fitted.encoder_state.items()
        if "categories" in learnt
    }
    check_width(len(names))
    return np.delete(np.asarray(made, np.float64), constant, axis=1), names, levels


def find_missing(
    formula: Formula,
    columns: Mapping[str, Any],
    state: State | None,
    *,
    trusted: bool,
    operands: Mapping[str, pd.Series],
    objects: Collection[str],
    decides_arm: bool = False,
) -> dict[str, np.ndarray]:
    """For each column, the rows at which its missing value leaves a term without a value."""
    missing = {name: np.asarray(pd.isna(values)) for name, values in columns.items()}
    incomplete = {name: rows for name, rows in missing.items() if rows.any()}
    if not incomplete or (state or {}).get(AS_SAVED):
        return missing
    learnt = copy.deepcopy(state or _new_state())
    reader = _interpreter(columns, operands, objects, learnt, state is None, trusted)
    costly = {name: np.zeros_like(rows) for name, rows in missing.items()}
    for factor in formula.factors:
        try:
            with _blaming(factor.text):
                value = functools.partial(reader.part, factor)
                search = MissingRows(incomplete, value, decides_arm, tested=set())
                rows = search.within(factor.tree).rows(factor.tree)
        except DataError:  # A term that fails on missing values has decided nothing about them.
            rows = np.True_
        for name, _ in factor.uses:
            costly[name] |= missing[name] & rows
    return costly

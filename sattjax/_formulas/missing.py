"""The rows at which an expression has no value, because a column that it needs is missing.

pandas makes ``w > 0`` False where ``w`` is missing. As an outcome or a covariate that would be a
made-up value, so such a row is missing, unless the expression itself says what to do with it.
"""

import ast
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import kinds, operators
from .trees import column_name, columns_in, dotted, is_comparison, method_of, summary_of

_TESTS = frozenset({"isna", "notna", "isnull", "notnull", "isnan", "isnat", "isfinite"})
_FILLERS = frozenset(
    {"fillna", "nan_to_num", "combine_first", "fmax", "fmin", "ffill", "bfill", "interpolate"}
)
_FILLING_KEYWORDS = frozenset({"na", "fill_value"})


@dataclasses.dataclass(frozen=True)
class MissingRows:
    """Finds the rows at which a part of an expression has no value: a mask, or False for none."""

    missing: Mapping[str, np.ndarray]
    #: Evaluates a part.
    value: Callable[[ast.expr], Any]
    #: If so, the expression must settle the very rows, and not only mention missing values.
    decides_arm: bool
    #: The columns whose missing values it asks about, and whose comparisons are taken on trust.
    tested: set[str]

    def within(self, part: ast.expr) -> "MissingRows":
        """A finder that knows which columns this part of the code tests for missing values."""
        tests = [node for node in ast.walk(part) if _is_test(node) and not self._misses_nan(node)]
        return dataclasses.replace(self, tested={n for test in tests for n in columns_in(test)})

    def _misses_nan(self, node: ast.AST) -> bool:
        """``name != ''`` finds empty text, but is True of a NaN as it is of any name."""
        return self.decides_arm and _tests_empty_text(node)

    def rows(self, node: ast.AST) -> Any:
        if (name := column_name(node)) is not None:
            return self.missing.get(name, np.False_)
        if isinstance(node, ast.Compare) and self._misses_nan(node):
            return self.rows(node.left) & np.asarray(pd.isna(self.value(node.left)))
        if _is_test(node) or (isinstance(node, ast.Call) and summary_of(node)):
            return np.False_
        match node:
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as sign, right=right):
                return self._logic([left, right], decisive=isinstance(sign, ast.BitOr))
            case ast.BoolOp(op=sign, values=parts):
                return self._logic(parts, decisive=isinstance(sign, ast.Or))
            case ast.Call(args=[test, first, second]) if dotted(node.func) == "np.where":
                return self._choice(test, first, second)
            case ast.Call(func=ast.Attribute(value=first, attr="where"), args=[test, second]):
                return self._choice(test, first, second)
            case ast.Call(func=ast.Attribute(value=second, attr="mask"), args=[test, first]):
                return self._choice(test, first, second)
        search = self
        if is_comparison(node):
            untested = {k: rows for k, rows in self.missing.items() if k not in self.tested}
            search = dataclasses.replace(self, missing=untested)
        found = np.False_
        for child in ast.iter_child_nodes(node):
            found = found | search.rows(child)
        if isinstance(node, ast.Call) and _fills(node) and found.any():
            filled = self.value(node)
            unfilled = np.asarray(pd.isna(filled))
            if self.decides_arm and method_of(node) == "fillna" and kinds.kind(filled) == "b":
                # (w != 0).fillna(False) has nothing to fill: pandas has made it True already.
                for wanted in node.args[:1]:
                    unfilled = unfilled | (self._holds(node) != self._holds(wanted))
            return found & unfilled
        return found

    def _logic(self, parts: list[ast.expr], *, decisive: bool) -> Any:
        """One known True settles ``or``, and one known False settles ``and``."""
        unknown = [(self.within(part) if self.decides_arm else self).rows(part) for part in parts]
        found = np.False_
        for rows in unknown:
            found = found | rows
        for part, rows in zip(parts, unknown, strict=True):
            if np.any(found & ~rows):
                found = found & (rows | (self._holds(part) != decisive))
        return found

    def _choice(self, test: ast.expr, first: ast.expr, second: ast.expr) -> Any:
        unknown = [self.rows(first), self.rows(second)]
        if not any(rows.any() for rows in unknown):
            return self.rows(test)
        return self.rows(test) | np.where(self._holds(test), *unknown)

    def _holds(self, node: ast.expr) -> np.ndarray:
        return np.asarray(kinds.without_nullable(operators.truth(self.value(node))) == 1)


def _is_test(node: ast.AST) -> bool:
    """Whether this asks which values are missing: ``w.isna()``, ``w != w`` or ``name == ''``."""
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
            same = column_name(left) is not None and column_name(left) == column_name(right)
            return same or _tests_empty_text(node)
    return method_of(node) in _TESTS


def _tests_empty_text(node: ast.AST) -> bool:
    match node:
        case ast.Compare(ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(value="")]):
            return True
    return False


def _fills(call: ast.Call) -> bool:
    if method_of(call) in ("replace", "map", "isin"):
        parts = (part for argument in call.args for part in ast.walk(argument))
        return any(dotted(part) == "np.nan" for part in parts)
    keywords = {keyword.arg for keyword in call.keywords}
    return method_of(call) in _FILLERS or bool(keywords & _FILLING_KEYWORDS)

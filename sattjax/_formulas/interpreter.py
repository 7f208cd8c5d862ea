"""Evaluate an expression's tree on columns.

A known expression reaches only the operators and the vocabulary. Any other needs trust,
and may then do whatever Python can.
"""

import ast
import builtins
import copy
import dataclasses
import functools
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._runtime import memory
from . import kinds, operators
from .kinds import kind
from .trees import (
    BASES,
    CONSTANTS,
    CONTRASTS,
    FUNCTIONS,
    LEARNING,
    Expression,
    column_name,
    columns_in,
    dotted,
    is_comparison,
    is_contrast,
    method_of,
    namespace,
    no_such_function,
    summary_of,
)

_HIGHEST_DEGREE = 100
_MOST_ARGUMENTS = 10
#: Methods and functions whose results could be too large for whole numbers, which would wrap.
_GROWING = frozenset({"pow", "rpow", "mul", "rmul", "multiply", "prod", "cumprod"})
#: Those that would take a sum of booleans for ``or``.
_ADDING = frozenset({"add", "radd", "sub", "rsub", "subtract"})


class UnlearntError(Exception):
    """A transform or a summary has no stored value, so new rows would decide it."""


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Holds the rows, and what transforms have learnt, under the text of their calls."""

    #: Float64 or categories: what a column is as a term, or in ``C(column)``.
    columns: Mapping[str, pd.Series]
    #: The columns in their own types, for expressions. Any other is taken from ``columns``.
    operands: Mapping[str, pd.Series]
    learnt: dict[str, Any]
    #: Whether these are the rows of the fit, from which transforms learn.
    learning: bool
    trusted: bool
    #: The levels of ordered categories in ``columns``, for comparisons.
    orders: Mapping[str, list[Any]]
    #: Functions that take the place of the usual ones.
    replaced: Mapping[str, Any]
    #: The format whose meaning the formula has: 2 (which is that of 1), 3 or 4. A saved formula
    #: keeps its own.
    meaning: int
    #: The columns that were stored as Python objects.
    objects: Collection[str] = ()
    #: Inside a comparison float32 stays as it is, so that a stored 0.1 equals a written 0.1.
    comparing: bool = False
    #: The values that ``part`` has given, by node, until a larger part has used them.
    pending: dict[int, Any] = dataclasses.field(default_factory=dict)

    def evaluate(self, expression: Expression) -> Any:
        """The expression's value at every row, as a design matrix takes it."""
        if (name := column_name(expression.tree)) is not None:
            return self.columns[name]
        value = self._reader(expression)._value(expression.tree)
        return operators.finished(self._used_levels(value))

    def evaluate_freely(self, expression: Expression) -> Any:
        """An expression's value, with unknown types left to pandas. For the user's own text."""
        return operators.finished(dataclasses.replace(self, trusted=True)._value(expression.tree))

    def part(self, expression: Expression, node: ast.expr) -> Any:
        """The value of one of the expression's parts. Asked from the inside out, none repeats."""
        self.pending[id(node)] = self._reader(expression)._value(node)
        return self.pending[id(node)]

    def _reader(self, expression: Expression) -> "Interpreter":
        if not expression.is_known and not self.trusted:
            raise ValueError("it goes beyond the known transforms, and its source is not trusted")
        return dataclasses.replace(self, trusted=not expression.is_known)

    def of_rows(self, rows: np.ndarray) -> "Interpreter":
        """An interpreter for some of the rows, with nothing more to learn."""
        columns, operands = (
            {name: values.iloc[rows].reset_index(drop=True) for name, values in group.items()}
            for group in (self.columns, self.operands)
        )
        return dataclasses.replace(self, columns=columns, operands=operands, learning=False)

    def _column(self, name: str) -> pd.Series:
        values = self.operands[name] if name in self.operands else self.columns[name]
        return values if self.comparing else kinds.widened(values)

    def _used_levels(self, value: Any) -> Any:
        """A level that no row has gets no dummy."""
        is_category = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
        if is_category and self.meaning >= 3 and not hasattr(value, "__formulaic_metadata__"):
            return pd.Series(value).cat.remove_unused_categories()
        return value

    def _value(self, node: ast.expr) -> Any:
        bounded = not self.trusted
        if id(node) in self.pending:
            known = self.pending.pop(id(node))
            if not (self.comparing and self.meaning >= 4 and self._reads_float32(node)):
                return known
        if (name := column_name(node)) is not None:
            return self._column(name)
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Attribute() if dotted(node) in CONSTANTS:
                return CONSTANTS[dotted(node)]
            case ast.List(elts=items):
                return [self._item(item) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self._item(item) for item in items)
            case ast.UnaryOp(op=sign, operand=operand):
                value = self._value(operand)
                if isinstance(sign, ast.UAdd | ast.USub):
                    value = self._counted(operand, value, computed_too=self.meaning >= 4)
                return operators.unary(sign, value)
            case ast.BinOp():
                return self._binary(node)
            case ast.BoolOp(op=sign, values=parts):
                join = functools.partial(operators.binary, sign, bounded=bounded)
                return functools.reduce(join, map(self._value, parts))
            case ast.Compare():
                return dataclasses.replace(self, comparing=True)._compare(node)
            case ast.Call() if self.meaning >= 4 and is_comparison(node):
                value = dataclasses.replace(self, comparing=True)._call(node)
                return self._as_objects_compare(
                    [node], method_of(node) in ("ne", "not_equal"), value
                )
            case ast.Call() if self.meaning >= 4 and method_of(node) == "replace":
                value = dataclasses.replace(self, comparing=True)._call(node)
                return value if self.comparing else kinds.widened(value)
            case ast.Call():
                return self._call(node)
        return self._python(node)

    def _item(self, node: ast.expr) -> Any:
        value = self._value(node)
        is_column = isinstance(value, dict) or getattr(value, "ndim", 0) > 0
        if is_column and not self.trusted:
            raise ValueError("a list may hold numbers and text, but not columns")
        return value

    def _reads_float32(self, node: ast.expr) -> bool:
        return any(kinds.is_narrow(self.operands.get(name)) for name in columns_in(node))

    def _as_objects_compare(self, sides: list[ast.expr], unequal: bool, found: Any) -> Any:
        """A missing value among objects is unequal to everything, as NaN is. pd.NA is neither."""
        if self.meaning < 4 or not kinds.is_nullable(found):
            return found
        read = {name for side in sides for name in columns_in(side)} & set(self.operands)
        if not read.intersection(self.objects):
            return found
        known = found.isna()
        for name in read.difference(self.objects):
            if kinds.is_nullable(self.operands[name]):
                known &= self.operands[name].notna()
        return found.mask(known, unequal)

    def _counted(self, node: ast.expr, value: Any, *, computed_too: bool) -> Any:
        """In arithmetic a column of booleans counts as 0 and 1."""
        is_column = kind(self.operands.get(_subject_column(node))) == "b"
        return kinds.counted(value) if is_column or computed_too else value

    def _binary(self, node: ast.BinOp) -> Any:
        left, right = self._value(node.left), self._value(node.right)
        # Beside a float a boolean counts already, and as an integer it would widen a float32.
        has_float = self.meaning >= 4 and any(map(kinds.is_narrow, (left, right)))
        if type(node.op) not in operators.LOGIC and not has_float:
            # A product of conditions stays a condition, and C() names its levels True and False.
            computed_too = self.meaning >= 4 and not isinstance(node.op, ast.Mult)
            left = self._counted(node.left, left, computed_too=computed_too)
            right = self._counted(node.right, right, computed_too=computed_too)
        if self.meaning >= 3 and isinstance(node.op, ast.Mod):
            operators.check_remainder(left)
        if self.meaning >= 3 and isinstance(node.op, ast.BitXor):  # More likely meant as a power.
            left, right = operators.truth(left), operators.truth(right)
        return operators.binary(node.op, left, right, bounded=not self.trusted)

    def _compare(self, node: ast.Compare) -> Any:
        """``a < b < c`` is ``a < b`` and ``b < c``."""
        sides, steps = [node.left, *node.comparators], []
        values = [self._compared(side) for side in sides]
        for i, sign in enumerate(node.ops):
            found = operators.compare(sign, values[i], values[i + 1], bounded=not self.trusted)
            unequal = isinstance(sign, ast.NotEq)
            steps.append(self._as_objects_compare(sides[i : i + 2], unequal, found))
        return functools.reduce(lambda a, b: a & b, steps)

    def _compared(self, node: ast.expr) -> Any:
        name, value = column_name(node) or "", self._value(node)
        if name in self.operands or name not in self.orders:
            return value
        return value.cat.set_categories(self.orders[name], ordered=True)

    def _call(self, node: ast.Call) -> Any:
        name, summary = dotted(node.func), summary_of(node)
        if any(isinstance(part, ast.Starred) for part in node.args):
            return self._python(node)

        def argument(part: ast.expr) -> Any:
            return self._function(dotted(part)) if is_contrast(node, part) else self._value(part)

        if not self.trusted and len(node.args) > _MOST_ARGUMENTS:
            raise ValueError(f"{name or 'a call'} has too many arguments")
        named: dict[str, Any] = {}
        for keyword in node.keywords:
            value = argument(keyword.value)
            named |= {keyword.arg: value} if keyword.arg else value
        if summary:
            subject, rest = self._value(summary[1]), [self._value(part) for part in summary[2]]
            return self._summarise(node, summary[0], subject, rest, named)
        args = [argument(part) for part in node.args]
        if name not in FUNCTIONS:
            return self._free_call(node, args, named)
        if name == "C" and args:
            args[0] = self._labels(node.args[0], args[0])
        function = self._function(name)
        if name in LEARNING:
            return self._transform(node, function, args, named)
        if len(args) > getattr(function, "nin", 3):
            raise ValueError(f"{name} has too many arguments")  # NumPy would write into the last.
        if not self.trusted and name not in CONTRASTS | {"I", "C"}:
            given = [value for value in (*args, *named.values()) if value is not None]
            operators.check_operands(given, text=name == "np.where")
        return operators.call_function(name, function, args, named)

    def _labels(self, node: ast.expr, value: Any) -> Any:
        """The first argument of ``C``."""
        if (name := column_name(node)) is not None:
            is_long = kind(value) in "iu" and kinds.largest(value) >= kinds.EXACT
            return value if is_long else self.columns[name]
        if kind(value) in "iu" and self.meaning >= 3 and _has_values_of_a_column(node):
            # The names of coefficients spell these levels as floats: C(year // 10)[T.199.0].
            return kinds.as_floats(value) if kinds.largest(value) < kinds.EXACT else value
        return self._used_levels(value)

    def _free_call(self, node: ast.Call, args: list[Any], named: dict[str, Any]) -> Any:
        """A method, or a function outside the vocabulary."""
        function, method = self._python(node.func), getattr(node.func, "attr", "")
        if self.meaning < 3:
            return function(*args, **named)
        subject = getattr(function, "__self__", None)
        in_days = not any(isinstance(part, str) for part in (*args, *named.values()))
        if self.meaning >= 4 and method in _ADDING:
            args = [kinds.counted(part) for part in args]
        if isinstance(subject, pd.Series):
            if method == "isin" and len(args) == 1 and isinstance(args[0], list | tuple):
                return operators.is_in(subject, args[0])
            if method in ("map", "replace") and isinstance(subject.dtype, pd.CategoricalDtype):
                function = getattr(subject.astype(object), method)
            elif self.meaning >= 4 and method in _ADDING:
                function = getattr(kinds.counted(subject), method)
            elif method in _GROWING:
                function = getattr(kinds.as_floats(subject), method)
            elif kind(subject) == "m" and method in ("between", "clip", "round") and in_days:
                function = getattr(kinds.as_days(subject), method)
        elif method in _GROWING:
            args = [kinds.as_floats(part) for part in args]
        return kinds.settled(function(*args, **named))

    def _function(self, name: str) -> Any:
        module, _, member = name.partition(".")
        found = self.replaced.get(module) or namespace()[module]
        return getattr(found, member) if member else found

    def _state(self, node: ast.Call, learn: Callable[[], Any]) -> Any:
        key = ast.unparse(node)
        if key not in self.learnt:
            if not self.learning:
                raise UnlearntError
            self.learnt[key] = learn()
        return copy.deepcopy(self.learnt[key])

    def _transform(self, node: ast.Call, function: Any, args: list[Any], named: Any) -> Any:
        data, rest = _as_float64(args[0]), args[1:]

        def learn() -> dict[str, Any]:
            state: dict[str, Any] = {}
            function(_in_order(data), *rest, **named, _state=state)
            return state

        if dotted(node.func) in BASES:
            known = self.learnt.get(ast.unparse(node), {}).get("knots", [])
            _check_basis(dotted(node.func), data, rest, named, known)
        elif not self.trusted and not isinstance(data, dict):
            operators.check_operands([data, *rest, *named.values()])
        return function(data, *rest, **named, _state=self._state(node, learn))

    def _summarise(self, node: ast.Call, name: str, subject: Any, rest: Any, named: Any) -> Any:
        def compute(values: Any) -> Any:
            if name.startswith("np."):
                return getattr(np, name[3:])(values, *rest, **named)
            return getattr(values, name)(*rest, **named)

        is_column = isinstance(subject, pd.Series | np.ndarray) and subject.ndim == 1
        if is_column and kind(subject) in "biufMm" and not any(map(np.ndim, rest)):
            statistic = name.removeprefix("np.").removeprefix("nan")

            def learn() -> dict[str, Any]:
                if kind(subject) in "iu" and statistic in ("min", "max"):
                    return {"value": int(compute(pd.Series(subject).dropna()))}
                return {"value": float(compute(_in_order(_as_float64(subject))))}

            value = self._state(node, learn)["value"]
            if kind(subject) == "M" and statistic not in ("std", "var", "sum"):
                return kinds.as_date(value, kinds.zone_of(subject))
            return value
        if not self.trusted:
            raise ValueError(f"{name} needs one column of numbers")
        return compute(subject)

    def _python(self, node: ast.expr) -> Any:
        """Have Python evaluate a node. Parts that stand alone are interpreted, to learn."""
        if not self.trusted:
            raise ValueError("it goes beyond the known transforms")
        scope: dict[str, Any] = {**vars(builtins), **namespace(), **self.replaced}
        node = copy.deepcopy(node)
        if isinstance(node, ast.Attribute | ast.Subscript):
            scope["the subject"] = self._value(node.value)
            node.value = ast.Name("the subject", ast.Load())
        for part in ast.walk(node):
            if isinstance(part, ast.Name) and column_name(part) in self.columns:
                scope[part.id] = self._column(str(column_name(part)))
        scope["Q"] = self._column
        if isinstance(node, ast.Name) and node.id not in scope:
            raise ValueError(no_such_function(node.id))
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, scope)


def _subject_column(node: ast.expr) -> str:
    """The column that a node stands for, if any, also through methods: ``u.fillna(False)``."""
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        node = node.func.value
    return column_name(node) or ""


def _has_values_of_a_column(node: ast.AST) -> bool:
    """True of ``k // 2``, but not of ``(k > 2) * 1``, whose numbers are the expression's own."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Invert() | ast.Not()):
            return False
        case ast.BinOp(op=sign) if type(sign) in operators.LOGIC:
            return False
        case ast.Attribute(attr="astype" | "map" | "isin" | "between" | "dt" | "str" | "cat"):
            return False
        case ast.Call(args=[_, *choices]) if dotted(node.func) == "np.where":
            return any(map(_has_values_of_a_column, choices))
    children = ast.iter_child_nodes(node)
    return column_name(node) is not None or any(map(_has_values_of_a_column, children))


def _as_float64(values: Any) -> Any:
    """A column of numbers or times as float64 with NaN. The rest is unchanged."""
    if isinstance(values, pd.Series) and kind(values) in "biufMm":
        return kinds.without_nullable(kinds.as_days(values)).astype(np.float64)
    return kinds.as_days(values)


def _in_order(values: Any) -> Any:
    """The values that are present, sorted so that no order of the rows changes what is learnt."""
    if isinstance(values, dict) or np.ndim(values) != 1:
        return values
    array = np.asarray(values, np.float64)
    array = np.sort(array[~np.isnan(array)])
    return pd.Series(array) if isinstance(values, pd.Series) else array


def _check_basis(name: str, data: Any, rest: list[Any], named: Any, knots: Any) -> None:
    operators.check_operands([data])
    order = ("degree",) if name == "poly" else ("df", "knots", "degree")[: 3 if name == "bs" else 2]
    given = dict(zip(order, rest, strict=False)) | named
    size = 0.0
    for value in (given.get("df"), given.get("knots"), given.get("degree"), knots):
        count = value if isinstance(value, numbers.Real) else 0 if value is None else np.size(value)
        size = max(size, float(count))
    if np.ndim(data) != 1:
        raise ValueError(f"{name} needs one column of numbers")
    if size > _limits.COLUMNS or (given.get("degree") or 0) > _HIGHEST_DEGREE:
        raise ValueError(
            f"{name} is over the limit of {_limits.COLUMNS:,} columns or degree {_HIGHEST_DEGREE}"
        )
    memory.require(24 * len(data) * size, f"A basis of {size:,.0f} columns")

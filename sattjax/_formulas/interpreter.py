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
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._runtime import memory
from . import operators, vocabulary
from .trees import Expression, column_name, dotted, is_contrast, summary_of

_HIGHEST_DEGREE = 100


class UnlearntError(Exception):
    """A transform or a summary has no stored value, so new rows would decide it."""


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Holds the rows, and what transforms have learnt, under the text of their calls."""

    columns: Mapping[str, pd.Series]
    learnt: dict[str, Any]
    #: Whether these are the rows of the fit, from which transforms learn.
    learning: bool
    trusted: bool
    #: The levels of ordered categories, for comparisons.
    orders: Mapping[str, list[Any]]
    #: Functions that take the place of the usual ones.
    replaced: Mapping[str, Any]

    def evaluate(self, expression: Expression) -> Any:
        """The expression's value at every row."""
        if not expression.is_known and not self.trusted:
            raise ValueError("it goes beyond the known transforms, and its source is not trusted")
        return dataclasses.replace(self, trusted=not expression.is_known)._value(expression.tree)

    def _value(self, node: ast.expr) -> Any:
        bounded = not self.trusted
        if (name := column_name(node)) is not None:
            return self.columns[name]
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Attribute() if dotted(node) in vocabulary.CONSTANTS:
                return vocabulary.CONSTANTS[dotted(node)]
            case ast.List(elts=items):
                return [self._value(item) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self._value(item) for item in items)
            case ast.UnaryOp(op=sign, operand=operand):
                return operators.unary(sign, self._value(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return operators.binary(sign, *map(self._value, (left, right)), bounded=bounded)
            case ast.BoolOp(op=sign, values=parts):
                join = functools.partial(operators.binary, sign, bounded=bounded)
                return functools.reduce(join, map(self._value, parts))
            case ast.Compare(left=left, ops=signs, comparators=others):
                sides = [self._compared(side) for side in (left, *others)]
                steps = zip(signs, sides, sides[1:], strict=False)
                found = [operators.compare(*step, bounded=bounded) for step in steps]
                return functools.reduce(lambda a, b: a & b, found)
            case ast.Call():
                return self._call(node)
        return self._python(node)

    def _compared(self, node: ast.expr) -> Any:
        order, value = self.orders.get(column_name(node) or ""), self._value(node)
        return value if order is None else value.cat.set_categories(order, ordered=True)

    def _call(self, node: ast.Call) -> Any:
        name, summary = dotted(node.func), summary_of(node)
        if any(isinstance(part, ast.Starred) for part in node.args):
            return self._python(node)

        def argument(part: ast.expr) -> Any:
            return self._function(dotted(part)) if is_contrast(node, part) else self._value(part)

        named: dict[str, Any] = {}
        for keyword in node.keywords:
            value = argument(keyword.value)
            named |= {keyword.arg: value} if keyword.arg else value
        if summary:
            subject, rest = self._value(summary[1]), [self._value(part) for part in summary[2]]
            return self._summarise(node, summary[0], subject, rest, named)
        args = [argument(part) for part in node.args]
        if name not in vocabulary.FUNCTIONS:
            return self._python(node.func)(*args, **named)
        function = self._function(name)
        if name in vocabulary.LEARNING:
            return self._transform(node, function, args, named)
        if len(args) > getattr(function, "nin", 3):
            raise ValueError(f"{name} has too many arguments")  # NumPy would write into the last.
        if not self.trusted and name not in vocabulary.CONTRASTS | {"I", "C"}:
            given = [value for value in (*args, *named.values()) if value is not None]
            operators.check_operands(given, text=name == "np.where")
        return function(*args, **named)

    def _function(self, name: str) -> Any:
        module, _, member = name.partition(".")
        found = self.replaced.get(module) or vocabulary.namespace()[module]
        return getattr(found, member) if member else found

    def _state(self, node: ast.Call, learn: Callable[[], Any]) -> Any:
        key = ast.unparse(node)
        if key not in self.learnt:
            if not self.learning:
                raise UnlearntError
            self.learnt[key] = learn()
        return copy.deepcopy(self.learnt[key])

    def _transform(self, node: ast.Call, function: Any, args: list[Any], named: Any) -> Any:
        data, *rest = args

        def learn() -> dict[str, Any]:
            state: dict[str, Any] = {}
            function(_in_order(data), *rest, **named, _state=state)
            return state

        if dotted(node.func) in vocabulary.BASES:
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
        if is_column and subject.dtype.kind in "biuf" and not any(map(np.ndim, rest)):
            return self._state(node, lambda: {"value": float(compute(_in_order(subject)))})["value"]
        if not self.trusted:
            raise ValueError(f"{name} needs one column of numbers")
        return compute(subject)

    def _python(self, node: ast.expr) -> Any:
        """Anything else. Parts that stand alone are still interpreted, so that they can learn."""
        if not self.trusted:
            raise ValueError("it goes beyond the known transforms")
        scope: dict[str, Any] = {**vars(builtins), **vocabulary.namespace(), **self.replaced}
        node = copy.deepcopy(node)
        if isinstance(node, ast.Attribute | ast.Subscript):
            scope["the subject"] = self._value(node.value)
            node.value = ast.Name("the subject", ast.Load())
        for part in ast.walk(node):
            if isinstance(part, ast.Name) and column_name(part) in self.columns:
                scope[part.id] = self.columns[str(column_name(part))]
        scope["Q"] = self.columns.__getitem__
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, scope)


def _in_order(values: Any) -> Any:
    """Sorted and without gaps, so that what is learnt is the same to the bit in any row order."""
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

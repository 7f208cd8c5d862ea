"""Arithmetic, comparisons and logic on columns, bounded in time and memory."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}  # fmt: skip
_LOGIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.BitAnd: operator.and_, ast.And: operator.and_, ast.BitOr: operator.or_,
    ast.Or: operator.or_, ast.BitXor: operator.xor,
}  # fmt: skip
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
}  # fmt: skip


def check_operands(values: list[Any], *, text: bool = False) -> None:
    """Refuse what would repeat text, or broadcast into more than a column's worth."""
    shapes = set()
    for value in values:
        if isinstance(value, list | tuple | dict):
            raise ValueError("a list or a basis stands where a column or a number is needed")
        if not text and np.asarray(value).dtype.kind not in "biuf":
            raise ValueError("text or a category stands where a number is needed")
        shapes.add(np.shape(value))
    if len(shapes - {()}) > 1:
        raise ValueError("its parts have different shapes")


def binary(sign: ast.AST, left: Any, right: Any, *, bounded: bool) -> Any:
    """``left sign right``."""
    if bounded:
        check_operands([left, right])
    if type(sign) in _LOGIC:
        if not bounded and all(np.asarray(v).dtype.kind in "iu" for v in (left, right)):
            return _LOGIC[type(sign)](left, right)
        return _LOGIC[type(sign)](truth(left), truth(right))
    if bounded and isinstance(left, int) and isinstance(right, int):
        # Python's integers have no limit, so 9**9**9 would never finish.
        result = _BINARY[type(sign)](float(left), float(right))
        whole = isinstance(result, float) and result.is_integer() and abs(result) < 2**53
        return int(result) if whole and not isinstance(sign, ast.Div) else result
    return _BINARY[type(sign)](left, right)


def unary(sign: ast.AST, value: Any) -> Any:
    """``sign value``."""
    if isinstance(sign, ast.Invert | ast.Not):
        return ~truth(value)
    return -value if isinstance(sign, ast.USub) else +value


def compare(sign: ast.AST, left: Any, right: Any, *, bounded: bool) -> Any:
    """One comparison. ``in`` tests each row against a list."""
    if isinstance(sign, ast.In | ast.NotIn):
        if np.ndim(left) != 1 or not isinstance(right, list | tuple):
            raise ValueError("`in` needs a column on its left and a list on its right")
        return pd.Series(left).isin(right) ^ isinstance(sign, ast.NotIn)
    if bounded:
        check_operands([left, right], text=True)
    return _COMPARISONS[type(sign)](left, right)


def truth(value: Any) -> Any:
    """Booleans from a column of 0 and 1, which is how a boolean column is read."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not np.all((array == 0) | (array == 1) | (array != array)):
        raise ValueError(
            "&, |, ^ and ~ need True and False, or 0 and 1. Put each comparison in brackets, "
            "and write a power with **"
        )
    return value == 1 if array.ndim else np.bool_(array == 1)

"""What a formula reads and runs, found without evaluating it."""

import ast
import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from .._errors import DataError
from .expansion import check_expansion

_KNOWN = """
    I C Q center scale standardize poly bs cr cs cc log log2 log10 exp exp2 exp10 abs
    Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff
    contr.poly contr.SAS np.log np.log2 np.log10 np.log1p np.exp np.expm1 np.sqrt np.square
    np.abs np.sign np.sin np.cos np.tanh np.arcsinh np.floor np.ceil np.minimum np.maximum
    np.clip np.where np.power
"""
_TRANSFORMS = frozenset(_KNOWN.split())
_CONSTANTS = frozenset({"np.pi", "np.e"})
_BASES = frozenset({"poly", "bs", "cr", "cs", "cc"})


class Variables(NamedTuple):
    """The columns that a formula reads, and those it reads only as ``C(column)``."""

    names: list[str]
    categorical: set[str]


def parse(formula: str) -> Any:
    """The formula's terms, refusing one that would take minutes to expand."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        check_expansion(formula)
        parsed = Formula(formula.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(
            f"The formula {formula!r} cannot be read: {reason} Write terms such as "
            "'x1 + C(region) + I(age**2)', with awkward names in backticks, or give a list."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"Give only the right side of a formula, without ~ or |: {formula!r}.")
    return parsed


def variables(parsed: Any) -> Variables:
    """The columns in order of first use."""
    uses = [use for term in parsed for factor in term.factors for use in _uses(factor)]
    plain = {name for name, wrapped in uses if not wrapped}
    names = list(dict.fromkeys(name for name, _ in uses))
    return Variables(names, set(names) - plain)


def width(parsed: Any, levels: Mapping[str, int], distinct: Mapping[str, int]) -> int:
    """About how many columns the formula expands to.

    ``levels`` counts the levels of categorical columns, and ``distinct`` the values of
    the others, which matter where they stand inside ``C(...)``.
    """

    def one(factor: Any) -> int:
        names = [name for name, _ in _uses(factor)]
        call = _tree(factor)[0] if factor.eval_method.value == "python" else None
        if not isinstance(call, ast.Call):
            return max(levels.get(factor.expr, 2) - 1, 1)
        if ast.unparse(call.func) in _BASES:
            sizes = [*call.args[1:], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
            whole = [s.value for s in sizes if isinstance(s, ast.Constant)]
            return max([1, *(int(v) for v in whole if isinstance(v, int | float))])
        bare = len(names) == 1 and call.args and isinstance(call.args[0], ast.Name | ast.Constant)
        if bare and names[0] in levels:
            return max(levels[names[0]] - 1, 1)
        return max(distinct[names[0]] - 1, 1) if bare and ast.unparse(call.func) == "C" else 1

    return sum(math.prod(one(factor) for factor in term.factors) for term in parsed)


def untrusted_part(formula: str, columns: Collection[str]) -> str | None:
    """The first term that goes beyond known transforms of these columns, if any."""
    for factor in (factor for term in parse(formula) for factor in term.factors):
        known = all(name in columns for name, _ in _uses(factor))
        if factor.eval_method.value == "python":
            tree, aliases = _tree(factor)
            # Quotes among backticks could be split differently when the term is evaluated.
            mixed = factor.expr.count("`") != 2 * len(aliases) or "\\" in factor.expr
            mixed |= any(quote in name for name in aliases.values() for quote in "'\"")
            known = known and not mixed and _allowed(tree)
        if not known:
            return str(factor.expr)
    return None


def _allowed(node: ast.AST) -> bool:
    def number(node: ast.AST) -> bool:
        """No text or lists, which * would repeat without bound."""
        if isinstance(node, ast.Constant):
            return isinstance(node.value, int | float)
        return not isinstance(node, ast.List | ast.Tuple) and _allowed(node)

    def reads_column(node: ast.AST) -> bool:
        return next(_names(node), None) is not None

    match node:
        case ast.Constant():
            return True
        case ast.Name(id=name):
            return name not in ("np", "contr") and not name.startswith("__")
        case ast.Attribute():
            return ast.unparse(node) in _CONSTANTS | _TRANSFORMS
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return all(map(_allowed, items))
        case ast.UnaryOp(operand=operand):
            return number(operand)
        case ast.BinOp(op=ast.Pow() | ast.LShift()) if not reads_column(node):
            return False  # 9**9**9 would never finish.
        case ast.BinOp(left=left, right=right):
            return number(left) and number(right)
        case ast.Compare(left=left, comparators=others):
            return all(map(_allowed, [left, *others]))
        case ast.Call(func=function, args=args, keywords=keywords):
            name = ast.unparse(function)
            passes_through = name in ("I", "C", "abs") and not reads_column(node)
            return (
                name in _TRANSFORMS
                and not passes_through
                and all(map(_allowed, args))
                and all(k.arg and k.arg[0] != "_" and _allowed(k.value) for k in keywords)
            )
    return False


def _tree(factor: Any) -> tuple[ast.AST, dict[str, str]]:
    """The factor's syntax tree, with stand-ins for the names in backticks."""
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"quoted_name_{len(aliases)}_"
        aliases[alias] = match[1]
        return alias

    code = re.sub(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""", stand_in, factor.expr)
    try:
        return ast.parse(code.strip(), mode="eval").body, aliases
    except SyntaxError as error:
        raise DataError(f"The term {factor.expr!r} cannot be read: {error.msg}.") from None


def _uses(factor: Any) -> Iterator[tuple[str, bool]]:
    if factor.eval_method.value == "lookup":
        yield factor.expr, False
    elif factor.eval_method.value == "python":
        tree, aliases = _tree(factor)
        for name, wrapped in _names(tree):
            yield aliases.get(name, name), wrapped


def _names(node: ast.AST, wrapped: bool = False) -> Iterator[tuple[str, bool]]:
    match node:
        case ast.Name(id=name):
            if name not in ("np", "contr", "float", "int", "str", "bool"):
                yield name, wrapped
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            yield name, wrapped
        case ast.Call(func=function, args=args, keywords=keywords):
            categorical = isinstance(function, ast.Name) and function.id == "C"
            if not isinstance(function, ast.Name):
                yield from _names(function)
            for i, part in enumerate([*args, *(keyword.value for keyword in keywords)]):
                contrast = categorical and i > 0 and ast.unparse(part) in _TRANSFORMS
                yield from () if contrast else _names(part, categorical and i == 0)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _names(child)

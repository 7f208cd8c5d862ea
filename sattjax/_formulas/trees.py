"""An expression as a syntax tree: what it reads, and whether it stays within the vocabulary.

The vocabulary is everything that a formula may call without being trusted.
"""

import ast
import dataclasses
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _limits
from .._errors import DataError, filter_warnings, shortened


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONTRASTS = _words("""
    Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly
    contr.SAS
""")
#: Transforms that give several columns, and all those that learn from the rows of the fit.
BASES = frozenset({"poly", "bs", "cr", "cs", "cc"})
LEARNING = BASES | {"center", "scale", "standardize"}
_NUMPY = """
    log log2 log10 log1p exp expm1 sqrt square abs sign sin cos tanh arcsinh floor ceil minimum
    maximum clip where power
"""
FUNCTIONS = (
    CONTRASTS
    | LEARNING
    | {"I", "C", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
    | {f"np.{name}" for name in _NUMPY.split()}
)
#: Summaries of a column, as methods or from NumPy. They too are learnt once.
SUMMARIES = _words("""
    mean median std var min max sum quantile percentile nanmean nanmedian nanstd nanvar nanmin
    nanmax nanquantile nanpercentile
""")
KEYWORDS = _words("""
    df degree raw knots include_intercept lower_bound upper_bound extrapolation constraints center
    scale rescale ddof levels contrasts spans_intercept base reference reverse backward scores
    a_min a_max min max q
""")
CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "np.nan": np.nan}
#: Names that are not columns unless they stand in backticks.
RESERVED = frozenset({"np", "contr", "float", "int", "str", "bool"})


def no_such_function(name: str) -> str:
    """What to write instead."""
    if callable(getattr(np, name, None)):
        return f"there is no function {name}. Write np.{name}"
    return (
        f"there is no function {name}. A formula sees NumPy as np, pandas' methods and formulaic's "
        "transforms, but not your own functions: store the result as a column first"
    )


def namespace() -> dict[str, Any]:
    """The functions by name. formulaic's own ``exp10`` is a tenth power."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "abs": abs, "exp10": lambda x: np.power(10.0, x)}


# Reading an expression, and asking what its tree holds.


_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")
_QUOTED_OR_SIGN = re.compile(_QUOTED.pattern + r"|[&|]")
_TEXT_METHODS = frozenset({"str", "map", "isin", "astype", "isna", "notna", "isnull", "notnull"})
#: Methods, and functions of NumPy, that compare as the operators do.
_COMPARING = frozenset({"isin", "between", "eq", "ne", "lt", "le", "gt", "ge"})
_NUMPY_COMPARING = frozenset(
    {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"}
)
_PLAIN_NODES = (
    ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.BinOp, ast.BoolOp, ast.Compare,
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Expression:
    """A column, or Python's syntax over columns. A name that was in backticks keeps them."""

    #: As it appears in the names of the design's columns.
    text: str
    tree: ast.expr

    @classmethod
    def column(cls, name: str) -> "Expression":
        """The column of this name."""
        return cls(name, ast.Name(f"`{name}`", ast.Load()))

    @classmethod
    def read(cls, text: str, *, python_precedence: bool = False) -> "Expression":
        """Parse the text. This is the only reading of it: all else works on the tree.

        As in ``DataFrame.query``, & and | bind less tightly than comparisons. Formulas saved
        in formats 1 and 2 have Python's precedence, in which they bind more tightly.
        """
        stem = "quoted_"
        names: dict[str, str] = {}
        while stem in text:
            stem += "x"

        def stand_in(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            alias = f"{stem}{len(names)}"
            names[alias] = match[0]
            return f" {alias} "

        try:
            code = _QUOTED.sub(stand_in, text).strip()
            tree = _parse(code) if python_precedence else _parse_as_pandas(code)
            _check_size(tree)
            for node in ast.walk(tree):
                if isinstance(node, ast.Name):
                    node.id = names.get(node.id, node.id)
            return cls(ast.unparse(tree).replace("\n", " "), tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = f"{getattr(error, 'msg', error)}. Correct it"
            if isinstance(error, RecursionError | MemoryError):
                reason = (
                    f"it is over the limit of {_limits.TERM_DEPTH} operators in one chain of "
                    "arithmetic, or brackets within brackets. Compute a part of it as a column"
                )
            raise DataError(f"The term {shortened(text)} cannot be read: {reason}.") from None

    @property
    def uses(self) -> list[tuple[str, bool]]:
        """Each column read, and whether it stands alone inside ``C(...)``."""
        return list(_uses(self.tree, False))

    @property
    def text_uses(self) -> dict[str, str]:
        """The columns that it treats as text, each with the method used or else "compared"."""
        found: dict[str, str] = {}
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Attribute) and node.attr in _TEXT_METHODS:
                if (name := column_name(node.value)) and found.get(name) != "str":
                    found[name] = node.attr
            elif isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                parts = [part for side in sides for part in getattr(side, "elts", [side])]
                if any(isinstance(p, ast.Constant) and isinstance(p.value, str) for p in parts):
                    found = dict.fromkeys(filter(None, map(column_name, sides)), "compared") | found
        return found

    @functools.cached_property
    def is_known(self) -> bool:
        """Whether it holds only columns, constants, operators and the known functions."""
        return _known(self.tree)


def column_name(node: ast.AST) -> str | None:
    """The column that a node stands for, if it is a name or ``Q("name")``."""
    match node:
        case ast.Name(id=name) if name not in RESERVED:
            return name.removeprefix("`").removesuffix("`")
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def columns_in(node: ast.AST) -> list[str]:
    """The columns that a part of an expression reads."""
    return [name for name, _ in _uses(node, False)]


def count_steps(tree: ast.AST) -> int:
    """How many columns, operators and calls an expression holds. Constants are not counted."""
    return sum(
        len(node.ops) if isinstance(node, ast.Compare) else 1
        for node in ast.walk(tree)
        if isinstance(node, ast.expr)
        and not isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant)
    )


def dotted(node: ast.AST) -> str:
    """The text of a name such as ``log`` or ``np.log``, and otherwise nothing."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=module), attr=name):
            return f"{module}.{name}"
    return ""


def method_of(node: ast.AST) -> str:
    """The name after the last dot of a call such as ``w.fillna(0)``, and otherwise nothing."""
    match node:
        case ast.Call(func=ast.Attribute(attr=name)):
            return name
    return ""


def is_comparison(node: ast.AST) -> bool:
    """True of ``w <= 1``, of ``w.le(1)`` and of ``np.less_equal(w, 1)``."""
    return isinstance(node, ast.Compare) or method_of(node) in _COMPARING | _NUMPY_COMPARING


def is_contrast(call: ast.Call, part: ast.AST) -> bool:
    """Whether ``part`` names a coding, as in ``C(g, Sum)``."""
    later = not call.args or part is not call.args[0]
    return dotted(call.func) == "C" and later and dotted(part) in CONTRASTS


def summary_of(call: ast.Call) -> tuple[str, ast.expr, list[ast.expr]] | None:
    """For ``a.mean()`` or ``np.mean(a)``: the summary's name, its subject and other arguments."""
    match call:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), args=[first, *rest]):
            return (f"np.{name}", first, rest) if name in SUMMARIES else None
        case ast.Call(func=ast.Attribute(value=subject, attr=name), args=rest):
            known = name in SUMMARIES and not name.startswith(("nan", "perc"))
            return (name, subject, rest) if known else None
    return None


def _parse(code: str) -> ast.expr:
    with filter_warnings("ignore"):  # Of escapes in text, and of numbers beside keywords.
        tree = ast.parse(code, mode="eval").body
    level: list[ast.AST] = [tree]
    for _ in range(_limits.TERM_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise RecursionError
    return tree


def _parse_as_pandas(code: str) -> ast.expr:
    """The tree of the code, with & and | read as ``and`` and ``or`` wherever that matters."""
    words = {"&": " and ", "|": " or "}
    spelt_out = _QUOTED_OR_SIGN.sub(lambda match: words.get(match[0], match[0]), code)
    if spelt_out == code:
        return _parse(code)
    try:
        tree = _WithSigns().visit(_parse(spelt_out))
        try:
            same = ast.dump(_WithSigns().visit(_parse(code))) == ast.dump(tree)
        except SyntaxError:
            same = False
        return _parse(code) if same else _parse(ast.unparse(tree))
    except RecursionError:  # Each | nests the tree once more, but a chain of ``or`` is flat.
        return _parse(spelt_out)


class _WithSigns(ast.NodeTransformer):
    """Writes ``and`` and ``or`` as & and |."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        first, *others = map(self.visit, node.values)
        joined: ast.expr = first
        for part in others:
            joined = ast.BinOp(joined, sign, part)
        return joined


def _check_size(tree: ast.expr) -> None:
    for node in ast.walk(tree):
        text = node.value if isinstance(node, ast.Constant) else None
        if isinstance(text, str | bytes) and len(text) > _limits.QUOTED_TEXT:
            raise ValueError(
                f"it quotes {len(text):,} characters, over the limit of {_limits.QUOTED_TEXT:,}"
            )
    if count_steps(tree) > _limits.TERM_STEPS:
        raise ValueError(
            f"it is over the limit of {_limits.TERM_STEPS:,} columns, operators and calls "
            "(a list, as in g in [1, 2, 3], counts once)"
        )


def _uses(node: ast.AST, wrapped: bool) -> Iterator[tuple[str, bool]]:
    if (name := column_name(node)) is not None:
        yield name, wrapped
    elif isinstance(node, ast.Call):
        if not isinstance(node.func, ast.Name):
            yield from _uses(node.func, False)
        for i, part in enumerate([*node.args, *(keyword.value for keyword in node.keywords)]):
            if not is_contrast(node, part):
                yield from _uses(part, dotted(node.func) == "C" and i == 0)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _uses(child, False)


def _known(node: ast.AST) -> bool:
    if column_name(node) is not None or dotted(node) in CONSTANTS:
        return True
    if isinstance(node, ast.Call):
        summary = summary_of(node)
        parts = [summary[1], *summary[2]] if summary else node.args
        return (
            (summary is not None or dotted(node.func) in FUNCTIONS)
            and all(keyword.arg in KEYWORDS for keyword in node.keywords)
            and all(
                is_contrast(node, part) or _known(part)
                for part in [*parts, *(keyword.value for keyword in node.keywords)]
            )
        )
    children = (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
    return isinstance(node, _PLAIN_NODES) and all(map(_known, children))

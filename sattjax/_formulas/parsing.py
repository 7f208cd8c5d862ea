"""From a formula's text to its terms, with no part of it evaluated."""

import dataclasses
import functools
import re
from collections.abc import Collection, Sequence

from .. import _limits
from .._errors import DataError
from .._phrases import shortened
from .expansion import expands_too_far
from .trees import Expression, column_name, count_steps

_LONGEST = 100_000
#: A term is a product of factors. Text stands for a number: "1" alone is the intercept.
Term = tuple[Expression | str, ...]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula's right side."""

    text: str
    #: As written: factors, and between them operators, brackets and numbers.
    words: tuple[Expression | str, ...]
    terms: tuple[Term, ...]

    @property
    def factors(self) -> list[Expression]:
        """Those that the terms use, each once."""
        found = {f.text: f for term in self.terms for f in term if isinstance(f, Expression)}
        return list(found.values())

    @property
    def columns(self) -> list[str]:
        """The columns read, in order of first use."""
        return list(dict.fromkeys(name for factor in self.factors for name, _ in factor.uses))

    @property
    def categorical(self) -> set[str]:
        """The columns read only as ``C(column)``."""
        plain = {name for factor in self.factors for name, wrapped in factor.uses if not wrapped}
        return set(self.columns) - plain

    @property
    def plain(self) -> set[str]:
        """The columns that are terms as they stand."""
        return {name for factor in self.factors if (name := column_name(factor.tree)) is not None}

    @property
    def computed_with(self) -> set[str]:
        """The columns that an expression computes with, unlike ``a`` and ``C(g)``."""
        expressions = (factor for factor in self.factors if column_name(factor.tree) is None)
        return {name for factor in expressions for name, wrapped in factor.uses if not wrapped}

    def untrusted_part(self, columns: Collection[str]) -> str | None:
        """The first factor that goes beyond known transforms of these columns, if any."""
        for factor in self.factors:
            if not factor.is_known or any(name not in columns for name, _ in factor.uses):
                return factor.text
        return None


@functools.lru_cache(maxsize=64)
def parse(text: str, *, python_precedence: bool = False) -> Formula:
    """Read a formula, refusing one that would take minutes to expand."""
    if len(text) > _LONGEST:
        raise DataError(f"A formula is over the limit of {_LONGEST:,} characters. Give a list.")
    words = _split(text, python_precedence)
    steps = sum(count_steps(word.tree) for word in words if isinstance(word, Expression))
    if steps > _limits.FORMULA_STEPS:
        raise DataError(
            f"A formula is over the limit of {_limits.FORMULA_STEPS:,} columns, operators and "
            "calls. Compute some of its terms beforehand, as columns."
        )
    return Formula(text, words, expand(words, text))


def expand(
    words: Sequence[Expression | str], text: str, *, apart: bool = False
) -> tuple[Term, ...]:
    """Multiply out. With ``apart``, a factor written twice counts as two."""
    from formulaic import Formula as Algebra
    from formulaic import SimpleFormula

    first: dict[str, int] = {}
    plain = [
        word if isinstance(word, str) else f"f{i if apart else first.setdefault(word.text, i)}"
        for i, word in enumerate(words)
    ]
    if expands_too_far(plain):
        raise DataError(
            f"The formula {shortened(text)} expands far past the limit of {_limits.COLUMNS:,} "
            "columns, or has a power that is not a small whole number. Use fewer interactions, "
            "and write a column's power as I(x**0.5)."
        )
    try:
        found = Algebra(" ".join(plain))
    except Exception as error:  # The parser lets several of Python's own errors through.
        raise _unreadable(text, error) from None
    if not isinstance(found, SimpleFormula):
        raise DataError(f"Give only the right side of a formula, without ~ or |: {text!r}.")
    return tuple(
        tuple(words[int(f.expr[1:])] if f.expr[0] == "f" else f.expr for f in term.factors)
        for term in found
    )


def _split(text: str, python_precedence: bool) -> tuple[Expression | str, ...]:
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = list(tokenize(text.strip().removeprefix("~")))
    except FormulaicError as error:
        raise _unreadable(text, error) from None
    words: list[Expression | str] = []
    for token in tokens:
        kind, word = token.kind.value if token.kind else "", token.token
        if kind == "python":
            words.append(Expression.read(word, python_precedence=python_precedence))
        elif kind == "name":
            words.append(Expression.column(word))
        elif kind == "operator" and word == "in":
            words.append("%in%")
        elif re.fullmatch(r"[-+*/:^~|]+|[][()]|[0-9]{1,20}(\.[0-9]{0,20})?", word):
            words.append(word)
        else:
            raise _unreadable(text, f"{word!r} has no meaning there.")
    return tuple(words)


def _unreadable(text: str, error: object) -> DataError:
    reason = re.sub(r" ?`f\d+`", "", [*str(error).splitlines(), "It is malformed."][0])
    return DataError(
        f"The formula {shortened(text)} cannot be read: {reason} Write terms such as "
        "'x1 + C(region) + I(age**2)', with awkward names in backticks, or give a list."
    )

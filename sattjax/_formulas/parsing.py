"""From a formula's text to its terms, with no part of it evaluated."""

import collections
import dataclasses
import functools
import re
from collections.abc import Collection, Iterator, Sequence

from .. import _limits
from .._errors import DataError, shortened
from .trees import Expression, column_name, count_steps, dotted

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
        """The factors that the terms use, each once."""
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


# A bound on how far a formula expands, found before the parser expands it.


_MOST_PRODUCTS = 200_000


def expands_too_far(words: Sequence[str]) -> bool:
    """Bound the products that the parser will form from these names, numbers and operators."""
    # For each open bracket: the terms so far, and those of the product being read.
    stack, last, operator = [[0.0, 0.0]], 1.0, "+"
    for word in words:
        if word in ("(", "["):
            stack[-1].append({"+": 0.0, "-": 0.0, ":": 2.0, "**": 3.0, "^": 3.0}.get(operator, 1.0))
            stack.append([0.0, 0.0])
            operator = "+"
            continue
        if word not in (")", "]") and not word[0].isalnum():
            operator = word if word in ("**", "^", ":") or word[0] in "+-" else "*"
            operator = "+" if operator[0] in "+-" else operator
            continue
        size = 1.0
        if word in (")", "]") and len(stack) > 1:
            size = sum(stack.pop())
            operator = "+*:^"[int(stack[-1].pop())]
        done, product = stack[-1]
        if operator in ("**", "^"):
            if not word.isdigit() or int(word[:3]) > 64:
                return True
            product = max(product, 1) * max(last, 1) ** (int(word) - 1)
            size = product
        elif operator in ("*", ":"):
            product = product * size + (0 if operator == ":" else product + size)
        else:
            done, product = done + product, size
        stack[-1], last = [done, product], size
        if done + product > _MOST_PRODUCTS:
            return True
    return False


# Arithmetic that a formula reads as something else, such as a square that vanishes.


def find_slips(formula: Formula, categorical: Collection[str]) -> list[str]:
    """A note for each. Categories have no powers or ratios, so they get none."""

    def is_number(word: Expression | str) -> bool:
        if isinstance(word, str) or dotted(getattr(word.tree, "func", word.tree)) == "C":
            return False
        return column_name(word.tree) not in categorical

    notes = [
        f"In {formula.text!r}, the power of {_spelt(factor)} vanishes: in a formula, a term times "
        f"itself is the same term. Write I({_spelt(factor)}**{power})."
        for factor, power in (*_raised(formula), *_repeated(formula))
        if is_number(factor)
    ]
    words, used = formula.words, {factor.text for factor in formula.factors}
    times = collections.Counter(word.text for word in words if isinstance(word, Expression))
    for left, sign, right in zip(words, words[1:], words[2:], strict=False):
        if isinstance(left, str) or isinstance(right, str):
            continue
        idle = sign == "-" and right.text not in used and times[right.text] == 1
        if idle or (sign == "/" and is_number(left) and is_number(right)):
            meaning = "removes a term that is not there" if idle else "nests one term in another"
            notes.append(
                f"In {formula.text!r}, {sign} {meaning}. For arithmetic, write "
                f"I({_spelt(left)} {sign} {_spelt(right)})."
            )
    return list(dict.fromkeys(notes))


def _raised(formula: Formula) -> Iterator[tuple[Expression, str]]:
    """Powers of a single term. Those of a sum ask for its interactions."""
    words = formula.words
    for i, sign in enumerate(words[:-1]):
        if sign not in ("**", "^") or words[i + 1] == "1":
            continue
        start, depth = i, 0
        while start == i or (depth and start):
            start -= 1
            depth += (words[start] in (")", "]")) - (words[start] in ("(", "["))
        base = words[start:i]
        if all(not isinstance(word, str) or word in "()[]:" for word in base):
            yield from ((word, str(words[i + 1])) for word in base if isinstance(word, Expression))


def _repeated(formula: Formula) -> Iterator[tuple[Expression, str]]:
    """Products of a factor with itself."""
    if not {"*", ":"} & {word for word in formula.words if isinstance(word, str)}:
        return
    # Powers are left out: those of a sum would pair each factor with its other occurrences.
    words = [
        "1" if i and formula.words[i - 1] in ("**", "^") else word
        for i, word in enumerate(formula.words)
    ]
    try:
        terms = expand(words, formula.text, apart=True)
    except DataError:
        return
    highest: dict[str, tuple[Expression, str]] = {}
    for term in terms:  # In order of degree.
        factors = [factor for factor in term if isinstance(factor, Expression)]
        times = collections.Counter(factor.text for factor in factors)
        highest |= {f.text: (f, str(times[f.text])) for f in factors if times[f.text] > 1}
    yield from highest.values()


def _spelt(factor: Expression) -> str:
    name = column_name(factor.tree)
    if name is None:
        return (
            factor.text if dotted(getattr(factor.tree, "func", factor.tree)) else f"({factor.text})"
        )
    return name if name.isidentifier() else f"`{name}`"

"""Arithmetic that a formula reads as something else, such as a square that vanishes."""

import collections
from collections.abc import Collection, Iterator

from .._errors import DataError
from .parsing import Formula, expand
from .trees import Expression, column_name, dotted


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

"""A bound on how far a formula expands, found before the parser expands it."""

from .. import _limits
from .._errors import DataError

_MOST_PRODUCTS = 200_000


def check_expansion(formula: str) -> None:
    """Bound the products that the parser will form for ``*``, ``:`` and ``**``."""
    from formulaic.parser.algos.tokenize import tokenize

    # For each open bracket: the terms so far, and those of the product being read.
    stack, last, operator = [[0.0, 0.0]], 1.0, "+"
    for token in tokenize(formula):
        text = token.token
        if text in ("(", "["):
            stack[-1].append({"*": 1.0, ":": 2.0, "/": 1.0}.get(operator, 0.0))
            stack.append([0.0, 0.0])
            operator = "+"
            continue
        if token.kind is not None and token.kind.value == "operator":
            operator = text
            continue
        size = 1.0
        if text in (")", "]") and len(stack) > 1:
            size = sum(stack.pop())
            operator = "+*:"[int(stack[-1].pop())]
        done, product = stack[-1]
        if operator in ("**", "^"):
            power = min(float(text), 64) if text.isdigit() else 1
            product = max(product, 1) * max(last, 1) ** (power - 1)
        elif operator in ("*", "/", ":"):
            product = product * size + (0 if operator == ":" else product + size)
        else:
            done, product = done + product, size
        stack[-1], last = [done, product], size
        if done + product > _MOST_PRODUCTS:
            raise DataError(
                f"The formula {formula!r} expands far past the limit of {_limits.COLUMNS:,} "
                "columns. Use fewer interactions."
            )

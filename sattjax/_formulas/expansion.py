"""A bound on how far a formula expands, found before the parser expands it."""

from collections.abc import Sequence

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

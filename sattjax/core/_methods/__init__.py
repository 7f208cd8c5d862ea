"""The methods by name. Each is a record of the shape in ``method.py``."""

from .matching import MATCHING
from .method import Method
from .regressions import ADAPTIVE, CONSTANT, ROBUST, SMOOTH

METHODS: dict[str, Method] = {
    "matching": MATCHING,
    "smooth": SMOOTH,
    "constant": CONSTANT,
    "robust": ROBUST,
    "adaptive": ADAPTIVE,
}


def method_named(name: str) -> Method:
    """Refuse an unknown method."""
    if name not in METHODS:
        names = ", ".join(map(repr, METHODS))
        raise ValueError(f"method must be one of {names} or a function, not {name!r}.")
    return METHODS[name]

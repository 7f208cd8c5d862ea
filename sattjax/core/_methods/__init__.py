"""The methods, one file and one entry each."""

from .constant import CONSTANT
from .drifting import ADAPTIVE, ROBUST
from .matching import MATCHING
from .method import Method
from .smooth import SMOOTH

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

"""How much memory a job needs and has, so that one too large is refused before it starts."""

import psutil

from .._errors import DataError
from . import cgroups


def available() -> int:
    """Bytes that this process can still take on the host."""
    return int(min(psutil.virtual_memory().available, cgroups.free_memory()))


def require(needed: float, job: str, free: int | None = None) -> None:
    """Refuse a job that needs more bytes than are ``free``, by default on the host."""
    free = available() if free is None else free
    if needed > free:
        raise DataError(
            f"{job} needs about {_size(needed)} of memory, and {_size(max(free, 0))} is free. "
            "Use fewer rows or columns, a smaller batch_size if you set one, "
            "or a machine with more memory."
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def sample_bytes(n: int, columns: int) -> int:
    """The data as validated and as prepared, with the copies made between the two."""
    return n * (32 * columns + 200)


def pass_bytes(n: int, columns: int) -> int:
    """The working memory of one split or one draw of the pairs bootstrap."""
    return n * (12 * columns + 100)

"""How much memory a job needs and has, so that one too large is refused before it starts."""

import contextlib
import math
from collections.abc import Iterator

import psutil

from .._errors import DataError
from . import cgroups

#: Reading the limits would take a noticeable part of a job that needs less than this.
_NEGLIGIBLE_BYTES = 32e6
_REMEDY = (
    "Use fewer rows or columns, a smaller batch_size if you set one, or a machine with more memory."
)
#: How XLA, Python's threads and the loader of libraries say it, in the text of a general error.
_SIGNS_OF_EXHAUSTION = (
    "resource_exhausted",
    "out of memory",
    "failed to allocate",
    "cannot allocate memory",
    "bad_alloc",
    "failed to map segment",
)


def available() -> int:
    """Bytes that this process can still take on the host."""
    return int(min(psutil.virtual_memory().available, cgroups.free_memory(), free_under_ulimit()))


def free_under_ulimit() -> float:
    """Bytes left under the limits of ``ulimit -v`` and ``ulimit -d``, which count addresses."""
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return math.inf
    free = math.inf
    for kind, measure in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            free = min(free, limit - getattr(psutil.Process().memory_info(), measure, 0))
    return free


def require(needed: float, job: str, free: int | None = None) -> None:
    """Refuse a job that needs more bytes than are ``free``, by default on the host."""
    on_host = free is None
    if on_host and needed < _NEGLIGIBLE_BYTES:
        return
    free = available() if free is None else free
    if needed > free:
        raise DataError(
            f"{job} needs about {_size(needed)} of memory, and {_size(max(free, 0))} is free. "
            f"{_REMEDY}{_ulimit_note() if on_host else ''}"
        )


def require_addresses(needed: float, job: str) -> None:
    """Refuse a job that reserves more than ``ulimit`` allows, though it may use little of that."""
    if needed > (free := free_under_ulimit()):
        raise DataError(
            f"{job} reserves about {_size(needed)} of memory, and {_size(max(free, 0))} is free "
            "under this process's ulimit -v or -d. Raise that limit."
        )


def is_exhausted(error: BaseException) -> bool:
    """Whether this error says that the memory ran out."""
    text = str(error).lower()
    if "can't start new thread" in text:  # There is no room for its stack.
        return free_under_ulimit() < math.inf
    return isinstance(error, MemoryError) or any(sign in text for sign in _SIGNS_OF_EXHAUSTION)


@contextlib.contextmanager
def refusing_exhaustion() -> Iterator[None]:
    """Give the same refusal where a job needed more than was foreseen. Also a decorator."""
    try:
        yield
    except DataError:
        raise
    except (MemoryError, RuntimeError, OSError, ImportError) as error:
        if not is_exhausted(error):
            raise
        detail = f" ({error})" if str(error) else ""
        raise DataError(
            f"This call needs more memory than is free{detail}. {_REMEDY}{_ulimit_note()}"
        ) from error


def _ulimit_note() -> str:
    if free_under_ulimit() >= psutil.virtual_memory().available:
        return ""
    return " This process is also limited by ulimit -v or -d, which you may be able to raise."


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def sample_bytes(n: int, columns: int) -> int:
    """The data as validated and as prepared, the copies between, and the spline's basis."""
    return n * (32 * columns + 200 + 8 * 16)


def pass_bytes(n: int, columns: int) -> int:
    """The working memory of one split or one draw of the pairs bootstrap."""
    return n * (12 * columns + 100)

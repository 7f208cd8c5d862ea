"""How much memory a job needs and has, so that one too large is refused before it starts."""

from pathlib import Path

import psutil

from .._errors import DataError

#: A container's limit, under control groups version 2 and version 1.
_CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Bytes that this process can still take on the host."""
    free = int(psutil.virtual_memory().available)
    for name in _CONTROL_GROUPS:
        try:
            limit = int(Path(name).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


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


def on_device() -> int | None:
    """Free bytes on the fullest local accelerator; None on a CPU."""
    import jax  # Not above: reading a file needs this module, and not JAX.

    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    free = [s["bytes_limit"] - s.get("bytes_in_use", 0) for s in stats if "bytes_limit" in s]
    return int(min(free)) if free and jax.default_backend() != "cpu" else None

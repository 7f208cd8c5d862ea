"""How much memory a job needs and has, so that one too large is refused before it starts."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from .._errors import DataError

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
    return int(min(psutil.virtual_memory().available, free_in_cgroups(), free_under_ulimit()))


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
    """Refuse a job that needs more memory than was foreseen. Also a decorator."""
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


# The limits that Linux control groups put on this process, as Slurm, systemd and Docker do.
#
# A limit on any group above ours binds us too, so each is read, up to the mounted root.


_ROOT = Path("/")
#: For versions 2 and 1: the limit, the use, and the part of that which is cache and can be dropped.
_MEMORY = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
)


def free_in_cgroups(root: Path = _ROOT) -> float:
    """Bytes left under the tightest limit. Other processes in a group use its memory too."""
    free = math.inf
    for folder in _folders(root, "memory"):
        for limit, use, cache in _MEMORY:
            (most,), (used,) = _numbers(folder / limit) or [math.inf], [0.0]
            if most >= 2**60:  # Version 1 spells "no limit" as a huge number.
                continue
            with contextlib.suppress(OSError, ValueError):
                (used,) = _numbers(folder / use)
                lines = map(str.split, (folder / "memory.stat").read_text().splitlines())
                used -= sum(int(count) for name, count in lines if name in cache)
            free = min(free, most - max(used, 0))
    return free


@functools.cache
def cores_in_cgroups(root: Path = _ROOT) -> float:
    """The tightest quota of processor time, in cores."""
    quotas = [math.inf]
    for folder in _folders(root, "cpu"):
        old = [*_numbers(folder / "cpu.cfs_quota_us"), *_numbers(folder / "cpu.cfs_period_us")]
        for pair in (_numbers(folder / "cpu.max"), old):
            quotas += [pair[0] / pair[1]] if len(pair) == 2 and min(pair) > 0 else []
    return min(quotas)


def _numbers(path: Path) -> list[float]:
    try:
        return [math.inf if word == "max" else int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


@functools.cache
def _folders(root: Path, controller: str) -> list[Path]:
    """Our group and those above it, in each hierarchy that may have this controller."""
    folders = []
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            for top, mounted in _mounts(root, controller if controllers else None):
                # In a container, the mount may begin part of the way down our path.
                path = PurePosixPath(group)
                below = (
                    path.relative_to(top)
                    if path.is_relative_to(top) and ".." not in path.parts
                    else PurePosixPath()
                )
                folders += [mounted / part for part in (below, *below.parents)]
    return [folder for folder in folders or [root / "sys/fs/cgroup"] if folder.is_dir()]


def _mounts(root: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """The group at the top of each mount, and where that is. None asks for version 2."""
    found = []
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/mountinfo").read_text().splitlines():
            before, after = (part.split() for part in line.split(" - ", 1))
            if (
                after[0] == "cgroup2"
                if controller is None
                else after[0] == "cgroup" and controller in after[-1].split(",")
            ):
                found.append((before[3], root / before[4].lstrip("/")))
    yield from found or [("/", root / "sys/fs/cgroup" / (controller or ""))]

"""The limits that Linux control groups put on this process, as Slurm, systemd and Docker do.

A limit on any group above ours binds us too, so each is read, up to the mounted root.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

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


def free_memory(root: Path = _ROOT) -> float:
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
def cores(root: Path = _ROOT) -> float:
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

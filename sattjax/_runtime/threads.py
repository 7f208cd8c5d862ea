"""Keep every core busy with calls of its own, and each call on one core."""

import collections
import contextlib
import contextvars
import functools
import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from . import memory

T = TypeVar("T")
U = TypeVar("U")

#: About the addresses that OpenBLAS reserves for itself, and again for each of its threads.
_BLAS_BYTES = 100e6
_LOCK = threading.Lock()
#: For each BLAS that the calls in progress have limited, what restores the user's threads.
_LIMITED: dict[str, Any] = {}
#: One entry for each call in progress.
_CALLS: list[None] = []


def cores(bytes_each: int = 0) -> int:
    """How many calls to keep going at once on the host: one for each core, if the memory allows."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(count or 1, math.ceil(min(memory.cores_in_cgroups(), 2**20)))
    return max(1, min(count, int(0.8 * memory.available()) // max(bytes_each, 1)))


def workers(bytes_each: int = 0) -> int:
    """The same for compiled calls. An accelerator takes one at a time."""
    from . import backend  # It imports JAX, which the reader of files does without.

    return 1 if backend.is_batched() else cores(bytes_each)


def in_order(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """``map`` on several threads, holding few results at a time. If none can start, on this one."""
    rest = iter(items)
    first = list(itertools.islice(rest, threads))
    count, items = len(first), itertools.chain(iter(first), rest)
    del first  # The items may be large.
    pool = _started_pool(count) if count > 1 else None
    if pool is None:
        yield from map(function, items)
        return
    pending: collections.deque[Future[U]] = collections.deque()
    try:
        for item in items:
            # The context carries the user's device, and NumPy's handling of floating-point errors.
            pending.append(pool.submit(contextvars.copy_context().run, function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _started_pool(count: int) -> ThreadPoolExecutor | None:
    """A pool whose threads are all running, or None if the system will not start them."""
    pool, all_started = ThreadPoolExecutor(count, thread_name_prefix="sattjax"), threading.Event()
    try:
        for _ in range(count):
            pool.submit(all_started.wait)  # A pool starts a thread only when the others are busy.
    except RuntimeError:
        pool.shutdown(wait=False, cancel_futures=True)
        return None
    finally:
        all_started.set()
    return pool


@functools.lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> Any:
    """The search takes milliseconds, so it is repeated only after an import."""
    import threadpoolctl

    # SciPy has a BLAS of its own, which must be loaded to be limited. A fit needs this module
    # anyway, and it loads that BLAS. But that ends the process if ulimit leaves it no room.
    if memory.free_under_ulimit() > _BLAS_BYTES * (1 + (os.cpu_count() or 1)):
        import scipy.special  # noqa: F401
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads would compete with ours, and make a sum's last bits depend on the cores.

    It has one count of threads for the whole process, so the last call to leave restores it.
    """
    with _LOCK:
        libraries = _libraries(len(sys.modules))
        for path in {library.filepath for library in libraries.lib_controllers} - set(_LIMITED):
            _LIMITED[path] = libraries.select(filepath=path).limit(limits=1)
        _CALLS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _CALLS.pop()
            while _LIMITED and not _CALLS:
                _LIMITED.popitem()[1].restore_original_limits()

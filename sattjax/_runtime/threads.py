"""Keep every core busy with calls of its own."""

import collections
import contextvars
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from . import memory

T = TypeVar("T")
U = TypeVar("U")


def cores(bytes_each: int = 0) -> int:
    """How many calls to keep going at once on the host: one for each core, if the memory allows."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(count or 1, math.ceil(min(memory.cores_in_cgroups(), 2**20)))
    return max(1, min(count, int(0.8 * memory.available()) // max(bytes_each, 1)))


def workers(bytes_each: int = 0) -> int:
    """How many compiled calls to keep going at once. An accelerator takes one at a time."""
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

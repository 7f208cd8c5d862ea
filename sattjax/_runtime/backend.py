"""Where the work runs: on which of JAX's devices, and in what scope on the host.

Compiled programs run on JAX's devices if they have float64, and otherwise on the CPU.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import logging
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .._errors import DataError, warn
from . import memory

# Keep every core busy with calls of its own, and each call on one core.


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
    pass  # It imports JAX, which the reader of files does without.

    return 1 if is_batched() else cores(bytes_each)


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


# Devices, and the scope of work on the host.


#: Metal has no float64, and a TPU lacks many 64-bit operations.
_SOUND = ("cpu", "gpu", "cuda", "rocm")
#: For comparing the two paths: None, or whether to run on the CPU in batches.
_BATCHED_ON_CPU: contextvars.ContextVar[bool | None] = contextvars.ContextVar("cpu", default=None)
#: What ``users_device`` found: a device, a platform's name, or None if the user chose neither.
_CHOSEN: contextvars.ContextVar[Any] = contextvars.ContextVar("device")
#: The innermost ``hardware_guesses`` of this thread.
_GUESSES: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("guesses", default=None)


def devices() -> list[Any]:
    """The device that the user made JAX's default, or else all those of this process."""
    chosen = _CHOSEN.get(jax.default_device.value)
    platform = getattr(chosen, "platform", chosen or jax.default_backend()).lower()
    if platform not in _SOUND:
        return _instead_of(platform)
    if _BATCHED_ON_CPU.get() is not None:
        return jax.local_devices(backend="cpu")
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


@contextlib.contextmanager
def users_device() -> Iterator[None]:
    """Remember the user's ``jax.default_device``.

    JAX holds it for one thread, so ours would not see it, and our own scope replaces it.
    """
    token = _CHOSEN.set(_CHOSEN.get(jax.default_device.value))
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def is_cpu() -> bool:
    """Whether programs run on the CPU."""
    return bool(devices()[0].platform == "cpu")


def is_batched() -> bool:
    """Whether draws and splits are vmapped together, which suits an accelerator."""
    return bool(_BATCHED_ON_CPU.get()) or not is_cpu()


def free_bytes() -> int | None:
    """On the fullest accelerator. None where the memory is the host's, or is not reported."""
    stats = [] if is_cpu() else [device.memory_stats() or {} for device in devices()]
    free = [s["bytes_limit"] - s.get("bytes_in_use", 0) for s in stats if "bytes_limit" in s]
    return int(min(free)) if free else None


@contextlib.contextmanager
def on_cpu(*, batched: bool) -> Iterator[None]:
    """Run programs on the CPU, by its own path or by an accelerator's."""
    token = _BATCHED_ON_CPU.set(batched)
    try:
        yield
    finally:
        _BATCHED_ON_CPU.reset(token)


@contextlib.contextmanager
def hardware_guesses() -> Iterator[list[str]]:
    """Keep JAX's guesses about unused hardware off standard error, and yield them.

    When JAX starts, it logs that a GPU or a TPU "may be present" if it sees a trace of one, as on
    many shared machines. ``sattjax check`` shows those lines. Other threads log as usual.
    """
    guesses: list[str] = []

    def is_shown(record: logging.LogRecord) -> bool:
        if _GUESSES.get() is not guesses or "may be present" not in record.getMessage():
            return True
        guesses.append(record.getMessage())
        return False

    logger, token = logging.getLogger("jax._src.xla_bridge"), _GUESSES.set(guesses)
    logger.addFilter(is_shown)
    try:
        yield guesses
    finally:
        logger.removeFilter(is_shown)
        _GUESSES.reset(token)


@functools.cache
def _instead_of(platform: str) -> list[Any]:
    try:
        found = jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise DataError(
            f"sattjax needs float64, which {platform} lacks, and JAX's CPU backend is turned off. "
            "Add cpu to JAX_PLATFORMS."
        ) from error
    warn(f"sattjax needs float64, which {platform} lacks, so it runs on the CPU.", UserWarning)
    return found


@contextlib.contextmanager
def host_scope() -> Iterator[None]:
    """The scope in which the core runs on NumPy arrays.

    As under JAX, NaN is a value and not a warning, and a product stays on one thread.
    """
    refuse_forked()
    with (
        memory.refusing_exhaustion(),
        one_blas_thread(),
        np.errstate(all="ignore"),
        hardware_guesses(),
        users_device(),
    ):
        yield


# JAX's threads do not survive a fork, so a child that needed them would hang.


#: The process that first computed here.
_STARTED: list[int] = []


def refuse_forked() -> None:
    """Refuse to go on in a child of a process that has computed."""
    if not _STARTED:
        _STARTED.append(os.getpid())
    if _STARTED[0] != os.getpid():
        raise DataError(
            "This process was forked from one that had already used sattjax, and JAX would hang "
            "in it. Start workers with multiprocessing.get_context('spawn'), or use joblib."
        )


def _before_fork() -> None:
    """The parent may have started JAX by itself."""
    if not _STARTED and getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _STARTED.append(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)

"""The scope in which the core runs on NumPy arrays."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import backend, forks, memory

#: About the addresses that OpenBLAS reserves for itself, and again for each of its threads.
_BLAS_BYTES = 100e6
_LOCK = threading.Lock()
#: For each BLAS that the calls in progress have limited, what restores the user's threads.
_LIMITED: dict[str, Any] = {}
#: One entry for each call in progress.
_CALLS: list[None] = []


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
def _one_blas_thread() -> Iterator[None]:
    """BLAS has one count of threads for the whole process, so the last call out restores it."""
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


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """As under JAX, NaN is a value and not a warning, and a product stays on one thread.

    We give each core its own split. BLAS's threads would compete with ours, and make the
    last bits of a sum depend on the number of cores.
    """
    forks.refuse_forked()
    with (
        memory.refusing_exhaustion(),
        _one_blas_thread(),
        np.errstate(all="ignore"),
        backend.hardware_guesses(),
        backend.users_device(),
    ):
        yield

"""Keep BLAS to one thread while a call of ours is in progress."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from . import memory

#: About the addresses that OpenBLAS reserves for itself, and again for each of its threads.
_BLAS_BYTES = 100e6
_LOCK = threading.Lock()
#: For each BLAS that the calls in progress have limited, what restores the user's threads.
_LIMITED: dict[str, Any] = {}
#: One entry for each call in progress.
_CALLS: list[None] = []


@functools.lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> Any:
    """The loaded BLAS libraries. The search takes milliseconds, so only an import repeats it."""
    import threadpoolctl

    # SciPy has a BLAS of its own, which must be loaded to be limited. A fit needs this module
    # anyway, and it loads that BLAS. But that ends the process if ulimit leaves it no room.
    if memory.free_under_ulimit() > _BLAS_BYTES * (1 + (os.cpu_count() or 1)):
        import scipy.special  # noqa: F401
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The scope in which BLAS has one thread.

    More would compete with ours, and make a sum's last bits depend on the cores. BLAS has one
    count of threads for the whole process, so the last call to leave restores it.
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

"""The scope in which the core runs on NumPy arrays."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import backend, forks, memory

_LOCK = threading.Lock()
#: One entry for each call in progress. The first holds what restores the user's threads.
_CALLS: list[Any] = []


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """As under JAX, NaN is a value and not a warning, and a product stays on one thread.

    We give each core its own split. BLAS's threads would compete with ours, and make the
    last bits of a sum depend on the number of cores. BLAS has one count of threads for the
    whole process, so the first call to come lowers it and the last to leave restores it.
    """
    forks.refuse_forked()
    with _LOCK:
        _CALLS.append(None if _CALLS else _libraries().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"), memory.refusing_exhaustion(), backend.hardware_guesses():
            yield
    finally:
        with _LOCK:
            if limit := _CALLS.pop():
                limit.restore_original_limits()

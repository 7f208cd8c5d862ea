"""Where the work runs: on which of JAX's devices, and in what scope on the host.

Compiled programs run on JAX's devices if they have float64, and otherwise on the CPU.
"""

import contextlib
import contextvars
import functools
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._errors import DataError, warn
from . import blas, memory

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
    """The free memory of the fullest accelerator. None on a CPU, or if it is not reported."""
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
        blas.one_blas_thread(),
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

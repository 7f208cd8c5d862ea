"""How the front runs the core: the float64 scope, compiler options and keys."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from .._errors import DataError

T = TypeVar("T")

#: We give each core its own split or draw, so one call should stay on one thread. That is
#: faster than XLA's division of each operation, and makes sums independent of the core count.
_BASE: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_ONE_THREAD = "cpu-parallel-task-assigner"
#: Some versions of XLA drop the core's optimisation barriers in this pass, before they act.
_KEEP_BARRIERS = "cse_barrier_expander"
#: Without this pass a sum of products is one vector loop, not several stored arrays.
_WHOLE_SUMS = "tree_reduction_rewriter"
_OPTIONS: dict[str, dict[str, Any]] = {
    "hot": {**_BASE, "xla_disable_hlo_passes": f"{_ONE_THREAD},{_KEEP_BARRIERS},{_WHOLE_SUMS}"},
    # For a call that runs alone. Loops are divided by output, so the sums are still the same.
    "alone": _BASE,
    # About half the time to compile and twice the time to run.
    "quick": {
        **_BASE,
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": f"{_ONE_THREAD},{_WHOLE_SUMS},reduce-window-rewriter",
    },
}
#: Up to this many rows, compiling takes far longer than running.
SMALL = 4096


#: The process that first computed here.
_STARTED: list[int] = []


def refuse_forked() -> None:
    """JAX's threads do not survive a fork, so a child that used them would hang."""
    if not _STARTED:
        _STARTED.append(os.getpid())
    if _STARTED[0] != os.getpid():
        raise DataError(
            "This process was forked from one that had already used sattjax, and JAX would hang "
            "in it. Start workers with multiprocessing.get_context('spawn'), or use joblib."
        )


def _before_fork() -> None:
    """The parent may have started JAX by itself."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    if not _STARTED and getattr(bridge, "_backends", None):
        _STARTED.append(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Float64 and JAX's usual promotion rules, for this thread only."""
    refuse_forked()
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@functools.cache
def compiler_options(mode: str = "hot") -> dict[str, Any]:
    """Those of our options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    options = _OPTIONS[mode]
    while options:
        try:
            jax.jit(lambda x: x, compiler_options=options)(np.int32(0))
            break
        except Exception as error:  # The type of this error differs between versions.
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return options


class Compiled(Generic[T]):
    """Like ``jax.jit``, but always run in our scope, and waited for."""

    def __init__(
        self, function: Callable[..., T], static: tuple[str, ...], small: str, large: str
    ) -> None:
        @functools.cache
        def jitted(is_small: bool) -> Any:
            options = compiler_options(small if is_small else large)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        self._for = lambda args: jitted(jax.tree.leaves(args[0])[0].shape[0] <= SMALL)

    def __call__(self, *args: Any, **kwargs: Any) -> T:
        with scope():
            result: T = jax.block_until_ready(self._for(args)(*args, **kwargs))
            return result

    def outline(self, *args: Any, **kwargs: Any) -> T:
        """The result with a shape and a type in place of each array. Nothing runs."""
        with scope():
            result: T = self._for(args).eval_shape(*args, **kwargs)
            return result

    def ahead(self, pool: Executor, *args: Any, **kwargs: Any) -> Future[Any]:
        """Trace now, which holds Python's lock, and compile in the pool. Outlines will do."""
        with scope():
            lowered = self._for(args).lower(*args, **kwargs)
        return pool.submit(scope()(lowered.compile))


def compiled(
    *static: str, small: str = "quick", large: str = "hot"
) -> Callable[[Callable[..., T]], Compiled[T]]:
    """Make a function ``Compiled``.

    ``small`` and ``large`` name the compiler options for each size of data, which is
    read from the first argument.
    """
    return lambda function: Compiled(function, static, small, large)


def to_numpy(tree: T) -> T:
    """The same pytree with NumPy leaves, which keep float64 outside the scope."""
    result: T = jax.tree.map(np.asarray, tree)
    return result


def seed_words(seed: int) -> np.ndarray:
    """The data of ``jax.random.key(seed)``, whatever generator the user has configured."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def as_key(words: jax.Array) -> jax.Array:
    """The key with these words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")

"""Compiled programs: the float64 scope, compiler options, and compiling each program once."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from . import backend, cache, forks

T = TypeVar("T")

#: We give each core its own split or draw, so one call should stay on one thread. That is
#: faster than XLA's division of each operation, and makes sums independent of the core count.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # The second pass drops optimisation barriers before they act, in some versions of XLA.
    # Without the third, a sum of products is one vector loop, not several stored arrays.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,tree_reduction_rewriter"
    ),
}


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Float64, JAX's usual promotion rules, our devices and no mesh, for this thread only."""
    forks.refuse_forked()
    with (
        jax.enable_x64(True),
        jax.set_mesh(None),
        jax.default_device(backend.devices()[0]),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def compiler_options() -> dict[str, Any]:
    """Those of our options that this version of XLA knows. They are all for the CPU."""
    return _known_options() if backend.is_cpu() else {}


@functools.cache
@scope()
def _known_options() -> dict[str, Any]:
    options = _OPTIONS
    while options:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.int32(0)).compile()
            break
        except Exception as error:  # The type of this error differs between versions.
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return options


class Program(Generic[T]):
    """Like ``jax.jit``, but run in our scope, waited for, and kept between processes.

    Arrays go in by position. Keyword arguments are static.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self.function, self._lock = function, threading.Lock()
        self._ready: dict[Any, Any] = {}

    def __call__(self, *args: Any, **static: Any) -> T:
        with scope():
            result: T = jax.block_until_ready(self.compile(*args, **static)(*args))
            return result

    def compile(self, *args: Any, **static: Any) -> Any:
        """The executable for arrays of these shapes, from memory, from disk or newly compiled."""
        leaves, tree = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, str(leaf.dtype), _placement(leaf)) for leaf in leaves)
        key = (tuple(static.items()), tree, shapes, backend.devices()[0])
        with self._lock, scope():
            if key not in self._ready:
                function = functools.partial(self.function, **static)
                functools.update_wrapper(function, self.function, updated=())
                del function.__wrapped__  # type: ignore[attr-defined]
                jitted = jax.jit(function, compiler_options=compiler_options())
                name = cache.name_of(self.function, static, str(tree), shapes, compiler_options())
                self._ready[key] = cache.fetch(name, lambda: jitted.lower(*args).compile())
            return self._ready[key]


def _placement(leaf: Any) -> str:
    sharding = getattr(leaf, "sharding", None)
    return str(sharding) if sharding is not None and len(sharding.device_set) > 1 else ""


def to_device(tree: T) -> T:
    """The arrays where programs run, so that repeated calls do not copy them."""
    with scope():
        result: T = jax.device_put(tree)
        return result


def to_numpy(tree: T) -> T:
    """The same pytree with NumPy leaves, which keep float64 outside the scope."""
    result: T = jax.tree.map(np.asarray, tree)
    return result

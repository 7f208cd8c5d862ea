"""Compiled programs: the float64 scope, compiler options, and compiling each program once."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from . import backend, cache, memory

T = TypeVar("T")

#: The addresses that XLA's compiler reserves at its first use, on a machine with few cores.
_COMPILER_BYTES = 0.9e9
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
#: These compile about four times as soon, to code that runs more slowly.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Float64, JAX's usual promotion rules, our devices and no mesh, for this thread only."""
    backend.refuse_forked()
    _require_room_to_compile()
    with (
        backend.users_device(),
        jax.enable_x64(True),
        jax.set_mesh(None),
        jax.default_device(backend.devices()[0]),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@functools.cache
def _require_room_to_compile() -> None:
    """XLA ends the process, with no error to catch, if ``ulimit`` leaves its threads no room."""
    backend.devices()  # Starting JAX takes room too.
    memory.require_addresses(_COMPILER_BYTES, "Compiling")


def compiler_options() -> dict[str, Any]:
    """Our options for the CPU's compiler, as far as this version of XLA knows them."""
    return _known_options() if backend.is_cpu() else {}


@functools.cache
@scope()
def _known_options(*, unoptimised: bool = False) -> dict[str, Any]:
    options = _OPTIONS | _UNOPTIMISED if unoptimised else _OPTIONS
    while options:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.int32(0)).compile()
            break
        except Exception as error:  # The type of this error differs between versions.
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return options


class Executable(NamedTuple):
    """Compiled code from a list of arrays to a list of arrays, and the pytree of the result."""

    compiled: Any
    result_tree: Any

    def __call__(self, *args: Any) -> Any:
        return self.result_tree.unflatten(self.compiled(*jax.tree.leaves(args)))

    def as_text(self) -> str | None:
        """The optimised program, if XLA gives it."""
        text: str | None = self.compiled.as_text()
        return text

    def memory_analysis(self) -> Any:
        """XLA's count of the memory that a call needs, or None."""
        return self.compiled.memory_analysis()


#: Each program holds hundreds of memory maps, and Linux ends a process that wants over 65,530.
_MOST_KEPT = 48
#: The programs that this process used last, by their keys and devices. The latest comes last.
_COMPILED: dict[Any, Any] = {}
_KEEPING = threading.Lock()


class _Traced(NamedTuple):
    """What a call was lowered to, and the code that it was traced from."""

    place: Any
    result_tree: Any
    code: cache.LoadedCode


class Program(Generic[T]):
    """Like ``jax.jit``, but run in our scope, waited for, and kept between processes.

    Arrays go in by position. Keyword arguments are static.

    Compiled code is found by the lowered program itself. Lowering takes time, so a program
    remembers what it lowered for each set of shapes, until the core's code or JAX's settings
    change. It cannot watch the user's code: where that is traced, make a new ``Program`` for each
    public call. It compiles only if the lowered program is new.

    ``lightly_optimised`` compiles sooner on a CPU. It suits a program whose time goes to matrix
    products, which come from a library whatever the compiler does. ``unoptimised`` suits one that
    runs for less time than it compiles.
    """

    def __init__(
        self,
        function: Callable[..., T],
        *,
        lightly_optimised: bool = False,
        unoptimised: bool = False,
    ) -> None:
        self._lightly_optimised, self._unoptimised = lightly_optimised, unoptimised
        self.function, self._lock = function, threading.Lock()
        self._traced: dict[Any, _Traced] = {}

    def __call__(self, *args: Any, **static: Any) -> T:
        with scope():
            result: T = jax.block_until_ready(self.compile(*args, **static)(*args))
            return result

    def compile(self, *args: Any, **static: Any) -> Executable:
        """The executable for arrays of these shapes, from memory, from disk or newly compiled."""
        leaves, tree = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, str(leaf.dtype), _placement(leaf)) for leaf in leaves)
        with self._lock, scope():
            call = (tuple(static.items()), tree, shapes, backend.devices()[0], cache.jax_settings())
            known = self._traced.get(call)
            compiled = None if known is None else _COMPILED.get(known.place)
            if known is None or compiled is None or known.code.has_changed():
                lowered, result_tree = self._lower(leaves, tree, static)
                place, compiled = _compile(lowered, self._options())
                known = _Traced(place, result_tree, cache.LoadedCode(self.function))
                kept = {key: each for key, each in self._traced.items() if each.place in _COMPILED}
                self._traced = kept | {call: known}
            _keep(known.place, compiled)
            return Executable(compiled, known.result_tree)

    def _options(self) -> dict[str, Any]:
        options = compiler_options()
        if self._unoptimised and options:
            return _known_options(unoptimised=True)
        if self._lightly_optimised and options:
            return {**options, "xla_backend_optimization_level": 1}
        return options

    def _lower(self, leaves: list[Any], tree: Any, static: dict[str, Any]) -> tuple[Any, Any]:
        """Lower the function on flat arrays: a lowered program does not show a pytree's classes."""
        result_trees = []

        def flat(*leaves: Any) -> list[Any]:
            results, result_tree = jax.tree.flatten(
                self.function(*tree.unflatten(leaves), **static)
            )
            result_trees.append(result_tree)
            return results

        flat.__name__ = getattr(self.function, "__name__", flat.__name__)
        # Nor would it show which arguments had been dropped as unused.
        jitted = jax.jit(flat, keep_unused=True, compiler_options=self._options())
        return jitted.lower(*leaves), result_trees[0]


def _compile(lowered: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """The program's place among those kept, and its code. One with no key shares with no other."""
    key = cache.program_key(lowered, options)
    if key is None:
        return object(), lowered.compile()
    place = key, *backend.devices()
    return place, _COMPILED.get(place) or cache.fetch(key, lowered.compile)


def _keep(place: Any, compiled: Any) -> None:
    """Mark a program as the latest used, and let the earliest go."""
    with _KEEPING:
        _COMPILED.pop(place, None)
        _COMPILED[place] = compiled
        for earliest in list(_COMPILED)[:-_MOST_KEPT]:
            del _COMPILED[earliest]


def _placement(leaf: Any) -> str:
    sharding = getattr(leaf, "sharding", None)
    return str(sharding) if sharding is not None and len(sharding.device_set) > 1 else ""


def to_device(tree: T) -> T:
    """The arrays where programs run, so that repeated calls do not copy them."""
    with scope():
        result: T = jax.device_put(tree)
        return result


def to_numpy(tree: T) -> T:
    """A pytree with NumPy leaves, which keep float64 outside the scope."""
    result: T = jax.tree.map(np.asarray, tree)
    return result


# Arrays padded to a few sizes, so that similar data share compiled code.


def size_class(n: int, smallest: int = 1024) -> int:
    """The padded size: one of two in each doubling, or of four where padding costs time."""
    step = 1 << max((n - 1).bit_length() - (2 if n <= 8192 else 3), 0)
    return max(smallest, -(-n // step) * step)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros aligned to 64 bytes, which JAX on a CPU can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.zeros(size + 64, np.uint8)
    return block[-block.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def pad(values: np.ndarray, size: int) -> np.ndarray:
    """The rows followed by zeros."""
    padded = aligned_zeros((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded

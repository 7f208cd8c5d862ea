"""What lets the public functions run on several devices, however the caller divides the work.

On a mesh, JAX puts where an array lies into its type, and wants every gather, loop and branch to
agree on it. The core's arithmetic knows nothing of that, so it is settled once, at the door.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def on_any_mesh(function: F) -> F:
    """Let a public function take sharded arrays, and run inside ``shard_map``.

    If its first argument is a sharded vector of ``keys``, each device makes its own draws, and the
    results are sharded alike. Otherwise the compiler places the work, and all get the results.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs), is_leaf=lambda part: part is None)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if _is_array(leaf)}

        mesh = _mesh_of(arrays.values())
        if mesh is None:
            return function(*args, **kwargs)
        # A user's function may close over anything, and so may differ on every device.
        is_open = any(map(callable, (*args, *kwargs.values())))

        def on(arrays: dict[int, Any]) -> Any:
            arrays = vary(arrays, manual_axes() if is_open else varying_axes(arrays))
            args, kwargs = jax.tree.unflatten(
                tree, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return function(*args, **kwargs)

        if not mesh.explicit_axes:
            return on(arrays)
        return _on_explicit_axes(on, arrays, mesh, args[0] if args else kwargs.get("keys"))

    return wrap_jitted(call, function)


def wrap_jitted(wrapper: Callable[..., Any], function: F) -> F:
    """The wrapper, with the function's name and docstring, and the methods that ``jit`` gave it."""
    functools.update_wrapper(wrapper, function, updated=())
    for name in ("lower", "trace", "eval_shape", "clear_cache"):
        if hasattr(function, name):
            setattr(wrapper, name, getattr(function, name))
    return cast(F, wrapper)


def _mesh_of(arrays: Iterable[Any]) -> Any:
    """The mesh in force, or else that of the arrays. None if there is neither."""
    own = (jax.typeof(a).sharding.mesh for a in arrays if isinstance(a, jax.Array))
    return next((mesh for mesh in (get_abstract_mesh(), *own) if not mesh.empty), None)


def _on_explicit_axes(on: Callable[..., Any], arrays: dict[int, Any], mesh: Any, keys: Any) -> Any:
    """``on(arrays)``, in a scope in which types say nothing of where arrays lie."""
    whole = PartitionSpec()
    spread = jax.typeof(keys).sharding.spec if _is_vector_of_keys(keys) else whole
    if not any(spread):
        placed = NamedSharding(mesh, whole)
        return jax.sharding.auto_axes(on, axes=mesh.explicit_axes, out_sharding=placed)(arrays)
    specs = {i: spread if array is keys else whole for i, array in arrays.items()}
    arrays = {i: jax.reshard(array, NamedSharding(mesh, specs[i])) for i, array in arrays.items()}
    return jax.shard_map(on, mesh=mesh, in_specs=(specs,), out_specs=spread, check_vma=False)(
        arrays
    )


def manual_axes() -> frozenset[str]:
    """The axes of the ``shard_map`` that is being traced, if any."""
    return frozenset(get_abstract_mesh().manual_axes)


def varying_axes(values: Any) -> frozenset[str]:
    """Inside ``shard_map``, the axes along which any of these arrays may differ between devices."""
    if not manual_axes():
        return frozenset()
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(values))
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def vary(values: T, axes: frozenset[str]) -> T:
    """The values, typed as differing between devices along these axes. It costs no work."""

    def one(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    result: T = jax.tree.map(one, values) if axes else values
    return result


def vary_like(start: T, data: Any) -> T:
    """The start of a loop over ``data``. Inside ``shard_map``, it must have the type of its end."""
    return vary(start, varying_axes(data))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def _is_vector_of_keys(value: Any) -> bool:
    return (
        isinstance(value, jax.Array)
        and value.ndim == 1
        and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    )

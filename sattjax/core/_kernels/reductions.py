"""Sums, extremes and counts, each of which compiles to one kernel.

On a CPU, XLA makes a tree of up to four kernels from each long reduction, and stores its input
first. It leaves alone a reduction of two arrays at once, so these reduce a spare one too. Large
arrays keep the tree, which can use several cores, and so do sums in float32, for its precision.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, on_host, scalar

#: XLA makes no tree for so few numbers. An array with more than the second is large.
_FEWEST, _MOST = 32, 1 << 15


def sum_of(values: Array, axis: int | None = None) -> Array:
    """The sum along an axis, or of all the values."""
    return _reduce(values, "sum", axis)


def largest(values: Array, axis: int | None = None) -> Array:
    """The largest along an axis, or of all the values."""
    return _reduce(values, "max", axis)


def count(flags: Array) -> Array:
    """How many flags are set."""
    if on_host(flags):
        return scalar(np.int32(np.count_nonzero(flags)))
    return sum_of(flags.astype(np.int32))


def anywhere(flags: Array) -> Array:
    """Whether any flag is set."""
    return scalar(flags.any()) if on_host(flags) else count(flags) > 0


def _reduce(values: Array, kind: str, axis: int | None) -> Array:
    if on_host(values):
        return scalar(getattr(values, kind)(axis))
    if axis is None:
        values, axis = values.reshape(-1), 0
    is_coarse_sum = kind == "sum" and values.dtype == np.float32
    if is_coarse_sum or values.shape[axis] <= _FEWEST or values.size > _MOST:
        return _plainly(values, kind, axis)
    return _in_one_kernel(values, kind, axis % values.ndim)


def _plainly(values: Array, kind: str, axis: int) -> Any:
    return jnp.sum(values, axis, values.dtype) if kind == "sum" else jnp.max(values, axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _in_one_kernel(values: Array, kind: str, axis: int) -> Array:
    lowest = -np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).min
    step, start = (lax.add, 0) if kind == "sum" else (lax.max, lowest)
    both = lax.reduce(
        (values, jnp.zeros_like(values, bool)),
        (np.array(start, values.dtype), False),
        lambda a, b: (step(a[0], b[0]), a[1] | b[1]),
        (axis,),
    )
    found: Array = lax.optimization_barrier(both)[0]  # Or XLA drops the spare.
    return found


@_in_one_kernel.defjvp
def _derivative(kind: str, axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, change = jax.jvp(lambda values: _plainly(values, kind, axis), primals, tangents)
    return _in_one_kernel(primals[0], kind, axis), change

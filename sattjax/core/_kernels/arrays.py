"""What lets one source run traced under JAX, or at once in NumPy with nothing to compile.

The core's inner functions take their namespace from their arguments. Where the two
libraries differ, in control flow, updates and gradients, they call these.
"""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .indexing import sum_by

T = TypeVar("T")
#: A JAX array or a NumPy one.
Array: TypeAlias = Any
_HOST = (np.ndarray, np.generic)


def on_host(values: Any) -> bool:
    """Whether this array, or the first in this pytree, is NumPy's."""
    if isinstance(values, _HOST):
        return True
    return isinstance(values, tuple | list) and on_host(next(iter(jax.tree.leaves(values)), None))


def namespace(values: Array) -> Any:
    """``numpy`` or ``jax.numpy``, whichever the array belongs to."""
    return np if isinstance(values, _HOST) else jnp


def fixed(values: T) -> T:
    """The same values, with no gradient."""
    return values if on_host(values) else lax.stop_gradient(values)


def stored(values: T) -> T:
    """The same values, computed once: XLA would otherwise redo them inside each loop they feed."""
    return values if on_host(values) else lax.optimization_barrier(values)


def either(test: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """``yes()`` if ``test`` holds, else ``no()``."""
    if on_host(test):
        return yes() if test else no()
    result: T = lax.cond(test, yes, no)
    return result


def may_hold(test: Array) -> bool:
    """Whether to go on as if ``test`` held. Traced code cannot know, and so always does."""
    return bool(test) if on_host(test) else True


def repeat(count: Array | int, step: Callable[[Array, T], T], state: T, xp: Any) -> T:
    """``state = step(i, state)`` for each i below ``count``."""
    if xp is not np:
        result: T = lax.fori_loop(0, count, lambda i, s: step(jnp.int32(i), s), state)
        return result
    for i in range(int(count)):
        state = step(np.int32(i), state)
    return state


def each(function: Callable[[Array], T], items: Array) -> T:
    """``function`` of each item along the first axis, one after another, stacked."""
    if on_host(items) or len(items) == 1:
        return together(function, items)
    result: T = lax.map(function, items)
    return result


def together(function: Callable[..., T], *items: Array) -> T:
    """The same, of several arrays in step. JAX vmaps it, unless there is only one item."""
    result: T
    if on_host(items) or len(items[0]) == 1:
        array = namespace(items[0]).asarray
        result = jax.tree.map(lambda *parts: array(parts), *map(function, *items))
    else:
        result = jax.vmap(function)(*items)
    return result


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag or, under ``vmap``, whether it is set in any lane.

    ``vmap`` runs both sides of a branch whose test differs between lanes. With this as the test,
    a batch pays for the costly side only if some lane needs it.
    """
    return flag


@in_any_lane.def_vmap
def _in_any_lane(_: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(axis=0) if is_batched[0] else flag), False


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """For a call to LAPACK, which has no gradient here: under ``vmap``, a CPU takes lanes in turn.

    In jax 0.10 a batched call waits on XLA's own threads, and two at once can wait for ever.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            a if batched else jnp.broadcast_to(a, (size, *a.shape))
            for a, batched in zip(arrays, is_batched, strict=True)
        ]
        found = lax.platform_dependent(
            *stacks,
            cpu=lambda *a: lax.map(lambda one: wrapped(*one), a),
            default=jax.vmap(function),
        )
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def put(values: Array, index: Any, new: Array) -> Array:
    """A copy with ``new`` at ``index``, which must be in range."""
    if not on_host(values):
        return values.at[index].set(new)
    values = values.copy()
    values[index] = new
    return values


def normal_below(values: Array) -> Array:
    """The standard normal distribution function."""
    if on_host(values):
        from scipy.special import ndtr

        return ndtr(values)
    return 0.5 * lax.erfc(values * -(0.5**0.5))


def normal_quantile(shares: Array) -> Array:
    """Its inverse."""
    if on_host(shares):
        from scipy.special import ndtri

        return ndtri(shares)
    return jax.scipy.special.ndtri(shares)


# What is known at compile time that lets a step do less. No shortcut changes an estimate.


class Ties(enum.Enum):
    """What is known about ties in the residual. Sharing among them costs a third of a step."""

    #: Always share. This compiles fastest.
    ANY = enum.auto()
    #: Look first. In a resample of continuous data only copies of one row tie.
    RARE = enum.auto()
    #: No two rows have the same score and residual, so a tie is an accident of rounding.
    NONE = enum.auto()


class Shortcuts(NamedTuple):
    """The defaults assume nothing, and suit any device, ``vmap`` and ``grad``."""

    ties: Ties = Ties.ANY
    #: There are no weights, clusters or trimming, so a row's position tells its arm and weight.
    by_position: bool = False
    #: The code runs unbatched on a CPU, where a branch not taken is free, and is compiled so
    #: that loops and sums become tight machine code.
    native: bool = False


NO_SHORTCUTS = Shortcuts()


# Passes over the rows in blocks, so that a wide design matrix is never held whole.
# The last axis of every array runs over the rows. ``where`` marks the rows that matter, so that
# NumPy can pass over the blocks that have none.


_BLOCK = 8192


def map_rows(function: Callable[..., Array], *arrays: Any, where: Array | None = None) -> Array:
    """``function(*arrays)``, for a function that treats each row on its own.

    Rows outside ``where`` may get zero instead.
    """
    n = arrays[0].shape[-1]
    if on_host(arrays[0]) and n > _BLOCK:
        like = function(*_cut(arrays, slice(1)))
        result = np.zeros((*like.shape[:-1], n), like.dtype)
        for rows in _slices(n, where):
            result[..., rows] = function(*_cut(arrays, rows))
        return result
    if n <= 4 * _BLOCK:
        return function(*arrays)
    # A gradient computes each block again, which is faster than keeping them all.
    found = _each_block(jax.checkpoint(lambda b: function(*b), prevent_cse=False), arrays)
    return jnp.moveaxis(found, 0, -2).reshape(*found.shape[1:-1], -1)[..., :n]


def sum_rows(function: Callable[..., Array], *arrays: Any, where: Array | None = None) -> Array:
    """``function(*arrays)``, for a function that adds up rows.

    Rows of zeros must add nothing, and nor must those outside ``where``.
    """
    n = arrays[0].shape[-1]
    if on_host(arrays[0]) and n > _BLOCK:
        blocks = list(_slices(n, where)) or [slice(1)]
        return sum(function(*_cut(arrays, rows)) for rows in blocks)
    if n <= 4 * _BLOCK:
        return function(*arrays)
    return jnp.sum(_each_block(lambda block: function(*block), arrays), axis=0)


def sum_rows_by(
    function: Callable[..., Array], label: Array, where: Array, *arrays: Any
) -> tuple[Array, Array]:
    """Some labels, and for each the sum of ``function(*arrays)`` over its rows.

    Labels lie below the number of rows. Those of the rows in ``where`` are all among them.
    """
    n = len(label)
    if not on_host(label):
        return jnp.arange(n, dtype=np.int32), sum_by(map_rows(function, *arrays), label, n)
    rows = np.flatnonzero(where)
    rows = rows[np.argsort(label[rows], kind="stable")]
    opens = np.diff(label[rows], prepend=-1) != 0
    group, sums = np.cumsum(opens) - 1, None
    for block in _slices(len(rows), None):
        values = function(*(None if a is None else a.take(rows[block], axis=-1) for a in arrays))
        starts = np.flatnonzero(np.diff(group[block], prepend=-1))
        sums = np.zeros((len(values), opens.sum())) if sums is None else sums
        sums[:, group[block][starts]] += np.add.reduceat(values, starts, axis=1)
    return label[rows[opens]], sums


def _slices(n: int, where: Array | None) -> Iterator[slice]:
    blocks = (slice(start, start + _BLOCK) for start in range(0, n, _BLOCK))
    return (rows for rows in blocks if where is None or where[rows].any())


def _cut(arrays: tuple[Any, ...], rows: slice) -> list[Any]:
    return [None if a is None else a[..., rows] for a in arrays]


def _each_block(function: Callable[[Any], Array], arrays: tuple[Any, ...]) -> Array:
    """Slicing saves a copy of the arrays. Its gradient costs one for each block, so few may."""
    n_blocks, rest = divmod(arrays[0].shape[-1], _BLOCK)

    def block(start: Array) -> Any:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, _BLOCK, -1), arrays)

    if rest == 0 and n_blocks <= 16:
        return lax.map(lambda i: function(block(i * _BLOCK)), jnp.arange(n_blocks, dtype=np.int32))

    def one(a: Array) -> Array:
        a = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, -a.shape[-1] % _BLOCK)])
        return jnp.moveaxis(a.reshape(*a.shape[:-1], a.shape[-1] // _BLOCK, _BLOCK), -2, 0)

    return lax.map(function, jax.tree.map(one, arrays))

"""Passes over the rows in blocks, so that a wide design matrix is never held whole.

The last axis of every array runs over the rows. ``where`` marks the rows that matter, so
that NumPy can pass over long runs of the others.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import UNSET, Array, add_up, on_host
from .indexing import sum_by

T = TypeVar("T")
_BLOCK = 8192
#: On fewer rows, NumPy sums in blocks down to this size. Wide arrays for a large share of the rows
#: would each take fresh pages of memory, which costs more than the arithmetic.
_SMALL_BLOCK = 2048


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
    if on_host(arrays[0]) and (n > _BLOCK or where is not None):
        size = min(max(n // 8, _SMALL_BLOCK), _BLOCK)
        blocks = list(_slices(n, where, size)) or [slice(1)]
        return add_up(function(*_cut(arrays, rows)) for rows in blocks)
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
    group, sums = np.cumsum(opens) - 1, UNSET
    for block in _slices(len(rows), None):
        values = function(*(None if a is None else a.take(rows[block], axis=-1) for a in arrays))
        starts = np.flatnonzero(np.diff(group[block], prepend=-1))
        sums = np.zeros((len(values), opens.sum())) if sums is UNSET else sums
        sums[:, group[block][starts]] += np.add.reduceat(values, starts, axis=1)
    return label[rows[opens]], sums


def _slices(n: int, where: Array | None, size: int = _BLOCK) -> Iterator[slice]:
    first, last = (0, n) if where is None else (where.argmax(), n - where[::-1].argmax())
    blocks = (slice(start, min(start + size, last)) for start in range(first, last, size))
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

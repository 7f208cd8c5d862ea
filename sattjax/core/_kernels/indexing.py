"""Gathers, sums by label and neighbour search, in the forms that run fastest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Alike, Array, namespace, on_host, optimization_barrier
from .reductions import count as count

_WORD = 32
#: Among so few words, comparing every pair is one kernel, where a running maximum is four.
_FEW_WORDS = 32


def positions(n: int, xp: Any = jnp) -> Array:
    """0, 1, ..., n - 1 as 32-bit integers."""
    return xp.arange(n, dtype=np.int32)


def take(values: Alike, index: Array) -> Alike:
    """Rows of ``values``. An index of -1, which marks padding, reads the first row."""
    if isinstance(values, np.ndarray) and on_host(index):
        return values.take(index, axis=0, mode="clip")
    found: Any = jnp.asarray(values).at[index].get(mode="clip", wrap_negative_indices=False)
    return found


def take_last(values: Array, index: Array) -> Array:
    """Entries along the last axis, which runs over the rows. An index of -1 reads the first."""
    if isinstance(values, np.ndarray):
        return values.take(index, axis=-1, mode="clip")
    return values.at[..., index].get(mode="clip", wrap_negative_indices=False)


def place(values: Array, order: Array) -> Array:
    """Undo ``take_last(..., order)``, for an order that is a permutation."""
    if not on_host(values):
        return jnp.zeros_like(values).at[..., order].set(values, unique_indices=True)
    result = np.empty_like(values)
    for vector, placed in zip(np.atleast_2d(values), np.atleast_2d(result), strict=True):
        placed[order] = vector
    return result


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """Add ``values`` at these places on the last axis of a JAX array."""
    return jnp.asarray(totals).at[..., index].add(values, mode="clip", wrap_negative_indices=False)


def sum_by(values: Array, label: Array, size: int, *, rising: bool = False) -> Array:
    """Sums along the last axis, by a label in [0, size). Rows labelled ``size`` are left out."""
    if not on_host(values):
        totals = jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., label]
        return totals.add(
            values, indices_are_sorted=rising, mode="drop", wrap_negative_indices=False
        )
    if values.ndim == 1:
        return np.bincount(label, values, size)[:size].astype(values.dtype, copy=False)
    label = label.astype(np.intp)
    return np.array([sum_by(vector, label, size) for vector in values]).reshape(len(values), size)


def least_by(values: Array, label: Array, size: int, otherwise: int) -> Array:
    """The least value with each label, as in ``sum_by``, and at most ``otherwise``."""
    least = namespace(values).full(size + 1, otherwise, values.dtype)
    if not on_host(values):
        return least.at[label].min(values, mode="drop")[:size]
    np.minimum.at(least, np.clip(label, 0, size), values)
    return least[:size]


def run_means(values: Array, start: Array, share: Array) -> Array:
    """Each row's mean over its run, which begins at ``start`` and gives each row ``share``."""
    empty = jnp.zeros_like(values).at[start]
    totals = empty.add(values, indices_are_sorted=True, mode="clip", wrap_negative_indices=False)
    return optimization_barrier(
        take(totals, start) * _as_column(optimization_barrier(share), values)
    )


def first_differences(values: Array, present: Array) -> Array:
    """Each row less the one before it. The absent rows, which come last, give zero."""
    return jnp.where(_as_column(present[1:], values), values[1:] - values[:-1], 0)


def _as_column(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def index_where(flags: Array, index: Array, otherwise: int) -> Array:
    """``index`` where the flag is set, else ``otherwise``: stored, for the gathers that follow."""
    return optimization_barrier(jnp.where(flags, index, otherwise))


def nearest_flags(flags: Array) -> tuple[Array, Array]:
    """For each position, the last flag at or before it and the first flag after it.

    Where there is none, these are -1 and n. Under JAX, flags are packed 32 to a word and
    found by counting zero bits, which leaves a running maximum over few words.
    """
    n = flags.shape[0]
    if on_host(flags):
        places, seen = np.concatenate([[-1], np.flatnonzero(flags), [n]]), np.cumsum(flags)
        return places[seen], places[1:][seen]
    lane = jnp.arange(_WORD, dtype=jnp.uint32)[None, :]
    bits = jnp.pad(flags, (0, -n % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    words = jnp.sum(bits << lane, axis=1, dtype=jnp.uint32)[:, None]
    base = _WORD * positions(words.shape[0])[:, None]

    def highest(word: Array, otherwise: Array | int) -> Array:
        return jnp.where(word != 0, base + 31 - lax.clz(word).astype(jnp.int32), otherwise)

    def lowest(word: Array, otherwise: Array | int) -> Array:
        return highest(word & -word, otherwise)

    # One running maximum serves both directions, which halves the compilation.
    ends = jnp.concatenate([highest(words, -1), (n - 1 - lowest(words, n))[::-1]], axis=1)
    running = _highest_before(ends)
    upto = jnp.uint32(0xFFFFFFFF) >> (31 - lane)
    before = highest(words & upto, running[:, :1])
    after = lowest(words & ~upto, n - 1 - running[::-1, 1:])
    return optimization_barrier((before.reshape(-1)[:n], after.reshape(-1)[:n]))


def _highest_before(values: Array) -> Array:
    """For each row, the highest in each column among the rows before it, and at least -1."""
    if len(values) > _FEW_WORDS:
        return lax.cummax(jnp.pad(values[:-1], ((1, 0), (0, 0)), constant_values=-1), axis=0)
    row = positions(len(values))
    return jnp.where((row[:, None] < row[None, :])[:, :, None], values[:, None], -1).max(axis=0)

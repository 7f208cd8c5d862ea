"""Gathers, counts and neighbour search, in the forms that XLA runs fastest."""

import jax.numpy as jnp
from jax import Array, lax

_WORD = 32


def positions(n: int) -> Array:
    """0, 1, ..., n - 1 as 32-bit integers."""
    return jnp.arange(n, dtype=jnp.int32)


def take(values: Array, index: Array) -> Array:
    """Rows of ``values``. An index of -1, which marks padding, reads the first row."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def sum_runs(values: Array, run: Array, size: int) -> Array:
    """Sums of the values by their ``run``, a rising number in [0, size)."""
    totals = jnp.zeros((size, *values.shape[1:]), values.dtype).at[run]
    return totals.add(values, indices_are_sorted=True, mode="clip", wrap_negative_indices=False)


def count(flags: Array) -> Array:
    """How many flags are set."""
    return jnp.sum(flags, dtype=jnp.int32)


def nearest_flags(flags: Array) -> tuple[Array, Array]:
    """For each position, the last flag at or before it and the first flag after it.

    Where there is none, these are -1 and n. Flags are packed 32 to a word and
    found by counting zero bits, which leaves a running maximum over few words.
    """
    n = flags.shape[0]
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
    seen = lax.cummax(jnp.pad(ends[:-1], ((1, 0), (0, 0)), constant_values=-1), axis=0)
    upto = jnp.uint32(0xFFFFFFFF) >> (31 - lane)
    before = highest(words & upto, seen[:, :1])
    after = lowest(words & ~upto, n - 1 - seen[::-1, 1:])
    return before.reshape(-1)[:n], after.reshape(-1)[:n]

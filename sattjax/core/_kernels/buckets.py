"""A sort in linear time, for one CPU core.

XLA compiles a loop that touches a few scalars in each turn to a single machine
function. These loops rely on that: on a GPU or under ``vmap`` they would crawl.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
#: Eight buckets are counted in the bytes of a word. A product with this gives their running sums.
_EVERY_BYTE = 0x0101010101010101
#: With more keys than this in the typical key's word, a comparison sort is faster.
_CROWDED = 40


def bucket_sort(keys: Array, place: Array, present: Array, filler: int) -> Array:
    """The present keys in order, and then ``filler``, which must exceed them.

    ``place`` guesses each key's quantile, in [0, 1]. The guess decides only the speed.
    """
    n_words = len(keys) // 2 + 1
    bucket = jnp.clip((place * (8 * n_words)).astype(jnp.int32), 0, 8 * n_words - 1)
    # The absent are counted in a spare word, where overflow does no harm.
    bucket = lax.optimization_barrier(jnp.where(present, bucket, 8 * n_words))
    counts, arrival = _count(bucket, n_words + 1)
    sums = counts[:-1] * jnp.uint64(_EVERY_BYTE)
    totals = (sums >> 56).astype(jnp.int32)
    size = jnp.sum(present, dtype=jnp.int64)
    # A word that overflowed has lost some of its count.
    roomy = (jnp.sum(totals) == size) & (jnp.sum(totals.astype(jnp.int64) ** 2) <= _CROWDED * size)

    def by_bucket() -> Array:
        starts = _running_sum(totals) - totals
        before, within = (a.at[bucket >> 3].get(mode="clip") for a in (starts, sums - counts[:-1]))
        slot = jnp.where(present, before + _byte(within, bucket) + arrival - 1, len(keys))
        rough = jnp.full_like(keys, filler).at[slot]
        return _insertion_sort(rough.set(keys, mode="drop", wrap_negative_indices=False))

    result: Array = lax.cond(roomy, by_bucket, lambda: lax.sort(jnp.where(present, keys, filler)))
    return result


def _running_sum(values: Array) -> Array:
    def add(i: Array, sums: Array) -> Array:
        return _put(sums, i, _get(sums, i) + _get(sums, i - 1))

    return _loop(1, len(values), add, values)


def _count(bucket: Array, n_words: int) -> tuple[Array, Array]:
    """How many keys each bucket has, and how many it had once each key had joined it."""

    def join(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, arrival = state
        mine = _get(bucket, i)
        counts = _put(counts, mine >> 3, _get(counts, mine >> 3) + (1 << _shift(mine)))
        return counts, _put(arrival, i, _byte(_get(counts, mine >> 3), mine))

    return _loop(0, len(bucket), join, (jnp.zeros(n_words, jnp.uint64), jnp.zeros_like(bucket)))


def _insertion_sort(keys: Array) -> Array:
    def insert(i: Array, keys: Array) -> Array:
        key = _get(keys, i)
        hole, keys = lax.while_loop(
            lambda s: (s[0] > 0) & (_get(s[1], s[0] - 1) > key),
            lambda s: (s[0] - 1, _put(s[1], s[0], _get(s[1], s[0] - 1))),
            (i, keys),
        )
        return _put(keys, hole, key)

    return _loop(1, len(keys), insert, keys)


def _shift(bucket: Array) -> Array:
    return (8 * (bucket & 7)).astype(jnp.uint64)


def _byte(word: Array, bucket: Array) -> Array:
    return (word >> _shift(bucket)).astype(jnp.int32) & 255


def _loop(start: int, stop: int, step: Callable[[Array, T], T], state: T) -> T:
    end: tuple[Array, T] = lax.while_loop(
        lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), (jnp.int32(start), state)
    )
    return end[1]


def _get(values: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(values, i, keepdims=False, allow_negative_indices=False)


def _put(values: Array, i: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, i, 0, allow_negative_indices=False)

"""Fast sorting.

On a CPU, XLA sorts one integer operand about eight times as fast as floats with an index. So
values are rounded to whole numbers, and the row number rides in the low bits.

A GPU sorts by radix only with one key and at most one payload, on the last axis, and in batches
only if they are long and many: for 64-bit keys, about 16,384 keys in each of 46 to 160 sorts.
Otherwise its sort is bitonic. Both are cheaper in 32 bits, so there a key that fits in 32 bits
carries the row as a payload. This comes from XLA's source: nothing has run on a GPU.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import (
    NO_SHORTCUTS,
    Array,
    Shortcuts,
    namespace,
    on_host,
    optimization_barrier,
    repeat,
    stop_gradient,
)
from .indexing import count, nearest_flags, place, positions, take
from .meshes import vary_like
from .reductions import largest

#: More bits than this would separate residuals that differ only by rounding.
_FINEST = 42
#: In float64, rounded values this close count as equal, since equal values can round apart.
SLACK = 1


def sort_keys(keys: Array, rows: Array | None = None, n: int = 0) -> tuple[Array, Array]:
    """Sort non-negative integers, carrying along ``rows``, which lie in [0, n).

    Without ``rows`` this is a stable sort that returns the old positions.
    """
    if rows is None:
        rows, n = positions(len(keys), namespace(keys)), len(keys)
    if on_host(keys):
        return _unpack(np.sort(_pack(keys, rows, n)), n)

    def with_payload() -> tuple[Array, Array]:
        found, order = lax.sort((jnp.asarray(keys), jnp.asarray(rows)), num_keys=1, is_stable=True)
        return found, order

    def in_one_word() -> tuple[Array, Array]:
        found, order = _unpack(lax.sort(jnp.asarray(_pack(keys, rows, n)), is_stable=True), n)
        return found.astype(keys.dtype), order

    if keys.dtype.itemsize == 8:
        return in_one_word()
    if jax.dtypes.canonicalize_dtype(np.int64) == np.int32:
        return with_payload()
    found: tuple[Array, Array] = lax.platform_dependent(cpu=in_one_word, default=with_payload)
    return found


def sort_by_keys(order: Array, keys: list[Array]) -> Array:
    """These rows, sorted by the first key and then by each of the others. Ties keep their order."""
    if not on_host(order):
        # A radix sort: one stable pass for each key, the least significant first.
        xp = namespace(order)
        stacked = xp.stack(keys[::-1])
        return repeat(
            len(keys),
            lambda i, at: take(at, sort_keys(take(stacked[i], at))[1]),
            vary_like(order, keys),
            xp,
        )
    # NumPy, whose shapes may vary, reads a later key only where the first one ties.
    first, moved = sort_keys(keys[0][order])
    order, same = order[moved], first[1:] == first[:-1]
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    rows = order[tied]
    for key in reversed(keys):
        rows = rows[sort_keys(key[rows])[1]]
    order[tied] = rows
    return order


def _pack(keys: Array, rows: Array, n: int) -> Array:
    return keys.astype(np.int64) << n.bit_length() | rows.astype(np.int64)


def _unpack(packed: Array, n: int) -> tuple[Array, Array]:
    rows = packed & ((1 << n.bit_length()) - 1)
    # NumPy indexes with 64 bits, and would convert anything else at each use.
    return packed >> n.bit_length(), rows if on_host(rows) else rows.astype(np.int32)


def quantise(values: Array, present: Array, bits: int) -> Array:
    """Round to integers in [0, 2**bits), keeping the order of the present rows."""
    xp = namespace(values)
    values = xp.where(present, stop_gradient(values), 0)
    reach, half = largest(xp.abs(values)), 1 << (bits - 1)
    steps = xp.floor(values * (0.999 * half / xp.where(reach > 0, reach, 1)))
    return steps.astype(np.int32 if bits < 32 else np.int64) + half


def _rounding_bits(n: int) -> int:
    """The bits of a rounded float64 value, beside a row number below n and two flags."""
    return min(_FINEST, 61 - n.bit_length())


def sort_rounded(values: np.ndarray, labels: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's ``sort_rows``: the rounded values in order, and their labels, which are below 2n."""
    reach, half = max(values.max(), -values.min()) or 1, 1 << (_rounding_bits(n) - 1)
    keys, shift = np.floor(values * (0.999 * half / reach)).astype(np.int64), n.bit_length() + 1
    keys += half
    keys <<= shift
    keys |= labels
    keys.sort()
    return keys >> shift, keys & ((1 << shift) - 1)


class Ordering(NamedTuple):
    """Rows in order of their residual, with the absent ones last."""

    row: Array
    #: The residual, rounded to a whole number on a fine scale.
    rounded: Array
    present: Array
    #: A flag that the sort carried along: the treated in matching, and the controls in
    #: differencing. No absent row has it.
    marked: Array
    #: Rounded residuals this close count as equal.
    slack: int

    @property
    def unmarked(self) -> Array:
        """The present rows without the flag."""
        return self.present & ~self.marked

    def starts(self) -> Array:
        """True at the first row of each run of tied residuals, and at every absent row."""
        apart = self.rounded[1:] - self.rounded[:-1] > self.slack
        return jnp.concatenate([jnp.ones(1, bool), apart]) | ~self.present

    def repeats_only(self) -> Array:
        """Whether every tie is between copies of one row, and so cannot matter."""
        tied = (self.rounded[1:] - self.rounded[:-1] <= self.slack) & self.present[1:]
        return count(tied & (self.row[1:] != self.row[:-1])) == 0

    def rounded_at(self, position: Array) -> Array:
        """The rounded residuals at these positions in the order."""
        return optimization_barrier(take(self.rounded, position))

    def gather(self, table: Array) -> Array:
        """The rows of a table, in this order."""
        return optimization_barrier(take(table, self.row))


def sort_rows(
    residual: Array, rows: Array, present: Array, marked: Array, shortcuts: Shortcuts = NO_SHORTCUTS
) -> Ordering:
    """Sort the present among these row numbers by ``residual``, carrying a flag for each.

    With ``shortcuts.native``, the absent entries all get row 0.
    """
    n, rows = len(residual), jnp.maximum(rows, 0)
    values, exact = optimization_barrier(take(residual, rows)), residual.dtype == np.float64
    bits = _rounding_bits(max(n, len(rows))) if exact else 29
    rounded = quantise(values, present, bits)
    keys: Array = jnp.where(present, rounded << 1 | marked.astype(rounded.dtype), 2 << bits)
    if shortcuts.native:
        guess, last = _rough_quantile(values, present), 2 << bits << n.bit_length()
        keys, row = _unpack(bucket_sort(_pack(keys, rows, n), guess, present, last), n)
    else:
        keys, row = sort_keys(keys, rows, n)
    rounded = keys >> 1
    # Float32 is too coarse for slack: it would chain a dense stretch into one tie.
    return Ordering(row, rounded, rounded < 1 << bits, keys & 1 == 1, slack=SLACK if exact else 0)


def sort_by_residual(residual: Array, present: Array, marked: Array) -> Ordering:
    """``sort_rows`` over every row."""
    return sort_rows(residual, positions(len(residual)), present, marked)


def _rough_quantile(residual: Array, present: Array) -> Array:
    """A rising map to [0, 1] that spreads values about zero evenly, whatever their tails."""
    values = jnp.where(present, stop_gradient(residual), 0)
    scale = 2 * abs(values).sum() / count(present).astype(values.dtype)
    return 0.5 + 0.5 * values / (scale + abs(values))


class Ranking(NamedTuple):
    """Where each row's value lies among the others."""

    #: Rows with equal values have the same label. Labels rise with the value, from zero.
    #: In NumPy they leave no gaps.
    label: Array
    #: The share of the rows that lie below, with those that tie counted as half.
    share_below: Array


def rank(values: Array, present: Array, apart: Array | None = None) -> Ranking:
    """Rank the present rows. Two rows tie only if they have the same flag in ``apart``."""
    xp, n = namespace(values), len(values)
    bits = _rounding_bits(n) if values.dtype == np.float64 else 29
    keys = quantise(values, present, bits) << 1
    keys = keys if apart is None else keys | apart.astype(keys.dtype)
    keys, order = sort_keys(xp.where(present, keys, 2 << bits))
    opens = xp.concatenate([xp.ones(1, bool), keys[1:] != keys[:-1]])
    start, stop = nearest_flags(opens)
    share = (start + stop).astype(values.dtype) / (
        2 * xp.maximum(count(present), 1).astype(values.dtype)
    )
    label = np.cumsum(opens, dtype=np.int32) - 1 if on_host(opens) else start
    return Ranking(place(label, order), xp.where(present, place(share, order), 0.5))


def quantile(
    values: Array, present: Array, probabilities: Array, shortcuts: Shortcuts = NO_SHORTCUTS
) -> Array:
    """Interpolated quantiles of the present values, differentiable in them."""
    xp, last = namespace(values), namespace(values).maximum(count(present) - 1, 0)
    exact = probabilities * last.astype(values.dtype)
    under = xp.floor(exact).astype(np.int32)
    places = xp.minimum(xp.stack([under, under + 1]), last)
    if on_host(values):
        low, high = np.sort(values[present] if present.any() else values[:1])[places]
    else:
        order = sort_rows(values, positions(len(values)), present, ~present, shortcuts)
        low, high = take(values, take(order.row, places))
    return low + (exact - under.astype(values.dtype)) * (high - low)


# A sort in linear time, for one CPU core.
# XLA compiles a loop that touches a few scalars in each turn to a single machine function. These
# loops rely on that: on a GPU or under ``vmap`` they would crawl.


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

    empty: tuple[Array, Array] = jnp.zeros(n_words, jnp.uint64), jnp.zeros_like(bucket)
    return _loop(0, len(bucket), join, empty)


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

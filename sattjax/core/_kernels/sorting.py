"""Fast sorting.

XLA sorts one integer operand about eight times as fast as floats with an index,
and that is also the form a GPU sorts by radix. So values are rounded to integer
levels, and the row number rides in the low bits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .buckets import bucket_sort
from .indexing import count, positions, take

#: Finer levels than this would separate residuals that differ only by rounding.
_FINEST = 42


def _key_type() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def sort_keys(keys: Array, rows: Array | None = None, n: int = 0) -> tuple[Array, Array]:
    """Sort non-negative integers, carrying along ``rows``, which lie in [0, n).

    Without ``rows`` this is a stable sort that returns the old positions.
    """
    if rows is None:
        rows, n = positions(len(keys)), len(keys)
    if _key_type() == np.int32:
        keys, order = lax.sort((keys, rows), num_keys=1, is_stable=True)
        return keys, order
    return _unpack(lax.sort(_pack(keys, rows, n), is_stable=True), n)


def _pack(keys: Array, rows: Array, n: int) -> Array:
    return keys.astype(jnp.int64) << n.bit_length() | rows.astype(jnp.int64)


def _unpack(packed: Array, n: int) -> tuple[Array, Array]:
    return packed >> n.bit_length(), (packed & ((1 << n.bit_length()) - 1)).astype(jnp.int32)


def quantise(values: Array, present: Array, bits: int) -> Array:
    """Round to integers in [0, 2**bits), keeping the order of the present rows."""
    values = jnp.where(present, lax.stop_gradient(values), 0)
    reach = jnp.max(jnp.abs(values))
    half = 1 << (bits - 1)
    steps = jnp.floor(values * (0.999 * half / jnp.where(reach > 0, reach, 1)))
    return steps.astype(jnp.int32 if bits < 32 else jnp.int64) + half


class Ordering(NamedTuple):
    """Rows in order of their residual, with the absent ones last."""

    row: Array
    level: Array
    present: Array
    marked: Array
    #: Levels this close count as equal.
    slack: int

    def starts(self) -> Array:
        """True at the first row of each run of tied residuals, and at every absent row."""
        gap = jnp.diff(self.level, prepend=-self.slack - 1)
        return (gap > self.slack) | ~self.present

    def repeats_only(self) -> Array:
        """Whether every tie is between copies of one row, and so cannot matter."""
        tied = (self.level[1:] - self.level[:-1] <= self.slack) & self.present[1:]
        return count(tied & (self.row[1:] != self.row[:-1])) == 0


def sort_by_residual(
    residual: Array,
    present: Array,
    marked: Array,
    rows: Array | None = None,
    n: int = 0,
    *,
    native: bool = False,
) -> Ordering:
    """Sort the present entries, carrying a flag and their ``rows`` as in ``sort_keys``.

    ``native`` is as in ``Shortcuts``. With it, the absent entries all get row 0.
    """
    if rows is None:
        rows, n = positions(len(residual)), len(residual)
    exact = residual.dtype == np.float64
    bits = min(_FINEST, 61 - max(n, len(residual)).bit_length()) if exact else 29
    level = jnp.where(present, quantise(residual, present, bits), 1 << bits)
    keys = level << 1 | marked.astype(level.dtype)
    if native:
        place, last = _rough_quantile(residual, present), 2 << bits << n.bit_length()
        keys, row = _unpack(bucket_sort(_pack(keys, rows, n), place, present, last), n)
    else:
        keys, row = sort_keys(keys, rows, n)
    # Float32 levels are too coarse for slack: it would chain a dense stretch into one tie.
    return Ordering(row, keys >> 1, keys >> 1 < 1 << bits, keys & 1 == 1, slack=int(exact))


def _rough_quantile(residual: Array, present: Array) -> Array:
    """A rising map to [0, 1] that spreads values about zero evenly, whatever their tails."""
    values = jnp.where(present, lax.stop_gradient(residual), 0)
    scale = 2 * jnp.sum(jnp.abs(values)) / count(present).astype(values.dtype)
    return 0.5 + 0.5 * values / (scale + jnp.abs(values))


def quantile(values: Array, present: Array, probabilities: Array) -> Array:
    """Interpolated quantiles of the present values, differentiable in them."""
    row = sort_by_residual(values, present, jnp.zeros_like(present)).row
    last = jnp.maximum(jnp.sum(present, dtype=jnp.int32) - 1, 0)
    place = probabilities * last.astype(values.dtype)
    under = jnp.floor(place).astype(jnp.int32)
    low, high = (take(values, take(row, jnp.minimum(i, last))) for i in (under, under + 1))
    return low + (place - under.astype(values.dtype)) * (high - low)

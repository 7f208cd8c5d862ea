"""Which rows go in which fold, for random splits, given folds and resamples.

A split is an array with one line of row numbers for each fold, padded with -1.
Units are dealt like cards in order of stratum, so every fold gets its share of
both arms, and its controls come first.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.indexing import nearest_flags, positions, take
from .._kernels.linalg import dot
from .._kernels.sorting import sort_keys
from .._kernels.words import below, random_words
from .canonical import LARGE, ranked
from .preparing import Sample
from .status import Status, unless


class Capacity(NamedTuple):
    """Static bounds on a fold's size. Tight ones save time; a breach sets the status.

    ``rows`` matters with clusters or given folds, where sizes vary; None allows for
    any size in a split, and for twice the sample in an unsplit resample. ``controls``
    bounds the controls in a fold of unclustered rows; None allows any number.
    """

    rows: int | None = None
    controls: int | None = None


class Folds(NamedTuple):
    """The row numbers in each fold, and whether they all fitted."""

    rows: Array
    status: Array


def _fold_length(n_units: int, n_folds: int) -> int:
    """Room for a fold's share, rounded up to whole vectors."""
    return 32 * -(-n_units // (32 * n_folds))


def deal(n_units: int, n_folds: int) -> Array:
    """Slot j goes to fold j mod ``n_folds``."""
    return (
        n_folds * positions(_fold_length(n_units, n_folds))[None, :] + positions(n_folds)[:, None]
    )


def shuffle_and_deal(key: Array, strata: Array, n_units: int, n_folds: int) -> Array:
    """Deal the units after shuffling each stratum."""
    slots = deal(n_units, n_folds)
    if n_folds == 1:
        return jnp.where(slots < strata[-1], slots, -1)
    unit = positions(n_units)
    noise = (random_words(key, unit)[0] >> 3).astype(jnp.int32)
    _, order = sort_keys(ranked(stratum_of(unit, strata), noise))
    return jnp.where(slots < strata[-1], take(order, slots), -1)


def resample(key: Array, strata: Array, slots: Array) -> tuple[Array, Array]:
    """Draw as many units as there are, with replacement, in order of stratum.

    The first words give the multinomial count of each stratum, and the second pick
    units within it. That has the law of plain resampling, with no need to sort.
    Returns the unit in each slot and where the strata end.
    """
    first, second = random_words(key, slots)
    live = slots < strata[-1]
    # Stored once, or XLA draws the words again for each count.
    trial = lax.optimization_barrier(jnp.where(live, below(first, strata[-1]), strata[-1]))
    ends = jnp.stack([*(jnp.sum(trial < strata[i], dtype=jnp.int32) for i in range(3)), strata[3]])
    low, high = jnp.int32(0), strata[0]
    for i in range(3):
        low, high = (jnp.where(slots < ends[i], a, strata[j]) for a, j in ((low, i), (high, i + 1)))
    return jnp.where(live, low + below(second, high - low), -1), ends


def resample_sorted(key: Array, total: Array, slots: Array) -> Array:
    """Draw ``total`` units with replacement, in rising order within each line of ``slots``.

    Running sums of exponential gaps, scaled by the sum of one more, are sorted uniforms.
    """

    def gaps(words: Array) -> Array:
        return -jnp.log((words.astype(jnp.float64) + 0.5) / 2**32)

    live = slots < total
    steps = jnp.where(live, gaps(lax.optimization_barrier(random_words(key, slots)[0])), 0)
    # A product with a triangle sums each 16 faster than XLA's running sum does.
    blocks = steps.reshape(len(slots), -1, 16)
    within = dot(blocks.reshape(-1, 16), jnp.triu(jnp.ones((16, 16)))).reshape(blocks.shape)
    ends = jnp.cumsum(within[:, :, -1], axis=1)
    sums = within + jnp.pad(ends[:, :-1], ((0, 0), (1, 0)))[:, :, None]
    scale = total / (ends[:, -1:] + gaps(random_words(key, slots[:, :1])[1]))
    units = (sums.reshape(slots.shape) * scale).astype(jnp.int32)
    return jnp.where(live, jnp.minimum(units, total - 1), -1)


def unit_rows(sample: Sample, units: Array, capacity: Capacity) -> Folds:
    """Replace each unit by its rows."""
    clusters = sample.clusters
    if clusters is None:
        return Folds(units, jnp.int32(0))
    room = capacity.rows or len(sample.order) * (2 if len(units) == 1 else 1)

    def expand(members: Array) -> tuple[Array, Array]:
        size = jnp.where(members >= 0, take(clusters.size, members), 0)
        end = jnp.cumsum(size, dtype=jnp.int32)
        opening = jnp.where(size > 0, end - size, room)
        start = jnp.full(room, -1, jnp.int32)
        start = start.at[opening].set(take(clusters.start, members), mode="drop")
        opened, _ = nearest_flags(start >= 0)
        slot = positions(room)
        return jnp.where(slot < end[-1], take(start, opened) + slot - opened, -1), end[-1]

    rows, used = jax.vmap(expand)(units)
    return Folds(rows, unless(jnp.all(used <= room), Status.OVER_CAPACITY))


def deal_in_threes(key: Array, strata: Array, n_units: int) -> Array:
    """Deal each three neighbouring units in a random order, which needs no sort."""
    triple = positions(_fold_length(n_units, 3))[None, :]
    first, second = random_words(key, triple)
    start, stride = below(first, jnp.int32(3)), 1 + (second & 1).astype(jnp.int32)
    units = 3 * triple + lax.rem(start + stride * positions(3)[:, None], jnp.int32(3))
    return jnp.where(units < strata[-1], units, -1)


def random_folds(key: Array, sample: Sample, n_folds: int, capacity: Capacity) -> Folds:
    """One random split of the sample."""
    strata, n_units = sample.strata, sample.n_units
    shuffled = functools.partial(shuffle_and_deal, key, strata, n_units, n_folds)
    if n_folds == 1:
        return unit_rows(sample, shuffled(), capacity)
    units = _in_stored_order(sample, lambda: deal_in_threes(key, strata, n_units), shuffled)
    return unit_rows(sample, units, capacity)


def resampled_folds(key: Array, sample: Sample, n_folds: int) -> Array:
    """The units in each fold of one resample."""
    strata, slots = sample.strata, deal(sample.n_units, n_folds)
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        return resample(key, strata, slots)[0]
    return _in_stored_order(
        sample,
        lambda: resample_sorted(key, strata[-1], slots),
        lambda: resample(key, strata, slots)[0],
    )


def _in_stored_order(
    sample: Sample, ordered: Callable[[], Array], otherwise: Callable[[], Array]
) -> Array:
    """Large samples are read in stored order, unless an arm is so small that a fold may miss it."""
    if sample.clusters is not None or sample.n_units < LARGE:
        return otherwise()
    controls, mixed, treated, total = sample.strata
    plenty = (total >= LARGE) & (jnp.minimum(controls, treated - mixed) >= 1000)
    units: Array = lax.cond(plenty, ordered, otherwise)
    return units


def given_folds(sample: Sample, labels: Array, capacity: Capacity) -> Folds:
    """The split that puts the caller's row i in fold ``labels[i]``."""
    room = capacity.rows or len(labels)
    labels, present = take(labels, sample.order), sample.rows.weight > 0
    known = (labels == 0) | (labels == 1) | (labels == 2)
    labels = jnp.where(present & known, labels.astype(jnp.int32), 3)
    _, order = sort_keys(labels)
    size = jnp.sum(labels[None, :] == positions(3)[:, None], axis=1, dtype=jnp.int32)[:, None]
    slot = positions(room)[None, :]
    rows = jnp.where(slot < size, take(order, jnp.cumsum(size, axis=0) - size + slot), -1)
    status = jnp.maximum(
        unless(jnp.all(known | ~present), Status.BAD_INPUT),
        unless(jnp.all(size <= room), Status.OVER_CAPACITY),
    )
    return Folds(rows, status)


def stratum_of(unit: Array, strata: Array) -> Array:
    """The stratum of each stored unit."""
    first, *rest = ((unit >= end).astype(jnp.int32) for end in strata)
    return sum(rest, first)

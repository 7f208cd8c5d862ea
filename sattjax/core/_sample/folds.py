"""Which rows go in which fold, for random splits, given folds and resamples.

A split is an array with a vector of row numbers for each fold, padded with -1.
Units are dealt like cards in order of stratum, so every fold gets its share of
both arms, and its controls come first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import (
    NO_SHORTCUTS,
    Array,
    Shortcuts,
    add_up,
    cond,
    namespace,
    optimization_barrier,
    put,
    scalar,
    vmap,
)
from .._kernels.indexing import count, nearest_flags, positions, take
from .._kernels.linalg import dot
from .._kernels.sorting import sort_keys
from .._kernels.words import below, random_words
from .preparing import LARGE, ranked
from .sample import Sample, Status, unless, worst

ROTATIONS = {
    "crossfit": ((0, 1, 2), (1, 2, 0), (2, 0, 1)),
    "single": ((0, 1, 2),),
    "none": ((0, 0, 0),),
}

#: From this mean on, a Poisson count is drawn as a normal one.
_MANY_COPIES = 1000


class Capacity(NamedTuple):
    """Static bounds on a fold's size. Tight ones save time; a breach sets the status."""

    #: The most rows in a fold. It matters with clusters or given folds, where sizes vary. None
    #: allows for any size in a split, and for twice the sample in an unsplit resample.
    rows: int | None = None
    #: The most controls in a fold of unclustered rows. None allows any number.
    controls: int | None = None


class SplitPlan(NamedTuple):
    """The static choices of a run over splits or resamples."""

    split: str
    capacity: Capacity = Capacity()
    shortcuts: Shortcuts = NO_SHORTCUTS
    #: Splits averaged within each draw of the pairs bootstrap.
    repeats: int = 1
    #: Splits vmapped together in a fit.
    lanes: int = 1

    @property
    def rotations(self) -> tuple[tuple[int, int, int], ...]:
        """The folds that fit the score, difference and match in each rotation."""
        return ROTATIONS[self.split]

    @property
    def n_folds(self) -> int:
        """How many folds a split has."""
        return 1 if self.split == "none" else 3


class Folds(NamedTuple):
    """The row numbers in each fold, and whether they all fitted."""

    rows: Array
    status: Array


def _fold_length(n_units: int, n_folds: int) -> int:
    """Room for a fold's share, rounded up to whole vectors."""
    return 32 * -(-n_units // (32 * n_folds))


def deal(n_units: int, n_folds: int, xp: Any = jnp) -> Array:
    """Slot j goes to fold j mod ``n_folds``."""
    turns = positions(_fold_length(n_units, n_folds), xp)
    return n_folds * turns[None, :] + positions(n_folds, xp)[:, None]


def shuffle_and_deal(key: Array, strata: Array, n_units: int, n_folds: int) -> Array:
    """Deal the units after shuffling each stratum."""
    xp = namespace(strata)
    slots = deal(n_units, n_folds, xp)
    if n_folds == 1:
        return xp.where(slots < strata[-1], slots, -1)
    unit = positions(n_units, xp)
    stratum = add_up((unit >= end).astype(np.uint8) for end in strata)
    _, order = sort_keys(ranked(stratum, random_words(key, unit)[0] >> 3))
    return xp.where(slots < strata[-1], take(order, slots), -1)


def deal_in_threes(key: Array, strata: Array, n_units: int) -> Array:
    """Deal each three neighbouring units in a random order, which needs no sort."""
    xp = namespace(strata)
    triple = positions(_fold_length(n_units, 3), xp)[None, :]
    first, second = random_words(key, triple)
    start, stride = below(first, scalar(np.int32(3))), 1 + (second & 1).astype(np.int32)
    turn = (start + stride * positions(3, xp)[:, None]).astype(np.uint32) % 3
    units = 3 * triple + turn.astype(np.int32)
    return xp.where(units < strata[-1], units, -1)


def random_folds(key: Array, sample: Sample, n_folds: int, capacity: Capacity) -> Folds:
    """One random split of the sample."""
    strata, n_units = sample.strata, sample.n_units
    shuffled = functools.partial(shuffle_and_deal, key, strata, n_units, n_folds)
    if n_folds == 1:
        return unit_rows(sample, shuffled(), capacity)
    units = _in_stored_order(sample, lambda: deal_in_threes(key, strata, n_units), shuffled)
    return unit_rows(sample, units, capacity)


def given_folds(sample: Sample, labels: Array, capacity: Capacity) -> Folds:
    """The split that puts stored row i in fold ``labels[i]``."""
    xp, room, present = namespace(labels), capacity.rows or len(labels), sample.rows.weight > 0
    known = (labels == 0) | (labels == 1) | (labels == 2)
    labels = xp.where(present & known, labels.astype(np.int32), 3)
    _, order = sort_keys(labels)
    size = xp.stack([count(labels == fold) for fold in range(3)])[:, None]
    slot = positions(room, xp)[None, :]
    rows = xp.where(slot < size, take(order, xp.cumsum(size, axis=0) - size + slot), -1)
    status = worst(
        unless((known | ~present).all(), Status.BAD_INPUT),
        unless((size <= room).all(), Status.OVER_CAPACITY),
    )
    return Folds(rows, status)


def resample(key: Array, strata: Array, slots: Array) -> tuple[Array, Array]:
    """Draw as many units as there are, with replacement, in order of stratum.

    The first words give the multinomial count of each stratum, and the second pick
    units within it. That has the distribution of plain resampling, with no need to sort.
    Returns the unit in each slot and where the strata end.
    """
    first, second = random_words(key, slots)
    live = slots < strata[-1]
    # Stored once, or XLA draws the words again for each count.
    trial = optimization_barrier(jnp.where(live, below(first, strata[-1]), strata[-1]))
    ends = jnp.stack([*(jnp.sum(trial < strata[i], dtype=jnp.int32) for i in range(3)), strata[3]])
    low, high = jnp.int32(0), strata[0]
    for i in range(3):
        low, high = (jnp.where(slots < ends[i], a, strata[j]) for a, j in ((low, i), (high, i + 1)))
    return jnp.where(live, low + below(second, high - low), -1), ends


def unit_counts(key: Array, strata: Array, n_units: int) -> Array:
    """How often a resample draws each unit, as integers."""
    drawn, _ = resample(key, strata, positions(n_units))
    return jnp.zeros(n_units, np.int32).at[drawn].add(1, mode="drop", wrap_negative_indices=False)


def resample_counts(key: Array, sample: Sample) -> Array:
    """How often a resample draws each row, or on average each of its copies.

    Copies are drawn Poisson times each, so that their number costs nothing. The size of the
    resample then varies, which changes no mean.
    """
    if (counts := sample.rows.counts) is not None and sample.clusters is None:
        # JAX's Poisson sampler is in float32, and fails at large means, where this is as good.
        normal = counts + jnp.sqrt(counts) * jax.random.normal(key, counts.shape, counts.dtype)
        drawn = jax.random.poisson(key, jnp.minimum(counts, _MANY_COPIES)).astype(counts.dtype)
        return jnp.where(counts < _MANY_COPIES, drawn, normal) / counts
    times = unit_counts(key, sample.strata, sample.n_units).astype(sample.rows.q.dtype)
    return times if sample.clusters is None else take(times, sample.clusters.label)


def resample_sorted(key: Array, total: Array, slots: Array) -> Array:
    """Draw ``total`` units with replacement, in rising order within each fold of ``slots``.

    Running sums of exponential spacings, scaled by the sum of one more, are sorted uniforms.
    """

    def spacings(words: Array) -> Array:
        return -jnp.log((words.astype(jnp.float64) + 0.5) / 2**32)

    live = slots < total
    steps = jnp.where(live, spacings(optimization_barrier(random_words(key, slots)[0])), 0)
    # A product with a triangle sums each 16 faster than XLA's running sum does.
    blocks = steps.reshape(len(slots), -1, 16)
    within = dot(blocks.reshape(-1, 16), jnp.triu(jnp.ones((16, 16)))).reshape(blocks.shape)
    ends = jnp.cumsum(within[:, :, -1], axis=1)
    sums = within + jnp.pad(ends[:, :-1], ((0, 0), (1, 0)))[:, :, None]
    scale = total / (ends[:, -1:] + spacings(random_words(key, slots[:, :1])[1]))
    units = (sums.reshape(slots.shape) * scale).astype(jnp.int32)
    return jnp.where(live, jnp.minimum(units, total - 1), -1)


def unit_rows(sample: Sample, units: Array, capacity: Capacity) -> Folds:
    """Replace each unit by its rows."""
    xp, clusters = namespace(units), sample.clusters
    if clusters is None:
        return Folds(units, xp.zeros((), np.int32))
    room = capacity.rows or len(clusters.label) * (2 if len(units) == 1 else 1)

    def expand(members: Array) -> tuple[Array, Array]:
        size = xp.where(members >= 0, take(clusters.size, members), 0)
        end = xp.cumsum(size, dtype=np.int32)
        opening = xp.where(size > 0, xp.minimum(end - size, room), room)
        start = put(xp.full(room + 1, -1, np.int32), opening, take(clusters.start, members))[:-1]
        opened, _ = nearest_flags(start >= 0)
        slot = positions(room, xp)
        return xp.where(slot < end[-1], take(start, opened) + slot - opened, -1), end[-1]

    rows, used = vmap(expand, units)
    return Folds(rows, unless((used <= room).all(), Status.OVER_CAPACITY))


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
    plenty = (total >= LARGE) & (controls >= 1000) & (treated - mixed >= 1000)
    return cond(plenty, ordered, otherwise)

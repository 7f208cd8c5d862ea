"""The mean of Algorithm 1 over random splits, and over the rotations of each."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._kernels.arrays import UNSET, Array, vmap
from ._kernels.indexing import (
    add_at,
    positions,
    take,
    take_last,
)
from ._kernels.linalg import ratio
from ._kernels.meshes import vary_like
from ._kernels.reductions import largest, sum_of
from ._kernels.words import child_keys
from ._matching import rotate
from ._sample.folds import Folds, SplitPlan, given_folds, random_folds
from ._sample.sample import Sample

#: The running sums of per-row values; and the beta, estimate and status of each run.
_Sums = list[Array]
_Found = tuple[Array, Array, Array]


class DrawInputs(NamedTuple):
    """What every draw of the pairs bootstrap reads."""

    sample: Sample
    #: For matching, tables that hold each row's values side by side: see ``_tuned/draw.py``.
    xy: Array = UNSET
    scores: Array = UNSET
    #: A ``FittedDrift``, where drift is allowed for.
    drift: Any = None


class SplitMeans(NamedTuple):
    """Means over every rotation of every split, in stored order."""

    beta: Array
    #: Each treated row's share of the estimate times its matched difference.
    weighted_difference: Array
    #: For each vector of target weights, the outcome weights from matching, and those through beta.
    compared: Array
    differenced: Array
    #: Each row's weight in the score regressions, beside an even share.
    score_share: Array | float
    #: The estimate of each split, and the worst status of any.
    estimates: Array
    status: Array


class Splits:
    """The splits of an estimate, traced. ``sattjax.fit`` has its own: ``_estimation/splits.py``."""

    def __init__(self, key: Array, labels: Array | None, repeats: int, plan: SplitPlan) -> None:
        """The key draws the folds, unless ``labels`` gives each row's, in the caller's order."""
        self.key, self.labels, self.repeats, self.plan = key, labels, repeats, plan

    @property
    def uneven(self) -> bool:
        """Whether some rows count for more than others in the score regressions."""
        return self.plan.split == "single" or self.labels is not None

    def keys(self, numbers: Array) -> Array:
        """The key of each of these splits."""
        return child_keys(self.key, numbers)

    def folds(self, sample: Sample, key: Array) -> Folds:
        """The split that has this key."""
        if self.labels is not None:
            return given_folds(sample, take(self.labels, sample.order), self.plan.capacity)
        return random_folds(key, sample, self.plan.n_folds, self.plan.capacity)

    def means(self, sample: Sample, targets: Array | None) -> SplitMeans:
        """The means over the splits. Each vector of ``targets`` multiplies the shares."""
        # Splits that only fill the last batch of lanes count for nothing.
        numbers = positions(self.plan.lanes * -(-self.repeats // self.plan.lanes))
        parts = (numbers < self.repeats).astype(sample.rows.q.dtype) / self.repeats
        xy = jnp.concatenate([sample.rows.x, sample.rows.y[None]]).T
        means = self.weighted_sums(sample, xy, targets, numbers, parts)
        return means._replace(estimates=means.estimates[: self.repeats])

    def weighted_sums(
        self, sample: Sample, xy: Array, targets: Array | None, numbers: Array, parts: Array
    ) -> SplitMeans:
        """The splits with these numbers, each times its part. ``plan.lanes`` run at a time."""
        lanes, n_vectors = self.plan.lanes, 1 if targets is None else len(targets)
        numbers, parts = (a.reshape(-1, lanes) for a in (numbers, parts / len(self.plan.rotations)))

        def add_rotations(
            folds: Array, part: Array, sums: _Sums, roles: Array
        ) -> tuple[_Sums, _Found]:
            run = functools.partial(self._rotation, sample, xy, targets)
            listed, found = vmap(run, folds[:, roles], part)
            return [
                _add_listed(total, *new) for total, new in zip(sums, listed, strict=True)
            ], found

        # Recomputing a split in the backward pass keeps its sorted folds out of memory.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add_splits(sums: _Sums, batch: tuple[Array, Array]) -> tuple[_Sums, _Found]:
            keys, part = batch
            folds = vmap(functools.partial(self.folds, sample), keys)
            add = functools.partial(add_rotations, folds.rows, part)
            sums, found = lax.scan(add, sums, np.array(self.plan.rotations, np.int32))
            beta, estimate, status = found
            status = jnp.where(part > 0, jnp.maximum(folds.status, status.max(axis=0)), 0)
            return sums, (beta.sum(axis=(0, 1)), estimate.mean(axis=0), status)

        heights = [1, n_vectors, n_vectors, *[1] * self.uneven]
        empty: _Sums = [jnp.zeros((height, len(xy)), xy.dtype) for height in heights]
        sums, (beta, estimates, status) = lax.scan(
            add_splits, vary_like(empty, xy), (self.keys(numbers), parts)
        )
        return SplitMeans(
            beta=sum_of(beta, 0),
            weighted_difference=sums[0][0],
            compared=sums[1],
            differenced=sums[2],
            score_share=sums[3][0] if self.uneven else 1.0,
            estimates=estimates.reshape(-1),
            status=largest(status),
        )

    def _rotation(
        self, sample: Sample, xy: Array, targets: Array | None, folds: Array, part: Array
    ) -> tuple[list[tuple[Array, Array]], _Found]:
        """One rotation's ``part`` of the means. Values come with their rows, to save memory."""
        found = rotate(sample, xy, folds, self.plan)
        third, share = found.matches.order.row, part * found.share
        shares = share[None] if targets is None else share * take_last(targets, third)
        matched, differenced = vmap(found.outcome_weights, shares)
        listed = [
            (third, (share * found.difference)[None]),
            (third, matched),
            (found.slopes.order.row, differenced),
        ]
        if self.uneven:
            weight, present = sample.rows.weight, folds[0] >= 0
            times = ratio(weight.sum(), jnp.where(present, take(weight, folds[0]), 0).sum())
            listed.append((folds[0], jnp.where(present, part * times, 0)[None]))
        estimate = sum_of(found.share * found.difference)
        return listed, (part * found.slopes.beta, estimate, found.status)


class KeptSplits(Protocol):
    """What the questions that follow a fit ask of its splits. The core's functions never do."""

    def weighted_differences(self, sample: Sample, outcomes: Array) -> Array:
        """``SplitMeans.weighted_difference`` alone, for each of many outcomes."""

    def means_of_each(self, samples: list[Sample]) -> list[SplitMeans]:
        """``Splits.means`` for all the treated, of samples that differ only in y."""

    def score_share(self, sample: Sample) -> Array | float:
        """``SplitMeans.score_share`` alone."""

    def beta_weights(self, sample: Sample) -> Array:
        """The weight of each outcome in each whitened coefficient of beta."""

    def weighted_distances(self, sample: Sample) -> Array:
        """Each treated row's share of the mean times its distance in residual to its match."""


def _add_listed(total: Array, rows: Array, values: Array) -> Array:
    """Add each lane's vectors of values to those of ``total``, at that lane's rows."""
    return add_at(total, rows.reshape(-1), values.swapaxes(0, 1).reshape(len(total), -1))


def count_splits(split: str, repeats: int | None, labelled: bool, n: int) -> int:
    """By default 100 up to 10,000 rows, falling with the root of n to 10 at a million."""
    if split == "none" or labelled:
        return 1
    return repeats or (1 if split == "single" else min(100, max(10, round(1e4 / max(n, 1) ** 0.5))))

"""A fit's splits in NumPy, which keep what they found for the questions that follow the fit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._matching.splits import SplitMeans, Splits
from .._sample.sample import Sample
from .._sample.status import Status
from . import tallies
from .rotations import KnownRotation, RowMajor, find_rotations

#: The splits are kept if they hold no more than this, and otherwise found again for each question.
KEPT_BYTES = 1 << 28
#: A split holds about this much for each row: 4 for a control and 8 for a treated row, plus ties.
_BYTES_A_ROW = 10


class _Split(NamedTuple):
    """One split. If it failed, it has no rotations."""

    rotations: list[KnownRotation]
    status: int


class _Kept(NamedTuple):
    """The rotations of every split, and the arrays that decided them."""

    design: list[np.ndarray]
    splits: list[_Split]


@dataclasses.dataclass(frozen=True)
class HostSplits(Splits):
    """``Splits`` on NumPy arrays."""

    #: At most one entry. It is replaced whole, so threads may share it.
    _kept: list[_Kept] = dataclasses.field(default_factory=list, repr=False, compare=False)

    def run_jobs(
        self, job: Callable[[Any], Any], items: Iterable[Any], n: int, width: int
    ) -> Iterator[Any]:
        """``map``, for jobs that hold about n by ``width`` numbers. A fit runs them on threads."""
        return map(job, items)

    def means(self, sample: Sample, outcomes: list[Any], emphasis: Any) -> list[SplitMeans]:
        """As ``Splits.means``. The outcomes share their weights, so more of them cost little."""
        (d, n), k = sample.rows.x.shape, len(outcomes)
        factors = [None] if emphasis is None else emphasis
        cells = None if emphasis is None else tallies.Cells.of(emphasis, sample.rows.treated_weight)
        add = functools.partial(
            tallies.add_effects, outcomes=np.column_stack(outcomes), emphasis=cells or factors
        )
        of_weights = (len(factors), n) if cells is None else (n, cells.holds.shape[1])
        shapes = [(d, k), (n, k), of_weights, of_weights]
        (betas, weighted, compared, differenced), each, status = self._mean(sample, add, shapes)
        if cells is not None:
            compared, differenced = cells.holds @ compared.T, cells.holds @ differenced.T
        share = self._mean(sample, tallies.add_score_shares, [(n,)])[0][0] if self.uneven else 1.0
        estimates = np.full((self.repeats, k), np.nan) if status else np.mean(each, axis=1)
        return [
            SplitMeans(
                betas[:, j], weighted[:, j], compared, differenced, share, estimates[:, j], status
            )
            for j in range(k)
        ]

    def weighted_differences(self, sample: Sample, outcomes: np.ndarray) -> np.ndarray:
        """``SplitMeans.weighted_difference`` alone, for each of many outcomes."""
        (d, n), k = sample.rows.x.shape, len(outcomes)
        add = functools.partial(
            tallies.add_effects, outcomes=np.ascontiguousarray(outcomes.T), emphasis=[]
        )
        return self._mean(sample, add, [(d, k), (n, k), (0, n), (0, n)])[0][1].T

    def beta_weights(self, sample: Sample) -> np.ndarray:
        """The weight of each outcome in each whitened coefficient of beta."""
        return self._mean(sample, tallies.add_beta_weights, [sample.rows.x.T.shape])[0][0].T

    def weighted_distances(self, sample: Sample) -> np.ndarray:
        """Each treated row's share of the mean times its distance in residual to its match."""
        return self._mean(sample, tallies.add_distances, [sample.rows.q.shape])[0][0]

    def _mean(
        self, sample: Sample, add: Callable[..., Any], shapes: Sequence[tuple[int, ...]]
    ) -> tuple[list[np.ndarray], list[Any], np.int32]:
        """The mean over every rotation of what ``add`` adds, what it returned, and the status."""
        rows, row_major, n = sample.rows, RowMajor.of(sample), len(sample.order)
        design = jax.tree.leaves(
            (rows._replace(y=None, take_up=None), sample.strata, sample.clusters)
        )
        known = next((k.splits for k in self._kept if _all_equal(k.design, design)), None)
        keep = self.repeats * n * _BYTES_A_ROW <= KEPT_BYTES
        keys = self.keys(np.arange(self.repeats, dtype=np.int32))

        def job(numbers: range) -> tuple[list[np.ndarray], list[Any], list[_Split]]:
            totals, returned, splits = [np.zeros(shape) for shape in shapes], [], []
            for number in numbers:
                split = known[number] if known else self._find(row_major, keys[number])
                returned.append([add(totals, rotation, row_major) for rotation in split.rotations])
                splits.append(split if keep else _Split([], split.status))
            return totals, returned, splits

        width = len(rows.x) + len(rows.z) + sum(map(math.prod, shapes)) // n
        totals, returned, splits = [np.zeros(shape) for shape in shapes], [], []
        for parts, more_returned, more_splits in self.run_jobs(job, self._jobs(), n, width):
            for total, part in zip(totals, parts, strict=True):
                total += part
            returned += more_returned
            splits += more_splits
        if keep:
            self._kept[:] = [_Kept(design, splits)]
        for total in totals:
            total /= self.repeats * len(self.plan.rotations)
        return totals, returned, np.int32(max(split.status for split in splits))

    def _jobs(self) -> list[range]:
        """The splits of each job. They do not depend on the cores, or a sum's last bits would."""
        size = max(2, math.ceil(self.repeats / 16))
        return [range(self.repeats)[at : at + size] for at in range(0, self.repeats, size)]

    def _find(self, row_major: RowMajor, key: np.ndarray) -> _Split:
        folds = self.folds(row_major.sample, key)
        if folds.status:
            return _Split([], int(folds.status))
        # In rising order, a fold's rows are read as one stream. The last entry takes the padding.
        labels = np.full(len(row_major.x) + 1, -1, np.int8)
        for number, rows in enumerate(folds.rows):
            labels[rows] = number
        rising = [np.flatnonzero(labels[:-1] == number) for number in range(len(folds.rows))]
        found = find_rotations(row_major, rising, self.plan, keep_first=self.uneven)
        return _Split(found or [], Status.OK if found else Status.EMPTY_FOLD)


def _all_equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return len(first) == len(second) and all(
        a is b or np.array_equal(a, b) for a, b in zip(first, second, strict=True)
    )

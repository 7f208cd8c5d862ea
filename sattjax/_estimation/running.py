"""Run a fit's splits: at once in NumPy, or compiled where that repays the wait.

The choice depends on the data's size alone, so the same call always gives the same bits.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .._runtime import compiling, memory, threads
from ..core._kernels.words import as_key
from ..core._matching.splits import SplitMeans
from ..core._stages import FoldSource, Sample, SplitPlan, Splits
from ..core._tuned.splits import HostSplits
from . import tuning

#: With fewer rows, threads would only take turns at Python's lock.
_THREADED_ROWS = 40_000


def host_threads(rows: int, bytes_each: int) -> int:
    """How many NumPy jobs on so many rows to run side by side."""
    return threads.cores(bytes_each) if rows >= _THREADED_ROWS else 1


def host_splits(source: FoldSource, repeats: int, plan: SplitPlan) -> Splits:
    """The splits of a fit on NumPy arrays."""
    return _FitSplits(source, repeats, plan)


class _FitSplits(HostSplits):
    def run_jobs(
        self, job: Callable[[Any], Any], items: Iterable[Any], n: int, width: int
    ) -> Iterator[Any]:
        return threads.in_order(job, items, host_threads(n, memory.pass_bytes(n, width)))

    def means(self, sample: Sample, outcomes: list[Any], emphasis: Any) -> list[SplitMeans]:
        n, width = len(sample.order), len(sample.rows.x) + len(sample.rows.z)
        if n < tuning.COMPILED_ROWS or emphasis is not None or len(outcomes) > 1:
            return super().means(sample, outcomes, emphasis)
        return [self._compiled_means(sample.with_rows(y=outcomes[0]), memory.pass_bytes(n, width))]

    def _compiled_means(self, sample: Sample, bytes_each: int) -> SplitMeans:
        plan = tuning.compiled_plan(self.plan, sample, self.repeats, bytes_each)
        # Fresh working memory costs a third of a split, so a call runs two if there are two.
        size = max(min(2, self.repeats), plan.lanes)
        xy = compiling.aligned_zeros((len(sample.order), len(sample.rows.x) + 1), np.float64)
        xy[:, :-1], xy[:, -1] = sample.rows.x.T, sample.rows.y
        arrays = compiling.to_device((self.source, sample.with_rows(x=None, y=None), xy))

        def job(first: int) -> SplitMeans:
            # Every call has as many splits, so one program serves any number of them.
            numbers = np.arange(first, first + size, dtype=np.int32)
            parts = (numbers < self.repeats) / self.repeats
            return compiling.to_numpy(_weighted_sums(*arrays, numbers, parts, plan=plan))

        jobs = threads.in_order(job, range(0, self.repeats, size), threads.workers(bytes_each))
        means = functools.reduce(_add, jobs, jax.tree.map(np.copy, next(jobs)))
        return means._replace(estimates=means.estimates[: self.repeats])


def _add(total: SplitMeans, more: SplitMeans) -> SplitMeans:
    """The sum of two jobs. The long arrays of ``total`` are updated in place."""
    for name in ("weighted_difference", "compared", "differenced"):
        getattr(total, name)[...] += getattr(more, name)
    return total._replace(
        beta=total.beta + more.beta,
        score_share=total.score_share + more.score_share if np.ndim(more.score_share) else 1.0,
        estimates=np.append(total.estimates, more.estimates),
        status=max(total.status, more.status),
    )


@compiling.Program
def _weighted_sums(
    source: FoldSource, sample: Sample, xy: Any, numbers: Any, parts: Any, *, plan: SplitPlan
) -> SplitMeans:
    splits = Splits(source._replace(key=as_key(source.key)), len(numbers), plan)
    return splits.weighted_sums(sample, xy, None, numbers, parts)

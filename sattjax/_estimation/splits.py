"""A fit's splits, and the one place where a fit chooses between NumPy and compiled JAX.

The core's ``Splits`` are traced. Compiling them takes longer than many small fits, so a fit runs
them in NumPy unless the data are large. The choice depends on the size alone, and the same call
always gives the same bits. Every other stage of a fit runs the core's own source on NumPy arrays.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.study import Study
from .._runtime import backend, compiling, memory, threads
from .._runtime.compiling import size_class
from ..core import Capacity
from ..core._kernels.arrays import UNSET, Array, Shortcuts, Ties, scalar
from ..core._kernels.sorting import bucket_sort
from ..core._kernels.words import as_key, seed_words
from ..core._methods.method import Method
from ..core._sample.folds import SplitPlan
from ..core._sample.preparing import LARGE
from ..core._sample.sample import Sample, Status
from ..core._splits import DrawInputs, SplitMeans, Splits, count_splits
from ..core._tuned.draw import whole_vectors, widen
from ..core._tuned.rotations import (
    Cells,
    KnownRotation,
    RowMajor,
    add_beta_weights,
    add_distances,
    add_effects,
    add_outcome_weights,
    add_score_shares,
    find_rotations,
)

#: From this many rows, the estimate's splits are compiled.
COMPILED_ROWS = 1 << 19
#: The matches are kept if they hold no more than this, and otherwise found again for each question.
KEPT_BYTES = 1 << 28
#: A split holds about this much for each row: 4 for a control and 8 for a treated row, plus ties.
_BYTES_A_ROW = 10
#: With fewer rows, threads would only take turns at Python's lock.
_THREADED_ROWS = 40_000


def host_threads(rows: int, bytes_each: int) -> int:
    """How many NumPy jobs on so many rows to run side by side."""
    return threads.cores(bytes_each) if rows >= _THREADED_ROWS else 1


class _Split(NamedTuple):
    """One split. If it failed, it has no rotations."""

    rotations: list[KnownRotation]
    status: int


class FitSplits(Splits):
    """The splits of a fit. They keep their matches for the questions that follow it."""

    def __init__(
        self, key: Any, labels: Any, repeats: int, plan: SplitPlan, compiled: bool = False
    ) -> None:
        super().__init__(key, labels, repeats, plan)
        self.compiled = compiled
        #: The arrays that decided the matches, and the matches. Threads replace the pair whole.
        self._kept: tuple[list[np.ndarray], list[_Split]] = [], []

    @classmethod
    def of(cls, study: Study, sample: Sample, method: Method) -> "FitSplits":
        """As the user asked. The regression methods use every row at every step."""
        settings, folds, size = study.settings, study.scored.folds, len(sample.order)
        split = method.split_kind(settings.split)
        labels = None if folds is None or split == "none" else compiling.pad(folds, size)
        return cls(
            key=seed_words(settings.seed),
            labels=labels,
            repeats=count_splits(split, settings.repeats, labels is not None, study.n),
            plan=split_plan(study, split, tied=bool(sample.tied)),
            compiled=size >= COMPILED_ROWS,
        )

    def afresh(self) -> "FitSplits":
        """The same splits with no matches kept yet, and in NumPy, where they can be kept."""
        return FitSplits(self.key, self.labels, self.repeats, self.plan)

    def means(self, sample: Sample, targets: Any) -> SplitMeans:
        """As ``Splits.means``, but with target weights it finds only the outcome weights.

        Only the estimate itself is ever compiled, not its groups.
        """
        if self.compiled and targets is None:
            return self._compiled_means(sample)
        return self._numpy_means([sample], targets, only_weights=targets is not None)[0]

    def means_of_each(self, samples: list[Sample]) -> list[SplitMeans]:
        """The ``means`` of samples that differ only in y, from one pass over the matches."""
        return self._numpy_means(samples, None)

    def score_share(self, sample: Sample) -> Any:
        """Each row's weight in the score regressions, beside an even share."""
        if not self.uneven:
            return 1.0
        return self._mean(sample, add_score_shares, [sample.rows.q.shape])[0][0]

    def weighted_differences(self, sample: Sample, outcomes: np.ndarray) -> np.ndarray:
        """``SplitMeans.weighted_difference`` alone, for each of many outcomes."""
        (d, n), k = sample.rows.x.shape, len(outcomes)
        add = functools.partial(add_effects, outcomes=np.ascontiguousarray(outcomes.T), targets=[])
        return self._mean(sample, add, [(d, k), (n, k), (0, n), (0, n)])[0][1].T

    def beta_weights(self, sample: Sample) -> np.ndarray:
        """The weight of each outcome in each whitened coefficient of beta."""
        return self._mean(sample, add_beta_weights, [sample.rows.x.T.shape])[0][0].T

    def weighted_distances(self, sample: Sample) -> np.ndarray:
        """Each treated row's share of the mean times its distance in residual to its match."""
        return self._mean(sample, add_distances, [sample.rows.q.shape])[0][0]

    def _numpy_means(
        self, samples: list[Sample], targets: Any, *, only_weights: bool = False
    ) -> list[SplitMeans]:
        sample, outcomes = samples[0], np.column_stack([each.rows.y for each in samples])
        (d, n), k = sample.rows.x.shape, len(samples)
        factors = [None] if targets is None else targets
        cells = None if targets is None else Cells.of(targets, sample.rows.treated_weight)
        add = functools.partial(add_effects, outcomes=outcomes, targets=cells or factors)
        if only_weights:
            add = functools.partial(add_outcome_weights, targets=cells or factors)
        of_weights = (len(factors), n) if cells is None else (n, cells.holds.shape[1])
        shapes = [(d, k), (n, k), of_weights, of_weights]
        (beta, weighted, compared, differenced), each, status = self._mean(sample, add, shapes)
        if cells is not None:
            compared, differenced = cells.holds @ compared.T, cells.holds @ differenced.T
        share = self.score_share(sample)
        estimates = np.full((self.repeats, k), np.nan) if status else np.mean(each, axis=1)
        return [
            SplitMeans(slopes, differences, compared, differenced, share, of_splits, status)
            for slopes, differences, of_splits in zip(beta.T, weighted.T, estimates.T, strict=True)
        ]

    def _mean(
        self, sample: Sample, add: Callable[..., Any], shapes: Sequence[tuple[int, ...]]
    ) -> tuple[list[np.ndarray], list[Any], Array]:
        """The mean over every rotation of what ``add`` adds, what it returned, and the status."""
        rows, row_major, n = sample.rows, RowMajor.of(sample), len(sample.order)
        design = jax.tree.leaves(
            (rows._replace(y=UNSET, take_up=None), sample.strata, sample.clusters)
        )
        kept_design, kept_splits = self._kept
        known = kept_splits if _all_equal(kept_design, design) else None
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
        count = host_threads(n, memory.pass_bytes(n, width))
        for parts, more_returned, more_splits in threads.in_order(job, self._jobs(), count):
            for total, part in zip(totals, parts, strict=True):
                total += part
            returned += more_returned
            splits += more_splits
        if keep:
            self._kept = design, splits
        for total in totals:
            total /= self.repeats * len(self.plan.rotations)
        return totals, returned, scalar(np.int32(max(split.status for split in splits)))

    def _jobs(self) -> list[range]:
        """The splits of each job. They do not depend on the cores, or a sum's last bits would."""
        size = max(2, math.ceil(self.repeats / 16))
        return [range(self.repeats)[at : at + size] for at in range(0, self.repeats, size)]

    def _find(self, row_major: RowMajor, key: Array) -> _Split:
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

    def _compiled_means(self, sample: Sample) -> SplitMeans:
        bytes_each = memory.pass_bytes(len(sample.order), len(sample.rows.x) + len(sample.rows.z))
        plan = compiled_plan(self.plan, sample, self.repeats, bytes_each)
        # Fresh working memory costs a third of a split, so a call runs two if there are two.
        size = max(min(2, self.repeats), plan.lanes)
        xy = compiling.aligned_zeros((len(sample.order), len(sample.rows.x) + 1), np.float64)
        xy[:, :-1], xy[:, -1] = sample.rows.x.T, sample.rows.y
        arrays = compiling.to_device((self.key, self.labels, sample.with_rows(x=None, y=None), xy))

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
    key: Any, labels: Any, sample: Sample, xy: Any, numbers: Any, parts: Any, *, plan: SplitPlan
) -> SplitMeans:
    splits = Splits(as_key(key), labels, len(numbers), plan)
    return splits.weighted_sums(sample, xy, None, numbers, parts)


def _all_equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return len(first) == len(second) and all(
        a is b or np.array_equal(a, b) for a, b in zip(first, second, strict=True)
    )


# The static choices that compiled code is specialised to: fold sizes and shortcuts.


#: The most splits that an accelerator runs together.
_MOST_LANES = 64
#: How XLA marks a loop that it compiles to one machine function.
_NATIVE_LOOP = "xla_cpu_small_call"


def capacity(study: Study, split: str, *, resampled: bool) -> Capacity:
    """Bounds on the folds that fail with a chance below 1e-9, in few sizes."""
    n_folds = SplitPlan(split).n_folds
    if study.scored.folds is not None and not resampled:
        return Capacity(rows=size_class(int(np.bincount(study.scored.folds).max()), 256))
    if study.scored.clusters is not None:
        sizes = np.bincount(study.scored.clusters)
        k, largest = math.ceil(len(sizes) / n_folds), int(sizes.max())
        # Bernstein's inequality, plus one cluster for each stratum's remainder.
        spread = math.sqrt(44 * k * sizes.var()) + 15 * (largest - sizes.mean())
        bound = k * sizes.mean() + spread + 3 * largest
        most = k * largest if resampled else min(k * largest, study.scored.n)
        return Capacity(rows=size_class(math.ceil(min(bound, most)), 256))
    size, controls = size_class(study.scored.n), int(np.sum(~study.treated))
    one_way = not resampled or study.settings.estimand != "ate"
    if one_way and size > 8192 and controls + 5.5 * math.sqrt(study.scored.n) < 0.6 * size:
        return Capacity(controls=32 * math.ceil(0.6 * size / n_folds / 32))
    return Capacity()


def split_plan(study: Study, split: str, *, tied: bool) -> SplitPlan:
    """The static choices of a fit's splits."""
    bounds = capacity(study, split, resampled=False)
    return SplitPlan(split, bounds, Shortcuts(_ties(study, tied, Ties.ANY)))


def compiled_plan(plan: SplitPlan, sample: Sample, repeats: int, bytes_each: int) -> SplitPlan:
    """The same splits, compiled. An accelerator runs as many together as its memory allows."""
    if not backend.is_batched():
        return plan._replace(shortcuts=plan.shortcuts._replace(native=has_native_loops()))
    free = backend.free_bytes() or memory.available()
    memory.require(sample.rows.x.nbytes + sample.rows.z.nbytes + bytes_each, "This fit", free)
    most = min(max(free // (4 * bytes_each), 1), 2 * repeats - 1, _MOST_LANES)
    return plan._replace(lanes=1 << (most.bit_length() - 1))


def draw_plan(study: Study, split: str, repeats: int, *, tied: bool) -> SplitPlan:
    """The static choices of the pairs bootstrap."""
    batched = backend.is_batched()
    ties = _ties(study, tied, Ties.RARE)
    shortcuts = Shortcuts(ties, native=not batched and has_native_loops())
    return SplitPlan(split, capacity(study, split, resampled=True), shortcuts, repeats)


def draw_inputs(inputs: DrawInputs, study: Study) -> DrawInputs:
    """The inputs of the pairs bootstrap, padded so that nearby models share compiled code."""
    d, p = len(study.x.working), len(study.z.working)
    # The table of x also holds y, so x gets one column less than whole vectors.
    padded_d, padded_p = whole_vectors(d + 1) - 1, whole_vectors(p)
    if study.scored.n < LARGE:
        return widen(inputs, padded_d, padded_p)
    # In large data time and memory count for more than compiling, so only x is padded, and only
    # where that is free: it is not if y alone would start a new vector.
    return widen(inputs, d if d == whole_vectors(d) else padded_d, p)


def _ties(study: Study, tied: bool, otherwise: Ties) -> Ties:
    """Large data with no repeated row are continuous. In small data, different rows can tie."""
    return Ties.NONE if study.scored.n >= LARGE and not tied else otherwise


@functools.cache
def has_native_loops() -> bool:
    """Whether this version of XLA makes one machine function of each of the sort's three loops.

    XLA has no option for that, so this reads the compiled code. If a release of JAX changes it,
    draws fall back on XLA's own sort, which gives the same order, and ``test_kernels.py`` fails.
    """
    if not compiling.compiler_options():
        return False
    arrays = (jax.ShapeDtypeStruct((4096,), dtype) for dtype in (np.int64, np.float64, bool))
    code = compiling.Program(bucket_sort).compile(*arrays, filler=1).as_text()
    return bool((code or "").count(_NATIVE_LOOP) >= 3)

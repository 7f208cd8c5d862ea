"""A study on the device, and the runs over its splits that every result is made from."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Design
from .._data.study import Study
from .._errors import DataError
from .._runtime import compiling, memory, padding, threads
from .._runtime.padding import pad, size_class
from ..core import Capacity, Sample, Status
from ..core._estimate import default_repeats
from ..core._inference.influence import Inference
from ..core._matching.algorithm import ROTATIONS
from ..core._matching.splits import Linear, Sums
from ..core._matching.tallies import Listed
from ..core._regression.outcome import Model
from ..core._sample.canonical import LARGE
from ..core._sample.folds import Folds
from . import passes, tuning

#: The kinds of fit that have been compiled ahead. Doing it again would only waste time.
_SEEN: set[Hashable] = set()


class Pass(NamedTuple):
    """An estimate in stored order, averaged over splits where there are any."""

    mean: Linear
    split_estimates: np.ndarray
    score_share: np.ndarray


@dataclasses.dataclass(frozen=True)
class Workspace:
    """A prepared sample and a method. Per-row arrays here are padded and in canonical order."""

    study: Study
    sample: Sample
    method: str

    @classmethod
    def of(cls, study: Study, *, ahead: bool = False) -> "Workspace":
        """Pad the study to its size class and prepare it; ``ahead`` also compiles the fit."""
        size, settings = size_class(study.scored.n), study.settings
        scored = study.scored
        needed = memory.sample_bytes(size, study.width) + memory.pass_bytes(size, study.width)
        job = f"A fit on {study.n:,} rows and {study.width:,} covariate columns"
        memory.require(needed, job)
        memory.require(needed, job, memory.on_device())
        arrays = (
            pad(study.y, size),
            _working(study.x, size),
            None if study.z is study.x else _working(study.z, size),
            pad(scored.margin, size),
            pad(scored.weight, size),
            pad(scored.treated, size),
            None if scored.clusters is None else pad(scored.clusters, size),
            settings.trim,
            np.arange(size) < study.n,
        )
        slots = None if scored.n_clusters is None else size_class(scored.n_clusters, 128)
        if ahead:
            sample = _prepare_and_compile(study, arrays, slots)
        else:
            sample = passes.prepare(*arrays, n_clusters=slots)
        for basis in (sample.x_basis, sample.z_basis):
            if not np.asarray(basis.matrix).any(axis=0).all():
                raise DataError(
                    "The covariates are too nearly collinear to separate. Remove one of them, "
                    "or centre a variable before taking its powers."
                )
        return cls(study, sample, settings.method)

    def compile_ahead(self, pool: Executor) -> None:
        """Start compiling what the fit will call. The sample may be an outline."""
        # Large data compile by whether rows repeat, which is unlikely if these scores do not.
        scores = self.study.margin[:10_000]
        if self.method == "matching" and (self.study.n < LARGE or len(set(scores)) == len(scores)):
            ahead = functools.partial(passes.sum_splits.ahead, pool)
            self._over_splits(ahead, self.sample, None, tied=False)(0, 0)
        passes.unsplit.ahead(pool, self.sample, method=self.method)
        model, _ = passes.unsplit.outline(self.sample, method=self.method)
        row = self.sample.rows.y
        passes.infer.ahead(pool, self.sample, model, row, row if self._uneven else np.ones(()), row)

    def with_rows(self, method: str | None = None, **changes: Any) -> "Workspace":
        """The same folds with other roles for the rows, or another method."""
        sample = self.sample._replace(rows=self.sample.rows._replace(**changes))
        return Workspace(self.study, sample, method or self.method)

    @property
    def size(self) -> int:
        """The number of rows with the padding."""
        return self.sample.order.shape[0]

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The user's row, among those scored, at each stored place. Padding comes last."""
        return np.asarray(self.sample.order)[: self.study.scored.n]

    def restore(self, values: Any) -> np.ndarray:
        """Stored values at the used rows, in the user's order."""
        return self.restore_scored(values)[: self.study.n]

    def restore_scored(self, values: Any) -> np.ndarray:
        """The same at every scored row."""
        values = np.asarray(values)
        result = np.empty((len(self.order), *values.shape[1:]), values.dtype)
        result[self.order] = values[: len(self.order)]
        return result

    def store(self, values: np.ndarray) -> np.ndarray:
        """The user's values in stored order."""
        return pad(pad(values, len(self.order))[self.order], self.size)

    def unit_sums(self, values: Any) -> np.ndarray:
        """Stored values summed by cluster, where there are clusters."""
        if self.sample.clusters is None:
            return np.asarray(values)
        label, slots = np.asarray(self.sample.clusters.label), self.sample.n_units
        return np.bincount(label, np.asarray(values), slots)[:slots]

    @property
    def split(self) -> str:
        """The kind of split. The regression methods use every row at every step."""
        return self.study.settings.split if self.method == "matching" else "none"

    @property
    def repeats(self) -> int:
        """How many splits are averaged."""
        if self.split == "none" or self.study.scored.folds is not None:
            return 1
        return self.study.settings.repeats or default_repeats(self.study.n, self.split)

    @functools.cached_property
    def capacity(self) -> Capacity:
        """Bounds on the folds of a split."""
        return tuning.capacity(self.study, self.split, resampled=False)

    def centred_z(self) -> np.ndarray:
        """Whitened z less its weighted mean, shape (rows, columns)."""
        z = np.asarray(self.sample.rows.z).T
        return np.asarray(z - np.average(z, axis=0, weights=np.asarray(self.sample.rows.weight)))

    @property
    def _labels(self) -> np.ndarray | None:
        folds = self.study.scored.folds
        return None if folds is None or self.split == "none" else pad(folds, self.size)

    @property
    def _uneven(self) -> bool:
        return self.split == "single" or self._labels is not None

    def _threads(self) -> int:
        return threads.workers(memory.pass_bytes(self.size, self.study.width))

    def mean_by_row(self, function: Callable[..., Listed], *args: Any) -> np.ndarray:
        """The mean of ``function(sample, folds, roles, *args, capacity=)`` over all rotations."""
        sample, capacity, labels = self.sample, self.capacity, self._labels
        words, turns = (
            compiling.seed_words(self.study.settings.seed),
            np.array(ROTATIONS[self.split]),
        )

        def rotations() -> Iterator[tuple[Folds, np.ndarray]]:
            for index in np.arange(self.repeats):
                folds = passes.split_folds(
                    sample, words, index, labels, split=self.split, capacity=capacity
                )
                yield from ((folds, roles) for roles in turns)

        def one(rotation: tuple[Folds, np.ndarray]) -> Listed:
            return compiling.to_numpy(function(sample, *rotation, *args, capacity=capacity))

        remaining = rotations()
        first = one(next(remaining))  # Alone, or every thread would compile the same code.
        total = np.zeros((len(sample.order) + 1, *first.values.shape[1:]))
        for rows, values in itertools.chain(
            [first], threads.in_order(one, remaining, self._threads())
        ):
            total[rows] += values
        return total[:-1] / (self.repeats * len(turns))

    def _over_splits(
        self,
        function: Callable[..., Any],
        sample: Sample,
        emphasis: np.ndarray | None,
        *,
        tied: bool,
    ) -> Callable[[int, int], Any]:
        """``function`` with the arguments of ``sum_splits``, but for the first split and count."""
        words = compiling.seed_words(self.study.settings.seed)
        marked = np.ones(self.size, bool) if emphasis is None else emphasis
        return functools.partial(
            function, sample, words, self._labels, marked, split=self.split,
            capacity=self.capacity, shortcuts=tuning.split_shortcuts(self.study, tied=tied),
        )  # fmt: skip

    def match(self, emphasis: np.ndarray | None = None) -> Pass:
        """Algorithm 1 on every split, counting the treated rows marked by ``emphasis``."""
        beta, y = self.unsplit[1]
        add_up = self._over_splits(
            passes.sum_splits, self.with_rows(y=y).sample, emphasis, tied=bool(self.sample.tied)
        )

        def run(splits: range) -> Sums:
            sums: Sums = compiling.to_numpy(add_up(splits.start, len(splits)))
            if sums.status:
                raise DataError(Status(int(sums.status)).message)
            return sums._replace(estimates=sums.estimates[: len(splits)])

        # Fresh working memory costs a third of a split, so a call runs several. How many
        # does not depend on the cores, or the last bits of the sums would.
        each, every = min(max(2, math.ceil(self.repeats / 16)), passes.SLOTS), range(self.repeats)
        if self.repeats > each:
            run(range(0))  # Compile once, before the threads start.
        runs = (every[i : i + each] for i in every[::each])
        totals: list[Any] = []
        estimates = []
        for sums in threads.in_order(run, runs, self._threads()):
            fields = [*sums.linear, sums.score_share]
            totals = totals or [padding.zeros(field.shape, field.dtype) for field in fields]
            for total, field in zip(totals, fields, strict=True):
                total += field
            estimates.append(sums.estimates)
        for total in totals:
            total /= self.repeats
        mean = Linear(*totals[:-1])
        mean = mean._replace(
            beta=beta + mean.beta, outcome_weight=self.unanchor(mean.outcome_weight)
        )
        return Pass(mean, np.concatenate(estimates), totals[-1])

    def unanchor(self, weight: Any) -> Any:
        """Weights on the anchored outcome, as weights on the outcome."""
        if np.abs(weight @ np.asarray(self.sample.rows.x)).max(initial=0) < 1e-12:
            return weight
        return np.asarray(passes.unanchor(self.sample, self.model.residual, weight))

    @functools.cached_property
    def unsplit(self) -> tuple[Model, Any]:
        """The outcome model and, for the regression methods, the estimate that comes with it."""
        return compiling.to_numpy(passes.unsplit(self.sample, method=self.method))

    @property
    def model(self) -> Model:
        """The whole-sample regressions that influence values rest on."""
        return self.unsplit[0]

    @functools.cached_property
    def estimated(self) -> Pass:
        """The method's estimate."""
        if self.method != "matching":
            part = self.unsplit[1]
            return Pass(part, np.array([part.estimate]), np.ones(()))
        return self.match()

    @property
    def share(self) -> np.ndarray:
        """Each row's weight in the score regressions, relative to an even share."""
        return self.estimated.score_share if self._uneven else np.ones(())

    def infer(self, outcome_weight: Any, match_weight: Any = None) -> Inference:
        """Influence values and the standard error of a weighted sum of outcomes.

        What the outcome weights have beyond ``match_weight`` comes from differencing.
        """
        differenced = outcome_weight - (outcome_weight if match_weight is None else match_weight)
        found = passes.infer(self.sample, self.model, outcome_weight, self.share, differenced)
        return compiling.to_numpy(found)


def _prepare_and_compile(study: Study, arrays: tuple[Any, ...], slots: int | None) -> Sample:
    """Compiling takes most of a first fit, and the passes can do it side by side."""
    kind = (*map(np.shape, arrays), slots, study.settings.method, study.settings.split)
    if kind in _SEEN:
        return passes.prepare(*arrays, n_clusters=slots)
    _SEEN.add(kind)
    with ThreadPoolExecutor(4) as pool:
        ready = passes.prepare.ahead(pool, *arrays, n_clusters=slots)
        outline = passes.prepare.outline(*arrays, n_clusters=slots)
        Workspace(study, outline, study.settings.method).compile_ahead(pool)
        ready.result()
        return passes.prepare(*arrays, n_clusters=slots)


def _working(design: Design, size: int) -> np.ndarray:
    padded = padding.zeros((size, len(design.working)), np.float64)
    for start in range(0, len(design.values), 4096):  # In blocks, which stay in the cache.
        block = design.values[start : start + 4096, design.working]
        padded[start : start + len(block)] = block
    return padded

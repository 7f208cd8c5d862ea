"""A study on the device, with the compiled passes that every result is made from."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from .._errors import DataError
from ..core import Capacity, Sample, Status, prepare
from ..core._algorithm import ROTATIONS, fold_count
from ..core._averaging import Linear, Sums, split_folds, sum_splits
from ..core._estimate import default_repeats, fit_unsplit
from ..core._folds import Folds
from ..core._influence import Inference, infer
from ..core._ordering import LARGE
from ..core._outcome import Model, control_model
from ..core._splits import Listed
from ..core._ties import Ties
from . import memory, runtime
from .design import Design
from .runtime import compiled, pad, size_class
from .study import Study

T = TypeVar("T")
#: Above this many rows, saving memory matters more than overlapping two compilations.
_ROOMY = 2_000_000
#: The most splits in one call.
_SLOTS = 64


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
    def of(cls, study: Study) -> "Workspace":
        """Pad the study to its size class and prepare it."""
        size, settings = size_class(study.n), study.settings
        needed = memory.sample_bytes(size, study.width) + memory.pass_bytes(size, study.width)
        job = f"A fit on {study.n:,} rows and {study.width:,} covariate columns"
        memory.require(needed, job)
        memory.require(needed, job, runtime.device_memory())
        x = _working(study.x, size)
        sample = _prepare(
            pad(study.y, size),
            x,
            x if study.z is study.x else _working(study.z, size),
            pad(study.margin, size),
            pad(study.weight, size),
            pad(study.treated, size),
            None if study.clusters is None else pad(study.clusters, size),
            settings.trim,
            n_clusters=None if study.n_clusters is None else size_class(study.n_clusters, 128),
        )
        for basis in (sample.x_basis, sample.z_basis):
            if not np.asarray(basis.matrix).any(axis=0).all():
                raise DataError(
                    "The covariates are too nearly collinear to separate. Remove one of them, "
                    "or centre a variable before taking its powers."
                )
        return cls(study, sample, settings.method)

    def with_rows(self, method: str | None = None, **changes: Any) -> "Workspace":
        """The same folds with other roles for the rows, or another method."""
        sample = self.sample._replace(rows=self.sample.rows._replace(**changes))
        return Workspace(self.study, sample, method or self.method)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The user's row, among those used, at each stored place. Padding comes last."""
        return np.asarray(self.sample.order)[: self.study.n]

    def restore(self, values: Any) -> np.ndarray:
        """Stored values in the user's order."""
        values = np.asarray(values)
        result = np.empty((self.study.n, *values.shape[1:]), values.dtype)
        result[self.order] = values[: self.study.n]
        return result

    def store(self, values: np.ndarray) -> np.ndarray:
        """The user's values in stored order."""
        return pad(values[self.order], len(self.sample.order))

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
        if self.split == "none" or self.study.folds is not None:
            return 1
        return self.study.settings.repeats or default_repeats(self.study.n, self.split)

    def capacity(self, *, resampled: bool = False) -> Capacity:
        """Bounds on the folds that fail with a chance below 1e-9, in few sizes."""
        study, n_folds = self.study, fold_count(self.split)
        if study.folds is not None and not resampled:
            return Capacity(rows=size_class(int(np.bincount(study.folds).max()), 256))
        if study.clusters is not None:
            sizes = np.bincount(study.clusters)
            k, largest = math.ceil(len(sizes) / n_folds), int(sizes.max())
            # Bernstein's inequality, plus one cluster for each stratum's remainder.
            bound = k * sizes.mean() + math.sqrt(44 * k * sizes.var()) + 18 * largest
            most = k * largest if resampled else min(k * largest, study.n)
            return Capacity(rows=size_class(math.ceil(min(bound, most)), 256))
        size, controls = len(self.sample.order), int(np.sum(~study.treated))
        if size > 8192 and controls + 5.5 * math.sqrt(study.n) < 0.6 * size:
            return Capacity(controls=math.ceil(0.6 * size / n_folds))
        return Capacity()

    def ties(self, otherwise: Ties) -> Ties:
        """Large data with no repeated row are continuous, and skip the sharing of ties.

        Small data can have different rows that tie exactly, and gain little by skipping.
        """
        return Ties.NONE if self.study.n >= LARGE and not self.sample.tied else otherwise

    @property
    def _labels(self) -> np.ndarray | None:
        folds = self.study.folds
        return None if folds is None or self.split == "none" else pad(folds, len(self.sample.order))

    def _threads(self) -> int:
        return runtime.workers(memory.pass_bytes(len(self.sample.order), self.study.width))

    def mean_by_row(self, function: Callable[..., Listed], *args: Any) -> np.ndarray:
        """The mean of ``function(sample, folds, roles, *args, capacity=)`` over all rotations."""
        sample, capacity, labels = self.sample, self.capacity(), self._labels
        words, turns = runtime.seed_words(self.study.settings.seed), np.array(ROTATIONS[self.split])

        def rotations() -> Iterator[tuple[Folds, np.ndarray]]:
            for index in np.arange(self.repeats):
                folds = _folds(sample, words, index, labels, split=self.split, capacity=capacity)
                yield from ((folds, roles) for roles in turns)

        def one(rotation: tuple[Folds, np.ndarray]) -> Listed:
            return runtime.to_numpy(function(sample, *rotation, *args, capacity=capacity))

        remaining = rotations()
        first = one(next(remaining))  # Alone, or every thread would compile the same code.
        total = np.zeros((len(sample.order) + 1, *first.values.shape[1:]))
        for rows, values in itertools.chain(
            [first], runtime.in_order(one, remaining, self._threads())
        ):
            total[rows] += values
        return total[:-1] / (self.repeats * len(turns))

    def match(self, emphasis: np.ndarray | None = None) -> Pass:
        """Algorithm 1 on every split, counting the treated rows marked by ``emphasis``."""
        marked = np.ones(len(self.sample.order), bool) if emphasis is None else emphasis
        fixed = self.sample, runtime.seed_words(self.study.settings.seed), self._labels, marked
        static = {"split": self.split, "capacity": self.capacity(), "ties": self.ties(Ties.ANY)}

        def run(splits: range) -> Sums:
            sums = runtime.to_numpy(_sum_splits(*fixed, splits.start, len(splits), **static))
            if sums.status:
                raise DataError(Status(int(sums.status)).message)
            return sums._replace(estimates=sums.estimates[: len(splits)])

        # One long call for each core: fresh working memory costs as much as a third of a split.
        each, every = min(math.ceil(self.repeats / runtime.workers()), _SLOTS), range(self.repeats)
        if self.repeats > each:
            run(range(0))  # Compile once, before the threads start.
        calls = runtime.in_order(run, (every[i : i + each] for i in every[::each]), self._threads())
        totals: list[Any] = []
        estimates = []
        for sums in calls:
            fields = [*sums.linear, sums.score_share]
            totals = totals or [runtime.zeros(field.shape, field.dtype) for field in fields]
            for total, field in zip(totals, fields, strict=True):
                total += field
            estimates.append(sums.estimates)
        for total in totals:
            total /= self.repeats
        return Pass(Linear(*totals[:-1]), np.concatenate(estimates), totals[-1])

    @functools.cached_property
    def unsplit(self) -> tuple[Model, Linear | None]:
        """The outcome model and, for the regression methods, the estimate that comes with it."""
        return runtime.to_numpy(_unsplit(self.sample, method=self.method))

    @property
    def model(self) -> Model:
        """The whole-sample regressions that influence values rest on."""
        return self.unsplit[0]

    @functools.cached_property
    def estimated(self) -> Pass:
        """The method's estimate."""
        if self.method != "matching":
            part = self.unsplit[1]
            assert part is not None
            return Pass(part, np.array([part.estimate]), np.ones(()))
        if self.study.n > _ROOMY:
            return self.match()
        with ThreadPoolExecutor(1) as pool:
            model = pool.submit(lambda: self.model)  # The two compile side by side.
            result = self.match()
            model.result()
        return result

    @property
    def share(self) -> np.ndarray:
        """Each row's weight in the score regressions, relative to an even share."""
        return self.estimated.score_share

    def infer(self, outcome_weight: Any, match_weight: Any = None) -> Inference:
        """Influence values and the standard error of a weighted sum of outcomes.

        What the outcome weights have beyond ``match_weight`` comes from differencing.
        """
        differenced = outcome_weight - (outcome_weight if match_weight is None else match_weight)
        found = _infer(self.sample, self.model, outcome_weight, self.share, differenced)
        return runtime.to_numpy(found)


def _working(design: Design, size: int) -> np.ndarray:
    padded = runtime.zeros((size, len(design.working)), np.float64)
    for place, column in enumerate(design.working):
        padded[: len(design.values), place] = design.values[:, column]
    return padded


@compiled("n_clusters", large="alone")
def _prepare(*arrays: Any, n_clusters: int | None) -> Sample:
    y, x, z, q, weights, treated, clusters, trim = arrays
    return prepare(
        y, x, z, q, 0.0, weights, treated=treated, clusters=clusters, n_clusters=n_clusters,
        trim=trim,
    )  # fmt: skip


@compiled("split", "capacity")
def _folds(
    sample: Sample, words: Array, index: Array, labels: Array | None, split: str, capacity: Capacity
) -> Folds:
    return split_folds(runtime.as_key(words), index, sample, labels, split, capacity)


@compiled("split", "capacity", "ties")
def _sum_splits(
    sample: Sample, words: Array, *rest: Any, split: str, capacity: Capacity, ties: Ties
) -> Sums:
    labels, emphasis, first, count = rest
    key = runtime.as_key(words)
    return sum_splits(key, sample, labels, emphasis, first, count, _SLOTS, split, capacity, ties)


@compiled("method")
def _unsplit(sample: Sample, method: str) -> tuple[Model, Linear | None]:
    if method == "matching":
        return control_model(sample)[0], None
    model, _, part = fit_unsplit(sample, method)
    return model, part


_infer = compiled(large="alone")(infer)

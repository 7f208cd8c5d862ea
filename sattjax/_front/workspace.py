"""A study on the device, with the compiled passes that every result is made from."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from .._errors import DataError
from ..core import Capacity, Sample, Status, draw_keys, prepare
from ..core._algorithm import fold_count
from ..core._estimate import default_repeats, fit_unsplit
from ..core._folds import Folds, given_folds, random_folds
from ..core._influence import Inference, infer
from ..core._outcome import Model, control_model
from ..core._splits import Split, run_split, score_share
from . import memory, runtime
from .design import Design
from .runtime import compiled, pad, size_class
from .study import Study

T = TypeVar("T")


class Pass(NamedTuple):
    """An estimate in stored order, averaged over splits where there are any."""

    mean: Split
    split_estimates: np.ndarray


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
        if size > 8192 and controls + 3.5 * math.sqrt(study.n) < 0.6 * size:
            return Capacity(controls=math.ceil(0.6 * size / n_folds))
        return Capacity()

    def over_splits(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """``function(sample, folds, *args, split=, capacity=)`` for each split, in order."""
        study, size = self.study, len(self.sample.order)
        static = {"split": self.split, "capacity": self.capacity()}
        labels = None if study.folds is None or self.split == "none" else pad(study.folds, size)
        words = runtime.seed_words(study.settings.seed)

        def one(index: int) -> T:
            folds = _folds(self.sample, words, np.uint32(index), labels, **static)
            return runtime.to_numpy(function(self.sample, folds, *args, **static))

        yield one(0)  # Alone, or every thread would compile the same code.
        threads = runtime.workers(memory.pass_bytes(size, study.width))
        yield from runtime.in_order(one, range(1, self.repeats), threads)

    def mean_over_splits(self, function: Callable[..., Any], *args: Any) -> np.ndarray:
        """The mean of ``over_splits``, for a function that returns one array."""
        return np.asarray(sum(self.over_splits(function, *args)) / self.repeats)

    def match(self, emphasis: np.ndarray | None = None) -> Pass:
        """Algorithm 1 on every split, counting the treated rows marked by ``emphasis``."""
        emphasis = np.ones(len(self.sample.order), bool) if emphasis is None else emphasis
        total: list[np.ndarray] = []
        estimates = []
        for part, status in self.over_splits(_run_split, emphasis):
            if status:
                raise DataError(Status(int(status)).message)
            estimates.append(part.estimate)
            total = total or [np.zeros_like(field) for field in part]
            for running, field in zip(total, part, strict=True):
                running += field
        for running in total:
            running /= self.repeats
        fields: list[Any] = total
        return Pass(Split(*fields), np.array(estimates))

    @functools.cached_property
    def unsplit(self) -> tuple[Model, Split | None]:
        """The outcome model and, for the regression methods, the estimate that comes with it."""
        return runtime.to_numpy(_unsplit(self.sample, method=self.method))

    @property
    def model(self) -> Model:
        """The whole-sample regressions that influence values rest on."""
        return self.unsplit[0]

    @functools.cached_property
    def share(self) -> np.ndarray:
        """Each row's weight in the score regressions, relative to an even share."""
        if self.split == "single" or (self.split == "crossfit" and self.study.folds is not None):
            return self.mean_over_splits(_score_share)
        return np.ones(())

    def estimate(self) -> Pass:
        """Run the method."""
        if self.method != "matching":
            part = self.unsplit[1]
            assert part is not None
            return Pass(part, np.array([part.estimate]))
        with ThreadPoolExecutor(1) as pool:
            # The first split runs alone, which leaves a core for the model to compile and run on.
            model = pool.submit(lambda: self.infer(np.zeros(len(self.sample.order))))
            result = self.match()
            model.result()
        return result

    def infer(self, outcome_weight: Any) -> Inference:
        """Influence values and the standard error of a weighted sum of outcomes."""
        return runtime.to_numpy(_infer(self.sample, self.model, outcome_weight, self.share))


def _working(design: Design, size: int) -> np.ndarray:
    padded = np.zeros((size, len(design.working)))
    for place, column in enumerate(design.working):
        padded[: len(design.values), place] = design.values[:, column]
    return padded


@compiled("n_clusters")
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
    if labels is not None:
        return given_folds(sample, labels, capacity)
    key = draw_keys(runtime.as_key(words), index)
    return random_folds(key, sample, fold_count(split), capacity)


@compiled("split", "capacity")
def _run_split(
    sample: Sample, folds: Folds, emphasis: Array, split: str, capacity: Capacity
) -> tuple[Split, Array]:
    return run_split(sample, folds, emphasis.astype(sample.rows.y.dtype), split, capacity)


@compiled("split", "capacity")
def _score_share(sample: Sample, folds: Folds, split: str, capacity: Capacity) -> Array:
    del capacity
    return score_share(sample, folds, split)


@compiled("method")
def _unsplit(sample: Sample, method: str) -> tuple[Model, Split | None]:
    if method == "matching":
        return control_model(sample)[0], None
    model, _, part = fit_unsplit(sample, method)
    return model, part


_infer = compiled()(infer)

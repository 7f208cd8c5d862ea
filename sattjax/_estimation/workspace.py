"""A study, prepared, and what the core's stages make of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.study import Study
from .._errors import DataError
from .._runtime import compiling, memory, threads
from .._runtime.compiling import pad, size_class
from ..core import Status
from ..core._drift.posterior import Drift
from ..core._inference.estimands import LinearEstimate
from ..core._inference.variance import SamplingUnits
from ..core._methods import ROBUST, SMOOTH
from ..core._methods.method import Method, OutcomeWeights
from ..core._regression import Model
from ..core._sample.preparing import Data, prepare_data
from ..core._sample.sample import Sample
from ..core._stages import ArmFit
from .functions import with_method
from .splits import FitSplits, host_threads


@dataclasses.dataclass(frozen=True)
class Workspace:
    """A prepared sample and a method.

    The sample's arrays are padded, and in stored order. What the core returns in the
    caller's order has the used rows first, then the other scored rows, then the padding.
    """

    study: Study
    sample: Sample
    method: Method
    splits: FitSplits
    #: Regressions that another workspace has fitted already, each under its own method.
    fitted: tuple[ArmFit, ...] = ()

    @classmethod
    def of(cls, study: Study) -> "Workspace":
        """Pad the study to its size class and prepare it."""
        scored, size = study.scored, size_class(study.scored.n)
        needed = memory.sample_bytes(size, study.width) + memory.pass_bytes(size, study.width)
        needed += 800 * size * len(study.settings.absorb)
        memory.require(needed, f"A fit on {study.n:,} rows and {study.width:,} covariate columns")
        x = _working(study.x, size)
        data = Data(
            y=pad(study.y, size),
            x=x,
            z=x if study.z is study.x else _working(study.z, size),
            q=pad(scored.margin, size),
            weight=pad(scored.weight, size),
            treated=pad(scored.treated, size),
            used=np.arange(size) < study.n,
            clusters=None if scored.clusters is None else pad(scored.clusters, size),
            take_up=None if study.take_up is None else pad(study.take_up, size),
        )
        if scored.comparison is not None:
            data = data._replace(comparison=pad(scored.comparison, size))
        if scored.ways is not None:
            data = data._replace(ways=pad(scored.ways.T, size).T)
        if scored.levels is not None:
            starts = study.level_starts
            levels = pad(scored.levels.T + starts[:-1], size).T.copy()
            data = data._replace(levels=levels, n_levels=size_class(int(starts[-1]), 128))
        slots = None if scored.n_clusters is None else size_class(scored.n_clusters, 128)
        sample = prepare_data(data, slots, study.settings.trim)._replace(
            sign=np.float64(study.sign)
        )
        if sample.status == Status.BAD_INPUT:
            raise DataError("Some values are so large that their sums overflow. Rescale them.")
        if not all(basis.matrix.any(axis=0).all() for basis in (sample.x_basis, sample.z_basis)):
            raise DataError(
                "The covariates are too nearly collinear to separate. Remove one of them, "
                "or centre a variable before taking its powers."
            )
        sample, method = with_method(study, sample)
        return cls(study, sample, method, FitSplits.of(study, sample, method))

    def with_sample(self, sample: Sample, method: Method | None = None) -> "Workspace":
        """The same folds with other roles for the rows, or another method."""
        method = method or self.method
        return Workspace(self.study, sample, method, FitSplits.of(self.study, sample, method))

    @property
    def size(self) -> int:
        """The number of rows with the padding."""
        return len(self.sample.order)

    @property
    def order(self) -> np.ndarray:
        """The scored row at each stored place, without the padding, which comes last."""
        return np.asarray(self.sample.order[: self.study.scored.n])

    def restore(self, values: Any) -> np.ndarray:
        """Stored values at the used rows, in the user's order."""
        return np.asarray(self.sample.restore(values)[..., : self.study.n])

    def store(self, values: np.ndarray) -> np.ndarray:
        """Values of the used or the scored rows, in stored order, and zero at other rows."""
        return np.asarray(self.padded(values)[..., self.sample.order])

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values of the used or the scored rows, followed by zeros."""
        zeros = np.zeros((*values.shape[:-1], self.size - values.shape[-1]), values.dtype)
        return np.concatenate([values, zeros], axis=-1)

    @functools.cached_property
    def units(self) -> SamplingUnits:
        """For values in the caller's order."""
        return SamplingUnits.restored(self.sample)

    @property
    def split(self) -> str:
        """The kind of split. The regression methods use every row at every step."""
        return self.splits.plan.split

    @functools.cached_property
    def side(self) -> ArmFit:
        """The whole-sample regressions, with the method and its splits."""
        if self.fitted:
            return self._side_under(self.method, self.fitted[0])
        return ArmFit.of(self.sample, self.method, self.splits, self.study.settings.drift_multiple)

    def _side_under(self, method: Method, nearest: ArmFit) -> ArmFit:
        known = next((side for side in self.fitted if side.method is method), nearest)
        return known.under(method)._replace(splits=self.splits)

    @property
    def model(self) -> Model:
        """The whole-sample regressions that influence values rest on."""
        return self.side.model

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """The whole-sample residual of the margin at the scored rows, in the user's order."""
        return np.asarray(self.sample.restore(self.model.residual)[: self.study.scored.n])

    def weigh(
        self, targets: np.ndarray | None = None, larger: tuple[Drift, ...] = ()
    ) -> OutcomeWeights:
        """``ArmFit.weigh``. A failure is an error."""
        return checked(self.side.weigh(targets, larger))

    @functools.cached_property
    def score_share(self) -> Any:
        """Each row's weight in the score regressions, beside an even share."""
        return self.weigh().score_share if self.splits.uneven else 1.0

    def measure(self) -> LinearEstimate:
        """The method's estimate."""
        return self.side.measure(self.weigh())

    @property
    def drifting(self) -> "Workspace":
        """The same rows under the method that allows for drift."""
        return self if self.method.drift else self._as_robust

    @functools.cached_property
    def _as_robust(self) -> "Workspace":
        return self._under(ROBUST)

    def _under(self, method: Method) -> "Workspace":
        splits = FitSplits.of(self.study, self.sample, method)
        side = self._side_under(method, self.side)
        return Workspace(self.study, self.sample, method, splits, (side,))

    @property
    def conventional(self) -> "Workspace":
        """The same rows with the model taken as exact: by the method itself, or by "smooth"."""
        return self._under(SMOOTH) if self.method.drift else self

    @property
    def drift(self) -> Drift:
        """What the controls say of the outcome's drift, whatever the method."""
        return self.drifting.side.drifts[0]

    @property
    def threads(self) -> int:
        """How many jobs on these rows are worth running side by side."""
        return host_threads(self.size, memory.pass_bytes(self.size, self.study.width))

    def centred_z(self) -> np.ndarray:
        """The whitened z, less its weighted means, with shape (covariates, rows)."""
        return np.asarray(self.sample.rows.z - self.sample.rows.z_mean[:, None])


def checked(weighed: OutcomeWeights) -> OutcomeWeights:
    """The same weights, unless they failed."""
    if weighed.status:
        raise DataError(Status(int(weighed.status)).message)
    return weighed


def side_by_side(study: Study, *jobs: Callable[[], Any]) -> list[Any]:
    """The jobs' results. These jobs take many short steps, so only large data repay a thread."""
    n = study.scored.n
    count = threads.cores(memory.sample_bytes(n, study.width)) if n >= 80_000 else 1
    return list(threads.in_order(lambda job: job(), jobs, count))


def _working(design: Design, size: int) -> np.ndarray:
    columns = compiling.aligned_zeros((len(design.working), size), np.float64)
    for padded, column in zip(columns, design.working, strict=True):
        padded[: len(design.values)] = design.values[:, column]
    return columns.T

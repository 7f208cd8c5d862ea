"""One arm of a study, fitted: the bridge between the user's rows and the core's."""

import dataclasses
import functools
from typing import Self

import numpy as np

from .._data.design import Design
from .._data.dummies import covariances_with_every_level
from .._data.study import Study
from .._errors import DataError
from .._runtime import compiling, memory
from .._runtime.compiling import pad, size_class
from ..core import Status
from ..core._drift.design import DriftDesign
from ..core._inference.estimands import LinearEstimate
from ..core._inference.variance import SamplingUnits
from ..core._kernels.arrays import Array, scalar
from ..core._kernels.linalg import Basis
from ..core._kernels.tallies import per_copy
from ..core._methods.method import ArmFit, Method, Options, OutcomeWeights
from ..core._regression import Model
from ..core._sample.preparing import Data, prepare_data
from ..core._sample.sample import Sample
from .functions import with_method
from .splits import FitSplits, host_threads


@dataclasses.dataclass(frozen=True)
class ArmResult:
    """One arm against the other, seen with that arm as the treated. Arrays follow the used rows."""

    #: The rows that the estimate averages over: all of the arm but the trimmed.
    counted: np.ndarray
    match_weight: np.ndarray
    #: NaN except at the rows that were matched.
    difference: np.ndarray
    split_estimates: np.ndarray
    #: The method applied to the other arm's fitted outcome, which would be zero without bias.
    bias: float

    @property
    def split_sd(self) -> float:
        """The spread of single splits' estimates; NaN with one split."""
        return float(self.split_estimates.std(ddof=1)) if len(self.split_estimates) > 1 else np.nan

    def effective_controls(self, side: Study) -> float:
        """How many equally weighted rows would make as precise a comparison."""
        return float(1 / np.sum(per_copy(self.match_weight**2, side.counts)[~side.treated]))


@dataclasses.dataclass(frozen=True)
class Arm:
    """The arm that is averaged over, against the model of the other.

    The fit's arrays are padded, and in stored order. What it returns in the caller's order has the
    used rows first, then the other scored rows, then the padding.
    """

    #: With this arm in the place of the treated.
    study: Study
    fit: ArmFit
    #: What has been found already: the mean effect's result, and the design of the drift.
    known_result: ArmResult | None = None
    known_design: DriftDesign | None = None

    @classmethod
    def of(cls, study: Study, splits: FitSplits | None = None) -> Self:
        """Prepare the study and fit its method. ``splits`` may be those of another outcome."""
        sample, method = with_method(study, _prepare(study))
        splits = splits or FitSplits.of(study, sample, method)
        options = Options(splits, study.settings.drift_multiple, study.settings.variation_multiple)
        return cls(study, method.of(sample, options))

    # Other fits of the same rows.

    def refitted(self, sample: Sample, method: Method | None = None) -> "Arm":
        """The fit with other roles or weights for the rows, or by another method."""
        method = method or type(self.fit)
        return Arm(self.study, method.of(sample, self._options(sample, method)))

    def with_outcome(self, study: Study) -> "Arm":
        """The fit of a study that differs only in its outcome, in this arm's order of the rows."""
        fit = self.fit
        if (given := self.sample.given) is not None:  # A user's function reads y as it was given.
            sample = self.sample._replace(given=given._replace(y=study.y))
            models = fit.model._replace(sample=sample), *fit.models[1:]
            fit = dataclasses.replace(fit, models=models)
        fit = fit.with_outcome(self.store(study.y - study.y.mean()))
        return Arm(study, fit, known_design=self.drift_design)

    def with_fit(self, fit: ArmFit) -> "Arm":
        """This arm, under a fit that gives the same mean effect."""
        return dataclasses.replace(self, fit=fit)

    def comparing(self, moderators: np.ndarray) -> "Arm":
        """This arm, for comparing rows by the covariates and by these standardised columns."""
        own, sample = covariances_with_every_level(self.study.x), self.sample
        covariates = None if own is None else own @ sample.x_basis.matrix @ sample.rows.x
        return self.with_fit(self.fit.comparing(self.store(moderators), covariates))

    def knowing(self, result: ArmResult) -> "Arm":
        """This arm, spared finding its ``result`` again."""
        return Arm(self.study, self.fit, result, self.drift_design)

    def under(self, method: Method, **multiples: float) -> "Arm":
        """This arm under a method that rests on the controls' spline regression, or its own.

        The method is fitted once. ``multiples`` replace those of its options.
        """
        fit = self._fits.get(method)
        if fit is None:
            options, design = self._options(self.sample, method), self.drift_design
            fit = method.from_controls(self.controls, options, {design.terms.model: design})
            self._fits[method] = fit
        if (options := fit.options._replace(**multiples)) != fit.options:  # type: ignore[arg-type]
            fit = fit.with_options(options)
        return self if fit is self.fit else Arm(self.study, fit)

    @functools.cached_property
    def _fits(self) -> dict[Method, ArmFit]:
        return {type(self.fit): self.fit}

    def _options(self, sample: Sample, method: Method) -> Options:
        return self.fit.options._replace(splits=FitSplits.of(self.study, sample, method))

    # The two orders of the rows.

    @property
    def size(self) -> int:
        """The number of rows with the padding."""
        return len(self.sample.order)

    @property
    def order(self) -> np.ndarray:
        """The scored row at each stored place, without the padding, which comes last."""
        return np.asarray(self.sample.order[: self.study.scored.n])

    def restore(self, values: Array) -> np.ndarray:
        """Stored values at the used rows, in the user's order."""
        return np.asarray(self.sample.restore(values)[..., : self.study.n])

    def store(self, values: Array) -> np.ndarray:
        """Values of the used or the scored rows, in stored order, and zero at other rows."""
        return self.padded(values).take(self.sample.order, axis=-1)

    def padded(self, values: Array) -> np.ndarray:
        """Values of the used or the scored rows, followed by zeros."""
        zeros = np.zeros((*values.shape[:-1], self.size - values.shape[-1]), values.dtype)
        return np.concatenate([values, zeros], axis=-1)

    @functools.cached_property
    def units(self) -> SamplingUnits:
        """For values in the caller's order."""
        return SamplingUnits.restored(self.sample)

    @property
    def threads(self) -> int:
        """How many jobs on these rows are worth running side by side."""
        return host_threads(self.size, memory.pass_bytes(self.size, self.study.width))

    # What was fitted.

    @property
    def sample(self) -> Sample:
        """The prepared rows."""
        return self.fit.sample

    @property
    def model(self) -> Model:
        """The whole-sample regressions that influence values rest on."""
        return self.fit.model

    @property
    def splits(self) -> FitSplits:
        """The splits, which keep their matches."""
        assert isinstance(self.fit.options.splits, FitSplits)
        return self.fit.options.splits

    @functools.cached_property
    def controls(self) -> tuple[Model, ...]:
        """The controls' spline regressions, of the outcome and of any take-up."""
        return self.fit.controls()

    @functools.cached_property
    def drift_design(self) -> DriftDesign:
        """The terms in which drift is tested for."""
        return self.known_design or self.fit.drift_design(self.controls[0])

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """The whole-sample residual of the margin at the scored rows, in the user's order."""
        return np.asarray(self.sample.restore(self.model.residual)[: self.study.scored.n])

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """The used rows that are in this arm and have a comparison."""
        return self.restore(self.sample.rows.treated_weight > 0)

    def shares(self) -> np.ndarray:
        """Each used row's share of this arm's mean. A single split gives some rows none."""
        compared = None if self.known_result is None else self.store(self.known_result.match_weight)
        return self.restore(self.fit.averaged_shares(compared))

    def centred_z(self) -> np.ndarray:
        """The whitened z, less its weighted means, with shape (covariates, rows)."""
        return np.asarray(self.sample.rows.z - self.sample.rows.z_mean[:, None])

    # The mean effect.

    def mean_effect(self) -> LinearEstimate:
        """The mean effect on this arm."""
        return self.fit.measure(checked(self.fit.weigh()))

    def mean_effect_and_result(self) -> tuple[LinearEstimate, ArmResult]:
        """``mean_effect``, with how each row was compared."""
        weights, n = checked(self.fit.weigh()), self.study.n
        found, by_split = self.fit.measure(weights), weights.split_estimates
        compared, difference = self.restore(weights.compared[0]), self.fit.differences(weights)[:n]
        return found, ArmResult(
            counted=self.counted,
            match_weight=compared,
            difference=np.where(self.counted & (compared != 0), difference, np.nan),
            split_estimates=np.asarray(
                self.study.sign * found.parts[:1] if by_split is None else by_split
            ),
            bias=self.fit.bias(weights),
        )

    @functools.cached_property
    def result(self) -> ArmResult:
        """How each row was compared in the mean effect."""
        return self.known_result or self.mean_effect_and_result()[1]


def checked(weights: OutcomeWeights) -> OutcomeWeights:
    """The outcome weights, unless they failed."""
    if weights.status:
        raise DataError(Status(int(weights.status)).message)
    return weights


def _prepare(study: Study) -> Sample:
    """Pad the study to its size class, and put it in stored order."""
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
    if scored.counts is not None:
        data = data._replace(counts=np.maximum(pad(scored.counts, size), 1))
    if scored.ways is not None:
        data = data._replace(ways=pad(scored.ways.T, size).T)
    if scored.levels is not None:
        starts = study.level_starts
        levels = pad(scored.levels.T + starts[:-1], size).T.copy()
        data = data._replace(levels=levels, n_levels=size_class(int(starts[-1]), 128))
    slots = None if scored.n_clusters is None else size_class(scored.n_clusters, 128)
    sample = prepare_data(data, slots, study.settings.trim)._replace(
        sign=scalar(np.float64(study.sign))
    )
    if sample.status == Status.BAD_INPUT:
        raise DataError("Some values are so large that their sums overflow. Rescale them.")
    if not all(basis.matrix.any(axis=0).all() for basis in (sample.x_basis, sample.z_basis)):
        raise DataError(
            "The covariates are too nearly collinear to separate. Remove one of them, "
            "or centre a variable before taking its powers."
        )
    return _free_of_first_levels(sample, study)


def _free_of_first_levels(sample: Sample, study: Study) -> Sample:
    """Turn the whitened columns, so that lost rank does not depend on which level comes first.

    Where rows lack a level, ``invert`` takes the shortest coefficients. On these axes, their length
    is measured with a dummy for every level. The stored order stays as it is.
    """

    def turned(design: Design, basis: Basis, columns: Array) -> tuple[np.ndarray, Basis, Array]:
        if (covariances := covariances_with_every_level(design)) is None:
            return np.eye(len(columns)), basis, columns
        _, sizes, axes = np.linalg.svd(covariances @ basis.matrix, full_matrices=False)
        return axes, Basis(basis.centre, basis.matrix @ axes.T, sizes**-2), axes @ columns

    rows = sample.rows
    of_x = turned(study.x, sample.x_basis, rows.x)
    axes, z_basis, z = of_x if rows.z is rows.x else turned(study.z, sample.z_basis, rows.z)
    _, x_basis, x = of_x
    sample = sample._replace(x_basis=x_basis, z_basis=z_basis, gamma=axes @ sample.gamma)
    return sample.with_rows(x=x, z=z)


def _working(design: Design, size: int) -> np.ndarray:
    columns = compiling.aligned_zeros((len(design.working), size), np.float64)
    for padded, column in zip(columns, design.working, strict=True):
        padded[: len(design.values)] = design.values[:, column]
    return columns.T

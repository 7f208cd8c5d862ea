"""What a method is: a subclass of ``ArmFit``, which owns its weights, its error and its draw.

The same code serves the public functions and ``sattjax.fit``. Given JAX arrays it traces, and given
NumPy arrays it runs at once. Arrays of rows are in stored order, unless a docstring says otherwise.
"""

import dataclasses
import enum
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._drift.design import DriftDesign
from .._drift.priors import ROBUST_DRIFT, DriftModel
from .._inference.drift_error import DriftDraws, DriftError, drift_mixture
from .._inference.estimands import LinearEstimate
from .._inference.variance import influence
from .._kernels.arrays import UNSET, Array, namespace, scalar
from .._kernels.indexing import count
from .._kernels.linalg import dot, mean, ratio
from .._kernels.reductions import sum_of
from .._regression import Model, Regression, fit_controls, fit_model
from .._sample.folds import SplitPlan, resample_counts
from .._sample.sample import Sample, Status, unless, worst
from .._splits import DrawInputs, Splits


class Feature(enum.Enum):
    """What a user may ask of some methods and not of others. These serve only for refusals."""

    #: ``split``, ``repeats`` and ``folds``.
    SPLITS = enum.auto()
    #: ``drift``, and ``variation``.
    DRIFT = enum.auto()
    VARIATION = enum.auto()
    #: Groups, other estimands and cutoffs, individual effects and fuzzy designs.
    VARYING_EFFECTS = enum.auto()
    ABSORB = enum.auto()
    #: Rows that stand for many. A method without it gets them written out.
    COUNTS = enum.auto()
    #: Pairs draws in float32, from a fit in float64.
    SINGLE_PRECISION = enum.auto()
    #: A score that no covariate explains; and one that only comparison rows help with.
    NO_COVARIATES = enum.auto()
    COMPARISON_ALONE = enum.auto()


class Options(NamedTuple):
    """What a user chooses beside the method. Each method reads those that concern it."""

    splits: Splits = Splits(UNSET, None, 1, SplitPlan("none"))
    #: How many times as much the drift may bend past the cutoff as before it.
    multiple: Array | float = 1.0
    #: The multiple of the prior on how the effect varies along the score.
    variation: Array | float = 1.0


#: The designs of the drift that have been made already, by their models.
Designs = Mapping[DriftModel, DriftDesign]
NO_DESIGNS: Designs = types.MappingProxyType({})


class OutcomeWeights(NamedTuple):
    """Estimates as weighted sums of outcomes: one for each vector of target weights."""

    outcome_weight: Array
    #: The outcome weights without any differencing: positive if treated, negative for controls.
    compared: Array
    #: Each treated row's outcome less its comparison, which is its effect plus noise.
    difference: Array
    #: The slopes of the whitened x.
    beta: Array
    #: The estimate of each split, or None.
    split_estimates: Array | None = None
    #: Each row's weight in the score regressions, beside an even share.
    score_share: Array | float = 1.0
    status: Array = scalar(np.int32(0))
    #: The models behind the influence values, if the method fits less than its regression does.
    models: tuple[Model, ...] = ()
    #: The treated rows' shares, if their weights hold more than those.
    shares: Array | None = None
    #: Each estimate's error from drift. It is empty if the model is taken as exact.
    drift_errors: Sequence[DriftError] = ()
    #: The target weights. None stands for one vector of ones.
    targets: Array | None = None


class Drawn(NamedTuple):
    """One resample's estimate, with the total weight of the rows that it averages over."""

    estimate: Array
    status: Array
    mass: Array


@dataclasses.dataclass(frozen=True)
class ArmFit:
    """A method, fitted to compare one arm with its model of the other.

    A subclass needs only a ``name``, a ``title`` and ``weights``. The rest has defaults.
    """

    #: The whole-sample regressions of the outcome, and of any take-up.
    models: tuple[Model, ...]
    options: Options

    #: As ``method=`` takes it, and as a summary describes it.
    name: ClassVar[str]
    title: ClassVar[str]
    features: ClassVar = frozenset(
        {Feature.VARYING_EFFECTS, Feature.ABSORB, Feature.SINGLE_PRECISION}
    )
    #: What plots call its intervals.
    kind: ClassVar = "conventional"
    #: The method that allows for drift in its place. It is empty if this one does so itself.
    cross_checks: ClassVar[tuple[str, ...]] = ("robust",)
    #: The diagnostics that it lacks, and what a summary says if only its bias brings a warning.
    inapplicable: ClassVar[tuple[str, ...]] = ("bias", "bias_to_se", "split_sd", "split_error")
    bias_verdict: ClassVar = "weak, as the warning explains"
    #: Why a pairs draw can fail.
    draw_failure: ClassVar = "a resample or one of its folds lacked an arm"
    #: What weak overlap does to the estimate, and what to try besides the usual remedies.
    overlap_risk: ClassVar = "For those rows the estimate extends the trend of the {} as a line."
    #: What the plot of balance calls its comparison, and how to read that plot.
    balancing: ClassVar = "weighting", "the weights balance the outcome's covariates exactly"

    # Fitting.

    @classmethod
    def of(cls, sample: Sample, options: Options) -> Self:
        """Fit the whole-sample regressions."""
        return cls.from_controls(with_take_up(fit_model(sample, cls.regress)), options)

    @classmethod
    def from_controls(
        cls, controls: tuple[Model, ...], options: Options, designs: Designs = NO_DESIGNS
    ) -> Self:
        """Fit the method, given the controls' spline regressions and any designs of the drift."""
        return cls(controls, options)

    @staticmethod
    def regress(sample: Sample, residual: Array) -> tuple[Regression, Array]:
        """The regression whose errors give the standard error.

        Its first terms must be x, and the residual may enter only through its spline. That
        spline's slope carries the error of the score's regression into the standard error.
        """
        return fit_controls(sample, residual)

    @classmethod
    def split_kind(cls, wanted: str) -> str:
        """How the rows are split. Most methods use every row at every step."""
        return "none"

    @classmethod
    def needs_covariates(cls) -> bool:
        """Whether something must explain part of the score."""
        return Feature.NO_COVARIATES not in cls.features

    def with_outcome(self, y: Array) -> Self:
        """The fit of another outcome of the same rows, which is centred. Much is shared."""
        model = self.model.of_outcome(self.sample.with_rows(y=y))
        return dataclasses.replace(self, models=(model, *self.models[1:]))

    @classmethod
    def sharing_work(cls, fits: list[Self]) -> list[Self]:
        """The fits of several outcomes, with any work done that is cheaper in one pass."""
        return fits

    @property
    def model(self) -> Model:
        """The regressions of the outcome."""
        return self.models[0]

    @property
    def sample(self) -> Sample:
        """The prepared rows."""
        return self.model.sample

    def controls(self) -> tuple[Model, ...]:
        """The controls' spline regressions, which every method is checked against."""
        if self.regress is ArmFit.regress:
            return self.models
        return with_take_up(fit_model(self.sample))

    def with_options(self, options: Options) -> Self:
        """The fit under other multiples of its priors, which most methods' weights do not read."""
        return dataclasses.replace(self, options=options)

    #: The prior whose breakdown value a table gives.
    breakdown_of: ClassVar[str] = "drift"

    @staticmethod
    def known_first_stage(weighted: Any, plain: Any) -> Any:
        """Which to give where the other arm's take-up is known: its own, or the plain mean."""
        return weighted

    def take_up_alone(self) -> list["ArmFit"]:
        """In a fuzzy design, any fit of take-up that differs from this one's first stage."""
        return []

    def drift_design(self, controls: Model) -> DriftDesign:
        """The terms in which drift is tested for."""
        return DriftDesign.of(controls, ROBUST_DRIFT)

    def conventional(self) -> "ArmFit":
        """The fit that takes the outcome model as exactly right."""
        return self

    def tuning(self) -> dict[str, Any]:
        """The options that its draws depend on, beyond the splits."""
        return {}

    # The weights. A vector of target weights multiplies the treated rows' shares of the mean, so
    # one of 0 and 1 picks a group.

    def weights(self, shares: Array) -> Array:
        """The outcome weights of ``shares @ effects``, for each vector of treated rows' shares."""
        raise NotImplementedError

    def outcome_weights(self, targets: Array | None) -> OutcomeWeights:
        """``weights``, with what else the method finds on the way."""
        shares = self.shares(targets)
        found, loadings = self.weights(shares), self.other_errors(shares)
        errors = [DriftError.normal(own, len(self.models)) for own in loadings if len(own)]
        return OutcomeWeights(found, found, self.model.error, self.model.beta, drift_errors=errors)

    def other_errors(self, shares: Array) -> Array:
        """What each source of error beyond sampling adds to each estimate, as (estimates, sources).

        The sources are independent and standard normal, and each arm of the ATE has its own. The
        result must be linear in the shares.
        """
        return shares[:, :0]

    def drift_less(self, other: Array) -> tuple[DriftError, ...]:
        """The error beyond sampling in the mean effect, less an estimate with these weights."""
        return tuple(self.weigh().drift_errors)

    def shares(self, targets: Array | None = None) -> Array:
        """Each treated row's share of the mean, times each vector of target weights."""
        counted = self.sample.rows.treated_weight
        whole = ratio(counted, sum_of(counted))[None]
        return whole if targets is None else whole * targets

    def averaged_shares(self, compared: Array | None) -> Array:
        """Each treated row's share of the mean effect, whose ``compared`` may be known."""
        return self.shares()[0]

    def weigh(self, targets: Array | None = None) -> OutcomeWeights:
        """The weights of the mean of each vector of target weights times the effect."""
        return self.checked(self.outcome_weights(targets)._replace(targets=targets))

    def checked(self, found: OutcomeWeights) -> OutcomeWeights:
        """The weights, with a failure as their status if they leave some fixed effect in."""
        if (factors := self.sample.factors) is None:
            return found
        xp, weights = namespace(found.outcome_weight), found.outcome_weight
        left, size = (xp.abs(factors.sums(w)).sum() for w in (weights, xp.abs(weights)))
        balanced = left <= np.finfo(size.dtype).eps ** 0.4 * size
        return found._replace(status=worst(found.status, unless(balanced, Status.UNIDENTIFIED)))

    def weigh_means(self, targets: Array) -> OutcomeWeights:
        """The weights of the effect's weighted mean under each vector of target weights."""
        total = mean(targets, self.sample.rows.treated_weight)[:, None]
        return self.weigh(ratio(targets, total))._replace(targets=targets)

    def comparing(self, moderators: Array, covariates: Array | None = None) -> Self:
        """The fit that suits comparisons of rows by the covariates, and by these further terms.

        ``covariates`` are the sample's own, standardised, with a dummy for every level of a factor.
        """
        return self

    def needs_comparing(self, groups: Array) -> Array:
        """Whether the effects on these groups need ``comparing``."""
        return scalar(np.False_)

    def beta_weights(self) -> Array:
        """A vector of outcome weights for each slope of the whitened x."""
        model = self.model
        eye = namespace(model.error).eye(len(model.beta), len(model.coefficients))
        return model.regression.outcome_weight(eye.astype(model.error.dtype))

    # The error.

    def influence(
        self, model: Model, weight: Array, found: OutcomeWeights, index: int, centred: Array | None
    ) -> Array:
        """The influence values of the estimate with this index, for the outcome or the take-up."""
        return influence(model, weight, found.score_share, None, centred)

    def measure(
        self, found: OutcomeWeights, index: int = 0, centred: Array | None = None
    ) -> LinearEstimate:
        """The estimate that one set of weights gives, in the caller's order and with its sign.

        Where the estimate is no mean, ``centred`` is each treated row's noise.
        """
        sample, weight = self.sample, found.outcome_weight[index]
        xp = namespace(weight)
        models = found.models or self.models
        parts = [dot(weight, model.sample.rows.y) for model in models]
        if sample.rows.take_up is not None:
            # Where nobody takes it up, the first stage is zero but for rounding.
            size = dot(xp.abs(weight), xp.abs(sample.rows.take_up))
            rounding = np.finfo(size.dtype).eps ** 0.6 * size
            parts[1] = xp.where(abs(parts[1]) <= rounding, 0, parts[1])
        values = [self.influence(model, weight, found, index, centred) for model in models]
        target = 1 if found.targets is None else found.targets[index]
        return LinearEstimate(
            parts=sample.sign * xp.stack(parts),
            influences=sample.sign * sample.restore(xp.stack(values)),
            weight=sample.sign * sample.restore(weight),
            members=sample.restore(sample.rows.treated_weight * target),
            code=found.status,
            drift=tuple(error.times(sample.sign) for error in found.drift_errors[index:][:1]),
            multiple=self.options.multiple,
        )

    def slope(self, combination: Array, beta_weights: Array) -> LinearEstimate:
        """A combination of the slopes of the whitened x. Its rows stay in stored order."""
        weight = dot(combination, beta_weights)
        return self._slope(weight, influence(self.model, weight))

    def _slope(self, weight: Array, values: Array, *drift: DriftError) -> LinearEstimate:
        estimate, code = dot(weight, self.sample.rows.y)[None], scalar(np.int32(Status.OK))
        multiple = self.options.multiple
        return LinearEstimate(estimate, values[None], weight, weight, code, drift, multiple)

    def bias(self, found: OutcomeWeights) -> float:
        """The effect that it finds in the controls' fitted outcome, which has none.

        That is zero for weights that balance every term of the regression.
        """
        return 0.0

    def differences(self, found: OutcomeWeights) -> Array:
        """Each averaged row's outcome less its comparison, in the caller's order."""
        counted = (self.sample.rows.treated_weight > 0) & (found.compared[0] != 0)
        return self.sample.restore(namespace(counted).where(counted, self._errors(found), 0))

    def _errors(self, found: OutcomeWeights) -> Array:
        return found.difference

    def differences_in(self, outcomes: Array, compared: Array) -> Array:
        """``OutcomeWeights.difference`` for each of some other outcomes."""
        return self.model.regression.errors(outcomes)

    def score_share(self) -> Array | float:
        """Each row's weight in the score regressions, beside an even share."""
        return 1.0

    # The draw of the pairs bootstrap.

    def draw_inputs(self) -> list[DrawInputs]:
        """What the draws share, for the outcome and for any take-up."""
        (loadings,) = self.other_errors(self.shares())
        error = [DriftError.normal(loadings, len(self.models))]
        return [
            residualised_inputs(model)._replace(
                drift=DriftDraws.of(drift_mixture(error), 1.0, outcome) if len(loadings) else None
            )
            for outcome, model in enumerate(self.models)
        ]

    @classmethod
    def arrange(cls, parts: list[DrawInputs], pad: Callable[[DrawInputs], DrawInputs]) -> list[Any]:
        """The inputs of every arm and outcome, in forms that can be stacked."""
        return list(map(pad, parts))

    @classmethod
    def draw(cls, key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
        """Refit on a resample, which is the sample weighted by how often it drew each row."""
        sample = inputs.sample.reweighted(resample_counts(key, inputs.sample))
        value = cls.value(fit_model(sample, cls.regress))
        for errors in filter(None, [inputs.drift]):
            value = value + errors.draw(key, stream=(sample.sign < 0).astype(np.int32))[1]
        return Drawn(value, has_both_arms(sample), sample.rows.treated_weight.sum())

    @classmethod
    def value(cls, model: Model) -> Array:
        """The mean effect alone, from a resample's regression."""
        found = cls.from_controls((model,), Options()).outcome_weights(None)
        return dot(found.outcome_weight[0], model.sample.rows.y)

    @classmethod
    def draw_cost(cls, inputs: DrawInputs, seconds: float, width: int) -> tuple[float | None, int]:
        """A draw's time, or None if unknown, and its columns, given those of a plain regression."""
        return seconds, width

    @classmethod
    def pairs_caveats(cls, split: str) -> list[str]:
        """What a reader of its pairs bootstrap should know."""
        return []

    def ignores_counts(self) -> bool:
        """Whether it compares rows in the same way however often a resample draws each control."""
        return False


#: A method is a kind of ``ArmFit``.
Method = type[ArmFit]


def require(method: Method, feature: Feature, refusal: Exception) -> None:
    """Refuse to ask of a method what it cannot do."""
    if feature not in method.features:
        raise refusal


def with_take_up(model: Model) -> tuple[Model, ...]:
    """The model of the outcome, and the same regressions of any take-up."""
    sample = model.sample
    if sample.rows.take_up is None:
        return (model,)
    return model, model.of_outcome(sample.with_rows(y=sample.rows.take_up))


def residualised_inputs(model: Model) -> DrawInputs:
    """The sample with X beta and any fixed effects taken from y.

    A direction of x that does not vary in a resample gets coefficient zero there, which
    for this outcome is the whole sample's. Where x varies, nothing changes.
    """
    rows = model.sample.rows
    absorbed = model.regression.absorbed(model.coefficients, rows.y)
    return DrawInputs(model.sample.with_rows(y=rows.y - dot(model.beta, rows.x) - absorbed))


def effect_in_fitted_outcome(model: Model, found: OutcomeWeights) -> float:
    """``ArmFit.bias``, for weights that do not balance every term of the regression."""
    return float(dot(found.outcome_weight[0], model.sample.rows.y - model.error))


def has_both_arms(resample: Sample) -> Array:
    """The status of a resample, which fails without a treated row or without two controls."""
    rows = resample.rows
    return unless(
        (count(rows.treated_weight > 0) >= 1) & (count(rows.control) >= 2), Status.EMPTY_ARM
    )

"""The methods that allow for drift: the smooth one, less the drift that the controls show.

They are one engine, in ``_drift``, with a model each.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from .._drift.both_arms import BothArms
from .._drift.design import DriftDesign, Partialled
from .._drift.posterior import Drift
from .._drift.priors import ADAPTIVE_DRIFT, ROBUST_DRIFT, DriftModel
from .._drift.resampled import FittedDrift
from .._drift.terms import SlopeColumns
from .._inference.drift_error import DriftError
from .._inference.estimands import LinearEstimate
from .._inference.variance import influence
from .._kernels.arrays import Array, namespace, repeat
from .._kernels.linalg import dot, mean, ratio
from .._kernels.tallies import per_copy
from .._regression import Model, Regress, fit_controls, fit_model, regress
from .._sample.folds import SplitPlan, resample_counts
from .._splits import DrawInputs
from .method import (
    NO_DESIGNS,
    ArmFit,
    Designs,
    Drawn,
    Feature,
    Options,
    OutcomeWeights,
    has_both_arms,
)
from .regressions import SmoothFit

#: In a fuzzy design, how often the effect is updated before the drift's last fit.
_UPDATES = 2


@dataclasses.dataclass(frozen=True)
class DriftingFit(SmoothFit):
    """A fit whose weights take out the expected drift, and whose error counts the rest."""

    design: DriftDesign
    #: The drift of the outcome without treatment. In a fuzzy design that is the outcome less
    #: ``effect`` times take-up, and only that need be smooth: take-up is never extrapolated.
    drift: Drift | BothArms
    effect: Array | float
    #: After ``comparing``: the drift again, with the covariates' slopes drifting too.
    varying_slopes: Drift | BothArms | None

    drift_model: ClassVar[DriftModel]
    features: ClassVar = SmoothFit.features | {Feature.DRIFT, Feature.COMPARISON_ALONE}
    cross_checks: ClassVar[tuple[str, ...]] = ()

    # Fitting.

    @classmethod
    def from_controls(
        cls, controls: tuple[Model, ...], options: Options, designs: Designs = NO_DESIGNS
    ) -> Self:
        """Fit the drift."""
        design = designs.get(cls.drift_model) or DriftDesign.of(controls[0], cls.drift_model)
        return cls.unfitted(controls, options, design).refitted()

    @classmethod
    def unfitted(cls, controls: tuple[Model, ...], options: Options, design: DriftDesign) -> Self:
        """All of the fit that does not depend on the outcome."""
        return cls(controls, options, design, None, 0.0, None)  # type: ignore[arg-type]

    def fit_drift(self, model: Model, removed: Array | float) -> Drift | BothArms:
        """The drift of an outcome, from which a mean effect of ``removed`` has been taken."""
        return self.drift_of(model)

    def drift_of(self, model: Model) -> Drift:
        """The drift that the controls alone show, in the outcome or the take-up."""
        return Drift.of(self.design, model, self.design.shocks(model))

    def refitted(self) -> Self:
        """This fit, with the drift of its present outcome."""
        if len(self.models) == 1:
            return dataclasses.replace(self, drift=self.fit_drift(self.model, 0.0))
        rows, (y, take_up) = self.sample.rows, (model.sample.rows.y for model in self.models)
        xp, errors = namespace(y), [model.error for model in self.models]
        controls = self.model.regression.weight
        both, gap = (
            controls + rows.treated_weight,
            dot(self.shares()[0], take_up) - mean(take_up, controls),
        )

        def drift_at(effect: Array) -> Drift | BothArms:
            untreated = self.model.of_outcome(self.sample.with_rows(y=y - effect * take_up))
            return self.fit_drift(untreated, effect * gap)

        def update(_: Array, effect: Array) -> Array:
            """Towards the effect at which the rule has none on the untreated outcome.

            The first stage's own variance damps the step, which could otherwise be of any size.
            """
            (weight,), _errors = drift_at(effect).mean_errors(self.shares())
            first_stage = dot(weight, take_up)
            squares = per_copy(weight**2, rows.counts)
            noise = dot(squares, (errors[1] - (rows.treated_weight > 0) * first_stage) ** 2)
            left = dot(weight, y - effect * take_up)
            return effect + ratio(first_stage * left, first_stage**2 + noise)

        least_squares = ratio(dot(both, errors[0] * errors[1]), dot(both, errors[1] ** 2))
        effect = repeat(_UPDATES, update, least_squares, xp)
        return dataclasses.replace(self, drift=drift_at(effect), effect=effect)

    def with_outcome(self, y: Array) -> Self:
        """The fit of another outcome, whose drift has the same design."""
        return super().with_outcome(y).refitted()

    def drift_design(self, controls: Model) -> DriftDesign:
        """The terms of its own model."""
        return self.design

    def conventional(self) -> ArmFit:
        """The smooth fit."""
        return SmoothFit(self.models, self.options)

    def by_controls(self) -> "DriftingFit":
        """The fit whose model of the drift rests on the controls alone."""
        return self

    def take_up_alone(self) -> list[ArmFit]:
        """The fit of take-up as an outcome, with its own drift."""
        sample = self.models[1].sample.with_rows(take_up=None)
        own = self.models[1]._replace(sample=sample)
        return [dataclasses.replace(self, models=(own,)).by_controls().refitted()]

    def tuning(self) -> dict[str, Any]:
        """The drift's multiple."""
        return {"drift": self.options.multiple}

    # The weights and the error.

    def outcome_weights(self, targets: Array | None) -> OutcomeWeights:
        """The shares, less the weights of the fit without treatment, drift included."""
        shares, whole = self.shares(targets), self.shares()
        if self.varying_slopes is None:
            return self.with_errors(*self.drift.mean_errors(shares))._replace(shares=shares)
        # The slopes vary only in a group's departure from the mean, so groups average to the mean.
        totals = shares.sum(axis=1, keepdims=True)
        of_mean = totals * self.drift.mean_errors(whole)[0]
        found = self.varying_slopes.mean_errors(shares - totals * whole, of_mean)
        return self.with_errors(*found)._replace(shares=shares)

    def with_errors(self, weights: Array, errors: list[DriftError]) -> OutcomeWeights:
        """The record of these weights, whose errors are those of the untreated outcome."""
        if len(self.models) == 2:
            both = namespace(weights).stack([model.error for model in self.models])
            products = dot(both * self.model.regression.weight[None], both.T)
            errors = [error.with_take_up(self.effect, products) for error in errors]
        beta = self.drift.beta()
        return OutcomeWeights(weights, weights, self.model.error, beta, drift_errors=errors)

    def comparing(self, moderators: Array, covariates: Array | None = None) -> Self:
        """The fit in which the slopes of the covariates, and of these terms, drift too."""
        varying = self.drift.with_slopes(SlopeColumns(moderators, covariates))
        return dataclasses.replace(self, varying_slopes=varying)

    def needs_comparing(self, groups: Array) -> Array:
        """Whether some group is no band, which holds all the treated between two scores.

        The shared drift is the model's mean error at each score, so it is all that a band needs.
        """
        xp, counted = namespace(groups), self.sample.rows.treated_weight[None] > 0
        members, score = counted & (groups > 0), self.design.terms.shared.hinges.x[None]
        low = xp.where(members, score, np.inf).min(axis=1, keepdims=True)
        high = xp.where(members, score, -np.inf).max(axis=1, keepdims=True)
        return (groups * counted != (counted & (score >= low) & (score <= high))).any()

    def slope(self, combination: Array, beta_weights: Array) -> LinearEstimate:
        """A combination of the slopes, less what the controls' drift is expected to add to it."""
        (weight,), errors = self.drift_of(self.model).slope_weights(combination[None])
        return self._slope(weight, influence(self.model, weight), *errors)

    def drift_less(self, other: Array) -> tuple[DriftError, ...]:
        """The error from drift in the mean effect less the estimate with these outcome weights."""
        return tuple(self.drift.mean_errors(self.shares(), -other[None])[1])

    def _errors(self, found: OutcomeWeights) -> Array:
        errors = self.drift.errors()
        return errors if len(self.models) == 1 else errors + self.effect * self.models[1].error

    # The draw.

    def draw_inputs(self) -> list[DrawInputs]:
        """The outcome and any take-up are refitted under the one model of the drift."""
        error, multiple = self.weigh().drift_errors[0], self.options.multiple
        return [
            inputs._replace(drift=FittedDrift.of(self.drift, error, multiple, outcome))
            for outcome, inputs in enumerate(super().draw_inputs())
        ]

    @classmethod
    def arrange(cls, parts: list[DrawInputs], pad: Callable[[DrawInputs], DrawInputs]) -> list[Any]:
        """Stacking needs the same fields in all, so if one has random effects, all get some."""
        each = (arm.shocks for part in parts for arm in part.drift.arms)
        if shocks := next(filter(None, each), None):
            none = shocks._replace(discount=0 * shocks.discount)

            def filled(drift: FittedDrift) -> FittedDrift:
                arms = (arm._replace(shocks=arm.shocks or none) for arm in drift.arms)
                return drift._replace(arms=tuple(arms))

            parts = [part._replace(drift=filled(part.drift)) for part in parts]
        return super().arrange(parts, pad)

    @classmethod
    def draw(cls, key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
        """Refit on a resample, as ``FittedDrift.draw`` says.

        ``tiled.py`` gives the same draws faster, so this runs only with fixed effects or counts.
        """
        drift, resample = (
            inputs.drift,
            inputs.sample.reweighted(resample_counts(key, inputs.sample)),
        )
        counted, x = resample.rows.treated_weight, resample.rows.x
        fits: tuple[Regress, Regress] = (
            functools.partial(fit_controls, knots=drift.knots),
            lambda sample, residual: regress(sample, x, residual, counted, knots=drift.knots),
        )
        nets = []
        for arm, fit in zip(drift.arms, fits, strict=False):
            model = fit_model(resample, fit)
            design = DriftDesign.with_terms(resample, model.regression, drift.terms, ())
            nets.append((model, Partialled.of(design, model, arm.shocks, (drift.free, arm.shrunk))))
        model, net = nets[0]
        totals = net.design.totals(ratio(counted, counted.sum())[None])[0]
        of_outcome = mean(model.error, counted) + dot(net.outcome, totals)
        left = namespace(totals).append(dot(net.terms, totals), of_outcome)
        moments = [each.moments / each.scale for _, each in nets]
        found = drift.draw(key, resample.sign, moments, left)
        return Drawn(found, has_both_arms(resample), counted.sum())

    @classmethod
    def draw_cost(cls, inputs: DrawInputs, seconds: float, width: int) -> tuple[float | None, int]:
        """The drift's terms add to both, in each arm that is fitted."""
        factor = 3 * len(inputs.drift.arms)
        return factor * seconds, width + factor * inputs.drift.penalties.shape[-1]


class RobustFit(DriftingFit):
    """The drift may be of any size, and the spline of the residual is free."""

    name = kind = "robust"
    title = "spline control function, allowing for drift"
    drift_model = ROBUST_DRIFT


class AdaptiveFit(DriftingFit):
    """The drift is about as large as in real data, and the spline is shrunk to a line."""

    name = kind = "adaptive"
    title = "adaptive control function, allowing for drift"
    features: ClassVar = DriftingFit.features | {Feature.NO_COVARIATES}
    drift_model = ADAPTIVE_DRIFT

"""The methods that allow for drift: the smooth one, less the drift that the controls show.

They are one engine, in ``_drift``, with a model each.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from .._drift.design import DriftDesign, Partialled
from .._drift.posterior import Drift
from .._drift.priors import ADAPTIVE_DRIFT, ROBUST_DRIFT, DriftModel
from .._drift.resampled import FittedDrift
from .._inference.drift_error import DriftError
from .._inference.estimands import LinearEstimate
from .._inference.variance import influence
from .._kernels.arrays import Array, namespace
from .._kernels.linalg import dot, mean, ratio, root, solve_ridge
from .._regression import Model, fit_controls, fit_model
from .._sample.folds import SplitPlan, resample_counts
from .._splits import DrawInputs
from .method import ArmFit, Drawn, Feature, Options, OutcomeWeights, has_both_arms
from .regressions import SmoothFit


@dataclasses.dataclass(frozen=True)
class DriftingFit(SmoothFit):
    """A fit whose weights take out the expected drift, and whose error counts the rest."""

    #: The drift of the outcome, and of any take-up.
    drifts: tuple[Drift, ...] = ()
    #: After ``comparing``: each drift again, with the covariates' slopes drifting too.
    varying_slopes: tuple[Drift, ...] = ()

    drift_model: ClassVar[DriftModel]
    features: ClassVar = ArmFit.features | {Feature.DRIFT, Feature.COMPARISON_ALONE}
    cross_checks: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_controls(
        cls, controls: tuple[Model, ...], options: Options, design: DriftDesign | None = None
    ) -> Self:
        """Fit the drift of each outcome."""
        design = design or DriftDesign.of(controls[0], cls.drift_model)
        drifts = tuple(Drift.of(design, model, design.shocks(model)) for model in controls)
        return cls(controls, options, drifts)

    def with_outcome(self, y: Array) -> Self:
        """The fit of another outcome, whose drift has the same design."""
        fit, design = super().with_outcome(y), self.drifts[0].design
        own = Drift.of(design, fit.model, design.shocks(fit.model))
        return dataclasses.replace(fit, drifts=(own, *self.drifts[1:]))

    def drift_design(self, controls: Model) -> DriftDesign:
        """The terms of its own model."""
        return self.drifts[0].design

    def conventional(self) -> ArmFit:
        """The smooth fit."""
        return SmoothFit(self.models, self.options)

    def tuning(self) -> dict[str, Any]:
        """The drift's multiple."""
        return {"drift": self.options.multiple}

    def outcome_weights(self, targets: Array | None) -> OutcomeWeights:
        """The outcome and any take-up each have their own drift, and so their own weights."""
        each = [self._mean_errors(outcome, targets) for outcome in range(len(self.drifts))]
        (weights, errors), *others = each
        found = OutcomeWeights(
            weights, weights, self.model.error, self.drifts[0].beta(), drift_errors=errors
        )
        if not others:
            return found
        ((take_up_weight, take_up_errors),), controls = others, self.model.regression.weight
        y, take_up = (drift.errors() for drift in self.drifts)
        sizes = root(dot(controls, y * y) * dot(controls, take_up * take_up))
        correlation = ratio(dot(controls, y * take_up), sizes)
        errors = [
            a.with_take_up(b, correlation) for a, b in zip(errors, take_up_errors, strict=True)
        ]
        return found._replace(take_up_weight=take_up_weight, drift_errors=errors)

    def _mean_errors(self, outcome: int, targets: Array | None) -> tuple[Array, list[DriftError]]:
        drift, shares, whole = self.drifts[outcome], self.shares(targets), self.shares()
        if not self.varying_slopes:
            return drift.mean_errors(shares)
        # The slopes vary only in a group's departure from the mean, so groups average to the mean.
        totals = shares.sum(axis=1, keepdims=True)
        of_mean = totals * drift.mean_errors(whole)[0]
        return self.varying_slopes[outcome].mean_errors(shares - totals * whole, of_mean)

    def comparing(self, moderators: Array) -> Self:
        """The fit in which the slopes of the covariates, and of these terms, drift too."""
        mean_design = self.drifts[0].design
        terms = mean_design.terms.with_slopes(self.sample, moderators)
        design = DriftDesign.with_terms(self.sample, mean_design.regression, terms, ())
        drifts = (Drift.of(design, each.model, each.partialled.shocks) for each in self.drifts)
        return dataclasses.replace(self, varying_slopes=tuple(drifts))

    def needs_comparing(self, groups: Array) -> Array:
        """Whether some group is no band, which holds all the treated between two scores.

        The shared drift is the model's mean error at each score, so it is all that a band needs.
        """
        xp, counted = namespace(groups), self.sample.rows.treated_weight[None] > 0
        members, score = counted & (groups > 0), self.drifts[0].design.terms.shared.hinges.x[None]
        low = xp.where(members, score, np.inf).min(axis=1, keepdims=True)
        high = xp.where(members, score, -np.inf).max(axis=1, keepdims=True)
        return (groups * counted != (counted & (score >= low) & (score <= high))).any()

    def slope(self, combination: Array, beta_weights: Array) -> LinearEstimate:
        """A combination of the slopes, less what drift is expected to add to it."""
        (weight,), errors = self.drifts[0].slope_weights(combination[None])
        return self._slope(weight, influence(self.model, weight), *errors)

    def drift_less(self, other: Array) -> tuple[DriftError, ...]:
        """The error from drift in the mean effect less the estimate with these outcome weights."""
        return tuple(self.drifts[0].mean_errors(self.shares(), -other[None])[1])

    def _errors(self, found: OutcomeWeights) -> Array:
        return self.drifts[0].errors()

    def draw_inputs(self) -> list[DrawInputs]:
        """Each outcome's inputs hold its fitted drift."""
        error, multiple = self.weigh().drift_errors[0], self.options.multiple
        return [
            inputs._replace(drift=FittedDrift.of(self.drifts[outcome], error, multiple, outcome))
            for outcome, inputs in enumerate(super().draw_inputs())
        ]

    @classmethod
    def arrange(cls, parts: list[DrawInputs], pad: Callable[[DrawInputs], DrawInputs]) -> list[Any]:
        """Stacking needs the same fields in all, so if one has random effects, all get some."""
        each = (part.drift.shocks for part in parts)
        if shocks := next(filter(None, each), None):
            none = shocks._replace(discount=0 * shocks.discount)
            parts = [
                part._replace(drift=part.drift._replace(shocks=part.drift.shocks or none))
                for part in parts
            ]
        return super().arrange(parts, pad)

    @classmethod
    def draw(cls, key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
        """Draw tau, refit on a resample with that tau, and add the drift that the fit leaves.

        Tau comes from the whole sample's posterior, since a resample would take its repeated rows
        for drift. The knots keep their places too, and the shocks their size. ``tiled.py`` gives
        the same draws faster, so this one runs only with fixed effects.
        """
        sample, drift = inputs.sample, inputs.drift
        index, error = drift.errors.draw(key, stream=(sample.sign < 0).astype(np.int32))
        resample = sample.reweighted(resample_counts(key, sample))
        model = fit_model(resample, functools.partial(fit_controls, knots=drift.knots))
        design = DriftDesign.with_terms(resample, model.regression, drift.terms, ())
        net = Partialled.of(design, model, drift.shocks)
        moments, penalty = net.moments / net.scale, drift.penalties[index % len(drift.penalties)]
        left = net.outcome - dot(
            solve_ridge(moments[:-1, :-1], penalty, moments[:-1, -1]), net.terms
        )
        counted = resample.rows.treated_weight
        found = mean(model.error + design.values(left[None])[0], counted)
        return Drawn(found + error, has_both_arms(resample), counted.sum())

    @classmethod
    def draw_cost(cls, inputs: DrawInputs, seconds: float, width: int) -> tuple[float | None, int]:
        """The drift's terms add to both."""
        return 3 * seconds, width + 3 * inputs.drift.penalties.shape[-1]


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

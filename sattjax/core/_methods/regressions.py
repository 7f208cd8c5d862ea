"""The two methods that take one regression as exactly right: smooth and constant."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from .._kernels.arrays import Array, namespace, stop_gradient
from .._kernels.linalg import dot, mean, ratio
from .._regression import Model, Regression, regress
from .._sample.sample import Sample
from .._splits import DrawInputs
from .method import ArmFit, Feature, OutcomeWeights
from .tiled import Tiled


class SmoothFit(ArmFit):
    """The treated rows' mean outcome less the controls' fitted spline model."""

    name = "smooth"
    title = "spline control function"
    features: ClassVar = ArmFit.features | {Feature.COUNTS}

    def weights(self, shares: Array) -> Array:
        """The shares, less the weights that give their mean of the fitted values."""
        return shares - self.model.regression.reproduce(shares)

    @classmethod
    def arrange(cls, parts: list[DrawInputs], pad: Callable[[DrawInputs], DrawInputs]) -> list[Any]:
        """Without fixed effects or counts, ``tiled.py`` gives the same draws faster.

        Otherwise x is not padded, since a fitted drift holds combinations of its columns.
        """
        sample = parts[0].sample
        is_plain = sample.factors is None and sample.rows.counts is None and cls._is_unchanged()
        return list(map(Tiled.of, parts)) if is_plain else parts

    @classmethod
    def value(cls, model: Model) -> Array:
        """The treated rows' mean error."""
        if not cls._is_unchanged():
            return super().value(model)
        return mean(model.error, model.sample.rows.treated_weight)

    @classmethod
    def _is_unchanged(cls) -> bool:
        """A subclass with its own regression, weights or error must not get these draws."""
        names = "regress", "weights", "other_errors"
        return all(getattr(cls, name) is getattr(SmoothFit, name) for name in names)


def fit_constant(sample: Sample, residual: Array) -> tuple[Regression, Array]:
    """Regress Y on [X, T, slope * Z, spline], with the score equation stacked beneath.

    The third block is the error in gamma. The score equation's residual is orthogonal
    to Z, so stacking it only adds Z'Z to that block of the Gram matrix. Each equation
    is weighted by its inverse variance, or the result would depend on the units of Y.
    """
    xp, rows = namespace(residual), sample.rows
    weight = xp.where(rows.control, rows.weight, rows.treated_weight)
    linear = xp.concatenate([rows.x, (rows.treated_weight > 0).astype(weight.dtype)[None]])
    pilot, coefficients = regress(sample, linear, residual, weight)
    spline_fit, slope = pilot.curve(coefficients)
    outcome_variance = mean(
        (rows.y - spline_fit - pilot.linear_part(coefficients, rows.y)) ** 2, weight
    )
    balance = ratio(outcome_variance, mean(residual**2, rows.weight))

    z = rows.z - rows.z_mean[:, None]
    scale = stop_gradient(mean(slope**2, weight) + balance)
    linear = xp.concatenate([linear, ratio(slope, xp.sqrt(scale))[None] * z])
    penalty = ratio(balance, scale) * dot(z * rows.weight[None], z.T)
    return regress(sample, linear, residual, weight, penalty)


class ConstantFit(ArmFit):
    """The homogeneous-effect estimator of Mukherjee, Banerjee and Ritov (2021)."""

    name = "constant"
    title = "homogeneous effect"
    features: ClassVar = SmoothFit.features - {Feature.VARYING_EFFECTS}
    regress = staticmethod(fit_constant)

    def with_outcome(self, y: Array) -> Self:
        """Its terms depend on the outcome, so nothing is shared."""
        return self.of(self.sample.with_rows(y=y), self.options)

    def outcome_weights(self, targets: Array | None) -> OutcomeWeights:
        """The weights of the treatment's coefficient."""
        model = self.model
        xp, d = namespace(model.error), len(model.beta)
        on_treatment = xp.eye(1, len(model.coefficients), d, dtype=model.error.dtype)
        weight = model.regression.outcome_weight(on_treatment)
        return OutcomeWeights(weight, weight, model.coefficients[d] + model.error, model.beta)

    @classmethod
    def value(cls, model: Model) -> Array:
        """The treatment's coefficient."""
        return model.coefficients[len(model.beta)]

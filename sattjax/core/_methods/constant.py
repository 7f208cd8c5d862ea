"""The homogeneous-effect estimator of Mukherjee, Banerjee and Ritov (2021)."""

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.linalg import dot, mean, ratio
from .._matching.splits import Splits
from .._regression.least_squares import Regression, regress
from .._regression.outcome import Model
from .._sample.sample import Sample
from .method import Method, Weighed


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
    scale = fixed(mean(slope**2, weight) + balance)
    linear = xp.concatenate([linear, ratio(slope, xp.sqrt(scale))[None] * z])
    penalty = ratio(balance, scale) * dot(z * rows.weight[None], z.T)
    return regress(sample, linear, residual, weight, penalty)


def _weigh(model: Model, _: None, __: Splits) -> Weighed:
    xp, d = namespace(model.error), len(model.beta)
    on_treatment = xp.eye(1, len(model.coefficients), d, dtype=model.error.dtype)
    weight = model.regression.outcome_weight(on_treatment)
    return Weighed(weight, weight, model.coefficients[d] + model.error, model.beta)


def _coefficient(_: Method, model: Model) -> Array:
    return model.coefficients[len(model.beta)]


CONSTANT = Method("homogeneous effect", _weigh, fit_constant, varies=False, value=_coefficient)

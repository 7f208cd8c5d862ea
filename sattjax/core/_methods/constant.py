"""The homogeneous-effect estimator of Mukherjee, Banerjee and Ritov (2021)."""

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.linalg import gram, mean, ratio
from .._regression.least_squares import Regression, regress
from .._regression.spline import place_knots
from .._sample.preparing import Sample


def fit_constant(sample: Sample, residual: Array) -> Regression:
    """Regress Y on [T, X, slope * Z, spline], with the score equation stacked beneath.

    The third block is the error in gamma. The score equation's residual is orthogonal
    to Z, so stacking it only adds Z'Z to that block of the Gram matrix. Each equation
    is weighted by its inverse variance, or the result would depend on the units of Y.
    """
    rows = sample.rows
    weight = jnp.where(rows.control, rows.weight, rows.target)
    knots = place_knots(residual, weight > 0)
    linear = jnp.concatenate([(rows.target > 0).astype(weight.dtype)[:, None], rows.x], axis=1)
    metric = jnp.concatenate([jnp.ones(1, weight.dtype), sample.x_basis.metric])
    pilot = regress(rows.y, linear, residual, weight, knots, metric)
    level, slope = pilot.curve()
    outcome_variance = mean((rows.y - level - pilot.linear_part()) ** 2, weight)
    balance = ratio(outcome_variance, mean(residual**2, rows.weight))

    z = rows.z.T - rows.z_mean[None, :]
    scale = lax.stop_gradient(mean(slope**2, weight) + balance)
    block = ratio(slope, jnp.sqrt(scale))[:, None] * z
    penalty = ratio(balance, scale) * gram(z * rows.weight[:, None], z)
    linear = jnp.concatenate([linear, block], axis=1)
    return regress(rows.y, linear, residual, weight, knots, metric, penalty)


def constant_weights(fit: Regression) -> Array:
    """The outcome weights of the coefficient on T."""
    return fit.outcome_weight(jnp.zeros_like(fit.coefficients).at[0].set(1))

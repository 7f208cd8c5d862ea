"""The smooth estimator: the treated rows' mean outcome less the controls' fitted spline model."""

import jax.numpy as jnp
from jax import Array

from .._kernels.linalg import ratio
from .._regression.least_squares import Regression


def smooth_weights(fit: Regression, target: Array) -> Array:
    """The outcome weights of the mean effect over rows weighted by ``target``."""
    share = ratio(target, jnp.sum(target))
    return share - fit.outcome_weight(fit.total(share))

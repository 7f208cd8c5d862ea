"""The smooth estimator: the treated rows' mean outcome less the controls' fitted spline model."""

from .._kernels.arrays import Array
from .._kernels.linalg import mean
from .._regression.outcome import Model
from .method import Method, at_once


def smooth_weights(model: Model, shares: Array) -> Array:
    """The outcome weights of the mean effect under each set of shares."""
    return shares - model.regression.reproduce(shares)


def _mean_error(_: Method, model: Model) -> Array:
    return mean(model.error, model.sample.rows.treated_weight)


SMOOTH = Method(
    "spline control function", at_once(smooth_weights), value=_mean_error, is_tiled=True
)

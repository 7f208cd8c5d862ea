"""Influence values, for any estimate that is a weighted sum of outcomes."""

from .._kernels.arrays import Array, namespace
from .._kernels.indexing import take
from .._kernels.linalg import dot, mean, ratio
from .._regression.leverage import inflation
from .._regression.outcome import Model
from .variance import SamplingUnits


def influence(
    model: Model,
    outcome_weight: Array,
    score_share: Array | float = 1.0,
    compared: Array = None,
    centred: Array = None,
) -> Array:
    """psi_i = a_i (u_i - T_i mean u) + (sum_j a_j l'_j Z_j)' (Z'Z)^-1 Z_i eta_i, in stored order.

    The second term is the cost of estimating gamma, and any fixed effects in the score. What the
    outcome weights have beyond ``compared`` comes from differencing. Where the estimate is no
    mean, ``centred`` stands for u less its mean at the treated rows.
    """
    xp, units, holds_effect = (
        namespace(outcome_weight),
        SamplingUnits.stored(model.sample),
        model.holds_effect,
    )
    if centred is None:
        lead = xp.where(holds_effect, outcome_weight, 0)
        leverage = units.sums(ratio(lead, lead.sum()))
        leverage = leverage if units.label is None else take(leverage, units.label)
        centred = (model.corrected_error - mean(model.corrected_error, lead)) * inflation(leverage)
    errors = xp.where(holds_effect, centred, model.corrected_error)
    values = _with_score_error(model, outcome_weight, errors, score_share)
    if compared is None:
        return values
    # Differencing across a gap in the residuals leaves some of l in beta. That is nothing for
    # a continuous score, but with a discrete one it is an error of either sign that does
    # not shrink with n. Its square joins the variance.
    left = dot(outcome_weight - compared, model.spline_fit)
    return values * xp.sqrt(1 + ratio(left**2, units.covariance(values[None])[0, 0]))


def control_influence(model: Model, outcome_weight: Array) -> Array:
    """The same for a weighted sum of the controls' outcomes alone, with no effect to centre."""
    return _with_score_error(model, outcome_weight, model.corrected_error, 1.0)


def _with_score_error(
    model: Model, outcome_weight: Array, errors: Array, score_share: Array | float
) -> Array:
    """Each row's weighted error, plus what its score does to the estimate through gamma."""
    rows, residual = model.sample.rows, model.corrected_residual
    # The estimate's derivative in each residual, and from that its derivative in gamma.
    by_residual, centre = outcome_weight * model.slope, rows.z_mean
    by_gamma = dot(rows.z, by_residual) - centre * by_residual.sum()
    loading = dot(model.score.inverse, by_gamma)
    through_gamma = score_share * (dot(loading, rows.z) - dot(loading, centre)) * residual
    values = outcome_weight * errors + through_gamma
    if (factors := model.sample.factors) is not None:
        values = values + factors.spread(factors.solve(rows.weight, by_residual)) * residual
    return values * SamplingUnits.stored(model.sample).two_way_factor(outcome_weight)

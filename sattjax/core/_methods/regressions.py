"""The four methods that fit a regression and need no folds: smooth, robust, adaptive, constant."""

import functools
from typing import NamedTuple

import numpy as np

from .._drift.design import DriftDesign, Partialled
from .._drift.posterior import Drift
from .._drift.priors import ADAPTIVE_DRIFT, ROBUST_DRIFT
from .._drift.random_effects import RandomEffects
from .._drift.terms import DriftTerms
from .._inference.drift_error import DriftDraws, DriftError, drift_mixture
from .._kernels.arrays import Array, namespace, stop_gradient
from .._kernels.linalg import dot, mean, ratio, solve_ridge
from .._regression import Knots, Model, Regression, fit_controls, fit_model, regress
from .._sample.folds import SplitPlan, resample_counts
from .._sample.sample import Sample
from .._splits import DrawInputs, Splits
from .method import Drawn, Method, OutcomeWeights, at_once, has_both_arms

# The smooth estimator: the treated rows' mean outcome less the controls' fitted spline model.


def smooth_weights(model: Model, shares: Array) -> Array:
    """The outcome weights of the mean effect under each set of shares."""
    return shares - model.regression.reproduce(shares)


def _mean_error(_: Method, model: Model) -> Array:
    return mean(model.error, model.sample.rows.treated_weight)


SMOOTH = Method(
    "spline control function", at_once(smooth_weights), value=_mean_error, is_tiled=True
)


# The two methods that allow for drift: the smooth one, less the drift that the controls show.
# They are one engine, in ``_drift``, with two models. Here are their records, and one draw of
# their pairs bootstrap.


class FittedDrift(NamedTuple):
    """What the draws of the pairs bootstrap take from the whole sample's model of the drift."""

    terms: DriftTerms
    #: Those of the spline of the residual.
    knots: Knots
    shocks: RandomEffects | None
    #: As ``DriftDesign.free_and_shrunk`` gives them.
    free: Array
    shrunk: Array
    #: For each tau, the ridge penalty on each term.
    penalties: Array
    errors: DriftDraws

    @classmethod
    def of(
        cls, drift: Drift, error: DriftError, multiple: Array | float, outcome: int
    ) -> "FittedDrift":
        """``error`` is that of the mean effect, and ``outcome`` is 1 for a take-up."""
        net = drift.partialled
        free, shrunk = net.design.free_and_shrunk()
        variances = drift.posterior.ridges.variances[error.grid_point[:, outcome]]
        return cls(
            terms=net.design.terms._replace(late=None),
            knots=net.design.regression.knots,
            shocks=net.shocks,
            free=free,
            shrunk=shrunk,
            penalties=1 / (net.scale * variances),
            errors=DriftDraws.of(drift_mixture([error]), multiple, outcome),
        )


def _draw(_: Method, key: Array, inputs: DrawInputs, __: SplitPlan) -> Drawn:
    """Draw tau, refit on a resample with that tau, and add the drift that the fit leaves.

    Tau comes from the whole sample's posterior, since a resample would take its repeated rows for
    drift. The knots keep their places too, and the shocks their size. ``tiled.py`` gives the same
    draws faster, so this one runs only with fixed effects.
    """
    sample, drift = inputs.sample, inputs.drift
    index, error = drift.errors.draw(key, stream=(sample.sign < 0).astype(np.int32))
    resample = sample.reweighted(resample_counts(key, sample))
    model = fit_model(resample, functools.partial(fit_controls, knots=drift.knots))
    design = DriftDesign.with_terms(resample, model.regression, drift.terms, ())
    net = Partialled.of(design, model, drift.shocks)
    moments, penalty = net.moments / net.scale, drift.penalties[index % len(drift.penalties)]
    left = net.outcome - dot(solve_ridge(moments[:-1, :-1], penalty, moments[:-1, -1]), net.terms)
    found = mean(model.error + design.values(left[None])[0], resample.rows.treated_weight)
    return Drawn(found + error, has_both_arms(resample), resample.rows.treated_weight.sum())


# With a model of the drift, ``ArmFit.weigh`` takes the weights from that, and not from ``weigh``.
ROBUST = SMOOTH._replace(
    title="spline control function, allowing for drift", drift=ROBUST_DRIFT, draw=_draw
)
ADAPTIVE = ROBUST._replace(
    title="adaptive control function, allowing for drift", drift=ADAPTIVE_DRIFT
)


# The homogeneous-effect estimator of Mukherjee, Banerjee and Ritov (2021).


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


def _weigh(model: Model, _: None, __: Splits) -> OutcomeWeights:
    xp, d = namespace(model.error), len(model.beta)
    on_treatment = xp.eye(1, len(model.coefficients), d, dtype=model.error.dtype)
    weight = model.regression.outcome_weight(on_treatment)
    return OutcomeWeights(weight, weight, model.coefficients[d] + model.error, model.beta)


def _coefficient(_: Method, model: Model) -> Array:
    return model.coefficients[len(model.beta)]


CONSTANT = Method("homogeneous effect", _weigh, fit_constant, varies=False, value=_coefficient)

"""The outcome model that every standard error rests on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels.linalg import combine, dot, gram
from .._sample.preparing import Sample
from .._sample.score import ScoreLine, regress_score
from .least_squares import Regression, correct_errors, inflation, regress
from .spline import place_knots


class Model(NamedTuple):
    """The score and outcome regressions on the whole sample."""

    score: ScoreLine
    residual: Array
    #: The outcome's spline in the residual, and its slope.
    level: Array
    slope: Array
    #: The outcome less its fit. At a treated row this holds the effect, unless that was fitted.
    error: Array
    #: ``error``, and the weighted residual, corrected for leverage.
    noise: Array
    score_noise: Array
    #: The rows whose error still holds their effect.
    holds_effect: Array


def fit_score(sample: Sample) -> tuple[ScoreLine, Array]:
    """The score regression on every row, and its residuals."""
    rows = sample.rows
    score = regress_score(rows.z, rows.q, rows.weight, sample.z_basis.metric, sample.gamma)
    return score, score.residual(rows.z, rows.q)


def fit_controls(sample: Sample, residual: Array) -> Regression:
    """Regress Y on X and a spline of the residual among the controls."""
    rows = sample.rows
    knots = place_knots(residual, rows.control)
    weight = jnp.where(rows.control, rows.weight, 0)
    return regress(rows.y, rows.x, residual, weight, knots, sample.x_basis.metric)


def describe(sample: Sample, score: ScoreLine, fit: Regression) -> Model:
    """Gather what influence values need from the two regressions."""
    rows, residual = sample.rows, fit.residual
    level, slope = fit.curve()
    error = rows.y - level - fit.linear_part()
    noise = correct_errors(
        error, fit.weight, fit.inverse, sample.clusters, fit.design, fit.linear, residual
    )
    score_noise = rows.weight * _correct_residual(sample, score, residual)
    holds_effect = (rows.target > 0) & (fit.weight == 0)
    return Model(score, residual, level, slope, error, noise, score_noise, holds_effect)


def _correct_residual(sample: Sample, score: ScoreLine, residual: Array) -> Array:
    rows, centre = sample.rows, sample.rows.z_mean[:, None]
    if sample.clusters is not None:
        z = (rows.z - centre).T
        return correct_errors(residual, rows.weight, score.inverse, sample.clusters, lambda z: z, z)
    # What correct_errors does, without the cost of transposing z.
    pulled = dot(score.inverse, rows.z) - dot(score.inverse, centre)
    return residual * inflation(rows.weight * jnp.sum(pulled * (rows.z - centre), axis=0))


def anchored(sample: Sample, beta: Array) -> Sample:
    """The sample with ``x @ beta`` taken from y.

    A direction of x that does not vary in a fold or a resample gets coefficient zero there,
    which for this sample is ``beta``. Where x varies, nothing changes.
    """
    return sample._replace(
        rows=sample.rows._replace(y=sample.rows.y - combine(sample.rows.x, beta))
    )


def anchor_weights(fit: Regression, weight: Array) -> Array:
    """What weights on an outcome anchored by ``fit`` add to the weights on the outcome itself."""
    imbalance = gram(fit.linear, weight)
    return -fit.outcome_weight(jnp.pad(imbalance, (0, len(fit.coefficients) - len(imbalance))))


def control_model(sample: Sample) -> tuple[Model, Regression]:
    """The model of the untreated outcome, which matching and smoothing share."""
    score, residual = fit_score(sample)
    fit = fit_controls(sample, residual)
    return describe(sample, score, fit), fit

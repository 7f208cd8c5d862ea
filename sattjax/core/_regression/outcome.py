"""The outcome model that every standard error rests on."""

from collections.abc import Callable
from typing import NamedTuple

from .._kernels.arrays import Array, namespace
from .._sample.sample import Sample
from .._sample.score import ScoreRegression, regress_score
from .least_squares import Regression, correct_errors, regress

#: From a sample and its residuals: a regression whose first terms are x, and y's coefficients.
Regress = Callable[[Sample, Array], tuple[Regression, Array]]


class Model(NamedTuple):
    """The score and outcome regressions on the whole sample."""

    sample: Sample
    score: ScoreRegression
    regression: Regression
    coefficients: Array
    #: The outcome's spline in the residual, and its slope.
    level: Array
    slope: Array
    #: The outcome less its fit. At a treated row this holds the effect, unless that was fitted.
    error: Array
    #: ``error``, and the weighted residual, corrected for leverage.
    noise: Array
    score_noise: Array

    @property
    def residual(self) -> Array:
        """The part of the score that z does not explain."""
        return self.regression.residual

    @property
    def beta(self) -> Array:
        """The slopes of the whitened x."""
        return self.coefficients[: len(self.sample.rows.x)]

    @property
    def holds_effect(self) -> Array:
        """The rows whose error still holds their effect."""
        return (self.sample.rows.target > 0) & (self.regression.weight == 0)


def fit_score(sample: Sample) -> tuple[ScoreRegression, Array]:
    """The score regression on every row, and its residuals."""
    rows = sample.rows
    score = regress_score(rows.z, rows.q, rows.weight, sample.z_basis.metric, sample.gamma)
    return score, score.residual(rows.z, rows.q)


def fit_controls(sample: Sample, residual: Array) -> tuple[Regression, Array]:
    """Regress Y on X and a spline of the residual among the controls."""
    rows = sample.rows
    weight = namespace(residual).where(rows.control, rows.weight, 0)
    return regress(sample, rows.x, residual, weight)


def fit_model(
    sample: Sample, regress: Regress = fit_controls, residual: Array | None = None
) -> Model:
    """Both regressions, with what influence values need. ``residual`` replaces the score's own."""
    rows = sample.rows
    score, own = fit_score(sample)
    fit, coefficients = regress(sample, own if residual is None else residual)
    level, slope = fit.curve(coefficients)
    error = rows.y - level - fit.linear_part(coefficients, rows.y)
    noise = correct_errors(error, fit.weight, fit.inverse, sample, fit.design, *fit.inputs)
    centre = rows.z_mean[:, None]
    score_noise = rows.weight * correct_errors(
        fit.residual, rows.weight, score.inverse, sample, lambda z: z - centre, rows.z
    )
    return Model(sample, score, fit, coefficients, level, slope, error, noise, score_noise)

"""The outcome model that every standard error rests on."""

from collections.abc import Callable
from typing import NamedTuple

from .._kernels.arrays import Array, namespace
from .._sample.sample import Sample
from .._sample.score import ScoreRegression, regress_score
from .least_squares import Regression, regress
from .leverage import Leverage
from .spline import Knots

#: From a sample and its residuals: a regression whose first terms are x, and y's coefficients.
Regress = Callable[[Sample, Array], tuple[Regression, Array]]


class Model(NamedTuple):
    """The score and outcome regressions on the whole sample."""

    sample: Sample
    score: ScoreRegression
    #: The weighted residual of the score, corrected for leverage.
    corrected_residual: Array
    regression: Regression
    leverage: Leverage
    coefficients: Array = None
    #: The outcome's spline in the residual, and its slope.
    spline_fit: Array = None
    slope: Array = None
    #: The outcome less its fit. At a treated row this holds the effect, unless that was fitted.
    error: Array = None
    #: ``error``, corrected for leverage.
    corrected_error: Array = None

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
        return (self.sample.rows.treated_weight > 0) & (self.regression.weight == 0)

    def of_outcome(self, sample: Sample, coefficients: Array | None = None) -> "Model":
        """The same regressions, for a sample that differs only in its outcome."""
        y, regression = sample.rows.y, self.regression
        coefficients = regression.solve(y[None])[0] if coefficients is None else coefficients
        spline_fit, slope = regression.curve(coefficients)
        error = y - spline_fit - regression.linear_part(coefficients, y)
        corrected_error = self.leverage.correct(error)
        return self._replace(
            sample=sample,
            coefficients=coefficients,
            spline_fit=spline_fit,
            slope=slope,
            error=error,
            corrected_error=corrected_error,
        )


def fit_controls(
    sample: Sample, residual: Array, knots: Knots | None = None
) -> tuple[Regression, Array]:
    """Regress Y on X and a spline of the residual among the controls."""
    rows = sample.rows
    weight = namespace(residual).where(rows.control, rows.weight, 0)
    return regress(sample, rows.x, residual, weight, knots=knots)


def fit_model(
    sample: Sample, regress: Regress = fit_controls, residual: Array | None = None
) -> Model:
    """Both regressions, with what influence values need. ``residual`` replaces the score's own."""
    rows, centre = sample.rows, sample.rows.z_mean[:, None]
    score = regress_score(rows.z, rows.q, rows.weight, sample.z_basis.metric, sample.gamma)
    residual = score.residual(rows.z, rows.q) if residual is None else residual
    score_leverage = Leverage.of(sample, rows.weight, score.inverse, lambda z: z - centre, rows.z)
    corrected_residual = rows.weight * score_leverage.correct(residual)

    fit, coefficients = regress(sample, residual)
    leverage = Leverage.of(sample, fit.weight, fit.inverse, fit.design, *fit.inputs)
    return Model(sample, score, corrected_residual, fit, leverage).of_outcome(sample, coefficients)

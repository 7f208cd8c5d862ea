"""Weighted least squares on linear terms plus a spline of the residual."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.factors import Factors
from .._kernels.indexing import count, positions, sum_by, take
from .._kernels.linalg import dot, invert, mean, ratio, root
from .._sample.sample import Sample
from .spline import Knots, place_knots


class Regression(NamedTuple):
    """A partially linear regression, which can be fitted to any outcome.

    Its design has one line for each term: the linear ones first, and then the spline's.
    With fixed effects, each line is net of its fit on them.
    """

    linear: Array
    residual: Array
    weight: Array
    centre: Array
    knots: Knots
    inverse: Array = None
    #: How many directions are fitted.
    rank: Array = None
    factors: Factors | None = None
    #: For each term, its fixed effects.
    effects: Array = None

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``design`` takes, for every row."""
        return self.linear, self.residual, self.factors and self.factors.codes

    def design(self, linear: Array, residual: Array, codes: Array | None) -> Array:
        """The design of these rows."""
        parts = [linear - self.centre[:, None], self.knots.basis(residual)]
        lines = namespace(residual).concatenate(parts)
        return lines if self.factors is None else lines - self.factors.spread(self.effects, codes)

    def times(self, vectors: Array, where: Array | None = None) -> Array:
        """Each line of vectors times the design."""
        return map_rows(lambda *rows: dot(vectors, self.design(*rows)), *self.inputs, where=where)

    def total(self, weight: Array) -> Array:
        """The sum of each term under each line of weights."""
        where = (weight != 0).any(axis=0)
        return sum_rows(
            lambda w, *rows: dot(w, self.design(*rows).T), weight, *self.inputs, where=where
        )

    def solve(self, outcomes: Array) -> Array:
        """The coefficients of each line of outcomes."""
        return dot(self.total(self.weight[None, :] * outcomes), self.inverse)

    def errors(self, outcomes: Array) -> Array:
        """Each line of outcomes less its fit, at every row."""
        left = outcomes - self.times(self.solve(outcomes))
        return left if self.factors is None else left - self.factors.fitted(self.weight, outcomes)

    def absorbed(self, coefficients: Array, y: Array) -> Array:
        """The fixed effects of an outcome that has these coefficients, at every row."""
        if self.factors is None:
            return namespace(y).zeros((), y.dtype)
        return self.factors.fitted(self.weight, y) - self.factors.spread(
            dot(coefficients, self.effects)
        )

    def linear_part(self, coefficients: Array, y: Array) -> Array:
        """An outcome's fit less the spline, at every row."""
        slopes = coefficients[..., : len(self.centre)]
        return (
            dot(slopes, self.linear)
            - dot(slopes, self.centre)[..., None]
            + self.absorbed(coefficients, y)
        )

    def curve(self, coefficients: Array) -> Array:
        """Two lines: the fitted spline and its slope, at every row."""
        part = coefficients[len(self.centre) :]
        return map_rows(lambda residual: self.knots.curve(part, residual), self.residual)

    def outcome_weight(self, contrasts: Array) -> Array:
        """The weight of each outcome in each line of ``contrasts @ coefficients``."""
        return self.weight[None, :] * self.times(dot(contrasts, self.inverse), self.weight > 0)

    def partialled(self, lines: Callable[..., Array], *arrays: Array) -> Array:
        """The weighted Gram matrix of what this regression leaves of ``lines(*arrays)``."""
        xp, size, factors = namespace(self.weight), len(self.inverse), self.factors

        def products(weight: Array, *rows: Array) -> Array:
            own = lines(*rows[: len(arrays)])
            return dot(
                own * weight[None, :], xp.concatenate([self.design(*rows[len(arrays) :]), own]).T
            )

        moments = sum_rows(products, self.weight, *arrays, *self.inputs, where=self.weight > 0)
        left = moments[:, size:] - dot(dot(moments[:, :size], self.inverse), moments[:, :size].T)
        if factors is None:
            return left
        own = map_rows(
            lambda w, *rows: w[None, :] * lines(*rows), self.weight, *arrays, where=self.weight > 0
        )
        return left - dot(factors.solve(self.weight, own), factors.sums(own).T)

    def reproduce(self, weight: Array, *, spline: bool = True) -> Array:
        """The outcome weights of each weighted sum of the fit, or of the fit less the spline."""
        factors = self.factors
        if spline:
            totals = self.total(weight)
        else:
            totals = dot(weight, self.linear.T) - weight.sum(axis=1)[:, None] * self.centre[None, :]
            totals = namespace(weight).pad(totals, ((0, 0), (0, len(self.knots.places))))
            totals = (
                totals if factors is None else totals - dot(factors.sums(weight), self.effects.T)
            )
        found = self.outcome_weight(totals)
        if factors is None:
            return found
        return found + self.weight[None, :] * factors.spread(factors.solve(self.weight, weight))


def regress(
    sample: Sample, linear: Array, residual: Array, weight: Array, penalty: Array | None = None
) -> tuple[Regression, Array]:
    """The regression, and y's coefficients. ``penalty`` joins the last linear terms' products."""
    xp, d, y, factors = namespace(residual), len(linear), sample.rows.y, sample.factors
    # Centring makes a term that is constant in these rows vanish, so it gets no coefficient.
    knots = place_knots(residual, weight > 0)
    if sample.rows.comparison is not None:
        knots = knots.constant_unless(sample.has_residual)
    fit = Regression(linear, residual, weight, mean(linear, weight), knots)
    if factors is not None:
        lines = map_rows(
            lambda w, *rows: w[None, :] * fit.design(*rows), weight, *fit.inputs, where=weight > 0
        )
        fit = fit._replace(factors=factors, effects=factors.solve(weight, lines))

    def products(y: Array, weight: Array, *rows: Array) -> Array:
        lines = xp.concatenate([fit.design(*rows), y[None]])
        return dot(lines * weight[None, :], lines.T)

    moments = sum_rows(products, y, weight, *fit.inputs, where=weight > 0)
    matrix, size, metric = moments[:-1, :-1], len(moments) - 1, sample.x_basis.metric
    if penalty is not None:
        matrix = matrix + xp.pad(penalty, (d - len(penalty), size - d))
    inverse = invert(
        matrix, xp.concatenate([metric, xp.ones(size - len(metric), y.dtype)]), weight.sum()
    )
    rank = fixed(inverse * matrix).sum()
    if factors is not None:
        rank = rank + (count(factors.sums(weight) > 0) - len(factors.codes) + 1).astype(y.dtype)
    return fit._replace(inverse=inverse, rank=rank), dot(inverse, moments[:-1, -1])


def inflation(leverage: Array) -> Array:
    """The factor that restores the variance which fitting takes from an error."""
    xp = namespace(leverage)
    return 1 / xp.sqrt(xp.maximum(1 - leverage, 0.01))


def correct_errors(
    error: Array,
    weight: Array,
    inverse: Array,
    sample: Sample,
    design: Callable[..., Array],
    *inputs: Any,
) -> Array:
    """HC2 errors. With clusters, the design's correction applies to each cluster's mean error."""
    xp, fitted, clusters = namespace(error), weight > 0, sample.clusters
    absorbed = 0 if sample.factors is None else sample.factors.leverage(weight)

    def form(lines: Array) -> Array:
        return (dot(inverse, lines) * lines).sum(axis=0)

    if clusters is None:
        leverage = map_rows(lambda *rows: form(design(*rows)), *inputs, where=fitted)
        noise = error * inflation(weight * leverage + absorbed)
    else:
        lines = xp.concatenate(
            [xp.stack([xp.ones_like(error), error]), map_rows(design, *inputs, where=fitted)]
        )
        sums = sum_by(weight[None, :] * lines, clusters.label, len(clusters.size), rising=True)
        extra = ratio(sums[1], sums[0]) * (inflation(ratio(form(sums[2:]), sums[0])) - 1)
        noise = (error + xp.where(fitted, take(extra, clusters.label), 0)) * inflation(
            absorbed + 0 * weight
        )
    if sample.factors is None:
        return noise
    # A level's only row is fitted exactly, yet its noise reaches the estimate. It gets the
    # others' typical size, with signs that alternate.
    alone, sign = absorbed > 0.999, 1 - 2 * (positions(len(error), xp) & 1).astype(error.dtype)
    return xp.where(alone, sign * root(mean(noise**2, xp.where(alone, 0, weight))), noise)

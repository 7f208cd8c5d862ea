"""Weighted least squares on linear terms plus a spline of the residual."""

from typing import NamedTuple

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.factors import Factors
from .._kernels.indexing import count
from .._kernels.linalg import dot, invert, mean
from .._kernels.piecewise import worth_keeping
from .._sample.sample import Sample
from .spline import Knots, place_knots


class Regression(NamedTuple):
    """A partially linear regression, which can be fitted to any outcome.

    Its design has shape (terms, rows): the linear terms first, and then the spline's. With fixed
    effects, each term is net of its fit on them. Outcomes and weights have shape (sets, rows).
    """

    linear: Array
    residual: Array
    weight: Array
    centre: Array
    knots: Knots
    #: The spline's basis at every row, unless it is computed at each use.
    basis: Array | None
    #: The weighted Gram matrix of the design, and its inverse.
    gram: Array = None
    inverse: Array = None
    #: How many directions are fitted.
    rank: Array = None
    factors: Factors | None = None
    #: For each term, its fixed effects.
    effects: Array = None

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``design`` takes, for every row."""
        return self.linear, self.residual, self.basis, self.factors and self.factors.codes

    def design(
        self, linear: Array, residual: Array, basis: Array | None, codes: Array | None
    ) -> Array:
        """The design of these rows."""
        basis = self.knots.basis(residual) if basis is None else basis
        terms = namespace(residual).concatenate([linear - self.centre[:, None], basis])
        return terms if self.factors is None else terms - self.factors.spread(self.effects, codes)

    def times(self, vectors: Array, where: Array | None = None) -> Array:
        """Each vector times the design."""
        return map_rows(lambda *rows: dot(vectors, self.design(*rows)), *self.inputs, where=where)

    def total(self, weight: Array) -> Array:
        """The sum of each term under each set of weights."""
        where = weight[0] != 0 if len(weight) == 1 else (weight != 0).any(axis=0)
        return sum_rows(
            lambda w, *rows: dot(w, self.design(*rows).T), weight, *self.inputs, where=where
        )

    def solve(self, outcomes: Array) -> Array:
        """The coefficients of each outcome."""
        return dot(self.total(self.weight[None, :] * outcomes), self.inverse)

    def errors(self, outcomes: Array) -> Array:
        """Each outcome less its fit, at every row."""
        return self.net(outcomes) - self.times(self.solve(outcomes))

    def net(self, values: Array) -> Array:
        """Each set of values less its fit on any fixed effects."""
        return values if self.factors is None else values - self.factors.fitted(self.weight, values)

    def balanced(self, weights: Array) -> Array:
        """For each set of weights a, those that give ``a @ net(Y)``."""
        if (factors := self.factors) is None:
            return weights
        return weights - self.weight[None, :] * factors.spread(factors.solve(self.weight, weights))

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

    def curve(self, coefficients: Array) -> tuple[Array, Array]:
        """The fitted spline and its slope, at every row."""
        knots, part = self.knots, coefficients[len(self.centre) :]
        slope = map_rows(lambda residual: knots.slope(part, residual), self.residual)
        if self.basis is not None:
            return dot(part, self.basis), slope
        return map_rows(lambda residual: dot(part, knots.basis(residual)), self.residual), slope

    def outcome_weight(self, contrasts: Array) -> Array:
        """The weight of each outcome in each of ``contrasts @ coefficients``."""
        return self.weight[None, :] * self.times(dot(contrasts, self.inverse), self.weight > 0)

    def reproduce(self, weight: Array, *, spline: bool = True) -> Array:
        """For each row a of ``weight``, the weights v for which v'Y = a'(the fitted values).

        With design D and the regression's weights W, that is W D (D'W D)^-1 D'a. Without
        ``spline``, the fitted values are those of the other terms alone.
        """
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
        return found if factors is None else found + weight - self.balanced(weight)


def regress(
    sample: Sample,
    linear: Array,
    residual: Array,
    weight: Array,
    penalty: Array | None = None,
    knots: Knots | None = None,
) -> tuple[Regression, Array]:
    """The regression, and y's coefficients. ``penalty`` joins the last linear terms' products."""
    xp, d, y, factors = namespace(residual), len(linear), sample.rows.y, sample.factors
    knots = knots or place_knots(residual, weight > 0)
    if sample.has_residual is not None:
        knots = knots.constant_unless(sample.has_residual)
    basis = map_rows(knots.basis, residual) if worth_keeping(residual) else None
    # Centring makes a term that is constant in these rows vanish, so it gets no coefficient.
    fit = Regression(linear, residual, weight, mean(linear, weight), knots, basis)
    if factors is not None:
        terms = map_rows(
            lambda w, *rows: w[None, :] * fit.design(*rows), weight, *fit.inputs, where=weight > 0
        )
        fit = fit._replace(factors=factors, effects=factors.solve(weight, terms))

    def products(y: Array, weight: Array, *rows: Array) -> Array:
        both = xp.concatenate([fit.design(*rows), y[None]])
        return dot(both * weight[None, :], both.T)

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
    return fit._replace(gram=matrix, inverse=inverse, rank=rank), dot(inverse, moments[:-1, -1])

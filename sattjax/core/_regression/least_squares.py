"""Weighted least squares on linear terms plus a spline of the residual."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.indexing import sum_by, take
from .._kernels.linalg import dot, invert, mean, ratio
from .._sample.sample import Clusters
from .spline import Knots


class Regression(NamedTuple):
    """A partially linear regression, which can be fitted to any outcome.

    Its design has one line for each term: the linear ones first, and then the spline's.
    """

    linear: Array
    residual: Array
    weight: Array
    centre: Array
    knots: Knots
    inverse: Array
    #: How many directions are fitted.
    rank: Array

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``design`` takes, for every row."""
        return self.linear, self.residual

    def design(self, linear: Array, residual: Array) -> Array:
        """The design of these rows."""
        lines = [linear - self.centre[:, None], self.knots.basis(residual)]
        return namespace(residual).concatenate(lines)

    def times(self, vectors: Array, where: Array | None = None) -> Array:
        """A vector, or each of several, times the design."""
        return map_rows(lambda *rows: dot(vectors, self.design(*rows)), *self.inputs, where=where)

    def total(self, weight: Array) -> Array:
        """The weighted sum of each term, for one line of weights or several."""
        where = (weight != 0).reshape(-1, weight.shape[-1]).any(axis=0)
        return sum_rows(
            lambda w, *rows: dot(w, self.design(*rows).T), weight, *self.inputs, where=where
        )

    def solve(self, y: Array) -> Array:
        """The coefficients of an outcome, or of each of several."""
        return dot(self.total(self.weight.reshape((1,) * (y.ndim - 1) + (-1,)) * y), self.inverse)

    def linear_part(self, coefficients: Array) -> Array:
        """The fit less the spline, at every row."""
        slopes = coefficients[..., : len(self.centre)]
        return dot(slopes, self.linear) - dot(slopes, self.centre)[..., None]

    def curve(self, coefficients: Array) -> Array:
        """Two lines: the fitted spline and its slope, at every row."""
        part = coefficients[len(self.centre) :]
        return map_rows(lambda residual: self.knots.curve(part, residual), self.residual)

    def outcome_weight(self, contrasts: Array) -> Array:
        """The weight of each outcome in each line of ``contrasts @ coefficients``."""
        return self.weight[None, :] * self.times(dot(contrasts, self.inverse), self.weight > 0)

    def partialled(self, lines: Callable[..., Array], *arrays: Array) -> Array:
        """The weighted Gram matrix of what this regression leaves of ``lines(*arrays)``."""
        xp, size = namespace(self.weight), len(self.inverse)

        def products(weight: Array, *rows: Array) -> Array:
            own = lines(*rows[: len(arrays)])
            return dot(
                own * weight[None, :], xp.concatenate([self.design(*rows[len(arrays) :]), own]).T
            )

        moments = sum_rows(products, self.weight, *arrays, *self.inputs, where=self.weight > 0)
        return moments[:, size:] - dot(dot(moments[:, :size], self.inverse), moments[:, :size].T)

    def reproduce(self, weight: Array, *, spline: bool = True) -> Array:
        """The outcome weights of each weighted sum of the fit, or of the fit less the spline."""
        if spline:
            return self.outcome_weight(self.total(weight))
        totals = dot(weight, self.linear.T) - weight.sum(axis=1)[:, None] * self.centre[None, :]
        padding = ((0, 0), (0, len(self.knots.places)))
        return self.outcome_weight(namespace(weight).pad(totals, padding))


def regress(
    y: Array,
    linear: Array,
    residual: Array,
    weight: Array,
    knots: Knots,
    metric: Array,
    penalty: Array | None = None,
) -> tuple[Regression, Array]:
    """The regression, and y's coefficients. ``penalty`` joins the last linear terms' products."""
    xp, d = namespace(y), len(linear)
    # Centring makes a term that is constant in these rows vanish, so it gets no coefficient.
    fit = Regression(linear, residual, weight, mean(linear, weight), knots, None, None)

    def products(y: Array, weight: Array, *rows: Array) -> Array:
        lines = xp.concatenate([fit.design(*rows), y[None]])
        return dot(lines * weight[None, :], lines.T)

    moments = sum_rows(products, y, weight, *fit.inputs, where=weight > 0)
    matrix, size = moments[:-1, :-1], len(moments) - 1
    if penalty is not None:
        matrix = matrix + xp.pad(penalty, (d - len(penalty), size - d))
    metric = xp.concatenate([metric, xp.ones(size - len(metric), y.dtype)])
    inverse = invert(matrix, metric, weight.sum())
    return fit._replace(inverse=inverse, rank=fixed(inverse * matrix).sum()), dot(
        inverse, moments[:-1, -1]
    )


def inflation(leverage: Array) -> Array:
    """The factor that restores the variance which fitting takes from an error."""
    xp = namespace(leverage)
    return 1 / xp.sqrt(xp.maximum(1 - leverage, 0.01))


def correct_errors(
    error: Array,
    weight: Array,
    inverse: Array,
    clusters: Clusters | None,
    design: Callable[..., Array],
    *inputs: Any,
) -> Array:
    """HC2 errors. With clusters, the correction applies to each cluster's mean error."""
    xp, fitted = namespace(error), weight > 0

    def form(lines: Array) -> Array:
        return (dot(inverse, lines) * lines).sum(axis=0)

    if clusters is None:
        leverage = map_rows(lambda *rows: form(design(*rows)), *inputs, where=fitted)
        return error * inflation(weight * leverage)
    lines = xp.concatenate(
        [xp.stack([xp.ones_like(error), error]), map_rows(design, *inputs, where=fitted)]
    )
    sums = sum_by(weight[None, :] * lines, clusters.label, len(clusters.size), rising=True)
    extra = ratio(sums[1], sums[0]) * (inflation(ratio(form(sums[2:]), sums[0])) - 1)
    return error + xp.where(fitted, take(extra, clusters.label), 0)

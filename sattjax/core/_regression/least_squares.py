"""Weighted least squares on linear columns plus a spline of the residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.blocks import fold_rows, map_rows
from .._kernels.indexing import take
from .._kernels.linalg import combine, dot, gram, invert, mean, ratio
from .._sample.preparing import Clusters
from .spline import Knots, spline_basis


class Regression(NamedTuple):
    """A fitted partially linear regression. The linear coefficients come first."""

    linear: Array
    residual: Array
    weight: Array
    centre: Array
    knots: Knots
    inverse: Array
    coefficients: Array

    def design(self, linear: Array, residual: Array) -> Array:
        """The design matrix of these rows."""
        return _design(linear, residual, self.centre, self.knots)

    def times(self, vector: Array) -> Array:
        """The design matrix times a vector."""
        return map_rows(lambda *rows: dot(self.design(*rows), vector), self.linear, self.residual)

    def linear_part(self) -> Array:
        """The fit less the spline, at every row."""
        return combine(self.linear - self.centre[None, :], self.coefficients[: len(self.centre)])

    def curve(self) -> tuple[Array, Array]:
        """The fitted spline and its slope, at every row."""
        part = self.coefficients[len(self.centre) :]

        def block(residual: Array) -> tuple[Array, Array]:
            level, slope = jax.jvp(
                lambda r: dot(spline_basis(self.knots, r), part),
                (residual,),
                (jnp.ones_like(residual),),
            )
            return level, slope

        return map_rows(block, self.residual)

    def outcome_weight(self, contrast: Array) -> Array:
        """The weight of each outcome in ``contrast @ coefficients``."""
        return self.weight * self.times(dot(self.inverse, contrast))

    def total(self, weight: Array) -> Array:
        """The weighted sum of the rows of the design matrix."""
        return fold_rows(
            lambda total, w, *rows: total + gram(self.design(*rows), w),
            jnp.zeros_like(self.coefficients),
            weight,
            self.linear,
            self.residual,
        )


def _design(linear: Array, residual: Array, centre: Array, knots: Knots) -> Array:
    return jnp.concatenate([linear - centre[None, :], spline_basis(knots, residual)], axis=1)


def regress(
    y: Array,
    linear: Array,
    residual: Array,
    weight: Array,
    knots: Knots,
    metric: Array,
    penalty: Array | None = None,
) -> Regression:
    """Fit y. ``penalty`` is added to the Gram matrix of the last linear columns."""
    # Centring makes a column that is constant in these rows vanish, so it gets no coefficient.
    centre = mean(linear, weight)
    d, size = len(centre), len(centre) + len(knots.places)

    def add(moments: Array, y: Array, weight: Array, linear: Array, residual: Array) -> Array:
        columns = jnp.concatenate([_design(linear, residual, centre, knots), y[:, None]], axis=1)
        return moments + gram(columns * weight[:, None], columns)

    moments = fold_rows(add, jnp.zeros((size + 1,) * 2, y.dtype), y, weight, linear, residual)
    if penalty is not None:
        moments = moments.at[d - len(penalty) : d, d - len(penalty) : d].add(penalty)
    metric = jnp.concatenate([metric, jnp.ones(size - len(metric), y.dtype)])
    inverse = invert(moments[:-1, :-1], metric, jnp.sum(weight))
    coefficients = dot(inverse, moments[:-1, -1])
    return Regression(linear, residual, weight, centre, knots, inverse, coefficients)


def inflation(leverage: Array) -> Array:
    """The factor that restores the variance which fitting takes from an error."""
    return jax.lax.rsqrt(jnp.maximum(1 - leverage, 0.01))


def correct_errors(
    error: Array,
    weight: Array,
    inverse: Array,
    clusters: Clusters | None,
    design: Callable[..., Array],
    *columns: Array,
) -> Array:
    """HC2 errors. With clusters, the correction applies to each cluster's mean error."""

    def form(rows: Array) -> Array:
        return jnp.sum(dot(rows, inverse) * rows, axis=1)

    if clusters is None:
        return error * inflation(weight * map_rows(lambda *rows: form(design(*rows)), *columns))

    def add(sums: Array, label: Array, weight: Array, error: Array, *rows: Array) -> Array:
        block = jnp.concatenate([jnp.stack([jnp.ones_like(error), error], 1), design(*rows)], 1)
        return sums.at[label].add(weight[:, None] * block, mode="drop")

    start = jnp.zeros((len(clusters.size), 2 + len(inverse)), error.dtype)
    sums = fold_rows(add, start, clusters.label, weight, error, *columns)
    extra = ratio(sums[:, 1], sums[:, 0]) * (inflation(ratio(form(sums[:, 2:]), sums[:, 0])) - 1)
    return error + jnp.where(weight > 0, take(extra, clusters.label), 0)

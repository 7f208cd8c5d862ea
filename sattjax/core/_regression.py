"""Regressions on covariates and a spline of the residual, and the outcome model made of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._kernels.arrays import NO_SHORTCUTS, UNSET, Array, Shortcuts, namespace, stop_gradient
from ._kernels.blocks import map_rows, sum_rows
from ._kernels.factors import Factors
from ._kernels.indexing import count, positions, sum_by, take
from ._kernels.linalg import dot, invert, mean, ratio, root
from ._kernels.piecewise import cubic_slope, cubic_values, worth_keeping
from ._kernels.reductions import sum_of
from ._kernels.tallies import per_copy, quantile_of_copies, tally
from ._sample.sample import Clusters, Sample, ScoreRegression, regress_score

# A natural cubic spline basis with a fixed shape and a number of knots that follows the data.


#: The outer knots sit at this quantile and its mirror; the spline is a line beyond them.
_TAIL = 0.025
#: Knots move this far towards even spacing, which keeps them apart when residuals tie.
_EVENNESS = 0.02
#: Reached at 650,000 values. With a cap, the cost of a regression is linear in the rows.
_MOST = 16
#: The sizes of the ramps where they have a prior.
_RAMP, _OUTER_RAMP = 3.0, 0.75


class Knots(NamedTuple):
    """Increasing knots, in units of their mean spacing, and the basis that they carry.

    The basis is a constant and smooth ramps of height near one, which keep the regression
    well posed. Bend j is the double integral of the hat function at knot j: its slope goes
    from 0 to 1. Differences of neighbouring bends are the ramps.
    """

    places: Array
    origin: Array
    unit: Array
    #: Makes the basis from the pieces of ``cubic_values``. Knots that are not used give zeros.
    mix: Array

    def basis(self, values: Array) -> Array:
        """Each function at these values, with shape (functions, values)."""
        return cubic_values(self.mix, self.places, (values - self.origin) / self.unit)

    def slope(self, coefficients: Array, values: Array) -> Array:
        """The slope of the spline with these coefficients."""
        mix, t = dot(coefficients, self.mix), (values - self.origin) / self.unit
        return cubic_slope(mix, self.places, t) / self.unit

    def line_and_curve(self) -> tuple[Array, Array]:
        """Combinations of the basis: the constant and the line, and then the ramps.

        With random coefficients, the ramps make a random walk whose size does not depend on the
        number of knots. The outer two go on rising beyond the knots, and so are made smaller.
        """
        xp, eye = namespace(self.mix), np.eye(len(self.mix), dtype=self.mix.dtype)
        used = (self.mix[1:] != 0).any(axis=1)
        inner = xp.pad(used[2:], 1)
        n_used = xp.maximum(count(used), 1).astype(eye.dtype)
        size = xp.where(inner, _RAMP, _OUTER_RAMP).astype(eye.dtype) * used / xp.sqrt(n_used)
        line = xp.asarray(np.stack([eye[0], eye[1:].sum(axis=0)]))
        return line, size[:, None] * eye[1:]

    def constant_unless(self, bends: Array | bool) -> "Knots":
        """The whole basis if ``bends`` holds, and otherwise only its constant."""
        kept = (positions(len(self.mix), namespace(self.mix)) == 0) | bends
        return self._replace(mix=self.mix * kept[:, None])


def knot_slots(n: int) -> int:
    """The room for knots, among so many values."""
    return int(min(max(4, round(n**0.2) + 1), _MOST))


def place_knots(
    values: Array,
    present: Array,
    slots: int | None = None,
    shortcuts: Shortcuts = NO_SHORTCUTS,
    counts: Array | None = None,
) -> Knots:
    """About m**(1/5) + 1 knots, from 4 to 16, at quantiles of the m present values."""
    xp, dtype = namespace(values), values.dtype
    slots = slots or (knot_slots(len(values)) if counts is None else _MOST)
    size = xp.round(tally(present, counts).astype(np.float32) ** 0.2).astype(np.int32)
    used = xp.clip(size + 1, 4, slots)
    index, spans = positions(slots, xp).astype(dtype), (used - 1).astype(dtype)
    shares = _TAIL + (1 - 2 * _TAIL) * xp.minimum(index / spans, 1)
    raw = quantile_of_copies(values, present, counts, shares, shortcuts)
    unit = (raw[-1] - raw[0]) / spans
    unit = xp.where(unit > 0, unit, 1)
    places = (1 - _EVENNESS) * (raw - raw[0]) / unit + _EVENNESS * index

    # Constant matrices take the differences: on the rows, XLA would compute each cube four times.
    cubes_to_bends = np.pad(-np.diff(np.eye(slots - 1), axis=0), ((0, 0), (2, 0))).astype(dtype)
    bends_to_ramps = -np.diff(np.eye(slots - 2), axis=0, prepend=0, append=0)
    scale = xp.where(positions(slots - 2, xp) < used - 2, 1 / (3 * (places[2:] - places[:-2])), 0)
    ramps = dot(
        np.pad(bends_to_ramps, ((1, 0), (0, 0))).astype(dtype) * scale[None, :], cubes_to_bends
    )
    linear = np.pad(np.eye(2, dtype=dtype), ((0, slots - 2), (0, slots - 1)))
    return Knots(places, raw[0], unit, ramps + linear)


# Weighted least squares on linear terms plus a spline of the residual.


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
    gram: Array = UNSET
    inverse: Array = UNSET
    #: How many directions are fitted.
    rank: Array = UNSET
    factors: Factors | None = None
    #: For each term, its fixed effects.
    effects: Array = UNSET
    #: As in ``Rows``.
    counts: Array | None = None

    @property
    def squared_weight(self) -> Array:
        """The sum of the squared weights, over every copy of a row."""
        return dot(self.weight, per_copy(self.weight, self.counts))

    @property
    def inputs(self) -> tuple[Array, Array, Array | None, Array | None]:
        """What ``design`` takes, for every row."""
        return self.linear, self.residual, self.basis, self.factors and self.factors.codes

    def design(
        self, linear: Array, residual: Array, basis: Array | None, codes: Array | None
    ) -> Array:
        """The design of these rows."""
        centred = linear - self.centre[:, None]
        terms = namespace(residual).concatenate([centred, self._spline(residual, basis)])
        return terms if self.factors is None else terms - self.factors.spread(self.effects, codes)

    def times(self, vectors: Array, where: Array | None = None) -> Array:
        """Each vector times the design. Rows outside ``where`` may get any number."""
        slopes, of_spline = vectors[:, : len(self.centre)], vectors[:, len(self.centre) :]
        level = dot(slopes, self.centre)[:, None]

        def product(linear: Array, residual: Array, basis: Array | None) -> Array:
            return dot(slopes, linear) - level + dot(of_spline, self._spline(residual, basis))

        found = map_rows(product, *self.inputs[:3], where=where)
        if self.factors is None:
            return found
        return found - self.factors.spread(dot(vectors, self.effects))

    def total(self, weight: Array) -> Array:
        """The sum of each term under each set of weights."""

        def sums(weight: Array, linear: Array, residual: Array, basis: Array | None) -> Array:
            centred = self._centred_totals(weight, linear)
            of_spline = dot(weight, self._spline(residual, basis).T)
            return namespace(weight).concatenate([centred, of_spline], axis=1)

        where = weight[0] != 0 if len(weight) == 1 else (weight != 0).any(axis=0)
        return self._net_totals(weight, sum_rows(sums, weight, *self.inputs[:3], where=where))

    def _centred_totals(self, weight: Array, linear: Array) -> Array:
        return dot(weight, linear.T) - sum_of(weight, 1)[:, None] * self.centre[None, :]

    def _net_totals(self, weight: Array, totals: Array) -> Array:
        """The terms' totals, less those of their fixed effects."""
        if self.factors is None:
            return totals
        return totals - dot(self.factors.sums(weight), self.effects.T)

    def _spline(self, residual: Array, basis: Array | None) -> Array:
        return self.knots.basis(residual) if basis is None else basis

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
        """For each set of weights a, the outcome weights of ``a @ net(Y)``."""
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
        if spline:
            totals = self.total(weight)
        else:
            totals = self._centred_totals(weight, self.linear)
            totals = namespace(weight).pad(totals, ((0, 0), (0, len(self.knots.places))))
            totals = self._net_totals(weight, totals)
        found = self.outcome_weight(totals)
        return found if self.factors is None else found + weight - self.balanced(weight)


def regress(
    sample: Sample,
    linear: Array,
    residual: Array,
    weight: Array,
    penalty: Array | None = None,
    knots: Knots | None = None,
    basis: Array | None = None,
) -> tuple[Regression, Array]:
    """The regression, and y's coefficients.

    ``penalty`` joins the last linear terms' products. ``basis`` is that of ``knots``, if known.
    """
    xp, d, y, factors = namespace(residual), len(linear), sample.rows.y, sample.factors
    counts = sample.rows.counts
    knots = knots or place_knots(residual, weight > 0, counts=counts)
    if sample.has_residual is not None:
        knots = knots.constant_unless(sample.has_residual)
    if basis is None and worth_keeping(residual):
        basis = map_rows(knots.basis, residual)
    # Centring makes a term that is constant in these rows vanish, so it gets no coefficient.
    fit = Regression(linear, residual, weight, mean(linear, weight), knots, basis, counts=counts)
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
        matrix, xp.concatenate([metric, xp.ones(size - len(metric), y.dtype)]), sum_of(weight)
    )
    rank = stop_gradient(inverse * matrix).sum()
    if factors is not None:
        rank = rank + (count(factors.sums(weight) > 0) - len(factors.codes) + 1).astype(y.dtype)
    return fit._replace(gram=matrix, inverse=inverse, rank=rank), dot(inverse, moments[:-1, -1])


# The HC2 correction: fitting shrinks a regression's errors, and this restores their variance.


class Leverage(NamedTuple):
    """The correction for one regression. With clusters it applies to each one's mean error."""

    weight: Array
    #: What each row's error is multiplied by.
    factor: Array
    clusters: Clusters | None
    #: For each cluster: what its weighted sum of errors adds to each of them, per unit.
    cluster_share: Array | None
    #: With fixed effects, the rows that are alone in their level.
    alone: Array | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        weight: Array,
        inverse: Array,
        design: Callable[..., Array],
        *inputs: Any,
    ) -> "Leverage":
        """The correction of a regression on ``design(*inputs)`` with this inverse Gram matrix."""
        fitted, clusters, counts = weight > 0, sample.clusters, sample.rows.counts
        absorbed = 0 * weight if sample.factors is None else sample.factors.leverage(weight)
        absorbed = per_copy(absorbed, counts)
        alone = None if sample.factors is None else absorbed > 0.999

        def quadratic_form(terms: Array) -> Array:
            return (dot(inverse, terms) * terms).sum(axis=0)

        if clusters is None:
            own = map_rows(lambda *rows: quadratic_form(design(*rows)), *inputs, where=fitted)
            own = per_copy(weight, counts) * own
            return cls(weight, inflation(own + absorbed), None, None, alone)
        sums = _sums(weight[None, :] * map_rows(design, *inputs, where=fitted), clusters)
        size = _sums(weight, clusters)
        share = ratio(inflation(ratio(quadratic_form(sums), size)) - 1, size)
        return cls(weight, inflation(absorbed), clusters, share, alone)

    def correct(self, error: Array) -> Array:
        """The errors, with the variance that they would have had without fitting."""
        xp, weight = namespace(error), self.weight
        if self.clusters is not None and self.cluster_share is not None:
            added = _sums(weight * error, self.clusters) * self.cluster_share
            error = error + xp.where(weight > 0, take(added, self.clusters.label), 0)
        noise = error * self.factor
        if self.alone is None:
            return noise
        # A level's only row is fitted exactly, yet its noise reaches the estimate. It gets the
        # others' typical size, with signs that alternate.
        sign = 1 - 2 * (positions(len(error), xp) & 1).astype(error.dtype)
        typical = root(mean(noise**2, xp.where(self.alone, 0, weight)))
        return xp.where(self.alone, sign * typical, noise)


def inflation(leverage: Array) -> Array:
    """The factor that restores the variance which fitting takes from an error."""
    xp = namespace(leverage)
    return 1 / xp.sqrt(xp.maximum(1 - leverage, 0.01))


def _sums(values: Array, clusters: Clusters) -> Array:
    return sum_by(values, clusters.label, len(clusters.size), rising=True)


# The outcome model that every standard error rests on.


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
    coefficients: Array = UNSET
    #: The outcome's spline in the residual, and its slope.
    spline_fit: Array = UNSET
    slope: Array = UNSET
    #: The outcome less its fit. At a treated row this holds the effect, unless that was fitted.
    error: Array = UNSET
    #: ``error``, corrected for leverage.
    corrected_error: Array = UNSET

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
        """The model refitted to a sample that differs only in its outcome."""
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

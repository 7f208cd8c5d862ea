"""Step 2: the controls' regression on the drift's terms, with the free terms taken out.

Its columns T are those of the spline regression that every method has, and then the drift's terms.
Each is net of any fixed effects. After one pass over the rows for their Gram matrix, the free
terms and the terms with a prior are both combinations of these columns.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, may_hold, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.linalg import dot, invert, ratio
from .._kernels.reductions import sum_of
from .._kernels.tallies import tally
from .._regression import Model, Regression
from .._sample.sample import Sample
from .priors import DriftModel
from .random_effects import Grouping, RandomEffects, list_groupings
from .terms import Bends, DriftTerms, Levels, rank_scores

#: Of a block of bends, the line and these four hinges make the rough fit that shocks are read from.
_ROUGH = np.array([0, 4, 12, 19, 27])
#: The tests of drift look along this many combinations of the terms.
_TESTED = 3


class DriftDesign(NamedTuple):
    """The controls' regression on the drift's terms, as far as it needs no outcome."""

    regression: Regression
    terms: DriftTerms
    groupings: tuple[Grouping, ...]
    #: As in ``invert``, for the covariates.
    metric: Array
    #: The weighted Gram matrix of the columns.
    gram: Array

    @classmethod
    def of(cls, model: Model, drift: DriftModel) -> "DriftDesign":
        """The design behind the mean effect."""
        sample, regression = model.sample, model.regression
        ranking = rank_scores(sample) if drift.any_shocks or sample.cluster_labels else None
        groupings = list_groupings(sample, regression.weight > 0, drift, ranking)
        terms = DriftTerms.of(sample, drift, ranking)
        return cls.with_terms(sample, regression, terms, groupings)

    @classmethod
    def with_terms(
        cls,
        sample: Sample,
        regression: Regression,
        terms: DriftTerms,
        groupings: tuple[Grouping, ...],
    ) -> "DriftDesign":
        """The design with these terms, for the rows that this regression is fitted on."""
        xp, weight, n_inputs = namespace(regression.weight), regression.weight, len(terms.inputs)

        def products(weight: Array, *rows: Array) -> Array:
            own, others = terms.at(*rows[:n_inputs]), regression.design(*rows[n_inputs:])
            weighted = own * weight[None, :]
            return xp.concatenate([dot(weighted, others.T), dot(weighted, own.T)], axis=1)

        found = sum_rows(products, weight, *terms.inputs, *regression.inputs, where=weight > 0)
        cross, own = xp.split(found, [len(regression.gram)], axis=1)
        if (factors := regression.factors) is not None:
            weighted = map_rows(
                lambda w, *rows: w[None, :] * terms.at(*rows),
                weight,
                *terms.inputs,
                where=weight > 0,
            )
            own = own - dot(factors.solve(weight, weighted), factors.sums(weighted).T)
        gram = xp.block([[regression.gram, cross.T], [cross, own]])
        return cls(regression, terms, groupings, sample.x_basis.metric, gram)

    def extended(self, terms: DriftTerms) -> "DriftDesign":
        """The controls' design with the terms for both arms, whose late bends are zero there."""
        xp, gram = namespace(self.gram), self.gram
        if (curve := terms.index_curve) is not None:
            columns = curve.at(*curve.inputs)
            weighted = self.regression.weight[None] * columns
            cross, own = self.totals(weighted), dot(self.regression.balanced(weighted), columns.T)
            gram = xp.block([[gram, cross.T], [cross, own]])
        late = self.n_first + len(terms.unseen) - len(gram)
        return self._replace(terms=terms, gram=xp.pad(gram, (0, late)))

    @property
    def n_first(self) -> int:
        """How many columns come before the drift's terms."""
        return len(self.regression.gram)

    def totals(self, weights: Array) -> Array:
        """``weights @ T``."""
        weights = self.regression.balanced(weights)
        parts = self.regression.total(weights), self.terms.totals(weights)
        return namespace(weights).concatenate(parts, axis=1)

    def values(self, coefficients: Array) -> Array:
        """``T @ c`` at every row, for each set of coefficients."""
        first, rest = namespace(coefficients).split(coefficients, [self.n_first], axis=1)
        return self.regression.times(first) + self.regression.net(self.terms.curves(rest))

    def free_and_shrunk(self) -> tuple[Array, Array]:
        """The free terms, and the terms that have a prior. Each row combines the columns."""
        xp, d = namespace(self.gram), len(self.regression.centre)
        eye = xp.eye(len(self.gram), dtype=self.gram.dtype)
        first, drift = eye[: self.n_first], eye[self.n_first :]
        if self.terms.model.curve is None:
            return first, drift
        line, curve = (dot(part, first[d:]) for part in self.regression.knots.line_and_curve())
        return xp.concatenate([first[:d], line]), xp.concatenate([curve, drift])

    def inverse_on(self, chosen: Array, gram: Array) -> Array:
        """The matrix that regresses on these combinations of columns, which start with x."""
        xp = namespace(gram)
        metric = xp.concatenate([self.metric, xp.ones(len(chosen) - len(self.metric), gram.dtype)])
        inverse = invert(dot(chosen, dot(gram, chosen.T)), metric, sum_of(self.regression.weight))
        return dot(chosen.T, dot(inverse, chosen))

    def products(self, model: Model) -> Array:
        """The weighted products of the columns with the errors of the spline regression."""
        weighted = (self.regression.weight * model.error)[None]
        return namespace(weighted).pad(self.terms.totals(weighted)[0], (self.n_first, 0))

    def shocks(self, model: Model) -> RandomEffects | None:
        """The outcome's random effects, from what a rough fit of the drift leaves of its errors."""
        if not self.groupings:
            return None
        xp, rough, start = namespace(self.gram), [np.arange(self.n_first)], self.n_first
        for block in self.terms.blocks:
            own = np.arange(len(block.unseen))
            rough.append(start + (np.intersect1d(own, _ROUGH) if isinstance(block, Bends) else own))
            start += len(own)
        chosen = xp.eye(len(self.gram), dtype=self.gram.dtype)[np.concatenate(rough)]
        fitted = dot(self.inverse_on(chosen, self.gram), self.products(model))
        error = model.error - self.values(fitted[None])[0]
        regression = self.regression
        found = RandomEffects.of(self.groupings, error, regression.weight, regression.counts)
        return found if may_hold(found.discount.max() > 0) else None

    def test_weights(self, *, own: bool) -> np.ndarray:
        """The outcome weights of contrasts that are zero if the shared, or own, drift is absent.

        They lie along the combinations of its terms that the controls show best. For the own
        drift, the shared one is first taken out, almost freely. This is for NumPy arrays.
        """
        first, size, weight = self.n_first, len(self.terms.shared.unseen), self.regression.weight
        net = np.eye(len(self.gram))[first : first + size * (1 + own)]
        net[:, :first] = -net @ self.gram[:, :first] @ self.regression.inverse
        if own:
            shared, net = np.split(net, 2)
            penalty = np.eye(size) * (self.regression.squared_weight / weight.sum()) / 50**2
            moments = shared @ self.gram
            net = net - np.linalg.solve(moments @ shared.T + penalty, moments @ net.T).T @ shared
            gram = net @ self.gram[:, first + size : first + 2 * size]
        else:
            gram = net @ self.gram @ net.T
        values, vectors = (part[..., -_TESTED:] for part in np.linalg.eigh(gram))
        shown = vectors.T[values > np.finfo(float).eps ** 0.5 * weight.sum()]
        return np.asarray(weight * self.values(shown @ net))

    def step_weights(self, past_cutoff: Array) -> np.ndarray:
        """The outcome weights of a step at the cutoff, net of a drift with a tau of one."""
        weight, step = self.regression.weight, self.regression.net(past_cutoff[None] * 1.0)
        penalty = np.arange(len(self.gram)) >= self.n_first
        penalised = self.gram + np.diag(penalty * (self.regression.squared_weight / weight.sum()))
        fitted = self.totals(weight * step) @ self.inverse_on(np.eye(len(self.gram)), penalised)
        return np.asarray(weight * (step - self.values(fitted)))


class Partialled(NamedTuple):
    """One outcome, and the terms that have a prior, with the free terms taken out of both."""

    design: DriftDesign
    shocks: RandomEffects | None
    #: Scales the weights, so that a row of weight one has noise of variance sigma squared.
    scale: Array
    #: With a row's totals, this gives its fit on the free terms.
    free_inverse: Array
    #: Each term, net of the free terms, as a combination of the columns.
    terms: Array
    #: The outcome net of the free terms is the spline regression's error plus this combination.
    outcome: Array
    #: The Gram matrix of those terms and then the outcome, and its degrees of freedom.
    moments: Array
    dof: Array

    @classmethod
    def of(
        cls,
        design: DriftDesign,
        model: Model,
        shocks: RandomEffects | None,
        free_and_shrunk: tuple[Array, Array] | None = None,
    ) -> "Partialled":
        """Take the free terms out. By default they are those of the design's own model."""
        regression, weight, xp = design.regression, design.regression.weight, namespace(model.error)
        free, shrunk = free_and_shrunk or design.free_and_shrunk()
        products = design.products(model)[None]
        gram = xp.block([[design.gram, products.T], [products, dot(weight, model.error**2)]])
        scale = ratio(sum_of(weight), regression.squared_weight)
        n_rows = tally(weight > 0, regression.counts).astype(gram.dtype)
        per_row, n_free = ratio(scale * sum_of(weight), n_rows), regression.rank
        if shocks is not None:
            gram = gram - _taken_by_shocks(design, model.error, shocks)
            scale, n_rows = scale / shocks.noise, n_rows - shocks.n_repeats

        is_all_free = len(free) == design.n_first and shocks is None
        if is_all_free:
            free_inverse = xp.pad(regression.inverse, (0, len(design.gram) - design.n_first))
        else:
            free_inverse = design.inverse_on(free, gram[:-1, :-1])
            n_spline = (regression.inverse * regression.gram).sum()
            n_free = n_free - n_spline + sum_of(free_inverse * gram[:-1, :-1])
        # The covariates are always free, so only the spline's part of the fit is put back.
        d = len(regression.centre)
        spline = xp.pad(model.coefficients[d:], (d, len(design.gram) - design.n_first))
        outcome = xp.append(0 * spline if is_all_free else spline, xp.ones(1, gram.dtype))
        net = xp.concatenate([xp.pad(shrunk, ((0, 0), (0, 1))), outcome[None]])
        net = net - xp.pad(dot(dot(net, gram[:, :-1]), free_inverse), ((0, 0), (0, 1)))
        return cls(
            design=design,
            shocks=shocks,
            scale=scale,
            free_inverse=free_inverse,
            terms=net[:-1, :-1],
            outcome=net[-1, :-1],
            moments=scale * dot(net, dot(gram, net.T)),
            dof=per_row * xp.maximum(n_rows - n_free, 0.01 * n_rows),
        )

    def weighted(self, values: Array) -> Array:
        """The regression's weights times each set of values, with any fixed effects taken out."""
        regression = self.design.regression
        if self.shocks is None:
            return regression.weight[None, :] * values
        return regression.balanced(self.shocks.weighted(regression.weight, values))

    def fit_weights(self, totals: Array, correction: Array) -> Array:
        """The outcome weights of the fit that has these totals of the columns.

        The free terms give it, and ``correction`` times the terms' products with the outcome.
        """
        combination = dot(totals, self.free_inverse) + self.scale * dot(correction, self.terms)
        return self.weighted(self.design.values(combination))


def _taken_by_shocks(design: DriftDesign, error: Array, shocks: RandomEffects) -> Array:
    """What generalised least squares takes from the Gram matrix of the columns and the error."""
    regression, xp = design.regression, namespace(error)
    terms: DriftTerms | Levels = design.terms
    if regression.factors is not None:  # Taking them out needs every row at once.
        net = regression.net(map_rows(terms.at, *terms.inputs))
        terms = Levels((net,), xp.ones_like(error))
    inputs = terms.inputs

    def columns(error: Array, *rows: Array) -> Array:
        first, drift = regression.design(*rows[len(inputs) :]), terms.at(*rows[: len(inputs)])
        return xp.concatenate([first, drift, error[None]])

    return shocks.taken_from_moments(regression.weight, columns, error, *inputs, *regression.inputs)

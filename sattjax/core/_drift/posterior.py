"""Steps 3 and 4: what the controls say of the drift, and what that does to an estimate.

Among the controls, Y = (free terms) b + H c + noise. Each of c is normal, with mean zero and
standard deviation tau sigma. A hinge that no control reaches keeps that prior, so the drift is
taken to go on bending about as much as it did before the cutoff. See docs/drift.md.
"""

from typing import NamedTuple

import numpy as np

from .._inference.drift_error import DriftError
from .._kernels.arrays import Array, namespace, stop_gradient
from .._kernels.linalg import Ridges, dot, grid_points, ratio, root
from .._kernels.reductions import largest, sum_of
from .._regression import Model
from .design import DriftDesign, Partialled
from .random_effects import RandomEffects
from .terms import BlockPrior, SlopeColumns


class Posterior(NamedTuple):
    """A ridge regression for each tau, which is each combination of the blocks' taus."""

    ridges: Ridges
    #: For each tau: its probability, the mean of c, and sigma squared.
    probability: Array
    coefficients: Array
    sigma2: Array

    @classmethod
    def of(cls, moments: Array, dof: Array, priors: list[BlockPrior]) -> "Posterior":
        """Step 3: weight each tau by its prior and its likelihood.

        ``moments`` is the Gram matrix of the terms and then the outcome. The likelihood is the
        restricted one, with sigma profiled out.
        """
        xp, dtype, products, squares = (
            namespace(moments),
            moments.dtype,
            moments[-1:, :-1],
            moments[-1, -1],
        )
        ridges = Ridges.of(moments[:-1, :-1], [(p.size, p.taus**2) for p in priors])
        coefficients = ridges.solve(products)[:, 0]
        unexplained = xp.maximum(squares - dot(coefficients, products[0]), 0)
        share_left = xp.maximum(ratio(unexplained, squares), np.finfo(dtype).eps)
        evidence = -0.5 * (ridges.log_determinants() + dof * xp.log(share_left))
        for prior, values in zip(priors, grid_points([len(p.taus) for p in priors]), strict=True):
            evidence = evidence + xp.log(xp.asarray(prior.chances, dtype))[values]
        probability = xp.exp(evidence - stop_gradient(largest(evidence)))
        return cls(ridges, probability / sum_of(probability), coefficients, unexplained / dof)

    def mean(self, values: Array) -> Array:
        """The mean over tau, which runs along the first axis."""
        return dot(self.probability, values.reshape(len(values), -1)).reshape(values.shape[1:])

    def correct(self, imbalance: Array, untouched: Array | None = None) -> tuple[Array, ...]:
        """Step 4, for estimates that leave ``imbalance`` = a'H of the terms.

        Returns the mean over tau of the correction k = (G + 1 / tau^2)^-1 H'a, whose product with
        H'Y is the bias to take out. Then, for each tau, come that tau's estimate less the mean one,
        and what each term still adds to its error. Imbalance in ``untouched`` is not corrected.
        """
        correction = self.ridges.solve(imbalance)
        # A tau's own weights leave H'a - G k = k / tau^2 of the terms, whose sd is tau sigma.
        tau = root(self.ridges.variances)[:, None, :]
        leftover = (
            correction / tau if untouched is None else correction / tau + tau * untouched[None]
        )
        bias = dot(self.coefficients, imbalance.T)
        shift = self.mean(bias)[None] - bias
        return self.mean(correction), shift, root(self.sigma2)[:, None, None] * leftover

    def mean_inverse(self) -> Array:
        """The mean over tau of the inverse of the penalised Gram matrix."""
        eye = namespace(self.sigma2).eye(len(self.ridges.gram), dtype=self.sigma2.dtype)
        blocks = (eye[start : start + 32] for start in range(0, len(eye), 32))  # To bound memory.
        return namespace(eye).concatenate([self.mean(self.ridges.solve(block)) for block in blocks])


class Drift(NamedTuple):
    """The fitted model of one outcome's drift. Sets of weights have shape (sets, stored rows)."""

    model: Model
    partialled: Partialled
    posterior: Posterior

    @classmethod
    def of(cls, design: DriftDesign, model: Model, shocks: RandomEffects | None) -> "Drift":
        """Fit the drift, from the controls' spline regression of the outcome."""
        partialled, terms = Partialled.of(design, model, shocks), design.terms
        priors = terms.priors
        if (curve := terms.model.curve) is not None:
            size = len(partialled.terms) - len(terms.unseen)
            priors = [BlockPrior(size, *curve.grid(terms.added_blocks)), *priors]
        return cls(model, partialled, Posterior.of(partialled.moments, partialled.dof, priors))

    def with_slopes(self, columns: SlopeColumns) -> "Drift":
        """The model for comparing rows, in which slopes drift too. It keeps the random effects."""
        sample, own = self.model.sample, self.design
        terms = own.terms.with_slopes(sample, columns)
        design = DriftDesign.with_terms(sample, own.regression, terms, ())
        return Drift.of(design, self.model, self.partialled.shocks)

    def fitted_terms(self) -> tuple[Array, list[tuple[Partialled, Array]]]:
        """The free terms; and for each arm that is fitted, its fit and its terms with a prior."""
        free, shrunk = self.design.free_and_shrunk()
        return free, [(self.partialled, shrunk)]

    @property
    def design(self) -> DriftDesign:
        """What does not depend on the outcome."""
        return self.partialled.design

    @property
    def unseen(self) -> Array:
        """For each term that has a prior, whether it is a hinge that no control reaches."""
        unseen = self.design.terms.unseen
        return namespace(unseen).pad(unseen, (len(self.partialled.terms) - len(unseen), 0))

    def mean_errors(
        self, shares: Array, added: Array | None = None
    ) -> tuple[Array, list[DriftError]]:
        """The outcome weights of ``shares @ (Y less its fit)``, and the error that drift adds.

        Each set of weights in ``added`` joins its estimate as it is.
        """
        design, totals = self.design, self.design.totals(shares)
        untouched = None if added is None else self.exposure(added)
        fit, shift, leftover = self._fit(totals, untouched)
        weights = design.regression.balanced(shares) - fit
        weights = weights if added is None else weights + added
        return weights, self._errors(weights, shift, leftover)

    def slope_weights(self, combinations: Array) -> tuple[Array, list[DriftError]]:
        """The outcome weights and drift errors of combinations of the whitened x's slopes."""
        totals = namespace(combinations).pad(
            combinations, ((0, 0), (0, len(self.design.gram) - combinations.shape[1]))
        )
        weights, shift, leftover = self._fit(totals, None)
        return weights, self._errors(weights, -shift, -leftover)

    def uncorrected(self, shares: Array) -> tuple[Array, Array, list[DriftError]]:
        """For errors from the free terms alone: the weights, the expected drift and its error."""
        partialled, posterior, totals = self.partialled, self.posterior, self.design.totals(shares)
        imbalance = dot(totals, partialled.terms.T)
        weights = self.design.regression.balanced(shares) - partialled.fit_weights(
            totals, 0 * imbalance
        )
        _, shift, leftover = posterior.correct(imbalance)
        # The controls' noise is part of what is not known of the drift, and belongs to no one term.
        variance = (posterior.ridges.solve(imbalance) * imbalance[None]).sum(axis=2)
        rest = root(posterior.sigma2[:, None] * variance - (leftover**2).sum(axis=2))
        errors = [
            error.with_variance(rest[:, i])
            for i, error in enumerate(self._errors(weights, -shift, leftover))
        ]
        return weights, dot(imbalance, posterior.mean(posterior.coefficients)), errors

    def exposure(self, weights: Array) -> Array:
        """What each term adds to estimates with these weights, which are not corrected for it.

        Levels that differ under the rule are left out. Their prior is wide only so as not to
        shrink them, and says nothing of their size.
        """
        design, xp = self.design, namespace(weights)
        found, levels = (
            dot(design.totals(weights), design.free_and_shrunk()[1].T),
            design.terms.own_levels,
        )
        n_levels = 0 if levels is None else len(levels.unseen)
        return xp.pad(found[:, : found.shape[1] - n_levels], ((0, 0), (0, n_levels)))

    def errors(self) -> Array:
        """Each row's outcome less its fit, the expected drift included."""
        return self.model.error + self.design.values(self._left()[None])[0]

    def beta(self) -> Array:
        """The slopes of the whitened x."""
        return self.model.beta - self._left()[: len(self.model.beta)]

    def slope(self) -> Array:
        """The slope of the curve in the residual, at every row."""
        own = self.model.coefficients
        return self.model.regression.curve(own - self._left()[: len(own)])[1]

    def _left(self) -> Array:
        """The combination of columns that turns the spline regression's errors into this one's."""
        expected = self.posterior.mean(self.posterior.coefficients)
        return self.partialled.outcome - dot(expected, self.partialled.terms)

    def _fit(self, totals: Array, untouched: Array | None) -> tuple[Array, Array, Array]:
        imbalance = dot(totals, self.partialled.terms.T)
        correction, shift, leftover = self.posterior.correct(imbalance, untouched)
        return self.partialled.fit_weights(totals, correction), shift, leftover

    def _errors(self, weights: Array, shift: Array, leftover: Array) -> list[DriftError]:
        """Each estimate's error, with what no control shows: late bends and random effects."""
        xp, posterior, terms = namespace(weights), self.posterior, self.design.terms
        sigma, shocks = root(posterior.sigma2), self.partialled.shocks
        errors = [
            DriftError.of(posterior.probability, shift[:, i], leftover[:, i], self.unseen)
            for i in range(len(weights))
        ]
        if terms.late is not None and terms.model.late is not None:
            taus, chances = (xp.asarray(part, sigma.dtype) for part in terms.model.late.grid())
            errors = [
                error._replace(
                    late=sigma[:, None, None] * totals[None, None],
                    late_taus=taus,
                    late_chances=chances,
                )
                for error, totals in zip(errors, terms.late.totals(weights), strict=True)
            ]
        if shocks is not None:
            loadings = posterior.mean(sigma) * shocks.loadings(weights)
            errors = [e._replace(shocks=own[None]) for e, own in zip(errors, loadings, strict=True)]
        return errors

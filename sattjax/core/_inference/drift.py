"""Steps 2 to 4 of the robust model: what the controls say of the drift. See docs/robust.md.

Among the controls, Y = [X, spline] b + H c + noise. The coefficients b are free, and each of c
is normal with mean zero and standard deviation tau sigma. A hinge that no control reaches keeps
that prior, so the drift is taken to go on bending about as much as it did before the cutoff.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.linalg import dot, ratio, root
from .._kernels.ridges import Ridges, grid_points
from .._regression.least_squares import Regression
from .._regression.outcome import Model
from .drift_terms import DriftTerms, TermBlock
from .mixture import Mixture

#: How many values of tau each block takes, by the number of blocks. Every combination is tried.
_GRID_SIZES = {1: 48, 2: 16, 3: 10}


class DriftError(NamedTuple):
    """What the drift adds to the error of one estimate, at each tau.

    The estimate is of each of m outcomes: the outcome itself, and any take-up.
    """

    posterior: Array
    #: The estimate at this tau less the mean over tau, with shape (taus, m).
    shift: Array
    #: Tau times a'H, where a are that tau's own outcome weights, with shape (taus, terms).
    leftover: Array
    #: Sigma squared: the outcomes' covariance, with shape (taus, m, m).
    sigma2: Array
    #: For each term, whether it is a hinge that no control reaches.
    unseen: Array

    def mixture(self) -> Mixture:
        """Its distribution: at each tau it is normal, with variance sigma^2 sum(leftover^2)."""
        xp, squares = namespace(self.leftover), self.leftover**2
        within = xp.where(self.unseen[None, :], 0, squares).sum(axis=1)
        beyond = xp.where(self.unseen[None, :], squares, 0).sum(axis=1)
        variances = (part[:, None, None] * self.sigma2 for part in (within, beyond))
        return Mixture(self.posterior, self.shift, *variances)

    def loadings(self, multiple: Array | float) -> Array:
        """The same error in independent parts, which give covariances as influence values do.

        The drift bends ``multiple`` times as much past the cutoff. The shape is (m, parts).
        """
        xp, m = namespace(self.leftover), self.shift.shape[1]
        leftover = xp.where(self.unseen[None, :], multiple * self.leftover, self.leftover)
        parts = square_root(self.sigma2)[:, :, :, None] * leftover[:, None, None, :]
        parts = xp.concatenate([parts.reshape(len(parts), m, -1), self.shift[:, :, None]], axis=2)
        return (root(self.posterior)[:, None, None] * parts).swapaxes(0, 1).reshape(m, -1)


class Drift(NamedTuple):
    """The posterior of the drift. "Each tau" is each point of the grid of the blocks' taus."""

    regression: Regression
    terms: DriftTerms
    #: Scales the controls' weights so that they add up to their effective number.
    scale: Array
    #: The ridge regression on the terms, for each tau.
    ridges: Ridges
    #: For each tau: its probability, each outcome's mean of c, and the outcomes' covariance.
    posterior: Array = None
    coefficients: Array = None
    sigma2: Array = None

    @classmethod
    def of(cls, models: tuple[Model, ...], terms: DriftTerms) -> "Drift":
        """From the controls' models of the outcome and of any take-up. The first decides tau."""
        regression, size, blocks = models[0].regression, len(terms.unseen), terms.blocks
        scale = ratio(regression.weight.sum(), dot(regression.weight, regression.weight))
        # Step 2: take the free terms out of H and Y, and set up a ridge regression for each tau.
        moments = scale * partialled_moments(regression, terms, [each.error for each in models])
        ridges = Ridges.of(moments[:size, :size], [b.size for b in blocks], _taus(blocks) ** 2)
        design = cls(regression, terms, scale, ridges)
        return design._weigh_taus(moments[size:, :size], moments[size:, size:])

    def for_outcomes(self, models: tuple[Model, ...]) -> "Drift":
        """For other outcomes of the same rows, which share the terms and their Gram matrix."""
        errors = namespace(self.scale).stack([each.error for each in models])
        weighted = self.scale * self.regression.weight[None, :] * errors
        return self._weigh_taus(self.terms.totals(weighted), dot(weighted, errors.T))

    def _weigh_taus(self, products: Array, squares: Array) -> "Drift":
        """Solve step 2's regressions. Step 3: weight each tau by its prior and its likelihood.

        ``products`` are those of the controls' errors with the terms, and ``squares`` with each
        other. The likelihood is the restricted one, with sigma profiled out.
        """
        xp, dtype, weight = namespace(squares), squares.dtype, self.regression.weight
        coefficients = self.ridges.solve(products)
        unexplained = squares[None] - dot(coefficients, products.T[None])
        fitted_share = ratio(self.regression.rank, (weight > 0).sum().astype(dtype))
        freedom = self.scale * weight.sum() * xp.maximum(1 - fitted_share, 0.01)
        share_left = xp.maximum(ratio(unexplained[:, 0, 0], squares[0, 0]), np.finfo(dtype).eps)
        log_likelihood = -0.5 * (self.ridges.log_determinants() + freedom * xp.log(share_left))
        evidence = _log_prior(self.terms.blocks, squares) + log_likelihood
        posterior = xp.exp(evidence - fixed(evidence.max()))
        return self._replace(
            posterior=posterior / posterior.sum(),
            coefficients=coefficients,
            sigma2=unexplained / freedom,
        )

    def correct(self, weights: Array, added: Array | None = None) -> tuple[Array, list[DriftError]]:
        """Step 4: take the expected drift out of each set of outcome weights, a0.

        Each must have a0'[X, spline] = 0. The weights ``added`` join each set as they are.
        Returns the new weights a, and for each set the error that the drift still adds.
        """
        # At each tau, the correction is k = (G + 1 / tau^2)^-1 H'a0. The estimate takes its mean.
        imbalance = self.terms.totals(weights)
        correction = self.ridges.solve(imbalance)
        corrected = weights - self.outcome_weights(self._mean(correction))

        # A tau's own weights leave H'a0 - G k = k / tau^2 of the terms, whose sd is tau sigma.
        tau = root(self.ridges.variances)[:, None, :]
        leftover = correction / tau
        if added is not None:
            corrected = corrected + added[None, :]
            leftover = leftover + tau * self.terms.totals(added[None])[None]

        # A tau's own estimate is a0'Y less the bias that it expects, a0'H c.
        bias = dot(imbalance[None], self.coefficients.swapaxes(1, 2))
        shift, unseen = self._mean(bias)[None] - bias, self.terms.unseen
        return corrected, [
            DriftError(self.posterior, shift[:, i], leftover[:, i], self.sigma2, unseen)
            for i in range(len(weights))
        ]

    def curve(self) -> Array:
        """The posterior mean of H c for the outcome, with shape (1, rows)."""
        return self.terms.curves(self._mean(self.coefficients)[:1])

    def expected(self) -> Array:
        """The expected drift in each row's error: what the free terms leave of that curve."""
        return self.regression.errors(self.curve())[0]

    def mean_inverse(self) -> Array:
        """The posterior mean of the inverse of the penalised Gram matrix."""
        xp, size = namespace(self.posterior), len(self.terms.unseen)
        eye = xp.eye(size, dtype=self.posterior.dtype)
        blocks = (eye[start : start + 64] for start in range(0, size, 64))  # To bound the memory.
        return xp.concatenate([self._mean(self.ridges.solve(block)) for block in blocks])

    def band(self, weight: Array) -> tuple[Array, Mixture]:
        """The expected drift in an estimate that is not corrected, and the error of that."""
        imbalance = self.terms.totals(weight[None])
        correction, bias = self.ridges.solve(imbalance)[:, 0], dot(self.coefficients, imbalance[0])
        variance = dot(correction, imbalance[0])
        beyond = dot(correction**2 / self.ridges.variances, self.terms.unseen.astype(weight.dtype))
        parts = (part[:, None, None] * self.sigma2 for part in (variance - beyond, beyond))
        return self._mean(bias), Mixture(self.posterior, bias - self._mean(bias)[None], *parts)

    def outcome_weights(self, contrasts: Array) -> Array:
        """The weights of the controls' outcomes in each of ``contrasts @ H'(Y less its fit)``."""
        weight = self.regression.weight
        weights = self.terms.curves(self.scale * contrasts) * weight[None, :]
        return weights - self.regression.reproduce(weights)

    def _mean(self, values: Array) -> Array:
        """The posterior mean over tau, which runs along the first axis."""
        return dot(self.posterior, values.reshape(len(values), -1)).reshape(values.shape[1:])


def partialled_moments(regression: Regression, terms: DriftTerms, errors: list[Array]) -> Array:
    """The controls' Gram matrix of the terms and then the errors, net of the free terms."""
    xp = namespace(regression.weight)
    return regression.partialled(
        lambda errors, *rows: xp.concatenate([*terms.at(*rows), errors]),
        xp.stack(errors),
        *terms.inputs,
    )


def square_root(covariances: Array) -> Array:
    """The Cholesky factor of each covariance matrix of one or two outcomes, which may be zero."""
    xp = namespace(covariances)
    first = ratio(covariances[:, :, 0], root(covariances[:, :1, 0]))
    if covariances.shape[1] == 1:
        return first[:, :, None]
    last = root(covariances[:, 1, 1] - first[:, 1] ** 2)
    return xp.stack([first, xp.stack([0 * last, last], axis=1)], axis=2)


def _taus(blocks: list[TermBlock]) -> np.ndarray:
    """The values that each block's tau takes."""
    return np.geomspace(0.002, 50, _GRID_SIZES[len(blocks)])


def _log_prior(blocks: list[TermBlock], like: Array) -> Array:
    """For each combination of taus, the log of its half-Cauchy probability, up to a constant."""
    xp, taus = namespace(like), _taus(blocks)
    edges = np.concatenate([[0], np.sqrt(taus[1:] * taus[:-1]), [np.inf]]).astype(like.dtype)
    return sum(
        xp.log(xp.diff(xp.arctan(edges / block.prior_scale)))[values]
        for block, values in zip(blocks, grid_points(len(blocks), len(taus)).T, strict=True)
    )

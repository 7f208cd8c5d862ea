"""The drift: the error of the controls' model as a function of the score. See docs/robust.md.

The controls show it up to the cutoff. Past that, it is taken to go on bending about as much
as it did before: its slope is a random walk along the score, with steps of size tau sigma.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.linalg import dot, eigh, gram, mean, ratio, root
from .._kernels.sorting import quantile
from .._regression.outcome import Model
from .mixture import Mixture

_KNOTS = 30
#: Each knot's step has the variance of its stretch of a normal score, whatever this score's tails.
_EDGES = [NormalDist().inv_cdf(p) for p in np.clip(np.arange(_KNOTS + 1) / _KNOTS, 0.005, 0.995)]
_STEPS = np.sqrt(np.diff(_EDGES))
#: The values of tau, and the prior weight of each: a half-Cauchy. Lighter tails give
#: narrower intervals, but miss a strong curve in small samples.
_SCALE = 0.17
_TAU = np.geomspace(0.002, 50, 48)
_BOUNDS = np.sqrt(_TAU[1:] * _TAU[:-1]) / _SCALE
_PRIOR = np.diff(np.arctan(_BOUNDS) / (np.pi / 2), prepend=0, append=1)
#: The test of drift looks along the directions that the controls show best.
_TESTED = 3


class Hinges(NamedTuple):
    """The drift's terms: the standardised score, and a hinge at each of its quantiles."""

    score: Array
    knots: Array

    def lines(self, score: Array) -> Array:
        """One line for each term, at these values of the score."""
        xp, steps = namespace(score), np.append(1, _STEPS).astype(score.dtype)
        # One product and one maximum make half the passes that the plain formula does.
        lines = xp.stack([steps, -steps * xp.pad(self.knots, (1, 0))], axis=1)
        floor = np.append(-np.inf, 0 * _STEPS).astype(score.dtype)
        return xp.maximum(dot(lines, xp.stack([score, xp.ones_like(score)])), floor[:, None])


class Drift(NamedTuple):
    """What the controls say of the drift. Vectors of 31 are in the eigenbasis of its terms."""

    model: Model
    hinges: Hinges
    #: Scales the controls' weights to add up to their effective number.
    scale: Array
    axes: Array
    #: The axes' components along the knots that no control reaches.
    unseen: Array
    #: For each tau, the inverse of the penalised Gram matrix, and its posterior weight.
    inverse: Array
    posterior: Array
    #: For each outcome, its products with the terms. For each tau, the outcomes' covariance.
    products: Array
    noise: Array
    #: Whether the controls vary along each axis.
    shown: Array

    @classmethod
    def of(cls, models: tuple[Model, ...]) -> "Drift":
        """From the controls' models of the outcome and of any take-up. The first decides tau."""
        model, fit = models[0], models[0].regression
        xp, dtype, weight = namespace(fit.weight), fit.weight.dtype, fit.weight
        hinges, control = _place_hinges(model), fit.weight > 0
        errors = xp.stack([each.error for each in models])
        scale = ratio(weight.sum(), dot(weight, weight))
        moments = scale * fit.partialled(
            lambda score, errors: xp.concatenate([hinges.lines(score), errors]),
            hinges.score,
            errors,
        )
        size = _KNOTS + 1
        matrix, squares = moments[:size, :size], moments[size:, size:]

        # One eigendecomposition serves every tau. Its own derivative is infinite at the
        # repeated zeros, so it is held fixed, and what is left is carried to first order.
        values, axes = eigh(fixed(matrix))
        turned = gram(axes, dot(matrix, axes))
        change, values = turned - fixed(turned), xp.maximum(values, 0)
        tau, products = _TAU.astype(dtype)[:, None], dot(moments[size:, :size], axes)
        shrink = 1 / (values[None, :] + tau**-2)
        eye = xp.eye(size, dtype=dtype)[None]
        inverse = shrink[:, :, None] * (eye - change[None] * shrink[:, None, :])
        log_det = (xp.log1p(values[None, :] * tau**2) + shrink * xp.diagonal(change)[None]).sum(
            axis=1
        )

        # The restricted likelihood, with sigma profiled out.
        left = squares[None] - dot(products[None], dot(inverse, products.T[None]))
        freedom = (
            scale
            * weight.sum()
            * xp.maximum(1 - ratio(fit.rank, control.sum().astype(dtype)), 0.01)
        )
        explained = xp.log(xp.maximum(ratio(left[:, 0, 0], squares[0, 0]), np.finfo(dtype).eps))
        evidence = np.log(_PRIOR).astype(dtype) - 0.5 * (log_det + freedom * explained)
        posterior = xp.exp(evidence - fixed(evidence.max()))

        reached = hinges.knots < xp.where(control, hinges.score, -np.inf).max()
        unseen = xp.where(reached[:, None], 0, axes[1:])
        shown = values > np.finfo(dtype).eps ** 0.5 * freedom
        posterior, noise = posterior / posterior.sum(), left / freedom
        return cls(model, hinges, scale, axes, unseen, inverse, posterior, products, noise, shown)

    def imbalance(self, weight: Array) -> Array:
        """How much of each term reaches an estimate with each line of outcome weights."""
        totals = sum_rows(lambda w, s: dot(w, self.hinges.lines(s).T), weight, self.hinges.score)
        return dot(totals, self.axes)

    def correct(self, weight: Array, imbalance: Array) -> Array:
        """Outcome weights that balance the model's terms, less the expected drift in them."""
        expected = (self.posterior[:, None, None] * self.inverse).sum(axis=0)
        return weight - self._weights(dot(imbalance, expected))

    def doubt(self, imbalance: Array) -> Mixture:
        """What is unknown of the drift in one corrected estimate, beyond its sampling error."""
        pull, tau = dot(self.inverse, imbalance), _TAU.astype(imbalance.dtype)
        drift = dot(pull, self.products.T)
        # The weights for a given tau leave pull / tau**2 of the terms unbalanced.
        beyond = (dot(pull, self.unseen.T) ** 2).sum(axis=1) / tau**2
        within = (pull**2).sum(axis=1) / tau**2 - beyond
        spreads = (part[:, None, None] * self.noise for part in (within, beyond))
        return Mixture(self.posterior, dot(self.posterior, drift)[None, :] - drift, *spreads)

    def loadings(self, imbalance: Array) -> Array:
        """The same doubt as independent parts, like influence values, to compare estimates."""
        xp, tau = namespace(imbalance), _TAU.astype(imbalance.dtype)
        pull, lead = dot(self.inverse, imbalance) / tau[:, None], self.noise[:, :, 0]
        # The columns of the Cholesky factor of the outcomes' covariance.
        first = ratio(lead, root(lead[:, :1]))
        rest = root(xp.diagonal(self.noise, axis1=1, axis2=2) - first**2)
        parts = [factor[:, :, None] * pull[:, None, :] for factor in (first, rest)]
        parts = xp.concatenate([*parts, self.doubt(imbalance).shift[:, :, None]], axis=2)
        return (
            (root(self.posterior)[:, None, None] * parts)
            .swapaxes(0, 1)
            .reshape(len(self.products), -1)
        )

    def band(self, imbalance: Array) -> tuple[Array, Mixture]:
        """The expected drift in an uncorrected estimate, and all that is unknown of it."""
        pull, doubt = dot(self.inverse, imbalance), self.doubt(imbalance)
        spread = dot(pull, imbalance)[:, None, None] * self.noise
        expected = dot(self.posterior, dot(pull, self.products.T))
        return expected, Mixture(self.posterior, -doubt.shift, spread - doubt.beyond, doubt.beyond)

    def test_weights(self) -> Array:
        """Lines of outcome weights whose estimates are zero if there is no drift."""
        xp, size = namespace(self.axes), len(self.axes)
        chosen = xp.eye(_TESTED, size, size - _TESTED, dtype=self.axes.dtype)
        return self._weights(xp.where(self.shown[None, :], chosen, 0))

    def _weights(self, contrasts: Array) -> Array:
        """The outcome weights of each line of ``contrasts @ products``."""
        fit, terms = self.model.regression, self.scale * dot(contrasts, self.axes.T)
        lines = map_rows(
            lambda s: dot(terms, self.hinges.lines(s)), self.hinges.score, where=fit.weight > 0
        )
        weight = lines * fit.weight[None, :]
        return weight - fit.reproduce(weight)


def _place_hinges(model: Model) -> Hinges:
    rows = model.sample.rows
    present, dtype = rows.weight > 0, rows.q.dtype
    score = rows.q if rows.margin is None else rows.margin
    score = score - mean(score, present.astype(dtype))
    score = ratio(score, root(mean(score**2, present.astype(dtype))))
    shares = ((np.arange(_KNOTS) + 0.5) / _KNOTS).astype(dtype)
    return Hinges(score, quantile(score, present, shares))

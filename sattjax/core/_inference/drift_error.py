"""The error that drift adds to an estimate: its parts, its distribution, and draws of it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from .._kernels.arrays import Array, namespace
from .._kernels.indexing import count, positions
from .._kernels.linalg import dot, ratio, root
from .._kernels.words import random_words
from .mixture import Mixture

#: Two arms' errors have a component for each pair of their taus. Beyond so many, like taus merge.
_MOST_PAIRS = 3000
#: The fields of ``DriftError`` that are linear in the estimate.
_LINEAR = ("shift", "leftover", "late", "shocks")


class DriftError(NamedTuple):
    """What one arm's drift adds to the error of an estimate of m outcomes: Y, and any take-up.

    At each tau it is normal. It is kept as a loading on each independent part, so that the error
    of a sum of estimates is the sum of their errors.
    """

    #: The probability of each tau.
    probability: Array
    #: The estimate at this tau less the mean over tau, with shape (taus, m).
    shift: Array
    #: The loadings on the terms, and on the late bends if their tau is one: (taus, m, terms).
    leftover: Array
    late: Array
    #: The loadings on shocks that the standard error does not count: (m, groups).
    shocks: Array
    #: For each term, whether it is a hinge that no control reaches.
    unseen: Array
    #: The late bends' own tau, of which the data say nothing: its values and their chances.
    late_taus: Array
    late_chances: Array
    #: Between the outcomes' parts.
    correlation: Array

    @classmethod
    def of(cls, probability: Array, shift: Array, leftover: Array, unseen: Array) -> "DriftError":
        """The error of one outcome, with no late bends or random effects."""
        one = namespace(shift).ones(1, shift.dtype)
        return cls(
            probability=probability,
            shift=shift[:, None],
            leftover=leftover[:, None],
            late=leftover[:, None, :0],
            shocks=leftover[:1, :0],
            unseen=unseen,
            late_taus=one,
            late_chances=one,
            correlation=one[None],
        )

    @classmethod
    def normal(cls, loadings: Array, n_outcomes: int) -> "DriftError":
        """A normal error in the outcome, with a loading on each source. Take-up has none."""
        xp, dtype = namespace(loadings), loadings.dtype
        one, seen = xp.ones(1, dtype), xp.zeros(len(loadings), bool)
        error = cls.of(one, 0 * one, loadings[None], seen)
        if n_outcomes == 1:
            return error
        return error.with_take_up(0 * one[0], xp.diag(xp.asarray([1, 0], dtype)))

    def with_take_up(self, effect: Array | float, products: Array) -> "DriftError":
        """The errors of the outcome and of take-up, from that of ``outcome - effect * take_up``.

        Drift is measured in units of the noise. So at any other effect, the error is this one
        times the ratio of the noises, which the ``products`` of the two outcomes' errors give.
        """
        xp = namespace(self.shift)
        net, first = (
            xp.stack([xp.ones_like(products[0, 0]), -effect]),
            np.eye(1, 2, dtype=products.dtype),
        )
        spreads = root(xp.diagonal(products))
        sizes, eye = ratio(spreads, root(dot(net, dot(products, net)))), xp.eye(2, dtype=net.dtype)
        return self._replace(
            shift=self.shift * first,
            leftover=self.leftover * sizes[None, :, None],
            late=self.late * sizes[None, :, None],
            shocks=self.shocks * sizes[:, None],
            correlation=eye + ratio(products[0, 1], spreads.prod()) * (1 - eye),
        )

    def with_variance(self, deviation: Array) -> "DriftError":
        """The error plus an independent part, which has this standard deviation at each tau."""
        xp = namespace(deviation)
        leftover = xp.concatenate([self.leftover, deviation[:, None, None]], axis=2)
        return self._replace(leftover=leftover, unseen=xp.pad(self.unseen, (0, 1)))

    def times(self, factor: Array | float) -> "DriftError":
        """The error of a multiple of the estimate."""
        return self._replace(**{name: factor * getattr(self, name) for name in _LINEAR})

    def plus(self, other: "DriftError") -> "DriftError":
        """The error of the sum of two estimates under the same model of the drift."""
        return self._replace(
            **{name: getattr(self, name) + getattr(other, name) for name in _LINEAR}
        )

    def combination(self, factors: Array) -> "DriftError":
        """The error of the one estimate ``factors @ (the outcomes' estimates)``."""
        xp = namespace(self.shift)
        mix = (factors[:, None] * square_root(self.correlation[None])[0]).T

        def independent(loadings: Array) -> Array:
            found = xp.einsum("pm,...mk->...pk", mix, loadings)
            return found.reshape(*found.shape[:-2], 1, len(mix) * found.shape[-1])

        return self._replace(
            shift=dot(self.shift, factors[:, None]),
            leftover=independent(self.leftover),
            late=independent(self.late),
            shocks=independent(self.shocks),
            unseen=xp.tile(self.unseen, len(mix)),
            correlation=self.correlation[:1, :1],
        )

    def _covariance(self, loadings: Array) -> Array:
        return (
            dot(loadings, loadings.swapaxes(-1, -2))
            * self.correlation[(None,) * (loadings.ndim - 2)]
        )

    def _mixtures(self) -> tuple[Mixture, Mixture]:
        """The mixture without the late bends; and that of those alone, if their tau is one."""
        beyond = self.leftover * self.unseen[None, None, :]
        within = self._covariance(self.leftover - beyond) + self._covariance(self.shocks)[None]
        early = Mixture(self.probability, self.shift, within, self._covariance(beyond))
        return early, early._replace(beyond=self._covariance(self.late))


def drift_mixture(arms: Sequence[DriftError]) -> Mixture:
    """The distribution of the sum of these arms' errors. They share the late bends' tau.

    With T taus in all, component i has the (i mod T)th.
    """
    each = [arm._mixtures() for arm in arms]
    if len(arms) > 1 and math.prod(len(arm.shift) for arm in arms) > _MOST_PAIRS:
        each = [(own.merged(own), late.merged(own)) for own, late in each]
    early, late = (functools.reduce(Mixture.plus, parts) for parts in zip(*each, strict=True))
    xp, taus, chances = namespace(early.weight), arms[0].late_taus, arms[0].late_chances
    beyond = early.beyond[None] + taus[:, None, None, None] ** 2 * late.beyond[None]
    return Mixture(
        weight=xp.outer(chances, early.weight).reshape(-1),
        shift=xp.concatenate([early.shift] * len(taus)),
        within=xp.concatenate([early.within] * len(taus)),
        beyond=beyond.reshape(-1, *beyond.shape[2:]),
    )


def drift_covariance(errors: Sequence[DriftError], multiple: float) -> np.ndarray:
    """Between the errors that one arm adds to several estimates of one outcome, in NumPy."""
    first = errors[0]
    size = np.where(first.unseen, multiple, 1)
    late_size = multiple * np.sqrt(first.late_chances @ first.late_taus**2)
    shocks = np.array([error.shocks[0] for error in errors])
    total = shocks @ shocks.T
    for taus in np.array_split(np.arange(len(first.shift)), -(-len(first.shift) // 32)):
        parts = [
            np.hstack([e.shift[taus], size * e.leftover[taus, 0], late_size * e.late[taus, 0]])
            for e in errors
        ]
        loadings = (np.sqrt(first.probability[taus])[:, None] * parts).reshape(len(errors), -1)
        total = total + loadings @ loadings.T
    return np.asarray(total)


class DriftDraws(NamedTuple):
    """A mixture in the form that the bootstraps draw from."""

    #: For each component: the probability up to it, the estimate's shift, and its loading on each
    #: of the normal shocks. An outcome and its take-up share the shocks.
    cumulative: Array
    shift: Array
    loadings: Array

    @classmethod
    def of(cls, mixture: Mixture, multiple: Array | float, outcome: int = 0) -> "DriftDraws":
        """The draws for one outcome, with ``multiple`` times the drift past the cutoff."""
        cumulative = namespace(mixture.weight).cumsum(mixture.weight)
        loadings = square_root(mixture.covariance(multiple))[:, outcome]
        return cls(cumulative, mixture.shift[:, outcome], loadings)

    def draw(self, key: Array, stream: Array | int = 0) -> tuple[Array, Array]:
        """The index of a component, and an error from it without its shift.

        Each ``stream`` is independent of the others, and of the rows that the key draws.
        """
        # Resamples and signs use positions from zero up, so these come from the far end.
        words, _ = random_words(key, ~(positions(3) + 3 * stream))
        uniform = ((words >> 9).astype(self.shift.dtype) + 0.5) / 2**23
        index = jnp.minimum(count(self.cumulative < uniform[0]), np.int32(len(self.shift) - 1))
        loadings = self.loadings[index]
        return index, dot(loadings, ndtri(uniform[1 : 1 + len(loadings)]))


def square_root(covariances: Array) -> Array:
    """The Cholesky factor of each covariance matrix of one or two outcomes, which may be zero."""
    xp = namespace(covariances)
    first = ratio(covariances[:, :, 0], root(covariances[:, :1, 0]))
    if covariances.shape[1] == 1:
        return first[:, :, None]
    last = root(covariances[:, 1, 1] - first[:, 1] ** 2)
    return xp.stack([first, xp.stack([0 * last, last], axis=1)], axis=2)

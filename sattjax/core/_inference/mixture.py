"""Step 5 of the robust model: the interval, from a mixture over tau. See docs/drift.md.

Every effect here is a ratio of two estimates. In a sharp design the second is exactly one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import Array, may_hold, namespace, normal_below, stop_gradient, vmap
from .._kernels.linalg import dot, ratio, root, short_dot
from .._kernels.roots import falling_roots

#: The width of a normal 95% interval, in standard errors.
NORMAL_WIDTH = 2 * 1.959963984540054
_FEW_DEGREES = 10
#: Where ``Mixture.merged`` parts the taus, in standard deviations of their log spreads and shifts.
_SPREADS, _SHIFTS = (-0.6, 0.2, 0.9, 1.6, 2.4), (-1.5, 0.01, 1.5)


class Mixture(NamedTuple):
    """What the drift adds to the error of m estimates: a normal distribution for each tau."""

    #: The posterior probability of each tau.
    weight: Array
    #: The estimates at each tau, less their mean over tau.
    shift: Array
    #: Covariances, from bends among the controls and from those beyond them.
    within: Array
    beyond: Array

    def covariance(self, multiple: Array | float) -> Array:
        """At each tau, if the drift bends ``multiple`` times as much beyond the controls."""
        return self.within + multiple**2 * self.beyond

    def transformed(self, matrix: Array) -> "Mixture":
        """The mixture of the estimates ``matrix @ estimates``."""
        spreads = (short_dot(matrix[None], short_dot(part, matrix.T[None])) for part in self[2:])
        return Mixture(self.weight, short_dot(self.shift, matrix.T), *spreads)

    def merged(self, by: "Mixture") -> "Mixture":
        """With the taus merged that have about the same spread and shift in ``by``.

        Each merged component keeps the mean and the covariance of its parts.
        """
        xp, weight, dtype = namespace(self.weight), self.weight, self.weight.dtype
        spread = root(by.covariance(1)[:, 0, 0])
        least = np.finfo(dtype).tiny + 1e-3 * dot(weight, spread)
        cell, n_cells = xp.zeros(len(weight), np.int32), 1
        for values, edges in ((xp.log(spread + least), _SPREADS), (by.shift[:, 0], _SHIFTS)):
            centred = stop_gradient(values - dot(weight, values))
            standard = ratio(centred, root(dot(weight, centred**2)))
            own = (standard[:, None] > xp.asarray(edges, dtype)[None]).sum(axis=1, dtype=np.int32)
            cell, n_cells = cell * (len(edges) + 1) + own, n_cells * (len(edges) + 1)
        parts = (xp.arange(n_cells, dtype=np.int32)[:, None] == cell[None]) * weight[None]
        merged = parts.sum(axis=1)

        def means(values: Array) -> Array:
            found = dot(ratio(parts, merged[:, None]), values.reshape(len(values), -1))
            return found.reshape(n_cells, *values.shape[1:])

        shift = means(self.shift)
        apart = self.shift - shift[cell]
        within = means(self.within + apart[:, :, None] * apart[:, None, :])
        return Mixture(merged, shift, within, means(self.beyond))

    def plus(self, other: "Mixture") -> "Mixture":
        """The mixture of the sum of two sets of estimates whose drifts are independent."""
        weight = (self.weight[:, None] * other.weight[None, :]).reshape(-1)
        sums = (a[:, None] + b[None, :] for a, b in zip(self[1:], other[1:], strict=True))
        return Mixture(weight, *(part.reshape(-1, *part.shape[2:]) for part in sums))


class EffectDistribution(NamedTuple):
    """The distribution of an effect: a mixture over tau, of sampling error plus drift.

    In a sharp design, with p the weights of the mixture and T Student's distribution,

        F(t) = sum over tau of p T((t - estimate - shift) / sqrt(sampling + drift variance)).

    ``multiple`` is the manual's M: how many times as much the drift bends past the cutoff.
    """

    #: The estimates of the numerator and the denominator.
    parts: Array
    #: The covariance of the sampling error, and its degrees of freedom.
    covariance: Array
    dof: Array
    mixture: Mixture

    @classmethod
    def of(
        cls, estimates: Array, covariance: Array, dof: Array, mixture: Mixture
    ) -> "EffectDistribution":
        """The distribution of one estimate, or of the ratio of two."""
        whole = cls(estimates, covariance, dof, mixture)
        if len(estimates) == 2:
            return whole
        return whole.combination(namespace(estimates).ones_like(estimates))

    @property
    def estimate(self) -> Array:
        """The effect: the numerator over the denominator."""
        return self.parts[0] / self.parts[1]

    @property
    def is_ratio(self) -> Array:
        """Whether the denominator is estimated, and not exactly one."""
        return (self.parts[1] != 1) | (self.covariance[1, 1] != 0)

    def combination(self, factors: Array) -> "EffectDistribution":
        """``factors @ parts``, over one."""
        xp = namespace(self.parts)
        matrix = xp.stack([factors, 0 * factors])
        parts = xp.stack([dot(factors, self.parts), xp.ones_like(self.parts[0])])
        covariance = short_dot(matrix, short_dot(self.covariance, matrix.T))
        return EffectDistribution(parts, covariance, self.dof, self.mixture.transformed(matrix))

    def linearised(self) -> "EffectDistribution":
        """The ratio's error to first order, as a distribution around zero."""
        return self.combination(self._gradient())

    def std_error(self, multiple: Array | float) -> Array:
        """The standard error that gives as wide a 95% interval, to first order in a ratio."""
        low, high = self.linearised().interval(0.05, multiple)
        return (high - low) / NORMAL_WIDTH

    def interval_and_error(self, alpha: Array, multiple: Array) -> tuple[Array, Array]:
        """``interval`` and ``std_error`` under JAX, from one search that compiles once."""
        both = jax.tree.map(lambda *parts: jnp.stack(parts), self, self.linearised())
        alphas = jnp.asarray([alpha, 0.05], self.parts.dtype)
        ends, (low, high) = jax.vmap(lambda one, alpha: one.interval(alpha, multiple))(both, alphas)
        return ends, (high - low) / NORMAL_WIDTH

    def p_value(self, multiple: Array | float) -> Array:
        """Twice the smaller tail beyond zero."""
        xp = namespace(self.parts)
        signs = xp.asarray([1, -1], self.parts.dtype)
        return 2 * self._components(multiple).chance_below_zero(signs, 0 * signs).min()

    def interval(self, alpha: Array | float, multiple: Array | float) -> Array:
        """The central interval: the values t at which numerator - t denominator may be zero.

        It is the whole line if the denominator itself may be zero.
        """
        xp, dtype = namespace(self.parts), self.parts.dtype
        alpha, side = xp.asarray(alpha, dtype), xp.asarray([-1, 1], dtype)
        components = self._components(xp.asarray(multiple, dtype))
        # Each end is sought as a distance from the estimate, in units of the typical error.
        unit = components.typical_spread(self._gradient())
        estimate, unit, sign = stop_gradient((self.estimate, unit, xp.sign(self.parts[1])))

        def excess(distance: Array, components: _Components, alpha: Array) -> Array:
            """The log of the chance beyond each end, less that of alpha / 2."""
            ends, outward = estimate + side[None, :] * unit * distance, -side[None, :] * sign
            outward = xp.broadcast_to(outward, ends.shape)
            tails = components.chance_below_zero(outward.ravel(), -(outward * ends).ravel())
            return xp.log(2 * xp.maximum(tails, np.finfo(dtype).tiny) / alpha).reshape(ends.shape)

        distance = falling_roots(excess, xp.full(2, 2.0, dtype), components, alpha)
        ends = estimate + side * unit * distance
        if not may_hold(self.is_ratio):
            return ends
        unbounded = components.chance_below_zero(0 * sign[None], sign[None]) >= alpha / 2
        return xp.where(unbounded, side * np.inf, ends)

    def _gradient(self) -> Array:
        return namespace(self.parts).stack([1 + 0 * self.estimate, -self.estimate]) / self.parts[1]

    def _components(self, multiple: Array | float) -> "_Components":
        return _Components(
            self.mixture.weight,
            self.parts[None, :] + self.mixture.shift,
            self.covariance.reshape(1, 4),
            self.mixture.covariance(multiple).reshape(-1, 4),
            self.dof,
            self.mixture.within.reshape(-1, 4),
        )


class _Components(NamedTuple):
    """For each tau: its weight, the two means, and their covariances, each flattened."""

    weight: Array
    means: Array
    sampling: Array
    from_drift: Array
    dof: Array
    #: What ``from_drift`` would be with no bending past the cutoff.
    least_from_drift: Array

    def typical_spread(self, factors: Array) -> Array:
        """The mean over tau of the standard deviation of ``factors @ parts``."""
        pairs = (factors[:, None] * factors[None, :]).reshape(4)
        return dot(self.weight, root(dot(self.sampling + self.from_drift, pairs)))

    def chance_below_zero(self, a: Array, b: Array) -> Array:
        """The chance that ``a numerator + b denominator`` is negative, for each a and b.

        A known variance adds degrees of freedom, and where they are very few that thins the tails
        by more than it widens them. More drift must not narrow an interval, so the chance is at
        least that with none past the cutoff.
        """
        xp = namespace(a)
        if not may_hold(xp.asarray(self.dof) < _FEW_DEGREES):
            return self._chance(a, b, self.from_drift)
        both = xp.stack([self.from_drift, self.least_from_drift])
        chance, least = vmap(lambda from_drift: self._chance(a, b, from_drift), both)
        return xp.where(
            (self.dof < _FEW_DEGREES) & (least < 0.5), xp.maximum(chance, least), chance
        )

    def _chance(self, a: Array, b: Array, from_drift: Array) -> Array:
        xp, limits = namespace(a), np.finfo(a.dtype)
        factors = xp.asarray([a, b])
        pairs = (factors[:, None] * factors[None, :]).reshape(4, -1)
        centre, sampling = short_dot(self.means, factors), short_dot(self.sampling, pairs)
        variance = sampling + short_dot(from_drift, pairs)
        has_error, most = variance > 0, limits.tiny**-0.25
        variance = xp.where(has_error, variance, 1)
        t = xp.where(has_error, centre / xp.sqrt(variance), xp.sign(centre) * most)
        t = xp.minimum(xp.maximum(t, -most), most)
        # Student's t with Satterthwaite's degrees of freedom, by Wallace's (1959) approximation.
        per_dof = (sampling / variance) ** 2 / self.dof
        x = xp.maximum(t * t * per_dof, limits.eps)
        z = t * (8 + per_dof) / (8 + 3 * per_dof) * xp.sqrt(xp.log1p(x) / x)
        return dot(self.weight, normal_below(-z))

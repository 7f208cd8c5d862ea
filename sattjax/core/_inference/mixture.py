"""Step 5 of the robust model: the interval, from a mixture over tau. See docs/robust.md.

Every effect here is a ratio of two estimates. In a sharp design the second is exactly one.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, fixed, namespace, normal_below, repeat
from .._kernels.linalg import dot, ratio, root

#: The width of a normal 95% interval, in standard errors.
NORMAL_WIDTH = 2 * 1.959963984540054
#: Bisection finds an end of the interval to about seven digits, and Newton's step doubles them.
_BISECTIONS = 24


class Mixture(NamedTuple):
    """What the drift adds to the error of m estimates: a normal distribution for each tau."""

    #: The posterior probability of each tau.
    weight: Array
    shift: Array
    #: Covariances, from bends among the controls and from those beyond them.
    within: Array
    beyond: Array

    def covariance(self, drift: Array | float) -> Array:
        """At each tau, if the drift bends ``drift`` times as much beyond the controls."""
        return self.within + drift**2 * self.beyond

    def transformed(self, matrix: Array) -> "Mixture":
        """For the estimates ``matrix @ estimates``."""
        spreads = (dot(matrix[None], dot(part, matrix.T[None])) for part in self[2:])
        return Mixture(self.weight, dot(self.shift, matrix.T), *spreads)

    def plus(self, other: "Mixture") -> "Mixture":
        """For the sum of two sets of estimates whose drifts are independent."""
        weight = (self.weight[:, None] * other.weight[None, :]).reshape(-1)
        sums = (a[:, None] + b[None, :] for a, b in zip(self[1:], other[1:], strict=True))
        return Mixture(weight, *(part.reshape(-1, *part.shape[2:]) for part in sums))


class Robust(NamedTuple):
    """The distribution of a numerator and a denominator: their sampling error and their drift."""

    parts: Array
    #: The covariance of the sampling error, and its degrees of freedom.
    covariance: Array
    freedom: Array
    mixture: Mixture

    @classmethod
    def of(cls, estimates: Array, covariance: Array, freedom: Array, mixture: Mixture) -> "Robust":
        """From one estimate, or from two whose ratio is wanted."""
        whole = cls(estimates, covariance, freedom, mixture)
        if len(estimates) == 2:
            return whole
        return whole.combination(namespace(estimates).ones_like(estimates))

    @property
    def estimate(self) -> Array:
        """The ratio."""
        return self.parts[0] / self.parts[1]

    def combination(self, factors: Array) -> "Robust":
        """``factors @ parts``, over one."""
        xp = namespace(self.parts)
        matrix = xp.stack([factors, 0 * factors])
        parts = xp.stack([dot(factors, self.parts), xp.ones_like(self.parts[0])])
        covariance = dot(matrix, dot(self.covariance, matrix.T))
        return Robust(parts, covariance, self.freedom, self.mixture.transformed(matrix))

    def linearised(self) -> "Robust":
        """The ratio's error to first order, as a distribution around zero."""
        return self.combination(self._gradient())

    def std_error(self, drift: Array | float) -> Array:
        """That of a normal estimate with as wide a 95% interval, to first order in a ratio."""
        low, high = self.linearised().interval(0.05, drift)
        return (high - low) / NORMAL_WIDTH

    def p_value(self, drift: Array | float) -> Array:
        """Twice the smaller tail beyond zero."""
        xp = namespace(self.parts)
        signs = xp.asarray([1, -1], self.parts.dtype)
        return 2 * self._components(drift).chance_below_zero(signs, 0 * signs).min()

    def interval(self, alpha: Array | float, drift: Array | float) -> Array:
        """The central interval: the values t at which numerator - t denominator may be zero.

        It is the whole line if the denominator itself may be zero.
        """
        xp, dtype = namespace(self.parts), self.parts.dtype
        alpha, drift = xp.asarray(alpha, dtype), xp.asarray(drift, dtype)
        components, side = self._components(drift), xp.asarray([-1, 1], dtype)
        # The search runs on copies without gradients. Only its last step needs them.
        held, held_components, tail = fixed((self, components, alpha / 2))
        estimate, sign = held.estimate, xp.sign(held.parts[1])
        slope, outward = held._gradient(), -side * sign
        typical = held.mixture.covariance(fixed(drift))[len(held.mixture.weight) // 2]
        unit = root(dot(slope, dot(held.covariance + typical, slope)))

        def beyond(components: _Components, ends: Array) -> Array:
            """The chance that the ratio lies below the low end, and that it lies above the high."""
            return components.chance_below_zero(outward, -outward * ends)

        def ends_at(angles: Array) -> Array:
            """The tangent maps a bounded search onto the whole line."""
            return estimate + side * unit * xp.tan(angles)

        def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            angles, step = state
            too_near = beyond(held_components, ends_at(angles)) > tail
            return angles + xp.where(too_near, step, -step), step / 2

        start = xp.zeros(2, dtype), xp.asarray(np.pi / 4, dtype)
        ends = ends_at(repeat(_BISECTIONS, bisect, start, xp)[0])
        h = np.finfo(dtype).eps ** (1 / 3) * (unit + abs(ends - estimate))
        rise = ratio(beyond(held_components, ends + h) - beyond(held_components, ends - h), 2 * h)
        ends = ends - xp.where(rise == 0, 0, ratio(beyond(components, ends) - alpha / 2, rise))
        may_be_zero = held_components.chance_below_zero(0 * sign[None], sign[None]) >= tail
        return xp.where(may_be_zero, side * np.inf, ends)

    def _gradient(self) -> Array:
        return namespace(self.parts).stack([1 + 0 * self.estimate, -self.estimate]) / self.parts[1]

    def _components(self, drift: Array | float) -> "_Components":
        return _Components(
            self.mixture.weight,
            self.parts[None, :] + self.mixture.shift,
            self.covariance.reshape(1, 4),
            self.mixture.covariance(drift).reshape(-1, 4),
            self.freedom,
        )


class _Components(NamedTuple):
    """For each tau: its weight, the two means, and their covariances, each flattened."""

    weight: Array
    means: Array
    sampling: Array
    drift: Array
    freedom: Array

    def chance_below_zero(self, a: Array, b: Array) -> Array:
        """The chance that ``a numerator + b denominator`` is negative, for each a and b."""
        xp, limits = namespace(a), np.finfo(a.dtype)
        factors = xp.asarray([a, b])
        pairs = (factors[:, None] * factors[None, :]).reshape(4, -1)
        centre, sampling = dot(self.means, factors), dot(self.sampling, pairs)
        variance = sampling + dot(self.drift, pairs)
        has_error, most = variance > 0, limits.tiny**-0.25
        variance = xp.where(has_error, variance, 1)
        t = xp.where(has_error, centre / xp.sqrt(variance), xp.sign(centre) * most)
        t = xp.minimum(xp.maximum(t, -most), most)
        # Student's t with Satterthwaite's degrees of freedom, by Wallace's (1959) approximation.
        per_freedom = (sampling / variance) ** 2 / self.freedom
        x = xp.maximum(t * t * per_freedom, limits.eps)
        z = t * (8 + per_freedom) / (8 + 3 * per_freedom) * xp.sqrt(xp.log1p(x) / x)
        return dot(self.weight, normal_below(-z))

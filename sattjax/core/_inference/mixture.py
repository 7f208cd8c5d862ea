"""Intervals that allow for drift: a mixture over its size, inverted for a ratio.

Every quantity here is a ratio of two estimates. In a sharp design the second is exactly one.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, fixed, namespace, normal_below, repeat
from .._kernels.linalg import dot, ratio, root

#: The width of a normal 95% interval, in standard errors.
_WIDTH = 2 * 1.959963984540054


class Mixture(NamedTuple):
    """What the drift adds to the error of m estimates, for each of its possible sizes."""

    weight: Array
    shift: Array
    #: Covariances, from bends among the controls and from those beyond them.
    within: Array
    beyond: Array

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
    """A numerator and a denominator, with their sampling error and their drift."""

    parts: Array
    covariance: Array
    freedom: Array
    mixture: Mixture

    @classmethod
    def of(cls, estimates: Array, covariance: Array, freedom: Array, mixture: Mixture) -> "Robust":
        """From one estimate, or from two whose ratio is wanted."""
        whole = cls(estimates, covariance, freedom, mixture)
        return (
            whole
            if len(estimates) == 2
            else whole.combination(namespace(estimates).ones_like(estimates))
        )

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

    def std_error(self, drift: Array | float) -> Array:
        """That of a normal estimate with as wide a 95% interval, to first order in a ratio."""
        low, high = self.combination(self._gradient()).interval(0.05, drift)
        return (high - low) / _WIDTH

    def p_value(self, drift: Array | float) -> Array:
        """Twice the smaller tail beyond zero."""
        xp = namespace(self.parts)
        return 2 * self._below(xp.asarray([[1, 0], [-1, 0]], self.parts.dtype), drift).min()

    def interval(self, alpha: Array | float, drift: Array | float) -> Array:
        """The central interval: the values t at which numerator - t denominator may be zero.

        It is the whole line if the denominator itself may be zero.
        """
        xp, dtype = namespace(self.parts), self.parts.dtype
        held, side = fixed(self), xp.asarray([-1, 1], dtype)
        slope, sign = held._gradient(), xp.sign(held.parts[1])
        unit = root(
            dot(
                slope,
                dot(held.covariance + held._spread(1.0)[len(held.mixture.weight) // 2], slope),
            )
        )

        def excess(law: Robust, t: Array, alpha: Array, drift: Array) -> Array:
            """At each end, how far the tail beyond t is above alpha / 2."""
            contrasts = xp.stack([xp.ones_like(t), -t], axis=1) * (-side * sign)[:, None]
            return law._below(contrasts, drift) - alpha / 2

        def at(angle: Array) -> Array:
            return held.estimate + side * unit * xp.tan(angle)

        def halve(i: Array, angle: Array) -> Array:
            step = xp.asarray(np.pi / 4, dtype) * 0.5 ** i.astype(dtype)
            return angle + xp.where(excess(held, at(angle), *options) > 0, step, -step)

        options = fixed((xp.asarray(alpha, dtype), xp.asarray(drift, dtype)))
        ends = at(repeat(36, halve, xp.zeros(2, dtype), xp))
        # A step of Newton's method finishes the search, and carries the gradient.
        h = np.finfo(dtype).eps ** (1 / 3) * (unit + abs(ends - held.estimate))
        fall = ratio(excess(held, ends + h, *options) - excess(held, ends - h, *options), 2 * h)
        ends = ends - xp.where(fall == 0, 0, ratio(excess(self, ends, alpha, drift), fall))
        weak = held._below(xp.stack([0 * sign, sign])[None], options[1]) >= options[0] / 2
        return xp.where(weak, side * np.inf, ends)

    def _gradient(self) -> Array:
        return namespace(self.parts).stack([1 + 0 * self.estimate, -self.estimate]) / self.parts[1]

    def _spread(self, drift: Array | float) -> Array:
        return self.mixture.within + drift**2 * self.mixture.beyond

    def _below(self, contrasts: Array, drift: Array | float) -> Array:
        """The chance that each line of ``contrasts @ parts`` is below zero."""
        xp, tiny = namespace(contrasts), np.finfo(contrasts.dtype).tiny ** 0.25
        centre = dot(self.parts[None, :] + self.mixture.shift, contrasts.T)
        pairs = (contrasts[:, :, None] * contrasts[:, None, :]).reshape(-1, 4).T
        sampling = dot(self.covariance.reshape(1, 4), pairs)
        variance = sampling + dot(self._spread(drift).reshape(-1, 4), pairs)
        scale = root(variance)
        t = xp.where(
            scale > 0, xp.clip(ratio(centre, scale), -1 / tiny, 1 / tiny), xp.sign(centre) / tiny
        )
        # Student's t with Satterthwaite's degrees of freedom, by Wallace's (1959) approximation.
        thin = ratio(sampling, variance) ** 2 / self.freedom
        x = xp.maximum(t * t * thin, np.finfo(t.dtype).eps)
        z = t * (8 + thin) / (8 + 3 * thin) * xp.sqrt(xp.log1p(x) / x)
        return dot(self.mixture.weight, normal_below(-z))

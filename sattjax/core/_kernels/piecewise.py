"""Piecewise polynomials of one variable, by the quickest route for each array library."""

from typing import NamedTuple

import numpy as np

from .arrays import Array, namespace, on_host
from .blocks import map_rows, sum_rows
from .linalg import dot

#: With more sets of weights or coefficients than this, a matrix product beats going by interval.
_FEW = 4
#: Rows stored by score come in runs of one interval. From this length, each is summed at once.
_LONG_RUN = 16
#: Compiled code keeps the spline's basis up to this many rows. Beyond, it stays in cache by
#: computing each block again.
_KEPT_ROWS = 32_768


class Hinges(NamedTuple):
    """The functions ``scales[0] * x`` and ``scales[j + 1] * max(x - knots[j], 0)``, at every x."""

    x: Array
    knots: Array
    scales: Array
    #: How many knots lie below each x. Between two knots every function is a line.
    interval: Array

    @classmethod
    def of(cls, x: Array, knots: Array, scales: Array) -> "Hinges":
        """The knots must not fall."""
        interval: Array
        if on_host(x):
            interval = np.searchsorted(knots, x)  # In 64 bits, or NumPy converts it at each use.
        else:
            interval = (knots[:, None] < x[None, :]).sum(axis=0, dtype=np.int32)
        return cls(x, knots, namespace(x).asarray(scales, x.dtype), interval)

    def at(self, x: Array) -> Array:
        """Each function at these points, with shape (functions, points)."""
        xp = namespace(x)
        floor = np.append(-np.inf, np.zeros(len(self.knots))).astype(x.dtype)
        return xp.maximum(dot(self._lines().T, xp.stack([x, xp.ones_like(x)])), floor[:, None])

    def totals(self, weights: Array) -> Array:
        """Each function's sum under each set of weights."""
        if not on_host(weights) or len(weights) > _FEW:
            return sum_rows(lambda w, x: dot(w, self.at(x).T), weights, self.x)
        interval, size, parts = self.interval, len(self.scales), [weights * self.x, weights]
        starts = np.flatnonzero(interval[1:] != interval[:-1]) + 1
        if len(starts) * _LONG_RUN < len(interval):
            starts = np.append(0, starts)
            interval, parts = interval[starts], [np.add.reduceat(p, starts, axis=1) for p in parts]
        sums = np.array([[np.bincount(interval, w, size) for w in part] for part in parts])
        # A function is not zero from its own interval on.
        from_each = sums.reshape(2, len(weights), size)[..., ::-1].cumsum(axis=2)[..., ::-1]
        return np.asarray((self._lines()[:, None] * from_each).sum(axis=0))

    def curves(self, coefficients: Array) -> Array:
        """The sum of the functions at every x, for each set of coefficients."""
        if not on_host(coefficients) or len(coefficients) > _FEW:
            return map_rows(lambda x: dot(coefficients, self.at(x)), self.x)
        slopes, intercepts = (self._lines()[:, None] * coefficients).cumsum(axis=2)
        found = slopes.take(self.interval, axis=1)
        found *= self.x
        found += intercepts.take(self.interval, axis=1)
        return found

    def lines_by_interval(self) -> Array:
        """The slopes and the intercepts, each with shape (intervals, functions)."""
        return self._lines()[:, None, :] * np.tri(len(self.scales), dtype=self.x.dtype)[None]

    def _lines(self) -> Array:
        """The slope and the intercept of each function, where it is not zero."""
        xp = namespace(self.knots)
        intercepts = xp.concatenate([xp.zeros(1, self.knots.dtype), -self.knots])
        return xp.asarray([self.scales, self.scales * intercepts])


def cubic_values(mix: Array, places: Array, t: Array) -> Array:
    """``mix @ pieces``: 1, t, and divided differences of the cubes max(t - place, 0)^3."""
    if local := _one_cubic(mix, places, t):
        cubics, powers = local
        return cubics @ powers
    xp, (inside, past, width) = namespace(t), _ramps(places, t)
    cubes = inside * inside * inside * (1 / width) + 3 * past[:-1] * past[1:]  # This cannot cancel.
    return dot(mix, xp.concatenate([xp.stack([xp.ones_like(t), t]), cubes]))


def cubic_slope(mix: Array, places: Array, t: Array) -> Array:
    """The derivative of ``cubic_values``, for one mix of the pieces."""
    if local := _one_cubic(mix, places, t):
        cubic, powers = local
        return (cubic[1:] * np.arange(1, 4)) @ powers[:3]
    inside, past, width = _ramps(places, t)
    return mix[1] + dot(3 * mix[2:] / width[:, 0], inside * inside) + dot(6 * mix[2:], past[1:])


def worth_keeping(values: Array) -> bool:
    """Whether to keep a spline's basis at these values, or to compute it again at each use."""
    return on_host(values) or len(values) <= _KEPT_ROWS


def _ramps(places: Array, t: Array) -> tuple[Array, Array, Array]:
    past = namespace(t).maximum(t[None, :] - places[:, None], 0)
    return past[:-1] - past[1:], past, (places[1:] - places[:-1])[:, None]


def _one_cubic(mix: Array, places: Array, t: Array) -> tuple[Array, Array] | None:
    """If no knot parts these NumPy values: each function's cubic, and their four powers.

    Large samples are stored by residual, so that holds for nearly every block of rows.
    """
    if not (on_host(t) and on_host(mix)) or t.dtype != np.float64:
        return None
    passed, last = np.searchsorted(places, [t.min(initial=np.inf), t.max(initial=-np.inf)])
    if passed != last:
        return None
    j = max(passed - 1, 0)
    u, behind, width = t - places[j], places[j] - places[: j + 1], np.diff(places)
    pieces = np.zeros((len(places) + 1, 4))
    pieces[:2, :2] = (1, 0), (places[j], 1)
    pieces[2 : j + 2, 0] = width[:j] ** 2 + 3 * behind[:-1] * behind[1:]
    pieces[2 : j + 2, 1], pieces[2 : j + 2, 2] = 3 * (behind[:-1] + behind[1:]), 3
    if 0 < passed < len(places):
        pieces[j + 2, 3] = 1 / width[j]
    return mix @ pieces, np.stack([np.ones_like(u), u, u * u, u * u * u])

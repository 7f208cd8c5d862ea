"""A natural cubic spline basis with a fixed shape and a number of knots that follows the data."""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, namespace, on_host
from .._kernels.indexing import count, positions
from .._kernels.linalg import dot
from .._kernels.sorting import quantile

#: The outer knots sit at this quantile and its mirror; the spline is a line beyond them.
_TAIL = 0.025
#: Knots move this far towards even spacing, which keeps them apart when residuals tie.
_EVENNESS = 0.02
#: Reached at 650,000 values. With a cap, the cost of a regression is linear in the rows.
_MOST = 16


class Knots(NamedTuple):
    """Increasing knots, in units of their mean spacing, and the basis that they carry.

    The basis is a constant and smooth ramps of height near one, which keep the regression
    well posed. Bend j is the double integral of the hat function at knot j: its slope goes
    from 0 to 1. Differences of neighbouring bends are the ramps.
    """

    places: Array
    origin: Array
    unit: Array
    #: Makes the basis from ``_pieces``. Knots that are not used give lines of zeros.
    mix: Array

    def basis(self, values: Array) -> Array:
        """One line for each function."""
        if local := self._one_cubic(values):
            cubics, powers = local
            return cubics @ powers
        return dot(self.mix, self._pieces(values)[0])

    def curve(self, coefficients: Array, values: Array) -> Array:
        """Two lines: the spline with these coefficients, and its slope."""
        if local := self._one_cubic(values):
            cubic = coefficients @ local[0]
            return np.stack([cubic, np.append(cubic[1:] * (1, 2, 3), 0) / self.unit]) @ local[1]
        pieces, inside, beyond = self._pieces(values)
        mixed, width = dot(coefficients, self.mix), self.places[1:] - self.places[:-1]
        slope = mixed[1] + dot(3 * mixed[2:] / width, inside * inside) + dot(6 * mixed[2:], beyond)
        return namespace(values).stack([dot(mixed, pieces), slope / self.unit])

    def constant_unless(self, bends: Array | bool) -> "Knots":
        """The same basis if ``bends`` holds, and otherwise only its constant."""
        kept = (positions(len(self.mix), namespace(self.mix)) == 0) | bends
        return self._replace(mix=self.mix * kept[:, None])

    def _pieces(self, values: Array) -> tuple[Array, Array, Array]:
        """1, t and divided differences of the truncated cubes, in a form that does not cancel."""
        xp, t = namespace(values), ((values - self.origin) / self.unit)[None, :]
        past = xp.maximum(t - self.places[:, None], 0)
        inside, width = past[:-1] - past[1:], (self.places[1:] - self.places[:-1])[:, None]
        cubes = inside * inside * inside * (1 / width) + 3 * past[:-1] * past[1:]
        return xp.concatenate([xp.ones_like(t), t, cubes]), inside, past[1:]

    def _one_cubic(self, values: Array) -> tuple[np.ndarray, np.ndarray] | None:
        """If no knot parts these NumPy values: each function's cubic, and their four powers.

        Large samples are stored by residual, so that holds for nearly every block of rows.
        """
        if not (on_host(values) and on_host(self.mix)) or values.dtype != np.float64:
            return None
        places, t = self.places, (values - self.origin) / self.unit
        passed, last = np.searchsorted(places, [t.min(initial=np.inf), t.max(initial=-np.inf)])
        if passed != last:
            return None
        j = max(passed - 1, 0)
        u, gap, width = t - places[j], places[j] - places[: j + 1], np.diff(places)
        pieces = np.zeros((len(places) + 1, 4))
        pieces[:2, :2] = (1, 0), (places[j], 1)
        pieces[2 : j + 2, 0] = width[:j] ** 2 + 3 * gap[:-1] * gap[1:]
        pieces[2 : j + 2, 1], pieces[2 : j + 2, 2] = 3 * (gap[:-1] + gap[1:]), 3
        if 0 < passed < len(places):
            pieces[j + 2, 3] = 1 / width[j]
        return self.mix @ pieces, np.stack([np.ones_like(u), u, u * u, u * u * u])


def place_knots(values: Array, present: Array) -> Knots:
    """About m**(1/5) + 1 knots, from 4 to 16, at quantiles of the m present values."""
    xp, dtype = namespace(values), values.dtype
    slots = min(max(4, round(len(values) ** 0.2) + 1), _MOST)
    size = xp.round(count(present).astype(np.float32) ** 0.2).astype(np.int32)
    used = xp.clip(size + 1, 4, slots)
    index, gaps = positions(slots, xp).astype(dtype), (used - 1).astype(dtype)
    raw = quantile(values, present, _TAIL + (1 - 2 * _TAIL) * xp.minimum(index / gaps, 1))
    unit = (raw[-1] - raw[0]) / gaps
    unit = xp.where(unit > 0, unit, 1)
    places = (1 - _EVENNESS) * (raw - raw[0]) / unit + _EVENNESS * index

    # Constant matrices take the differences: on the rows, XLA would compute each cube four times.
    cubes_to_bends = np.pad(-np.diff(np.eye(slots - 1), axis=0), ((0, 0), (2, 0))).astype(dtype)
    bends_to_ramps = -np.diff(np.eye(slots - 2), axis=0, prepend=0, append=0)
    scale = xp.where(positions(slots - 2, xp) < used - 2, 1 / (3 * (places[2:] - places[:-2])), 0)
    ramps = dot(
        np.pad(bends_to_ramps, ((1, 0), (0, 0))).astype(dtype) * scale[None, :], cubes_to_bends
    )
    line = np.pad(np.eye(2, dtype=dtype), ((0, slots - 2), (0, slots - 1)))
    return Knots(places, raw[0], unit, ramps + line)

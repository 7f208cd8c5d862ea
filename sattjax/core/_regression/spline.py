"""A natural cubic spline basis with a fixed shape and a number of knots that follows the data."""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, namespace
from .._kernels.indexing import count, positions
from .._kernels.linalg import dot
from .._kernels.piecewise import cubic_slope, cubic_values
from .._kernels.sorting import quantile

#: The outer knots sit at this quantile and its mirror; the spline is a line beyond them.
_TAIL = 0.025
#: Knots move this far towards even spacing, which keeps them apart when residuals tie.
_EVENNESS = 0.02
#: Reached at 650,000 values. With a cap, the cost of a regression is linear in the rows.
_MOST = 16
#: The sizes of the ramps where they have a prior.
_RAMP, _OUTER_RAMP = 3.0, 0.75


class Knots(NamedTuple):
    """Increasing knots, in units of their mean spacing, and the basis that they carry.

    The basis is a constant and smooth ramps of height near one, which keep the regression
    well posed. Bend j is the double integral of the hat function at knot j: its slope goes
    from 0 to 1. Differences of neighbouring bends are the ramps.
    """

    places: Array
    origin: Array
    unit: Array
    #: Makes the basis from the pieces of ``cubic_values``. Knots that are not used give zeros.
    mix: Array

    def basis(self, values: Array) -> Array:
        """Each function at these values, with shape (functions, values)."""
        return cubic_values(self.mix, self.places, (values - self.origin) / self.unit)

    def slope(self, coefficients: Array, values: Array) -> Array:
        """The slope of the spline with these coefficients."""
        mix, t = dot(coefficients, self.mix), (values - self.origin) / self.unit
        return cubic_slope(mix, self.places, t) / self.unit

    def line_and_curve(self) -> tuple[Array, Array]:
        """Combinations of the basis: the constant and the line, and then the ramps.

        With random coefficients, the ramps make a random walk whose size does not depend on the
        number of knots. The outer two go on rising beyond the knots, and so are made smaller.
        """
        xp, eye = namespace(self.mix), np.eye(len(self.mix), dtype=self.mix.dtype)
        used = (self.mix[1:] != 0).any(axis=1)
        inner = xp.pad(used[2:], 1)
        n_used = xp.maximum(count(used), 1).astype(eye.dtype)
        size = xp.where(inner, _RAMP, _OUTER_RAMP).astype(eye.dtype) * used / xp.sqrt(n_used)
        line = xp.asarray(np.stack([eye[0], eye[1:].sum(axis=0)]))
        return line, size[:, None] * eye[1:]

    def constant_unless(self, bends: Array | bool) -> "Knots":
        """The same basis if ``bends`` holds, and otherwise only its constant."""
        kept = (positions(len(self.mix), namespace(self.mix)) == 0) | bends
        return self._replace(mix=self.mix * kept[:, None])


def knot_slots(n: int) -> int:
    """The room for knots, among so many values."""
    return int(min(max(4, round(n**0.2) + 1), _MOST))


def place_knots(values: Array, present: Array, slots: int | None = None) -> Knots:
    """About m**(1/5) + 1 knots, from 4 to 16, at quantiles of the m present values."""
    xp, dtype = namespace(values), values.dtype
    slots = slots or knot_slots(len(values))
    size = xp.round(count(present).astype(np.float32) ** 0.2).astype(np.int32)
    used = xp.clip(size + 1, 4, slots)
    index, spans = positions(slots, xp).astype(dtype), (used - 1).astype(dtype)
    raw = quantile(values, present, _TAIL + (1 - 2 * _TAIL) * xp.minimum(index / spans, 1))
    unit = (raw[-1] - raw[0]) / spans
    unit = xp.where(unit > 0, unit, 1)
    places = (1 - _EVENNESS) * (raw - raw[0]) / unit + _EVENNESS * index

    # Constant matrices take the differences: on the rows, XLA would compute each cube four times.
    cubes_to_bends = np.pad(-np.diff(np.eye(slots - 1), axis=0), ((0, 0), (2, 0))).astype(dtype)
    bends_to_ramps = -np.diff(np.eye(slots - 2), axis=0, prepend=0, append=0)
    scale = xp.where(positions(slots - 2, xp) < used - 2, 1 / (3 * (places[2:] - places[:-2])), 0)
    ramps = dot(
        np.pad(bends_to_ramps, ((1, 0), (0, 0))).astype(dtype) * scale[None, :], cubes_to_bends
    )
    linear = np.pad(np.eye(2, dtype=dtype), ((0, slots - 2), (0, slots - 1)))
    return Knots(places, raw[0], unit, ramps + linear)

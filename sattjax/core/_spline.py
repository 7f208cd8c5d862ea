"""A natural cubic spline basis with a fixed shape and a number of knots that follows the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._linalg import ratio
from ._sorting import count, positions, quantile

#: The outer knots sit at this quantile and its mirror; the spline is a line beyond them.
_TAIL = 0.025
#: Knots move this far towards even spacing, which keeps them apart when residuals tie.
_EVENNESS = 0.02


class Knots(NamedTuple):
    """Increasing knots, of which the first ``used`` count, in units of their mean spacing."""

    places: Array
    used: Array
    origin: Array
    unit: Array


def place_knots(values: Array, present: Array) -> Knots:
    """About m**(1/5) + 1 knots, and at least four, at quantiles of the m present values."""
    slots = max(4, round(len(values) ** 0.2) + 1)
    size = jnp.round(count(present).astype(jnp.float32) ** 0.2).astype(jnp.int32)
    used = jnp.clip(size + 1, 4, slots)
    index, gaps = positions(slots).astype(values.dtype), (used - 1).astype(values.dtype)
    raw = quantile(values, present, _TAIL + (1 - 2 * _TAIL) * jnp.minimum(index / gaps, 1))
    unit = (raw[-1] - raw[0]) / gaps
    unit = jnp.where(unit > 0, unit, 1)
    return Knots((1 - _EVENNESS) * (raw - raw[0]) / unit + _EVENNESS * index, used, raw[0], unit)


def spline_basis(knots: Knots, values: Array) -> Array:
    """A constant and smooth ramps of height near one, which keep the regression well posed.

    Bend j is the double integral of the hat function at knot j: its slope goes from
    0 to 1. Differences of neighbouring bends are the ramps.
    """
    t = ((values - knots.origin) / knots.unit)[:, None]
    k = knots.places[None, :]
    width, past_low, past_high = jnp.diff(k), t - k[:, :-1], t - k[:, 1:]
    cubes = jnp.where(
        past_high > 0,
        width**2 + 3 * past_low * past_high,
        ratio(jnp.where(past_low > 0, past_low, 0) ** 3, width),
    )
    bends = -jnp.diff(cubes) / (3 * (k[:, 2:] - k[:, :-2]))
    bends = jnp.where(positions(bends.shape[1])[None, :] < knots.used - 2, bends, 0)
    ramps = -jnp.diff(jnp.concatenate([t, bends, jnp.zeros_like(t)], axis=1))
    return jnp.concatenate([jnp.ones_like(t), ramps], axis=1)

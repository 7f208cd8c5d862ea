"""A natural cubic spline basis with a fixed shape and a number of knots that follows the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
    """Increasing knots, of which the first ``used`` count, in units of their mean spacing."""

    places: Array
    used: Array
    origin: Array
    unit: Array


def place_knots(values: Array, present: Array) -> Knots:
    """About m**(1/5) + 1 knots, from 4 to 16, at quantiles of the m present values."""
    slots = min(max(4, round(len(values) ** 0.2) + 1), _MOST)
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
    k, t = knots.places, ((values - knots.origin) / knots.unit)[:, None]
    width, past_low, past_high = jnp.diff(k)[None, :], t - k[None, :-1], t - k[None, 1:]
    # Divided differences of the truncated cubes, in a form that does not cancel.
    cubes = jnp.where(
        past_high > 0,
        width**2 + 3 * past_low * past_high,
        jnp.where(past_low > 0, past_low, 0) ** 3 * (1 / width),
    )
    # The differences are taken on a small matrix: on the rows, XLA computes each cube four times.
    bends = -jnp.diff(jnp.eye(len(k) - 1, dtype=k.dtype)) / (3 * (k[2:] - k[:-2]))[None, :]
    bends = jnp.where(positions(len(k) - 2)[None, :] < knots.used - 2, bends, 0)
    ramps = jnp.pad(-jnp.diff(jnp.pad(bends, ((0, 0), (1, 1)))), ((0, 0), (1, 0)))
    column = positions(len(k))[None, :]
    return dot(cubes, ramps) + jnp.where(column == 0, 1, jnp.where(column == 1, t, 0))

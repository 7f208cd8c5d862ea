"""Roots of falling functions, by Newton's method within a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from .arrays import Array, namespace, on_host, scalar, stop_gradient
from .linalg import ratio
from .meshes import vary_like

#: Bisection alone would by then have narrowed the bracket to rounding.
_MOST_STEPS = 60


class _Bracketed(NamedTuple):
    steps: Array
    guess: Array
    #: The bracket, as angles whose tangents are its ends. So it can be the whole line.
    low: Array
    high: Array
    slope: Array
    converged: Array


def falling_roots(function: Callable[..., Array], start: Array, *inputs: Any) -> Array:
    """Where each of several falling functions is zero, differentiable in ``inputs``.

    ``function(points, *inputs)`` maps points to values, with a column for each function. Its roots
    should be of about unit size.
    """
    # The search cannot carry a gradient. One more Newton step does, and doubles the digits.
    constants = stop_gradient(inputs)
    guess, slope = _search(lambda points: function(points, *constants), vary_like(start, inputs))
    last_step = ratio(function(guess[None], *inputs)[0], slope)
    return guess - namespace(start).where(slope < 0, last_step, 0)


def _search(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The roots to half the digits, and the slopes there."""
    xp, eps = namespace(start), np.finfo(start.dtype).eps
    offsets = np.array([[-1], [0], [1]], start.dtype) * eps ** (1 / 3)

    def step(search: _Bracketed) -> _Bracketed:
        guess, size = search.guess, 1 + xp.abs(search.guess)
        before, value, after = function(guess[None, :] + offsets * size[None, :])
        slope, angle = (after - before) / (2 * offsets[2, 0] * size), xp.arctan(guess)
        low, high = xp.where(value > 0, angle, search.low), xp.where(value > 0, search.high, angle)
        newton = guess - value / xp.where(slope < 0, slope, -1)
        inside = (slope < 0) & (xp.arctan(newton) >= low) & (xp.arctan(newton) <= high)
        better = xp.where(inside, newton, xp.tan((low + high) / 2))
        converged = ~(abs(better - guess) > eps**0.4 * size).any()
        return _Bracketed(search.steps + 1, better, low, high, slope, converged)

    def unfinished(search: _Bracketed) -> Array:
        return ~search.converged & (search.steps < _MOST_STEPS)

    edge = xp.full_like(start, np.nextafter(start.dtype.type(np.pi / 2), start.dtype.type(0)))
    search = _Bracketed(scalar(np.int32(0)), start, -edge, edge, 0 * start, scalar(np.False_))
    if on_host(start):
        while unfinished(search):
            search = step(search)
    else:
        search = lax.while_loop(unfinished, step, vary_like(search, start))
    return search.guess, search.slope

"""Roots of falling functions, by Newton's method within a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from .arrays import Array, namespace, on_host

#: Bisection alone would by then have narrowed the bracket to rounding.
_MOST_STEPS = 60


class _Search(NamedTuple):
    steps: Array
    guess: Array
    #: The bracket, as angles whose tangents are its ends. So it can be the whole line.
    low: Array
    high: Array
    slope: Array
    converged: Array


def falling_roots(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Where each of several falling functions is zero, to half the digits, and its slope there.

    ``function`` maps points of shape (3, k) to values, with a column for each function. Its roots
    should be of about unit size. One more Newton step gives the other half of the digits, and is
    left to the caller, since it can carry a gradient and this search cannot.
    """
    xp, eps = namespace(start), np.finfo(start.dtype).eps
    offsets = np.array([[-1], [0], [1]], start.dtype) * eps ** (1 / 3)

    def step(search: _Search) -> _Search:
        guess, size = search.guess, 1 + abs(search.guess)
        before, value, after = function(guess[None, :] + offsets * size[None, :])
        slope, angle = (after - before) / (2 * offsets[2, 0] * size), xp.arctan(guess)
        low, high = xp.where(value > 0, angle, search.low), xp.where(value > 0, search.high, angle)
        newton = guess - value / xp.where(slope < 0, slope, -1)
        inside = (slope < 0) & (xp.arctan(newton) >= low) & (xp.arctan(newton) <= high)
        better = xp.where(inside, newton, xp.tan((low + high) / 2))
        converged = ~(abs(better - guess) > eps**0.4 * size).any()
        return _Search(search.steps + 1, better, low, high, slope, converged)

    def unfinished(search: _Search) -> Array:
        return ~search.converged & (search.steps < _MOST_STEPS)

    edge = xp.full_like(start, np.nextafter(start.dtype.type(np.pi / 2), start.dtype.type(0)))
    search = _Search(np.int32(0), start, -edge, edge, 0 * start, np.False_)
    if on_host(start):
        while unfinished(search):
            search = step(search)
    else:
        search = lax.while_loop(unfinished, step, search)
    return search.guess, search.slope

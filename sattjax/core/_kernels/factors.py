"""Least squares on the dummies of one or more factors, with no dummies built."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from .arrays import Array, add_up, namespace, on_host, scalar, stop_gradient
from .indexing import sum_by, take_last
from .linalg import ratio

_MOST_STEPS = 5000


class Factors(NamedTuple):
    """The level of each row in each factor. All factors' levels are numbered in one series."""

    codes: Array
    #: One entry for each level. It is there for its length, which is static.
    slots: Array
    #: For each factor, whether its levels count against the degrees of freedom.
    counted: Array

    def sums(self, values: Array) -> Array:
        """Sums by level, along the last axis."""
        return add_up(sum_by(values, level, len(self.slots)) for level in self.codes)

    def spread(self, effects: Array, codes: Array | None = None) -> Array:
        """The total effect of each row's levels."""
        return add_up(
            take_last(effects, level) for level in (self.codes if codes is None else codes)
        )

    def solve(self, weight: Array, values: Array) -> Array:
        """Effects e for which ``weight * spread(e)`` has the same sums by level as ``values``.

        A level with no weight gets zero. Several factors take conjugate gradients.
        """
        xp, totals, size = namespace(weight), self.sums(values), self.sums(weight)
        scale = xp.where(size > 0, ratio(xp.ones_like(size), size), 0)
        scale = scale.reshape((1,) * (values.ndim - 1) + (-1,))
        if len(self.codes) == 1:
            return totals * scale
        # Where the sums cancel, rounding is all that is left of them.
        noise = stop_gradient((self.sums(xp.abs(values)) ** 2 * scale).sum(axis=-1, keepdims=True))
        weight = weight.reshape(*scale.shape[:-1], -1)

        def product(effects: Array) -> Array:
            return self.sums(weight * self.spread(effects))

        def solver(product: Callable[[Array], Array], totals: Array) -> Array:
            return _conjugate_gradients(product, totals, stop_gradient(scale), noise)

        if on_host(weight):
            return solver(product, totals)
        return lax.custom_linear_solve(product, totals, solver, symmetric=True)

    def fitted(self, weight: Array, values: Array) -> Array:
        """The weighted least-squares fit of each vector of values, at every row."""
        return self.spread(
            self.solve(weight, weight.reshape((1,) * (values.ndim - 1) + (-1,)) * values)
        )

    def leverage(self, weight: Array) -> Array:
        """Each row's leverage on the counted factors: exact for one, or for balanced ones."""
        shares = ratio(weight[None, :], take_last(self.sums(weight), self.codes))
        return 1 - (1 - shares * self.counted[:, None]).prod(axis=0)

    def reached(self, rows: Array) -> Array:
        """The rows each of whose levels holds some of ``rows``."""
        held = take_last(self.sums(rows.astype(np.int32)), self.codes)
        return namespace(rows).all(held > 0, axis=0)


def _conjugate_gradients(
    product: Callable[[Array], Array], totals: Array, scale: Array, noise: Array
) -> Array:
    """Solve ``product(effects) = totals``.

    Each vector stops by itself: the system is singular, so going on would amplify rounding.
    """
    xp, eps = namespace(totals), np.finfo(totals.dtype).eps

    def inner(a: Array, b: Array) -> Array:
        return (a * b).sum(axis=-1, keepdims=True)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, effects, left, direction, size = state
        pushed, going = product(direction), size > enough
        length = xp.where(going, ratio(size, inner(direction, pushed)), 0)
        left = left - length * pushed
        smaller = inner(left, scale * left)
        onward = scale * left + ratio(smaller, size) * direction
        return turn + 1, effects + length * direction, left, xp.where(going, onward, 0), smaller

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_STEPS) & (state[-1] > enough).any()

    start = inner(totals, scale * totals)
    enough = eps**1.7 * xp.maximum(start, noise)
    state: tuple[Array, ...] = (scalar(np.int32(0)), 0 * totals, totals, scale * totals, start)
    if not on_host(totals):
        return lax.while_loop(unfinished, step, state)[1]
    while unfinished(state):
        state = step(state)
    return state[1]

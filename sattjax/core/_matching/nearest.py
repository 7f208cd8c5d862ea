"""Step 3: match each treated row to the control with the nearest residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.indexing import count, nearest_flags, sum_runs, take
from .._kernels.linalg import ratio
from .._kernels.shortcuts import Ties
from .._kernels.sorting import Ordering


class SortedMatches(NamedTuple):
    """Matches in order of the residual."""

    #: The outcome minus that of the matched controls; zero except at treated rows.
    difference: Array
    #: The position of the nearest control, or of one of them.
    nearest: Array


def match_nearest(outcome: Array, order: Ordering, ties: Ties = Ties.ANY) -> SortedMatches:
    """Each treated outcome minus that of its nearest control. Tied controls share equally.

    ``order`` holds both arms, with the treated marked, so the candidates are the
    nearest control on each side. ``outcome`` is sorted likewise.
    """
    n = len(order.row)
    is_control, is_treated = order.present & ~order.marked, order.present & order.marked
    left, right = nearest_flags(is_control)
    # Stored, or XLA makes a branching loop of these look-ups and the tests that follow.
    low, high = lax.optimization_barrier((take(order.level, left), take(order.level, right)))
    lean = (high - order.level) - (order.level - low)
    use_left = (left >= 0) & ((right == n) | (lean >= -2 * order.slack))
    use_right = (right < n) & ((left < 0) | (lean <= 2 * order.slack))
    nearest = jnp.where(use_left, left, right)

    def shared() -> Array:
        run, _ = nearest_flags(order.starts())
        # A side that is not used reads the last total, which is zero.
        runs = lax.optimization_barrier(
            [
                jnp.where(use, take(run, side), n)
                for use, side in ((use_left, left), (use_right, right))
            ]
        )

        def pooled(values: Array) -> Array:
            totals = sum_runs(jnp.where(is_control, values, 0), run, n + 1)
            return take(totals, runs[0]) + take(totals, runs[1])

        return pooled(outcome) * ratio(jnp.ones_like(outcome), pooled(jnp.ones_like(outcome)))

    def untied() -> Array:
        return order.repeats_only() & (count(is_treated & use_left & use_right) == 0)

    matched = ties.choose(untied, lambda: take(outcome, nearest), shared)
    difference = jnp.where(is_treated, outcome - matched, 0)
    return SortedMatches(difference, nearest)

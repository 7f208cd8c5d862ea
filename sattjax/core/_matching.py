"""Step 3: match each treated row to the control with the nearest residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg import ratio
from ._sorting import Ordering, count, nearest_flags, take


class SortedMatches(NamedTuple):
    """Matches in order of the residual."""

    row: Array
    #: The outcome minus that of the matched controls; zero except at treated rows.
    difference: Array
    #: The row of the nearest control, or of one of them.
    partner: Array


def match_nearest(outcome: Array, order: Ordering, *, rare_ties: bool = False) -> SortedMatches:
    """Each treated outcome minus that of its nearest control. Tied controls share equally.

    ``order`` holds both arms, with the treated marked, so the candidates are the
    nearest control on each side. ``rare_ties`` is as in ``regress_differences``.
    """
    n = len(order.row)
    is_control, is_treated = order.present & ~order.marked, order.present & order.marked
    outcome = take(outcome, order.row)
    left, right = nearest_flags(is_control)
    lean = (take(order.level, right) - order.level) - (order.level - take(order.level, left))
    use_left = (left >= 0) & ((right == n) | (lean >= -2 * order.slack))
    use_right = (right < n) & ((left < 0) | (lean <= 2 * order.slack))
    # Stored once, or XLA repeats the two look-ups above for each later use.
    sides = lax.optimization_barrier(use_left.astype(jnp.int32) + 2 * use_right.astype(jnp.int32))
    use_left, use_right = sides & 1 == 1, sides >= 2
    nearest = jnp.where(use_left, left, right)

    def shared() -> Array:
        run, _ = nearest_flags(order.starts())
        pairs = jnp.stack([outcome, jnp.ones_like(outcome)], axis=1)
        totals = jax.ops.segment_sum(
            jnp.where(is_control[:, None], pairs, 0), run, n, indices_are_sorted=True
        )
        pool = jnp.where(use_left[:, None], take(totals, take(run, left)), 0)
        pool += jnp.where(use_right[:, None], take(totals, take(run, right)), 0)
        return ratio(pool[:, 0], pool[:, 1])

    if rare_ties:
        single = order.repeats_only() & (count(is_treated & use_left & use_right) == 0)
        matched = lax.cond(single, lambda: take(outcome, nearest), shared)
    else:
        matched = shared()
    difference = jnp.where(is_treated, outcome - matched, 0)
    return SortedMatches(order.row, difference, take(order.row, nearest))

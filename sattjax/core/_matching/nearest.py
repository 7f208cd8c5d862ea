"""Step 5: match each treated row to the control with the nearest residual.

Both arms are sorted together, so a treated row has two candidates: the last control before it
and the first after it. Controls that tie as nearest share the match equally.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.indexing import add_at, index_where, nearest_flags, sum_by, take
from .._kernels.linalg import ratio
from .._kernels.sorting import Ordering


class Pools(NamedTuple):
    """The controls that each row is matched to, as whole runs of tied residuals."""

    #: Each row's run, named by the position where it starts.
    run: Array
    #: The run on each side that a row is matched to. A side that is further has the number n.
    left: Array
    right: Array
    is_control: Array
    #: One over the number of controls that a row is matched to.
    share: Array

    def sums(self, values: Array) -> Array:
        """For each row, the sum over the controls that it is matched to."""
        values = jnp.where(self.is_control, values, 0)
        by_run = sum_by(values, self.run, len(values) + 1, rising=True)
        return take(by_run, self.left) + take(by_run, self.right)


class SortedMatches(NamedTuple):
    """The matches in a sorted fold, whose treated rows are marked. Arrays follow that order."""

    order: Ordering
    #: The position of the nearest control on each side, or n if the other side has a nearer one.
    left: Array
    right: Array
    #: None if ties are ignored.
    pools: Pools | None = None

    @property
    def nearest(self) -> Array:
        """The position of the nearest control, or of one of them."""
        return jnp.minimum(self.left, self.right)

    def sharing_ties(self, dtype: jnp.dtype) -> "SortedMatches":
        """The same matches, each shared among all the controls that are as near."""
        n, (run, _) = len(self.left), nearest_flags(self.order.starts())
        left, right = (
            index_where(side < n, take(run, side), n) for side in (self.left, self.right)
        )
        ones = jnp.ones(n, dtype)
        pools = Pools(run, left, right, self.order.unmarked, ones)
        return self._replace(pools=pools._replace(share=ratio(ones, pools.sums(ones))))

    def differences(self, outcome: Array) -> Array:
        """Each treated outcome less that of its match; zero at other rows."""
        if self.pools is None:
            matched = take(outcome, self.nearest)
        else:
            matched = self.pools.sums(outcome) * self.pools.share
        return jnp.where(self.order.marked, outcome - matched, 0)

    def outcome_weight(self, share: Array) -> Array:
        """The weight of each outcome in ``share @ differences(outcome)``."""
        if (pools := self.pools) is None:
            return add_at(share, self.nearest, -share)
        each = share * pools.share
        by_run = sum_by(each, pools.left, len(share)) + sum_by(each, pools.right, len(share))
        return jnp.where(pools.is_control, -take(by_run, pools.run), share)


def match_nearest(order: Ordering) -> SortedMatches:
    """The nearest control to each row. If one on each side is as near, both are kept."""
    return _match_nearer(order, *nearest_flags(order.unmarked))


def neighbour_means(order: Ordering, outcome: Array, neighbours: int) -> Array:
    """The mean outcome of each row's nearest controls.

    Each step moves outward by one distance. The controls at the last distance share what is left
    of the weight, so there are at most as many steps as neighbours.
    """
    n, ones = len(outcome), jnp.ones_like(outcome)
    (before, after), (start, stop) = nearest_flags(order.unmarked), nearest_flags(order.starts())

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        left, right, wanted, total = state
        matches = _match_nearer(order, left, right)
        # A row whose own residual ties with controls has the same run on both sides.
        same = (left >= 0) & (right < n) & (take(start, left) == take(start, right))
        to_left, to_right = (matches.left < n) | same, (matches.right < n) | same
        runs = (
            index_where(to_left, take(start, left), n),
            index_where(to_right & ~same, take(start, right), n),
        )
        pools = Pools(start, *runs, order.unmarked, ones)
        size = pools.sums(ones)
        taken = jnp.minimum(wanted, size)
        further_left = jnp.where(runs[0] > 0, take(before, runs[0] - 1), -1)
        further_right = take(after, take(stop, right) - 1)
        return (
            jnp.where(to_left, further_left, left),
            jnp.where(to_right, further_right, right),
            wanted - taken,
            total + pools.sums(outcome) * ratio(taken, size),
        ), None

    first: tuple[Array, ...] = before, after, neighbours * ones, jnp.zeros_like(outcome)
    (*_, total), _ = lax.scan(step, first, length=neighbours)
    return total / neighbours


def _match_nearer(order: Ordering, left: Array, right: Array) -> SortedMatches:
    """The nearer of two controls. Where a side has none, its position is -1 or n."""
    n = len(order.row)
    to_left, to_right = (
        order.rounded - order.rounded_at(left),
        order.rounded_at(right) - order.rounded,
    )
    use_left = (left >= 0) & ((right == n) | (to_left <= to_right + 2 * order.slack))
    use_right = (right < n) & ((left < 0) | (to_right <= to_left + 2 * order.slack))
    return SortedMatches(order, index_where(use_left, left, n), index_where(use_right, right, n))

"""Step 3: match each treated row to the control with the nearest residual."""

from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, either, namespace, on_host, stored
from .._kernels.indexing import add_at, count, nearest_flags, sum_by, take
from .._kernels.linalg import ratio
from .._kernels.shortcuts import Ties
from .._kernels.sorting import Ordering


class Pools(NamedTuple):
    """Controls that tie as nearest share a match equally."""

    #: Where each row's run of tied residuals starts.
    run: Array
    #: The runs that a row draws on. A side that is not used has the number n.
    left: Array
    right: Array
    #: One over the number of controls in them.
    share: Array


class SortedMatches(NamedTuple):
    """Matches within a sorted fold, whose treated rows are marked."""

    order: Ordering
    #: The position of the nearest control, or of one of them.
    nearest: Array
    #: The control on each side, or n where that side is further than the other.
    sides: tuple[Array, Array]
    pools: Pools | None
    #: Whether no tie matters, where that is left to a traced branch.
    untied: Array | None

    def differences(self, outcome: Array) -> Array:
        """Each treated outcome less that of its match; zero at other rows."""

        def plain() -> Array:
            return take(outcome, self.nearest)

        def shared(pools: Pools) -> Array:
            return _pooled(outcome, self.order, pools) * pools.share

        outcome = stored(outcome)
        if self.untied is not None:
            matched = either(
                self.untied, plain, lambda: shared(_pools(self.order, self.sides, outcome))
            )
        else:
            matched = plain() if self.pools is None else shared(self.pools)
        return namespace(outcome).where(
            self.order.present & self.order.marked, outcome - matched, 0
        )

    def table_differences(self, at: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
        """``differences`` of every column of some NumPy tables, at these treated positions."""
        if (pools := self.pools) is None:
            return [table[at] - take(table, self.nearest[at]) for table in tables]
        from scipy.sparse import csr_array

        n, controls = len(pools.run), np.flatnonzero(self.order.present & ~self.order.marked)
        members = csr_array((np.ones(len(controls)), (pools.run[controls], controls)), (n + 1, n))
        drawn = members[pools.left[at]] + members[pools.right[at]]
        return [table[at] - pools.share[at, None] * (drawn @ table) for table in tables]

    def outcome_weight(self, share: Array) -> Array:
        """The weight of each outcome in ``share @ differences``."""
        xp, pools = namespace(share), self.pools
        if pools is None:
            return share - add_at(xp.zeros_like(share), self.nearest, share)
        by_run = sum(sum_by(share * pools.share, side, len(share)) for side in pools[1:3])
        return xp.where(self.order.present & ~self.order.marked, -take(by_run, pools.run), share)


def match_nearest(order: Ordering, like: Array, ties: Ties = Ties.ANY) -> SortedMatches:
    """The matches. Both arms are sorted together, so the candidates are one on each side."""
    xp, n = namespace(like), len(order.row)
    left, right = stored(nearest_flags(order.present & ~order.marked))
    low, high = stored((take(order.level, left), take(order.level, right)))
    lean = (high - order.level) - (order.level - low)
    use_left = (left >= 0) & ((right == n) | (lean >= -2 * order.slack))
    use_right = (right < n) & ((left < 0) | (lean <= 2 * order.slack))
    use_left, use_right = stored((use_left, use_right))
    nearest = xp.where(use_left, left, right)
    sides = xp.where(use_left, left, n), xp.where(use_right, right, n)

    def untied() -> Array:
        midway = order.present & order.marked & use_left & use_right
        return order.repeats_only() & (count(midway) == 0)

    if ties is Ties.RARE and not on_host(like):
        return SortedMatches(order, nearest, sides, None, untied())
    pools = _pools(order, sides, like) if ties.possible(untied) else None
    return SortedMatches(order, nearest, sides, pools, None)


def _pools(order: Ordering, sides: tuple[Array, Array], like: Array) -> Pools:
    xp, n = namespace(like), len(order.row)
    run, _ = nearest_flags(order.starts())
    left, right = stored([xp.where(side < n, take(run, side), n) for side in sides])
    pools, ones = Pools(run, left, right, None), xp.ones(n, like.dtype)
    return pools._replace(share=ratio(ones, _pooled(ones, order, pools)))


def _pooled(values: Array, order: Ordering, pools: Pools) -> Array:
    """The sum over the controls that each row draws on."""
    values = namespace(values).where(order.present & ~order.marked, values, 0)
    totals = sum_by(values, pools.run, len(values) + 1, rising=True)
    return take(totals, pools.left) + take(totals, pools.right)

"""Algorithm 1 in JAX, with the weight that it gives each outcome.

``_algorithm.py`` is the same algorithm in its plainest form: read that first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ._kernels.arrays import Array, Ties
from ._kernels.indexing import (
    add_at,
    count,
    first_differences,
    index_where,
    nearest_flags,
    run_means,
    sum_by,
    take,
)
from ._kernels.linalg import combine, dot, gram, invert, ratio
from ._kernels.reductions import sum_of
from ._kernels.sorting import Ordering, sort_rows
from ._sample.folds import SplitPlan
from ._sample.sample import Sample, Status, regress_score_in, unless

# Steps 3 and 4: sort the controls by residual, and regress first differences of Y on those of X.
# Rows that tie have no order, so the regression is averaged over all their orders. A run of m tied
# rows with k neighbouring runs then adds 2 + k/m times its scatter about its mean, and the means of
# the runs are differenced.


class Runs(NamedTuple):
    """Each sorted row's run of tied rows: where it starts, 1/m, and 2 + k/m."""

    start: Array
    share: Array
    scatter_weight: Array

    @classmethod
    def of(cls, order: Ordering, dtype: jnp.dtype) -> "Runs":
        """Find the runs."""
        start, stop = nearest_flags(order.starts())
        share = 1 / (stop - start).astype(dtype)
        neighbours = (start > 0).astype(dtype) + (stop < count(order.present))
        return cls(start, share, jnp.where(order.present, 2 + neighbours * share, 0))

    def means(self, values: Array) -> Array:
        """For each row, the mean of its run."""
        return run_means(values, self.start, self.share)


def difference_moments(xy: Array, order: Ordering, runs: Runs | None) -> Array:
    """dX'[dX, dY], from the sorted rows of [X, Y]. Without ``runs``, no rows tie."""
    means = xy if runs is None else runs.means(xy)
    steps = first_differences(means, order.present)
    moments = gram(steps, steps)
    if runs is not None:
        scatter = jnp.sqrt(runs.scatter_weight)[:, None] * (xy - means)
        moments += gram(scatter, scatter)
    return moments[:-1]


class Slopes(NamedTuple):
    """Yatchew's estimate of beta, with what its outcome weights need."""

    beta: Array
    #: The inverse of dX'dX.
    inverse: Array
    #: The rows of [X, Y], sorted by ``order``.
    xy: Array
    order: Ordering
    runs: Runs | None

    def outcome_weight(self, contrast: Array) -> Array:
        """The weight of each sorted outcome in ``contrast @ beta``."""
        fitted = dot(self.xy, jnp.pad(dot(self.inverse, contrast), (0, 1)))
        means = fitted if self.runs is None else self.runs.means(fitted)
        # An outcome enters one difference with a plus, and the next with a minus.
        weight = -jnp.diff(jnp.pad(first_differences(means, self.order.present), 1))
        if self.runs is None:
            return weight
        return self.runs.means(weight) + self.runs.scatter_weight * (fitted - means)


def regress_differences(
    xy: Array, controls: Ordering, metric: Array, may_tie: bool = True
) -> Slopes:
    """Beta from the controls. ``xy`` holds the whitened x and then y, for every row."""
    xy = controls.gather(xy)
    runs = Runs.of(controls, xy.dtype) if may_tie else None
    moments = difference_moments(xy, controls, runs)
    inverse = invert(moments[:, :-1], metric, count(controls.present).astype(xy.dtype))
    return Slopes(dot(inverse, moments[:, -1]), inverse, xy, controls, runs)


# Step 5: match each treated row to the control with the nearest residual.
# Both arms are sorted together, so a treated row has two candidates: the last control before it and
# the first after it. Controls that tie as nearest share the match equally.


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
        """The matches, each shared among all the controls that are as near."""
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


# Algorithm 1 on a prepared sample, with the weight that it gives each outcome.
# It reads only the rows of each fold, and keeps what a standard error needs.


class Rotation(NamedTuple):
    """One run of the algorithm. Vectors follow the sorted third fold."""

    status: Array
    slopes: Slopes
    matches: SortedMatches
    #: The rows of [X, Y].
    xy: Array
    #: Each treated row's share of the mean, and its matched difference.
    share: Array
    difference: Array

    def outcome_weights(self, share: Array) -> tuple[Array, Array]:
        """The weights in ``share @ difference``: of I3's outcomes, and of I2's through beta."""
        matched = self.matches.outcome_weight(share)
        imbalance = gram(matched, self.xy)[:-1]
        return matched, self.slopes.outcome_weight(-imbalance)


def rotate(sample: Sample, xy: Array, folds: Array, plan: SplitPlan) -> Rotation:
    """Algorithm 1, where ``folds`` holds the row numbers of I1, I2 and I3, padded with -1."""
    (first, second, third), may_tie = folds, plan.shortcuts.ties is not Ties.NONE
    z, q, weight, gamma = lax.stop_gradient(
        (sample.rows.z, sample.rows.q, sample.rows.weight, sample.gamma)
    )

    # Step 2: regress the score in I1, which gives every row a residual.
    score = regress_score_in(first, z, q, weight, sample.z_basis.metric, gamma)
    residual = lax.stop_gradient(score.residual(z, q))

    # Steps 3 and 4: sort the controls of I2 by it, and regress first differences.
    # Controls come first in a fold, so only the first ``capacity.controls`` rows are read.
    control, head = (folds >= 0) & take(sample.rows.control, folds), slice(plan.capacity.controls)
    used = control[1, head]
    controls = sort_rows(residual, second[head], used, used, plan.shortcuts)
    slopes = regress_differences(xy, controls, sample.x_basis.metric, may_tie)

    # Step 5: match in I3.
    both = sort_rows(residual, third, third >= 0, ~control[2], plan.shortcuts)
    matches = match_nearest(both)
    matches = matches.sharing_ties(xy.dtype) if may_tie else matches

    # Step 6: the matched differences in Y - X beta, and each one's share of the mean.
    third_xy = both.gather(xy)
    difference = matches.differences(combine(third_xy, jnp.append(-slopes.beta, 1)))
    treated_weight = jnp.where(both.present, both.gather(sample.rows.treated_weight), 0)
    status = fold_status(first, control[1], control[2], used, treated_weight)
    return Rotation(
        status, slopes, matches, third_xy, ratio(treated_weight, sum_of(treated_weight)), difference
    )


def fold_status(
    first: Array, second: Array, third: Array, used: Array, treated_weight: Array
) -> Array:
    """Whether each fold had the rows that its step needs, and no control of I2 went unused.

    ``first`` holds the rows of I1, and ``second`` and ``third`` flag the controls of I2 and I3.
    """
    enough = (
        (first[0] >= 0) & (count(used) >= 2) & (count(third) >= 1) & (sum_of(treated_weight) > 0)
    )
    complete = count(second) == count(used)
    return jnp.maximum(unless(enough, Status.EMPTY_FOLD), unless(complete, Status.OVER_CAPACITY))

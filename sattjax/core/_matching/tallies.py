"""The matching estimate of one rotation as a linear function of the outcome.

Given the design, the estimate is a weighted sum of outcomes. Its weights are its
gradient, so they come from the same code as the estimate and cannot drift from it.
Results list only the rows of one fold, which keeps large fits small in memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import take
from .._kernels.linalg import ratio
from .._kernels.shortcuts import Ties
from .._kernels.sorting import Ordering
from .._sample.folds import Capacity, Folds
from .._sample.preparing import Sample
from .algorithm import Rotation, arrange, difference_and_match, sorted_outcomes
from .nearest import match_nearest


class Listed(NamedTuple):
    """Values at some rows, each listed once. Row n stands for padding."""

    rows: Array
    values: Array

    @classmethod
    def at(cls, sample: Sample, order: Ordering, values: Array) -> "Listed":
        """Values that run parallel to a sorted fold."""
        return cls(jnp.where(order.present, order.row, len(sample.order)), values)

    def add_to(self, total: Array) -> Array:
        """``total`` plus these values."""
        return total.at[self.rows].add(self.values, mode="drop", wrap_negative_indices=False)


class Part(NamedTuple):
    """What one rotation contributes. Each field is averaged over rotations and splits."""

    estimate: Array
    beta: Array
    #: The estimate's weights on the outcomes of the second fold, and on those of the third.
    beta_weight: Listed
    match_weight: Listed
    #: A treated row's matched difference times its match weight.
    weighted_difference: Listed


def run_rotation(sample: Sample, turn: Rotation, emphasis: Array, ties: Ties) -> Part:
    """Steps 2 and 3. ``emphasis`` marks the rows to count, such as a group."""
    share = jnp.where(take(emphasis, turn.third.row), turn.share, 0)

    def estimate(second_y: Array, third_y: Array) -> tuple[Array, tuple[Array, Array]]:
        beta, difference = difference_and_match(sample, turn, second_y, third_y, ties)
        return jnp.sum(share * difference), (beta, share * difference)

    outcomes = sorted_outcomes(turn, sample.rows.y)
    (value, (beta, terms)), weights = jax.value_and_grad(estimate, (0, 1), has_aux=True)(*outcomes)
    matched = Listed.at(sample, turn.third, weights[1])
    differenced = Listed.at(sample, turn.second, weights[0])
    return Part(value, beta, differenced, matched, matched._replace(values=terms))


def weighted_differences(
    sample: Sample, folds: Folds, roles: Array, outcomes: Array, capacity: Capacity
) -> Listed:
    """``Part.weighted_difference`` for each column of ``outcomes``, with the same matches."""
    turn, _ = arrange(sample, folds, roles, capacity)

    def one(y: Array) -> Array:
        return turn.share * difference_and_match(sample, turn, *sorted_outcomes(turn, y))[1]

    return Listed.at(sample, turn.third, jax.vmap(one, 1, 1)(outcomes))


def weighted_distances(sample: Sample, folds: Folds, roles: Array, capacity: Capacity) -> Listed:
    """The gap in residual between a treated row and its match, times its match weight."""
    turn, residual = arrange(sample, folds, roles, capacity)
    place = take(residual, turn.third.row)
    gap = jnp.abs(place - take(place, match_nearest(place, turn.third).nearest))
    return Listed.at(sample, turn.third, turn.share * gap)


def beta_weights(sample: Sample, folds: Folds, roles: Array, capacity: Capacity) -> Listed:
    """The outcome weights of beta, with a column for each whitened coefficient."""
    turn, _ = arrange(sample, folds, roles, capacity)
    second_y, third_y = sorted_outcomes(turn, sample.rows.y)
    weights = jax.jacrev(lambda y: difference_and_match(sample, turn, y, third_y)[0])(second_y)
    return Listed.at(sample, turn.second, weights.T)


def score_share(sample: Sample, folds: Folds, roles: Array) -> Listed:
    """How much each row counts in the score regression, relative to the whole sample's."""
    weight, rows = sample.rows.weight, folds.rows[roles[0]]
    share = ratio(jnp.sum(weight), jnp.sum(jnp.where(rows >= 0, take(weight, rows), 0)))
    return Listed(jnp.where(rows >= 0, rows, len(weight)), jnp.broadcast_to(share, rows.shape))

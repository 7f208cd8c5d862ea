"""Algorithm 1 of Wibisono, Mukherjee, Banerjee and Ritov, for one rotation of the folds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._differencing import regress_differences
from ._folds import Capacity, Folds
from ._linalg import combine, dot, ratio
from ._matching import match_nearest
from ._sample import Sample
from ._score import regress_score, score_table
from ._sorting import Ordering, count, sort_by_residual, take
from ._status import Status, unless
from ._ties import Ties

#: For each kind of split, the folds that fit the score, difference and match in each rotation.
ROTATIONS = {
    "crossfit": ((0, 1, 2), (1, 2, 0), (2, 0, 1)),
    "single": ((0, 1, 2),),
    "none": ((0, 0, 0),),
}


def fold_count(split: str) -> int:
    """How many folds this kind of split has."""
    if split not in ROTATIONS:
        raise ValueError(f"split must be one of {', '.join(map(repr, ROTATIONS))}, not {split!r}.")
    return 1 if split == "none" else 3


class Rotation(NamedTuple):
    """The second and third folds, sorted by the first fold's residual. No outcome enters it."""

    #: The controls of the second fold, and both arms of the third with the treated marked.
    second: Ordering
    third: Ordering
    #: Each sorted row's share of the mean over the third fold's treated.
    share: Array
    status: Array


def fold_residual(sample: Sample, first: Array) -> Array:
    """Step 1: every row's residual, from the score regression on the rows ``first``."""
    z, q, weight = lax.stop_gradient((sample.rows.z, sample.rows.q, sample.rows.weight))
    weight = jnp.where(first >= 0, take(weight, first), 0)
    line = regress_score(score_table(take(z, first), take(q, first), weight), sample.z_basis.metric)
    # A product is stored once, where XLA would repeat a sum in each gather that reads it.
    # Only float64 has the slack for a product's rounding, which can differ between equal rows.
    fitted = dot(z, line.gamma) if z.dtype == jnp.float64 else combine(z, line.gamma)
    return q - line.intercept - fitted


def sort_folds(
    sample: Sample, folds: Folds, roles: Array, capacity: Capacity, second: Array, third: Array
) -> Rotation:
    """Sort the two folds, given the residuals of their rows.

    Controls come first in a fold, so only the first ``capacity.controls`` are differenced.
    """
    n, head = len(sample.order), slice(capacity.controls)
    b, c = folds.rows[roles[1]], folds.rows[roles[2]]
    b_controls, c_controls = ((rows >= 0) & take(sample.rows.control, rows) for rows in (b, c))
    used = b_controls[head]
    differenced = sort_by_residual(second, used, used, jnp.maximum(b[head], 0), n)
    matched = sort_by_residual(third, c >= 0, ~c_controls, jnp.maximum(c, 0), n)
    weight = jnp.where(matched.present, take(sample.rows.target, matched.row), 0)
    total = jnp.sum(weight)
    filled = (folds.rows[roles[0], 0] >= 0) & (count(used) >= 2) & (count(c_controls) >= 1)
    status = jnp.maximum(
        unless(filled & (total > 0), Status.EMPTY_FOLD),
        unless(count(b_controls) == count(used), Status.OVER_CAPACITY),
    )
    return Rotation(differenced, matched, ratio(weight, total), jnp.maximum(status, folds.status))


def arrange(
    sample: Sample, folds: Folds, roles: Array, capacity: Capacity
) -> tuple[Rotation, Array]:
    """Everything that precedes the outcome, and the residuals that it rests on."""
    residual = fold_residual(sample, folds.rows[roles[0]])
    second = take(residual, folds.rows[roles[1], : capacity.controls])
    third = take(residual, folds.rows[roles[2]])
    return sort_folds(sample, folds, roles, capacity, second, third), residual


def difference_and_match(
    sample: Sample, turn: Rotation, second_y: Array, third_y: Array, ties: Ties = Ties.ANY
) -> tuple[Array, Array]:
    """Steps 2 and 3: whitened beta, and the matched differences in sorted order."""
    x, metric = sample.rows.x, sample.x_basis.metric
    second_x = take(x, turn.second.row)
    beta = regress_differences(second_y, second_x, turn.second, metric, ties)
    adjusted = lax.optimization_barrier(third_y - combine(take(x, turn.third.row), beta))
    return beta, match_nearest(adjusted, turn.third, ties).difference


def sorted_outcomes(turn: Rotation, y: Array) -> tuple[Array, Array]:
    """The outcomes of the second and third folds."""
    return take(y, turn.second.row), take(y, turn.third.row)

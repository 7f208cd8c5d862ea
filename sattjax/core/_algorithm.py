"""Algorithm 1 of Wibisono, Mukherjee, Banerjee and Ritov, on one split of the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._differencing import regress_differences
from ._folds import Capacity, Folds
from ._linalg import combine, ratio
from ._matching import SortedMatches, match_nearest
from ._sample import Rows, Sample
from ._score import ScoreLine, regress_score, score_table
from ._sorting import count, sort_by_residual, take
from ._status import Status, unless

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
    """One pass through the three steps. Coefficients are for whitened columns."""

    score: ScoreLine
    beta: Array
    matches: SortedMatches
    #: Each matched row's share of the mean over the treated.
    share: Array
    estimate: Array
    status: Array


def padded_table(rows: Rows) -> Array:
    """The score table with a last row of zeros, which the padding of a fold reads."""
    return jnp.pad(lax.stop_gradient(score_table(rows.z, rows.q, rows.weight)), ((0, 1), (0, 0)))


def rotate(
    sample: Sample,
    table: Array,
    folds: Folds,
    split: str,
    capacity: Capacity,
    *,
    nudge: Array | None = None,
    rare_ties: bool = False,
) -> Rotation:
    """Run the three steps in each rotation of the folds, and stack the results.

    ``nudge`` is added to the outcome in the matching step alone, so that the
    gradient in it gives the match weights.
    """
    y, x, n = sample.rows.y, sample.rows.x, len(sample.order)
    live, rows = folds.rows >= 0, jnp.maximum(folds.rows, 0)
    is_control = live & take(sample.rows.control, rows)
    n_controls = jax.vmap(count)(is_control)
    head = slice(capacity.controls)
    # A gather runs at half the speed when XLA fuses the index arithmetic into it.
    tables = take(table, lax.optimization_barrier(jnp.where(live, rows, n)))
    scores = jax.vmap(regress_score, (0, None))(tables, sample.z_basis.metric)

    def one(roles: Array) -> Rotation:
        a, b, c = roles
        score: ScoreLine = jax.tree.map(lambda part: part[a], scores)

        controls = is_control[b, head]
        residual = score.residual(tables[b, head])
        second = sort_by_residual(residual, controls, controls, rows[b, head], n)
        beta = regress_differences(y, x, second, sample.x_basis.metric, rare_ties=rare_ties)

        third = sort_by_residual(score.residual(tables[c]), live[c], ~is_control[c], rows[c], n)
        adjusted = (y if nudge is None else y + nudge) - combine(x, beta)
        matches = match_nearest(lax.optimization_barrier(adjusted), third, rare_ties=rare_ties)
        weight = jnp.where(third.present, take(sample.rows.target, third.row), 0)
        total = jnp.sum(weight)
        estimate = ratio(jnp.sum(weight * matches.difference), total)

        filled = live[a, 0] & (n_controls[b] >= 2) & (n_controls[c] >= 1) & (total > 0)
        status = jnp.maximum(
            unless(filled, Status.EMPTY_FOLD),
            unless(n_controls[b] == count(controls), Status.OVER_CAPACITY),
        )
        status = jnp.maximum(status, folds.status)
        return Rotation(score, beta, matches, ratio(weight, total), estimate, status)

    result: Rotation = lax.map(one, jnp.asarray(ROTATIONS[split], jnp.int32))
    return result

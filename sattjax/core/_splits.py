"""The matching estimate of one split as a linear function of the outcome.

Given the design, the estimate is a weighted sum of outcomes. Its weights are its
gradient, so they come from the same code as the estimate and cannot drift from it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._algorithm import ROTATIONS, Rotation, padded_table, rotate
from ._folds import Capacity, Folds
from ._linalg import ratio
from ._sample import Sample
from ._sorting import take


class Split(NamedTuple):
    """What one split contributes. Every field is averaged over splits."""

    estimate: Array
    beta: Array
    #: The estimate is the sum of these times the outcomes.
    outcome_weight: Array
    #: The same without the differencing step: positive if treated, negative for controls.
    match_weight: Array
    #: A treated row's matched difference times its match weight.
    weighted_difference: Array


def run_split(
    sample: Sample, folds: Folds, emphasis: Array, split: str, capacity: Capacity
) -> tuple[Split, Array]:
    """One split and its status. ``emphasis`` is 1 for the rows to count, such as a group."""
    table = padded_table(sample.rows)

    def estimate(y: Array, nudge: Array) -> tuple[Array, Rotation]:
        turns = rotate(_with_outcome(sample, y), table, folds, split, capacity, nudge=nudge)
        terms = turns.share * turns.matches.difference * take(emphasis, turns.matches.row)
        return jnp.sum(terms) / len(terms), turns

    y = sample.rows.y
    (value, turns), weights = jax.value_and_grad(estimate, (0, 1), has_aux=True)(
        y, jnp.zeros_like(y)
    )
    difference = _spread(turns, turns.matches.difference, len(y))
    beta = jnp.mean(turns.beta, axis=0)
    return Split(value, beta, *weights, difference), jnp.max(turns.status)


def weighted_differences(
    sample: Sample, folds: Folds, outcomes: Array, split: str, capacity: Capacity
) -> Array:
    """``Split.weighted_difference`` for each line of ``outcomes``, with the same matches."""
    table = padded_table(sample.rows)

    def one(y: Array) -> Array:
        turns = rotate(_with_outcome(sample, y), table, folds, split, capacity)
        return _spread(turns, turns.matches.difference, len(y))

    return jax.vmap(one)(outcomes)


def weighted_distances(sample: Sample, folds: Folds, split: str, capacity: Capacity) -> Array:
    """The gap in residual between a treated row and its match, times its match weight."""
    table = padded_table(sample.rows)
    turns = rotate(sample, table, folds, split, capacity)

    def gaps(turn: Rotation) -> Array:
        residual = turn.score.residual(table)
        return jnp.abs(take(residual, turn.matches.row) - take(residual, turn.matches.partner))

    return _spread(turns, jax.lax.map(gaps, turns), len(sample.order))


def beta_weights(sample: Sample, folds: Folds, split: str, capacity: Capacity) -> Array:
    """The outcome weights of each whitened coefficient, shape (d, n)."""
    table = padded_table(sample.rows)

    def beta(y: Array) -> Array:
        return jnp.mean(rotate(_with_outcome(sample, y), table, folds, split, capacity).beta, 0)

    weights: Array = jax.jacrev(beta)(sample.rows.y)
    return weights


def score_share(sample: Sample, folds: Folds, split: str) -> Array:
    """How much each row counts in the score regressions, where 1 is an even share."""
    weight = sample.rows.weight
    rows = folds.rows[jnp.asarray([roles[0] for roles in ROTATIONS[split]])]
    held = jnp.sum(jnp.where(rows >= 0, take(weight, rows), 0), axis=1, keepdims=True)
    share = jnp.where(rows >= 0, ratio(jnp.sum(weight), held) / len(rows), 0)
    return jnp.zeros_like(weight).at[jnp.maximum(rows, 0)].add(share)


def _with_outcome(sample: Sample, y: Array) -> Sample:
    return sample._replace(rows=sample.rows._replace(y=y))


def _spread(turns: Rotation, values: Array, n: int) -> Array:
    """Average share times value over the rotations, by row."""
    return jnp.zeros(n, values.dtype).at[turns.matches.row].add(turns.share * values / len(values))

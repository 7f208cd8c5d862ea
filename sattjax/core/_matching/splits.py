"""The matching estimator summed over random splits."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.shortcuts import NO_SHORTCUTS, Shortcuts
from .._kernels.words import draw_keys
from .._sample.folds import Capacity, Folds, given_folds, random_folds
from .._sample.preparing import Sample
from .algorithm import ROTATIONS, fold_count, fold_lines, fold_residual, sort_folds
from .tallies import run_rotation, score_share


class Linear(NamedTuple):
    """An estimate as a weighted sum of outcomes, in stored order. Every method gives one."""

    estimate: Array
    #: For the whitened columns.
    beta: Array
    outcome_weight: Array
    #: The weights without the differencing step: positive if treated, negative for controls.
    match_weight: Array
    #: A treated row's difference times its share of the mean.
    weighted_difference: Array


class Sums(NamedTuple):
    """Sums over splits, each split being the mean of its rotations."""

    linear: Linear
    #: Each row's weight in the score regressions. Even cross-fitted folds make it one number.
    score_share: Array
    #: The estimate of each split, and the worst status.
    estimates: Array
    status: Array


def split_folds(
    key: Array, index: Array, sample: Sample, labels: Array | None, split: str, capacity: Capacity
) -> Folds:
    """The folds of split number ``index``, or those that ``labels`` gives."""
    if labels is not None:
        return given_folds(sample, labels, capacity)
    return random_folds(draw_keys(key, index), sample, fold_count(split), capacity)


def sum_splits(
    key: Array,
    sample: Sample,
    labels: Array | None,
    emphasis: Array,
    first: Array | int,
    count: Array | int,
    slots: int,
    split: str,
    capacity: Capacity,
    shortcuts: Shortcuts = NO_SHORTCUTS,
) -> Sums:
    """Run ``count`` splits, at most ``slots``, from number ``first`` on.

    ``count`` must be a Python integer for a reverse gradient to exist.
    """
    rotations = jnp.asarray(ROTATIONS[split], jnp.int32)
    uneven = split == "single" or labels is not None

    # Recomputing a split in the backward pass keeps its sorted folds out of memory.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_split(index: Array, sums: Sums) -> Sums:
        folds = split_folds(key, first + index, sample, labels, split, capacity)
        lines = fold_lines(sample, folds.rows[: len(rotations)], shortcuts)

        def add_rotation(sums: Sums, roles: Array) -> tuple[Sums, None]:
            residual = fold_residual(sample, lines, roles[0])
            turn = sort_folds(sample, folds, roles, residual, capacity, shortcuts)
            part = run_rotation(sample, turn, emphasis, shortcuts.ties)
            total, share = sums.linear, sums.score_share
            total = Linear(
                total.estimate + part.estimate,
                total.beta + part.beta,
                part.beta_weight.add_to(total.outcome_weight),
                part.match_weight.add_to(total.match_weight),
                part.weighted_difference.add_to(total.weighted_difference),
            )
            share = score_share(sample, folds, roles).add_to(share) if uneven else share + 1
            estimates = sums.estimates.at[index].add(part.estimate)
            return Sums(total, share, estimates, jnp.maximum(sums.status, turn.status)), None

        return lax.scan(add_rotation, sums, rotations)[0]

    none, beta = jnp.zeros_like(sample.rows.y), jnp.zeros_like(sample.x_basis.metric)
    zero, estimates = jnp.zeros((), none.dtype), jnp.zeros(slots, none.dtype)
    start = Sums(
        Linear(zero, beta, none, none, none), none if uneven else zero, estimates, sample.status
    )
    sums = lax.fori_loop(0, count, add_split, start)
    total = sums.linear._replace(
        outcome_weight=sums.linear.outcome_weight + sums.linear.match_weight
    )
    parts = jax.tree.map(lambda v: v / len(rotations), (total, sums.score_share, sums.estimates))
    return Sums(parts[0], parts[1], parts[2], sums.status)

"""What can be taken from one rotation, to be averaged over all of them.

Given the design, the estimate is a weighted sum of outcomes. Results list only the rows of
one fold, which keeps large fits small in memory.
"""

import numpy as np

from .._kernels.arrays import Array, each, namespace
from .._kernels.indexing import take, take_last
from .._kernels.linalg import dot, gram, ratio
from .algorithm import Inputs, Rotation
from .splits import Listed


def effect_weights(inputs: Inputs, turn: Rotation, emphasis: Array | None) -> tuple[Array, ...]:
    """Beta, the weighted differences, and the outcome weights from matching and differencing.

    The weights have a line for each line of ``emphasis``, which multiplies each row's share.
    """
    xp, third, second = namespace(turn.share), turn.matches.order, turn.slopes.order
    shares = turn.share[None]
    shares = shares if emphasis is None else shares * take_last(emphasis, third.row)
    matched = each(turn.matches.outcome_weight, shares)
    imbalance = gram(matched.T, turn.table)[:, :-1]
    differenced = each(turn.slopes.outcome_weight, -imbalance)
    listed = xp.concatenate([(turn.share * turn.difference)[None], matched])
    return turn.slopes.beta, Listed(third.row, listed), Listed(second.row, differenced)


def uneven_weights(inputs: Inputs, turn: Rotation, emphasis: Array | None) -> tuple[Array, ...]:
    """The same, and how much each row counts in the score regression, beside an even share."""
    xp, weight, present = namespace(turn.share), inputs.sample.rows.weight, turn.first >= 0
    share = ratio(weight.sum(), xp.where(present, take(weight, turn.first), 0).sum())
    return *effect_weights(inputs, turn, emphasis), Listed(turn.first, xp.where(present, share, 0))


def weighted_differences(inputs: Inputs, turn: Rotation, outcomes: Array) -> tuple[Listed]:
    """Each treated row's share times its matched difference, for each line of ``outcomes``.

    This is for NumPy alone, and is quickest if ``outcomes`` is stored a row at a time.
    """
    third, second, treated = turn.matches.order, turn.slopes.order, np.flatnonzero(turn.share)
    betas = dot(beta_weights(inputs, turn, None)[0].values, second.gather(outcomes.T))
    gaps = turn.matches.table_differences(treated, third.gather(outcomes.T), turn.table[:, :-1])
    adjusted = gaps[0] - dot(gaps[1], betas)
    return (Listed(third.row[treated], turn.share[treated] * adjusted.T),)


def weighted_distances(_: Inputs, turn: Rotation, __: None) -> tuple[Listed]:
    """The gap in residual between a treated row and its match, times its share."""
    place = turn.matches.order.gather(turn.residual)
    gap = abs(place - take(place, turn.matches.nearest))
    return (Listed(turn.matches.order.row, turn.share * gap),)


def beta_weights(_: Inputs, turn: Rotation, __: None) -> tuple[Listed]:
    """The outcome weights of beta, with a line for each whitened coefficient."""
    xp, slopes = namespace(turn.share), turn.slopes
    if len(slopes.beta) == 0:
        return (Listed(slopes.order.row, xp.zeros((0, len(slopes.table)), turn.share.dtype)),)
    eye = xp.eye(len(slopes.beta), dtype=turn.share.dtype)
    return (Listed(slopes.order.row, each(slopes.outcome_weight, eye)),)

"""Counting and ranking, where a row may stand for many equal ones.

``counts`` says for how many. It is at least one at every row, and None stands for ones.
"""

from .arrays import NO_SHORTCUTS, Array, Shortcuts, namespace
from .indexing import count, sum_by, take
from .linalg import ratio
from .sorting import Ranking, quantile


def copies(rows: Array, counts: Array | None, like: Array) -> Array:
    """How many each of the flagged rows stands for, and zero elsewhere, in the type of ``like``."""
    flags = rows.astype(like.dtype)
    return flags if counts is None else flags * counts


def tally(rows: Array, counts: Array | None) -> Array:
    """How many the flagged rows stand for."""
    return count(rows) if counts is None else (rows * counts).sum()


def per_copy(totals: Array, counts: Array | None) -> Array:
    """One copy's part of each row's total, such as its weight. Rows are on the last axis."""
    return totals if counts is None else totals / counts.reshape((1,) * (totals.ndim - 1) + (-1,))


def quantile_of_copies(
    values: Array,
    rows: Array,
    counts: Array | None,
    probabilities: Array,
    shortcuts: Shortcuts = NO_SHORTCUTS,
) -> Array:
    """The interpolated quantiles that the flagged rows would have, were they written out."""
    if counts is None:
        return quantile(values, rows, probabilities, shortcuts)
    xp = namespace(values)
    order = xp.argsort(values)
    ends = xp.cumsum(take(rows * counts, order))
    exact = probabilities * xp.maximum(ends[-1] - 1, 0)
    under = xp.floor(exact)
    # Copy i lies in the first row whose copies end beyond it, or else at the last of them all.
    places = xp.searchsorted(ends, xp.minimum(xp.stack([under, under + 1]) + 1, ends[-1]))
    low, high = take(values, take(order, places))
    return low + (exact - under) * (high - low)


def ranking_of_copies(ranking: Ranking, rows: Array, counts: Array | None) -> Ranking:
    """The ranking of the flagged rows, with the shares that their copies would give."""
    if counts is None:
        return ranking
    xp, sizes = namespace(counts), sum_by(rows * counts, ranking.label, len(counts))
    share = ratio(xp.cumsum(sizes) - sizes / 2, sizes.sum())
    return ranking._replace(share_below=xp.where(rows, take(share, ranking.label), 0.5))

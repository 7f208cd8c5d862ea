"""Algorithm 1 on a prepared sample, with the weight that it gives each outcome.

``core/_algorithm.py`` is the same algorithm in its plainest form: read that first. This one reads
only the rows of each fold, and keeps what a standard error needs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._kernels.arrays import Array
from .._kernels.indexing import count, take
from .._kernels.linalg import combine, gram, ratio
from .._kernels.shortcuts import Ties
from .._kernels.sorting import sort_rows
from .._sample.folds import SplitPlan
from .._sample.sample import Sample
from .._sample.score import regress_score_in
from .._sample.status import Status, unless
from .differencing import Slopes, regress_differences
from .nearest import SortedMatches, match_nearest


class Inputs(NamedTuple):
    """What every draw of the pairs bootstrap reads."""

    sample: Sample
    #: For matching, tables that hold each row's values side by side: see ``_tuned/draw.py``.
    xy: Array = None
    scores: Array = None
    #: A ``FittedDrift``, where drift is allowed for.
    drift: Any = None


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
        status, slopes, matches, third_xy, ratio(treated_weight, treated_weight.sum()), difference
    )


def fold_status(
    first: Array, second: Array, third: Array, used: Array, treated_weight: Array
) -> Array:
    """Whether each fold had the rows that its step needs, and no control of I2 went unused.

    ``first`` holds the rows of I1, and ``second`` and ``third`` flag the controls of I2 and I3.
    """
    enough = (first[0] >= 0) & (count(used) >= 2) & (count(third) >= 1) & (treated_weight.sum() > 0)
    complete = count(second) == count(used)
    return jnp.maximum(unless(enough, Status.EMPTY_FOLD), unless(complete, Status.OVER_CAPACITY))

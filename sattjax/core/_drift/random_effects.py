"""Shocks that the rows of a cluster, or the rows at one score, have in common.

Such rows show the drift once between them, not once each. So each group gets a random intercept,
whose variance is rho times that of a row's own noise, and the regression is by generalised least
squares. Its weights are those of plain least squares, less a share of each group's mean.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._kernels.arrays import Array, may_hold, namespace
from .._kernels.blocks import sum_rows_by
from .._kernels.indexing import count, least_by, sum_by, take, take_last
from .._kernels.linalg import dot, mean, ratio, root
from .._kernels.reductions import sum_of
from .._kernels.sorting import Ranking
from .._kernels.tallies import copies, per_copy, tally
from .._sample.sample import Sample
from .priors import DriftModel

#: A cluster's rows share their score if less than this part of its variance lies within clusters.
_SHARED = 1 / 3
#: Rows that repeat exactly have no noise of their own. They are given this part of the shock's.
_LEAST_NOISE = 0.01
#: Shocks of rho = 1 / this, and larger, make clusters that share a score the unit of the drift.
_CLEAR = 100


class Grouping(NamedTuple):
    """One way in which rows may share a shock."""

    #: Each row's group, numbered below the number of rows.
    label: Array
    #: Whether the model allows for shocks in these groups.
    allowed: Array
    #: Whether the standard error counts the shocks, as it does those within a cluster.
    clustered: Array
    #: Whether a group's rows have about the same score.
    shares_score: Array


def list_groupings(
    sample: Sample, rows: Array, model: DriftModel, ranking: Ranking | None
) -> tuple[Grouping, ...]:
    """The groups of each way of clustering, and of equal scores, in which these rows repeat."""
    xp, n, found = namespace(rows), len(rows), []
    score = sample.rows.q if sample.rows.margin is None else sample.rows.margin
    counts, yes = sample.rows.counts, xp.asarray(True)
    weight = copies(rows, counts, score)
    for label in sample.cluster_labels:
        # From one of their own scores, so that rows with a single score have exactly no spread.
        label, score = xp.minimum(label, n - 1), score - score[xp.argmax(rows)]
        spread, within = (
            mean((score - centre) ** 2, weight)
            for centre in (mean(score, weight), take(_means(score, weight, label), label))
        )
        shared = within < _SHARED * spread
        found.append(Grouping(label, shared | model.any_shocks, yes, shared))
    if ranking is not None and (
        counts is not None or may_hold(count(ranking.label >= 0.9 * n) == 0)
    ):
        clustered = ~yes
        for label in sample.cluster_labels:
            lowest = least_by(label, xp.where(rows, ranking.label, n), n, n)
            clustered |= (
                mean((take(lowest, ranking.label) == label).astype(weight.dtype), weight) > 0.9
            )
        found.append(Grouping(ranking.label, clustered | model.any_shocks, clustered, yes))

    def repeats(grouping: Grouping) -> Grouping:
        n_groups = count(sum_by(weight, grouping.label, n) > 0)
        enough = (n_groups >= 3) & (10 * n_groups <= 9 * tally(rows, counts))
        return grouping._replace(allowed=grouping.allowed & enough)

    return tuple(grouping for grouping in map(repeats, found) if may_hold(grouping.allowed))


class RandomEffects(NamedTuple):
    """The random intercepts of one outcome. Variances are in units of the drift's sigma squared."""

    label: Array
    #: For each group of m rows, the share of its mean that the weights take out: m rho / (1 + m
    #: rho).
    discount: Array
    #: The variance of a row's own noise.
    noise: Array
    #: The variance of a shock if no clustered standard error counts it, and otherwise zero.
    uncounted: Array
    #: How many rows only repeat others, and so say nothing of the noise.
    n_repeats: Array

    @classmethod
    def of(
        cls, groupings: tuple[Grouping, ...], error: Array, weight: Array, counts: Array | None
    ) -> "RandomEffects":
        """By analysis of the errors' variance, in the grouping under which they are likeliest."""
        xp = namespace(error)
        (misfit, best), *others = (_analyse(each, error, weight, counts) for each in groupings)
        for other_misfit, other in others:
            better = other_misfit < misfit
            misfit = xp.where(better, other_misfit, misfit)
            best = jax.tree.map(lambda a, b, pick=better: xp.where(pick, a, b), other, best)
        return best

    def weighted(self, weight: Array, values: Array) -> Array:
        """The generalised least-squares weights times each set of values."""
        sums = sum_by(weight[None, :] * values, self.label, len(self.discount))
        taken = take_last(sums * self._per_weight(weight)[None, :], self.label)
        return weight[None, :] * (values - taken)

    def taken_from_moments(
        self, weight: Array, columns: Callable[..., Array], *arrays: Any
    ) -> Array:
        """What the random effects take from the weighted Gram matrix of ``columns(*arrays)``."""
        per_weight = self._per_weight(weight)
        groups, sums = sum_rows_by(
            lambda w, *rows: w[None, :] * columns(*rows), self.label, weight > 0, weight, *arrays
        )
        return dot(sums * take(per_weight, groups)[None, :], sums.T)

    def loadings(self, weights: Array) -> Array:
        """For each set of outcome weights, what each uncounted shock adds, in units of sigma."""
        if not may_hold(self.uncounted > 0):
            return weights[:, :0]
        return root(self.uncounted) * sum_by(weights, self.label, len(self.discount))

    def _per_weight(self, weight: Array) -> Array:
        return ratio(self.discount, sum_by(weight, self.label, len(self.discount)))


def _means(values: Array, weight: Array, label: Array) -> Array:
    return ratio(sum_by(weight * values, label, len(values)), sum_by(weight, label, len(values)))


def _analyse(
    grouping: Grouping, error: Array, weight: Array, counts: Array | None
) -> tuple[Array, RandomEffects]:
    """The shocks of one grouping, and minus twice their log likelihood for each row."""
    xp, label, rows = namespace(error), grouping.label, copies(weight > 0, counts, error)
    error = error - mean(error, rows)
    error = ratio(error, root(mean(error**2, rows)))
    sizes, means = sum_by(rows, label, len(rows)), _means(error, rows, label)
    n, n_groups = sum_of(rows), count(sizes > 0).astype(error.dtype)
    of_means = dot(sizes, means**2)
    within = ratio(dot(rows, (error - take(means, label)) ** 2), n - n_groups)
    noise = xp.maximum(within, _LEAST_NOISE * ratio(of_means, n))
    rho = ratio(ratio(of_means - (n_groups - 1) * noise, n), noise)
    found = grouping.allowed & (rho > 0)
    rho = xp.where(found, rho, 0)
    misfit = xp.log(xp.where(found, noise, 1)) + ratio(xp.log1p(sizes * rho).sum(), n)

    # The drift's size is measured in sigmas. Where whole clusters were given a score, that is the
    # standard deviation of a cluster's mean, as it would be in a fit to those means.
    averaged = xp.minimum(ratio(n, n_groups), 1 + _CLEAR * rho)
    sigma2 = rho + 1 / xp.where(
        grouping.clustered & grouping.shares_score, xp.maximum(averaged, 1), 1
    )
    squares = sum_by(weight * per_copy(weight, counts), label, len(rows))
    effective = ratio(sum_by(weight, label, len(rows)) ** 2, squares)
    return xp.where(found, misfit, xp.inf), RandomEffects(
        label=label,
        discount=effective * rho / (1 + effective * rho),
        noise=1 / sigma2,
        uncounted=xp.where(grouping.clustered, 0, rho / sigma2),
        n_repeats=xp.where(found, (n - n_groups) * (1 - ratio(within, noise)), 0),
    )

"""The prepared rows that every method reads, with their score regression and their status."""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import Array, namespace, on_host, optimization_barrier
from .._kernels.blocks import sum_rows
from .._kernels.factors import Factors
from .._kernels.indexing import place, take, take_last
from .._kernels.linalg import Basis, dot, fitted_values, gram, invert, mean, ratio, root

# Status codes: how compiled code, which cannot raise, reports a failure.


class Status(enum.IntEnum):
    """Why an estimate is missing. Any code but ``OK`` comes with a NaN estimate.

    >>> Status(0).name
    'OK'
    """

    OK = 0
    EMPTY_FOLD = 1
    OVER_CAPACITY = 2
    EMPTY_ARM = 3
    BAD_INPUT = 4
    UNIDENTIFIED = 5
    NOT_FINITE = 6
    NOT_LINEAR = 7
    READS_TREATED = 8
    MISSES_CONSTANT = 9

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The estimate is usable.",
    Status.EMPTY_FOLD: (
        "A fold lacks treated rows or has fewer than two controls. "
        "Use split='none' or method='smooth', or folds that each hold both arms."
    ),
    Status.OVER_CAPACITY: "A fold has more rows than its capacity allows. Raise the capacity.",
    Status.EMPTY_ARM: (
        "Fewer than two treated rows or two controls have a positive weight, or fewer controls "
        "than neighbours. Check the cutoff and the weights."
    ),
    Status.BAD_INPUT: (
        "A value is NaN or infinite, a weight is negative, a flag is neither 0 nor 1, or a fold "
        "or cluster number is out of range. Correct such rows or give them weight zero."
    ),
    Status.UNIDENTIFIED: (
        "The other arm cannot estimate some rows' combination of fixed effects, as it links "
        "their levels too weakly or not at all. Absorb fewer or coarser factors."
    ),
    Status.NOT_FINITE: (
        "The function gives NaN or infinity where a number is needed, or its derivative does. "
        "Look for 0 / 0, as at a row with no controls near it. Widen the bandwidth, or use trim."
    ),
    Status.NOT_LINEAR: (
        "The function is not linear in y: each prediction must be a weighted sum of outcomes, with "
        "weights that do not depend on y. A median, a clip, an added offset or a bandwidth chosen "
        "from y breaks that, as do stop_gradient and heavy rounding. Fix such choices beforehand, "
        "or bootstrap the whole estimate as a statistic."
    ),
    Status.READS_TREATED: (
        "The function reads the treated rows' outcomes, which hold the effect. Return the "
        "prediction itself, not y less it. Weight every sum or regression of y by controls, and do "
        "not tell the arms apart by q: they can swap."
    ),
    Status.MISSES_CONSTANT: (
        "The function does not reproduce a constant: if every outcome is 1, it must predict 1 for "
        "each treated row. Divide a kernel's weights by their sum, or give a regression an "
        "intercept with no penalty. If some rows have no controls near them, use trim."
    ),
}


def unless(sound: Array | np.bool_, code: Status) -> Array:
    """``OK`` where ``sound`` holds, else ``code``."""
    return (np if on_host(sound) else jnp).where(sound, np.int32(0), np.int32(code.value))


def worst(*codes: Array) -> Array:
    """The code to report, of several."""
    return functools.reduce(np.maximum if all(map(on_host, codes)) else jnp.maximum, codes)


def blank_failed(value: Array, status: Array) -> Array:
    """NaN in place of a failed value, so that ignoring the status gives no wrong number."""
    return namespace(status).where(status == 0, value, np.nan)


# The regression of the score on Z. Here z has shape (covariates, rows).


class ScoreRegression(NamedTuple):
    """The fitted score, ``intercept + gamma @ z``."""

    intercept: Array
    gamma: Array
    #: The inverse of the centred, weighted Gram matrix of z.
    inverse: Array

    def residual(self, z: Array, q: Array) -> Array:
        """The part of the score that z does not explain."""
        return q - self.intercept - fitted_values(self.gamma, z)


def solve_score(moments: Array, metric: Array, anchor: Array) -> ScoreRegression:
    """The least-squares fit, from the weighted Gram matrix of 1, z and q.

    A direction in which z does not vary takes its coefficient from ``anchor``. In NumPy,
    ``moments`` may be a stack of such matrices.
    """
    total, sums = moments[..., 0, 0], moments[..., 0, 1:]
    means = ratio(sums, total[..., None])
    centred = moments[..., 1:, 1:] - sums[..., :, None] * means[..., None, :]
    zz, zq = centred[..., :-1, :-1], centred[..., :-1, -1]
    inverse = invert(zz, metric, total)
    gamma = anchor + dot(inverse, (zq - dot(zz, anchor))[..., None])[..., 0]
    return ScoreRegression(means[..., -1] - (means[..., :-1] * gamma).sum(axis=-1), gamma, inverse)


def regress_score(
    z: Array, q: Array, weight: Array, metric: Array, anchor: Array | None = None
) -> ScoreRegression:
    """Weighted least squares of q on whitened z, with an intercept."""
    anchor = namespace(q).zeros_like(metric) if anchor is None else anchor
    return solve_score(sum_rows(_moments, z, q, weight), metric, anchor)


def regress_score_in(
    fold: Array, z: Array, q: Array, weight: Array, metric: Array, anchor: Array
) -> ScoreRegression:
    """The score's regression on the rows that ``fold`` numbers. An entry of -1 is padding."""

    def moments(present: Array, rows: Array) -> Array:
        return _moments(take_last(z, rows), take(q, rows), present * take(weight, rows))

    return solve_score(sum_rows(moments, fold >= 0, fold), metric, anchor)


def _moments(z: Array, q: Array, weight: Array) -> Array:
    scale = optimization_barrier(root(weight)[None])
    variables = namespace(q).concatenate([scale, scale * z, scale * q[None]])
    return gram(variables.T, variables.T)


# The rows themselves.


class Rows(NamedTuple):
    """Everything that belongs to a row, on the last axis. y and q are centred, x and z whitened."""

    y: Array
    x: Array
    z: Array
    q: Array
    #: The sampling weight, which is the row's weight in the score regression.
    weight: Array
    #: The row's weight in the mean over the treated: zero for controls and trimmed rows.
    treated_weight: Array
    control: Array
    #: In a fuzzy design, the take-up or the dose, centred.
    take_up: Array | None = None
    #: With fixed effects, which z and q are net of: the score before they were taken out.
    margin: Array | None = None
    #: The rows that the rule did not apply to. Their indicator is among both x and z.
    comparison: Array | None = None
    #: With such rows: whether a row's score is on the treated side of the cutoff.
    past_cutoff: Array | None = None
    #: How many equal and independent rows each stands for. Its weights are their totals.
    counts: Array | None = None

    @property
    def z_mean(self) -> Array:
        """The weighted mean of each covariate of z."""
        return mean(self.z, self.weight)


class Clusters(NamedTuple):
    """Each row's cluster, and the run of rows that each cluster occupies."""

    label: Array
    start: Array
    size: Array


class Given(NamedTuple):
    """The caller's own numbers, in the caller's order, for a method that is a function."""

    y: Array
    #: With shape (rows, covariates).
    x: Array
    q: Array
    #: The sampling weight, times how often a resample drew the row.
    weight: Array
    #: -1 if the stored score has the opposite sign to q.
    direction: Array
    #: Which rows are in the estimate. None if all are.
    used: Array | None = None
    #: The function, traced for these shapes.
    function: Any = None

    def filled(self, values: Array) -> Array:
        """The values, with a used row's at the other rows, so that a log or a ratio is finite."""
        if self.used is None:
            return values
        xp = namespace(self.used)
        used = xp.broadcast_to(self.used, values.shape)
        return xp.where(used, values, values[..., xp.argmax(self.used)][..., None])


class Sample(NamedTuple):
    """A prepared data set, made by ``prepare``. Its fields are internal, but for ``status``."""

    rows: Rows
    x_basis: Basis
    z_basis: Basis
    #: The whole sample's gamma, which a fold or a resample takes where z does not vary in it.
    gamma: Array
    #: The caller's number for each stored row.
    order: Array
    #: Where each stratum ends among the units, which are the clusters or else the rows.
    strata: Array
    clusters: Clusters | None
    #: Whether two rows of one arm have the same score and residual.
    tied: Array
    status: Array
    #: -1 if the arms were swapped, so that the "treated" here are the untreated.
    sign: Array
    #: Where the cutoff lies on the centred score.
    cutoff: Array
    #: For the mean over everyone: the same data with the arms swapped.
    other: Any = None
    factors: Factors | None = None
    #: For two-way clusters, as in ``SamplingUnits``. Folds then take no account of clusters.
    ways: Array | None = None
    #: With comparison rows: whether anything but their indicator explains the score. If nothing
    #: does, the residual is the score itself, and the outcome gets no spline of it.
    has_residual: Array | None = None
    #: A ``Given``. A fit has it only if its method is a function.
    given: Any = None

    @property
    def score(self) -> Array:
        """Each stored row's score less the cutoff. It is mirrored if the arms were swapped."""
        return (self.rows.q if self.rows.margin is None else self.rows.margin) - self.cutoff

    @property
    def n_units(self) -> int:
        """The number of slots for clusters, or else for rows."""
        return len(self.rows.q if self.clusters is None else self.clusters.size)

    @property
    def cluster_labels(self) -> list[Array]:
        """Each stored row's cluster, for each way of clustering."""
        if self.ways is not None:
            return list(self.ways[:2])
        return [] if self.clusters is None else [self.clusters.label]

    def restore(self, values: Array) -> Array:
        """Per-row values, back in the caller's order."""
        return place(values, self.order)

    def with_rows(self, **changes: Any) -> "Sample":
        """The sample with other values or roles for its rows, in unchanged order and folds."""
        return self._replace(rows=self.rows._replace(**changes))

    def reweighted(self, times: Array) -> "Sample":
        """The sample in which each row counts so many times."""
        rows = self.rows
        weight, control = rows.weight * times, rows.control & (times > 0)
        sample = self.with_rows(
            weight=weight, treated_weight=rows.treated_weight * times, control=control
        )
        if (given := self.given) is not None:
            weight_given = given.weight * self.restore(times)[: len(given.weight)]
            sample = sample._replace(given=given._replace(weight=weight_given))
        if self.factors is None:
            return sample
        z, q = (values - self.factors.fitted(weight, values) for values in (rows.z, rows.q))
        return sample.with_rows(z=z, q=q)

    def comparable(self) -> "Sample":
        """The sample whose mean leaves out the treated in levels that have no controls."""
        if self.factors is None:
            return self
        return self.with_rows(
            treated_weight=self.rows.treated_weight * self.factors.reached(self.rows.control)
        )

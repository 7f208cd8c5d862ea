"""The whole estimator in one call, for every method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arguments import (
    Arrays,
    average_among,
    check_split,
    choose_method,
    fit_with_drift,
    gather_data,
    jit_by_method,
    prepare_arrays,
)
from ._inference.estimands import invert_test, pool_arms
from ._inference.variance import SamplingUnits, cluster_sums
from ._kernels.linalg import dot
from ._methods.method import OutcomeWeights
from ._sample.folds import Capacity, SplitPlan
from ._sample.sample import blank_failed, worst
from ._shapes import (
    Code,
    Column,
    Flags,
    LabelColumns,
    Labels,
    Number,
    NumberOrColumn,
    OneKey,
    OutcomeCovariates,
    PerRow,
    Scalar,
    ScoreCovariates,
)
from ._splits import Splits, count_splits


class Estimate(NamedTuple):
    """The result of ``estimate_att``. Per-row fields follow the order of the input."""

    #: The average effect.
    estimate: Scalar
    #: Its standard error.
    std_error: Scalar
    #: Each row's first-order share of the estimate's error. Where drift is allowed for they are
    #: scaled up, so that they give ``std_error`` with the drift counted.
    influence: PerRow
    #: A ``Status`` code. Unless it is zero, the estimate and its error are NaN.
    status: Code
    #: The degrees of freedom for a t interval.
    degrees_of_freedom: Scalar
    #: The slopes of the outcome on x. NaN if the method is a function, which reports none.
    beta: Float[Array, " d"]
    #: The slopes of the score regression on the whole sample.
    gamma: Float[Array, " p"]
    #: Each row's residual from that regression.
    residual: PerRow
    #: The estimate is the sum of these times the outcomes.
    outcome_weight: PerRow
    #: Each averaged row's own effect plus noise, from its comparison; zero at other rows.
    difference: PerRow


def _covariates(y: Any, x: Any, z: Any, q: Any, **others: Any) -> Any:
    """The shape of x, with any indicator of comparison rows, and the data's float type."""
    weights, comparison = others.get("weights"), others.get("comparison")
    return jax.eval_shape(
        lambda: gather_data(Arrays(y, x, z, q, weights=weights, comparison=comparison)).x
    )


@jit_by_method(
    _covariates, "split", "repeats", "n_clusters", "capacity", "estimand", "n_levels", "batch_size"
)
def estimate_att(
    key: OneKey,
    y: Column,
    x: OutcomeCovariates,
    z: ScoreCovariates,
    q: Column,
    cutoff: NumberOrColumn = 0.0,
    weights: Column | None = None,
    method: str | Callable[..., Any] = "matching",
    *,
    split: str = "crossfit",
    repeats: int | None = None,
    folds: Labels | None = None,
    treated: Flags | None = None,
    clusters: LabelColumns | None = None,
    n_clusters: int | None = None,
    trim: Number | None = None,
    capacity: Capacity | None = None,
    subset: Flags | None = None,
    estimand: str = "att",
    take_up: Column | None = None,
    absorb: LabelColumns | None = None,
    n_levels: int | None = None,
    among: Column | None = None,
    comparison: Flags | None = None,
    drift: Number | None = None,
    batch_size: int = 1,
    variation: Number | None = None,
) -> Estimate:
    """Estimate the average effect on the treated, in the float type of the data.

    Args:
        key: Draws the folds. Only matching uses it.
        y: The outcome, shape (n,).
        x: The outcome's covariates, shape (n, d), with no constant column.
        z: The score's covariates, shape (n, p), with no constant column. For
            "anchored" and "adaptive", d and p may be zero.
        q: The score, shape (n,). The score regression explains ``q - cutoff``.
        cutoff: A number, or one for each row. Rows at or above it are treated.
        weights: Sampling weights. A row of weight zero is absent, whatever it holds.
        method: "matching", "anchored", "adaptive", "robust", "smooth", "constant", or a function
            ``impute(y, x, q, residual, controls)``, as in docs/core.md. Each call traces it anew.
        split: "crossfit", "single" or "none".
        repeats: Random splits to average. None takes 100 for "crossfit" on up to 10,000
            rows, falling to 10 by a million; padding counts, as this is a static shape.
        folds: Your own split instead: 0, 1 or 2 for each row.
        treated: A boolean for each row, in place of the rule ``q >= cutoff``.
        clusters: A cluster number in [0, n_clusters) for each row, or two columns of
            numbers in [0, n) for two-way clusters.
        n_clusters: A static bound on the cluster numbers; None means n.
        trim: Leave out treated rows beyond this quantile of the controls' residuals.
        capacity: Static bounds on the folds, which save time with clusters or ``folds``.
        subset: A boolean for each row. The others inform only the score regression, and
            their y and x may hold anything.
        estimand: The mean over the treated ("att"), the untreated ("atu") or everyone ("ate").
        take_up: In a fuzzy design, take-up or a dose. The estimate is then a ratio, whose
            interval comes from ``fuzzy_interval``.
        absorb: For each fixed effect, a column of levels in [0, n_levels). Rows whose level
            has none of the other arm are left out of the mean.
        n_levels: A static bound on the levels; None means n.
        among: Average over these rows only: a group, or the band that a new cutoff would move.
            Numbers from zero up weight the mean.
        comparison: A boolean for each row that the rule did not apply to. Those rows are controls
            at any score. Their indicator joins x and z, and ``beta`` and ``gamma`` end with it.
        drift: Where drift is allowed for, how many times as much the drift may bend past the
            cutoff; None means 1. ``robust_att`` gives their interval, which is not symmetric.
        batch_size: Splits vmapped together. 1 is fastest on a CPU.
        variation: For "anchored", the multiple of the prior on how the effect varies along the
            score; None means 1.

    >>> z = jax.random.normal(jax.random.key(0), (2000, 3))
    >>> q = z[:, 0] + z[:, 2]
    >>> y = 2.0 * (q >= 0) + z[:, 1] + z[:, 2]
    >>> out = estimate_att(jax.random.key(1), y, z[:, 1:2], z[:, :2], q, method="smooth")
    >>> round(float(out.estimate), 1), int(out.status)
    (2.0, 0)
    """
    check_split(split)
    if repeats is not None and repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}.")
    if folds is not None and (split == "none" or repeats not in (None, 1)):
        raise ValueError("folds is one split in three: leave out split='none' and repeats.")
    arrays = Arrays(
        y,
        x,
        z,
        q,
        cutoff,
        weights,
        treated=treated,
        clusters=clusters,
        subset=subset,
        take_up=take_up,
        absorb=absorb,
        comparison=comparison,
    )
    chosen, samples, options = choose_method(
        method,
        prepare_arrays(arrays, n_clusters, n_levels, trim, estimand),
        plain=estimand == "att" and take_up is None and among is None,
        drift=drift,
        variation=variation,
    )
    labels = None if folds is None else jnp.asarray(folds)
    count = count_splits(split, repeats, folds is not None, len(samples[0].order))
    plan = SplitPlan(split, capacity or Capacity(), lanes=min(batch_size, count))
    options = options._replace(splits=Splits(key, labels, count, plan))
    fits, units = [chosen.of(each, options) for each in samples], SamplingUnits.restored(samples[0])

    def summarise(weights: list[OutcomeWeights]) -> Estimate:
        arms, (first, *_) = list(zip(fits, weights, strict=True)), fits
        found, sample = pool_arms([fit.measure(own) for fit, own in arms]), first.sample
        status = worst(found.status, *(sample.status for sample in samples))
        std_error, influence = found.total_error(units)
        return Estimate(
            estimate=jnp.asarray(blank_failed(found.estimate, status)),
            std_error=jnp.asarray(blank_failed(std_error, status)),
            influence=jnp.asarray(influence),
            status=jnp.asarray(status),
            degrees_of_freedom=jnp.asarray(units.dof(found.weight)),
            beta=jnp.asarray(dot(sample.x_basis.matrix, weights[0].beta)),
            gamma=jnp.asarray(sample.sign * dot(sample.z_basis.matrix, first.model.score.gamma)),
            residual=jnp.asarray(sample.sign * sample.restore(first.model.residual)),
            outcome_weight=jnp.asarray(found.outcome_weight),
            difference=jnp.stack([s.sample.sign * s.differences(w) for s, w in arms]).sum(0),
        )

    return average_among(fits, among, summarise)


@jax.jit
def fuzzy_interval(
    outcome: Estimate, take_up: Estimate, critical: Number = 1.96, clusters: Labels | None = None
) -> Float[Array, " 2"]:
    """The interval of a fuzzy design, from ``estimate_att`` of the outcome and of take-up.

    It holds each t at which the effect on ``y - t * take_up`` is within ``critical`` standard
    errors of zero, and is the whole line if the first stage is too.
    """
    values = [part.influence for part in (outcome, take_up)]
    if clusters is not None:
        values = [jnp.asarray(cluster_sums(v, jnp.asarray(clusters))) for v in values]
    sums = jnp.stack(values)
    parts = jnp.stack([outcome.estimate, take_up.estimate])
    ends = invert_test(parts, dot(sums, sums.T), jnp.asarray(critical))
    return jnp.asarray(blank_failed(ends, worst(outcome.status, take_up.status)))


# The estimate and the interval that allow for drift.


class RobustEstimate(NamedTuple):
    """The result of ``robust_att``. Unless the status is zero, its figures are NaN."""

    #: The average effect, allowing for drift.
    estimate: Scalar
    #: The standard error of a normal estimate with as wide a 95% interval.
    std_error: Scalar
    #: The low end of the interval.
    conf_low: Scalar
    #: The high end of the interval.
    conf_high: Scalar
    #: The two-sided p-value against no effect.
    p_value: Scalar
    #: A ``Status`` code.
    status: Code
    #: The estimate is the sum of these times the outcomes. They depend on the controls' outcomes.
    outcome_weight: PerRow
    #: Each row's share of the sampling error, which is only part of the interval.
    influence: PerRow


@functools.partial(jax.jit, static_argnames=("n_clusters", "estimand", "n_levels", "method"))
def robust_att(
    y: Column,
    x: OutcomeCovariates,
    z: ScoreCovariates,
    q: Column,
    cutoff: NumberOrColumn = 0.0,
    weights: Column | None = None,
    *,
    drift: Number = 1.0,
    alpha: Number = 0.05,
    treated: Flags | None = None,
    clusters: LabelColumns | None = None,
    n_clusters: int | None = None,
    trim: Number | None = None,
    subset: Flags | None = None,
    estimand: str = "att",
    take_up: Column | None = None,
    absorb: LabelColumns | None = None,
    n_levels: int | None = None,
    among: Column | None = None,
    comparison: Flags | None = None,
    method: str = "robust",
    variation: Number | None = None,
) -> RobustEstimate:
    """Estimate the effect, allowing for the model to drift past the cutoff. See docs/drift.md.

    ``method`` is "anchored", which we recommend, "adaptive" or "robust".
    ``drift`` multiplies how much it may bend there, and the interval misses with chance
    ``alpha``. The other arguments are those of ``estimate_att``. Where ``among`` is a group,
    and not a band of scores, the covariates' slopes may drift too.

    >>> from sattjax import core
    >>> data = core.simulate(jax.random.key(0), 2000, "curved")
    >>> out = robust_att(data.y, data.x, data.z, data.q)
    >>> bool(out.conf_low < data.att < out.conf_high)
    True
    """
    arrays = Arrays(
        y,
        x,
        z,
        q,
        cutoff,
        weights,
        treated=treated,
        clusters=clusters,
        subset=subset,
        take_up=take_up,
        absorb=absorb,
        comparison=comparison,
    )
    samples = prepare_arrays(arrays, n_clusters, n_levels, trim, estimand)
    fits = fit_with_drift(method, samples, drift, variation)

    def summarise(weights: list[OutcomeWeights]) -> RobustEstimate:
        found = pool_arms([fit.measure(own) for fit, own in zip(fits, weights, strict=True)])
        status = worst(*(sample.status for sample in samples), found.status)
        distribution = found.distribution(SamplingUnits.restored(samples[0]))
        multiple = jnp.asarray(drift)
        ends, std_error = distribution.interval_and_error(jnp.asarray(alpha), multiple)
        low, high = blank_failed(ends, status)
        return RobustEstimate(
            estimate=jnp.asarray(blank_failed(distribution.estimate, status)),
            std_error=jnp.asarray(blank_failed(std_error, status)),
            conf_low=low,
            conf_high=high,
            p_value=jnp.asarray(blank_failed(distribution.p_value(multiple), status)),
            status=jnp.asarray(status),
            outcome_weight=jnp.asarray(found.outcome_weight),
            influence=jnp.asarray(found.influence),
        )

    return average_among(fits, among, summarise)

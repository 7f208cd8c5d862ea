"""The whole estimator in one call, for every method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arguments import check_split, choose_method, emphasis_of, gather_data, prepare_sides
from ._inference.variance import cluster_sums
from ._kernels.linalg import dot
from ._sample.folds import Capacity
from ._sample.status import blank_failed, worst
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
from ._stages import FoldSource, Side, SplitPlan, Splits, Units, count_splits, invert_test, pool


class Estimate(NamedTuple):
    """The result of ``estimate_att``. Per-row fields follow the order of the input."""

    estimate: Scalar
    std_error: Scalar
    #: Each row's first-order share of the estimate's error.
    influence: PerRow
    #: A ``Status`` code. Unless it is zero, the estimate and its error are NaN.
    status: Code
    #: For a t interval.
    degrees_of_freedom: Scalar
    beta: Float[Array, " d"]
    #: The slopes of the score regression on the whole sample, and its residuals.
    gamma: Float[Array, " p"]
    residual: PerRow
    #: The estimate is the sum of these times the outcomes.
    outcome_weight: PerRow
    #: Each averaged row's own effect plus noise, from its comparison; zero at other rows.
    difference: PerRow


@functools.partial(
    jax.jit,
    static_argnames=(
        "method",
        "split",
        "repeats",
        "n_clusters",
        "capacity",
        "estimand",
        "n_levels",
        "batch_size",
    ),
)
def estimate_att(
    key: OneKey,
    y: Column,
    x: OutcomeCovariates,
    z: ScoreCovariates,
    q: Column,
    cutoff: NumberOrColumn = 0.0,
    weights: Column | None = None,
    method: str = "matching",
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
    among: Flags | None = None,
    batch_size: int = 1,
) -> Estimate:
    """Estimate the average effect on the treated, in the float type of the data.

    Args:
        key: Draws the folds. Only matching uses it.
        y: The outcome, shape (n,).
        x: The outcome's covariates, shape (n, d), with no constant column.
        z: The score's covariates, shape (n, p), with no constant column.
        q: The score, shape (n,). The score regression explains ``q - cutoff``.
        cutoff: A number, or one for each row. Rows at or above it are treated.
        weights: Sampling weights. A row of weight zero is absent, whatever it holds.
        method: "matching", "smooth" or "constant".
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
        batch_size: Splits vmapped together. 1 is fastest on a CPU.

    >>> z = jax.random.normal(jax.random.key(0), (2000, 3))
    >>> q = z[:, 0] + z[:, 2]
    >>> y = 2.0 * (q >= 0) + z[:, 1] + z[:, 2]
    >>> out = estimate_att(jax.random.key(1), y, z[:, 1:2], z[:, :2], q, method="smooth")
    >>> round(float(out.estimate), 1), int(out.status)
    (2.0, 0)
    """
    chosen = choose_method(method, plain=estimand == "att" and take_up is None and among is None)
    check_split(split)
    if repeats is not None and repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}.")
    if folds is not None and (split == "none" or repeats not in (None, 1)):
        raise ValueError("folds is one split in three: leave out split='none' and repeats.")
    data = gather_data(
        y, x, z, q, cutoff, weights, treated, clusters, subset, take_up, absorb, n_levels
    )
    samples = prepare_sides(data, n_clusters, trim, estimand)
    source = FoldSource(key, None if folds is None else jnp.asarray(folds))
    count = count_splits(split, repeats, folds is not None, len(data.y))
    plan = SplitPlan(split, capacity or Capacity(), lanes=min(batch_size, count))
    sides = [Side.of(sample, chosen, Splits(source, count, plan)) for sample in samples]
    arms = [(side, side.weigh(emphasis_of(side.sample, among))) for side in sides]
    found, units = (
        pool([side.measure(weighed) for side, weighed in arms]),
        Units.restored(samples[0]),
    )
    status = worst(found.status, *(sample.status for sample in samples))
    (first, weighed), sample = arms[0], samples[0]
    return Estimate(
        estimate=blank_failed(found.estimate, status),
        std_error=blank_failed(units.std_error(found.influence), status),
        influence=found.influence,
        status=status,
        degrees_of_freedom=units.freedom(found.weight),
        beta=dot(sample.x_basis.matrix, weighed.beta),
        gamma=sample.sign * dot(sample.z_basis.matrix, first.model.score.gamma),
        residual=sample.sign * sample.restore(first.model.residual),
        outcome_weight=found.outcome_weight,
        difference=jnp.stack([side.sample.sign * side.differences(w) for side, w in arms]).sum(0),
    )


@jax.jit
def fuzzy_interval(
    outcome: Estimate, take_up: Estimate, critical: Number = 1.96, clusters: Labels | None = None
) -> Float[Array, " 2"]:
    """The interval of a fuzzy design, from ``estimate_att`` of the outcome and of take-up.

    It holds each t at which the effect on ``y - t * take_up`` is within ``critical`` standard
    errors of zero, and is the whole line if the first stage is too.
    """
    lines = [part.influence for part in (outcome, take_up)]
    sums = jnp.stack(lines if clusters is None else [cluster_sums(v, clusters) for v in lines])
    parts = jnp.stack([outcome.estimate, take_up.estimate])
    ends = invert_test(parts, dot(sums, sums.T), critical)
    return blank_failed(ends, worst(outcome.status, take_up.status))

"""The whole estimator in one call, for every method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arguments import check_split, gather_data
from ._kernels.linalg import dot
from ._methods import method_named
from ._sample.folds import Capacity
from ._sample.status import blank_failed, worst
from ._shapes import (
    Code,
    Column,
    Flags,
    Labels,
    Number,
    NumberOrColumn,
    OneKey,
    OutcomeCovariates,
    PerRow,
    Scalar,
    ScoreCovariates,
)
from ._stages import Plan, Side, Source, Splits, Units, count_splits, prepare_data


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
    #: Each treated row's outcome less its comparison; zero at other rows.
    difference: PerRow


@functools.partial(
    jax.jit, static_argnames=("method", "split", "repeats", "n_clusters", "capacity")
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
    clusters: Labels | None = None,
    n_clusters: int | None = None,
    trim: Number | None = None,
    capacity: Capacity | None = None,
    subset: Flags | None = None,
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
        clusters: A cluster number in [0, n_clusters) for each row.
        n_clusters: A static bound on the cluster numbers; None means n.
        trim: Leave out treated rows beyond this quantile of the controls' residuals.
        capacity: Static bounds on the folds, which save time with clusters or ``folds``.
        subset: A boolean for each row. The others inform only the score regression, and
            their y and x may hold anything.

    >>> z = jax.random.normal(jax.random.key(0), (2000, 3))
    >>> q = z[:, 0] + z[:, 2]
    >>> y = 2.0 * (q >= 0) + z[:, 1] + z[:, 2]
    >>> out = estimate_att(jax.random.key(1), y, z[:, 1:2], z[:, :2], q, method="smooth")
    >>> round(float(out.estimate), 1), int(out.status)
    (2.0, 0)
    """
    chosen = method_named(method)
    check_split(split)
    if repeats is not None and repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}.")
    if folds is not None and (split == "none" or repeats not in (None, 1)):
        raise ValueError("folds is one split in three: leave out split='none' and repeats.")
    data = gather_data(y, x, z, q, cutoff, weights, treated, clusters, subset)
    sample = prepare_data(data, n_clusters, trim)
    source = Source(key, None if folds is None else jnp.asarray(folds))
    count = count_splits(split, repeats, folds is not None, len(data.y))
    side = Side.of(sample, chosen, Splits(source, count, Plan(split, capacity or Capacity())))
    weighed, units = side.weigh(), Units.restored(sample)
    found, status = side.measure(weighed), worst(sample.status, weighed.status)
    return Estimate(
        estimate=blank_failed(found.estimate, status),
        std_error=blank_failed(units.std_error(found.influence), status),
        influence=found.influence,
        status=status,
        degrees_of_freedom=units.freedom(found.outcome_weight),
        beta=dot(sample.x_basis.matrix, weighed.beta),
        gamma=dot(sample.z_basis.matrix, side.model.score.gamma),
        residual=sample.restore(side.model.residual),
        outcome_weight=found.outcome_weight,
        difference=side.differences(weighed),
    )

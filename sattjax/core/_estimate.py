"""The whole estimator in one call, for every method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._inference.influence import infer
from ._kernels.linalg import dot, mean, ratio
from ._matching.algorithm import fold_count
from ._matching.splits import Linear, sum_splits
from ._methods.constant import constant_weights, fit_constant
from ._methods.smooth import smooth_weights
from ._regression.least_squares import Regression
from ._regression.outcome import Model, anchor_weights, anchored, control_model, describe, fit_score
from ._sample.folds import Capacity
from ._sample.preparing import Sample, prepare
from ._sample.status import blank_failed

METHODS = ("matching", "smooth", "constant")


class Estimate(NamedTuple):
    """The result of ``estimate_att``. Per-row fields follow the order of the input."""

    estimate: Array
    std_error: Array
    #: Each row's first-order share of the estimate's error.
    influence: Array
    #: A ``Status`` code. Unless it is zero, the estimate and its error are NaN.
    status: Array
    #: For a t interval.
    degrees_of_freedom: Array
    beta: Array
    #: The slopes of the score regression on the whole sample, and its residuals.
    gamma: Array
    residual: Array
    #: The estimate is the sum of these times the outcomes.
    outcome_weight: Array
    #: Each treated row's outcome less its comparison; zero at other rows.
    difference: Array


def check_method(method: str) -> None:
    """Refuse an unknown method."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")


def default_repeats(n: int, split: str) -> int:
    """100 splits up to 10,000 rows, falling with the root of n to 10 at a million."""
    return 1 if split != "crossfit" else min(100, max(10, round(1e4 / max(n, 1) ** 0.5)))


def fit_unsplit(sample: Sample, method: str) -> tuple[Model, Regression, Linear]:
    """The smooth or the constant estimator, with the regressions behind it."""
    rows, d = sample.rows, sample.rows.x.shape[1]
    share = ratio(rows.target, jnp.sum(rows.target))
    if method == "smooth":
        model, fit = control_model(sample)
        value, weight = mean(model.error, rows.target), smooth_weights(fit, rows.target)
        return model, fit, Linear(value, fit.coefficients[:d], weight, weight, share * model.error)
    score, residual = fit_score(sample)
    fit = fit_constant(sample, residual)
    model, weight, value = describe(sample, score, fit), constant_weights(fit), fit.coefficients[0]
    beta = fit.coefficients[1 : 1 + d]
    return model, fit, Linear(value, beta, weight, weight, share * (value + model.error))


@functools.partial(
    jax.jit, static_argnames=("method", "split", "repeats", "n_clusters", "capacity")
)
def estimate_att(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    z: ArrayLike,
    q: ArrayLike,
    cutoff: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    method: str = "matching",
    *,
    split: str = "crossfit",
    repeats: int | None = None,
    folds: ArrayLike | None = None,
    treated: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    n_clusters: int | None = None,
    trim: ArrayLike | None = None,
    capacity: Capacity | None = None,
    subset: ArrayLike | None = None,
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
    check_method(method)
    n_folds = fold_count(split)
    if repeats is not None and repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}.")
    if folds is not None and (n_folds == 1 or repeats not in (None, 1)):
        raise ValueError("folds is one split in three: leave out split='none' and repeats.")
    sample = prepare(
        y, x, z, q, cutoff, weights, treated=treated, clusters=clusters, n_clusters=n_clusters,
        trim=trim, subset=subset,
    )  # fmt: skip
    share: Array | float = 1.0
    status = sample.status
    if method == "matching":
        model, fit = control_model(sample)
        beta = fit.coefficients[: sample.rows.x.shape[1]]
        count = 1 if split == "none" else repeats or default_repeats(len(sample.order), split)
        labels = None if folds is None else jnp.asarray(folds)
        everyone, count = sample.rows.target > 0, count if labels is None else 1
        sums = sum_splits(
            key,
            anchored(sample, beta),
            labels,
            everyone,
            0,
            count,
            count,
            split,
            capacity or Capacity(),
        )
        part, share = jax.tree.map(lambda total: total / count, (sums.linear, sums.score_share))
        weight = part.outcome_weight + anchor_weights(fit, part.outcome_weight)
        part = part._replace(beta=beta + part.beta, outcome_weight=weight)
        status = jnp.maximum(status, sums.status)
        lead = jnp.where(sample.rows.target > 0, part.match_weight, 0)
    else:
        model, _, part = fit_unsplit(sample, method)
        lead = ratio(sample.rows.target, jnp.sum(sample.rows.target))
    inference = infer(
        sample, model, part.outcome_weight, share, part.outcome_weight - part.match_weight
    )
    return Estimate(
        estimate=blank_failed(part.estimate, status),
        std_error=blank_failed(inference.std_error, status),
        influence=sample.restore(inference.influence),
        status=status,
        degrees_of_freedom=inference.degrees_of_freedom,
        beta=dot(sample.x_basis.matrix, part.beta),
        gamma=dot(sample.z_basis.matrix, model.score.gamma),
        residual=sample.restore(model.residual),
        outcome_weight=sample.restore(part.outcome_weight),
        difference=sample.restore(ratio(part.weighted_difference, lead)),
    )

"""The steps of Algorithm 1 on plain arrays, numbered as in the paper.

``_algorithm.py`` puts them together. Those after the first take the residual as an argument,
so any model of the score can supply it. A row of weight zero is absent.
"""

import functools
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arguments import (
    Arrays,
    as_flags,
    as_floats,
    gather_data,
    keep_rows,
    unit_weights,
)
from ._inference.variance import SamplingUnits, cluster_sums
from ._inference.variance import influence as influence_of
from ._kernels.indexing import count, place, take
from ._kernels.linalg import dot, mean, whiten
from ._kernels.sorting import sort_by_residual
from ._kernels.tracing import keeps_traces
from ._matching import match_nearest, neighbour_means, regress_differences
from ._regression import fit_model
from ._sample.preparing import cross, prepare_data
from ._sample.sample import Status, blank_failed, regress_score, unless
from ._shapes import (
    Code,
    Column,
    Flags,
    LabelColumns,
    Labels,
    OutcomeCovariates,
    PerRow,
    Scalar,
    ScoreCovariates,
)


class ScoreFit(NamedTuple):
    """The result of ``score_regression``: ``residual = q - intercept - z @ gamma``."""

    #: The part of each row's score that z does not explain.
    residual: PerRow
    #: The slopes of the score on z.
    gamma: Float[Array, " p"]
    #: The regression's constant.
    intercept: Scalar


class Matches(NamedTuple):
    """The result of ``match_residuals``. Unless the status is zero, its figures are NaN.

    Per-row fields are zero except at treated rows.
    """

    #: The weighted mean of the differences.
    estimate: Scalar
    #: Each treated row's outcome less that of its match.
    difference: PerRow
    #: The distance in residual to the nearest control.
    distance: PerRow
    #: A ``Status`` code.
    status: Code


@keeps_traces
@jax.jit
def score_regression(z: ScoreCovariates, q: Column, weights: Column | None = None) -> ScoreFit:
    """Step 2: weighted least squares of the score on z and an intercept.

    Rows of weight zero get a residual too, so a fold's indicator serves as ``weights``.

    >>> z = jnp.array([[0.0], [1.0], [2.0], [3.0]])
    >>> round(float(score_regression(z, 5 + 2 * z[:, 0]).gamma[0]), 3)
    2.0
    """
    q, z, weight = as_floats(q=(q, 1), z=(z, 2), weights=(unit_weights(weights, q), 1))
    fitted_q, fitted_z = keep_rows(weight > 0, q, z)

    # Regress on z made uncorrelated and of unit variance, so that its units cost no precision.
    whitened_z, basis = whiten(fitted_z, weight > 0)
    q_mean = mean(fitted_q, weight)
    fit = regress_score(whitened_z.T, fitted_q - q_mean, weight, basis.metric)

    # Return to the caller's z.
    gamma, at_z_mean = dot(basis.matrix, fit.gamma), q_mean + fit.intercept
    residual = q - at_z_mean - dot(z - basis.centre[None, :], gamma)
    return ScoreFit(residual, jnp.asarray(gamma), intercept=at_z_mean - dot(basis.centre, gamma))


@keeps_traces
@jax.jit
def difference_regression(
    y: Column, x: OutcomeCovariates, residual: Column, control: Flags
) -> Float[Array, " d"]:
    """Steps 3 and 4: beta from first differences of the ``control`` rows, sorted by residual.

    Tied rows are averaged over all their orders. With fewer than two controls, a
    residual that is not finite, or a flag that is not 0 or 1, beta is NaN.

    >>> x = jnp.array([[1.0], [4.0], [2.0], [7.0]])
    >>> beta = difference_regression(3 * x[:, 0], x, jnp.arange(4.0), jnp.ones(4, bool))
    >>> round(float(beta[0]), 3)
    3.0
    """
    control, unclear = as_flags(control)
    y, x, residual = keep_rows(control, *as_floats(y=(y, 1), x=(x, 2), residual=(residual, 1)))
    whitened_x, basis = whiten(x, control)

    order = sort_by_residual(residual, present=control, marked=control)
    slopes = regress_differences(jnp.column_stack([whitened_x, y]), order, basis.metric)

    beta = dot(basis.matrix, slopes.beta)
    sound = (count(control) >= 2) & jnp.all(jnp.isfinite(residual) & ~unclear)
    return jnp.where(sound, beta, jnp.nan)


@keeps_traces
@functools.partial(jax.jit, static_argnames="neighbours")
def match_residuals(
    outcome: Column,
    residual: Column,
    treated: Flags,
    weights: Column | None = None,
    *,
    neighbours: int = 1,
) -> Matches:
    """Steps 5 and 6: each treated outcome minus that of the control with the nearest residual.

    Pass ``y - x @ beta`` as the outcome. With more ``neighbours``, the match is the mean of so
    many nearest controls, and there must be as many. Controls that tie for the last place share
    it. ``weights`` weight the mean over the treated; any control of positive weight counts once.

    >>> outcome, residual = jnp.array([1.0, 9.0, 3.0]), jnp.array([0.0, 5.0, 1.0])
    >>> float(match_residuals(outcome, residual, jnp.array([False, False, True])).estimate)
    2.0
    """
    if isinstance(neighbours, bool) or not isinstance(neighbours, Integral) or neighbours < 1:
        raise ValueError(f"neighbours must be a whole number from 1 up, not {neighbours!r}.")
    outcome, residual, weight = as_floats(
        outcome=(outcome, 1), residual=(residual, 1), weights=(unit_weights(weights, outcome), 1)
    )
    present = weight > 0
    treated, unclear = (flags & present for flags in as_flags(treated))
    outcome, residual = keep_rows(present, outcome, residual)

    # Match in order of residual. ``place`` returns the results to the caller's order.
    order = sort_by_residual(residual, present, marked=treated)
    matches, in_order = match_nearest(order).sharing_ties(outcome.dtype), order.gather(outcome)
    if neighbours == 1:
        difference = matches.differences(in_order)
    else:
        difference = in_order - neighbour_means(order, in_order, neighbours)
    difference = jnp.where(treated, place(difference, order.row), 0)
    nearest_row = place(take(order.row, matches.nearest), order.row)
    distance = jnp.where(treated, jnp.abs(residual - take(residual, nearest_row)), 0)

    status = jnp.maximum(
        unless(jnp.any(treated) & (count(present & ~treated) >= neighbours), Status.EMPTY_ARM),
        unless(
            jnp.all(jnp.isfinite(outcome + residual) & (weight >= 0) & ~unclear), Status.BAD_INPUT
        ),
    )
    estimate = mean(difference, jnp.where(treated, weight, 0))
    estimate, difference, distance = (
        blank_failed(values, status) for values in (estimate, difference, distance)
    )
    return Matches(estimate, difference, distance, status)


@keeps_traces
@jax.jit
def influence_values(
    outcome_weight: Column,
    y: Column,
    x: OutcomeCovariates,
    z: ScoreCovariates,
    residual: Column,
    treated: Flags,
    weights: Column | None = None,
    clusters: Labels | None = None,
    *,
    match_weight: Column | None = None,
) -> PerRow:
    """One influence value for each row, for an effect estimated as ``outcome_weight @ y``.

    ``jax.grad`` of the estimate in y gives ``outcome_weight``. ``z`` is what the fitted
    score is linear in: the covariates, or a network's last hidden layer. Data that
    ``estimate_att`` would refuse give NaN. ``match_weight`` is the same gradient with beta
    held fixed. Give it if the residual is discrete, to count the error that differencing
    between its distinct values leaves in beta.
    """
    data = gather_data(Arrays(y, x, z, residual, 0.0, weights, treated, clusters))
    sample = prepare_data(data, None, None)
    model = fit_model(sample, residual=sample.rows.q)
    weight, matched = (
        take(jnp.asarray(values, model.error.dtype), sample.order)
        for values in (outcome_weight, outcome_weight if match_weight is None else match_weight)
    )
    values = sample.restore(influence_of(model, weight, 1.0, matched))
    return jnp.asarray(blank_failed(values, sample.status))


@keeps_traces
@jax.jit
def standard_error(influence: Column, clusters: LabelColumns | None = None) -> Scalar:
    """The root sum of squared influence values, summed first within clusters in [0, n).

    Two columns of clusters give the two-way error.

    >>> float(standard_error(jnp.array([1.0, 2.0, 4.0]), jnp.array([0, 0, 1])))
    5.0
    """
    values = jnp.asarray(influence)
    if clusters is not None and jnp.ndim(clusters) == 2:
        ways = jnp.asarray(clusters, jnp.int32).T
        known = sum(cluster_sums(values, way).sum() for way in ways)  # NaN if one is out of range.
        error = SamplingUnits(None, len(values), cross(ways)).std_error(values)
        return jnp.asarray(error + 0 * known)
    sums = values if clusters is None else cluster_sums(values, jnp.asarray(clusters))
    return jnp.asarray(SamplingUnits(None, len(sums)).std_error(sums))

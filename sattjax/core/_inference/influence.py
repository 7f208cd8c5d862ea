"""Influence values and standard errors, for any estimate that is a weighted sum of outcomes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import count, take
from .._kernels.linalg import dot, mean, ratio
from .._regression.least_squares import inflation
from .._regression.outcome import Model
from .._sample.preparing import Clusters, Sample


class Inference(NamedTuple):
    """One influence value for each row, and what follows from them."""

    influence: Array
    std_error: Array
    degrees_of_freedom: Array


def unit_sums(values: Array, clusters: Clusters | None) -> Array:
    """Sums by cluster; without clusters, the values themselves."""
    if clusters is None:
        return values
    return jax.ops.segment_sum(values, clusters.label, len(clusters.size), indices_are_sorted=True)


def norm(values: Array) -> Array:
    """The root sum of squares, with a finite gradient at zero."""
    total = jnp.sum(values**2)
    return jnp.where(total == 0, 0, jnp.sqrt(jnp.where(total == 0, 1, total)))


def infer(
    sample: Sample,
    model: Model,
    outcome_weight: Array,
    score_share: Array | float,
    differenced: Array,
) -> Inference:
    """psi_i = a_i (u_i - T_i mean u) + (sum_j a_j l'_j Z_j)' (Z'Z)^-1 Z_i eta_i.

    The second term is the cost of estimating gamma. The degrees of freedom are
    Satterthwaite's, so intervals widen when a few rows or clusters carry the estimate.
    ``differenced`` is the part of the outcome weights that comes from differencing.
    """
    rows, clusters = sample.rows, sample.clusters
    lead = jnp.where(model.holds_effect, outcome_weight, 0)
    leverage = unit_sums(ratio(lead, jnp.sum(lead)), clusters)
    leverage = leverage if clusters is None else take(leverage, clusters.label)
    centred = (model.noise - mean(model.noise, lead)) * inflation(leverage)
    direct = outcome_weight * jnp.where(model.holds_effect, centred, model.noise)

    lean, centre = outcome_weight * model.slope, rows.z_mean
    pull = dot(model.score.inverse, dot(rows.z, lean) - centre * jnp.sum(lean))
    influence = direct + score_share * (dot(pull, rows.z) - dot(pull, centre)) * model.score_noise
    # Differencing across a gap in the residuals leaves some of l in beta. That is nothing for
    # a continuous score, but with a discrete one it is an error of either sign that does
    # not shrink with n. Its square joins the variance.
    variance = jnp.sum(unit_sums(influence, clusters) ** 2)
    influence *= jnp.sqrt(1 + ratio(dot(differenced, model.level) ** 2, variance))

    load = unit_sums(jnp.abs(outcome_weight), clusters)
    load = ratio(load, jnp.max(load)) ** 2
    freedom = ratio(jnp.sum(load) ** 2, jnp.sum(load**2))
    freedom = jnp.clip(freedom, 1, jnp.maximum(count(load > 0) - 1, 1).astype(load.dtype))
    return Inference(influence, norm(unit_sums(influence, clusters)), freedom)


def cluster_sums(values: Array, clusters: Array) -> Array:
    """Sums by cluster number, or NaN if a number is out of range and would be lost."""
    n = len(values)
    known = jnp.all(((clusters >= 0) & (clusters < n)) | (values == 0))
    return jnp.where(known, jax.ops.segment_sum(values, clusters, n), jnp.nan)

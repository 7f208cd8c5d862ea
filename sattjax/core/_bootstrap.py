"""The two bootstraps. A draw is a function of its key alone."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ._arguments import check_split, gather_data
from ._inference.variance import cluster_sums
from ._kernels.indexing import positions
from ._kernels.shortcuts import Shortcuts, Ties
from ._kernels.words import random_words
from ._methods import method_named
from ._sample.folds import Capacity
from ._sample.status import Status, blank_failed, unless, worst
from ._shapes import (
    Column,
    Flags,
    Keys,
    Labels,
    Number,
    NumberOrColumn,
    OutcomeCovariates,
    ScoreCovariates,
)
from ._stages import Method, Plan, Sample, Urn, fit_model, prepare_data

T = TypeVar("T")


class Draws(NamedTuple):
    """One estimate for each key. A draw whose status is not zero is NaN."""

    estimate: Float[Array, " draws"]
    status: Int[Array, " draws"]


def prepare(
    y: Column,
    x: OutcomeCovariates,
    z: ScoreCovariates,
    q: Column,
    cutoff: NumberOrColumn = 0.0,
    weights: Column | None = None,
    *,
    treated: Flags | None = None,
    clusters: Labels | None = None,
    n_clusters: int | None = None,
    trim: Number | None = None,
    subset: Flags | None = None,
) -> Sample:
    """Check, whiten and order a data set for ``pairs_bootstrap``.

    The arguments are those of ``estimate_att``.
    """
    data = gather_data(y, x, z, q, cutoff, weights, treated, clusters, subset)
    return prepare_data(data, n_clusters, trim)


def pairs_draw(key: Array, urn: Urn, method: Method, plan: Plan) -> Draws:
    """Resample the rows or clusters and rerun every step."""
    value, status = method.draw(method, key, urn, plan)
    status = worst(status, urn.sample.status)
    return Draws(blank_failed(value, status), status)


def random_signs(key: Array, n: int) -> Array:
    """N coin flips, 32 from each random word."""
    words, _ = random_words(key, positions(-(-n // 32)))
    bits = lax.optimization_barrier(words)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :]
    return (bits & 1 == 1).reshape(-1)[:n]


def wild_draw(key: Array, estimate: Array, influence: Array) -> Draws:
    """Add up the influence values with random signs."""
    signed = jnp.where(random_signs(key, len(influence)), influence, -influence)
    value = estimate + jnp.sum(signed)
    return Draws(value, unless(jnp.isfinite(value), Status.BAD_INPUT))


def over_keys(draw: Callable[[Array], T], keys: Array, batch_size: int | None) -> T:
    """``vmap`` over the keys, ``batch_size`` at a time; None takes all at once."""
    if batch_size is None:
        return jax.vmap(draw)(keys)
    result: T = lax.map(draw, keys, batch_size=None if batch_size == 1 else batch_size)
    return result


@functools.partial(
    jax.jit, static_argnames=("method", "split", "repeats", "batch_size", "capacity")
)
def pairs_bootstrap(
    keys: Keys,
    sample: Sample,
    method: str = "matching",
    *,
    split: str = "crossfit",
    repeats: int = 1,
    batch_size: int | None = None,
    capacity: Capacity | None = None,
) -> Draws:
    """The paper's bootstrap: one resample of rows or clusters for each key.

    ``sample`` comes from ``prepare``. Draws are vmapped ``batch_size`` at a time, which
    bounds the memory; None takes all at once. 1 is fastest on a CPU.
    """
    chosen = method_named(method)
    check_split(split)
    urn = chosen.urn(fit_model(sample, chosen.regress))
    shortcuts = Shortcuts(Ties.RARE if batch_size == 1 else Ties.ANY)
    plan = Plan(split, capacity or Capacity(), shortcuts, repeats)
    return over_keys(lambda key: pairs_draw(key, urn, chosen, plan), keys, batch_size)


@functools.partial(jax.jit, static_argnames=("batch_size",))
def wild_bootstrap(
    keys: Keys,
    estimate: Number,
    influence: Column,
    clusters: Labels | None = None,
    *,
    batch_size: int | None = None,
) -> Draws:
    """The estimate plus its influence values under random signs, once for each key.

    ``clusters`` holds numbers in [0, n); the rows of a cluster share a sign.
    """
    values = jnp.asarray(influence)
    if clusters is not None:
        values = cluster_sums(values, jnp.asarray(clusters))
    centre = jnp.asarray(estimate, values.dtype)
    return over_keys(lambda key: wild_draw(key, centre, values), keys, batch_size)

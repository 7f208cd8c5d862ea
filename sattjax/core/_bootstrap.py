"""The bootstraps, over keys: pairs, wild, and that of a user's statistic."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ._arguments import (
    Arrays,
    check_split,
    choose_method,
    fit_with_drift,
    gather_data,
    jit_by_method,
    prepare_arrays,
)
from ._inference.estimands import pool_arms
from ._inference.variance import SamplingUnits, cluster_sums
from ._kernels.arrays import Shortcuts, Ties, map_in_turn
from ._methods.tiled import Tiled, tile_size
from ._resampling import (
    Observed,
    PairsInputs,
    StatisticInputs,
    WildInputs,
    pairs_draw,
    pairs_inputs,
    pairs_tile,
    robust_wild_draw,
    statistic_draw,
    trace_statistic,
    wild_draw,
    wild_drift,
)
from ._sample.folds import Capacity, SplitPlan
from ._sample.sample import Sample, Status, blank_failed, unless
from ._shapes import (
    Column,
    Flags,
    Keys,
    LabelColumns,
    Labels,
    Number,
    NumberOrColumn,
    OutcomeCovariates,
    ScoreCovariates,
)

T = TypeVar("T")
_TWO_WAYS = "Two-way clusters cannot be resampled: use the standard error instead."


class Draws(NamedTuple):
    """One estimate for each key. A draw whose status is not zero is NaN."""

    #: Each draw's estimate. For a statistic that gives a vector, each is a row.
    estimate: Float[Array, " draws *k"]
    #: Each draw's ``Status`` code.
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
    clusters: LabelColumns | None = None,
    n_clusters: int | None = None,
    trim: Number | None = None,
    subset: Flags | None = None,
    estimand: str = "att",
    take_up: Column | None = None,
    absorb: LabelColumns | None = None,
    n_levels: int | None = None,
    comparison: Flags | None = None,
) -> Sample:
    """Check, whiten and order a data set for ``pairs_bootstrap``.

    The arguments are those of ``estimate_att``.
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
    first, *others = prepare_arrays(arrays, n_clusters, n_levels, trim, estimand)
    return first._replace(other=others[0]._replace(given=None)) if others else first


def over_keys(draw: Callable[[Array], T], keys: Array, batch_size: int | None) -> T:
    """``vmap`` over the keys, ``batch_size`` at a time; None takes all at once."""
    if batch_size is None:
        return jax.vmap(draw)(keys)
    result: T = lax.map(draw, keys, batch_size=None if batch_size == 1 else batch_size)
    return result


@jit_by_method(lambda sample, **_: sample.given.x, "split", "repeats", "batch_size", "capacity")
def pairs_bootstrap(
    keys: Keys,
    sample: Sample,
    method: str | Callable[..., Any] = "matching",
    *,
    split: str = "crossfit",
    repeats: int = 1,
    batch_size: int | None = None,
    capacity: Capacity | None = None,
    drift: Number | None = None,
    variation: Number | None = None,
) -> Draws:
    """The paper's bootstrap: one resample of rows or clusters for each key.

    ``sample`` comes from ``prepare``. Draws are vmapped ``batch_size`` at a time, which
    bounds the memory; None takes all at once. On a CPU, 1 is fastest, and the spline methods choose
    their own. Where drift is allowed for, each draw also adds a draw of it. ``drift`` and
    ``variation`` are as in ``estimate_att``. If ``method`` is your own function, each resample's
    counts reach it through ``controls``.
    """
    plain = sample.other is None and sample.rows.take_up is None
    chosen, (sample,), options = choose_method(
        method, [sample], plain=plain, drift=drift, variation=variation
    )
    check_split(split)
    if sample.ways is not None:
        raise ValueError(_TWO_WAYS)
    inputs = pairs_inputs(chosen.of(sample._replace(other=None), options), sample.other)
    if isinstance(inputs.parts, Tiled):
        draws: Draws = lax.platform_dependent(
            cpu=lambda: _over_tiles(keys, inputs, tile_size(sample.n_units), is_batched=False),
            default=lambda: _over_tiles(keys, inputs, batch_size or len(keys), is_batched=True),
        )
        return draws
    plan = SplitPlan(split, capacity or Capacity(), Shortcuts(Ties.RARE), repeats)
    found = over_keys(lambda key: pairs_draw(key, inputs, chosen, plan), keys, batch_size)
    return Draws(*map(jnp.asarray, found))


def _over_tiles(keys: Array, inputs: PairsInputs, size: int, *, is_batched: bool) -> Draws:
    """The last tile is filled with the first keys again."""
    size = max(min(size, len(keys)) if is_batched else size, 1)
    tiles = keys[np.resize(np.arange(len(keys)), (-(-len(keys) // size), size))]
    found = map_in_turn(lambda tile: pairs_tile(tile, inputs, is_batched), tiles)
    return Draws(*(jnp.ravel(part)[: len(keys)] for part in found))


def bootstrap(
    keys: Keys,
    statistic: Callable[..., Any],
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
    batch_size: int | None = None,
) -> Draws:
    """Your own statistic of one resample of rows or clusters for each key.

    ``statistic(y, x, z, q, treated, weights)`` gives a number or a vector. The rows stay in
    place, and its ``weights`` count how often the resample drew each, times any sampling weight.
    The resamples are those of ``pairs_bootstrap`` with "smooth", and ``batch_size`` is as there.
    The other arguments are those of ``estimate_att``. Each call traces the statistic anew.

    >>> from sattjax import core
    >>> data, keys = core.simulate(jax.random.key(0), 500), jax.random.split(jax.random.key(1), 9)
    >>> def means(y, x, z, q, treated, weights):
    ...     return weights @ x / weights.sum()
    >>> bootstrap(keys, means, data.y, data.x, data.z, data.q).estimate.shape
    (9, 3)
    """
    if clusters is not None and jnp.ndim(clusters) > 1:
        raise ValueError(_TWO_WAYS)
    sample, rows = _observe(Arrays(y, x, z, q, cutoff, weights, treated, clusters), n_clusters)
    inputs = StatisticInputs(sample, rows, trace_statistic(statistic, rows))
    draws: Draws = _draw_statistic(keys, inputs, batch_size)
    return draws


@functools.partial(jax.jit, static_argnames="n_clusters")
def _observe(arrays: Arrays, n_clusters: int | None) -> tuple[Sample, Observed]:
    data, (sample,) = gather_data(arrays), prepare_arrays(arrays, n_clusters)
    given, sample = sample.given, sample._replace(given=None)
    columns = (given.filled(part.T).T for part in (data.y, data.x, data.z, given.q, data.treated))
    return sample, Observed._make([*columns, given.weight])


@functools.partial(jax.jit, static_argnames="batch_size")
def _draw_statistic(keys: Array, inputs: StatisticInputs, batch_size: int | None) -> Draws:
    def draw(key: Array) -> Draws:
        value, is_bad = statistic_draw(key, inputs), inputs.sample.status == Status.BAD_INPUT.value
        status = unless(jnp.isfinite(value).all(), Status.NOT_FINITE)
        status = jnp.where(is_bad, inputs.sample.status, status)
        return Draws(jnp.asarray(blank_failed(value, status)), status)

    return over_keys(draw, keys, batch_size)


@functools.partial(jax.jit, static_argnames=("batch_size", "method"))
def wild_bootstrap(
    keys: Keys,
    estimate: Number,
    influence: Column,
    clusters: Labels | None = None,
    *,
    batch_size: int | None = None,
    sample: Sample | None = None,
    drift: Number | None = None,
    method: str = "robust",
    variation: Number | None = None,
) -> Draws:
    """The estimate plus its influence values under random signs, once for each key.

    ``clusters`` holds numbers in [0, n); the rows of a cluster share a sign.

    To count the drift, give the estimate and the influence values of ``robust_att``, and the
    same data from ``prepare`` as ``sample``, with the same ``method``. Each draw then adds a draw
    of the drift, whose size ``drift`` sets. The influence values of ``estimate_att`` need no
    ``sample``: they count any drift already, as if it were normal.
    """
    values = jnp.asarray(influence)
    if clusters is not None:
        values = jnp.asarray(cluster_sums(values, jnp.asarray(clusters)))
    centre = jnp.asarray(estimate, values.dtype)
    draw, multiples = functools.partial(wild_draw, influence=values), (drift, variation)
    if sample is not None:
        arms = [arm for arm in (sample, sample.other) if arm is not None]
        multiple: Any = 1.0 if drift is None else drift
        fits = fit_with_drift(method, arms, multiple, variation)
        mean_effect = pool_arms([fit.measure(fit.weigh()) for fit in fits])
        distribution = mean_effect.distribution(SamplingUnits.restored(sample))
        inputs = WildInputs(values, wild_drift(distribution, multiple))
        draw = functools.partial(robust_wild_draw, inputs=inputs)
    elif any(given is not None for given in multiples):
        raise ValueError(
            "drift needs sample, the data from prepare, to draw the drift from. So does variation."
        )
    found = centre + over_keys(draw, keys, batch_size)
    return Draws(found, jnp.asarray(unless(jnp.isfinite(found), Status.BAD_INPUT)))

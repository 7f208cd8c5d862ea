"""The two bootstraps, over keys."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ._arguments import (
    check_method,
    check_split,
    choose_method,
    drifting_method,
    gather_data,
    prepare_sides,
)
from ._inference.variance import cluster_sums
from ._kernels.shortcuts import Shortcuts, Ties
from ._resampling import (
    WildInputs,
    list_drifts,
    list_inputs,
    pairs_draw,
    robust_wild_draw,
    stack_inputs,
    wild_draw,
    wild_drift,
)
from ._sample.folds import Capacity
from ._sample.status import Status, unless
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
from ._stages import UNSPLIT, Sample, SamplingUnits, Side, SplitPlan, pool

T = TypeVar("T")


class Draws(NamedTuple):
    """One estimate for each key. A draw whose status is not zero is NaN."""

    #: Each draw's estimate.
    estimate: Float[Array, " draws"]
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
    data = gather_data(
        y,
        x,
        z,
        q,
        cutoff,
        weights,
        treated,
        clusters,
        subset,
        take_up,
        absorb,
        n_levels,
        comparison,
    )
    first, *others = prepare_sides(data, n_clusters, trim, estimand)
    return first._replace(other=others[0]) if others else first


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
    drift: Number | None = None,
) -> Draws:
    """The paper's bootstrap: one resample of rows or clusters for each key.

    ``sample`` comes from ``prepare``. Draws are vmapped ``batch_size`` at a time, which
    bounds the memory; None takes all at once. 1 is fastest on a CPU. With "adaptive" or "robust",
    each draw also adds a draw of the drift, whose size ``drift`` sets as in ``estimate_att``.
    """
    chosen = choose_method(method, plain=sample.other is None and sample.rows.take_up is None)
    check_split(split)
    if sample.ways is not None:
        raise ValueError("Two-way clusters cannot be resampled: use the standard error instead.")
    multiple = check_method(chosen, sample, drift)
    drifts = list_drifts(sample, chosen, multiple)
    stacked = stack_inputs(list_inputs(sample, chosen), drifts)
    shortcuts = Shortcuts(Ties.RARE if batch_size == 1 else Ties.ANY)
    plan = SplitPlan(split, capacity or Capacity(), shortcuts, repeats)
    return Draws(*over_keys(lambda key: pairs_draw(key, stacked, chosen, plan), keys, batch_size))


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
        values = cluster_sums(values, jnp.asarray(clusters))
    centre = jnp.asarray(estimate, values.dtype)
    draw = functools.partial(wild_draw, influence=values)
    if sample is not None:
        arms = [arm for arm in (sample, sample.other) if arm is not None]
        sides = [Side.of(arm, drifting_method(method), UNSPLIT) for arm in arms]
        mean_effect = pool([side.measure(side.weigh()) for side in sides])
        distribution = mean_effect.robust(SamplingUnits.restored(sample))
        inputs = WildInputs(values, wild_drift(distribution, 1.0 if drift is None else drift))
        draw = functools.partial(robust_wild_draw, inputs=inputs)
    elif drift is not None:
        raise ValueError("drift needs sample, the data from prepare, to draw the drift from.")
    found = centre + over_keys(draw, keys, batch_size)
    return Draws(found, unless(jnp.isfinite(found), Status.BAD_INPUT))

"""One draw of each bootstrap. A draw is a function of its key alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ._inference.drift_error import DriftDraws
from ._inference.mixture import EffectDistribution
from ._kernels.arrays import NO_SHORTCUTS, Array, Shortcuts, namespace, optimization_barrier
from ._kernels.indexing import positions, take
from ._kernels.tracing import FunctionError, Traced, trace
from ._kernels.words import random_words
from ._methods.method import ArmFit, Drawn, Method
from ._methods.tiled import Tiled, tiled_draws
from ._sample.folds import SplitPlan, resample_counts
from ._sample.sample import Sample, Status, blank_failed, unless, worst
from ._splits import DrawInputs


class PairsInputs(NamedTuple):
    """What the draws of the pairs bootstrap share."""

    #: That of each arm and each outcome. Their arrays are stacked, unless there is only one.
    parts: DrawInputs | Tiled
    #: The sign of each, by arm and outcome.
    signs: Array


class WildInputs(NamedTuple):
    """What the draws of the robust method's wild bootstrap share."""

    #: Summed within any clusters.
    influence: Array
    drift: DriftDraws


class Observed(NamedTuple):
    """What a user's statistic takes, in the caller's order of the rows."""

    y: Array
    x: Array
    z: Array
    q: Array
    treated: Array
    weights: Array


class StatisticInputs(NamedTuple):
    """What the draws of a user's statistic share."""

    #: It decides the resamples.
    sample: Sample
    rows: Observed
    statistic: Traced


def pairs_inputs(
    first: ArmFit,
    other: Sample | None = None,
    pad: Callable[[DrawInputs], DrawInputs] = lambda inputs: inputs,
) -> PairsInputs:
    """What the draws share, from one arm's fit and, for the ATE, the ``other`` arm's sample."""
    fits = [first]
    if other is not None:
        fits.append(first.of(_in_order_of(first.sample, other), first.options))
    parts = first.arrange([inputs for fit in fits for inputs in fit.draw_inputs()], pad)
    signs = [[fit.sample.sign] * len(fit.models) for fit in fits]
    stacked = parts[0] if len(parts) == 1 else jax.tree.map(_stack, *parts)
    return PairsInputs(stacked, namespace(first.sample.sign).asarray(signs))


def _in_order_of(sample: Sample, other: Sample) -> Sample:
    """The other arm's roles for the rows of ``sample``, so that a key draws the same from both."""
    control, treated_weight = (
        take(other.restore(values), sample.order)
        for values in (other.rows.control, other.rows.treated_weight)
    )
    swapped = sample.with_rows(control=control, treated_weight=treated_weight)
    return swapped._replace(sign=other.sign, status=other.status)


def _stack(*arrays: Array) -> Array:
    """The arms of ``Tiled`` differ in their numbers of blocks. Zeros make empty ones."""
    xp = namespace(arrays[0])
    if len({a.shape for a in arrays}) > 1:
        most = max(map(len, arrays))
        arrays = tuple(xp.pad(a, [(0, most - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return xp.stack(arrays)


def pairs_draw(
    key: Array, inputs: PairsInputs, method: Method, plan: SplitPlan
) -> tuple[Array, Array]:
    """Resample the rows or clusters and rerun every step. Returns the estimate and its status."""

    def draw(part: DrawInputs) -> Drawn:
        drawn = method.draw(key, part, plan)
        return drawn._replace(status=worst(drawn.status, part.sample.status))

    return _pooled(draw, inputs)


def pairs_tile(
    keys: Array, inputs: PairsInputs, is_batched: bool, shortcuts: Shortcuts = NO_SHORTCUTS
) -> tuple[Array, Array]:
    """``pairs_draw`` for a vector of keys at once, where the inputs are ``Tiled``."""
    return _pooled(lambda part: tiled_draws(keys, part, is_batched, shortcuts), inputs)


def _pooled(draw: Callable[[Any], Drawn], inputs: PairsInputs) -> tuple[Array, Array]:
    """The mean over the arms, and in a fuzzy design its ratio to the take-up's."""
    signs = inputs.signs
    if signs.size == 1:
        value, status, _ = draw(inputs.parts)
        return blank_failed(signs[0, 0] * value, status), status
    values, codes, masses = (
        jnp.moveaxis(found, 0, -1).reshape(*found.shape[1:], *signs.shape)
        for found in jax.lax.map(draw, inputs.parts)
    )
    means = (signs * values * masses).sum(axis=-2) / masses.sum(axis=-2)
    value = means[..., 0] / means[..., 1] if signs.shape[1] == 2 else means[..., 0]
    # Without any effect on take-up, a resample has no ratio.
    status = worst(codes.max(axis=(-2, -1)), unless(jnp.isfinite(value), Status.EMPTY_FOLD))
    return blank_failed(value, status), status


def trace_statistic(function: Callable[..., Any], rows: Observed) -> Traced:
    """For rows of these shapes."""
    if not callable(function):
        raise FunctionError(
            f"statistic must be a function of ({', '.join(Observed._fields)}), not {function!r}."
        )
    traced = trace(function, "statistic", rows._asdict())
    if len(traced.shape) > 1 or traced.shape == (0,):
        raise FunctionError(
            f"The statistic gives shape {traced.shape}. It must give a number, or a vector of them."
        )
    if not traced.reads(-1):
        raise FunctionError(
            "The statistic does not use weights, so every draw would be the same. A resample keeps "
            "the rows in place, and weights says how often it drew each."
        )
    return traced


def statistic_draw(key: Array, inputs: StatisticInputs) -> jax.Array:
    """The statistic of the resample that ``ArmFit.draw`` takes. It is NaN if a part fails."""
    sample, rows, statistic = inputs
    times = sample.restore(resample_counts(key, sample))[: len(rows.y)]
    value = statistic(*rows._replace(weights=rows.weights * times))
    return jnp.where(jnp.isfinite(value).all(), value, jnp.nan)


def random_signs(key: Array, n: int) -> Array:
    """N coin flips, 32 from each random word."""
    words, _ = random_words(key, positions(-(-n // 32)))
    bits = optimization_barrier(words)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :]
    return (bits & 1 == 1).reshape(-1)[:n]


def wild_draw(key: Array, influence: Array) -> jax.Array:
    """Add up the influence values with random signs."""
    return jnp.where(random_signs(key, len(influence)), influence, -influence).sum()


def robust_wild_draw(key: Array, inputs: WildInputs) -> jax.Array:
    """``wild_draw``, plus a draw of the error that drift adds."""
    index, error = inputs.drift.draw(key)
    return wild_draw(key, inputs.influence) + inputs.drift.shift[index] + error


def wild_drift(distribution: EffectDistribution, multiple: Array | float) -> DriftDraws:
    """The drift that ``robust_wild_draw`` adds to an estimate with this distribution."""
    return DriftDraws.of(distribution.linearised().mixture, multiple)

"""One draw of each bootstrap. A draw is a function of its key alone."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ._kernels.arrays import Array, namespace, stored
from ._kernels.indexing import positions, take
from ._kernels.tracing import FunctionError, Traced, trace
from ._kernels.words import random_words
from ._methods.robust import FittedDrift, drifting_draw
from ._sample.folds import resample_counts
from ._sample.status import Status, blank_failed, unless, worst
from ._stages import (
    UNSPLIT,
    DriftDraws,
    EffectDistribution,
    Inputs,
    Method,
    Model,
    Sample,
    Side,
    SplitPlan,
    drift_mixture,
    fit_model,
)

T = TypeVar("T")


class StackedInputs(NamedTuple):
    """What the draws of the pairs bootstrap share: the inputs of each arm and each outcome."""

    #: Their arrays are stacked, unless there is only one.
    inputs: Inputs
    #: The sign of each, by arm and outcome.
    signs: Array
    #: Where drift is allowed for, stacked in the same way.
    drift: FittedDrift | None = None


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


def _arms(sample: Sample) -> list[Sample]:
    """Each arm's sample, all in one order, so that a key draws the same rows from each."""
    arms = [sample._replace(other=None)]
    if (other := sample.other) is not None:
        control, treated_weight = (
            take(other.restore(values), sample.order)
            for values in (other.rows.control, other.rows.treated_weight)
        )
        arms.append(
            arms[0]
            .with_rows(control=control, treated_weight=treated_weight)
            ._replace(sign=other.sign, status=other.status)
        )
    return arms


def list_inputs(sample: Sample, method: Method, first: Model | None = None) -> list[list[Inputs]]:
    """By arm and outcome. ``first`` is the model of the first, if it has been fitted."""
    arms = _arms(sample)

    def fill(arm: Sample, y: Array) -> Inputs:
        known = first is not None and arm is arms[0] and y is arm.rows.y
        return method.inputs(
            first if first and known else fit_model(arm.with_rows(y=y), method.regress)
        )

    return [[fill(arm, y) for y in (arm.rows.y, arm.rows.take_up) if y is not None] for arm in arms]


def list_drifts(sample: Sample, method: Method, multiple: Array | float) -> list[FittedDrift]:
    """In the order of ``list_inputs``. There are none if the method does not allow for drift."""
    found = []
    for arm in _arms(sample) if method.drift else ():
        side = Side.of(arm, method, UNSPLIT)
        error = side.weigh().drift_errors[0]
        mixture = drift_mixture([error])
        for outcome, (_, net, posterior) in enumerate(side.drifts):
            variances = posterior.ridges.variances[error.grid_point[:, outcome]]
            found.append(
                FittedDrift(
                    terms=net.design.terms._replace(late=None),
                    knots=net.design.regression.knots,
                    shocks=net.shocks,
                    penalties=1 / (net.scale * variances),
                    errors=DriftDraws.of(mixture, multiple, outcome),
                )
            )
    if any(each.shocks for each in found):  # Stacking needs the same fields in all.
        shocks = next(each.shocks for each in found if each.shocks)
        none = shocks._replace(discount=0 * shocks.discount)
        return [each._replace(shocks=each.shocks or none) for each in found]
    return found


def stack_inputs(
    by_arm: list[list[Inputs]], drifts: list[FittedDrift] | None = None
) -> StackedInputs:
    """The inputs of every arm and outcome as one pytree."""
    xp, flat = namespace(by_arm[0][0].sample.sign), [inputs for arm in by_arm for inputs in arm]
    signs = xp.stack([inputs.sample.sign for inputs in flat]).reshape(len(by_arm), -1)

    def stacked(parts: list[T]) -> T:
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: xp.stack(a), *parts)

    return StackedInputs(stacked(flat), signs, stacked(drifts) if drifts else None)


def pairs_draw(
    key: Array, stacked: StackedInputs, method: Method, plan: SplitPlan
) -> tuple[Array, Array]:
    """Resample the rows or clusters and rerun every step. Returns the estimate and its status."""

    def one(inputs: Inputs, drift: FittedDrift | None) -> tuple[Array, ...]:
        if drift is None:
            value, status, mass = method.draw(method, key, inputs, plan)
        else:
            value, status, mass = drifting_draw(key, inputs.sample, drift)
        return value, worst(status, inputs.sample.status), mass

    if stacked.signs.size == 1:
        value, status, _ = one(stacked.inputs, stacked.drift)
        return blank_failed(stacked.signs[0, 0] * value, status), status
    found = jax.lax.map(lambda pair: one(*pair), (stacked.inputs, stacked.drift))
    values, codes, masses = (part.reshape(stacked.signs.shape) for part in found)
    parts = (stacked.signs * values * masses).sum(axis=0) / masses.sum(axis=0)
    value = parts[0] / parts[1] if len(parts) == 2 else parts[0]
    # Without any effect on take-up, a resample has no ratio.
    status = worst(codes.max(), unless(jnp.isfinite(value), Status.EMPTY_FOLD))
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


def statistic_draw(key: Array, inputs: StatisticInputs) -> Array:
    """The statistic of the resample that ``reweighted_draw`` takes. It is NaN if a part fails."""
    sample, rows, statistic = inputs
    times = sample.restore(resample_counts(key, sample))[: len(rows.y)]
    value = statistic(*rows._replace(weights=rows.weights * times))
    return jnp.where(jnp.isfinite(value).all(), value, jnp.nan)


def random_signs(key: Array, n: int) -> Array:
    """N coin flips, 32 from each random word."""
    words, _ = random_words(key, positions(-(-n // 32)))
    bits = stored(words)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :]
    return (bits & 1 == 1).reshape(-1)[:n]


def wild_draw(key: Array, influence: Array) -> Array:
    """Add up the influence values with random signs."""
    return jnp.where(random_signs(key, len(influence)), influence, -influence).sum()


def robust_wild_draw(key: Array, inputs: WildInputs) -> Array:
    """The same, plus a draw of the error that drift adds."""
    index, error = inputs.drift.draw(key)
    return wild_draw(key, inputs.influence) + inputs.drift.shift[index] + error


def wild_drift(distribution: EffectDistribution, multiple: Array | float) -> DriftDraws:
    """The drift that ``robust_wild_draw`` adds to an estimate with this distribution."""
    return DriftDraws.of(distribution.linearised().mixture, multiple)

"""One draw of each bootstrap. A draw is a function of its key alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ._kernels.arrays import Array, namespace, stored
from ._kernels.indexing import positions, take
from ._kernels.words import random_words
from ._sample.status import Status, blank_failed, unless, worst
from ._stages import Inputs, Method, Model, Sample, SplitPlan, fit_model


class StackedInputs(NamedTuple):
    """What the draws of the pairs bootstrap share: the inputs of each arm and each outcome."""

    #: Their arrays are stacked, unless there is only one.
    inputs: Inputs
    #: The sign of each, by arm and outcome.
    signs: Array


def list_inputs(sample: Sample, method: Method, first: Model | None = None) -> list[list[Inputs]]:
    """By arm and outcome, all in one order, so that a key draws the same rows from each."""
    arms = [sample._replace(other=None)]
    if (other := sample.other) is not None:
        control, target = (
            take(other.restore(values), sample.order)
            for values in (other.rows.control, other.rows.target)
        )
        arms.append(
            arms[0]
            .with_rows(control=control, target=target)
            ._replace(sign=other.sign, status=other.status)
        )

    def fill(arm: Sample, y: Array) -> Inputs:
        known = first is not None and arm is arms[0] and y is arm.rows.y
        return method.inputs(
            first if first and known else fit_model(arm.with_rows(y=y), method.regress)
        )

    return [[fill(arm, y) for y in (arm.rows.y, arm.rows.take_up) if y is not None] for arm in arms]


def stack_inputs(by_arm: list[list[Inputs]]) -> StackedInputs:
    """The inputs of every arm and outcome as one pytree."""
    xp, flat = namespace(by_arm[0][0].sample.sign), [inputs for arm in by_arm for inputs in arm]
    signs = xp.stack([inputs.sample.sign for inputs in flat]).reshape(len(by_arm), -1)
    return StackedInputs(
        flat[0] if len(flat) == 1 else jax.tree.map(lambda *a: xp.stack(a), *flat), signs
    )


def pairs_draw(
    key: Array, stacked: StackedInputs, method: Method, plan: SplitPlan
) -> tuple[Array, Array]:
    """Resample the rows or clusters and rerun every step. Returns the estimate and its status."""

    def one(inputs: Inputs) -> tuple[Array, ...]:
        value, status, mass = method.draw(method, key, inputs, plan)
        return value, worst(status, inputs.sample.status), mass

    if stacked.signs.size == 1:
        value, status, _ = one(stacked.inputs)
        return blank_failed(stacked.signs[0, 0] * value, status), status
    values, codes, masses = (
        part.reshape(stacked.signs.shape) for part in jax.lax.map(one, stacked.inputs)
    )
    parts = (stacked.signs * values * masses).sum(axis=0) / masses.sum(axis=0)
    value = parts[0] / parts[1] if len(parts) == 2 else parts[0]
    # Without any effect on take-up, a resample has no ratio.
    status = worst(codes.max(), unless(jnp.isfinite(value), Status.EMPTY_FOLD))
    return blank_failed(value, status), status


def random_signs(key: Array, n: int) -> Array:
    """N coin flips, 32 from each random word."""
    words, _ = random_words(key, positions(-(-n // 32)))
    bits = stored(words)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :]
    return (bits & 1 == 1).reshape(-1)[:n]


def wild_draw(key: Array, influence: Array) -> Array:
    """Add up the influence values with random signs."""
    return jnp.where(random_signs(key, len(influence)), influence, -influence).sum()

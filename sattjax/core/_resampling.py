"""One draw of each bootstrap. A draw is a function of its key alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ._kernels.arrays import Array, namespace, stored
from ._kernels.indexing import positions, take
from ._kernels.words import random_words
from ._sample.status import Status, blank_failed, unless, worst
from ._stages import Method, Model, Plan, Sample, Urn, fit_model


class Urns(NamedTuple):
    """What the draws of the pairs bootstrap share: an urn for each arm and each outcome."""

    #: Their arrays are stacked, unless there is only one.
    urn: Urn
    #: The sign of each, by arm and outcome.
    signs: Array


def list_urns(sample: Sample, method: Method, first: Model | None = None) -> list[list[Urn]]:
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

    def fill(arm: Sample, y: Array) -> Urn:
        known = first is not None and arm is arms[0] and y is arm.rows.y
        return method.urn(
            first if first and known else fit_model(arm.with_rows(y=y), method.regress)
        )

    return [[fill(arm, y) for y in (arm.rows.y, arm.rows.take_up) if y is not None] for arm in arms]


def stack_urns(urns: list[list[Urn]]) -> Urns:
    """The urns as one pytree."""
    xp, flat = namespace(urns[0][0].sample.sign), [urn for arm in urns for urn in arm]
    signs = xp.stack([urn.sample.sign for urn in flat]).reshape(len(urns), -1)
    return Urns(flat[0] if len(flat) == 1 else jax.tree.map(lambda *a: xp.stack(a), *flat), signs)


def pairs_draw(key: Array, urns: Urns, method: Method, plan: Plan) -> tuple[Array, Array]:
    """Resample the rows or clusters and rerun every step. Returns the estimate and its status."""

    def one(urn: Urn) -> tuple[Array, ...]:
        value, status, mass = method.draw(method, key, urn, plan)
        return value, worst(status, urn.sample.status), mass

    if urns.signs.size == 1:
        value, status, _ = one(urns.urn)
        return blank_failed(urns.signs[0, 0] * value, status), status
    values, codes, masses = (part.reshape(urns.signs.shape) for part in jax.lax.map(one, urns.urn))
    parts = (urns.signs * values * masses).sum(axis=0) / masses.sum(axis=0)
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

"""The argument ``among``: a mean over some of the rows."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from ._kernels.linalg import ratio
from ._stages import Side, Status, Weighed, unless, worst

T = TypeVar("T")


def average_among(
    sides: list[Side], among: ArrayLike | None, summarise: Callable[[list[Weighed]], T]
) -> T:
    """``summarise`` of each side's weights for the mean under these weights, or over all."""
    if among is None:
        return summarise([side.weigh() for side in sides])
    rows = sides[0].sample.restore(sides[0].sample.rows.weight) > 0
    given = jnp.where(rows, jnp.asarray(among).astype(sides[0].sample.rows.q.dtype), 0)
    sound = unless(jnp.all(jnp.isfinite(given) & (given >= 0)), Status.BAD_INPUT)
    members = jnp.where(sound == 0, ratio(given, given.max()), 1)
    arms = [(side, members[side.sample.order][None]) for side in sides]

    def checked(weights: list[Weighed]) -> T:
        return summarise([each._replace(status=worst(each.status, sound)) for each in weights])

    def as_band() -> T:
        return checked([side.weigh(group) for side, group in arms])

    def as_group() -> T:
        larger = [side.drifting_slopes(jnp.concatenate([1 - group, group])) for side, group in arms]
        return checked([s.weigh(g, d) for (s, g), d in zip(arms, larger, strict=True)])

    if sides[0].method.drift is None:
        return as_band()
    is_band = jnp.stack([side.are_bands(group) for side, group in arms]).all()
    found: T = lax.cond(is_band, as_band, as_group)
    return found

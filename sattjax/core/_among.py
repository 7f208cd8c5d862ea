"""The argument ``among``: a mean over some of the rows."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from ._stages import Side, Weighed

T = TypeVar("T")


def average_among(
    sides: list[Side], among: ArrayLike | None, summarise: Callable[[list[Weighed]], T]
) -> T:
    """``summarise`` of each side's weights for the mean over these rows, or over all."""
    if among is None:
        return summarise([side.weigh() for side in sides])
    members = jnp.asarray(among, bool).astype(sides[0].sample.rows.q.dtype)
    arms = [(side, members[side.sample.order][None]) for side in sides]

    def as_band() -> T:
        return summarise([side.weigh(group) for side, group in arms])

    def as_group() -> T:
        larger = [side.drifting_slopes(jnp.concatenate([1 - group, group])) for side, group in arms]
        return summarise([s.weigh_groups(g, d) for (s, g), d in zip(arms, larger, strict=True)])

    if not sides[0].method.robust:
        return as_band()
    is_band = jnp.stack([side.are_bands(group) for side, group in arms]).all()
    found: T = lax.cond(is_band, as_band, as_group)
    return found

"""Sharing among tied rows costs a third of a step, so it is skipped where it cannot matter."""

import enum
from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

T = TypeVar("T")


class Ties(enum.Enum):
    """What is known, at compile time, about ties in the residual."""

    #: Always share. This compiles fastest, and suits ``vmap``, which runs both sides of a branch.
    ANY = enum.auto()
    #: Look first. In a resample of continuous data only copies of one row tie.
    RARE = enum.auto()
    #: No two rows have the same score and residual, so a tie is an accident of rounding.
    NONE = enum.auto()

    def choose(
        self, untied: Callable[[], Array], plain: Callable[[], T], shared: Callable[[], T]
    ) -> T:
        """``plain()`` where that is safe, and otherwise ``shared()``."""
        if self is Ties.RARE:
            result: T = lax.cond(untied(), plain, shared)
            return result
        return plain() if self is Ties.NONE else shared()

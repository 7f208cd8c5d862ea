"""Passes over the rows in blocks, so that a wide design matrix is never held whole."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
_BLOCK = 8192


def _blocks(arrays: tuple[Array, ...]) -> list[Array]:
    n = len(arrays[0])
    padded = (jnp.pad(a, [(0, -n % _BLOCK)] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return [a.reshape(len(a) // _BLOCK, _BLOCK, *a.shape[1:]) for a in padded]


def map_rows(function: Callable[..., T], *arrays: Array) -> T:
    """``function(*arrays)``, for a function that treats each row on its own."""
    n = len(arrays[0])
    if n <= 4 * _BLOCK:
        return function(*arrays)
    # A gradient computes each block again, which is faster than keeping them all.
    stacked = lax.map(jax.checkpoint(lambda b: function(*b), prevent_cse=False), _blocks(arrays))
    result: T = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], stacked)
    return result


def fold_rows(step: Callable[..., T], start: T, *arrays: Array) -> T:
    """``step(start, *arrays)``, for a step that adds up rows and ignores rows of zeros."""
    if len(arrays[0]) <= 4 * _BLOCK:
        return step(start, *arrays)

    def one(total: T, block: Any) -> tuple[T, None]:
        return step(total, *block), None

    return lax.scan(one, start, _blocks(arrays))[0]

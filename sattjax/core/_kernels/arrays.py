"""What lets one source run traced under JAX, or at once in NumPy with nothing to compile.

The core's inner functions take their namespace from their arguments. Where the two
libraries differ, in control flow, updates and gradients, they call these.
"""

import enum
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
#: A JAX array or a NumPy one.
Array: TypeAlias = jax.Array | np.ndarray
#: For a function whose result belongs to the same library as its arguments.
Alike = TypeVar("Alike", np.ndarray, jax.Array, Array)
#: For a field that is filled in before anything reads it, or dropped because nothing will.
UNSET = cast(Array, None)
_HOST = (np.ndarray, np.generic)


def on_host(values: Any) -> bool:
    """Whether this array, or the first in this pytree, is NumPy's."""
    if isinstance(values, _HOST):
        return True
    return isinstance(values, tuple | list) and on_host(next(iter(jax.tree.leaves(values)), None))


def namespace(values: Array) -> Any:
    """``numpy`` or ``jax.numpy``, whichever the array belongs to."""
    return np if isinstance(values, _HOST) else jnp


def scalar(value: np.generic | jax.Array) -> Array:
    """One number as an ``Array``. NumPy's scalars serve as arrays with no axes."""
    return cast(Array, value)


def add_up(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return cast(Array, sum(terms))


def stop_gradient(values: T) -> T:
    """``lax.stop_gradient``, which passes NumPy's arrays through."""
    return values if on_host(values) else lax.stop_gradient(values)


def optimization_barrier(values: T) -> T:
    """Have these values computed once: XLA would otherwise redo them in each loop they feed."""
    return values if on_host(values) else lax.optimization_barrier(values)


def cond(test: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """``yes()`` if ``test`` holds, else ``no()``."""
    if on_host(test):
        return yes() if test else no()
    result: T = lax.cond(test, yes, no)
    return result


def may_hold(test: Array) -> bool:
    """Whether to go on as if ``test`` held. Traced code cannot know, and so always does."""
    return bool(test) if on_host(test) else True


def repeat(count: Array | int, step: Callable[[Array, T], T], state: T, xp: Any) -> T:
    """``state = step(i, state)`` for each i below ``count``."""
    if xp is not np:
        result: T = lax.fori_loop(0, count, lambda i, s: step(jnp.int32(i), s), state)
        return result
    for i in range(int(count)):
        state = step(scalar(np.int32(i)), state)
    return state


def map_in_turn(function: Callable[[Any], T], items: Any) -> T:
    """``function`` of each item along the first axis, one after another, stacked."""
    if on_host(items) or len(items) == 1:
        return vmap(function, items)
    result: T = lax.map(function, items)
    return result


def vmap(function: Callable[..., T], *items: Array) -> T:
    """``function`` of each item of several arrays in step, stacked. JAX batches two or more."""
    result: T
    if on_host(items) or len(items[0]) == 1:
        array = namespace(items[0]).asarray
        result = jax.tree.map(lambda *parts: array(parts), *map(function, *items))
    else:
        result = jax.vmap(function)(*items)
    return result


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag or, under ``vmap``, whether it is set in any lane.

    ``vmap`` runs both sides of a branch whose test differs between lanes. With this as the test,
    a batch pays for the costly side only if some lane needs it.
    """
    return flag


@in_any_lane.def_vmap
def _in_any_lane(_: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(axis=0) if is_batched[0] else flag), False


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a call to LAPACK so that a CPU takes its lanes in turn. It has no gradient.

    In jax 0.10 a batched call waits on XLA's own threads, and two at once can wait for ever.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            a if batched else jnp.broadcast_to(a, (size, *a.shape))
            for a, batched in zip(arrays, is_batched, strict=True)
        ]
        found = lax.platform_dependent(
            *stacks,
            cpu=lambda *a: lax.map(lambda one: wrapped(*one), a),
            default=jax.vmap(function),
        )
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def put(values: Array, index: Any, new: Array) -> Array:
    """A copy with ``new`` at ``index``, which must be in range."""
    if not isinstance(values, np.ndarray):
        return values.at[index].set(new)
    values = values.copy()
    values[index] = new
    return values


def normal_below(values: Array) -> Array:
    """The standard normal distribution function."""
    if on_host(values):
        from scipy.special import ndtr

        return ndtr(values)
    return 0.5 * lax.erfc(values * -(0.5**0.5))


def normal_quantile(shares: Array) -> Array:
    """The standard normal quantile function."""
    if on_host(shares):
        from scipy.special import ndtri

        return ndtri(shares)
    return jax.scipy.special.ndtri(shares)


# What is known at compile time that lets a step do less. No shortcut changes an estimate.


class Ties(enum.Enum):
    """What is known about ties in the residual. Sharing among them costs a third of a step."""

    #: Always share. This compiles fastest.
    ANY = enum.auto()
    #: Look first. In a resample of continuous data only copies of one row tie.
    RARE = enum.auto()
    #: No two rows have the same score and residual, so a tie is an accident of rounding.
    NONE = enum.auto()


class Shortcuts(NamedTuple):
    """The defaults assume nothing, and suit any device, ``vmap`` and ``grad``."""

    ties: Ties = Ties.ANY
    #: The code runs unbatched on a CPU, where a branch not taken is free, and is compiled so
    #: that loops and sums become tight machine code.
    native: bool = False


NO_SHORTCUTS = Shortcuts()

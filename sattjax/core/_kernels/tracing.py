"""A user's function, traced once into a value that is known by what it computes.

JAX knows a function by its identity, and so serves old code after a global has changed. A trace
is made anew when it is asked for, never changes afterwards, and shares compiled code with any
other that lowers to the same program.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .arrays import Array
from .meshes import F, manual_axes, vary, wrap_jitted
from .precision import in_full_precision

#: A call back to Python. A lowered program gives only the function's number.
CALLBACK = re.compile(r"custom_call @\w*(callback|partitioning)|is_host_transfer", re.IGNORECASE)
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
#: Under a new value of this, JAX forgets the helpers, loops and checkpoints that it has traced.
_OCCASION = jax.make_user_context()


class FunctionError(ValueError):
    """A user's function cannot be used. The message gives the cause and a remedy."""


@dataclasses.dataclass(frozen=True)
class Code:
    """The steps of a traced function, without the arrays that it closed over."""

    #: A hash of the lowered program, and of the arrays that its inner functions hold.
    digest: str
    #: The digest of the program as lowered for a CPU, which is the same on every kind of device.
    portable_digest: str = dataclasses.field(compare=False)
    #: None, unless the program calls back to Python. Then it equals no other.
    token: object
    jaxpr: Any = dataclasses.field(compare=False)
    #: For each of those arrays, the generator if it is a random key, or else None.
    generators: tuple[Any, ...] = dataclasses.field(compare=False)
    #: The length of each of their axes.
    lengths: frozenset[int] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as a pytree, whose leaves are the arrays that it closed over."""

    constants: list[Array]
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Array) -> Array:
        constants = (
            values
            if generator is None
            else jax.random.wrap_key_data(jnp.asarray(values), impl=generator)
            for values, generator in zip(self.constants, self.code.generators, strict=True)
        )
        given = vary(arguments, manual_axes())
        return jax.core.eval_jaxpr(self.code.jaxpr, list(constants), *given)[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the function's result."""
        return tuple(self.code.jaxpr.outvars[0].aval.shape)

    def reads(self, position: int) -> bool:
        """Whether any step uses this argument."""
        jaxpr = self.code.jaxpr
        used = (*jaxpr.outvars, *(name for step in jaxpr.eqns for name in step.invars))
        return any(name is jaxpr.invars[position] for name in used)


def trace(
    function: Callable[..., Any], role: str, arguments: dict[str, Any], *, derivative: bool = False
) -> Traced:
    """Trace a function of arrays like ``arguments``. Its result takes the first one's float type.

    ``role`` is what messages call it. With ``derivative``, that in the first argument must exist.
    """
    shapes: list[Any] = [
        jax.ShapeDtypeStruct(like.shape, like.dtype) for like in arguments.values()
    ]
    if manual_axes():  # The trace is for arrays that differ between the devices of a shard_map.
        shapes = vary([jnp.zeros(like.shape, like.dtype) for like in shapes], manual_axes())
    _check_order(function, role, list(arguments))

    def call(*arrays: Array) -> Array:
        return jnp.asarray(function(*arrays)).astype(shapes[0].dtype)

    def whole(traced: Traced, first: Array, *others: Array) -> Any:
        if not derivative:
            return traced(first, *others)
        result, pull_back = jax.vjp(lambda first: traced(first, *others), first)
        return result, pull_back(result)

    try:
        with _OCCASION(object()):
            closed = jax.make_jaxpr(call)(*shapes)
        constants, generators = [], []
        for values in closed.consts:
            generators.append(jax.random.key_impl(values) if _is_key(values) else None)
            values = _without_key(values)
            # NumPy's arrays are copied, since they can be changed in place later.
            constants.append(values if isinstance(values, jax.Array) else np.array(values))
        code = Code("", "", None, closed.jaxpr, tuple(generators), frozenset())
        likes = [jax.typeof(values) for values in constants]
        program = jax.jit(lambda c, *arrays: whole(Traced(c, code), *arrays), keep_unused=True)
        steps = program.trace(likes, *shapes)
        text = steps.lower().as_text()
    except Exception as error:
        raise FunctionError(_why_not_traced(error, role, arguments)) from error
    digests = [hashlib.sha256(each.encode()) for each in (text, _text_on_cpu(steps, text))]
    lengths = {n for like in likes for n in like.shape}
    for values in _held_within(steps.jaxpr):
        lengths.update(np.shape(values))
        if not isinstance(values, jax.core.Tracer):
            with jax.ensure_compile_time_eval():
                for digest in digests:
                    digest.update(np.asarray(_without_key(values)).tobytes())
    code = dataclasses.replace(
        code,
        digest=digests[0].hexdigest(),
        portable_digest=digests[1].hexdigest(),
        jaxpr=in_full_precision(closed.jaxpr),
        token=object() if CALLBACK.search(text) else None,
        lengths=frozenset(lengths),
    )
    return Traced(constants, code)


def keeps_traces(function: F) -> F:
    """Spare a jitted function of ours from being traced anew with each user's function."""

    def call(*args: Any, **kwargs: Any) -> Any:
        with _OCCASION(None):
            return function(*args, **kwargs)

    return wrap_jitted(call, function)


def _text_on_cpu(steps: Any, own_text: str) -> str:
    """The program as lowered for a CPU. Sorts and solves lower otherwise for a GPU."""
    with contextlib.suppress(Exception):  # A kernel written for a GPU has no such form.
        if jax.default_backend() != "cpu":
            return str(steps.lower(lowering_platforms=("cpu",)).as_text())
    return own_text


def _check_order(function: Callable[..., Any], role: str, names: list[str]) -> None:
    """Refuse our own names in other places. Arrays of one shape would be swapped unnoticed."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Not every callable has a signature.
        return
    own = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    for name, given in zip(own, names, strict=False):
        if name != given and name in names:
            raise FunctionError(
                f"The {role} takes {name} in the place where it is given {given}. It must take "
                f"({', '.join(names)}), in that order."
            )


def _held_within(part: Any) -> Iterator[Array]:
    """The arrays inside a jaxpr, such as those of a jitted helper. Lowered text may omit them."""
    if isinstance(part, tuple | list):
        for each in part:
            yield from _held_within(each)
    elif isinstance(part, Literal):
        yield part.val
    elif isinstance(part, Jaxpr | ClosedJaxpr):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        steps = [[*step.invars, *step.params.values()] for step in jaxpr.eqns]
        yield from _held_within([steps, jaxpr.outvars])


def _is_key(values: Array) -> bool:
    return bool(jax.dtypes.issubdtype(jax.typeof(values).dtype, jax.dtypes.prng_key))


def _without_key(values: Array) -> Array:
    return jax.random.key_data(values) if _is_key(values) else values


def _why_not_traced(error: Exception, role: str, arguments: dict[str, Any]) -> str:
    cause = f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
    if isinstance(error, _NEEDS_VALUES):
        return (
            f"The {role} cannot be traced by JAX, since it needs its arrays' values in Python. "
            "Use jax.numpy in place of NumPy, and jnp.where in place of an if or of picking rows "
            f"with a mask, as in y[mask]. Close over a pandas column as to_numpy(). ({cause})"
        )
    shapes = ", ".join(f"{name} {like.shape}" for name, like in arguments.items())
    return (
        f"The {role} failed as JAX traced it ({cause}). It must take ({', '.join(arguments)}), in "
        f"that order, and return one array. Their shapes are {shapes}. The last holds weights: for "
        f"a mask, write {list(arguments)[-1]} > 0."
    )

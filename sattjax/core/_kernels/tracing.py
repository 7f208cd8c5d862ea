"""A user's function, traced once into a value that is known by what it computes.

JAX knows a function by its identity, and so serves old code after a global has changed. A trace
is made anew when it is asked for, never changes afterwards, and shares compiled code with any
other that lowers to the same program.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array

#: A call back to Python. A lowered program gives only the function's number.
CALLBACK = re.compile(r"custom_call @\w*(callback|partitioning)|is_host_transfer", re.IGNORECASE)
#: An array that is written out in a lowered program, and its shape.
_CONSTANT = re.compile(r'stablehlo\.constant dense<["\[].*> : tensor<([\dx]+)x')
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class FunctionError(ValueError):
    """A user's function cannot be used. The message gives the cause and a remedy."""


@dataclasses.dataclass(frozen=True)
class Code:
    """The steps of a traced function, without the arrays that it closed over."""

    #: A hash of the lowered program.
    digest: str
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
            values if generator is None else jax.random.wrap_key_data(values, impl=generator)
            for values, generator in zip(self.constants, self.code.generators, strict=True)
        )
        return jax.core.eval_jaxpr(self.code.jaxpr, list(constants), *arguments)[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result."""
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
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in arguments.values()]
    if isinstance(function, jax.stages.Wrapped):  # A jitted function remembers its own traces.
        function = getattr(function, "__wrapped__", function)

    def call(*arrays: Array) -> Array:
        return jnp.asarray(function(*arrays)).astype(shapes[0].dtype)

    def whole(traced: Traced, first: Array, *others: Array) -> Any:
        if not derivative:
            return traced(first, *others)
        result, pull_back = jax.vjp(lambda first: traced(first, *others), first)
        return result, pull_back(result)

    try:
        closed = jax.make_jaxpr(call)(*shapes)
        constants, generators = [], []
        for values in closed.consts:
            is_key = jax.dtypes.issubdtype(jax.typeof(values).dtype, jax.dtypes.prng_key)
            generators.append(jax.random.key_impl(values) if is_key else None)
            values = jax.random.key_data(values) if is_key else values
            # NumPy's arrays are copied, since they can be changed in place later.
            constants.append(values if isinstance(values, jax.Array) else np.array(values))
        code = Code("", None, closed.jaxpr, tuple(generators), frozenset())
        likes = [jax.ShapeDtypeStruct(values.shape, values.dtype) for values in constants]
        program = jax.jit(lambda c, *arrays: whole(Traced(c, code), *arrays), keep_unused=True)
        text = program.lower(likes, *shapes).as_text()
    except Exception as error:
        raise FunctionError(_why_not_traced(error, role, arguments)) from error
    lengths = [length for values in constants for length in values.shape]
    lengths += [int(length) for shape in _CONSTANT.findall(text) for length in shape.split("x")]
    code = dataclasses.replace(
        code,
        digest=hashlib.sha256(text.encode()).hexdigest(),
        token=object() if CALLBACK.search(text) else None,
        lengths=frozenset(lengths),
    )
    return Traced(constants, code)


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
        f"The {role} failed as JAX traced it. It must take ({', '.join(arguments)}), in that "
        f"order, and return one array. Their shapes are {shapes}. ({cause})"
    )

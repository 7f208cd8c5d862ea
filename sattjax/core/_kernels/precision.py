"""A user's traced function, mended where JAX would quietly round its numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr, Jaxpr

_PRODUCTS = ("dot_general", "conv_general_dilated")
_CALLBACKS = ("pure_callback", "io_callback")


def in_full_precision(part: Any) -> Any:
    """A jaxpr, or a step's parameter, with exact products and with callbacks that keep 64 bits.

    By default a GPU rounds the factors of a float32 product to three digits, and a linear function
    would then fail the check that it is linear. A precision that the user has set is kept.
    """
    if isinstance(part, tuple):
        parts = list(map(in_full_precision, part))
        if all(new is old for new, old in zip(parts, part, strict=True)):
            return part
        return getattr(part, "_make", tuple)(parts)
    if isinstance(part, Jaxpr):
        return part.replace(eqns=list(map(_mended, part.eqns)))
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=in_full_precision(part.jaxpr))
    return part


def _mended(step: Any) -> Any:
    name, values = step.primitive.name, (*step.invars, *step.outvars)
    if name in _CALLBACKS and any(value.aval.dtype.itemsize >= 8 for value in values):
        return _callback_on_bytes(step)
    params = {key: in_full_precision(value) for key, value in step.params.items()}
    if name in _PRODUCTS and params["precision"] is None:
        params["precision"] = lax.Precision.HIGHEST, lax.Precision.HIGHEST
    return step.replace(params=params)


def _callback_on_bytes(step: Any) -> Any:
    """The callback, with its 64-bit arrays passed as bytes.

    It runs on one of XLA's threads, which ``jax.enable_x64`` does not reach. There JAX would round
    its arguments to 32 bits, and refuse its results.
    """
    given, wanted = ([v.aval for v in values] for values in (step.invars, step.outvars))

    def is_wide(like: Any) -> bool:
        return bool(like.dtype.itemsize >= 8)

    def on_host(*arrays: Any) -> list[np.ndarray]:
        with jax.enable_x64(True):
            arguments = (
                jnp.asarray(np.array(a).view(like.dtype)[..., 0]) if is_wide(like) else a
                for a, like in zip(arrays, given, strict=True)
            )
            results = zip(step.params["callback"](*arguments), wanted, strict=True)
            return [
                np.array(a, like.dtype)[..., None].view(np.uint8) if is_wide(like) else a
                for a, like in results
            ]

    def on_device(*arrays: jax.Array) -> list[jax.Array]:
        sent = [a[..., None].view(np.uint8) if is_wide(a) else a for a in arrays]
        shapes = [
            jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize), np.uint8)
            if is_wide(like)
            else like
            for like in wanted
        ]
        options = {k: v for k, v in step.params.items() if k not in ("callback", "result_avals")}
        call: Any = jax.pure_callback if step.primitive.name == "pure_callback" else io_callback
        results = zip(call(on_host, shapes, *sent, **options), wanted, strict=True)
        return [a.view(like.dtype)[..., 0] if is_wide(like) else a for a, like in results]

    (whole,) = jax.make_jaxpr(jax.jit(on_device))(*given).eqns
    return whole.replace(invars=step.invars, outvars=step.outvars)

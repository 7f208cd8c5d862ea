"""What tracing a user's function must not lose: an edit, a digit, or a checkpoint."""

import functools
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

from sattjax._data.functions import fingerprint
from sattjax.core._kernels.tracing import trace

Y = 1 + np.arange(6.0) / 1e12
STATE = {"width": 1.0}


def traced(function, dtype=np.float64):
    return trace(function, "statistic", {"y": Y.astype(dtype)})


def scaled(y):
    return y * STATE["width"]


def step(total, y):
    return total + scaled(y), None


class Scaler:
    @functools.partial(jax.jit, static_argnums=0)
    def bound(self, y):
        return scaled(y).sum()


jitted = jax.jit(scaled)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: jax.checkpoint(scaled)(y).sum(),
        lambda y: jax.lax.scan(step, 0.0, y)[0],
        lambda y: jitted(y).sum(),
        Scaler().bound,
    ],
    ids=["checkpoint", "scan", "jitted helper", "jitted bound method"],
)
def test_a_changed_global_is_seen_through_jaxs_caches(x64, monkeypatch, function):
    first = traced(function)
    assert traced(function).code == first.code
    monkeypatch.setitem(STATE, "width", 3.0)
    assert float(traced(function)(Y)) == pytest.approx(18)
    assert float(first(Y)) == pytest.approx(6)


@pytest.mark.parametrize("call", [jax.pure_callback, io_callback])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_callback_gets_every_digit_on_a_thread_without_x64(call, dtype):
    def spread(y, count):
        return np.asarray((np.ptp(np.asarray(y)) * 1e12 + int(count)) / 3, dtype)

    def statistic(y):
        inner = jax.jit(lambda y: call(spread, jax.ShapeDtypeStruct((), dtype), y, jnp.int32(1)))
        return inner(y)

    with jax.enable_x64(True):
        program = jax.jit(traced(statistic).__call__).lower(Y).compile()
        y = jnp.asarray(Y)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: np.asarray(program(y))).result() == spread(Y, 1)


def test_products_and_their_derivatives_are_never_rounded_to_tf32():
    def cubic(y):
        terms = jnp.vander(jnp.arange(6.0), 4)
        fit = jax.checkpoint(lambda y: terms @ jnp.linalg.solve(terms.T @ terms, terms.T @ y))
        return jax.lax.map(fit, y[None]).sum()

    both = jax.value_and_grad(traced(cubic, np.float32).__call__)
    text = jax.jit(both).lower(Y.astype(np.float32)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) >= 5
    assert all("[HIGHEST, HIGHEST]" in product for product in products)


def test_a_statistic_has_one_fingerprint_on_a_cpu_and_a_gpu(x64, monkeypatch):
    def statistic(y):
        return jnp.linalg.solve(jnp.diag(y), jnp.sort(y))

    on_cpu, lower = traced(statistic), jax.stages.Traced.lower
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        jax.stages.Traced, "lower", functools.partialmethod(lower, lowering_platforms=("cuda",))
    )
    on_gpu = traced(statistic)
    assert on_gpu.code != on_cpu.code
    assert fingerprint(on_gpu) == fingerprint(on_cpu)
    assert fingerprint(traced(lambda y: 2 * statistic(y))) != fingerprint(on_cpu)

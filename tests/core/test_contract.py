"""What every method promises under JAX's transformations."""

import functools
import os
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sattjax as sj
from sattjax import core

from helpers import arrays, discrete, finish, fit, quick_jit, start_python

KEY = jax.random.key(0)
N = 300
DATA = [*arrays(sj.simulate(N, "paper", 4)), np.random.default_rng(0).uniform(0.5, 2, N)]
OTHER = [*arrays(sj.simulate(N, "nonlinear", 5)), np.ones(N)]
TRACES = []
every_method = pytest.mark.parametrize("method", ["matching", "smooth", "constant", "robust"])


@pytest.fixture(autouse=True)
def strict(x64):
    with jax.numpy_rank_promotion("raise"):
        yield


def estimate(method, key, y, x, z, q, weights):
    return core.estimate_att(key, y, x, z, q, 0.0, weights, method, repeats=4)


@functools.cache
def compiled(method):
    def traced(*args):
        TRACES.append((method, args[1].shape, args[1].dtype))
        return estimate(method, *args)

    return quick_jit(traced)


@functools.cache
def gradient(method):
    return quick_jit(jax.grad(lambda *data: estimate(method, KEY, *data).estimate, range(5)))


@every_method
def test_jit_traces_once_and_agrees_with_the_front(method):
    out = compiled(method)(KEY, *DATA)
    compiled(method)(jax.random.key(1), *OTHER)
    assert TRACES.count((method, (N,), np.float64)) == 1
    front = fit(sj.simulate(N, "paper", 4).assign(w=DATA[4]), method=method, weights="w")
    assert out.status == core.Status.OK
    assert float(out.estimate) == pytest.approx(front.estimate, abs=1e-9)
    np.testing.assert_allclose(out.influence, front.rows()["influence"], atol=1e-9)
    assert float(out.outcome_weight @ DATA[0]) == pytest.approx(front.estimate, abs=1e-9)


@every_method
def test_vmap_over_keys_and_data_sets(method):
    keys, stacked = (
        jax.random.split(KEY, 2),
        [np.stack(pair) for pair in zip(DATA, OTHER, strict=True)],
    )
    over_keys = jax.vmap(functools.partial(estimate, method), (0, *[None] * 5))
    found = quick_jit(jax.vmap(over_keys, (None, *[0] * 5)))(keys, *stacked)
    for i, data in enumerate((DATA, OTHER)):
        for j, key in enumerate(keys):
            one = compiled(method)(key, *data)
            assert float(found.estimate[i, j]) == pytest.approx(float(one.estimate), abs=1e-9)
            assert float(found.std_error[i, j]) == pytest.approx(float(one.std_error), abs=1e-9)
    assert (found.estimate[0, 0] != found.estimate[0, 1]) == (method == "matching")


@every_method
def test_float32_without_x64(method):
    exact = compiled(method)(KEY, *DATA)
    wanted = float(exact.estimate), float(exact.std_error)
    with jax.enable_x64(False):
        out = compiled(method)(KEY, *(a.astype(np.float32) for a in DATA))
        assert {leaf.dtype.name for leaf in out} == {"float32", "int32"}
        assert (float(out.estimate), float(out.std_error)) == pytest.approx(wanted, abs=2e-3)


@every_method
def test_float32_stays_float32_under_x64(method):
    small = (a.astype(np.float32) for a in DATA)
    out = jax.eval_shape(functools.partial(estimate, method), KEY, *small)
    assert {leaf.dtype.name for leaf in out} == {"float32", "int32"}


@every_method
def test_rows_of_weight_zero_are_absent_wherever_they_stand(method):
    order = np.random.default_rng(0).permutation(1500)
    padded = [np.concatenate([a, np.full((1200, *a.shape[1:]), np.nan)])[order] for a in DATA]
    padded[4] = np.nan_to_num(padded[4])
    out, expected = compiled(method)(KEY, *padded), compiled(method)(KEY, *DATA)
    assert float(out.estimate) == pytest.approx(float(expected.estimate), abs=1e-9)
    np.testing.assert_allclose(
        out.influence, np.pad(expected.influence, (0, 1200))[order], atol=1e-9
    )


@every_method
def test_gradients_match_finite_differences(method):
    slopes, rng = gradient(method)(*DATA), np.random.default_rng(1)
    # Matching is piecewise constant in z, q and the weights' part in the score regression.
    for i in range(2 if method == "matching" else 5):
        direction = rng.normal(size=DATA[i].shape)
        up, down = (
            compiled(method)(KEY, *DATA[:i], DATA[i] + step * direction, *DATA[i + 1 :]).estimate
            for step in (1e-6, -1e-6)
        )
        assert float(jnp.vdot(slopes[i], direction)) == pytest.approx(
            float(up - down) / 2e-6, rel=1e-5
        )
    if method == "matching":
        assert not slopes[2].any() and not slopes[3].any()


@every_method
def test_gradients_are_finite_at_ties_lost_rank_and_zero_weight(method):
    y, x, z, q = (a.copy() for a in arrays(discrete(N, 0)))
    x[:, 1], z[:, 1] = x[:, 0], np.arange(N) == 5
    slopes = gradient(method)(y, x, z, q, (np.arange(N) > 3) * 1.0)
    assert all(np.isfinite(slope).all() for slope in slopes)
    assert float(slopes[0][q >= 0].sum()) == pytest.approx(1)


def test_smooth_gradient_in_the_weights_is_its_influence():
    influence = compiled("smooth")(KEY, *DATA).influence
    by_gradient = DATA[4] * gradient("smooth")(*DATA)[4]
    assert np.linalg.norm(by_gradient - influence) < 0.05 * np.linalg.norm(influence)


@every_method
def test_failures_give_a_status_and_nan(method):
    y, x, z, q, weight = DATA
    cases = [
        (core.Status.EMPTY_ARM, (y, x, z, q + 100, weight)),
        (core.Status.BAD_INPUT, (np.where(np.arange(N) == 3, np.nan, y), x, z, q, weight)),
        (core.Status.BAD_INPUT, (y, x, z, q, np.where(np.arange(N) == 3, -1, weight))),
    ]
    for status, data in cases:
        out = compiled(method)(KEY, *data)
        assert out.status == status and np.isnan(out.estimate) and np.isnan(out.std_error)
        assert status.message


def test_a_fold_without_an_arm_or_over_capacity_fails():
    y, x, z, q, _ = DATA
    small = core.Capacity(rows=200)
    run = quick_jit(functools.partial(core.estimate_att, KEY, y, x, z, q, capacity=small))
    assert run(folds=np.where(q >= 0, 0, 1 + np.arange(N) % 2)).status == core.Status.EMPTY_FOLD
    assert run(folds=np.maximum(np.arange(N) % 10 - 7, 0)).status == core.Status.OVER_CAPACITY
    assert run(folds=np.arange(N) % 4).status == core.Status.BAD_INPUT


def test_wrong_shapes_and_names_raise():
    y, x, z, q, _ = DATA
    with pytest.raises(ValueError, match=r"x must have shape \(n, d\)"):
        core.estimate_att(KEY, y, x[:, 0], z, q)
    with pytest.raises(ValueError, match="'matching', 'smooth', 'constant'"):
        core.estimate_att(KEY, y, x, z, q, method="nearest")


@pytest.mark.slow
def test_every_function_runs_on_sharded_keys_and_inside_shard_map():
    """SATTJAX_ON_DEVICES may name the methods to run in full, and also "function" and "rest"."""
    script = Path(__file__).with_name("on_devices.py").read_text("utf-8")
    names = os.environ.get("SATTJAX_ON_DEVICES", "smooth").split()
    finish(start_python(script, *names, JAX_PLATFORMS="cpu"))


def test_public_functions_can_be_pickled_for_other_processes():
    for function in (core.prepare, core.estimate_att, core.score_regression):
        assert pickle.loads(pickle.dumps(function)) is function

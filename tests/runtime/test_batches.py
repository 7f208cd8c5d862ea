"""An accelerator's path, run on the CPU: batches, their memory, and other backends."""

import json

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax._estimation import bootstrap, splits
from sattjax._runtime import backend, devices

from helpers import assert_same, discrete, finish, fit, start_python

BATCHED = """
import json, jax, numpy as np, helpers
from sattjax._runtime import backend
jax.config.update("jax_num_cpu_devices", 2)
data = helpers.discrete(900, 0).assign(g=np.arange(900) % 60, w=1 + np.arange(900) % 7)
found = {}
for method in ("matching", "smooth", "constant"):
    result = helpers.fit(data, method=method, cluster="g", weights="w")
    with backend.on_cpu(batched=True), jax.set_mesh(jax.make_mesh((2,), ("mine",))):
        found[method] = result.bootstrap(11, batch_size=4).estimates.tolist()
print(json.dumps(found))
"""


@pytest.mark.slow
def test_batches_on_two_devices_under_the_users_mesh_equal_single_draws():
    process = start_python(BATCHED, JAX_PLATFORMS="cpu")
    data = discrete(900, 0).assign(g=np.arange(900) % 60, w=1 + np.arange(900) % 7)
    expected = {
        method: fit(data, method=method, cluster="g", weights="w").bootstrap(11).estimates
        for method in ("matching", "smooth", "constant")
    }
    for method, draws in json.loads(finish(process)).items():
        np.testing.assert_allclose(draws, expected.pop(method), atol=1e-9)
    assert not expected


@pytest.fixture
def batched():
    with backend.on_cpu(batched=True):
        yield


def wild(result):
    return bootstrap._work(result._analysis, bootstrap.Job("wild", 1, 0, "float64"))


def hungry(key, data):
    """A draw that needs far more memory than its guess of a byte."""
    return jax.numpy.sort(jax.random.normal(key, (20_000,)))[7] * data[0]


def test_the_batch_follows_the_compiled_programs_own_memory(batched, monkeypatch):
    monkeypatch.setattr(backend, "free_bytes", lambda: 20_000_000)
    runner = devices.Runner(devices.Work(hungry, np.ones(1), 1, 1e-3), 0)
    runner.plan(5000, None)
    lanes = runner.how.lanes
    assert 160_000 * lanes < runner.needs(lanes) <= 10_000_000 < 2.1 * runner.needs(lanes)
    with pytest.raises(sj.DataError, match="A batch of 1,024 draws needs about"):
        runner.plan(5000, 1024)


def test_the_results_take_no_more_room_in_a_larger_batch(base, batched):
    runner = devices.Runner(wild(base), 0)
    assert runner.needs(512) < 4096 * 512 * 8 / 2


def test_a_batch_is_halved_when_the_memory_runs_out(base, monkeypatch):
    expected, real, tried = base.bootstrap(100, "wild").estimates, devices.Runner._call, []

    def call(runner, piece):
        tried.append(runner.how.lanes)
        if runner.how.lanes > most and piece.start > 0:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(runner, piece)

    monkeypatch.setattr(devices.Runner, "_call", call)
    monkeypatch.setattr(devices, "_SECONDS", 0)
    with backend.on_cpu(batched=True):
        most = 4
        np.testing.assert_allclose(
            base.bootstrap(100, "wild", batch_size=16).estimates, expected, atol=1e-12
        )
        assert tried[:5] == [16, 16, 8, 4, 4]
        most = 0
        with pytest.raises(sj.DataError, match="ran out on a single draw"):
            base.bootstrap(100, "wild", batch_size=4)


@pytest.mark.parametrize("together", [False, True])
def test_compiled_splits_agree_with_numpy(data, together, monkeypatch):
    data["x1"] = data["x1"].round()
    expected = fit(data, repeats=5)
    monkeypatch.setattr(splits, "COMPILED_ROWS", 0)
    with backend.on_cpu(batched=together):
        found = fit(data, repeats=5)
    assert_same(found, expected)
    np.testing.assert_allclose(found.rows().astype(float), expected.rows().astype(float), atol=1e-9)
    assert found.diagnostics().split_sd == pytest.approx(expected.diagnostics().split_sd)


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_a_backend_without_float64_gives_way_to_the_cpu_and_says_so_once(
    base, platform, monkeypatch
):
    expected = base.bootstrap(10, "wild").estimates
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    with pytest.warns(UserWarning, match="runs on the CPU") as caught:
        draws = [base.bootstrap(10, "wild").estimates for _ in range(2)]
    assert len(caught) == 1
    np.testing.assert_array_equal(draws, [expected, expected])

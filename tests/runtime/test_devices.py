"""Several devices and processes, on the CPU, and lowering for CUDA. No GPU is used."""

import functools
import json
import re
import socket

import jax
import numpy as np
import pytest

from sattjax import core
from sattjax._estimation import bootstrap
from sattjax._runtime import backend, compiling, devices
from sattjax.core._methods import METHODS
from sattjax.core._methods.method import Options
from sattjax.core._resampling import pairs_inputs, wild_draw
from sattjax.core._sample.folds import SplitPlan

from helpers import arrays, finish, fit, start_python

DRAW = """
import json, helpers, sattjax as sj
result = helpers.fit(sj.simulate(900, "paper", 1))
pairs = result.bootstrap(37, batch_size=3, checkpoint=path).estimates.tolist()
wild = result.bootstrap(37, "wild").estimates.tolist()
print(json.dumps([jax.device_count(), pairs, wild]))
"""


def check(base, output, count):
    found, pairs, wild = json.loads(output.splitlines()[-1])
    assert found == count
    np.testing.assert_array_equal(pairs, base.bootstrap(37).estimates)
    np.testing.assert_array_equal(wild, base.bootstrap(37, "wild").estimates)


@pytest.mark.slow
def test_unequal_hosts_on_loopback_resume_one_checkpoint(base, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    base.bootstrap(10, checkpoint=tmp_path / "draws")
    code = f"""
import sys, jax
address, rank, path = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 1 + 2 * int(rank))
before = dict(jax.config.values)
jax.distributed.initialize(
    address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
{DRAW}
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.ones(1).dtype == "float32"
"""
    pair = [
        start_python(code, address, rank, tmp_path / "draws", JAX_PLATFORMS="cpu")
        for rank in (0, 1)
    ]
    try:
        for process in pair:
            check(base, finish(process), 4)
    finally:
        for process in pair:
            process.kill()


def check_cuda(function, *args, sorts=True):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text and "lapack" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    found = re.findall(
        r'"stablehlo\.sort"\((.*?)\) <\{dimension = (\d+)(.*?)\}\) : \((.*?)\) ->', text, re.S
    )
    assert bool(found) == bool(products) == sorts
    for operands, axis, comparison, types in found:
        # A radix sort needs one integer key, at most a 32-bit payload, and the last axis.
        key, *payload = re.findall(r"tensor<(.*?)>", types)
        assert len(operands.split(",")) <= 2 and all(kind.endswith("xi32") for kind in payload)
        assert re.search(r"xu?i(32|64)$", key) and int(axis) == key.count("x") - 1
        assert comparison.count("stablehlo.compare") == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["matching", "smooth", "constant"])
def test_the_fit_and_the_pairs_bootstrap_lower_for_cuda(data, method, dtype):
    with jax.enable_x64(dtype == np.float64):
        columns, key = [a.astype(dtype) for a in arrays(data)], jax.random.key(0)
        clusters = np.arange(900) % 50 if dtype == np.float32 else None

        def both(*columns):
            sample = core.prepare(*columns, clusters=clusters, trim=0.01)
            draws = core.pairs_bootstrap(
                core.draw_keys(key, np.arange(8)), sample, method, repeats=2
            )
            return core.estimate_att(key, *columns, method=method, clusters=clusters)[:4], draws[:]

        check_cuda(both, *columns)


def test_the_sharded_loops_lower_for_cuda(x64):
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()[:1]), ("draws",))
    n, rest = 200_000, (np.zeros(2, np.uint32), np.zeros(1, np.int32), np.int32(1))
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(n,), (n, 3), (n, 4), (n,)]]
    method, plan = METHODS["matching"], SplitPlan("crossfit")
    inputs = jax.eval_shape(
        lambda *columns: pairs_inputs(method.of(core.prepare(*columns), Options())), *shapes
    )
    loop = functools.partial(devices.draw_batches.function, lanes=16, mesh=mesh)
    check_cuda(functools.partial(loop, draw=bootstrap.PairsDraw(method, plan)), inputs, *rest)
    check_cuda(functools.partial(loop, draw=wild_draw), shapes[0], *rest, sorts=False)


def test_float32_draws_for_cuda_do_no_64_bit_work_on_the_rows(data):
    result = fit(data.assign(g=np.arange(900) % 50), cluster="g")
    with backend.on_cpu(batched=True), compiling.scope():
        work = bootstrap._work(result._analysis, bootstrap.Job("pairs", 2, 0, "float32"))
        loop = functools.partial(devices.draw_batches.function, draw=work.draw, lanes=16, mesh=None)
        rest = np.zeros(2, np.uint32), np.zeros(1, np.int32), np.int32(1)
        text = jax.export.export(jax.jit(loop), platforms=["cuda"])(work.data, *rest).mlir_module()
    assert "xf32>" in text and not re.search(r"\d{3}(x\d+)*x[fi]64>", text)


def test_a_forked_worker_is_refused_at_once():
    code = """
import multiprocessing, helpers, sattjax as sj
def work(seed):
    try:
        return helpers.fit(sj.simulate(900, seed=seed), method="smooth").estimate
    except sj.DataError as error:
        return str(error)
work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work, [1]).get(60))
"""
    assert re.search("forked.*spawn.*joblib", finish(start_python(code)))


@pytest.mark.slow
def test_the_users_default_device_runs_the_fit_the_draws_and_the_network(base):
    code = """
import json, jax
jax.config.update("jax_num_cpu_devices", 2)
import helpers, sattjax as sj
from sattjax._estimation import splits
from sattjax._runtime import compiling
seen, call = set(), compiling.Executable.__call__
def watched(self, *args):
    found = call(self, *args)
    seen.update(device.id for leaf in jax.tree.leaves(found) for device in leaf.devices())
    return found
compiling.Executable.__call__ = watched
def on(devices, job):
    seen.clear()
    found = job()
    assert seen == devices, seen
    return found
data = sj.simulate(900, "paper", 1)
result = helpers.fit(data)
with jax.default_device(jax.devices()[1]):
    pairs = on({1}, lambda: result.bootstrap(37, batch_size=3)).estimates.tolist()
    wild = on({1}, lambda: result.bootstrap(37, "wild")).estimates.tolist()
    on({1}, result.ite)
    splits.COMPILED_ROWS = 0
    helpers.assert_same(on({1}, lambda: helpers.fit(data)), result)
on({0, 1}, lambda: result.bootstrap(37, "wild"))
with jax.default_device("cpu"):
    on({0, 1}, lambda: result.bootstrap(37, "wild"))
print(json.dumps([jax.device_count(), pairs, wild]))
"""
    for _ in ("compiled", "read from the cache"):
        check(base, finish(start_python(code, JAX_PLATFORMS="cpu")), 2)

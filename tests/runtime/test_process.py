"""A call leaves the process as it found it, and says so clearly when the process has no room."""

import sys
import threading
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import rdrobust
import threadpoolctl

import sattjax as sj
from sattjax._display import progress
from sattjax._estimation import fitting
from sattjax._runtime import threads

from helpers import confounded, finish, fit, start_python


def process_state():
    blas = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    return list(warnings.filters), warnings.showwarning, sys.stdout, sys.stderr, blas


@pytest.mark.filterwarnings("ignore::sattjax.ModelWarning", "ignore::sattjax.OverlapWarning")
def test_fits_and_local_on_four_threads():
    data = confounded(1000)

    def work(_):
        result = sj.fit(data, "y", "q", "a + b", score_covariates="a + b + z", method="smooth")
        return result.estimate, result.local().estimate

    alone, before = work(0), process_state()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(16))) == [alone] * 16
    assert process_state() == before


def test_another_thread_prints_and_warns_while_rdrobust_runs(base, monkeypatch, capsys):
    def speak():
        print("printed elsewhere")
        warnings.warn("warned elsewhere", stacklevel=1)

    def interrupted(*args, real=rdrobust.rdrobust, **options):
        other = threading.Thread(target=speak)
        other.start()
        other.join()
        return real(*args, **options)

    monkeypatch.setattr(rdrobust, "rdrobust", interrupted)
    with pytest.warns(UserWarning, match="^warned elsewhere$"):
        base.local()
    assert capsys.readouterr().out == "printed elsewhere\n"


def test_the_progress_bar_leaves_the_streams_in_place(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    before = process_state()
    with progress.progress_bar(10, True) as report:
        report(1)
        assert process_state() == before


@pytest.mark.slow
def test_batched_draws_on_two_threads_finish():
    """Batched calls to LAPACK can each wait for a core that the other holds."""
    code = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp
from sattjax import core
data = core.simulate(jax.random.key(0), 3000, "paper")
sample = core.prepare(data.y, data.x, data.z, data.q)
keys = core.draw_keys(jax.random.key(1), jnp.arange(128))
def run(_):
    return core.pairs_bootstrap(keys, sample, "robust", batch_size=64).estimate.block_until_ready()
with ThreadPoolExecutor(2) as pool:
    first, *others = pool.map(run, range(8))
print(bool(jnp.isfinite(first).all()), all(bool((each == first).all()) for each in others))
"""
    assert finish(start_python(code)) == "True True\n"


def test_jaxs_guess_at_a_tpu_is_not_printed():
    code = """
import logging, warnings, sattjax as sj
from jax._src import hardware_utils
asked = []
hardware_utils.num_available_tpu_chips_and_device_id = lambda: asked.append(1) or (1, None)
warnings.simplefilter("ignore", sj.OverlapWarning)
result = sj.fit(sj.simulate(900), "y", "q", "x1 + x2 + x3", score_covariates="x1 + x2 + x3 + x4")
result.ite()
print(bool(asked), logging.getLogger("jax._src.xla_bridge").filters)
"""
    assert start_python(code).communicate(timeout=1800) == ("True []\n", "")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
def test_a_fit_too_large_for_the_ulimit_is_refused_before_it_starts():
    code = """
import resource, psutil, sattjax as sj
data = sj.simulate(1_000_000)
for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
    usual = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + 10**8, usual[1]))
    try:
        sj.fit(data, "y", "q", "x1 + x2 + x3 + x4")
    except sj.DataError as error:
        print(error)
    resource.setrlimit(kind, usual)
result = sj.fit(data[:900], "y", "q", "x1 + x2 + x3 + x4", method="smooth")
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 7 * 10**8, usual[1]))
try:
    result.bootstrap(2)
except sj.DataError as error:
    print(error)
"""
    *refusals, of_compiling = finish(start_python(code)).splitlines()
    assert len(refusals) == 2 and of_compiling.startswith("Compiling reserves about")
    assert all("1,000,000 rows needs about" in line and "ulimit" in line for line in refusals)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 bytes")])
def test_memory_that_runs_out_unforeseen_gives_the_same_refusal(data, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(fitting, "check_study", fail)
    with pytest.raises(sj.DataError, match=r"more memory than is free.*Use fewer rows"):
        fit(data)


@pytest.mark.parametrize("allowed", [0, 1, 3])
def test_each_item_is_done_once_however_many_threads_can_start(monkeypatch, allowed):
    started, done, start = [], [], threading.Thread.start

    def start_a_few(thread):
        if len(started) == allowed:
            raise RuntimeError("can't start new thread")
        started.append(start(thread))

    monkeypatch.setattr(threading.Thread, "start", start_a_few)
    results = threads.in_order(lambda item: done.append(item) or -item, iter(range(9)), 3)
    assert list(results) == [-item for item in range(9)] and sorted(done) == list(range(9))


def test_scipys_blas_is_limited_though_it_loads_during_a_call():
    code = """
import sys, warnings, sattjax as sj, threadpoolctl
from sattjax._runtime import backend
def counts():
    return [lib["num_threads"] for lib in threadpoolctl.threadpool_info()]
warnings.simplefilter("ignore")
(usual,) = set(counts())
sj.fit(sj.simulate(900), "y", "q", ["x1", "x2", "x3", "x4"], repeats=2)
assert str("scipy.linalg" in sys.modules) == sys.argv[1]
with backend.host_scope():
    import scipy.linalg
    assert set(counts()) == {1}, counts()
assert set(counts()) == {usual}, counts()
"""
    # A fit needs scipy.special alone, but in some versions of SciPy that imports scipy.linalg.
    probe = "import sys, scipy.special; print('scipy.linalg' in sys.modules)"
    comes_along = finish(start_python(probe)).strip()
    finish(start_python(code, comes_along, OPENBLAS_NUM_THREADS="2"))


def test_the_oldest_threadpoolctl_allowed_knows_the_blas_of_numpy_2():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    (bound,) = (d for d in project["project"]["dependencies"] if d.startswith("threadpoolctl"))
    assert tuple(map(int, bound.partition(">=")[2].split("."))) >= (3, 5)

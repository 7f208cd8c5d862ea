import gc
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from jax._src.config import persistent_cache_min_compile_time_secs

import sattjax as sj
from sattjax._estimation import noise
from sattjax._runtime import cache

from helpers import fit

matplotlib.use("agg")
settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# The quick tier is these files, less their slow tests and the few that compile or take seconds.
QUICK_FILES = {
    *("test_package", "test_released", "test_twins", "test_adaptive", "test_robust_method"),
    *("test_estimands", "test_outcomes", "test_by_score", "test_decisions", "test_cutoff_moves"),
    *("test_saving", "test_format_2", "test_format_3", "test_format_4", "test_anchored"),
}
NOT_QUICK = (
    *("the_core", "public_steps", "checkpoint", "format_1", "the_pooled_", "everything_works"),
    *("the_scholarship", "large_enough_for_threads", "[everyone", "its_twin[plain]"),
)


def pytest_configure(config):
    """The suite's processes share compiled code for one run, and leave the user's cache alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="sattjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["SATTJAX_CACHE"] = os.environ.get("SATTJAX_TEST_CACHE", folder.name)
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    use_both_caches(Path(os.environ["SATTJAX_CACHE"]))


def use_both_caches(folder):
    """What the tests compile themselves goes in JAX's cache, and the product's programs in ours.

    The product would leave them to JAX's. But ours is what users have, and it is shared with the
    processes that tests start, whose standard error JAX's would fill on some processors.
    """
    jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    fetch = cache.fetch

    def fetch_past_jaxs_cache(key, compile_now):
        with persistent_cache_min_compile_time_secs(float("inf")):
            return fetch(key, compile_now)

    cache.fetch, cache.jax_folder = fetch_past_jaxs_cache, lambda: None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "runtime":
            item.add_marker("runtime")
        costly = item.get_closest_marker("slow") or any(part in item.name for part in NOT_QUICK)
        if item.path.stem in QUICK_FILES and not costly:
            item.add_marker("quick")


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """JAX keeps all that the tests compile, and Linux ends a process at 65,530 memory maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def no_borrowing(monkeypatch):
    """The twins give a set of rows its own variance alone. test_small_sets.py checks the rest."""
    monkeypatch.setattr(noise.Noise, "_loan", lambda *_: noise.Loan())


@pytest.fixture(scope="session")
def _data():
    return sj.simulate(900, "paper", seed=1)


@pytest.fixture
def data(_data):
    """A fresh copy. Most tests use this size, so that they share compiled code."""
    return _data.copy()


@pytest.fixture(scope="session")
def base(_data):
    return fit(_data)


@pytest.fixture(scope="session")
def real_data():
    """Reads one of the public files that docs/validation.md describes."""
    folder = os.environ.get("SATTJAX_DATA")
    if not folder:
        pytest.skip("SATTJAX_DATA does not name a folder with the public data sets")
    return lambda name: Path(folder, name)


@pytest.fixture(scope="session")
def turkey(real_data):
    return pd.read_csv(real_data("turkey.csv"))

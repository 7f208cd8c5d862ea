import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import sattjax as sj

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


def pytest_configure(config):
    """The suite's processes share compiled code for one run, and leave the user's cache alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="sattjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["SATTJAX_CACHE"] = folder.name


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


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

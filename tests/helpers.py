"""Shorthand shared by the tests."""

import functools
import itertools
import os
import random
import subprocess
import sys
import time
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import sattjax as sj

FORMAT_1 = Path(__file__).parent / "data" / "format1"
FORMAT_2 = FORMAT_1.with_name("format2")
FORMAT_3 = FORMAT_1.with_name("format3")
FORMAT_4 = FORMAT_1.with_name("format4")
X = ["x1", "x2", "x3"]
Z = [*X, "x4"]
TURKEY = [
    *("vshr_islam1994", "partycount", "lpop1994", "merkezi", "merkezp", "subbuyuk", "buyuk"),
    *("ageshr19", "ageshr60", "sexr", "shhs"),
]


def fit(data, **options):
    """A quick fit of a simulated design. Small samples set off some warnings by chance."""
    defaults = {"outcome": "y", "score": "q", "covariates": X, "score_covariates": Z}
    if options.get("method", "matching") == "matching" and not {"split", "folds"} & set(options):
        defaults["repeats"] = 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.OverlapWarning)
        warnings.simplefilter("ignore", sj.ModelWarning)
        return sj.fit(data, **{**defaults, **options})


def confounded(n=3000, seed=0):
    """A score that covariates explain well, for ``fit_confounded``. The effect is 1."""
    rng = np.random.default_rng(seed)
    a, b, z = rng.normal(size=(3, n))
    eta = rng.uniform(-1.7, 1.7, n)
    q = 0.5 * a + 1.5 * z + eta
    y = (q >= 0) + a - b + eta + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "z": z, "q": q, "g": np.arange(n) % 30, "y": y})


def fit_confounded(data, **options):
    return fit(data, **{"covariates": "a + b", "score_covariates": "a + b + z", **options})


def rewrite(path, change):
    """Change the text of a saved file's manifest."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["sattjax.json"] = change(members["sattjax.json"].decode()).encode()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def fuzz_rounds(short):
    """Seeded generators: ``short`` of them, or as many as SATTJAX_FUZZ_SECONDS allows."""
    seconds, start = float(os.environ.get("SATTJAX_FUZZ_SECONDS", 0)), time.monotonic()
    for seed in itertools.count():
        if seed >= short and time.monotonic() - start > seconds:
            print(f"{seed:,} inputs")
            return
        yield random.Random(seed)


@functools.cache
def _quick_options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options)(1)
    except Exception:  # This version of XLA has only the newer emitters.
        del options["xla_cpu_use_fusion_emitters"]
    return options


def quick_jit(function, **options):
    """For checks that run once, where optimising the code would take longer than running it."""
    return jax.jit(function, compiler_options=_quick_options(), **options)


def assert_same(a, b, tolerance=1e-9):
    assert a.estimate == pytest.approx(b.estimate, abs=tolerance)
    assert a.std_error == pytest.approx(b.std_error, abs=tolerance)


def arrays(data):
    return data["y"].to_numpy(), data[X].to_numpy(), data[Z].to_numpy(), data["q"].to_numpy()


def discrete(n, seed):
    """A whole-number score and discrete covariates, so that residuals tie. The effect is 1."""
    rng = np.random.default_rng(seed)
    data = sj.simulate(n, "constant", seed)
    data[Z] = rng.integers(0, [2, 2, 3, 7], (n, 4)).astype(float)
    eta = rng.integers(-2, 3, n)
    data["q"] = 2 * data["x4"] - 6 + eta
    data["y"] = (data["q"] >= 0) + data["x1"] + data["x3"] + eta / 2 + rng.normal(0, 0.7, n)
    return data


def clustered(n, seed):
    """80 clusters that share shocks to the score, the outcome and the effect, which is 1."""
    rng, data = np.random.default_rng([seed, 2]), sj.simulate(n, "constant", seed)
    data["g"] = rng.integers(0, 80, n)
    shock, level, effect = rng.normal(size=(3, 80))[:, data["g"]]
    data["y"] -= data["q"] >= 0
    data[["x4", "q"]] = data[["x4", "q"]].add(shock, axis=0)
    data["y"] += (1 + 0.5 * effect) * (data["q"] >= 0) + 0.7 * level
    return data


def figures(result, alpha=0.05):
    return result.estimate, *result.confint(alpha)


def assert_rate(hits, rate):
    """The share of hits is within 3.3 standard errors of ``rate``, on either side."""
    hits = np.asarray(hits)
    assert abs(hits.mean() - rate) < 3.3 * np.sqrt(rate * (1 - rate) / hits.size), hits.mean()


def start_python(code, *args, **environment):
    """A new Python process that can import these helpers."""
    path = os.pathsep.join([os.path.dirname(__file__), os.environ.get("PYTHONPATH", "")])
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        env={**os.environ, "PYTHONPATH": path, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=1800)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output

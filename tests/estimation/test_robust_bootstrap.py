"""Both bootstraps count the drift, under each method that allows for it."""

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax import core
from sattjax._runtime import backend

from helpers import Z, arrays, finish, fit, quick_jit, start_python

RNG = np.random.default_rng(0)
DATA = sj.simulate(900, "curved", 1).assign(
    w=RNG.uniform(0.3, 3, 900), g=RNG.integers(0, 150, 900), level=RNG.integers(0, 5, 900)
)
DATA["took"], DATA["other"] = (DATA["q"] >= 0) & (RNG.random(900) < 0.8), np.arange(900) % 2 == 1
DATA["linear"] = DATA["y"] - 0.5 * DATA["x4"] ** 2
DATA["shocked"] = DATA["linear"] + RNG.normal(size=150)[DATA["g"]]
DATA["rounded"] = (DATA["q"] * 20).round() / 20 + 0.01
DATA["by score"] = DATA["linear"] + 0.5 * np.sin(1000 * DATA["rounded"])
DATA["chose"] = DATA["took"] | (RNG.random(900) < 0.02)
OPTIONS = {
    "drift": {"drift": 2},
    "comparison": {"comparison": "other", "weights": "w", "cluster": "g"},
    "no covariates": {"comparison": "other", "covariates": [], "score_covariates": None},
    "absorb": {"absorb": "level"},
    "fuzzy, everyone": {"treatment": "took", "fuzzy": True, "estimand": "ate", "outcome": "linear"},
    "adaptive": {"method": "adaptive", "outcome": "linear", "drift": 2},
    "adaptive, shocks": {
        "method": "adaptive",
        "outcome": "shocked",
        "cluster": "g",
        "weights": "w",
    },
    "adaptive, shocks by score": {"method": "adaptive", "outcome": "by score", "score": "rounded"},
    "adaptive, comparison": {"method": "adaptive", "comparison": "other"},
    "adaptive, two-sided": {
        "method": "adaptive",
        "treatment": "chose",
        "fuzzy": True,
        "outcome": "linear",
    },
}


def robust(**options):
    return fit(DATA, **{"covariates": Z, "method": "robust", **options})


def assert_like(result, estimates):
    """With 2,000 draws, a 2.5% quantile has a standard error of about 2% of the width."""
    ends, expected = np.quantile(estimates, [0.025, 0.975]), result.confint()
    assert ends == pytest.approx(expected, abs=0.1 * np.diff(expected)[0])


@pytest.mark.parametrize("kind", ["wild", "pairs"])
@pytest.mark.parametrize(
    "name", ["drift", *(pytest.param(name, marks=pytest.mark.slow) for name in list(OPTIONS)[1:])]
)
def test_the_interval_is_the_analytic_one(name, kind):
    result = robust(**OPTIONS[name])
    assert_like(result, result.bootstrap(2000, kind).estimates)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drift", "comparison"])
def test_the_tuned_draw_equals_the_plain_one_which_runs_batched(name):
    tuned = robust(**OPTIONS[name]).bootstrap(16).estimates
    with backend.on_cpu(batched=True):
        np.testing.assert_allclose(
            robust(**OPTIONS[name]).bootstrap(16).estimates, tuned, atol=1e-8
        )


@pytest.mark.parametrize("kind", ["wild", "pairs"])
def test_a_checkpoint_resumes_and_knows_its_drift(kind, tmp_path):
    result, path = robust(drift=2), tmp_path / "draws"
    result.bootstrap(10, kind, checkpoint=path)
    resumed = result.bootstrap(30, kind, checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates, result.bootstrap(30, kind).estimates)
    with pytest.raises(sj.DataError, match=r"drift=2\.0, not 1\.0"):
        robust().bootstrap(30, kind, checkpoint=path)


def in_the_core(keys, y, z, q):
    sample, out = core.prepare(y, z, z, q), core.robust_att(y, z, z, q)
    pairs = core.pairs_bootstrap(keys, sample, "robust", drift=2.0)
    wild = core.wild_bootstrap(keys, out.estimate, out.influence, sample=sample, drift=2.0)
    return pairs.estimate, wild.estimate


@pytest.mark.slow
def test_the_core_draws_as_the_front_does_and_lowers_for_cuda(x64):
    (y, _, z, q), result = arrays(DATA), robust(drift=2)
    keys = core.draw_keys(jax.random.key(0), np.arange(2000))
    pairs, wild = quick_jit(in_the_core)(keys, y, z, q)
    np.testing.assert_allclose(pairs[:20], result.bootstrap(20).estimates, atol=1e-8)
    assert_like(result, wild)
    assert jax.export.export(jax.jit(in_the_core), platforms=["cuda"])(keys, y, z, q).platforms == (
        "cuda",
    )


@pytest.mark.slow
def test_float32_draws_are_near_the_others():
    result = robust()
    differences = result.bootstrap(50, dtype="float32").estimates - result.bootstrap(50).estimates
    assert np.median(np.abs(differences)) < 0.05 * result.std_error


@pytest.mark.slow
def test_four_devices_draw_the_same():
    code = """
import jax, sattjax as sj
jax.config.update("jax_num_cpu_devices", 4)
result = sj.fit(sj.simulate(900, "curved", 1), "y", "q", "x1 + x2 + x3 + x4", method="robust")
print(*result.bootstrap(12).estimates, *result.bootstrap(12, "wild").estimates)
"""
    found = np.array(finish(start_python(code)).split(), float)
    expected = [robust().bootstrap(12, kind).estimates for kind in ("pairs", "wild")]
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-9)

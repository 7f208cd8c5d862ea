"""Tiles of draws equal the plain draw, which refits each resample with the estimator itself."""

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax import core
from sattjax._runtime import backend
from sattjax.core._methods.regressions import SmoothFit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N = 900
DESIGNS = {
    "plain": {},
    "weights and clusters": {"weights": "w", "cluster": "school"},
    "discrete, with shocks": {"score": "grade", "outcome": "shocked"},
    "comparison rows": {"comparison": "earlier"},
    "fuzzy, on everyone": {"treatment": "took", "fuzzy": True, "estimand": "ate"},
    "lost rank, on the untreated": {"covariates": ["x1", "x2", "rare"], "estimand": "atu"},
    "few treated, trimmed": {"cutoff": 3.2, "trim": 0.05},
}


@pytest.fixture(scope="module")
def frame():
    data, rng = sj.simulate(N, seed=3), np.random.default_rng(0)
    grade, school = np.floor(3 * data.q) + 0.5, rng.integers(60, size=N)
    return data.assign(
        y=data.y + rng.normal(size=60)[school],
        w=rng.uniform(0.2, 3, N),
        school=school,
        grade=grade,
        shocked=data.y + np.sin(40 * grade),
        earlier=rng.random(N) < 0.4,
        took=(data.q > 0) & (rng.random(N) < 0.8),
        rare=np.isin(np.arange(N), np.flatnonzero(data.q > 0)[:2])
        + (np.arange(N) == data.q.argmin()),
    )


def fit(frame, method, **options):
    usual = {"outcome": "y", "score": "q", "covariates": ["x1", "x2", "x3"]}
    return sj.fit(frame, **(usual | options), score_covariates=["x1", "x4"], method=method)


def plain_draws(monkeypatch, frame, method, count, **options):
    with monkeypatch.context() as patch:
        patch.setattr(SmoothFit, "arrange", classmethod(lambda cls, parts, pad: parts))
        return fit(frame, method, **options).bootstrap(count).estimates


CASES = [
    *(("adaptive", design) for design in DESIGNS),
    *(("anchored", design) for design in list(DESIGNS)[1:6]),
    ("robust", "discrete, with shocks"),
    ("robust", "lost rank, on the untreated"),
    ("smooth", "weights and clusters"),
    ("smooth", "fuzzy, on everyone"),
    ("smooth", "lost rank, on the untreated"),
]


@pytest.mark.parametrize(
    ("method", "design"),
    [pytest.param(*case, marks=() if case == CASES[1] else pytest.mark.slow) for case in CASES],
)
def test_tiles_give_the_plain_draws(frame, monkeypatch, method, design):
    tiled = fit(frame, method, **DESIGNS[design]).bootstrap(40).estimates
    plain = plain_draws(monkeypatch, frame, method, 40, **DESIGNS[design])
    np.testing.assert_allclose(tiled, plain, rtol=0, atol=1e-9)


def test_draws_are_the_same_in_any_batch_and_after_resuming(frame, tmp_path):
    result = fit(frame, "adaptive", **DESIGNS["weights and clusters"])
    whole = result.bootstrap(100).estimates
    np.testing.assert_array_equal(result.bootstrap(100, batch_size=7).estimates, whole)
    result.bootstrap(45, checkpoint=tmp_path / "draws")
    resumed = result.bootstrap(100, checkpoint=tmp_path / "draws")
    np.testing.assert_array_equal(resumed.estimates, whole)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["anchored", "adaptive", "smooth"])
def test_an_accelerators_path_and_single_precision(frame, method):
    result = fit(frame, method, **DESIGNS["weights and clusters"])
    whole = result.bootstrap(40).estimates
    with backend.on_cpu(batched=True):
        batched = result.bootstrap(40, batch_size=12).estimates
    np.testing.assert_allclose(batched, whole, rtol=0, atol=1e-9)
    single = result.bootstrap(40, dtype="float32").estimates
    np.testing.assert_allclose(single, whole, rtol=0, atol=0.01 * whole.std())


@pytest.mark.slow
def test_the_cores_tiles_have_a_gradient(x64):
    data, keys = core.simulate(jax.random.key(0), 400), jax.random.split(jax.random.key(1), 3)

    @jax.jit
    def total(y):
        sample = core.prepare(y, data.x, data.z, data.q)
        return core.pairs_bootstrap(keys, sample, "smooth").estimate.sum()

    # The draws are linear in the outcome, so the gradient gives them back.
    assert jax.grad(total)(data.y) @ data.y == pytest.approx(float(total(data.y)), abs=1e-8)

"""What the draws are, and that they depend on the seed and their number alone."""

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax import core
from sattjax._runtime import threads
from sattjax.core._sample import folds

import twin
from helpers import arrays, discrete, fit, quick_jit

kinds = pytest.mark.parametrize("kind", ["pairs", "wild"])


def assert_spread(boot, expected, slack):
    """Within the sampling error of a standard deviation, plus a stated slack."""
    tolerance = 3.3 / np.sqrt(2 * len(boot.estimates)) + slack
    assert boot.std_error == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_a_pairs_draw_is_the_estimator_on_a_resample(data, tied, weighted, x64):
    data = discrete(900, 0) if tied else data
    weight = np.random.default_rng(0).uniform(0.5, 2, 900) if weighted else np.ones(900)
    boot = fit(data.assign(w=weight), weights="w" if weighted else None).bootstrap(3, seed=5)
    sample = quick_jit(core.prepare)(*arrays(data), 0.0, weight)
    keys = core.draw_keys(jax.random.key(5), np.arange(3))
    for key, found in zip(keys, boot.estimates, strict=True):
        stored = jax.jit(folds.resample)(key, sample.strata, np.arange(900))[0]
        rows = np.asarray(sample.order)[stored]
        parts = (a[rows] for a in arrays(data))
        assert found == pytest.approx(
            twin.matching(*parts, np.arange(900) % 3, weight=weight[rows]), abs=1e-8
        )
    vmapped = quick_jit(core.pairs_bootstrap)(keys, sample)
    np.testing.assert_allclose(vmapped.estimate, boot.estimates, atol=1e-9)


def test_a_large_pairs_draw_is_the_estimator_on_a_resample(x64):
    data = sj.simulate(140_000, "paper", 3)
    result, (y, x, z, q) = fit(data, split="single"), arrays(data)
    sample, key = result._analysis.estimator.arms[0].sample, core.draw_keys(jax.random.key(0), 1)
    stored = np.asarray(jax.jit(folds.resampled_folds, static_argnums=2)(key, sample, 3))
    rows = [np.asarray(sample.order)[line[line >= 0]] for line in stored]
    expected = twin.matching_untied(y, x, z, q, *rows)
    assert result.bootstrap(2).estimates[1] == pytest.approx(expected, abs=1e-8)


def test_a_fit_does_not_depend_on_the_cores(monkeypatch):
    def on(cores):
        monkeypatch.setattr(threads, "cores", lambda *_: cores)
        return fit(sj.simulate(13_000), repeats=11).rows()

    assert on(1).equals(on(5))


@kinds
def test_draws_do_not_depend_on_batches_threads_or_their_number(base, kind, monkeypatch):
    draws = base.bootstrap(50, kind).estimates
    np.testing.assert_array_equal(base.bootstrap(23, kind, batch_size=7).estimates, draws[:23])
    monkeypatch.setattr(threads, "cores", lambda *_: 5)
    np.testing.assert_array_equal(base.bootstrap(50, kind).estimates, draws)
    assert not np.isin(base.bootstrap(50, kind, seed=1).estimates, draws).any()


@kinds
def test_row_order_does_not_matter(data, base, kind):
    shuffled = fit(data.sample(frac=1, random_state=0)).bootstrap(20, kind)
    np.testing.assert_allclose(shuffled.estimates, base.bootstrap(20, kind).estimates, atol=1e-9)


def test_wild_matches_the_standard_error(base):
    boot = base.bootstrap(20_000, "wild")
    assert_spread(boot, base.std_error, 0)
    assert boot.estimates.mean() == pytest.approx(base.estimate, abs=3.3 * base.std_error / 141)
    assert boot.confint() == pytest.approx(base.confint(), abs=0.1 * base.std_error)


def test_wild_signs_are_shared_within_clusters():
    keys = core.draw_keys(jax.random.key(0), np.arange(64))
    draws = core.wild_bootstrap(
        keys, 10.0, np.array([1.0, 2, 4]), np.array([0, 0, 1]), batch_size=5
    )
    assert set(draws.estimate.tolist()) == {3, 9, 11, 17}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["matching", "smooth", "constant"])
def test_cluster_bootstraps_agree_with_the_cluster_error(data, method):
    rng = np.random.default_rng(0)
    data["g"], data["w"] = rng.integers(0, 100, 900), rng.uniform(0.5, 2, 900)
    data["y"] += 2 * rng.normal(size=100)[data["g"]] * (data["q"] >= 0)
    result = fit(data, method=method, cluster="g", weights="w")
    assert result.std_error > 1.3 * fit(data, method=method, weights="w").std_error
    assert_spread(result.bootstrap(2000, "wild"), result.std_error, 0)
    boot = result.bootstrap(400)
    assert boot.n_failed == 0
    assert_spread(boot, result.std_error, 0.05)


def test_repeats_narrow_the_pairs_interval_and_the_summary_says_so():
    result = fit(sj.simulate(900, "constant", 0), repeats=8)
    one, many = result.bootstrap(400), result.bootstrap(400, repeats=8)
    assert many.std_error < 0.9 * one.std_error
    assert "wider than the fit's" in " ".join(one.summary().split())
    assert "wider" not in many.summary()


@kinds
def test_float32_is_close(base, kind):
    exact, rough = (base.bootstrap(200, kind, dtype=name) for name in ("float64", "float32"))
    errors = np.abs(rough.estimates - exact.estimates)
    assert 0 < np.median(errors) < 1e-4 * exact.std_error
    assert rough.std_error == pytest.approx(exact.std_error, rel=0.01)


def test_progress_goes_to_standard_error(base, capsys):
    base.bootstrap(50, "wild", progress=True)
    printed = capsys.readouterr()
    assert "50 of 50 draws" in printed.err and printed.out == ""
    base.bootstrap(50, "wild")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 1},
        {"kind": "wlid"},
        {"kind": "wild", "repeats": 2},
        {"batch_size": 0},
        {"dtype": "int8"},
    ],
)
def test_bad_options(base, options):
    with pytest.raises(sj.DataError, match=list(options)[-1]):
        base.bootstrap(**options)


@pytest.fixture
def compiled():
    """The names of the functions compiled from here on."""
    names = []

    def listen(event, *_, fun_name="", **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_similar_sizes_and_models_share_compiled_code(base, compiled):
    base.bootstrap(10), base.bootstrap(10, "wild")
    compiled.clear()
    for n, x in ((700, ["x1", "x3"]), (850, ["x2"]), (1024, [])):
        options = {"covariates": x, "score_covariates": [*x, "x4"], "repeats": n // 100}
        result = fit(sj.simulate(n, seed=n), **options, seed=n)
        result.bootstrap(n // 10, seed=n), result.bootstrap(n, "wild")
    assert compiled == []
    jax.jit(lambda x: x + 1)(1)
    assert compiled


def test_a_small_fit_and_its_checks_compile_nothing(compiled):
    data = sj.simulate(1300).assign(w=2.0, g=np.arange(1300) % 50)
    for options in ({}, {"covariates": ["x1"], "trim": 0.01}, {"weights": "w", "cluster": "g"}):
        result = fit(data, **options)
        result.summary(), result.diagnostics(), result.placebo(), result.coefficients()
        result.effect_by(data["x1"] > 0), result.ite("spline").effect_interval(data[:0])
    assert compiled == []


def test_the_summary_says_when_the_draws_are_too_few_for_its_level(base):
    draws = base.bootstrap(100, "wild")
    assert "too few" not in draws.summary()
    assert "100 draws are too few for this interval" in draws.summary(0.01)

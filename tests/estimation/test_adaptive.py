"""The adaptive method and the pooled estimate."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj
from sattjax import core
from sattjax._runtime import threads

import drift_twin
import twin
from helpers import X, Z, assert_rate, figures, fit, quick_jit

RNG = np.random.default_rng(0)
DATA = sj.simulate(900, "curved", 1).assign(
    w=RNG.uniform(0.3, 3, 900), g=RNG.integers(0, 60, 900), level=RNG.integers(0, 5, 900)
)
DATA["took"] = (RNG.random(900) < 0.1 + 0.7 * (DATA["q"] >= 0)) * 1.0
DATA["other"] = np.arange(900) % 2 == 1
DATA["half"] = DATA["x1"] > 0
DATA["shocked"] = DATA["y"] + RNG.normal(size=60)[DATA["g"]]
DATA["rounded"] = (DATA["q"] * 20).round() / 20 + 0.01
DATA["by score"] = DATA["y"] + 0.5 * RNG.normal(size=400)[(DATA["rounded"] * 20 + 200).astype(int)]
DATA["school"] = DATA["q"].rank().astype(int) // 12
DATA["by school"] = DATA["y"] + 0.5 * RNG.normal(size=100)[DATA["school"]]
DESIGNS = {
    "plain": {},
    "another covariate of the score": {"covariates": X},
    "no covariates": {"covariates": [], "score_covariates": []},
    "weights and clusters": {"outcome": "shocked", "weights": "w", "cluster": "g"},
    "shocks at each score": {"outcome": "by score", "score": "rounded"},
    "a score for each school": {"outcome": "by school", "cluster": "school"},
    "trimmed": {"trim": 0.05},
}
FIGURES = ["estimate", "conf.low", "conf.high"]
pytestmark = pytest.mark.filterwarnings("ignore:There are only:sattjax.DataWarning")


def adaptive(data=DATA, **options):
    return fit(data, **{"covariates": Z, "method": "adaptive", **options})


def dense(options):
    def column(option):
        return DATA[options[option]].to_numpy() if option in options else None

    x, z = (DATA[options.get(role, Z)].to_numpy() for role in ("covariates", "score_covariates"))
    rows = twin.Controls(
        x,
        z,
        DATA[options.get("score", "q")].to_numpy(),
        column("weights"),
        clusters=column("cluster"),
        trim=options.get("trim"),
        comparison=column("comparison"),
    )
    return rows, DATA[options.get("outcome", "y")].to_numpy()


@pytest.mark.parametrize("name", [*DESIGNS, "comparison rows"])
def test_it_equals_its_twin(name):
    options = DESIGNS.get(name, {"comparison": "other"})
    expected = drift_twin.adaptive(
        *dense(options), clustered="cluster" in options, drift=2, alpha=0.1
    )
    assert figures(adaptive(drift=2, **options), 0.1) == pytest.approx(expected, abs=1e-8)
    assert figures(adaptive(**options).robust(2), 0.1) == pytest.approx(expected, abs=1e-8)


def test_a_band_equals_its_twin():
    expected = drift_twin.adaptive(*dense({}), among=DATA["q"].to_numpy() < 0.5)
    assert figures(adaptive().move_cutoff(0.5)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
def test_the_pooled_estimate_equals_its_twin(options):
    expected = drift_twin.pooled(*dense(options), clustered="cluster" in options)
    assert figures(adaptive(**options).pooled()) == pytest.approx(expected, abs=1e-8)


@given(st.sampled_from(list(DESIGNS)[:-1]), st.floats(-3, 3), st.floats(0.1, 20))
def test_a_function_of_the_score_added_to_the_treated_moves_it_by_its_mean(name, size, pace):
    options = DESIGNS[name]
    outcome, q = options.get("outcome", "y"), DATA[options.get("score", "q")]
    added = (q >= 0) * size * (np.sin(pace * q) + q**2)
    moved = adaptive(DATA.assign(**{outcome: DATA[outcome] + added}), **options)
    mean = np.average(added, weights=(q >= 0) * DATA.get(options.get("weights"), 1))
    assert moved.estimate - adaptive(**options).estimate == pytest.approx(mean, abs=1e-9)


def test_the_other_methods_refuse_to_do_without_covariates_and_name_it():
    for method in ("matching", "smooth", "constant", "robust"):
        with pytest.raises(sj.DataError, match="method='anchored', which needs none"):
            sj.fit(DATA, "y", "q", method=method)


OPTIONS = {
    **DESIGNS,
    "absorb and two ways": {"absorb": "level", "cluster": ["g", "level"], "outcome": "shocked"},
    "everyone, with no covariates": {"estimand": "ate", "covariates": [], "score_covariates": []},
    "untreated": {"estimand": "atu"},
    "fuzzy": {"treatment": "took", "fuzzy": True},
    "comparison rows alone": {"comparison": "other", "covariates": [], "score_covariates": []},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_everything_that_follows_a_fit_follows_it(options, tmp_path):
    result = adaptive(**options)
    result.save(tmp_path / "fit", columns=["half"])
    for each in (result, sj.load(tmp_path / "fit")):
        assert figures(each.robust()) == figures(result)
        last = each.effect_by_score(3, cumulative=True).iloc[-1]
        assert tuple(last[FIGURES]) == pytest.approx(figures(result), rel=1e-6)
        groups = each.effect_by("half")
        assert groups["estimate"].min() < result.estimate < groups["estimate"].max()
        assert each.summary() == result.summary() and "Adaptive" in each.summary()
    assert np.isfinite(result.coefficients().query("term != 'gamma[Intercept]'")["estimate"]).all()
    assert result.diagnostics().effective_controls > 1
    assert "Adaptive estimate" in result.plot_sensitivity().get_legend_handles_labels()[1]
    assert result.plot_drift().lines
    plt.close("all")


def test_several_outcomes_are_their_single_fits():
    outcomes = ["y", "shocked", "took"]
    fits = adaptive(outcome=outcomes, cluster="g")
    for name in outcomes:
        assert figures(fits[name]) == pytest.approx(figures(adaptive(outcome=name, cluster="g")))


def test_absorbing_is_as_dummies():
    absorbed = adaptive(absorb="level")
    dummies = adaptive(**dict.fromkeys(["covariates", "score_covariates"], "x1+x2+x3+x4+C(level)"))
    assert absorbed.estimate == pytest.approx(dummies.estimate, abs=1e-8)
    assert absorbed.pooled().estimate == pytest.approx(dummies.pooled().estimate, abs=1e-8)


def test_the_pooled_estimate_states_its_assumption_and_is_never_the_headline():
    result = adaptive()
    assert "assumes that the effect varies smoothly" in repr(result.pooled())
    assert isinstance(result.pooled(), sj.Contrast)
    assert "method='anchored'" in result.summary() and "ooled" not in result.summary()
    assert figures(fit(DATA, covariates=Z).pooled()) == pytest.approx(figures(result.pooled()))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"estimand": "ate"}, "estimate of the ATT"),
        ({"treatment": "took", "fuzzy": True}, "fuzzy design"),
        ({"comparison": "other"}, "Comparison rows show the drift"),
        ({"cutoff": DATA["q"].nlargest(10).min()}, "needs 24 of them; there are 10"),
    ],
)
def test_pooling_is_refused_with_the_reason(options, reason):
    with pytest.raises(sj.DataError, match=reason):
        adaptive(**options).pooled()


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_the_pooled_estimate_follows_the_outcomes_units(scale):
    scaled = adaptive(DATA.assign(y=DATA["y"] * scale)).pooled()
    assert np.divide(figures(scaled), scale) == pytest.approx(figures(adaptive().pooled()))


def test_the_pooled_interval_widens_where_the_effect_varies():
    data = sj.simulate(3000, "constant")
    flat, sloped = (
        np.ptp(adaptive(data.assign(y=data["y"] + slope * data["q"].clip(0))).pooled().confint())
        for slope in (0, 1)
    )
    assert 1.5 * flat < sloped and flat < 0.7 * np.ptp(adaptive(data).confint())


def test_with_no_drift_the_pooled_sampling_error_is_real():
    """Uneven weights, clusters and noise. With drift=0 the 50% interval may only be too wide."""

    def covers(seed):
        rng, data = np.random.default_rng(seed), sj.simulate(1200, "constant", seed)
        data = data.assign(g=np.arange(1200) % 60, w=rng.lognormal(0, 0.7, 1200))
        data["y"] += rng.normal(size=60)[data["g"]] * (1 + (data["q"] >= 0))
        found = adaptive(data, weights="w", cluster="g", drift=0).pooled()
        return abs(found.estimate - 1) < 0.674 * found.std_error

    assert_rate([covers(seed) for seed in range(120)], 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["no covariates", "weights and clusters", "shocks at each score"])
def test_the_core_agrees_and_has_the_right_gradient(name, x64):
    options, direction = DESIGNS[name], RNG.normal(size=900)
    (rows, y), result = dense(options), adaptive(**options)
    clusters = DATA[options["cluster"]].to_numpy() if "cluster" in options else None

    def found(y):
        x, given = rows.covariates, {"clusters": clusters, "method": "adaptive"}
        out = core.robust_att(y, x, x, rows.q, weights=rows.weight, **given)
        return jax.numpy.stack([out.estimate, out.conf_low, out.conf_high])

    values, slopes = quick_jit(lambda y: jax.jvp(found, (y,), (direction,)))(y)
    np.testing.assert_allclose(values, figures(result), atol=1e-8)
    outcome = options.get("outcome", "y")
    with warnings.catch_warnings(action="ignore"):
        up, down = (
            np.array(figures(adaptive(DATA.assign(**{outcome: y + step * direction}), **options)))
            for step in (1e-5, -1e-5)
        )
    np.testing.assert_allclose(slopes, (up - down) / 2e-5, atol=1e-6)


@pytest.mark.slow
def test_the_core_has_finite_gradients_in_every_input_in_float32():
    data = core.simulate(jax.random.key(0), 900, "constant")

    def estimate(*columns):
        return core.estimate_att(jax.random.key(0), *columns, method="adaptive").estimate

    value, slopes = quick_jit(jax.value_and_grad(estimate, (0, 1, 2, 3)))(*data[:4])
    frame = {"y": data.y, "q": data.q, **dict(zip(Z, data.z.T, strict=True))}
    assert value == pytest.approx(fit(frame, method="adaptive").estimate, abs=1e-3)
    assert all(np.isfinite(slope).all() and slope.any() for slope in slopes)


@pytest.mark.parametrize("drift", [0, 1, 2.5])
@pytest.mark.parametrize("method", ["adaptive", "robust"])
def test_the_interval_kept_from_fitting_is_that_of_a_new_search(method, drift):
    result = fit(DATA, method=method, drift=drift, cluster="g")
    searched = result.sensitivity([drift])[["conf.low", "conf.high"]].to_numpy()[0]
    np.testing.assert_array_equal(result.confint(), searched)
    assert result.std_error == pytest.approx(np.ptp(searched) / 3.919927969, rel=1e-9)
    assert np.ptp(result.confint(0.5)) < 0.5 * np.ptp(searched)


def test_a_fit_large_enough_for_threads_gives_one_cores_numbers_and_refusals(monkeypatch):
    data = sj.simulate(80_000).assign(other=np.arange(80_000) % 3 == 0)
    summaries = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda *_, count=count: count)
        result = fit(data, method="adaptive", comparison="other")
        summaries.append((result.estimate, result.confint(), result.summary()))
        with pytest.raises(sj.DataError, match="'copy' is the score under another name"):
            fit(data.assign(copy=data["q"]), method="adaptive", covariates=["copy"], trim=0.4)
    assert summaries[0] == summaries[1]


def test_intervals_and_p_values_do_not_depend_on_the_threads_of_blas():
    # Two arms multiply the mixture's components, to so many that BLAS would split their sums.
    result, found = fit(DATA, method="adaptive", estimand="ate", cluster="g"), []
    for count in (1, 2):
        with threadpoolctl.threadpool_limits(count):
            intervals = [result.confint(alpha) for alpha in np.linspace(0.01, 0.5, 12)]
            found.append((result.p_value, intervals))
    assert found[0] == found[1]

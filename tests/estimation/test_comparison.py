"""Comparison rows: those that the rule did not apply to."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj
from sattjax import core

import twin
from helpers import Z, arrays, figures, fit, quick_jit

RNG = np.random.default_rng(0)
DATA = sj.simulate(900, "comparison", 1).assign(
    w=RNG.uniform(0.3, 3, 900), g=RNG.integers(0, 60, 900), level=RNG.integers(0, 5, 900)
)
DATA["keep"], DATA["t"] = DATA["q"].abs() > 0.2, (DATA["q"] >= 0) & ~DATA["comparison"]
DATA["took"] = DATA["t"] & (RNG.random(900) < 0.8)
OPTIONS = {
    "plain": {},
    "weights, clusters and subset": {"weights": "w", "cluster": "g", "subset": "keep"},
    "no covariates": {"covariates": [], "score_covariates": None},
    "absorb": {"absorb": "level"},
    "fuzzy": {"treatment": "took", "fuzzy": True},
}
METHODS = ["matching", "smooth", "constant", "robust"]


def compared(data=DATA, **options):
    return fit(data, **{"covariates": Z, "method": "robust", "comparison": "comparison", **options})


def dense(name):
    names, options = [] if name == "no covariates" else Z, OPTIONS[name]
    return twin.Controls(
        *(DATA[columns].to_numpy(float) for columns in (names, names, "q")),
        weight=DATA["w"].to_numpy() if "weights" in options else None,
        clusters=DATA["g"].to_numpy() if "cluster" in options else None,
        used=DATA["keep"].to_numpy() if "subset" in options else True,
        comparison=DATA["comparison"].to_numpy(),
    )


@pytest.mark.parametrize("name", list(OPTIONS)[:3])
def test_it_equals_its_twin(name):
    expected = dense(name).robust(DATA["y"].to_numpy(), drift=1.5)
    assert figures(compared(drift=1.5, **OPTIONS[name])) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_its_groups_equal_their_twins():
    large = (DATA["x1"] > 0).to_numpy()
    expected = dense("plain").robust(DATA["y"].to_numpy(), large, groups=[~large, large])
    found = compared().effect_by(large).loc[1, ["estimate", "conf.low", "conf.high"]]
    assert tuple(found) == pytest.approx(expected, abs=1e-8)


def test_the_smooth_method_equals_its_twin():
    expected = dense("plain").smooth_weights() @ DATA["y"]
    assert compared(method="smooth").estimate == pytest.approx(expected, abs=1e-8)


@given(st.floats(-100, 100), st.sampled_from(METHODS))
def test_a_constant_added_to_their_outcomes_changes_nothing(added, method):
    moved = DATA.assign(y=DATA["y"] + added * DATA["comparison"])
    before, after = (compared(data, method=method) for data in (DATA, moved))
    assert figures(after) == pytest.approx(figures(before), abs=1e-8)
    assert figures(after.robust()) == pytest.approx(figures(before.robust()), abs=1e-8)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_it_combines_with_the_other_options_and_is_saved(options, tmp_path):
    result = compared(**options)
    low, high = result.confint()
    assert low < (1.25 if "fuzzy" in options else 1) < high and high - low < 2.5
    assert result.n_treated == (DATA["t"] & (DATA["keep"] | ("subset" not in options))).sum()
    result.save(tmp_path / "fit", columns=["x1"])
    loaded, large = sj.load(tmp_path / "fit"), (DATA["x1"] > 0)[result.rows().index].to_numpy()
    table = loaded.effect_by(large)
    assert figures(loaded) == figures(result) and table["n.treated"].sum() == result.n_treated
    assert table["estimate"].to_numpy() == pytest.approx(
        result.effect_by(DATA["x1"] > 0)["estimate"]
    )


def test_every_way_to_give_them_agrees():
    expected, flags = figures(compared()), DATA["comparison"]
    data = DATA.assign(cohort=np.where(flags, 2019, 2020), t=DATA["t"].where(~flags))
    for options in (
        {"comparison": "cohort == 2019"},
        {"comparison": flags.to_numpy()},
        {"covariates": [*Z, "cohort"], "score_covariates": None},
        {"treatment": "t"},
    ):
        assert figures(compared(data, **options)) == pytest.approx(expected, abs=1e-8)


def test_without_covariates_a_subset_is_a_filter_and_absorbing_them_changes_nothing():
    plain = OPTIONS["no covariates"]
    expected = figures(compared(DATA.query("q < 1"), **plain))
    for options in ({}, {"absorb": "comparison"}, {"covariates": "C(comparison)"}):
        found = compared(subset="q < 1", **{**plain, **options})
        # A fixed effect's leverage is counted apart from the other terms', to a few digits.
        assert figures(found) == pytest.approx(expected, abs=1e-4 if "absorb" in options else 1e-8)
    with pytest.raises(sj.DataError, match="robust"):
        compared(absorb="comparison", method="smooth", **plain)


def test_individual_effects_need_no_indicator_in_new_rows(tmp_path):
    model, rows = compared().ite("spline"), DATA[DATA["t"]].drop(columns="comparison")
    low, high = model.effect_interval(rows)
    assert np.mean((low < 1) & (high > 1)) > 0.9 and model.validate().p_value > 0.05
    assert model.effect(rows).mean() == pytest.approx(compared().estimate)
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(sj.load(tmp_path / "model").effect_interval(rows), (low, high))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"comparison": "q < 99"}, "picks all 900 rows"),
        ({"comparison": "comparison & (q < 0)"}, "one side of the cutoff only"),
        ({"comparison": "comparison & (q > 0)"}, "one side of the cutoff only"),
        ({"subset": "~comparison"}, "picks none"),
        ({"comparison": "x1 > 0", "treatment": "t"}, "comparison rows were treated"),
        ({"comparison": "x1 > 0", **OPTIONS["fuzzy"]}, "comparison rows were treated"),
        ({"comparison": "level"}, "comparison must be True or False"),
        ({"estimand": "atu"}, "only untreated ones"),
        ({**OPTIONS["no covariates"], "method": "smooth"}, "robust"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sj.DataError, match=message):
        compared(**options)


def test_they_stay_put_when_the_cutoff_moves():
    result = compared()
    assert result.move_cutoff(0.5).n_rows == (DATA["t"] & (DATA["q"] < 0.5)).sum()
    with pytest.raises(sj.DataError, match="fewer are treated"):
        result.move_cutoff(-0.5)


def test_groups_that_diverge_before_the_cutoff_widen_it_and_warn():
    data = sj.simulate(6000, "comparison", 2)
    apart = data.assign(y=data["y"] + ~data["comparison"] * 0.4 * np.sin(2 * data["q"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel = sj.fit(data, "y", "q", Z, method="robust", comparison="comparison")
    with pytest.warns(sj.ModelWarning, match="do not run parallel"):
        diverging = sj.fit(apart, "y", "q", Z, method="robust", comparison="comparison")
    assert diverging.std_error > 2 * parallel.std_error


@pytest.mark.slow
def test_it_sees_a_bend_that_begins_past_the_cutoff():
    """It is meant to be cautious, so the other side is bounded by its width."""
    samples = [sj.simulate(6000, "comparison", seed) for seed in range(40)]
    low, high = np.array([compared(data).confint() for data in samples]).T
    assert np.mean((low < 1) & (high > 1)) >= 0.93 and np.median(high - low) < 0.5
    assert compared(samples[0].query("~comparison"), comparison=None).confint()[0] > 1


@pytest.mark.slow
@pytest.mark.parametrize("names", [Z, []], ids=["covariates", "none"])
def test_the_core_agrees_and_has_the_right_gradient(x64, names):
    (y, _, _, q), flags = arrays(DATA), DATA["comparison"].to_numpy()
    z = DATA[names].to_numpy(float)

    def ends(y):
        out = core.robust_att(y, z, z, q, comparison=flags)
        return out.conf_low, out

    run, step = quick_jit(jax.value_and_grad(ends, has_aux=True)), 1e-6 * RNG.normal(size=900)
    (_, out), slope = run(y)
    front = compared(covariates=names, score_covariates=None)
    assert (out.estimate, out.conf_low, out.conf_high) == pytest.approx(figures(front), abs=1e-8)
    change = float(run(y + step)[0][0] - run(y - step)[0][0]) / 2
    assert float(slope @ step) == pytest.approx(change, rel=1e-4)


@pytest.mark.slow
def test_matching_in_the_core_agrees(x64):
    y, _, z, q = arrays(DATA)
    flags = DATA["comparison"].to_numpy()
    run = quick_jit(lambda key: core.estimate_att(key, y, z, z, q, repeats=4, comparison=flags))
    assert run(jax.random.key(0)).estimate == pytest.approx(compared(method="matching").estimate)
    with pytest.raises(ValueError, match="Only method='robust'"):
        core.estimate_att(jax.random.key(0), y, z[:, :0], z[:, :0], q, comparison=flags)

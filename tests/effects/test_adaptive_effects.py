"""Shrunk effects, their importance, validation over several halvings, and whom to treat."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, Ridge

import sattjax as sj

from functions import line
from helpers import FORMAT_2, FORMAT_3, X, clustered, discrete, fit


def linear(seed, n=3000, spread=0.0, drift=0.0):
    """The effect is 1 + spread * x2, and the slope of x1 may drift along the score."""
    data = sj.simulate(n, "constant", seed)
    data["effect"] = 1 + spread * data["x2"]
    data["y"] += drift * data["x1"] * data["q"] + (data["effect"] - 1) * (data["q"] >= 0)
    return data


def treated(data):
    return data[data["q"] >= 0]


def adaptive(data, **options):
    return fit(data, method="adaptive", **options)


@pytest.fixture(scope="module")
def varying():
    data = linear(0, spread=1.0)
    return data, adaptive(data).ite("spline")


@pytest.mark.parametrize("learner", ["spline", Ridge(), "mlp"], ids=str)
def test_drift_is_shrunk_away_and_a_real_effect_is_kept(learner):
    def errors(data):
        rows = treated(data)
        models = (fit(data, method=name).ite(learner) for name in ("adaptive", "robust"))
        return [np.var(model.effect(rows) - rows["effect"]) for model in models]

    shrunk, whole = errors(linear(0, drift=0.1))
    assert shrunk < 0.5 * whole
    assert errors(linear(0, spread=1.0))[0] < 0.03  # One effect for all errs by 1.


def test_a_curve_that_the_controls_have_too_is_no_effect():
    data = linear(1)
    data["y"] += 0.5 * data["x2"] ** 2
    shrunk, whole = (
        fit(data, method=name).ite("spline").effect(treated(data)).var()
        for name in ("adaptive", "robust")
    )
    assert shrunk < 0.25 * whole


def test_the_printed_model_and_the_plot_agree_with_the_predictions(varying):
    data, model = varying
    effects = model.effect(treated(data))
    assert effects.mean() == pytest.approx(adaptive(data).estimate)
    assert f"standard deviation is {effects.std():.3g};" in repr(model)
    assert "shrunk" not in repr(fit(data, method="robust").ite("spline"))
    cate = adaptive(data).ite("spline", features=["x2"], residual=False)
    x2, drawn = cate.plot("x2").lines[0].get_data()
    np.testing.assert_allclose(drawn, cate.effect({"x2": x2}))


def test_the_effects_follow_the_outcomes_units_and_not_the_order_of_the_rows(varying):
    data, model = varying
    other = adaptive(data.assign(y=5 - 100 * data["y"])[::-1]).ite("spline")
    rows = treated(data)
    np.testing.assert_allclose(other.effect(rows), -100 * model.effect(rows), atol=1e-4)


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (clustered(2000, 0), {"cluster": "g"}),
        (linear(2, 2000).assign(w=1 + np.arange(2000) % 4), {"weights": "w"}),
        (linear(3, 2000).assign(a=np.arange(2000) % 20), {"absorb": "a"}),
        (sj.simulate(3000, "comparison", 0), {"comparison": "comparison"}),
        (discrete(2000, 0), {}),
        (linear(4, 2000), {"estimand": "atu"}),
        (linear(5, 2000), {"estimand": "ate"}),
        (linear(6, 2000), {"covariates": None, "score_covariates": None}),
        (linear(7, 200), {}),
    ],
    ids=["clusters", "weights", "absorbed", "comparison", "discrete", "atu", "ate", "bare", "few"],
)
def test_one_effect_for_all_is_found_under_every_option(data, options):
    result = adaptive(data, **options)
    model, rows = result.ite("spline"), data[(data["q"] >= 0) != (options == {"estimand": "atu"})]
    effects, (low, high) = model.effect(rows), model.effect_interval(rows)
    assert effects.std() < 0.15 and np.all((low < effects) & (effects < high))
    assert np.min(high - low) > 0.9 * np.ptp(result.confint())
    assert np.mean((low < 1) & (high > 1)) > 0.92
    check = model.validate()
    assert check.p_value > 0.05 and not check.targeting(1.0)["finding"].any()
    assert model.importance()["importance"].sum() == pytest.approx(1)


def test_importance_is_each_columns_share_of_a_sum():
    data = linear(0, 4000).assign(kind=np.array(list("abcd"))[np.arange(4000) % 4])
    parts = {"x1": 2 * data["x1"], "kind": data["kind"].map({"a": 0, "b": 0, "c": 2, "d": 2})}
    data["y"] += (data["q"] >= 0) * sum(parts.values())
    result = fit(data, covariates=[*X, "kind"], method="smooth")
    table = result.ite(LinearRegression()).importance().set_index("term")
    assert table.index[:2].tolist() == ["x1", "kind"] and len(table) == 5
    spreads = [part[data["q"] >= 0].std() for part in parts.values()]
    np.testing.assert_allclose(table["std.dev"][:2], spreads, rtol=0.07)
    assert table["importance"].sum() == pytest.approx(1) and table["importance"][2:].max() < 0.01


def test_several_halvings_hang_less_on_the_seed():
    result = adaptive(linear(0, 1200, spread=0.6))
    models = [result.ite(Ridge(), seed=seed) for seed in range(6)]
    one, nine = (np.log([m.validate(splits=k).p_value for m in models]) for k in (1, 9))
    assert nine.std() < 0.6 * one.std()


def test_several_halvings_double_the_median_p_value(varying):
    check = varying[1].validate(splits=3)
    each = [verdict.p_value for verdict in check._halvings]
    assert len(set(each)) == 3 and each[0] == varying[1].validate().p_value
    assert check.p_value == 2 * np.median(each) and "from 3 halvings" in repr(check)
    low, high = check.calibration.confint()
    assert 0 < low < 1 < high and len(check.tidy()) == 5


@pytest.mark.parametrize("splits", [1, 3])
def test_targeting_finds_the_true_gains(varying, splits):
    data, model = varying
    table = model.validate(splits=splits).targeting(cost=1.0)
    net = np.sort(treated(data)["effect"] - 1)[::-1]
    gains = np.array([net[: round(share * len(net))].sum() for share in table["share"]]) / len(net)
    assert np.all((table["conf.low"] < gains) & (gains < table["conf.high"]))
    lead = gains - gains[-1]
    assert np.all((table["advantage.low"] <= lead) & (lead <= table["advantage.high"]))
    assert table["finding"][4] and not table["finding"][9]
    assert table["treat.all"][0] == table["estimate"][9]


def test_a_cost_only_shifts_the_gains_and_the_plot_shows_them(varying):
    check = varying[1].validate()
    free, dear = check.targeting(), check.targeting(5.0)
    np.testing.assert_allclose(free["conf.low"] - dear["conf.low"], 5 * free["share"])
    assert not dear["finding"].any()
    left, right = check.plot_targeting(5.0).figure.axes
    np.testing.assert_allclose(left.lines[0].get_ydata(), dear["estimate"])
    np.testing.assert_allclose(right.lines[0].get_ydata(), dear["advantage"])


def test_targeting_allows_for_drift_under_every_method():
    check = fit(linear(0, drift=0.25), method="smooth").ite("spline").validate()
    cost = check.targeting()["treat.all"][0]
    assert check.p_value < 0.001 and not check.targeting(cost)["finding"].any()


def test_a_users_function_as_the_method(varying):
    data = varying[0]
    model, rows = fit(data, method=line).ite("spline"), treated(data)
    assert np.var(model.effect(rows) - rows["effect"]) < 0.03
    assert rows["effect"].between(*model.effect_interval(rows)).mean() > 0.9
    assert model.importance()["term"][0] == "x2"
    check = model.validate(splits=2)
    assert repr(check).startswith("The effects vary") and check.targeting(1.0)["finding"].any()
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).effect(rows), model.effect(rows)
    )


def test_a_saved_model_keeps_everything(varying, tmp_path):
    data, rows = varying[0], treated(varying[0])
    model = adaptive(data).ite("spline")
    check = model.validate(splits=2)
    model.save(tmp_path / "model")
    for copy in (sj.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.effect(rows), model.effect(rows))
        np.testing.assert_allclose(copy.effect_interval(rows), model.effect_interval(rows))
        pd.testing.assert_frame_equal(copy.importance(), model.importance())
        pd.testing.assert_frame_equal(copy.validate(splits=2).targeting(1), check.targeting(1))
        assert repr(copy) == repr(model) and repr(copy.validate(splits=2)) == repr(check)
        with pytest.raises(sj.DataError, match="saved with 2 halvings"):
            copy.validate(splits=3)


def test_a_saved_fit_gives_the_same_model(varying, tmp_path):
    data, model = varying
    adaptive(data).save(tmp_path / "fit")
    again = sj.load(tmp_path / "fit").ite("spline")
    np.testing.assert_allclose(again.effect(treated(data)), model.effect(treated(data)))
    pd.testing.assert_frame_equal(again.importance(), model.importance())


def test_older_models_say_what_they_lack():
    pickled = (pickle.loads((old / "model.pickle").read_bytes())[0] for old in (FORMAT_2, FORMAT_3))
    for old in (sj.load(FORMAT_3 / "model-robust.sattjax"), *pickled):
        model = pickle.loads(pickle.dumps(old))
        for ask in (model.importance, model.validate().targeting):
            with pytest.raises(sj.DataError, match="Train it again"):
                ask()


def test_mistakes(varying):
    model = varying[1]
    for cost in (np.nan, True, None, 10**400):
        with pytest.raises(sj.DataError, match="cost="):
            model.validate().targeting(cost)
    for splits in (0, 1.5, "3"):
        with pytest.raises(sj.DataError, match="splits"):
            model.validate(splits=splits)
    with pytest.raises(sj.DataError, match="too small"):
        model.validate().targeting(alpha=1e-6)

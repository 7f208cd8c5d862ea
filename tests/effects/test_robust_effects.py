"""Individual effects that allow for drift, and what the other methods say beside them."""

import pickle

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import sattjax as sj

from helpers import FORMAT_2, FORMAT_3, Z, fit


def drifting(seed, n=3000, spread=0.0):
    """The effect is 1 + spread * x2, and the slope of x1 drifts along the score."""
    data = sj.simulate(n, "constant", seed)
    data["effect"] = 1 + spread * data["x2"]
    data["y"] += 0.25 * data["x1"] * data["q"] + (data["effect"] - 1) * (data["q"] >= 0)
    return data


def coverage(model, data):
    rows = data[data["q"] >= 0]
    return rows["effect"].between(*model.effect_interval(rows)).mean()


@pytest.mark.parametrize(
    "learner", ["spline", Ridge(), pytest.param("mlp", marks=pytest.mark.slow)], ids=str
)
def test_drift_is_not_taken_for_effects_that_vary(learner):
    data = drifting(0)
    model, conventional = (fit(data, method=name).ite(learner) for name in ("robust", "smooth"))
    assert conventional.validate().p_value < 0.001 and model.validate().p_value > 0.05
    assert coverage(conventional, data) < 0.7 and coverage(model, data) > 0.92
    assert fit(drifting(0, spread=1), method="robust").ite(learner).validate().p_value < 0.01


@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_a_feature_that_the_covariates_lack_is_not_taken_for_an_effect(estimand):
    data = sj.simulate(3000, "constant", 4).assign(w=np.random.default_rng(55).normal(size=3000))
    data["y"] += data["w"]

    def slope_and_p_value(data):
        model = fit(data, method="robust", estimand=estimand).ite("spline", features=["w", "x1"])
        rows = data[data["q"] >= 0]
        return np.polyfit(rows["w"], model.effect(rows), 1)[0], model.validate().p_value

    slope, p_value = slope_and_p_value(data)
    assert abs(slope) < 0.2 and p_value > 0.05
    slope, p_value = slope_and_p_value(data.assign(y=data["y"] + 2 * data["w"] * (data["q"] >= 0)))
    assert slope == pytest.approx(2, abs=0.3) and p_value < 0.05


@pytest.mark.parametrize("among_controls", [np.nan, 0.0])
def test_a_feature_that_the_controls_do_not_show_brings_a_warning(among_controls):
    data = sj.simulate(900, "constant", 4)
    data["dose"] = np.where(data["q"] >= 0, np.arange(900) % 7, among_controls)
    with pytest.warns(sj.ModelWarning, match="show nothing of 'dose'"):
        fit(data, method="robust").ite("spline", features=["dose", "x1"])


def test_the_effects_average_to_the_robust_estimate_and_to_its_groups():
    data = drifting(1).assign(high=lambda frame: frame["x1"] > 0)
    result, treated = fit(data, method="robust"), data[data["q"] >= 0]
    effects = result.ite("spline", features=["high"], residual=False).effect(treated)
    assert effects.mean() == pytest.approx(result.estimate)
    groups = result.effect_by("high")
    found = [effects[treated["high"] == high].mean() for high in (False, True)]
    assert np.all(np.abs(found - groups["estimate"]) < 0.5 * groups["std.error"])


def test_the_width_of_a_mean_is_the_robust_one_and_grows_with_drift():
    """A learner that finds only a constant has the mean effect's uncertainty."""
    data, ratios = sj.simulate(3000, "constant", 2).assign(coin=np.arange(3000) % 2), []
    for drift in (1, 3):
        result = fit(data, covariates=Z, method="robust", drift=drift)
        low, high = result.ite("spline", features=["coin"], residual=False).effect_interval(
            data[:1]
        )
        ratios.append((high - low)[0] / np.diff(result.confint())[0])
    assert min(ratios) > 0.8 and max(ratios) < 1.8


@pytest.mark.parametrize("estimand", ["atu", "ate"])
def test_other_estimands(estimand):
    data = drifting(3).assign(g=np.arange(3000) % 60)
    model = fit(data, method="robust", estimand=estimand, cluster="g").ite("spline")
    low, high = model.effect_interval(data[data["q"] < 0])
    assert np.mean((low < 1) & (high > 1)) > 0.92 and model.validate().p_value > 0.05


def test_another_method_rests_its_verdict_on_the_robust_test(tmp_path):
    data = drifting(0)
    model, robust = fit(data).ite("spline"), fit(data, method="robust").ite("spline")
    model.save(tmp_path / "model")
    for each in (model, sj.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        printed = repr(each.validate())
        assert f"robust p = {robust.validate().p_value:.3g}" in printed
        assert printed.startswith("No evidence that the effects vary: drift could explain")
        curves = each.plot("x1").lines
        np.testing.assert_allclose(curves[1].get_ydata(), robust.plot("x1").lines[0].get_ydata())
    assert repr(fit(drifting(0, spread=1)).ite("spline").validate()).startswith("The effects vary")


def test_a_model_saved_without_a_robust_test_gives_no_verdict():
    assert repr(sj.load(FORMAT_2 / "spline.sattjax").validate()).startswith("No verdict")


def test_a_model_that_an_earlier_release_pickled_opens():
    """Made by 21f00c2, with the bounds that it gave. Pickle keeps models with users' learners."""
    model, rows, expected = pickle.loads((FORMAT_2 / "model.pickle").read_bytes())
    np.testing.assert_allclose(model.effect_interval(rows), expected, atol=1e-9)


def test_a_network_that_the_last_release_pickled_opens():
    """Made by 74714fe, with the bounds and the p-value that it gave."""
    model, rows, expected = pickle.loads((FORMAT_3 / "model.pickle").read_bytes())
    found = [*np.ravel(model.effect_interval(rows)), model.validate().p_value]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_class_that_held_users_regressors_is_where_their_pickles_look():
    kind = pickle.loads(b"csattjax._effects.regressor\nRegressors\n.")
    regressors = kind([Ridge().fit([[0.0], [1.0]], [2.0, 2.0])])
    assert regressors.predict(np.zeros((3, 1))).tolist() == [[2.0, 2.0, 2.0]]

"""Intervals where a learner misses the shape, and what held-out rows say of a learner."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

import sattjax as sj

from helpers import assert_rate, clustered, fit

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the treated cover")


def wave(n, seed):
    data = sj.simulate(n, "constant", seed)
    data["effect"] = 1 + np.sin(2 * data["x1"] * data["x2"])
    data["y"] += (data["effect"] - 1) * (data["q"] >= 0)
    return data


def covered(model, data):
    rows = data[data["q"] >= 0]
    return rows["effect"].between(*model.effect_interval(rows)).mean()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_spline_that_misses_the_shape_says_so_and_widens():
    data = wave(10_000, 0)
    with pytest.warns(sj.ModelWarning, match=r"fits the effects poorly.*learner='mlp'"):
        model = fit(data).ite("spline")
    assert 0.88 <= covered(model, data) <= 0.99


def test_the_network_counts_its_smoothing():
    data = wave(5000, 0)
    assert 0.88 <= covered(fit(data).ite(), data) <= 0.99


def test_noise_that_a_cluster_shares_is_no_misfit():
    data = sj.simulate(3000, "constant", 0)
    data["g"] = np.arange(3000) % 150
    place, shock = np.random.default_rng(0).normal(size=(2, 150))[:, data["g"]]
    data["y"] += place - data["x1"] + shock * (data["q"] >= 0)
    data["x1"] = place
    with pytest.warns(sj.ModelWarning):
        fit(data).ite("spline", features=["x1"], residual=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sj.ModelWarning)
        fit(data, cluster="g").ite("spline", features=["x1"], residual=False)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "g"])
def test_constant_effects_give_even_p_values(cluster):
    p_values = []
    for seed in range(60):
        data = clustered(900, seed) if cluster else sj.simulate(900, "constant", seed)
        # This learner finds a pattern in anything.
        result = fit(data, cluster=cluster, repeats=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sj.ModelWarning)
            p_values.append(result.ite(KNeighborsRegressor(3), seed=seed).validate().p_value)
    assert_rate(np.array(p_values) < 0.5, 0.5)
    assert_rate(np.array(p_values) < 0.1, 0.1)


def test_a_good_learner_is_calibrated():
    data = sj.simulate(5000, "paper", 0)
    found = fit(data).ite("spline").validate()
    table, truth = found.tidy(), np.sort(data.loc[data["q"] >= 0, "effect"])
    assert found.p_value < 1e-6 and abs(found.slope - 1) < 3.3 * found.calibration.std_error
    assert table["term"].tolist() == [1, 2, 3, 4, 5]
    assert table["n.rows"].sum() == pytest.approx(len(truth) / 2, rel=0.05)
    fifths = [part.mean() for part in np.array_split(truth, 5)]
    assert (abs(table["estimate"] - fifths) < 3.3 * table["std.error"]).all()
    assert "Calibration slope: " in repr(found)
    np.testing.assert_allclose(found.plot().containers[0][0].get_ydata(), table["estimate"])


def test_predictions_that_are_twice_too_spread_have_half_the_slope():
    class Doubled(KNeighborsRegressor):
        def predict(self, features):
            return 2 * super().predict(features)

    result = fit(sj.simulate(900, "paper", 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.ModelWarning)
        plain, doubled = (result.ite(k(10)).validate() for k in (KNeighborsRegressor, Doubled))
    assert doubled.slope == pytest.approx(plain.slope / 2)
    assert doubled.p_value == pytest.approx(plain.p_value, rel=1e-6)


def test_flat_predictions_show_nothing(base):
    with pytest.warns(sj.ModelWarning):
        found = base.ite(DummyRegressor()).validate()
    assert found.p_value == 1 and np.isnan(found.slope) and len(found.tidy()) == 1


def test_validation_ignores_the_order_of_rows_and_survives_storage(data, base, tmp_path):
    model = base.ite("spline")
    model.save(tmp_path / "model")
    others = fit(data[::-1]).ite("spline"), sj.load(tmp_path / "model")
    for other in (*others, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.validate().tidy(), model.validate().tidy(), rtol=1e-6)


def test_too_few_rows_to_halve_can_still_be_saved(tmp_path):
    model = fit(sj.simulate(100, "constant", 0)).ite("spline")
    model.save(tmp_path / "model")
    for each in (model, sj.load(tmp_path / "model")):
        with pytest.raises(sj.DataError, match="halves the data"):
            each.validate()


def test_a_plot_says_where_the_rest_are_held(data):
    data["x2"] = (data["x2"] > 0).astype(int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.ModelWarning)
        model = fit(data).ite("spline")
    curve, two = model.plot("x1", at={"x3": 0.25}), model.plot("x2")
    assert "Held at x2 = " in curve.get_xlabel() and "x3 = 0.25" in curve.get_xlabel()
    assert any(set(line.get_ydata()) == {0} for line in curve.lines)
    assert [label.get_text() for label in two.get_xticklabels()] == ["0", "1"]


def test_a_plot_marks_where_overlap_is_lacking():
    model = fit(sj.simulate(3000, "weak_overlap", 0)).ite("spline")
    shaded = [p for p in model.plot("residual").patches if "Weak overlap" in p.get_label()]
    assert shaded and min(patch.get_x() for patch in shaded) > 0

"""Individual effects against known truths, and on awkward new rows."""

import pickle

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from flax import nnx
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import sattjax as sj
from sattjax import core
from sattjax._effects.networks import Networks, layers_of

from helpers import TURKEY, X, Z, finish, fit, start_python

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the treated cover")
learners = pytest.mark.parametrize("learner", ["mlp", "spline"])


def treated(data):
    return data[data["q"] >= 0]


def error(data, learner, **options):
    model = fit(data, repeats=20).ite(learner, **options)
    return np.mean((model.effect(treated(data)) - treated(data)["effect"]) ** 2)


@pytest.mark.slow
@learners
@pytest.mark.parametrize("design", ["paper", "paper_cate"])
def test_error_at_5000_rows(learner, design):
    errors = [
        error(sj.simulate(5000, design, s), learner, residual=design == "paper") for s in range(5)
    ]
    assert np.mean(errors) <= 0.02


@pytest.mark.slow
def test_the_network_invents_no_heterogeneity():
    assert np.mean([error(sj.simulate(1500, "constant", seed), "mlp") for seed in range(5)]) <= 0.03


@pytest.mark.slow
def test_nor_on_the_turkey_data_with_the_treated_errors_shuffled(turkey):
    data = turkey.assign(y=turkey["Y"] - turkey["hischshr1520m"])
    result = sj.fit(data, "y", "X", TURKEY, treated=">")
    difference = result.rows()["matched_difference"].dropna()
    data.loc[difference.index, "y"] += np.random.default_rng(0).permutation(difference) - difference
    effects = sj.fit(data, "y", "X", TURKEY, treated=">").ite().effect(data.loc[difference.index])
    assert effects.var() < 0.03 * difference.var()


def test_the_network_beats_the_spline_on_an_effect_that_is_no_polynomial():
    data = sj.simulate(5000, "constant")
    data["effect"] = np.sin(2 * data["x1"] * data["x2"]) + 1
    data["y"] += (data["effect"] - 1) * (data["q"] >= 0)
    assert error(data, "mlp") < 0.5 * error(data, "spline")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "method"), [("mlp", "matching"), ("spline", "matching"), ("spline", "smooth")]
)
def test_intervals_cover(learner, method):
    rates = []
    for seed in range(12):
        data = sj.simulate(1500, "paper", seed)
        low, high = fit(data, method=method).ite(learner).effect_interval(treated(data))
        rates.append(treated(data)["effect"].between(low, high).mean())
    assert 0.90 <= np.mean(rates) <= 0.98


def test_intervals_count_the_controls_noise(data):
    def width(frame):
        return np.mean(np.diff(fit(frame).ite("spline").effect_interval(treated(data)), axis=0))

    noisy = data.assign(y=data["y"] + (data["q"] < 0) * np.random.default_rng(0).normal(0, 3, 900))
    assert width(noisy) > 2 * width(data)


@pytest.fixture(scope="module")
def regions():
    data = sj.simulate(900, "constant", 3)
    data["region"] = np.array(["north", "south", "east"])[np.arange(900) % 3]
    data["y"] += 2 * (data["region"] == "south") * (data["q"] >= 0)
    return data


@learners
@pytest.mark.parametrize("covariates", [[*X, "region"], "center(x1) + x2 + x3 + C(region)"])
def test_new_rows(regions, learner, covariates):
    model, rows = fit(regions, covariates=covariates).ite(learner), treated(regions)
    expected = model.effect(rows)
    south = (rows["region"] == "south").to_numpy()
    assert expected[south].mean() - expected[~south].mean() == pytest.approx(2, abs=0.4)
    np.testing.assert_allclose(model.effect(rows[:1]), expected[:1], atol=1e-12)
    np.testing.assert_allclose(model.effect(rows[south].iloc[:, ::-1]), expected[south], atol=1e-12)
    np.testing.assert_allclose(model.effect(rows.to_dict("list")), expected, atol=1e-12)
    assert model.effect(rows[:0]).shape == (0,)
    gaps = rows[:3].assign(x1=[np.nan, 0, 0], region=["east", None, "east"])
    assert np.isnan(model.effect(gaps)).tolist() == [True, True, False]
    with pytest.raises(sj.DataError, match="never saw: 'west'"):
        model.effect(rows.assign(region="west"))
    with pytest.raises(sj.DataError, match="residual=False"):
        model.effect(rows.drop(columns="q"))


def test_the_cate_needs_only_its_features(regions):
    model = fit(regions).ite("spline", features=["region"], residual=False)
    low, high = model.effect_interval(pd.DataFrame({"region": ["north", "south"]}), alpha=0.001)
    assert (low < [1, 3]).all() and (high > [1, 3]).all() and high[0] < low[1]


def test_rows_beyond_the_treated_are_flagged(data, base):
    with pytest.warns(sj.DataWarning, match="2 of 2 rows lie outside .* 'x1'"):
        base.ite("spline").effect(treated(data)[:2].assign(x1=9.0))
    with pytest.warns(sj.DataWarning, match="the side of the cutoff"):
        base.ite("spline", features=Z).effect(data[data["q"] < 0][:1])


def test_a_mirrored_rule_gives_the_same_effects(data, base):
    mirrored = data.assign(q=5 - data["q"])
    model = fit(mirrored, cutoff=5, treated="<=").ite("spline")
    np.testing.assert_allclose(model.effect(mirrored), base.ite("spline").effect(data), atol=1e-7)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_network_in_a_new_process(data, base):
    code = """
import helpers, sattjax as sj
data = sj.simulate(900, "paper", 1)
print(helpers.fit(data).ite(seed=4).effect(data)[:20].tobytes().hex())
"""
    process = start_python(code)
    here = base.ite(seed=4).effect(data)
    np.testing.assert_array_equal(np.frombuffer(bytes.fromhex(finish(process))), here[:20])
    assert np.abs(base.ite(seed=5).effect(data) - here).max() > 1e-3
    np.testing.assert_allclose(fit(data[::-1]).ite(seed=4).effect(data), here, atol=1e-3)


class Dropping(nnx.Module):
    def __init__(self, n_features, rngs):
        self.first, self.last = nnx.Linear(n_features, 16, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)
        self.dropout = nnx.Dropout(0.05, rngs=rngs)

    def __call__(self, features):
        return self.last(self.dropout(nnx.relu(self.first(features))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: {"learner": Dropping},
        lambda: {"learner": Dropping(4, nnx.Rngs(0)), "steps": 1000},
        lambda: {"learner": KNeighborsRegressor(8)},
        lambda: {"width": 12, "depth": 1, "optimizer": optax.adam(0.02)},
    ],
    ids=["builder", "module", "regressor", "options"],
)
def test_own_learners(data, base, make):
    model, rows = base.ite(**make()), treated(data)
    effects = model.effect(rows)
    assert np.mean((effects - rows["effect"]) ** 2) < 0.35 * rows["effect"].var()
    copied = pickle.loads(pickle.dumps(model))
    low, high = copied.effect_interval(rows)
    np.testing.assert_allclose((low + high) / 2, effects, atol=1e-9)
    assert (high > low).all()


def test_mistakes_with_learners(data, base, tmp_path):
    regressor = LinearRegression()
    cases = [
        (lambda: base.ite("splines"), "Did you mean 'spline'"),
        (lambda: base.ite("spline", width=3), "only to learner='mlp'"),
        (lambda: base.ite(LinearRegression), "Pass an instance"),
        (lambda: base.ite(3), "learner must be"),
        (lambda: base.ite(features=["y"]), "cannot be a feature"),
        (lambda: base.ite(features=[], residual=False), "No feature varies"),
        (lambda: base.ite(optimizer=optax.sgd(1e6), steps=50), "diverged"),
        (lambda: base.ite(optimizer=optax.lbfgs()), "needs more than the gradients"),
        (lambda: base.ite(regressor).save(tmp_path / "model"), "Use pickle"),
        (
            lambda: fit(data.assign(w=data["x1"] ** 2), weights="w").ite(KNeighborsRegressor()),
            "sample_weight",
        ),
    ]
    for call, message in cases:
        with pytest.raises(sj.DataError, match=message):
            call()
    assert not hasattr(regressor, "coef_")


def test_the_core_trains_a_differentiable_model():
    features = jax.random.normal(jax.random.key(0), (2000, 2))
    start = core.MLP(2, rngs=nnx.Rngs(0))
    trained = core.train_network(jax.random.key(1), start, features, features[:, 0] ** 2)
    assert trained.loss < 0.02 and not start(features).any()
    slope = jax.grad(lambda row: trained.model(row[None])[0])(np.array([1.0, 0.0], np.float32))
    np.testing.assert_allclose(slope, [2, 0], atol=0.15)
    layers = layers_of(trained.model)[:2]
    stored = Networks(*jax.tree.map(lambda leaf: np.asarray(leaf)[None], layers))
    np.testing.assert_allclose(
        stored.predict(np.asarray(features))[0], trained.model(features), atol=1e-4
    )

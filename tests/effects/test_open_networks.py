"""A model as a JAX function and as flax modules, and factors as codes."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sattjax as sj

from helpers import fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*outside what the treated cover", "ignore:.*fits the effects poorly"
)


def schools(n=4000, levels=100, effects=1.0, outcomes=0.0, seed=0):
    """Each school has its own effect, and its own level of the untreated outcome."""
    rng = np.random.default_rng(seed)
    (a, b, u, noise), school = rng.normal(size=(4, n)), rng.integers(levels, size=n)
    gain, level = rng.normal(size=(2, levels))[:, school]
    data = pd.DataFrame({"a": a, "b": b, "q": a + u, "school": [f"s{i}" for i in school]})
    data["effect"] = 1 + b / 2 + effects * gain
    data["y"] = a + u / 2 + outcomes * level + noise + data["effect"] * (data["q"] >= 0)
    return data


def fit_schools(data, **options):
    return fit(data, covariates=["a", "b"], score_covariates=None, method="adaptive", **options)


def treated(data, result):
    return data.loc[result.rows().query("treated").index]


class LevelMeans:
    """A quick regressor for codes in the last column."""

    def fit(self, features, target):
        codes = features[:, -1].astype(int)
        self.means = np.bincount(codes, target, 5000) / (np.bincount(codes, minlength=5000) + 2)

    def predict(self, features):
        return self.means[features[:, -1].astype(int)]


class Embedder(nnx.Module):
    def __init__(self, n_features, rngs):
        self.school = nnx.Embed(100, 1, embedding_init=nnx.initializers.zeros, rngs=rngs)
        self.line, self.dropout = nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.01, rngs=rngs)

    def __call__(self, features):
        return self.dropout(self.line(features[:, :1])) + self.school(features[:, 1].astype(int))


def check_function(model, rows, column, atol):
    """Against ``effect``, and its gradient against a difference of effects."""
    (apply, params), inputs, expected = model.function(), model.inputs(rows), model.effect(rows)
    np.testing.assert_allclose(jax.jit(apply)(params, inputs), expected, atol=atol)
    each = jax.jit(jax.vmap(jax.value_and_grad(apply, (0, 1)), (None, 0)))
    values, (by_params, slopes) = each(params, inputs)
    np.testing.assert_allclose(values, expected, atol=atol)
    assert any(np.any(leaf) for leaf in jax.tree.leaves(by_params["learner"]))
    up, down = (rows.assign(**{column: rows[column] + step}) for step in (2e-3, -2e-3))
    along = np.sum(slopes * (model.inputs(up) - model.inputs(down)), axis=1)
    np.testing.assert_allclose(along, model.effect(up) - model.effect(down), atol=1e-5)


@pytest.mark.parametrize("learner", ["mlp", "spline"])
def test_the_function_is_the_shrunk_effect(data, learner):
    model, rows = fit(data, method="adaptive").ite(learner), data[:60]
    assert "shrunk by" in repr(model)
    with jax.enable_x64(True):
        check_function(model, rows, "x1", atol=1e-10)
    apply, params = model.function()
    gaps = model.inputs(rows[:2].assign(x2=[np.nan, 0.0]))
    assert np.isnan(jax.jit(apply)(params, gaps)).tolist() == [True, False]
    with pytest.raises(sj.DataError, match=r"model.inputs"):
        apply(params, np.zeros((3, 5)))


def test_the_networks_are_copies_whose_mean_is_the_prediction(data, base):
    model, rows = base.ite(), data[:50]
    expected, inputs = model.effect(rows), model.inputs(rows)
    assert [type(network) for network in model.network] == [sj.core.MLP] * 6
    mean = np.mean([network(inputs) for network in model.network], axis=0)
    assert np.corrcoef(mean, expected)[0, 1] > 1 - 1e-9
    model.network[0].output.bias[...] += 1
    np.testing.assert_array_equal(model.effect(rows), expected)


def test_other_learners_say_what_they_lack(base):
    with pytest.raises(sj.DataError, match=r"KNeighborsRegressor.* not written in JAX"):
        base.ite(KNeighborsRegressor()).function()
    with pytest.raises(sj.DataError, match=r"spline.* is not a network"):
        _ = base.ite("spline").network


@pytest.mark.slow
def test_the_default_network_embeds_codes_and_is_saved(tmp_path):
    data = schools()
    result = fit_schools(data)
    model = result.ite(features="C(school) + b", factors="codes", residual=False)
    rows = treated(data, result)
    assert np.var(model.effect(rows) - rows["effect"]) < 0.15
    model.save(tmp_path / "model")
    for copy in (sj.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.effect_interval(rows), model.effect_interval(rows))
        check_function(copy, rows[:40], "b", atol=1e-5)
        assert copy.network[0].embeddings[0].embedding.shape == (100, 4)
        assert copy.importance()["term"].tolist() == ["school", "b"]
        assert copy.validate().p_value < 0.01
    renamed = data.assign(school=data["school"].str[::-1]).rename(columns={"school": "area"})
    other = fit_schools(renamed).ite(features=["area", "b"], factors="codes", residual=False)
    np.testing.assert_allclose(other.effect(renamed), model.effect(data), atol=1e-3)


@pytest.mark.slow
def test_the_users_embedding_is_trained_and_read():
    data = schools()
    model = fit_schools(data).ite(
        Embedder, features=["b", "school"], factors="codes", residual=False
    )
    check_function(model, data[:40], "b", atol=1e-5)
    table = np.mean([network.school.embedding[...] for network in model.network], axis=0)
    learnt = table[model.inputs(data)[:, 1].astype(int), 0]
    assert np.corrcoef(learnt, data["effect"] - data["b"] / 2)[0, 1] > 0.9
    assert jnp.shape(model.network[0](model.inputs(data))) == (4000, 1)


def test_codes_count_from_the_commonest_level():
    data = schools(1500, 60)
    data.loc[data["q"] < -2.5, "school"] = "only controls"
    result = fit_schools(data)
    model = result.ite(LevelMeans(), features=["school"], factors="codes", residual=False)
    codes = model.inputs(treated(data, result))[:, 0]
    assert set(codes) == set(range(60)) and (np.diff(np.bincount(codes.astype(int))) <= 0).all()
    with pytest.warns(sj.DataWarning, match=r"1 of 2 rows lie outside .* 'school'"):
        found = model.inputs({"school": ["only controls", None]})
    np.testing.assert_array_equal(found, [[60], [np.nan]])
    with pytest.raises(sj.DataError, match="never saw: 'new'"):
        model.effect({"school": ["new"]})
    ax = model.plot("school")
    assert len(ax.get_xticks()) == 30 and "31 rarer levels" in ax.get_xlabel()


def test_a_factor_among_the_covariates_becomes_codes_that_a_pipeline_picks_by_name():
    data = schools(1500, 6)
    result = fit(data, covariates="a + b + school", score_covariates=None)
    picker = make_column_transformer((OneHotEncoder(), ["school"]), remainder="passthrough")
    coded = result.ite(make_pipeline(picker, LinearRegression()), factors="codes")
    assert "['a', 'b', 'school', 'residual']" in repr(coded)
    np.testing.assert_allclose(
        coded.effect(data), result.ite(LinearRegression()).effect(data), atol=1e-4
    )


def test_mistakes_with_codes():
    result = fit_schools(schools(600, 5))
    for options, message in [
        ({"factors": "code"}, "Did you mean 'codes'"),
        ({"learner": "spline", "features": ["school"]}, "codes for amounts"),
        ({"features": "school * b"}, "cannot be in an interaction"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            result.ite(**{"factors": "codes", **options})


def test_memory_does_not_grow_with_the_levels():
    def peak(levels):
        result = fit_schools(schools(6000, levels))
        tracemalloc.start()
        model = result.ite(LevelMeans(), features=["school"], factors="codes", residual=False)
        model.importance(), model.validate()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(3000) < 1.2 * peak(100)


@pytest.mark.filterwarnings("ignore:Left out")
def test_noise_that_a_level_shares_is_not_kept_as_an_effect():
    data = schools(8000, 500, effects=0.0, outcomes=1.0)
    result = fit_schools(data, absorb="school")
    model = result.ite(LevelMeans(), features=["school"], factors="codes", residual=False)
    assert model.effect(treated(data, result)).std() < 0.1  # The controls' means alone have 0.35.


@pytest.mark.parametrize("method", ["adaptive", "robust"])
def test_levels_that_differ_without_treatment_do_not_pass_for_effects(method):
    data = schools(4000, 200, effects=0.0, outcomes=1.0)
    result = fit(data, covariates=["a", "b"], score_covariates=None, method=method)
    with pytest.warns(sj.ModelWarning, match="absorb='school'"):
        model = result.ite(LevelMeans(), features=["school"], factors="codes", residual=False)
    assert model.validate().p_value > 0.05

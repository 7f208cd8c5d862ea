"""What a learner is given, and the user's own regressors."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sattjax as sj

from helpers import fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*outside what the treated cover", "ignore:.*fits the effects poorly"
)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    a, b, u, noise = rng.normal(size=(4, 900))
    g = rng.choice(["a", "m", "n"], 900, p=[0.1, 0.5, 0.4])
    data = pd.DataFrame({"a": a, "b": b, "g": g, "q": a + u, "w": np.exp(b)})
    return data.assign(y=a + (g == "n") + noise + (data["q"] >= 0) * (1 + b**2 + (g == "a")))


def fit_table(data, covariates=("a", "b"), **options):
    covariates = covariates if isinstance(covariates, str) else list(covariates)
    return fit(data, covariates=covariates, score_covariates=None, **options)


def test_the_learner_keeps_the_columns_that_the_fit_keeps(table):
    data = table.assign(years=table["b"], months=12 * table["b"])
    with pytest.warns(sj.DataWarning, match="months"):
        result = fit_table(data, ["a", "years", "months"])
    for features in (None, ["years", "months"]):
        importance = result.ite("spline", features=features).importance().set_index("term")
        assert importance["importance"]["years"] > 0.7 and importance["importance"]["months"] == 0


@pytest.mark.parametrize("features", [["earn"], "a + I(earn > 1)"])
def test_the_outcomes_source_is_no_feature(table, features):
    result = fit_table(table.assign(earn=np.exp(table["y"])), outcome="np.log(earn)")
    with pytest.raises(sj.DataError, match="'earn'"):
        result.ite("spline", features=features)


def test_effects_beyond_a_binary_outcomes_range_bring_a_warning(table):
    result = fit_table(table.assign(y=1 * ((table["q"] >= 0) & (table["b"] > -0.5))))
    with pytest.warns(
        sj.ModelWarning, match=r"'y' takes two values.* its estimates for .* rows lie"
    ):
        result.ite(LinearRegression())


@pytest.mark.parametrize(
    ("learner", "covariates", "features"),
    [
        ("mlp", ["a", "b", "g"], None),
        ("spline", "a + b * C(g)", None),
        (KNeighborsRegressor(), ["a", "b"], ["b", "g"]),
    ],
)
def test_the_names_of_levels_do_not_matter(table, learner, covariates, features):
    renamed = table.assign(g=table["g"].map({"a": "z", "m": "y", "n": "x"}))
    first, second = (
        fit_table(data, covariates, method="adaptive").ite(learner, features=features).effect(data)
        for data in (table, renamed)
    )
    np.testing.assert_allclose(first, second, atol=1e-4)


@pytest.mark.parametrize("method", ["matching", "adaptive"])
def test_intervals_and_validation_ignore_the_names_of_columns(table, method):
    def answers(data, covariates):
        model = fit_table(data, covariates, method=method).ite("spline")
        return *model.effect_interval(data), model.validate().targeting()["conf.low"]

    data = table.assign(b=table["b"].round())
    pairs = zip(answers(data, "a + b"), answers(data.assign(z=data["a"]), "b + z"), strict=True)
    for expected, found in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_plot_keeps_the_users_order_of_levels(table):
    ax = fit_table(table, "a + g", method="adaptive").ite("spline").plot("g")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "m", "n"]


def test_the_network_ignores_the_names_and_directions_of_columns(table):
    other = table.assign(z=-3 * table["a"], q=-table["q"])
    expected = fit_table(table, method="smooth").ite().effect(table)
    found = fit_table(other, ["z", "b"], method="smooth", treated="<=").ite().effect(other)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def scaled():
    return make_pipeline(StandardScaler(), LinearRegression())


@pytest.fixture(scope="module")
def weighted(table):
    return fit_table(table, weights="w")


@pytest.mark.parametrize(
    "learner",
    [
        scaled(),
        GridSearchCV(Ridge(), {"alpha": [1e-9]}, cv=2),
        GridSearchCV(scaled(), {"linearregression__positive": [False]}, cv=2),
        TransformedTargetRegressor(transformer=StandardScaler()),
        TransformedTargetRegressor(scaled(), transformer=StandardScaler()),
        VotingRegressor([("one", LinearRegression()), ("none", "drop")]),
        VotingRegressor([("one", LinearRegression()), ("other", scaled())]),
        StackingRegressor([("one", LinearRegression())], LinearRegression(), cv=2),
    ],
    ids=lambda learner: type(learner).__name__,
)
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_a_regressor_within_another(table, weighted, learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        found = weighted.ite(learner).effect(table)
    expected = weighted.ite(LinearRegression()).effect(table)
    if isinstance(learner, StackingRegressor):  # Its last step fits a line to the predictions.
        found = np.polyval(np.polyfit(found, expected, 1), found)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_part_that_takes_no_weights_is_named(weighted):
    inner = make_pipeline(StandardScaler(), KNeighborsRegressor())
    with pytest.raises(sj.DataError, match=r"KNeighborsRegressor\.fit takes no sample_weight"):
        weighted.ite(VotingRegressor([("one", LinearRegression()), ("other", inner)]))


def test_a_pipeline_may_pick_columns_by_name(table):
    def picking(name):
        return make_pipeline(make_column_transformer(("passthrough", [name])), LinearRegression())

    result = fit_table(table)
    alone = result.ite(LinearRegression(), features=["b"], residual=False)
    np.testing.assert_allclose(result.ite(picking("b")).effect(table), alone.effect(table))
    with pytest.raises(
        sj.DataError, match="It gets the standardised features 'a', 'b', 'residual'"
    ):
        result.ite(picking("c"))


class Predicting:
    def __init__(self, predict):
        self.predict = predict

    def fit(self, features, target):
        pass


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (LogisticRegression(), "is not a regressor"),
        (make_pipeline(StandardScaler(), DummyClassifier()), "is not a regressor"),
        (StandardScaler(), "is not a regressor"),
        (PoissonRegressor(), "takes both signs"),
        (Predicting(lambda x: np.where(x[:, 0] > 2, np.nan, 0)), "predicts NaN"),
        (Predicting(lambda x: x), "one number for each row"),
    ],
)
def test_learners_that_cannot_serve(base, learner, message):
    with pytest.raises(sj.DataError, match=message):
        base.ite(learner)

"""A direction that a fold or a resample lacks takes the whole sample's coefficient."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sattjax import core

from helpers import assert_rate, assert_same, confounded, fit_confounded

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the treated cover")
FORMULA = "a + b + C(k)"


def with_levels(seed, cluster):
    """Levels that are whole clusters, or else that have two controls and a few treated."""
    data = confounded(900, seed)
    rank = data.groupby(data["q"] >= 0).cumcount()
    rare = np.where(rank < np.where(data["q"] >= 0, 30, 10), 1 + rank % 5, 0)
    return data.assign(k=np.where(data["g"] < 5, data["g"] + 1, 0) if cluster else rare)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("method", ["matching", "smooth", "constant"])
@given(seed=st.integers(0, 999), b=st.lists(st.floats(-50, 50), min_size=8, max_size=8))
def test_adding_a_line_in_x_to_the_outcome_changes_nothing(method, cluster, seed, b):
    data = with_levels(seed, cluster)
    moved = data.assign(y=data["y"] + data[["a", "b"]] @ b[:2] + np.take(b[2:], data["k"]))
    before, after = (
        fit_confounded(frame, covariates=FORMULA, method=method, cluster=cluster)
        for frame in (data, moved)
    )
    assert_same(after, before, 1e-8)
    assert after.rows()["weight"] @ moved["y"] == pytest.approx(before.estimate, abs=1e-8)
    np.testing.assert_allclose(
        after.bootstrap(8).estimates, before.bootstrap(8).estimates, atol=1e-7
    )


@pytest.mark.parametrize("cluster", [None, "g"])
def test_nor_in_what_is_built_on_the_fit(cluster):
    data = with_levels(0, cluster)
    moved = data.assign(y=data["y"] + 9 * data["k"])
    fits = [fit_confounded(frame, covariates=FORMULA, cluster=cluster) for frame in (data, moved)]
    groups = [fit.effect_by(data["a"] > 0)[["estimate", "std.error"]] for fit in fits]
    np.testing.assert_allclose(*groups, atol=1e-8)
    np.testing.assert_allclose(
        *(fit.ite("spline", features=["a"]).effect_interval(data) for fit in fits), atol=1e-5
    )
    slopes = [fit.coefficients()["estimate"][2:7] for fit in fits]
    np.testing.assert_allclose(slopes[1] - slopes[0], 9 * np.arange(1, 6), atol=1e-7)


def test_the_score_regression_does_likewise():
    """With the split and the arms held fixed, adding Z times anything to the score is idle."""
    data, folds = with_levels(1, "g"), confounded(900)["g"].to_numpy() % 3
    y, q, x = (data[names].to_numpy() for names in ("y", "q", ["a", "b"]))
    z = np.c_[data[["a", "z"]], data["k"] == 1, data["k"] == 2]
    with jax.enable_x64(True):
        before, after = (
            float(
                core.estimate_att(jax.random.key(0), y, x, z, score, folds=folds, treated=q >= 0)[0]
            )
            for score in (q, q + z @ [0, 0, 5, -3])
        )
    assert after == pytest.approx(before, abs=1e-9)


@pytest.mark.slow
def test_dummies_for_the_clusters_themselves_cover():
    def covers(seed):
        data = confounded(1000, seed)
        data["y"] += 3 * np.random.default_rng([seed, 1]).normal(size=30)[data["g"]]
        low, high = fit_confounded(data, covariates="a + b + C(g)", cluster="g").confint()
        return low < 1 < high

    assert_rate([covers(seed) for seed in range(150)], 0.95)

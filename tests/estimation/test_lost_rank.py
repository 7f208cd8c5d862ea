"""A direction that a fold or a resample lacks takes the whole sample's coefficient."""

import contextlib
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sattjax import core
from sattjax._estimation import arm

from helpers import assert_rate, assert_same, confounded, fit_confounded, rewrite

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


def codings(data):
    """One factor as three orders of its levels, and as a numeric dummy for each in two orders."""
    for letters in ("abcdef", "fedcba", "cafdbe"):
        yield data.assign(k=np.array(list(letters))[data["k"]]), ["a", "b", "k"]
    for letters in ("abcdef", "fedcba"):
        dummies = {f"is_{letter}": 1.0 * (data["k"] == k) for k, letter in enumerate(letters)}
        yield data.assign(**dummies), ["a", "b", *sorted(dummies)]


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize("method", ["matching", "smooth", "adaptive", "anchored"])
@pytest.mark.parametrize("lacking", ["folds", "clusters", "controls"])
def test_a_level_that_rows_lack_does_not_depend_on_which_is_first(method, lacking):
    cluster = "g" if lacking == "clusters" else None
    data = with_levels(3, cluster)
    if lacking == "controls":
        data.loc[(data["q"] < 0) & (data["k"] == 5), "k"] = 4
    data["y"] += data["k"]
    first, *others = (
        fit_confounded(frame, covariates=names, method=method, cluster=cluster)
        for frame, names in codings(data)
    )
    groups = ["estimate", "conf.low", "conf.high"]
    for other in others:
        assert_same(other, first, 1e-8)
        np.testing.assert_allclose(*(f.effect_by(data["a"] > 0)[groups] for f in (other, first)))
    if method == "matching":
        draws = (fit.bootstrap(8).estimates for fit in (first, others[0]))
        np.testing.assert_allclose(*draws, atol=1e-7)


@pytest.mark.parametrize("is_rare", [True, False])
def test_an_older_checkpoint_is_drawn_again_only_if_a_first_level_moved_it(
    is_rare, tmp_path, monkeypatch
):
    data, path = with_levels(3, None), tmp_path / "draws"
    data["k"] = data["k"] if is_rare else np.arange(len(data)) % 6
    with monkeypatch.context() as as_released:
        as_released.setattr(arm, "_free_of_first_levels", lambda sample, _: sample)
        old = fit_confounded(data, covariates=FORMULA).bootstrap(8, checkpoint=path).estimates
    rewrite(path, lambda text: re.sub(r'"format": ?\d+', '"format": 4', text))
    result = fit_confounded(data, covariates=FORMULA)
    with pytest.warns(match="being drawn again") if is_rare else contextlib.nullcontext():
        resumed = result.bootstrap(8, checkpoint=path).estimates
    assert (resumed == old).all() != is_rare
    np.testing.assert_allclose(resumed, result.bootstrap(8).estimates, atol=1e-9)

"""Properties: changes to the data that must not change the answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj

from helpers import X, Z, assert_same, discrete, fit

seeds = st.integers(0, 10_000)
methods = st.sampled_from(["matching", "smooth", "constant"])
frames = st.builds(
    lambda tied, seed: discrete(900, seed) if tied else sj.simulate(900, "paper", seed),
    st.booleans(),
    seeds,
)


@given(frames, methods, seeds, st.sampled_from([None, "y", "q"]))
def test_row_order(data, method, seed, by):
    moved = data.sample(frac=1, random_state=seed)
    moved = moved if by is None else moved.sort_values(by, ascending=seed % 2 == 0)
    assert_same(fit(moved, method=method), fit(data, method=method))


@given(frames, seeds)
def test_row_order_with_clusters_and_weights(data, seed):
    rng = np.random.default_rng(seed)
    data = data.assign(g=rng.integers(0, 60, 900), w=rng.integers(1, 3, 900))
    moved = data.sample(frac=1, random_state=seed)
    assert_same(fit(moved, cluster="g", weights="w"), fit(data, cluster="g", weights="w"))


def test_row_order_in_a_balanced_design_with_a_binary_outcome():
    grid = np.indices((2, 2, 2, 5, 5, 4)).reshape(6, -1).T
    data = sj.simulate(800).assign(**dict(zip(Z, grid.T, strict=False)))
    data["q"] = data["x4"] + grid[:, 4] - 4
    data["y"] = data["y"] > 0.5
    assert_same(fit(data.sample(frac=1, random_state=0)), fit(data))


@pytest.mark.slow
def test_row_order_and_units_in_large_data():
    data = sj.simulate(140_000, "paper", 1)
    moved = data.sample(frac=1, random_state=0).assign(x4=lambda d: 7 - 3 * d["x4"])
    result = fit(data)
    assert_same(fit(moved), result)
    assert result.bootstrap(200).std_error ** 2 * 140_000 == pytest.approx(11.45, rel=0.33)
    assert abs(result.estimate - 4 / 3) < 3.3 * result.std_error
    assert 140_000 * result.std_error**2 == pytest.approx(10, abs=0.7)


@given(frames, methods, st.permutations(X), st.permutations(Z))
def test_column_order(data, method, x, z):
    moved = fit(data[data.columns[::-1]], method=method, covariates=x, score_covariates=z)
    assert_same(moved, fit(data, method=method))


@given(
    frames, methods, st.lists(st.sampled_from([-1e6, -1, 1e-6, 0.3, 1e9]), min_size=4, max_size=4)
)
def test_rescaling_the_covariates(data, method, scales):
    moved = data.copy()
    moved[Z] = (data[Z] + 2000) * scales
    assert_same(fit(moved, method=method), fit(data, method=method), 1e-8)


@given(frames, methods, st.floats(-1e4, 1e4), st.floats(-10, 10), st.floats(0.01, 100))
def test_shifting_and_scaling_the_outcome(data, method, shift, effect, scale):
    moved = data.assign(y=scale * (data["y"] + shift + effect * (data["q"] >= 0)))
    before, after = fit(data, method=method), fit(moved, method=method)
    assert after.estimate / scale == pytest.approx(before.estimate + effect, abs=1e-8)
    assert after.std_error / scale == pytest.approx(before.std_error, abs=1e-8)


@given(frames, methods, st.sampled_from([(">=", "<="), (">", "<")]), st.integers(-50, 50))
def test_mirroring_the_score_with_the_rule(data, method, rules, cutoff):
    mirrored = fit(
        data.assign(q=cutoff - data["q"]), method=method, treated=rules[1], cutoff=cutoff
    )
    original = fit(data, method=method, treated=rules[0])
    assert_same(mirrored, original, 1e-8)
    np.testing.assert_allclose(mirrored.rows()["residual"], -original.rows()["residual"], atol=1e-9)


@given(frames, methods, st.floats(1e-6, 1e6))
def test_the_scale_of_the_weights(data, method, scale):
    assert_same(fit(data.assign(w=scale), method=method, weights="w"), fit(data, method=method))

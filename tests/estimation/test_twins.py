"""The estimators against their naive twins."""

import itertools

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax import core

import twin
from helpers import X, Z, arrays, discrete, fit, quick_jit

FOLDS = np.random.default_rng(0).integers(0, 3, 900)
WEIGHT = np.random.default_rng(1).uniform(0.2, 3, 900)


def options(split):
    return {"split": split} if split == "none" else {"split": split, "folds": FOLDS}


@pytest.mark.parametrize("split", ["single", "crossfit", "none"])
@pytest.mark.parametrize("design", ["paper", "few_treated", "nonlinear", "weak_overlap", "ties"])
@pytest.mark.parametrize("weighted", [False, True])
def test_matching(design, split, weighted):
    data = (discrete(900, 2) if design == "ties" else sj.simulate(900, design, 2)).assign(w=WEIGHT)
    result = fit(data, weights="w" if weighted else None, **options(split))
    expected = twin.matching(*arrays(data), FOLDS, split, WEIGHT if weighted else None)
    assert result.estimate == pytest.approx(expected, abs=1e-8)
    assert result.rows()["weight"] @ data["y"] == pytest.approx(expected, abs=1e-8)


def test_large_continuous_data_take_the_fast_path_to_the_same_number():
    data = sj.simulate(140_000, "paper", 3)
    folds = np.random.default_rng(0).integers(0, 3, len(data))
    expected = twin.matching_untied(*arrays(data), *(np.flatnonzero(folds == f) for f in range(3)))
    assert fit(data, folds=folds, split="single").estimate == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("design", ["weak_overlap", "ties"])
def test_matching_with_the_bucket_sort(design):
    data = discrete(4500, 2) if design == "ties" else sj.simulate(4500, design, 2)
    folds = np.random.default_rng(0).integers(0, 3, 4500)
    expected = twin.matching(*arrays(data), folds)
    assert fit(data, folds=folds).estimate == pytest.approx(expected, abs=1e-8)


def test_differencing_averages_over_every_order_of_tied_rows(x64):
    rng = np.random.default_rng(0)
    eta, x, y = np.array([0.0, 0, 0, 1, 2, 2, 3, 3]), rng.normal(size=(8, 2)), rng.normal(size=8)
    runs = [itertools.permutations(np.flatnonzero(eta == level)) for level in range(4)]
    orders = [np.concatenate(choice) for choice in itertools.product(*runs)]
    dx, dy = (np.concatenate([np.diff(v[order], axis=0) for order in orders]) for v in (x, y))
    found = core.difference_regression(y, x, eta, np.ones(8, bool))
    np.testing.assert_allclose(found, np.linalg.lstsq(dx, dy, rcond=None)[0], atol=1e-12)


def test_controls_at_equal_distance_share_by_head(x64):
    residual = np.array([0.1, 0.1, 0.3, 0.2, 0.9])
    treated = np.array([False, False, False, True, True])
    found = core.match_residuals(np.array([1.0, 2, 6, 10, 10]), residual, treated)
    np.testing.assert_allclose(found.difference, [0, 0, 0, 7, 4])
    np.testing.assert_allclose(found.distance, [0, 0, 0, 0.1, 0.6])


def test_a_column_that_is_constant_in_a_fold_takes_the_whole_samples_coefficient(data):
    rare = (FOLDS == 0) & (np.arange(900) % 17 == 0)
    data["x2"] = rare * 1.0
    data["y"] += 3 * rare
    data["q"] += 0.5 * rare
    assert fit(data, folds=FOLDS).estimate == pytest.approx(
        twin.matching(*arrays(data), FOLDS), abs=1e-8
    )


def test_smooth(data):
    result = fit(data.assign(w=WEIGHT), method="smooth", weights="w")
    assert result.estimate == pytest.approx(twin.smooth(*arrays(data), WEIGHT), abs=1e-8)


def test_constant(data):
    assert fit(data, method="constant").estimate == pytest.approx(
        twin.constant(*arrays(data)), abs=1e-8
    )


def test_influence_differs_from_the_formula_only_by_leverage(data, base):
    rows = base.rows()
    expected = twin.influence(rows["weight"].to_numpy(), *arrays(data))
    assert np.linalg.norm(rows["influence"] - expected) < 0.02 * np.linalg.norm(expected)
    assert base.std_error == pytest.approx(np.linalg.norm(rows["influence"]))
    assert np.linalg.norm(expected) < base.std_error


def test_cluster_errors_sum_influence_within_clusters(data):
    data["g"] = np.arange(900) % 45
    result = fit(data, cluster="g")
    sums = result.rows()["influence"].groupby(data["g"]).sum()
    assert result.std_error == pytest.approx(np.linalg.norm(sums))
    assert result.degrees_of_freedom <= 44


def test_coefficients(data):
    y, x, z, q = arrays(data)
    table = fit(data, split="none").coefficients().set_index("term")
    eta, design = twin.residual(z, q, np.ones(900), np.ones(900, bool)), np.c_[np.ones(900), z]
    beta = twin.difference_slopes(y[q < 0], x[q < 0], eta[q < 0])
    np.testing.assert_allclose(table.loc[[f"beta[{n}]" for n in X], "estimate"], beta, atol=1e-8)
    gamma = table.loc[[f"gamma[{n}]" for n in ["Intercept", *Z]]]
    solver = np.linalg.pinv(design)
    np.testing.assert_allclose(gamma["estimate"], solver @ q, atol=1e-8)
    hc2 = eta**2 / (1 - np.einsum("ij,ji->i", design, solver))
    np.testing.assert_allclose(gamma["std.error"], np.sqrt(solver**2 @ hc2), rtol=2e-3)


def test_the_public_steps_compose_to_the_unsplit_estimator(data, x64):
    y, x, z, q = arrays(data)
    residual = core.score_regression(z, q).residual

    def estimate(y, differenced):
        beta = core.difference_regression(differenced, x, residual, q < 0)
        return core.match_residuals(y - x @ beta, residual, q >= 0).estimate

    value, (matched, through_beta) = quick_jit(jax.value_and_grad(estimate, (0, 1)))(y, y)
    weight = matched + through_beta
    influence = core.influence_values(weight, y, x, z, residual, q >= 0, match_weight=matched)
    whole = fit(data, split="none")
    assert float(value) == pytest.approx(whole.estimate, abs=1e-9)
    assert float(core.standard_error(influence)) == pytest.approx(whole.std_error, abs=1e-9)

"""The checks that tell users when not to trust the number."""

import warnings

import numpy as np
import pytest

import sattjax as sj
from sattjax._screening.selection import bunching

import twin
from helpers import X, Z, arrays, assert_rate, fit


def warns(design, seed):
    data = sj.simulate(3000, design, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sj.fit(data, "y", "q", Z, repeats=5)
    assert all(warning.filename == __file__ for warning in caught)
    return any(warning.category is sj.OverlapWarning for warning in caught)


@pytest.mark.slow
def test_the_warning_separates_weak_overlap_from_good():
    assert np.mean([warns("weak_overlap", seed) for seed in range(60)]) >= 0.9
    assert np.mean([warns("paper", seed) for seed in range(60)]) < 0.05


def test_figures_match_their_definitions(data):
    y, x, z, q = arrays(data)
    found = fit(data, split="none").diagnostics()
    eta = twin.residual(z, q, np.ones(900), np.ones(900, bool))
    gaps = np.abs(eta[q >= 0, None] - eta[None, q < 0])
    weights = np.bincount(gaps.argmin(axis=1)) / len(gaps)
    outside = (eta[q >= 0] > eta[q < 0].max()) | (eta[q >= 0] < eta[q < 0].min())
    assert found.score_r2 == pytest.approx(1 - eta.var() / q.var())
    assert found.share_outside == pytest.approx(outside.mean())
    assert found.distance_median == pytest.approx(np.median(gaps.min(axis=1)) / eta.std())
    assert found.distance_max == pytest.approx(gaps.min(axis=1).max() / eta.std())
    assert found.effective_controls == pytest.approx(1 / np.sum(weights**2))
    assert found.max_control_weight == pytest.approx(weights.max())
    fitted = y - twin.control_fit(y, x, z, q, np.ones(900))[1]
    assert found.bias == pytest.approx(twin.matching(fitted, x, z, q, split="none"), abs=1e-9)
    assert np.isnan(found.split_sd)
    assert len(found.tidy()) == len(repr(found).splitlines()) - len(found.warnings)


def test_the_split_error_predicts_the_effect_of_the_seed(data):
    fits = [fit(data, seed=seed) for seed in range(60)]
    predicted = np.sqrt(np.mean([f.diagnostics().split_error ** 2 for f in fits]))
    assert np.std([f.estimate for f in fits], ddof=1) == pytest.approx(predicted, rel=0.35)


@pytest.mark.parametrize("trim", [0, 0.05])
def test_trimming_drops_treated_rows_but_not_from_the_score_regression(trim):
    data = sj.simulate(900, "weak_overlap", 0)
    y, x, z, q = arrays(data)
    eta, error, _ = twin.control_fit(y, x, z, q, np.ones(900))
    low, high = np.quantile(eta[q < 0], [trim, 1 - trim])
    kept = (q >= 0) & (eta >= low) & (eta <= high)
    result = fit(data, method="smooth", trim=trim)
    assert result.estimate == pytest.approx(error[kept].mean(), abs=1e-8)
    beta = twin.difference_slopes(y[q < 0], x[q < 0], eta[q < 0])
    matched = twin.matched_differences(y - x @ beta, eta, kept, q < 0).mean()
    assert fit(data, split="none", trim=trim).estimate == pytest.approx(matched, abs=1e-8)
    assert result.n_trimmed == np.sum(q >= 0) - kept.sum() > 0
    assert f"{result.n_trimmed} of the {result.n_treated} treated" in result.summary()
    assert "changed the estimand" in result.summary()


def test_the_placebo_rejects_a_curved_outcome():
    assert fit(sj.simulate(3000, "curved"), covariates=Z).placebo().p_value < 0.001


@pytest.mark.parametrize("step", [0, 0.25])
def test_bunching(step):
    def run(seed, pushed):
        margin = np.random.default_rng(seed).normal(0.5, 1, 4000)
        margin = np.where((margin > -0.35) & (np.arange(4000) < pushed), np.abs(margin), margin)
        margin = np.round(margin / step) * step if step else margin
        return bunching(margin, margin >= 0, np.ones(4000), None)

    assert_rate([run(seed, 0)[1] < 0.05 for seed in range(500)], 0.05)
    ratio, p_value = run(0, 2000)
    assert ratio > 1.3 and p_value < 0.01


def test_only_the_residual_balances(data, base):
    table = base.balance().set_index("term")
    assert list(table.index) == ["(residual)", *Z]
    assert table.loc["x4", "mean.treated"] == pytest.approx(data["x4"][data["q"] >= 0].mean())
    assert abs(table.loc["(residual)", "smd.after"]) < 0.05 < table.loc["(residual)", "smd.before"]
    assert table.loc["x4", "smd.after"] > 1


@pytest.mark.parametrize("options", [{"method": "smooth"}, {"split": "none"}])
def test_most_influential_rows_move_the_estimate_as_stated(data, options):
    data.index += 1000
    outlier = data.index[data["q"] > 0][5]
    data.loc[outlier, "y"] += 40
    table = fit(data, **options).most_influential(3)
    assert table.index[0] == outlier and table["change"].abs().is_monotonic_decreasing
    for label, row in table.iterrows():
        assert fit(data.drop(label), **options).estimate == pytest.approx(
            row["estimate_without"], abs=1e-9
        )


def test_the_constant_estimate_is_rejected_when_the_effect_varies_with_the_residual(data):
    data["y"] += 4 * (data["q"] - data["x4"]) * (data["q"] >= 0)
    result, constant = fit(data), fit(data, method="constant")
    test = result.compare_constant()
    assert test.estimate == pytest.approx(result.estimate - constant.estimate)
    assert test.p_value < 0.001
    for call in (constant.compare_constant, constant.ite, lambda: constant.effect_by("x1")):
        with pytest.raises(sj.DataError, match="method='anchored'"):
            call()


@pytest.mark.parametrize("method", ["matching", "smooth"])
def test_group_effects_add_up_to_the_att(data, method):
    data["size"] = np.where(data["x1"].abs() > 1, "large", "small")
    result = fit(data, method=method, covariates=X)
    table, rows = result.effect_by("size"), result.rows().query("treated")
    shares = rows["weight"].groupby(data["size"]).sum()
    assert list(table["term"]) == ["large", "small"]
    assert table["estimate"] @ shares.to_numpy() == pytest.approx(result.estimate)
    assert table["n.treated"].sum() == result.n_treated and table["p.equal"][0] < 1e-6
    whole = result.effect_by(np.zeros(900))
    assert whole["std.error"][0] == pytest.approx(result.std_error)


def test_groups_with_gaps_or_one_row_are_reported(data, base):
    first, second = np.flatnonzero(data["q"] > 0)[:2]
    labels = np.where(data["x1"] > 0, 1.0, 2.0)
    labels[first], labels[second] = np.nan, 3
    with pytest.warns(sj.DataWarning) as caught:
        table = base.effect_by(labels)
    assert "leaves 1 treated row out" in str(caught[0].message) and "one treated row" in str(
        caught[1].message
    )
    assert table["std.error"].isna().tolist() == [False, False, True]

"""Designs in which something other than drift once passed for it, or for an effect."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax import core

from helpers import arrays, assert_rate, confounded, figures, fit_confounded

METHODS = ["robust", "adaptive"]
both_methods = pytest.mark.parametrize("method", METHODS)


def rows(seed=0, n=3000):
    """The effect is 1. In yc, the rule did not apply to the old rows."""
    data = confounded(n, seed)
    data["old"], data["v"] = np.random.default_rng([seed, 1]).integers(0, 2, (2, n))
    data["yc"] = data["y"] - (data["q"] >= 0) * data["old"] + 0.3 * data["old"]
    return data


def panel(seed, units=150, periods=20, noise=1.0):
    data = rows(seed, units).assign(unit=np.arange(units))
    data = data.loc[data.index.repeat(periods)].reset_index(drop=True)
    return data.assign(
        y=data["y"] + noise * np.random.default_rng([seed, 2]).normal(size=len(data))
    )


def summarise(fits):
    estimate, low, high = np.array([figures(each) for each in fits]).T - 1
    return np.sqrt(np.mean(estimate**2)), np.median(high - low), (low < 0) & (high > 0)


@both_methods
@pytest.mark.parametrize("cluster", ["unit", "region"])
def test_a_score_shared_within_clusters_gives_what_their_means_give(method, cluster):
    panels = [panel(seed).eval("region = unit % 50") for seed in range(25)]
    error, width, covered = summarise(
        fit_confounded(p, method=method, cluster=cluster) for p in panels
    )
    means = summarise(fit_confounded(p.groupby("unit").mean(), method=method) for p in panels)
    assert (error, width) == pytest.approx(means[:2], rel=0.2)
    assert_rate(covered, 0.97)


@both_methods
def test_repeating_each_row_and_clustering_by_it_hardly_matters(method):
    once = fit_confounded(rows(0, 400), method=method)
    repeated = fit_confounded(panel(0, 400, 3, noise=0), method=method, cluster="unit")
    assert figures(repeated) == pytest.approx(figures(once), abs=0.15 * once.std_error)


@pytest.mark.parametrize("method", ["matching", "smooth", "robust"])
def test_without_the_cluster_a_method_that_cannot_allow_for_it_warns(method):
    with pytest.warns(sj.DataWarning, match="same score share.*cluster="):
        fit_confounded(panel(0), method=method)


def test_without_the_cluster_the_adaptive_method_allows_for_it():
    error, width, covered = summarise(
        fit_confounded(panel(seed), method="adaptive") for seed in range(25)
    )
    assert 0.1 < error < 0.3 and 0.7 < width < 1.3
    assert_rate(covered, 0.97)


@both_methods
@pytest.mark.parametrize("term", ["v", "b"])
def test_a_difference_that_the_controls_show_under_the_rule_is_no_effect(method, term):
    def differs(seed):
        data = rows(seed, 1500)
        data["yc"] += 0.5 * data[term] * (1 - data["old"])
        result = fit_confounded(data, outcome="yc", comparison="old == 1", method=method)
        return result.effect_by(data[term] > 0)["p.equal"][0] < 0.05

    assert_rate([differs(seed) for seed in range(50)], 0.05)


@both_methods
def test_nor_is_it_an_individual_effect(method):
    data = rows().eval("yc = yc + 0.5 * v * (1 - old)")
    result = fit_confounded(data, outcome="yc", comparison="old == 1", method=method)
    model = result.ite("spline", features=["v"], residual=False)
    assert abs(np.diff(model.effect(pd.DataFrame({"v": [0, 1]})))[0]) < 0.2


def stepped(seed):
    return rows(seed).eval("yc = yc + 1.0 * (q >= 0)")


def test_the_adaptive_drift_steps_where_comparison_rows_do():
    options = {"outcome": "yc", "comparison": "old == 1", "method": "adaptive"}
    moves = [fit_confounded(stepped(seed), **options).shift_cutoff(0.3) for seed in range(40)]
    error, _, covered = summarise(moves)
    assert_rate(covered, 0.96)
    assert 0.03 < error < 0.12


def test_the_robust_method_warns_of_that_step():
    options = {"score_covariates": "a + b + z", "comparison": "old == 1", "method": "robust"}
    with pytest.warns(sj.ModelWarning, match="step at the cutoff.*method='anchored'"):
        sj.fit(stepped(0), "yc", "q", "a + b", **options)
    with warnings.catch_warnings(action="error"):
        sj.fit(rows(), "yc", "q", "a + b", **options)


@both_methods
@pytest.mark.parametrize("score", ["q", "top value", "mirrored"])
def test_drift_widens_the_interval_however_few_are_treated(method, score):
    data = rows().eval("y = y - (q >= 0)")
    past = data["q"] - data["q"].quantile(0.985 if score != "top value" else 0.97)
    data["q"] = {"q": past, "top value": np.floor(past.clip(upper=0)), "mirrored": -past}[score]
    data["y"] += past >= 0
    with warnings.catch_warnings(action="ignore"):
        result = fit_confounded(data, method=method, treated="<" if score == "mirrored" else ">=")
    table = result.sensitivity([0, 5, 50])
    assert (np.diff(table["conf.high"] - table["conf.low"]) > 0.002).all()
    assert 1 < result.breakdown() < np.inf


def bending_take_up(seed, n=20_000):
    rng = np.random.default_rng(seed)
    x, q = rng.normal(size=(2, n))
    q += 0.3 * x
    took = rng.random(n) < 0.6 / (1 + np.exp(-4 * (q + 0.5))) + 0.3 * (q >= 0)
    return pd.DataFrame(
        {"x": x, "q": q, "took": took * 1.0, "y": took + x + 3 * rng.normal(size=n)}
    )


@both_methods
@pytest.mark.parametrize("estimand", ["att", "ate"])
@pytest.mark.filterwarnings("ignore")
def test_the_first_stage_is_as_unsure_as_take_ups_own_drift_makes_it(method, estimand):
    data, options = bending_take_up(0), {"method": method, "estimand": estimand}
    stage = sj.fit(data, "y", "q", "x", treatment="took", fuzzy=True, **options).first_stage()
    alone = sj.fit(data, "took", "q", "x", **options)
    low, high = np.add(alone.confint(), stage.estimate - alone.estimate)
    assert stage.confint()[0] <= max(low, 0) + 1e-9 and high - 1e-9 <= stage.confint()[1] <= 1
    assert stage.confint()[0] < 0.3 < stage.confint()[1]


@both_methods
@pytest.mark.filterwarnings("ignore")
def test_a_multiple_of_take_up_has_a_ratio_with_no_error(method):
    data = bending_take_up(0, 3000).eval("y = 2 * took + x")
    result = sj.fit(data, "y", "q", "x", treatment="took", fuzzy=True, method=method)
    assert result.estimate == pytest.approx(2) and result.std_error < 1e-4


def test_the_side_of_the_rule_is_judged_by_the_jump_at_the_cutoff():
    data = bending_take_up(0)

    def said(**options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            sj.fit(data, "y", "q", "x", treatment="took", fuzzy=True, method="smooth", **options)
        return " ".join(str(each.message) for each in caught)

    assert "check treated" not in said()
    assert "contradict the model of 'took'" in said()
    assert "check treated" in said(treated="<")
    data["took"] = 0.3 * (data["q"] >= 0) - 0.3 * data["q"] ** 2 + 0.1 * np.sin(9 * data["y"])
    assert "disagrees with the jump" in said() and "check treated" not in said()


@pytest.mark.parametrize("method", [*METHODS, "matching"])
def test_groups_that_no_control_shows_bring_a_warning(method):
    data = rows().eval("y = y + v")
    result = fit_confounded(data, method=method)
    with pytest.warns(sj.ModelWarning, match="None of the controls"):
        result.effect_by(data["v"].where(data["q"] >= 0))
    with warnings.catch_warnings(action="error"):
        result.effect_by(pd.cut(data["q"], [0, 1, 99]), robust=True)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.plot_cutoffs(cutoffs=np.arange(3000)),
        lambda fit: fit.sensitivity(range(10**9)),
    ],
)
def test_a_list_that_would_run_on_is_refused(base, ask):
    with pytest.raises(sj.DataError, match="more than the limit"):
        ask(base)


def test_numbers_in_among_weight_the_mean_and_other_flags_must_be_0_or_1(data, x64):
    weight, key = np.exp(data["x1"].to_numpy()), jax.random.key(0)

    def estimate(**options):
        return core.estimate_att(key, *arrays(data), method="smooth", **options)

    differences, treated = estimate().difference, data["q"].to_numpy() >= 0
    expected = np.average(differences, weights=weight * treated)
    assert estimate(among=weight).estimate == pytest.approx(expected)
    assert estimate(among=weight - 1).status == core.Status.BAD_INPUT
    assert estimate(treated=treated * 1.0).status == 0
    assert estimate(treated=treated * 0.5).status == core.Status.BAD_INPUT
    assert np.isnan(core.match_residuals(weight, weight, treated * 2.0).estimate)


@both_methods
def test_more_drift_does_not_narrow_an_interval_that_rests_on_a_few_clusters(method):
    data = rows().assign(g=lambda d: np.where(d["q"] >= 0, d.index % 2, 2 + d.index % 2))
    data["y"] += 0.2 * data["g"]
    with warnings.catch_warnings(action="ignore"):
        table = fit_confounded(data, method=method, cluster="g").sensitivity([0, 0.1, 0.3, 1, 3])
    assert (np.diff(table["conf.high"] - table["conf.low"]) > -1e-9).all()

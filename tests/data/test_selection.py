"""Which rows inform which step, and warnings where rows were selected on the score."""

import datetime

import maketables
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sattjax as sj

import twin
from helpers import assert_rate, assert_same, confounded, discrete, fit, fit_confounded

DATA = confounded(900)
quiet_losses = pytest.mark.filterwarnings("ignore:The arms lose different shares")


def lose(data, seed=0, arm=True):
    """70% of one arm's outcomes, at random."""
    gone = ((data["q"] >= 0) == arm) & (np.random.default_rng([seed, 3]).random(len(data)) < 0.7)
    return data.assign(y=data["y"].mask(gone))


@quiet_losses
@pytest.mark.parametrize("lacking", ["y", "b"])
def test_a_row_with_a_score_stays_in_the_score_regression(lacking):
    data, folds = DATA.copy(), np.random.default_rng(0).integers(0, 3, 900)
    data.loc[lose(DATA)["y"].isna(), lacking] = np.nan
    used, options = data[lacking].notna().to_numpy(), {"score_covariates": "a + z"}
    y, x, z, q = (DATA[names].to_numpy() for names in ("y", ["a", "b"], ["a", "z"], "q"))
    smooth = fit_confounded(data, method="smooth", **options)
    assert smooth.estimate == pytest.approx(twin.smooth(y, x, z, q, np.ones(900), used), abs=1e-8)
    matching = fit_confounded(data, folds=folds, **options)
    assert matching.estimate == pytest.approx(twin.matching(y, x, z, q, folds, used=used), abs=1e-8)
    assert (matching.n_obs, matching.n_dropped) == (used.sum(), 900 - used.sum())
    assert matching.n_treated == np.sum(used & (q >= 0)) and len(matching.rows()) == used.sum()
    assert_same(fit_confounded(DATA, folds=folds, subset=used, **options), matching)


def test_the_summary_gives_each_arms_share_and_warns_if_they_differ():
    with pytest.warns(sj.DataWarning, match=r"(6|7)\d.\d% of the treated were dropped, and 0.0%"):
        assert "0.0% of the controls" in " ".join(fit_confounded(lose(DATA)).summary().split())
    even = fit_confounded(DATA.assign(y=DATA["y"].mask(DATA["g"] < 6)))
    assert "% of the treated" in " ".join(even.summary().split())


@pytest.mark.slow
@quiet_losses
@pytest.mark.parametrize("method", ["matching", "smooth"])
@pytest.mark.parametrize("case", ["missing", "donut"])
def test_intervals_cover(case, method):
    def covers(seed):
        data, subset = confounded(1000, seed), "abs(q) > 0.5" if case == "donut" else None
        data = data if subset else lose(data, seed, arm=seed % 2 == 0)
        low, high = fit_confounded(data, method=method, subset=subset).confint()
        return low < 1 < high

    assert_rate([covers(seed) for seed in range(200)], 0.95)


@quiet_losses
@pytest.mark.parametrize("cluster", [None, "g"])
def test_everything_works_with_rows_outside_the_estimate(cluster, tmp_path):
    data = lose(DATA).assign(w=1 + DATA["g"] % 2)
    result = fit_confounded(data, subset="g < 25", cluster=cluster, weights="w")
    assert_same(fit_confounded(data[::-1], subset="g < 25", cluster=cluster, weights="w"), result)
    assert result.n_dropped == (data["y"].isna() & (data["g"] < 25)).sum()
    assert "g < 25; 150 rows outside it" in result.summary()
    result.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    assert loaded.summary() == result.summary()
    assert loaded.bootstrap(4000, "wild").std_error == pytest.approx(result.std_error, rel=0.04)
    assert 0.85 < loaded.bootstrap(300).std_error / result.std_error < 1.5
    whole = loaded.effect_by(np.zeros(loaded.n_obs))
    assert whole["std.error"][0] == pytest.approx(result.std_error)
    slopes = np.linalg.lstsq(
        np.c_[np.ones(900), data[["a", "b", "z"]]] * data[["w"]].to_numpy() ** 0.5,
        data["q"] * data["w"] ** 0.5,
    )[0]
    np.testing.assert_allclose(loaded.coefficients()["estimate"][2:], slopes)
    assert result.most_influential(2).index.isin(result.rows().index).all()
    assert len(result.balance()) == 4 and np.isfinite(result.placebo().estimate)
    assert 0 < result.diagnostics().score_r2 < 1


def test_every_form_of_subset():
    keep = DATA["q"].abs() > 0.5
    expected = fit_confounded(DATA, subset="abs(q) > 0.5")
    assert (expected.n_obs, expected.n_dropped) == (keep.sum(), 0)
    for subset in ("keep", keep, keep[::-1], keep.to_numpy(), keep.tolist(), "q < -.5 or q > .5"):
        assert_same(fit_confounded(DATA.assign(keep=keep), subset=subset), expected)
    incomplete = fit_confounded(DATA, subset=keep.astype("boolean").mask(DATA.index < 4))
    assert incomplete.n_dropped == 4 and "missing value in subset: 4" in incomplete.summary()
    for subset, message in (
        ("g", "True or False"),
        ("q > 99", "keeps none"),
        (keep[:9], "9 values"),
    ):
        with pytest.raises(sj.DataError, match=message):
            fit_confounded(DATA, subset=subset)


@pytest.mark.parametrize("step", [0, 0.25])
@pytest.mark.parametrize("condition", ["abs(q) > 0.5", "q < 0 or q > 0.6", "abs(q) > 0.12"])
def test_a_hole_at_the_cutoff_names_subset(condition, step):
    data = confounded()
    data["q"] = (data["q"] / step).round() * step if step else data["q"]
    with pytest.warns(sj.DataWarning, match="around the cutoff.*subset="):
        fit_confounded(data.query(condition), method="smooth")


@pytest.mark.parametrize("cutoff", [0, 0.5])
def test_a_score_on_a_grid_is_neither_a_hole_nor_bunching(cutoff):
    rounded = confounded().assign(q=lambda d: d["q"].round())
    for result in (fit_confounded(rounded, cutoff=cutoff), fit(discrete(3000, 0), cutoff=cutoff)):
        assert "subset=" not in result.summary()


def test_bunching_is_a_warning_unless_a_donut_avoids_it():
    data = confounded()
    data["q"] = data["q"].where(~data["q"].between(-0.4, 0) | (data["g"] < 8), data["q"].abs())
    with pytest.warns(sj.DataWarning, match="bunching at the cutoff"):
        assert fit_confounded(data, method="smooth").diagnostics().bunching_p_value < 1e-6
    assert (
        "show bunching"
        not in fit_confounded(data, method="smooth", subset="abs(q) > 0.4").summary()
    )


@quiet_losses
@pytest.mark.parametrize("score", ["q - q.median()", "q - np.quantile(q, 0.5)", "q.rank() - 450.5"])
def test_the_rule_is_evaluated_on_all_rows(score):
    data = lose(DATA)
    treated = fit_confounded(data, score=score, method="smooth").rows()["treated"]
    assert treated.equals((data["q"] > data["q"].median())[treated.index].rename("treated"))


@pytest.mark.parametrize("outcome", ["post - pre", "gain", "np.log(post / pre)"])
def test_an_outcome_that_the_covariates_determine(outcome):
    data = DATA.assign(pre=DATA["b"] + 9, post=DATA["y"] + 19, gain=DATA["y"] - DATA["b"])
    with pytest.raises(sj.DataError, match="determine the outcome") as caught:
        fit_confounded(data, outcome=outcome, covariates=["a", "pre", "post"])
    assert outcome in str(caught.value)


@pytest.mark.parametrize("pair", [(7, "7"), ("s7", "s7 "), ("s7", "S7\u00a0"), ("7", "7.0")])
def test_labels_that_look_alike(pair):
    labels = (DATA["g"] + 100).astype(object)
    labels[DATA["g"] == 7] = list(pair) * 15
    with pytest.warns(sj.DataWarning, match="'school' has labels that look alike"):
        fit_confounded(DATA.assign(school=labels), cluster="school", method="smooth")
    result = fit_confounded(DATA.assign(school=labels), method="smooth")
    with pytest.warns(sj.DataWarning, match="'school' has labels that look alike"):
        result.effect_by("school")


def test_a_cutoff_that_is_also_a_columns_name():
    data = DATA.set_axis(range(6), axis=1).rename(columns={4: 1, 1: 4})
    options = {"outcome": 5, "score": 3, "covariates": [0, 4], "score_covariates": [0, 4, 2]}
    with pytest.warns(sj.DataWarning, match="cutoff=1 is read as a number"):
        result = fit(data, cutoff=1, **options)
    assert_same(result, fit(data, cutoff=1.0, **options))


def test_heavy_trimming_keeps_the_warning_and_shows_in_tables():
    data = DATA.assign(q=DATA["q"] - 1.3 * DATA["z"] - 0.5 * DATA["a"])
    with pytest.warns(sj.OverlapWarning, match=r"removed [89]\d.\d% of the treated"):
        result = sj.fit(data, "y", "q", "a + b + z", trim=0.01, method="smooth")
    (row,) = result.tidy().to_dict("records")
    assert (row["term"], row["n.trimmed"]) == ("ATT", result.n_trimmed)
    assert "trimmed at 0.01" in maketables.ETable([result]).make(type="tex")


@pytest.mark.parametrize("rare", [False, True])
def test_merging_levels_is_advised_only_where_one_is_rare(rare):
    data = sj.simulate(900, "weak_overlap").assign(k=np.where(DATA["g"] % 2, "odd", "even"))
    data.loc[data.index[data["q"] < 0][: 3 * rare], "k"] = "few"
    with pytest.warns(sj.OverlapWarning) as caught:
        sj.fit(data, "y", "q", ["x1", "x3", "x4", "k"], repeats=4)
    assert ("merge rare levels" in str(caught[0].message)) == rare


DAYS = (100 * DATA["q"]).round()
BORN = pd.Timestamp("1990-09-01") + pd.to_timedelta(DAYS, unit="D")


@pytest.mark.parametrize(
    ("born", "cutoff"),
    [
        (BORN, "1990-09-01"),
        (BORN.astype("datetime64[s]"), pd.Timestamp("1990-09-01")),
        (BORN.dt.date, datetime.date(1990, 9, 1)),
        (BORN.astype(str), np.datetime64("1990-09-01")),
        (BORN.dt.tz_localize("Asia/Tokyo"), "1990-09-01"),
        (BORN.dt.to_period("D"), "1990-09-01"),
        (BORN, "start"),
        (BORN - pd.Timestamp("1990-08-01"), pd.Timedelta(days=31)),
    ],
)
def test_a_date_is_a_score_in_days(born, cutoff, tmp_path):
    data = DATA.assign(q=born, start=pd.Timestamp("1990-09-01"))
    result = fit_confounded(data, cutoff=cutoff, method="smooth")
    expected = fit_confounded(DATA.assign(q=DAYS), method="smooth")
    assert_same(result, expected)
    result.ite("spline").save(tmp_path / "model")
    rows = (DAYS > 50) & (DATA[["a", "b", "z"]].abs().max(axis=1) < 1)
    np.testing.assert_allclose(
        sj.load(tmp_path / "model").effect(data[rows]),
        expected.ite("spline").effect(DATA.assign(q=DAYS)[rows]),
        atol=1e-7,
    )


def test_dates_and_numbers_do_not_mix():
    dated = pl.from_pandas(DATA.assign(q=BORN.dt.date))
    assert "q >= 1990-09-01" in fit_confounded(dated, cutoff="1990-09-01").summary()
    with pytest.raises(sj.DataError, match="the cutoff must be a date"):
        fit_confounded(dated)
    with pytest.raises(sj.DataError, match="The cutoff is a date"):
        fit_confounded(DATA, cutoff="1990-09-01")

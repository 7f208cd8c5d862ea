"""Awkward data that users bring, and the right outcome for each."""

import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sattjax as sj

from helpers import X, Z, assert_same, fit

ROW = np.arange(900)
REGION = np.array(["north", "south", "east"])[ROW % 3]
KINDS = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
}


@pytest.fixture(params=KINDS)
def wrap(request):
    return KINDS[request.param]


def with_column(data, name, **options):
    return fit(data, covariates=[*X, name], **options)


def test_every_container_gives_the_same_result(data, base, wrap):
    assert_same(fit(wrap(data.assign(unused=np.nan))), base)


def test_lists_lazy_frames_and_jax_arrays(data, base):
    assert_same(fit(data.to_dict("list")), base)
    assert_same(fit(pl.from_pandas(data).lazy()), base)
    single = data.astype("float32")
    assert_same(fit({name: jnp.asarray(single[name].to_numpy()) for name in data}), fit(single))


def test_missing_values_are_dropped_together_and_counted(data, wrap):
    data["g"] = pd.Series([f"school {i % 50}" for i in ROW], dtype=object)
    data["w"], data["x1"] = 1.0 + ROW % 3, data["x1"].astype("Float64")
    # Row 0 lacks only its outcome, so it stays in the score regression.
    expected = fit(data.drop(range(1, 7)), cluster="g", weights="w", subset=ROW[:894] > 0)
    data.loc[[0, 1], "y"], data.loc[[1, 2], "x1"] = np.nan, pd.NA
    data.loc[3, "g"], data.loc[4, "g"], data.loc[5, "w"], data.loc[6, "w"] = None, "nan", np.nan, 0
    result = fit(wrap(data), cluster="g", weights="w")
    assert_same(result, expected)
    assert (result.n_obs, result.n_dropped) == (893, 7)
    summary = " ".join(result.summary().split())
    assert "7 rows (missing value in y: 2; missing value in x1: 2" in summary
    assert "50 clusters" in result.summary()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x1", np.inf, r"'x1' has 2 infinite values, such as inf in row 5"),
        ("y", -np.inf, r"'y' has 2 infinite values"),
        *(
            (name, 8.988e307, rf"'{name}' has values too large.* in row \d")
            for name in ("y", "q", "x1")
        ),
        ("w", -2.0, r"'w' has 2 negative weights, such as -2"),
        ("x2", "n/a", r"'x2' should hold numbers.* 2 rows, such as 'n/a'"),
        ("q", "absent", r"'q' should hold numbers.* 2 rows, such as 'absent'"),
    ],
)
def test_bad_values_are_named(data, wrap, column, value, message):
    data["w"] = 1.0
    data[column] = data[column].astype(str if isinstance(value, str) else float)
    data.loc[[5, 9], column] = value
    with pytest.raises(sj.DataError, match=message):
        fit(wrap(data), weights="w")


@pytest.mark.parametrize("form", ["{:.3f}", "{:.1f}%", "2020-{:.0f}"])
def test_numbers_as_text_never_become_dummies(data, form):
    with pytest.raises(sj.DataError, match="'k'"):
        with_column(data.assign(k=[form.format(i % 200) for i in ROW]), "k")


@pytest.mark.parametrize(
    "kind", ["int8", "uint64", "bool", "Int64", "boolean", "float32", "decimal"]
)
def test_number_types(data, wrap, kind):
    data["k"] = (ROW % 5 == 0) * 1.0
    other = data["k"].map(decimal.Decimal) if kind == "decimal" else data["k"].astype(kind)
    assert_same(with_column(wrap(data.assign(k=other)), "k"), with_column(data, "k"))


@pytest.mark.parametrize(
    "kind", [object, "string", pd.CategoricalDtype(["south", "unused", "east", "north"])]
)
def test_text_and_categories_become_dummies(data, wrap, kind):
    dummies = data.assign(a=REGION == "north", b=REGION == "south")
    result = with_column(wrap(data.assign(k=pd.Series(REGION).astype(kind))), "k")
    assert_same(result, fit(dummies, covariates=[*X, "a", "b"]))


def test_formulas_match_the_columns_they_stand_for(data):
    data["k"] = ROW % 3
    made = data.assign(
        a=data["k"] == 1, b=data["k"] == 2, gain=data["y"] - data["x1"], x3=data["x3"] ** 2
    )
    expected = fit(
        made, outcome="gain", covariates=[*X, "a", "b"], score_covariates=["x1", "x2", "x4", "a"]
    )
    for outcome in ("I(y - x1)", "y - x1"):
        terms = {
            "covariates": "x1 + x2 + I(x3**2) + C(k)",
            "score_covariates": "x1 + x2 + x4 + {k * (2 - k)}",
        }
        assert_same(fit(data, outcome=outcome, **terms), expected)


def test_awkward_names(data, base, wrap):
    names = {"x1": "C", "x2": "I", "x3": "âge moyen", "x4": "a.b (c)", "y": "pay - 2020"}
    z = list(names.values())[:4]
    renamed = wrap(data.rename(columns=names))
    assert_same(fit(renamed, outcome=names["y"], covariates=z[:3], score_covariates=z), base)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "Y"}, "no column 'Y'. Did you mean 'y'"),
        ({"covariates": ["x1", "efect"]}, "Did you mean 'effect'"),
        ({"covariates": "x1 + np.abs(efect)"}, "Did you mean 'effect'"),
        ({"covariates": ["x1", "I(x2**2)"]}, "as one formula"),
        ({"covariates": "y ~ x1"}, "right side"),
        ({"covariates": "x1 + (x2"}, "cannot be read"),
        ({"covariates": "np.log(x1)"}, r"'np.log\(x1\)' is not a finite number in \d+ rows"),
        ({"method": "smoth"}, "Did you mean 'smooth'"),
        ({"split": "cross-fit"}, "Did you mean 'crossfit'"),
        ({"treated": "above"}, "The choices are '>='"),
        ({"method": "smooth", "repeats": 5}, "does not split"),
        ({"split": "none", "repeats": 5}, "nothing to split"),
        ({"repeats": 0}, "between 1 and"),
        ({"seed": 1.5}, "whole number"),
        ({"trim": 5}, "quantile"),
        ({"cutoff": np.nan}, "finite number"),
        ({"weights": np.ones(900)}, "name of a column"),
        ({"folds": ROW[:10] % 3}, "10 values"),
        ({"folds": ROW % 4}, "0, 1 or 2"),
        ({"folds": ROW % 2}, "Fold 2 has 0 rows"),
        ({"covariates": [*X, "q"]}, "The score 'q' is among the covariates"),
        ({"score_covariates": "x4 + I(q**2)"}, "The score 'q' is among the covariates"),
        ({"covariates": [*X, "y"]}, "The outcome 'y' is among the covariates"),
        ({"covariates": [*X, "t"], "treatment": "t"}, "The treatment 't' is among"),
        ({"covariates": [*X, "t"]}, "'t' is the treatment under another name"),
        ({"score_covariates": [*Z, "eta"]}, "determine the score exactly"),
        ({"score_covariates": []}, "The score has no covariates"),
        ({"cutoff": 99}, "No row is treated"),
        ({"cutoff": -99}, "Every row is treated"),
        ({"cluster": "t"}, "Too few clusters"),
        ({"treatment": "t", "treated": "<"}, "900 of 900 rows.*opposite side.*'>='"),
        ({"treatment": "t", "cutoff": 0.5}, "Another cutoff fits"),
        ({"treatment": "fuzzy"}, "90 of 900 rows.*fuzzy"),
        ({"treatment": "effect"}, "must hold 0 and 1"),
    ],
)
def test_clear_errors(data, options, message):
    data["t"], data["eta"] = data["q"] >= 0, data["q"] - data["x4"]
    data["fuzzy"] = data["t"] ^ (ROW % 10 == 0)
    with pytest.raises(sj.DataError, match=message):
        fit(data, **options)


def test_data_that_are_not_a_table(data):
    cases = [
        ("data.csv", "read_table"),
        (data[:0], "no rows"),
        (data[:12], "Too few"),
        (data.assign(x1=np.nan), "missing value in x1: 900"),
        (data.assign(y=1.0), "does not vary"),
        (data.assign(x1=pd.Timestamp("2020")), "Convert dates"),
        (pd.concat([data, data["x1"]], axis=1), "2 columns are named 'x1'"),
        ({**data.to_dict("list"), "x1": [1, 2]}, "one length"),
        ({**data.to_dict("series"), "x1": data["x1"][::-1]}, "different index"),
    ]
    for bad, message in cases:
        with pytest.raises(sj.DataError, match=message):
            fit(bad)


def test_redundant_columns_are_named_and_their_order_is_immaterial(data):
    # The rare level is missing from some folds, where the choice of dummies would matter.
    level = np.where(ROW < 6, 0, 1 + ROW % 2)
    data = data.assign(one=1, copy=2 * data["x1"], a=level == 0, b=level == 1, c=level == 2)
    names = [*X, "one", "copy", "a", "b", "c"]
    with pytest.warns(sj.DataWarning, match="'one', 'copy', 'c'"):
        forward = fit(data, covariates=names)
    with pytest.warns(sj.DataWarning, match="'a', 'one', 'x1'"):
        backward = fit(data, covariates=names[::-1])
    assert_same(forward, backward)
    assert "collinear" in forward.summary()
    slopes = [f.coefficients().set_index("term")["estimate"] for f in (forward, backward)]
    assert slopes[0]["beta[x1]"] == pytest.approx(2 * slopes[1]["beta[copy]"])


@pytest.mark.parametrize("level", ["aardvark", "zebra"])
def test_a_level_only_among_the_treated(data, level):
    data["k"] = np.where(data["q"] > 1.5, level, np.where(ROW % 2, "north", "south"))
    with pytest.warns(sj.DataWarning, match=f"only among the treated: '[^']*{level}[^']*'\\."):
        result = with_column(data, "k")
    assert np.isfinite(result.estimate)
    assert result.coefficients()["estimate"].isna().any()


@pytest.mark.parametrize(("slip", "fault"), [("North.", "look alike"), ("nrth", "a single row")])
def test_a_mistyped_level(data, slip, fault):
    data["k"] = np.where(data["q"] == data["q"].min(), slip, REGION)
    with pytest.warns(sj.DataWarning, match=f"{fault}: '{slip}'"):
        with_column(data, "k")


def test_extreme_scales(data, base):
    data = data.assign(
        x1=1e9 + data["x1"], x2=1e-6 * data["x2"], x3=2000 + data["x3"], y=1e8 + data["y"]
    )
    assert_same(fit(data), base, 1e-6)


def test_powers_of_a_year(data):
    data["year"] = 1990.0 + ROW % 30
    data["centred"] = data["year"] - 2005
    raw, centred = (fit(data, covariates=f"x1 + x3 + {v} + I({v}**2)") for v in ("year", "centred"))
    assert_same(raw, centred, 1e-7)


def test_the_index_is_kept_and_changes_nothing(data, base):
    data.index = [f"id{i // 2}" for i in ROW]
    assert_same(fit(data), base)
    data.iloc[3, 0] = np.nan
    assert list(fit(data).rows().index) == list(data.index.delete(3))


def test_the_data_are_not_changed_and_later_edits_do_not_reach_the_fit(data, base):
    before = data.copy()
    result = fit(data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "x1"] = 0.0
    rows = result.rows()
    rows.iloc[:, 1:] = 0.0
    pd.testing.assert_frame_equal(result.balance(), base.balance())


@pytest.mark.parametrize("rule", [">=", ">", "<=", "<"])
def test_rows_at_the_cutoff_follow_the_rule(data, rule):
    data["q"] = data["q"].round(1)
    data["t"] = data.eval(f"q {rule} 0.2")
    result = fit(data, cutoff=0.2, treated=rule, treatment="t")
    assert result.n_treated == data["t"].sum()
    assert f"q {rule} 0.2; {(data['q'] == 0.2).sum()} rows exactly at" in result.summary()


def test_cutoffs_by_row(data, base):
    data["c"] = ROW % 3 * 2.0
    assert_same(fit(data.assign(q=data["q"] + data["c"]), cutoff="c"), base)
    with pytest.warns(sj.DataWarning, match="Add 'c' to score_covariates"):
        fit(data.assign(c=data["c"] / 4), cutoff="c")


def test_a_float32_score_beside_the_cutoff(data):
    data["q"] = np.where(ROW < 7, 0.08, data["q"]).astype(np.float32)
    with pytest.warns(sj.DataWarning, match="float32 rounding in 7 rows"):
        fit(data, cutoff=0.08)


def test_a_tiny_sample_warns_and_counts_failed_draws(data):
    tiny = pd.concat([data[data["q"] < 0][:56], data[data["q"] >= 0][:4]])
    with pytest.warns(sj.DataWarning, match="only 4 treated rows"):
        result = fit(tiny)
    with pytest.warns(sj.DataWarning, match="draws failed"):
        boot = result.bootstrap(200)
    assert 0 < boot.n_failed == np.isnan(boot.estimates).sum() < 100
    assert boot.std_error == pytest.approx(np.nanstd(boot.estimates, ddof=1))


def test_no_overlap_is_an_error(data):
    data["q"] = np.where(ROW % 2, 5, -5) + data["x1"] / 10 + data["effect"] / 100
    for trim in (None, 0.01):
        with pytest.raises(sj.DataError, match="covariates do not explain the score"):
            fit(data, trim=trim)


@pytest.mark.parametrize("alpha", [95, 0.95, 0, "5%"])
def test_alpha_is_explained(base, alpha):
    for method in (base.confint, base.tidy, base.summary, base.coefficients):
        with pytest.raises(sj.DataError, match=r"alpha=0.05 for a 95% interval"):
            method(alpha)


def test_the_outcome_needs_no_covariates(data):
    result = fit(data.assign(y=data["y"] - data["x1"] - data["x3"]), covariates=[])
    assert abs(result.estimate - 4 / 3) < 3.3 * result.std_error
    assert len(result.coefficients()) == 5


def test_limits(data, base):
    wide = {f"v{i}": data["x1"] for i in range(2001)}
    big = sj.simulate(3000).assign(k=lambda d: [f"id{i}" for i in d.index], n=np.arange(3000))
    big = big.assign(a=big["n"] % 100, b=big["n"] % 99)
    calls = [
        lambda: fit({**data.to_dict("series"), **wide}, covariates=list(wide)),
        lambda: with_column(big, "k"),
        lambda: fit(big, covariates="C(n)"),
        lambda: fit(big, covariates="C(a):C(b)"),
        lambda: fit(big, covariates="bs(x1, df=100000000)"),
        lambda: fit(big, covariates="(x1 + x2 + x3 + x4 + a + b)**20"),
        lambda: fit(big, covariates="*".join(f"v{i}" for i in range(30))),
        lambda: base.bootstrap(10**9),
        lambda: base.effect_by("x1"),
    ]
    for call in calls:
        with pytest.raises(sj.DataError, match="limit of"):
            call()


def test_a_job_too_large_for_memory_is_refused_with_its_size(data, base, monkeypatch):
    monkeypatch.setattr("sattjax._runtime.memory.available", lambda: 1000)
    monkeypatch.setattr("sattjax._runtime.memory._NEGLIGIBLE_BYTES", 0)
    for call in (lambda: fit(data), base.bootstrap):
        with pytest.raises(sj.DataError, match=r"needs about [\d.]+ [MG]B"):
            call()


@pytest.mark.parametrize("option", ["subset", "comparison", "folds"])
def test_a_polars_expression_is_refused_with_what_to_give(data, option):
    with pytest.raises(sj.DataError, match=rf"{option} must have one value.*to_series\(\)"):
        fit(pl.from_pandas(data), **{option: pl.col("x1") > 0})


def test_polars_integers_of_128_bits(data):
    data["g"] = np.arange(900) % 30
    wide = pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Int128))
    options = {"cluster": "g", "covariates": [*X, "g"], "subset": "g != 3"}
    assert_same(fit(wide, **options), fit(data, **options))


@pytest.mark.parametrize("option", ["absorb", "cluster"])
def test_a_combination_has_at_most_50_columns(data, option):
    data["g"] = np.arange(900) % 30
    assert_same(fit(data, **{option: "^".join("g" * 50)}), fit(data, **{option: "g"}))
    for count in (51, 5000):
        with pytest.raises(sj.DataError, match=r"limit of 50 columns joined by \^"):
            fit(data, **{option: "^".join("g" * count)})


def test_at_most_50_factors_are_absorbed(data):
    with pytest.raises(sj.DataError, match="51 factors, over the limit of 50"):
        fit(data, absorb=[f"g{i}" for i in range(51)])

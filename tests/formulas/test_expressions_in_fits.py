"""Expressions in each role of a fit, in effect models, and in saved files."""

import json
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._formulas.matrices import evaluate
from sattjax._formulas.parsing import parse

from helpers import assert_same, confounded, fit_confounded, rewrite

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the (treated|data) cover")
#: Effect models that 39bfdf7, 21f00c2 and 74714fe saved, with their effects. Never regenerate them.
SAVED = Path(__file__).with_name("saved")
RNG, ROW = np.random.default_rng(1), np.arange(900)
DATA = confounded(900)
DATA["u"], DATA["v"] = RNG.integers(0, 2, (2, 900))
DATA["w"], DATA["id"] = DATA["z"].mask(DATA["u"] == 1) ** 2 - 0.5, 10**17 + ROW
DATA["edu"] = RNG.choice(["lo", "mid", "hi"], 900)
DATA["day"] = pd.Timestamp("2019-01-01") + pd.to_timedelta(RNG.integers(0, 730, 900), unit="D")
DATA["gpa"] = np.float32(ROW % 5 / 10)


def smooth(data=DATA, **options):
    return fit_confounded(data, method="smooth", **options)


@pytest.mark.parametrize(
    "text", ["u==1 & v==0", "w.isna() | (w > 0)", "day >= '2020-01-01'", "id % 2 == 0"]
)
def test_a_subset(text):
    found = smooth(subset=text)
    assert found.rows().index.equals(DATA.query(text).index) and found.n_dropped == 0


def test_rows_that_a_missing_value_keeps_out_of_a_subset_are_counted():
    found = smooth(subset="w > 0")
    assert (found.n_obs, found.n_dropped) == ((DATA["w"] > 0).sum(), DATA["w"].isna().sum())


TERMS = {
    "I(u==1 & v==0)": DATA.eval("u==1 & v==0"),
    "I(edu.map({'lo': 1, 'mid': 2, 'hi': 3}))": DATA["edu"].map({"lo": 1, "mid": 2, "hi": 3}),
    "I(id % 2)": ROW % 2,
    "I((u > 0) + (v > 0))": DATA["u"] + DATA["v"],
    "I(gpa.le(0.3))": ROW % 5 <= 3,
    "I(day >= '2020-01-01')": DATA["day"].dt.year == 2020,
    "C(day.dt.quarter)": DATA["day"].dt.quarter.astype("category"),
    "I(np.where(v == 1, 'one', edu))": DATA["edu"].mask(DATA["v"] == 1, "one"),
    "I(w.fillna(0))": DATA["w"].fillna(0),
    "C(edu.mask(u == 1).fillna('none'))": DATA["edu"].mask(DATA["u"] == 1, "none"),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_covariate_equals_its_column_in_a_fit_and_in_a_saved_model(term, tmp_path):
    made = DATA.assign(made=TERMS[term])
    found, expected = smooth(covariates=f"a + b + {term}"), smooth(made, covariates="a + b + made")
    assert_same(found, expected)
    assert len(found.coefficients()) == len(expected.coefficients())
    found.ite("spline").save(tmp_path / "model")
    model, effects = sj.load(tmp_path / "model", trusted=True), expected.ite("spline").effect(made)
    np.testing.assert_allclose(model.effect(DATA), effects, atol=1e-6)
    np.testing.assert_allclose(model.effect(DATA[4:5]), effects[4:5], atol=1e-6)


def test_a_covariate_may_deal_with_missing_values():
    made = DATA.assign(filled=DATA["w"].fillna(0))
    found = smooth(covariates="a + b + I(w.fillna(0)) + I(w.isna())")
    assert_same(found, smooth(made, covariates="a + b + filled + u"))


def test_the_outcome_and_the_score_may_deal_with_missing_values():
    data = DATA.assign(y=DATA["y"].mask(ROW % 9 == 0), bonus=np.where(ROW % 2, np.nan, 0.1))
    filled = data.assign(y=data["y"].fillna(0), q=data["q"] + data["bonus"].fillna(0))
    assert_same(smooth(data, outcome="y.fillna(0)", score="q + bonus.fillna(0)"), smooth(filled))
    assert smooth(data, outcome="y > 0").n_dropped == 100


def test_dates_stored_as_text_are_compared_as_dates_in_a_covariate():
    terms = "a + b + I(day >= '2020-01-01')"
    text = DATA.assign(day=DATA["day"].astype(str))
    found, expected = smooth(text, covariates=terms), smooth(covariates=terms)
    assert_same(found, expected)
    np.testing.assert_allclose(
        found.ite("spline").effect(text[:3].assign(day="2031-01-01")),
        expected.ite("spline").effect(DATA[:3].assign(day=pd.Timestamp("2031"))),
    )


@pytest.mark.parametrize(
    ("term", "level"),
    [
        ("C(g // 15)", "1.0"),
        ("C(np.where(a > 0, u, 0))", "1.0"),
        ("C((g > 15) * 1)", "1"),
        ("C((g > 15) * (a > 0))", "True"),
    ],
)
def test_coefficients_keep_their_released_names(term, level):
    names = smooth(covariates=f"a + b + {term}").coefficients()["term"]
    assert f"beta[{term}[T.{level}]]" in set(names)


@pytest.mark.parametrize("option", ["outcome", "subset"])
def test_text_is_no_outcome_and_no_condition(option):
    with pytest.raises(sj.DataError, match="must be one column of numbers"):
        smooth(**{option: "np.where(u == 1, 'in', 'out')"})


def test_features_may_deal_with_missing_values():
    data = DATA.assign(label=DATA["edu"].mask(DATA["u"] == 1))
    made = data.assign(w=data["w"].fillna(0), label=data["label"].fillna("none"))
    result = smooth(data, covariates="a + b + C(label.fillna('none'))")
    found = result.ite("spline", features="I(w.fillna(0)) + C(label.fillna('none'))")
    expected = smooth(made, covariates="a + b + label").ite("spline", features="w + label")
    np.testing.assert_allclose(found.effect(data), expected.effect(made), atol=1e-6)


def test_a_term_that_gives_no_level_is_refused():
    with pytest.raises(sj.DataError, match="no level for"):
        smooth(covariates="a + b + C(edu.map({'lo': 'x', 'hi': 'y'}))")
    with pytest.raises(sj.DataError, match="outside of its levels, such as 'mid'"):
        smooth(covariates="a + b + C(edu, levels=['lo', 'hi'])")


@pytest.mark.parametrize("dated", [False, True])
def test_a_column_of_cutoffs_is_also_a_category(dated, tmp_path):
    data = DATA.assign(cut=ROW % 3 * 1.0, same=ROW % 3, q=DATA["q"] + ROW % 3)
    if dated:
        for name in ("q", "cut"):
            data[name] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data[name], unit="D")
    found, expected = (
        smooth(data, cutoff="cut", covariates=f"a + b + C({k})", score_covariates=f"a + z + C({k})")
        for k in ("cut", "same")
    )
    assert_same(found, expected)
    found.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    assert loaded.summary() == found.summary()
    np.testing.assert_array_equal(loaded._analysis.study.cutoff, expected._analysis.study.cutoff)
    new = "2019-12-31" if dated else -1.0
    assert_same(loaded.move_cutoff(new), expected.move_cutoff(new))
    effects = [result.ite("spline").effect(data) for result in (loaded, expected)]
    np.testing.assert_allclose(*effects, atol=1e-6)


@pytest.mark.parametrize("name", ["format1", "format2", "format3"])
def test_a_saved_formula_keeps_its_meaning(name, tmp_path):
    rows = pd.read_csv(SAVED / "rows.csv")[:30].assign(gpa=np.float32(ROW[:30] % 5 / 10))
    expected = np.array(json.loads((SAVED / f"{name}.json").read_text()), float)
    model = sj.load(SAVED / f"{name}.sattjax", trusted=True)
    np.testing.assert_allclose(model.effect(rows), expected, atol=1e-8)
    model.save(tmp_path / "again")
    again = sj.load(tmp_path / "again", trusted=True)
    np.testing.assert_allclose(again.effect(rows), expected, atol=1e-8)


def test_a_model_of_a_saved_fit_keeps_that_meaning_too():
    model = sj.load(SAVED / "format2-fit.sattjax", trusted=True).ite("spline")
    rows = pd.read_csv(SAVED / "rows.csv")[:30]
    # Python reads u == 1 & v == 0 as u == v == 0, and no other term reads v.
    moved = model.effect(rows.assign(v=1 - rows["v"])) - model.effect(rows)
    known = rows["w"].notna().to_numpy()
    np.testing.assert_array_equal(moved[known] != 0, rows["u"][known] == 0)


@pytest.mark.parametrize(
    "term",
    [
        f"I(np.where(b > 0, '{'x' * 90_000}', 'y'))",
        f"I(np.where(b > 0, b'{'x' * 90_000}', b'y'))",
        "I(np.where(b > 0, " + f"'{'x' * 900}' " * 90 + ", 'y'))",
        f"I(b in [{'b+1,' * 20_000}])",
        f"I({'b+1<' * 20_000}b)",
        "+".join(f"I(b+{i})" for i in range(8000)),
    ],
    ids=["text", "bytes", "joined text", "list", "chain", "terms"],
)
def test_a_saved_formula_over_a_limit_is_refused_on_loading(term, tmp_path):
    path = shutil.copy(SAVED / "format2.sattjax", tmp_path)
    rewrite(path, lambda text: text.replace("a + I(u == 1 & v == 0)", term))
    with pytest.raises(sj.DataError, match=r"over the limit of 10?,000") as caught:
        sj.load(path, trusted=True)
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I(b in [b + 1, b + 2])", "not columns"),
        ("C(b, levels=[" + "0," * 2000 + "])", "limit of 1,000 levels"),
        ("+".join(f"bs(b + {i}, df=500, degree=1)" for i in range(400)), "expand to 2,500"),
    ],
    ids=["list", "levels", "bases"],
)
def test_what_would_fill_the_memory_is_refused_before_it_does(text, message):
    with pytest.raises(sj.DataError, match=message):
        evaluate(parse(text), {"b": DATA["b"].to_numpy()}, None, trusted=False)


def test_formulas_on_threads_leave_the_warning_filters_alone():
    def build(i):
        return evaluate(parse(f"I(b + {i}) + C(b > 0)"), {"b": ROW - 9.0}, None, trusted=True)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(build, range(60)))
    with pytest.raises(sj.DataWarning):  # The suite's own filter makes it an error.
        warnings.warn("still heard", sj.DataWarning, stacklevel=1)

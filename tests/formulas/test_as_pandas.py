"""An expression gives pandas' own answer, or a clear refusal."""

import os
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sattjax as sj
from sattjax._data import terms
from sattjax._data.rule import read_subset
from sattjax._data.table import Table

N = 60
RNG = np.random.default_rng(0)
SOME, OTHERS = RNG.random((2, N)) < 0.3
FRAME = pd.DataFrame(
    {
        "a": RNG.normal(size=N),
        "w": pd.Series(RNG.normal(size=N)).mask(SOME),
        "single": (RNG.integers(-3, 4, N) / 10).astype(np.float32),
        "k": RNG.integers(-3, 4, N),
        "nullable": pd.Series(RNG.integers(0, 4, N), dtype="Int64").mask(OTHERS),
        "id": 10**17 + RNG.integers(0, 9, N),
        "other_id": pd.Series(10**17 + RNG.integers(0, 9, N), dtype="Int64").mask(SOME),
        "flag": RNG.random(N) < 0.5,
        "maybe": pd.Series(RNG.random(N) < 0.5, dtype="boolean").mask(OTHERS),
        "text": pd.Series(RNG.choice(["lo", "mid", "hi", "a & b", ""], N)).mask(OTHERS),
        "grade": pd.Categorical(RNG.choice(["lo", "hi"], N), ["lo", "mid", "hi"], ordered=True),
        "day": pd.Timestamp("2019-12-25") + pd.to_timedelta(RNG.integers(0, 14, N), unit="D"),
    }
)
FRAME["end"] = FRAME["day"].sample(frac=1, random_state=0).reset_index(drop=True).mask(SOME)
FRAME["zoned"] = FRAME["day"].dt.tz_localize("Asia/Tokyo")
FRAME["tenths"] = pd.Series(RNG.integers(-3, 4, N) / 10, dtype="Float32").mask(OTHERS)
#: The columns so far, which polars can hold too.
PLAIN = list(FRAME)
FRAME["answer"] = pd.Series(RNG.random(N) < 0.5, dtype=object).mask(SOME, None)
FRAME["count"] = pd.Series(RNG.integers(0, 3, N).tolist(), dtype=object).mask(OTHERS, np.nan)
FRAME["share"] = pd.Series((RNG.integers(0, 4, N) / 10).tolist(), dtype=object).mask(SOME, np.nan)
POLARS = pl.from_pandas(FRAME[PLAIN]).with_columns(
    pl.col("grade").cast(pl.String).cast(pl.Enum(["lo", "mid", "hi"]))
)
#: SATTJAX_EXAMPLES=3000 makes a long run.
MANY = int(os.environ.get("SATTJAX_EXAMPLES", 80))


def among(text):
    return st.sampled_from(text.split(";"))


def joined(pattern, *parts):
    return st.tuples(*parts).map(lambda words: pattern.format(*words))


SIGN = among("==;!=;<;<=;>;>=")
NUMBER = st.recursive(
    among(
        "a;w;k;nullable;w.fillna(0);a.mean();w.median();day.dt.day;abs(k);(id % 3);(id - id.min())"
    ),
    lambda inner: st.one_of(
        joined("({} {} {})", inner, among("+;-;*"), inner | among("2;0.5;flag")),
        joined("({} {} {})", inner, among("/;//;%;**"), among("2;3")),
        joined("-{}", inner),
    ),
    max_leaves=3,
)
BIG = among("id;other_id;(id + k);(id - 1);(other_id // 2 * 2);id.max();100000000000000003")
DATE = among("day;end;'2020-01-01';'2019-12-30 12:00'")
METHOD = among("eq;ne;lt;le;gt;ge")
SINGLE = among("single;tenths;single.abs();(single * flag);(single + flag);tenths.fillna(0.1)")
TENTH = among("0.1;-0.3;0.2;0.3;1.1")
OBJECTS = among("answer;count;share;(count + 1);(2 * share)")
TEST = st.one_of(
    joined("({}).{}({})", NUMBER, METHOD, among("0;1;0.5;a;k;w")),
    joined("{} {} {}", SINGLE, SIGN, TENTH),
    joined("{}.{}({})", SINGLE, METHOD, TENTH),
    joined("{}.between({}, {})", SINGLE | OBJECTS, TENTH, TENTH),
    joined("{}.isin([{}, 0])", SINGLE | OBJECTS, TENTH),
    joined("single.replace({}, 9) > 1", TENTH),
    joined("{} {} {}", OBJECTS, SIGN, among("0;1;True;0.2;k")),
    joined("{}.{}({})", OBJECTS, METHOD, among("0;1;True;0.2")),
    joined("{}.{}({})", among("day;end"), METHOD, DATE),
    joined("{}.{}({})", among("text;grade"), METHOD, among("'lo';'mid';'hi'")),
    joined("{} {} {}", NUMBER, SIGN, NUMBER | among("0;1;0.5")),
    joined("{} {} {}", among("id;other_id"), SIGN, BIG),
    joined("{} % 2 == {}", among("id;other_id;(id + k)"), among("0;1")),
    joined("{} {} {}", among("day;end"), SIGN, DATE),
    joined("{} {} {}", among("text;grade"), SIGN, among("'lo';'mid';'hi'")),
    joined("{}.{}()", among("w;text;end;nullable;maybe"), among("isna;notna")),
    joined("{} {} [0, 2]", among("k;nullable"), among("in;not in")),
    among("flag;maybe;-1 < a < 1;w != w;text == 'a & b';text != '';text in ['lo', 'hi']"),
    among("w.between(0, 1);day.dt.year == 2020;k.isin([1, 2]);text.str.len() > 2"),
)
CONDITION = st.recursive(
    TEST,
    lambda inner: st.one_of(
        joined("{} {} {}", inner, among("&;|;and;or"), inner),
        joined("({}) {} ({})", inner, among("&;|"), inner),
        joined("{}({})", among("~;not "), inner),
    ),
    max_leaves=4,
)


def by_pandas(text):
    # DataFrame.eval turns == with text into isin, which matches no date. A Series compares them.
    text = re.sub(r"(day|end) == ('20.*?')", r"\1.eq(\2)", text)
    text = re.sub(r"(day|end) != ('20.*?')", r"\1.ne(\2)", text)
    text = re.sub(r"('20.*?') ([=!])= (day|end)$", r"\3 \2= \3.where(\3.eq(\1))", text)
    try:
        found = FRAME.eval(text, engine="python")
    except Exception:
        found = None
    assume(isinstance(found, pd.Series))
    return found.to_numpy(float, na_value=np.nan)


def picked(text, frame=FRAME):
    return read_subset(Table(frame), text) == 1


def as_term(text, frame=FRAME):
    """The values of ``I(text)`` as a covariate, with NaN at the rows that it drops."""
    request = terms.request_covariates(Table(frame), f"I({text})", "covariates")
    kept = ~terms.any_of(request.missing.values(), N)
    recipe, values, _ = terms.build(request, kept)
    found = np.full(N, np.nan)
    found[kept] = values[:, 0]
    np.testing.assert_array_equal(recipe.matrix(recipe.read(Table(frame)), N)[:, 0], found)
    return found


@settings(max_examples=2 * MANY)
@given(CONDITION)
def test_a_subset_picks_the_rows_that_pandas_picks(text):
    expected = by_pandas(text) == 1
    if expected.any():
        np.testing.assert_array_equal(picked(text), expected)
    else:
        with pytest.raises(sj.DataError, match="keeps none"):
            picked(text)


@settings(max_examples=MANY)
@given(NUMBER | CONDITION)
def test_a_term_has_pandas_values_and_drops_only_rows_with_a_missing_value(text):
    # A summary is learnt from the rows that are kept, and pandas takes it over all.
    assume(not any(summary in text for summary in (".mean", ".median", ".min", ".max")))
    expected, found = by_pandas(text), as_term(text)
    kept = ~np.isnan(found)
    np.testing.assert_allclose(found[kept], expected[kept], rtol=1e-12)
    assert kept[FRAME.notna().all(axis=1) & (FRAME["text"] != "")].all()


def picked_or_refused(text, frame):
    try:
        return read_subset(Table(frame), text)
    except sj.DataError as error:
        return str(error)


@settings(max_examples=MANY)
@given(CONDITION, st.sampled_from(["frame", "dict", "arrow"]))
def test_polars_and_arrow_give_the_rows_of_pandas(text, form):
    # Their floats have one kind of missing value here, NaN, and they have no objects.
    assume(not re.search("answer|count|share", text))
    # Methods of text give a missing value for one, as on objects, and before pandas 3.
    same = FRAME.astype({"tenths": np.float32, "text": object})
    data = {"frame": POLARS, "dict": POLARS.to_dict(), "arrow": POLARS.to_arrow()}[form]
    np.testing.assert_array_equal(picked_or_refused(text, data), picked_or_refused(text, same))


@settings(max_examples=MANY)
@given(CONDITION, st.integers(0, N - 1))
def test_no_value_in_a_gap_would_change_a_comparison_row(text, donor):
    assume(not re.search(r"isna|notna|fillna|\.m(ean|edian|in|ax)|(\w+) [=!]= \2\b|''", text))
    filled = FRAME.replace({"text": {"": None}})
    filled = filled.fillna(filled.dropna().iloc[donor % len(filled.dropna())].to_dict())
    try:
        found, other = (read_subset(Table(d), text, "comparison") for d in (FRAME, filled))
    except sj.DataError:
        assume(False)
    known = ~np.isnan(found)
    np.testing.assert_array_equal(found[known], other[known])
    assert known[FRAME.notna().all(axis=1) & (FRAME["text"] != "")].all()


ANYTHING = among(
    "a;w;k;id;flag;text;grade;day;end;single;answer;count;2020;True;'lo';'2020-01-01';'25.03.2019'"
)


@settings(max_examples=MANY)
@given(ANYTHING, SIGN, ANYTHING)
def test_any_two_kinds_compare_as_in_pandas_or_are_refused(left, sign, right):
    try:
        found = picked(f"{left} {sign} {right}")
    except sj.DataError:
        return
    np.testing.assert_array_equal(found, by_pandas(f"{left} {sign} {right}") == 1)


W, DAYS = FRAME["w"], (FRAME["end"] - FRAME["day"]).dt.days
BOTH = 1 * (FRAME["a"] > 0) + 1 * (FRAME["k"] > 0)
SCALE = {"lo": 1, "mid": 2, "hi": 3}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("w > 0", (W > 0).where(W.notna())),
        ("w.isna() | (w > 0)", W.isna() | (W > 0)),
        ("w.notna() * (w > 0)", W > 0),
        ("flag | (w > 0)", (FRAME["flag"] | (W > 0)).where(FRAME["flag"] | W.notna())),
        ("w.fillna(0) + (nullable > 1)", W.fillna(0) + (FRAME["nullable"] > 1)),
        ("w.isna() + w", W),
        ("(a > 0) + (k > 0)", BOTH),
        ("(a > 0).add(k > 0)", BOTH),
        ("np.add(a > 0, k > 0)", BOTH),
        ("(a > 0) * (k > 0) + ~(a <= 0) - (k > 0) * (a > 0) + k.gt(0)", BOTH),
        ("-(a > 0)", -1 * (FRAME["a"] > 0)),
        ("np.less_equal(single, 0.3) & single.ge(-0.3)", pd.Series(np.ones(N))),
        ("single.between(0.1, 0.3)", FRAME["single"] > 0),
        ("tenths.fillna(0.3) <= 0.3 | w > 0", pd.Series(np.ones(N))),
        ("single.replace(0.1, 9) > 1", FRAME["single"] == 0.1),
        ("np.where(w.isna(), 0, w)", W.fillna(0)),
        ("np.where(flag, 0, w)", W.mask(FRAME["flag"], 0)),
        ("np.where(maybe, 1, 2)", 2 - FRAME["maybe"].astype("Int64")),
        (
            "np.where(flag, other_id, id) % 2",
            FRAME["other_id"].where(FRAME["flag"], FRAME["id"]) % 2,
        ),
        ("w.replace(np.nan, 9)", W.fillna(9)),
        ("a - w.mean()", FRAME["a"] - W.mean()),
        (f"text.map({SCALE})", FRAME["text"].where(FRAME["text"] != "a & b", "lo").map(SCALE)),
        (f"grade.map({SCALE})", FRAME["grade"].astype(str).map(SCALE)),
        ("grade.cat.codes", FRAME["grade"].cat.codes),
        ("flag.map({True: 5, False: 1})", 1 + 4 * FRAME["flag"]),
        ("k.astype(str) == '1'", FRAME["k"] == 1),
        ("(k * 1000)**9", (FRAME["k"] * 1000.0) ** 9),
        ("(k * 1000).pow(9)", (FRAME["k"] * 1000.0) ** 9),
        ("np.square(id)", FRAME["id"].astype(float) ** 2),
        ("(k + 4)**-1", 1 / (FRAME["k"] + 4)),
        ("id == 10**17 + 3", FRAME["id"] == 10**17 + 3),
        ("np.exp(flag)", np.exp(1.0 * FRAME["flag"])),
        ("end - day", DAYS),
        ("(end - day).dt.days", DAYS),
        ("(end - day) / 7", DAYS / 7),
        ("abs(end - day) > 3", (DAYS.abs() > 3).where(DAYS.notna())),
        ("end - day > '3 days'", (DAYS > 3).where(DAYS.notna())),
        ("end > day + 3", (DAYS > 3).where(DAYS.notna())),
        ("np.maximum(end, day) - day", DAYS.clip(lower=0)),
        ("day - '2019-12-25'", (FRAME["day"] - pd.Timestamp("2019-12-25")).dt.days),
        ("zoned >= '2020-01-01'", FRAME["zoned"] >= "2020-01-01"),
        ("zoned > zoned.median()", FRAME["day"] > FRAME["day"].median()),
        ("day.isin(['2020-01-01'])", FRAME["day"] == "2020-01-01"),
    ],
)
def test_values(text, expected):
    frame = FRAME.replace({"text": {"a & b": "lo"}})
    np.testing.assert_allclose(as_term(text, frame), expected.to_numpy(float, na_value=np.nan))


@pytest.mark.parametrize(
    "text", ["other_id % 2 == 0", "day >= '2020-01-01'", "maybe | k > 0", "w.isna() | w > 0"]
)
def test_a_polars_frame_gives_the_same_rows(text):
    np.testing.assert_array_equal(picked(text, pl.from_pandas(FRAME)), picked(text))


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (FRAME["day"].dt.date, "x >= '2020-01-01'"),
        (FRAME["day"].astype(str), "x >= '2020-01-01'"),
        (FRAME["day"].astype(str), "x.str[:4] == '2020'"),
        (FRAME["day"].dt.to_period("D"), "x.dt.year == 2020"),
        (FRAME["day"].astype("timestamp[us][pyarrow]"), "x >= '2020'"),
        ((FRAME["day"].dt.year * 100 + FRAME.index).astype(str), "x >= '202000'"),
        (FRAME["day"].dt.year.astype(np.uint16), "x - 2020 >= 0"),
        (FRAME["day"].dt.year.astype("int64[pyarrow]"), "x == 2020"),
        (FRAME["day"].dt.year.astype(np.uint64) + 2**63, "x % 2 == 0"),
    ],
)
def test_other_ways_to_store_a_column(column, text):
    found = picked(text, pd.DataFrame({"x": column}))
    np.testing.assert_array_equal(found, FRAME["day"].dt.year == 2020)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day >= 2020", "a date is compared with 2020"),
        ("day != 2020", "a date is compared with 2020"),
        ("day in [2020]", "a date is compared with 2020"),
        ("day > k", "a date is compared with a column"),
        ("day >= 2020-01-01", "cannot be read"),
        ("day >= '03.04.2019'", "year first"),
        ("written >= '01.01.2020'", "ordered by its letters"),
        ("rounded % 2 == 0", "whole numbers"),
        ("w is not None", r"isna\(\)"),
        ("k.abs()^2 > 1", r"power with \*\*"),
        ("(a > 0) + (k > 0)", r"write a \| b"),
        ("k == [1, 2]", r"Write `in`: g in \[1, 2\]"),
        ("k.abs() != [1, 2]", "Write `not in`"),
        ("sqrt(id) > 1", "Write np.sqrt"),
        ("mine(id) > 1", "store the result as a column"),
        pytest.param("+".join("a" * 210) + " > 0", "limit of 200 operators", id="sum"),
        pytest.param("|".join(["k == 1"] * 600), r"limit of 1,000.* g in \[", id="chain"),
    ],
)
def test_refusals(text, message):
    frame = FRAME.assign(written=FRAME["day"].dt.strftime("%d.%m.%Y"), rounded=1.0 * FRAME["id"])
    with pytest.raises(sj.DataError, match=message):
        picked(text, frame)


@pytest.mark.parametrize("text", ["answer != True", "count != 1", "~(count > 0)", "answer.ne(1)"])
def test_a_missing_value_among_objects_compares_as_nan_does(text):
    np.testing.assert_array_equal(picked(text), FRAME.eval(text, engine="python"))


MONTHS = pd.Series(pd.period_range("2019-07", periods=12, freq="M"))
OTHER_TYPES = pd.DataFrame(
    {
        "month": MONTHS,
        "quarter": MONTHS.dt.asfreq("Q").astype(object),
        "day": MONTHS.dt.to_timestamp().mask(MONTHS.index < 6),
        "dose": pd.Categorical([1.0, 2.0, 2.5] * 4),
        "passed": pd.Categorical([True, False] * 6),
        "half": np.float16([0.1, 0.2] * 6),
        "long": [2**100 + i for i in range(12)],
    }
)


@pytest.mark.parametrize(
    "text",
    [
        *("month >= '2020-01-15'", "month.lt('2020-01-15')", "month + 1 >= '2020-01'"),
        *("month == day", "month.astype(str) != '2020-01'", "dose.astype(str) != '1.0'"),
        *("passed.astype(str) != 'True'", "dose.map(str).str.len() < 3 | half > 0.15"),
        *("half != 0.1", f"long <= {2**100 + 3}", "quarter >= '2020-02-01'"),
    ],
)
def test_a_type_that_would_give_other_rows_than_in_pandas_is_refused(text):
    with pytest.raises(sj.DataError, match=r"would differ from pandas on the column .*data\["):
        picked(text, OTHER_TYPES)


@pytest.mark.parametrize(
    "text", ["month > '2020-01-15'", "month >= '2020-01'", "month.dt.month > 3", "dose == 1"]
)
def test_where_such_a_type_changes_nothing_it_is_accepted(text):
    np.testing.assert_array_equal(picked(text, OTHER_TYPES), OTHER_TYPES.eval(text))


@pytest.mark.parametrize("sign", ["|", "&"])
def test_a_long_chain_of_conditions_is_flat(sign):
    tests = [f"k {'==' if sign == '|' else '!='} {i}" for i in range(1, 301)]
    np.testing.assert_array_equal(picked(sign.join(tests)), (FRAME["k"] > 0) == (sign == "|"))


@pytest.mark.parametrize("text", ["grade > 'lo'", "grade < 'mid'", "single <= 0.1"])
@pytest.mark.parametrize("order", [1, -1])
def test_series_of_polars_and_arrow_keep_their_types(text, order):
    frame, expected = POLARS[::order], FRAME.eval(text)[::order]
    table = frame.to_arrow()
    arrays = {name: table[name].combine_chunks() for name in table.column_names}
    for data in (frame.to_dict(), table, arrays):
        np.testing.assert_array_equal(picked(text, data), expected)

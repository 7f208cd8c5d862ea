"""How take-up, dates, absorbed factors and clusters may be given, and the rows left outside."""

import maketables
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj
from sattjax._data.table import Table

from helpers import FORMAT_2, assert_same, confounded, fit_confounded

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the (treated|data) cover")
RNG, ROW = np.random.default_rng(2), np.arange(900)
DATA = confounded(900)
DATA["u"], DATA["k"] = RNG.integers(0, 2, 900), RNG.integers(0, 3, 900)
DATA["h"] = RNG.integers(0, 25, 900)
ELIGIBLE = DATA["q"] >= 0
TOOK = ELIGIBLE & (ROW % 5 > 0)


def smooth(data=DATA, **options):
    return fit_confounded(data, method="smooth", **options)


@pytest.mark.parametrize("pair", [("Yes", "No"), ("Y", "n "), ("TRUE", "FALSE"), ("Oui", "Non")])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_usual_pairs_of_words(pair, dtype):
    words = pd.Series(np.where(TOOK, *pair)).astype(dtype)
    options = {"treatment": "t", "fuzzy": True}
    assert_same(smooth(DATA.assign(t=words), **options), smooth(DATA.assign(t=TOOK), **options))


def test_words_as_the_outcome_and_the_subset():
    flags = {"y": DATA["y"] > 0, "keep": DATA["u"] == 1}
    words = {name: np.where(values, "yes", "no") for name, values in flags.items()}
    assert_same(*(smooth(DATA.assign(**columns), subset="keep") for columns in (flags, words)))


@pytest.mark.parametrize(
    ("take_up", "message"),
    [
        ((1.0 * TOOK).where(ELIGIBLE), "'t' is blank in every row that is not eligible.*with 0"),
        (np.where(ELIGIBLE, np.where(TOOK, "Yes", "No"), ""), "not eligible.*with 0"),
        ((1.0 * TOOK).where(TOOK | (ROW % 90 == 0)).replace(0, 1), "in which it is not 1.*with 0"),
        ((1.0 * TOOK).mask(ELIGIBLE), r"Every treated row would be dropped.* in t: \d+"),
        (np.where(ROW < 3, "Unsure", np.where(TOOK, "Yes", "No")), "'Unsure' beside 'yes'"),
        (np.where(TOOK, "enrolled", "declined"), "Recode them as 1 and 0"),
    ],
)
@pytest.mark.parametrize("fuzzy", [False, True])
def test_take_up_that_cannot_be_used(take_up, message, fuzzy):
    with pytest.raises(sj.DataError, match=message):
        smooth(DATA.assign(t=take_up), treatment="t", fuzzy=fuzzy)


def test_an_outcome_that_is_blank_in_a_whole_arm():
    with pytest.raises(sj.DataError, match=r"Every control would be dropped.* in y: \d+"):
        smooth(DATA.assign(y=DATA["y"].where(ELIGIBLE)))


START = pd.Timestamp("2019-03-25")
BORN = START + pd.to_timedelta((100 * DATA["q"]).round(), unit="D")


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%y", "%Y/%m/%d", "%d%b%Y", "%d-%m-%Y %H:%M"])
def test_text_that_looks_like_dates(form):
    with pytest.raises(sj.DataError, match=r"look like dates.*to_datetime\(data\['q'\]"):
        smooth(DATA.assign(q=BORN.dt.strftime(form)), cutoff="2019-03-25")
    with pytest.raises(sj.DataError, match=r"looks like a date. Write it with the year first"):
        smooth(DATA.assign(q=BORN), cutoff=START.strftime(form))


@pytest.mark.parametrize("cutoff", ["start", "2019-03-25"])
def test_a_date_is_not_moved_to_a_number(cutoff, tmp_path):
    data = DATA.assign(q=BORN, start=START, later=START + pd.Timedelta(days=30), thirty=30.0)
    result = smooth(data, cutoff=cutoff)
    result.save(tmp_path / "fit", columns=["later", "thirty"])
    for fit in (result, sj.load(tmp_path / "fit")):
        for new in (30, pd.Timedelta(days=30), "thirty"):
            with pytest.raises(sj.DataError, match=r"must be a date.*shift_cutoff"):
                fit.move_cutoff(new)
        assert_same(fit.move_cutoff("later"), fit.move_cutoff("2019-04-24"))


def test_a_duration_is_not_moved_to_a_date():
    result = smooth(DATA.assign(q=BORN - START, c=pd.Timedelta(0)), cutoff="c")
    assert_same(result.move_cutoff(30), result.move_cutoff(pd.Timedelta(days=30)))
    with pytest.raises(sj.DataError, match="must be a number"):
        result.move_cutoff("2019-04-24")


def test_a_sum_of_names_is_a_list():
    expected = smooth(absorb=["g", "u"], cluster=["g", "h"])
    assert smooth(absorb="g + u", cluster="g+h").summary() == expected.summary()
    with pytest.raises(sj.DataError, match=r"not 3.*'g\^h\^k'"):
        smooth(cluster="g + h + k")
    with pytest.raises(sj.DataError, match=r"no column 'uu'. Did you mean 'u'"):
        smooth(absorb="g + k^uu")
    with pytest.raises(sj.DataError, match="The score 'q' is among"):
        smooth(absorb="g^q")


LABELS = st.sampled_from(["1", "11", "", "a", "a^", "^a", "a'^'a", "'a'", "a_", "_a", 1, 11, None])


@given(st.lists(st.tuples(LABELS, LABELS, LABELS), min_size=20, max_size=60))
def test_rows_share_a_combined_level_only_if_they_share_every_label(rows):
    combined = Table(pd.DataFrame(rows, columns=list("abc"), dtype=object)).column("a^b^c")
    assert combined.isna().tolist() == [None in row or "" in row for row in rows]
    pairs = {(row, level) for row, level in zip(rows, combined, strict=True) if level == level}
    assert len(pairs) == len(dict(pairs)) == combined.nunique()


#: Pasted together, with or without a mark between them, some of these labels would collide.
CROSSED = DATA.assign(
    s=pd.Series(np.array(["x", "x^", "x^^"])[DATA["k"]]).mask(ROW % 50 == 0),
    t=pd.Series(np.array(["y", "^y"])[DATA["u"]]).mask(ROW % 70 == 1),
    m=DATA["h"] % 4,
)
CROSSED["st"] = (2 * DATA["k"] + DATA["u"]).where(CROSSED["s"].notna() & CROSSED["t"].notna())
CROSSED["stm"], CROSSED["my m"] = 4 * CROSSED["st"] + CROSSED["m"], CROSSED["m"]


@pytest.mark.parametrize(
    ("written", "made"),
    [
        ({"absorb": "s^t"}, {"absorb": "st"}),
        ({"absorb": "s ^ t + g"}, {"absorb": ["st", "g"]}),
        ({"absorb": ["s^t^`my m`"], "cluster": "m^s^t"}, {"absorb": "stm", "cluster": "stm"}),
        ({"cluster": "s^t^m + g"}, {"cluster": ["stm", "g"]}),
    ],
)
def test_a_combination_equals_the_combined_column(written, made):
    expected = smooth(CROSSED, **made)
    for data in (CROSSED, pl.from_pandas(CROSSED)):
        found = smooth(data, **written)
        assert_same(found, expected)
        assert found.n_dropped == expected.n_dropped > 0


def test_matching_on_a_combination():
    found = fit_confounded(CROSSED, absorb="s^t", cluster="m^s^t")
    assert_same(found, fit_confounded(CROSSED, absorb="st", cluster="stm"))


def test_a_column_of_that_very_name_wins():
    data = CROSSED.assign(**{"s^t": DATA["g"], "g + u": DATA["h"]})
    assert_same(smooth(data, absorb="s^t", cluster="g + u"), smooth(absorb="g", cluster="h"))


def test_a_combination_in_files_new_rows_and_tables(tmp_path):
    found = smooth(CROSSED, absorb="s^t", cluster="g^u")
    found.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    assert loaded.summary() == found.summary()
    assert "s^t (6 levels)" in found.summary() and "60 clusters of g^u" in found.summary()
    assert "s x t" in maketables.ETable([loaded]).df.to_string()
    loaded.ite("spline").save(tmp_path / "model")
    model, data = sj.load(tmp_path / "model"), CROSSED.assign(gu=2 * DATA["g"] + DATA["u"])
    expected = smooth(data, absorb="st", cluster="gu").ite("spline").effect(data)
    np.testing.assert_allclose(model.effect(CROSSED), expected, atol=1e-7)
    np.testing.assert_allclose(model.effect(CROSSED[5:6]), expected[5:6], atol=1e-7)
    with pytest.raises(sj.DataError, match="never saw"):
        model.effect(CROSSED[5:6].assign(t="other"))


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_the_rows_outside_the_estimate_are_kept(tmp_path):
    data = DATA.assign(
        y=DATA["y"].mask(ROW % 7 == 0),
        q=DATA["q"].mask(ROW == 1),
        level=pd.Series(ROW // 3).mask(ROW == 2),
        w=pd.Series(1.0 + ROW % 2).mask(ROW == 3),
        c=DATA["k"] / 10,
        t=TOOK,
    )
    options = {"cutoff": "c", "weights": "w", "cluster": "g", "subset": "h > 1"}
    options |= {"treatment": "t", "fuzzy": True, "covariates": "center(a) + b"}
    result, plain = smooth(data, absorb="level", **options), smooth(data, **options)._analysis.study
    result.save(tmp_path / "fit")
    outside = data.drop(result.rows().index).dropna(subset="q")
    for study in (result._analysis.study, sj.load(tmp_path / "fit")._analysis.study):
        left_out, wider = study.left_out, study.without_absorb
        np.testing.assert_array_equal(left_out.margin, outside["q"] - outside["c"])
        np.testing.assert_array_equal([left_out.weights, left_out.cutoffs], outside[["w", "c"]].T)
        np.testing.assert_array_equal(
            [wider.margin, wider.y, wider.weights, wider.clusters, wider.take_up, *wider.x.T],
            [plain.margin, plain.y, plain.weight, plain.clusters, plain.take_up, *plain.x.values.T],
        )
        lost = study.omissions.without_comparison
        assert lost == study.omissions.dropped["level with no comparison"] > 0
    old = sj.load(FORMAT_2 / "fit-ate.sattjax")._analysis.study
    assert old.left_out is old.without_absorb is old.omissions.without_comparison is None

"""A missing value never decides a row's arm, and a loss of comparison rows names its cause."""

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import assert_same, confounded, fit_confounded

DATA, ROW = confounded(900), np.arange(900)
OLD, GAP = ROW % 2 == 0, ROW % 5 == 0
DATA["y"] -= OLD & (DATA["q"] >= 0)
DATA["region"] = pd.Series(np.where(OLD, "south", "north")).mask(GAP)
DATA["wave"] = pd.Series(np.where(OLD, 1, 2)).mask(GAP)
DATA["new"] = pd.Series(~OLD, dtype=object).mask(GAP, None)
DATA["level"], DATA["old"] = DATA["region"].astype("category"), OLD


def smooth(data=DATA, **options):
    return fit_confounded(data, method="smooth", **options)


@pytest.mark.parametrize(
    "text",
    [
        *("region != 'north'", "~(region == 'north')", "not region == 'north'", "new != True"),
        *("region not in ['north']", "~region.isin(['north'])", "region.ne('north')"),
        *("wave != 2", "~(wave > 1)", "wave != 2 | a > 99", "level != 'north'"),
        *("~region.str.startswith('n')", "region.astype(str) != 'north'"),
        *("np.where(wave == 2, 0, 1)", "1 - (wave == 2)", "(wave != 2).fillna(False)"),
        *("region != 'north' & region != ''", "region != 'north' | (region.isna() & a > 99)"),
    ],
)
def test_rows_whose_arm_is_not_known_are_dropped_and_counted(text):
    found = smooth(comparison=text)
    assert_same(found, smooth(DATA[~GAP], comparison="old"))
    assert found.n_dropped == GAP.sum()


@pytest.mark.parametrize(
    ("text", "picked"),
    [
        ("region.isna() | region != 'north'", OLD | GAP),
        ("region.notna() & region != 'north'", OLD & ~GAP),
        ("wave.fillna(2) != 2", OLD & ~GAP),
        ("wave.notna() * (wave != 2)", OLD & ~GAP),
        ("(wave == 1).fillna(False)", OLD & ~GAP),
        ("np.where(wave.isna(), old, wave != 2)", OLD),
    ],
)
def test_the_user_may_say_what_a_missing_value_means(text, picked):
    found = smooth(comparison=text)
    assert_same(found, smooth(comparison=picked))
    assert found.n_dropped == 0


def test_such_rows_count_for_neither_arm():
    found = smooth(comparison="region == 'south'")
    assert found.shift_cutoff(0.3).n_left_out == 0
    assert "0.0% of the treated" in " ".join(found.summary().split())


@pytest.mark.parametrize("bonus", ["(region != 'north')", "(region != '')"])
def test_nor_does_it_decide_a_score(bonus):
    found = smooth(score=f"q + 0.1 * {bonus}")
    assert_same(found, smooth(DATA[~GAP], score=f"q + 0.1 * {bonus}"))


def test_a_condition_that_only_missing_values_meet_says_so():
    with pytest.raises(sj.DataError, match=r"'wave' is missing in 450 rows.*isna\(\)"):
        smooth(DATA.assign(wave=np.where(OLD, np.nan, 2)), comparison="wave != 2")


@pytest.mark.parametrize("column", ["y", "b", "z", "q", "g", "cut", "weight"])
def test_a_column_that_is_blank_in_the_comparison_rows_is_named(column):
    data = DATA.assign(cut=0.0, weight=1.0)
    data[column] = data[column].mask(OLD)
    with pytest.raises(sj.DataError, match=f"Every comparison row would .* in {column}: 450"):
        smooth(data, comparison="old", cluster="g", cutoff="cut", weights="weight")


def test_and_one_that_is_blank_in_those_past_the_cutoff():
    with pytest.raises(sj.DataError, match=r"comparison row past the cutoff would .* in b: "):
        smooth(DATA.assign(b=DATA["b"].mask(OLD & (DATA["q"] >= 0))), comparison="old")

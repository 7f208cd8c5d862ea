"""Numbers that stand for missing values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from screening_tools import DATA, warned

from sattjax._screening.values import likely_codes

CODE = "code for a missing value"
RNG = np.random.default_rng(0)


def plant(values, code, count=20):
    values = np.array(values, float)
    values[:count] = code
    return values


@pytest.mark.parametrize(
    ("name", "role", "code"),
    [
        ("q", "score", 999),
        ("q", "score", -99),
        ("y", "outcome", 9998),
        ("y", "outcome", 99.9),
        ("b", "covariate", -9),
        ("z", "covariate", -999),
    ],
)
def test_the_warning_names_the_column_and_the_value(name, role, code):
    data = DATA.assign(**{name: plant(DATA[name], code)})
    (message,) = warned(data, CODE)
    assert f"The {role} {name!r} is {code} in 20 rows" in message
    assert not warned(data, "very skewed")


def test_a_code_for_take_up_is_not_a_dose():
    took = (DATA["q"] >= 0) & (DATA["g"] < 20)
    options = {"treatment": "took", "fuzzy": True}
    (message,) = warned(DATA.assign(took=plant(took, 99, 40)), CODE, **options)
    assert "take-up 'took' is 99 in 40 rows, and otherwise runs from 0 to 1" in message
    for dose in (99, 999, 33 * (1 + DATA["g"] % 3), np.minimum(99, np.exp(3 + DATA["a"]).round())):
        assert not warned(DATA.assign(took=took * dose), CODE, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("q", {"subset": "q < 900", "cutoff": 0.1}),
        ("q", {"subset": "q < 900", "treated": "<"}),
        ("z", {"subset": "z < 900"}),
        ("q", {"score": "q - 0.5"}),
        ("y", {"outcome": "y - a"}),
        ("b", {"covariates": "a + I(b**2)"}),
        ("b", {"covariates": ["a", "b"], "absorb": "g"}),
    ],
)
def test_a_code_is_found_wherever_it_reaches_a_regression(name, options):
    (message,) = warned(DATA.assign(**{name: plant(DATA[name], 999)}), CODE, **options)
    assert f"{name!r} is 999 in 20 rows" in message


@pytest.mark.parametrize("term", ["C(k)", "k + I(k == 99)"])
def test_a_code_that_the_model_deals_with_is_quiet(term):
    data = DATA.assign(k=plant(DATA["g"] % 4, 99, 200))
    assert warned(data, CODE, covariates="a + b + k")
    assert not warned(data, CODE, covariates=f"a + b + {term}")


def test_a_date_is_no_code():
    days = plant((100 * DATA["q"]).round(), 9999)
    data = DATA.assign(q=pd.Timestamp("1970-01-01") + pd.to_timedelta(days, unit="D"))
    assert not warned(data, CODE, cutoff="1970-01-01")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (RNG.integers(18, 86, 3000), [99]),
        (RNG.integers(18, 86, 3000), [-1]),
        (RNG.integers(0, 21, 3000), [97, 98, 99]),
        (RNG.integers(1, 6, 3000), [8, 9]),
        (RNG.integers(0, 2, 3000), [9]),
        (RNG.integers(0, 2, 3000), [-9, -8]),
        (RNG.normal(size=3000), [-999, 999]),
        (RNG.normal(size=3000), [888, 9999]),
        (RNG.normal(25, 4, 3000), [float(np.float32(99.9))]),
        (500 * RNG.integers(0, 200, 3000), [-9]),
        (RNG.lognormal(10, 1, 3000), [9999999]),
    ],
)
def test_kinds_of_code(values, codes):
    assert likely_codes(values.astype(float)) == []
    coded = np.concatenate([values, np.repeat(codes, 15)]).astype(float)
    assert sorted(likely_codes(coded)) == codes


def test_one_row_is_enough_if_it_is_far_out():
    assert likely_codes(plant(DATA["y"], 999, 1)) == [999]


@pytest.mark.parametrize(
    "values",
    [
        np.arange(100),
        np.minimum(RNG.lognormal(3, 1, 3000).round(), 99),
        RNG.integers(-1, 2, 3000),
        RNG.integers(-1, 30, 3000),
        RNG.integers(-9, 10, 3000),
        np.append(np.minimum(RNG.poisson(1, 3000), 5), 9),
        RNG.choice([0, 499, 999], 3000),
        np.maximum(RNG.normal(size=3000), -1),
    ],
)
def test_scales_tails_and_doses_are_quiet(values):
    assert likely_codes(values.astype(float)) == []


def test_long_tails_seldom_end_in_a_code():
    rng = np.random.default_rng(1)
    tails = (rng.lognormal(rng.uniform(0, 3), 1.2, 300).round() for _ in range(2000))
    assert sum(bool(likely_codes(tail)) for tail in tails) <= 2


@given(st.integers(0, 99), st.sampled_from([999, 9999, -999, 99999]), st.integers(1, 200))
def test_a_code_beyond_a_light_tail_is_found_in_any_order(seed, code, count):
    rng = np.random.default_rng(seed)
    values = plant(rng.normal(50, 10, 500).round(seed % 3), code, count)
    assert likely_codes(rng.permutation(values)) == [code]

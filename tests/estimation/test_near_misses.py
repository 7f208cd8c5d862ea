"""Fuzzy designs in which take-up bends sharply at the cutoff."""

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import assert_rate, figures

drifting = pytest.mark.parametrize("method", ["robust", "adaptive", "anchored"])
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def near_misses(seed=0, n=3000):
    """All the eligible take part, and so do 30% of those who only just miss. The effect is 1."""
    rng = np.random.default_rng(seed)
    a, b, u = rng.normal(size=(3, n))
    q, untreated = a + 0.5 * b + u, a + 0.5 * b + 0.5 * u + rng.normal(size=n)
    took = (q >= 0) | ((q > -0.1) & (rng.random(n) < 0.3))
    return pd.DataFrame({"a": a, "b": b, "q": q, "took": 1.0 * took, "y": untreated + took})


def fuzzy(data, method, **options):
    return sj.fit(data, "y", "q", "a + b", treatment="took", fuzzy=True, method=method, **options)


@drifting
def test_with_no_near_misses_the_first_stage_is_the_share_who_take_part(method):
    data = near_misses()
    data["took"] = 1.0 * (data["q"] >= 0) * (data["q"] % 0.1 < 0.1 - 0.03 * data["q"])
    result = fuzzy(data, method)
    stage, share = result.first_stage(), data.query("q >= 0")["took"].mean()
    assert stage.estimate == pytest.approx(share) and np.ptp(stage.confint()) < 0.1
    assert result.intention_to_treat().estimate == pytest.approx(share * result.estimate)


@drifting
def test_near_misses_leave_the_sign_and_a_possible_first_stage(method):
    result = fuzzy(near_misses(), method)
    low, high = result.confint()
    assert 0 < low < 1 < high < 2.5
    stage, (least, most) = result.first_stage(), result.first_stage().confint()
    assert 0 <= least < 0.8 < stage.estimate <= most <= 1
    assert result.intention_to_treat().estimate / stage.estimate == pytest.approx(result.estimate)
    for table in (result.effect_by_score(2), result.effect_by(near_misses()["b"] > 0)):
        assert table["estimate"].between(0.3, 1.7).all()


@pytest.mark.parametrize("method", ["robust", "adaptive"])
def test_a_multiple_of_take_up_moves_the_effect_by_itself(method):
    data = near_misses()
    before, after = (fuzzy(each, method) for each in (data, data.eval("y = y + 7 * took")))
    assert np.subtract(figures(after), 7) == pytest.approx(figures(before), abs=1e-7)


@pytest.mark.slow
@drifting
def test_the_pairs_bootstrap_does_not_extrapolate_take_up(method):
    result = fuzzy(near_misses(n=900), method)
    assert result.bootstrap(400).confint() == pytest.approx(result.confint(), abs=result.std_error)


@pytest.mark.slow
def test_the_interval_stays_honest_when_the_first_stage_is_weak():
    hits = []
    for seed in range(150):
        data, taste = near_misses(seed, 1500), np.random.default_rng([seed, 1]).random(1500)
        took = taste < 0.3 + 0.05 * (data["q"] >= 0)
        data = data.assign(y=data["y"] - data["took"] + took - 2 * taste, took=1.0 * took)
        low, high = fuzzy(data, "anchored").confint()
        hits.append(low < 1 < high)
    assert_rate(hits, 0.97)


@pytest.mark.parametrize("method", ["adaptive", "anchored"])
def test_chile_has_a_bounded_interval_that_holds_two_stage_least_squares(real_data, method):
    design = {"cutoff": "cutoff", "treated": "<", "absorb": "cmb_regn", "treatment": "p90"}
    data, covariates = pd.read_csv(real_data("chile.csv")), "indice90 + np.log(ncas88)"
    low, high = sj.fit(
        data, "dcas92", "x88", covariates, **design, fuzzy=True, method=method
    ).confint()
    assert 0 < low < 2.6 < high < 8

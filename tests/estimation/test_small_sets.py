"""A few rows borrow their noise from their arm. benchmarks/small_sets.py runs these larger."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sattjax as sj

from helpers import figures

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def study(seed, n=2000):
    """An outcome that is 1% ones without treatment and 3% with it, and one that is normal."""
    rng = np.random.default_rng(seed)
    a, luck, noise = rng.normal(size=(3, n))
    q, few = a + luck, rng.random(n) < 0.03
    rare = 1.0 * (rng.random(n) < 0.01 + 0.02 * (q >= 0))
    return pd.DataFrame({"a": a, "q": q, "few": few, "rare": rare, "normal": a + noise})


def fit(data, outcome="rare", method="smooth", **options):
    return sj.fit(data, outcome, "q", "a", method=method, **options)


def nearest(data, count):
    return np.sort(data["q"][data["q"] >= 0])[count]


@pytest.mark.parametrize("method", ["matching", "smooth", "robust", "adaptive"])
@pytest.mark.parametrize("sign", [1, -1])
def test_rows_with_no_event_get_about_the_exact_binomial_bound(method, sign):
    data = study(0, 6000)
    new = nearest(data, 30)
    data.loc[data["q"].between(0, new), "rare"] = 0
    move = fit(data.assign(rare=sign * data["rare"]), method=method).move_cutoff(new)
    reach = max(sign * (end - move.estimate) for end in move.confint())
    assert 0.9 < reach / stats.beta.ppf(0.975, 1, 30) < 1.5
    assert move.std_error > 0.5 * np.sqrt(0.03 * 0.97 / 30)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "adaptive"}, {"fuzzy": True, "treatment": "took"}, {"cluster": "school"}],
)
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(options):
    data = study(1).assign(school=np.arange(2000) // 4)
    data["took"] = (data["q"] >= 0) & (data.index % 5 > 0)
    data["rare"] -= 0.16 * data["took"] * data["few"]
    result = fit(data, **options)
    p_value = result.effect_by("few")["p.value"][1]
    assert 1e-4 < p_value < 0.5
    assert result.effect_by("few", p_value)["conf.high"][1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ["smooth", "adaptive"])
def test_all_the_rows_together_borrow_nothing(method):
    result = fit(study(2), method=method)
    last = result.effect_by_score(4, cumulative=True).iloc[-1]
    assert tuple(last[["estimate", "conf.low", "conf.high"]]) == pytest.approx(figures(result))
    assert figures(result.move_cutoff(99)) == pytest.approx(figures(result))


def test_normal_noise_keeps_its_own_variance_even_where_the_arm_has_more(request):
    data = study(3)
    data["normal"] = data["a"] + (data["normal"] - data["a"]) * np.where(data["few"], 0.5, 1)
    result = fit(data, "normal")
    found = result.effect_by("few")["std.error"]
    request.getfixturevalue("no_borrowing")
    np.testing.assert_allclose(found, result.effect_by("few")["std.error"], rtol=0.02)


def test_a_gain_is_as_uncertain_whichever_way_is_better():
    data = study(4)
    higher = fit(data).best_cutoff(0.02).tidy()
    lower = fit(data.assign(rare=1 - data["rare"])).best_cutoff(0.02, goal="lower").tidy()
    pd.testing.assert_frame_equal(higher, lower, rtol=1e-6)


def test_weights_that_hold_no_averaged_row_give_no_effect():
    data = study(5)
    found = fit(data)._analysis.estimator.effects([(data["q"] < 0).to_numpy()]).contrasts[0]
    assert np.isnan([found.estimate, found.std_error]).all()


@pytest.mark.slow
def test_claims_about_few_rows_hold_their_level():
    """At a level of 50%, which few samples can check. Counts this small make a band cautious."""

    def misses(seed):
        data = study(seed)
        result = fit(data)
        tables = result.effect_by_score(20, 0.5, joint=True), result.effect_by("few", 0.5).tail(1)
        return [
            result.best_cutoff(0.02, 0.5).gain > 0,
            result.effect_by("few")["p.equal"][0] < 0.5,
            *(np.any((t["conf.low"] > 0.02) | (t["conf.high"] < 0.02)) for t in tables),
        ]

    rates = np.mean([misses(seed) for seed in range(60)], axis=0)
    assert np.all((rates > 0.03) & (rates < 0.6)), rates

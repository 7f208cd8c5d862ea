"""The effect by distance from the cutoff."""

import numpy as np
import pytest

import sattjax as sj

from helpers import Z, discrete, figures, fit

DATA = sj.simulate(1200, "paper", 6)
FIGURES = ["estimate", "conf.low", "conf.high"]
pytestmark = pytest.mark.filterwarnings("ignore::sattjax.ModelWarning")


@pytest.mark.parametrize("method", ["matching", "smooth", "robust"])
def test_bins_hold_their_scores_and_accumulate_to_the_estimate(method):
    result = fit(DATA, method=method)
    bins, nearest = (result.effect_by_score(5, cumulative=flag) for flag in (False, True))
    treated = DATA["q"][DATA["q"] >= 0]
    counts = [treated.between(*ends).sum() for ends in bins[["score.low", "score.high"]].values]
    assert list(bins["n.treated"]) == counts and sum(counts) == len(treated)
    assert bins["score.low"].is_monotonic_increasing and "p.equal" not in nearest
    assert list(nearest["n.treated"]) == list(np.cumsum(counts))
    assert tuple(nearest.iloc[-1][FIGURES]) == pytest.approx(figures(result), abs=1e-9)
    # A fold's mean weights its rows by its own size, so matching's bins add up only nearly.
    means = np.cumsum(bins["estimate"] * counts) / np.cumsum(counts)
    np.testing.assert_allclose(
        nearest["estimate"], means, atol=2e-3 if method == "matching" else 1e-9
    )
    moved = result.move_cutoff(bins["score.low"][2])
    assert tuple(nearest.iloc[1][FIGURES]) == pytest.approx(figures(moved), abs=1e-9)


def test_the_nearest_bin_is_first_on_either_side():
    expected = fit(DATA, method="robust").effect_by_score(4)
    below = fit(DATA.assign(q=10 - DATA["q"]), method="robust", cutoff=10, treated="<=")
    table = below.effect_by_score(4)
    np.testing.assert_allclose(table[FIGURES], expected[FIGURES])
    np.testing.assert_allclose(table["score.high"], 10 - expected["score.low"])
    untreated = fit(DATA, method="robust", estimand="atu").effect_by_score(4)
    assert untreated["score.high"].is_monotonic_decreasing and untreated["n.untreated"].sum() > 500


def test_the_robust_interval_widens_away_from_the_cutoff():
    table = fit(DATA, covariates=["x1", "x2", "x3", "x4"], method="robust").effect_by_score(4)
    assert table["std.error"].is_monotonic_increasing


def test_a_single_split_weights_the_arms_by_the_rows_that_it_matched():
    """The figures are those of 21f00c2."""
    data = discrete(900, 1)
    result = fit(data, covariates=Z, split="single", estimand="ate")
    table = result.effect_by(data["q"] > data["q"].quantile(0.93))
    assert (table["estimate"] - 1.314768).abs().min() < 1e-6

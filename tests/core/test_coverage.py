"""Monte-Carlo checks against known truths. benchmarks/accuracy.py runs them larger."""

import functools

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax import core

from helpers import Z, assert_rate, clustered, discrete, figures, fit

pytestmark = pytest.mark.slow
N = 1000
SOUND = ["paper", "paper_cate", "constant", "few_treated", "many_treated", "nonlinear"]
RECOMMENDED = ["anchored", "adaptive"]


@functools.cache
def estimator(method, **options):
    def one(parts):
        key, y, x, z, q, weights, clusters = parts
        out = core.estimate_att(key, y, x, z, q, 0.0, weights, method, clusters=clusters, **options)
        return out.estimate, out.std_error, out.degrees_of_freedom

    return jax.jit(lambda *parts: jax.lax.map(one, parts))


def study(frames, method, width=4, **options):
    """Errors, and whether each 95% interval covers. X is padded to one width to share code."""
    from scipy.stats import t

    y, z, q = (np.stack([frame[names].to_numpy() for frame in frames]) for names in ("y", Z, "q"))
    x = z * (np.arange(4) < min(width, len(frames[0].attrs["covariates"])))
    weights = np.stack([frame.get("w", np.ones(N)) for frame in frames])
    clusters = np.stack([frame["g"] for frame in frames]) if "g" in frames[0] else None
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), len(frames))
        found = estimator(method, **options)(keys, y, x, z, q, weights, clusters)
        estimate, error, freedom = map(np.asarray, found)
    miss = estimate - frames[0].attrs["att"]
    return miss, np.abs(miss) < t.ppf(0.975, freedom) * error


@functools.cache
def samples(design):
    if design == "ties":
        return [discrete(N, seed) for seed in range(500)]
    return [sj.simulate(N, design, seed) for seed in range(500)]


def assert_variance(miss, expected):
    """n times the mean square is within 3.3 of its standard errors of ``expected``."""
    squares = N * miss**2
    assert abs(squares.mean() - expected) < 3.3 * squares.std() / np.sqrt(len(squares))


@pytest.mark.parametrize("design", [*SOUND, "ties"])
def test_matching_covers(design):
    assert_rate(study(samples(design), "matching", repeats=5)[1], 0.95)


@pytest.mark.parametrize("design", [*SOUND, "weak_overlap", "ties"])
def test_smooth_covers(design):
    assert_rate(study(samples(design), "smooth")[1], 0.95)


@pytest.mark.parametrize("design", ["constant", "few_treated", "weak_overlap"])
def test_constant_covers_where_the_effect_is_constant(design):
    assert_rate(study(samples(design), "constant")[1], 0.95)


@pytest.mark.filterwarnings("ignore:Scores show bunching")
@pytest.mark.parametrize("method", RECOMMENDED)
@pytest.mark.parametrize(
    "design", ["paper", "few_treated", "weak_overlap", "curved", "ties", "clusters"]
)
def test_the_recommended_methods_cover(method, design):
    """They are cautious where there is no drift, so the other side is bounded by their width."""
    frames = (
        [clustered(N, s) for s in range(120)] if design == "clusters" else samples(design)[:120]
    )
    options = {"covariates": frames[0].attrs["covariates"], "method": method}
    options["cluster"] = "g" if design == "clusters" else None
    found = np.array([figures(fit(data, **options)) for data in frames])
    miss, low, high = (found - frames[0].attrs["att"]).T
    assert np.mean((low < 0) & (high > 0)) >= 0.9
    assert np.median(high - low) < 2.5 * 2 * 1.96 * np.sqrt(np.mean(miss**2))


def test_one_cross_fit_has_the_papers_variance():
    miss, covered = study(samples("paper"), "matching", repeats=1)
    assert_variance(miss, 11.45)
    assert_rate(covered, 0.95)


def test_a_single_split_has_three_times_that():
    miss, covered = study(samples("paper"), "matching", split="single")
    assert_variance(miss, 3 * 11.45)
    assert_rate(covered, 0.95)


def test_a_discrete_score_is_covered_where_differencing_across_its_gaps_dominates():
    fits = [fit(discrete(20_000, seed)) for seed in range(40)]
    ratios = np.array([(result.estimate - 1) / result.std_error for result in fits])
    assert np.mean(ratios**2) == pytest.approx(1, abs=3.3 * np.sqrt(2 / 40))


def test_a_wrong_model_is_biased():
    assert study(samples("curved"), "smooth")[1].mean() < 0.1


def test_weights_undo_selection_on_the_effect():
    frames = []
    for seed in range(500):
        data = sj.simulate(3 * N, "paper", seed)
        chance = np.where(data["x1"].abs() > 1, 0.9, 0.3)
        kept = np.random.default_rng([seed, 1]).random(3 * N) < chance
        frames.append(data.assign(w=1 / chance)[kept][:N])
    assert_rate(study(frames, "matching", repeats=5)[1], 0.95)


def test_80_clusters():
    frames = [clustered(N, seed) for seed in range(500)]
    assert_rate(study(frames, "matching", repeats=5, n_clusters=80)[1], 0.95)
    assert study([frame.drop(columns="g") for frame in frames], "smooth")[1].mean() < 0.85


def test_group_effects_coefficients_and_tests_hold_their_level():
    covered, betas, equal, agree = [], [], [], []
    for data in samples("constant")[:150]:
        result = fit(data)
        table = result.effect_by(np.digitize(data["x1"], [-0.5, 0.5]))
        covered += list((table["conf.low"] < 1) & (table["conf.high"] > 1))
        equal.append(table["p.equal"][0] < 0.2)
        agree.append(result.compare_constant().p_value < 0.2)
        table, truth = result.coefficients(), [1, 0, 1, 0, 0, 0, 0, 1]
        betas += list((table["conf.low"] < truth) & (table["conf.high"] > truth))
    assert_rate(covered, 0.95)
    assert_rate(betas, 0.95)
    assert_rate(equal, 0.2)
    assert_rate(agree, 0.2)


def test_the_placebo_holds_its_level():
    assert_rate([fit(data).placebo().p_value < 0.2 for data in samples("paper")[:200]], 0.2)

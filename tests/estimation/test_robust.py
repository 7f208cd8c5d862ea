"""The estimate and the interval that allow for drift."""

import sys
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rdrobust import rdrobust

import sattjax as sj
from sattjax import core
from sattjax._estimation.drift import robust_distribution

import twin
from helpers import X, Z, arrays, assert_rate, clustered, discrete, figures, fit, quick_jit

RNG = np.random.default_rng(0)
CURVED = sj.simulate(900, "curved", 1).assign(
    w=RNG.uniform(0.3, 3, 900), g=RNG.integers(0, 60, 900)
)
CURVED["keep"] = CURVED["q"].abs() > 0.2
OPTIONS = {"weights": "w", "cluster": "g", "trim": 0.02, "subset": "keep"}


def smooth(data, **options):
    return fit(data, **{"covariates": data.attrs["covariates"], "method": "smooth", **options})


def dense(data, x=Z, **options):
    given = {
        "weight": data["w"].to_numpy() if "weights" in options else None,
        "clusters": data["g"].to_numpy() if "cluster" in options else None,
        "used": data["keep"].to_numpy() if "subset" in options else True,
    }
    return twin.Controls(
        *(data[c].to_numpy() for c in (x, Z, "q")), **given, trim=options.get("trim")
    )


@pytest.mark.parametrize("chosen", [[], *([name] for name in OPTIONS), list(OPTIONS)], ids=str)
@pytest.mark.parametrize("x", [X, Z], ids=["X", "Z"])
def test_it_equals_its_twin(chosen, x):
    options = {name: OPTIONS[name] for name in chosen}
    expected = dense(CURVED, x, **options).robust(CURVED["y"].to_numpy(), drift=1.5, alpha=0.1)
    found = smooth(CURVED, covariates=x, **options).robust(1.5)
    assert figures(found, 0.1) == pytest.approx(expected, abs=1e-8)


@pytest.mark.usefixtures("no_borrowing")
def test_groups_equal_their_twins_and_differ_only_where_they_should():
    large, y = (CURVED["x1"] > 0).to_numpy(), CURVED["y"].to_numpy()
    table = fit(CURVED, covariates=Z).effect_by(large, robust=True)
    for row, among in zip(table.to_dict("records"), (~large, large), strict=True):
        expected = dense(CURVED).robust(y, among, groups=[~large, large])
        assert [row["estimate"], row["conf.low"], row["conf.high"]] == pytest.approx(
            expected, abs=1e-8
        )
    # Drift explains why the effect seems to grow with the score, and cannot hide a gap by x1.
    result = smooth(CURVED.assign(y=y + large * (CURVED["q"] >= 0)))
    shifted = result.effect_by(large, robust=True)
    assert np.diff(shifted["estimate"] - table["estimate"]) == pytest.approx(1, abs=1e-6)
    assert shifted["p.equal"][0] < 0.05 < table["p.equal"][0]
    with pytest.warns(sj.ModelWarning, match="only if the outcome model is exactly right"):
        assert result.effect_by(CURVED["q"] > 1)["p.equal"][0] < 1e-6
    assert result.effect_by(CURVED["q"] > 1, robust=True)["p.equal"][0] > 0.01


def test_it_is_the_same_for_every_method_either_side_and_cutoffs_by_row():
    expected, shift = figures(smooth(CURVED).robust()), 2.0 * (CURVED["g"] % 3)
    others = [
        fit(CURVED, covariates=Z),
        smooth(CURVED, method="constant"),
        smooth(CURVED.assign(q=3 - CURVED["q"]), cutoff=3, treated="<="),
        smooth(CURVED.assign(q=CURVED["q"] + shift, c=shift), cutoff="c"),
    ]
    for other in others:
        assert figures(other.robust()) == pytest.approx(expected, abs=1e-8)


@given(st.integers(0, 999), st.floats(-9, 9), st.booleans())
def test_whatever_is_added_to_the_treated_moves_it_by_its_mean(seed, size, weighted):
    added = (
        (CURVED["q"] >= 0)
        * size
        * (np.random.default_rng(seed).normal(size=900) + CURVED["q"] ** 2)
    )
    options = {"weights": "w"} if weighted else {}
    before, after = (
        smooth(data, **options) for data in (CURVED, CURVED.assign(y=CURVED["y"] + added))
    )
    mean = np.average(added, weights=(CURVED["q"] >= 0) * (CURVED["w"] if weighted else 1))
    assert after.robust().estimate == pytest.approx(before.robust().estimate + mean, abs=1e-9)
    both = before._analysis, after._analysis
    assert both[0].tests.p_value == pytest.approx(both[1].tests.p_value, rel=1e-6)
    for old, new in zip(*(robust_distribution(each).mixture for each in both), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-12)


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-100, 100))
def test_rescaling_changes_only_the_units(log_y, log_q, shift):
    scale, expected = 10**log_y, smooth(CURVED).robust()
    moved = CURVED.assign(y=scale * (CURVED["y"] + shift), q=10**log_q * CURVED["q"])
    found = smooth(moved).robust()
    assert np.divide(figures(found), scale) == pytest.approx(figures(expected), abs=1e-8)
    assert found.p_value == pytest.approx(expected.p_value, rel=1e-6)


def draw(design, seed, n=1000):
    makers = {"ties": discrete, "clusters": clustered}
    return makers[design](n, seed) if design in makers else sj.simulate(n, design, seed)


@pytest.mark.slow
# The even scores of "ties" are heaped, which looks like bunching in about one sample in 400.
@pytest.mark.filterwarnings("ignore:Scores show bunching")
@pytest.mark.parametrize(
    "design", ["paper", "nonlinear", "weak_overlap", "curved", "ties", "clusters"]
)
def test_it_covers(design):
    """It is meant to be cautious, so the other side is bounded by its width."""
    covered, widths = [], []
    for data in (draw(design, seed) for seed in range(60)):
        result = smooth(data, cluster="g" if design == "clusters" else None)
        low, high = result.robust().confint()
        covered.append(low < data.attrs["att"] < high)
        widths.append((high - low) / np.diff(result.confint())[0])
    assert np.mean(covered) >= 0.93 and 1 < np.median(widths) < (6 if design == "curved" else 3)


def warns(design, seed, n):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = sj.simulate(n, design, seed)
        result = sj.fit(
            data, "y", "q", data.attrs["covariates"], score_covariates=Z, method="smooth"
        )
    return sj.ModelWarning in [w.category for w in caught], result._analysis.tests.p_value


@pytest.mark.slow
def test_the_warning_holds_its_level_and_finds_a_curve():
    fired, p_values = zip(
        *(warns(("paper", "nonlinear")[s % 2], s, 1000) for s in range(200)), strict=True
    )
    assert np.mean(fired) <= 0.03
    assert_rate(np.less(p_values, 0.3), 0.3)
    assert np.mean([warns("curved", seed, 3000)[0] for seed in range(20)]) >= 0.95


def test_sensitivity_and_breakdown(base):
    table, least = base.sensitivity(), base.breakdown()
    assert list(table) == ["drift", "estimate", "conf.low", "conf.high"]
    assert table["conf.low"].is_monotonic_decreasing and table["conf.high"].is_monotonic_increasing
    assert tuple(table.set_index("drift").loc[1]) == figures(base.robust())
    assert base.robust(least).confint()[0] == pytest.approx(0, abs=1e-7)
    assert base.robust(least).p_value == pytest.approx(0.05) and base.breakdown(0.01) < least
    assert smooth(CURVED.assign(y=np.sin(1e4 * CURVED["y"]))).breakdown() == 0
    for drift in (-1, "2", np.nan, True):
        with pytest.raises(sj.DataError, match="drift="):
            base.robust(drift)


def test_the_core_agrees_with_the_front_and_has_the_right_gradients(x64):
    y, _, z, q = arrays(CURVED)
    data, w = [y, z, z, -q, CURVED["w"].to_numpy()], CURVED["w"].to_numpy()

    def ends(y, x, z, score, weights):
        out = core.robust_att(
            y,
            x,
            z,
            score,
            0.0,
            weights,
            treated=q >= 0,
            clusters=CURVED["g"].to_numpy(),
            n_clusters=60,
        )
        return out.estimate + 2 * out.conf_low - 3 * out.conf_high, out

    run = quick_jit(jax.value_and_grad(ends, range(5), has_aux=True))
    (_, out), slopes = run(*data)
    front = smooth(CURVED, weights="w", cluster="g").robust()
    assert (out.estimate, out.conf_low, out.conf_high) == pytest.approx(figures(front), abs=1e-8)
    assert (out.std_error, out.p_value) == pytest.approx((front.std_error, front.p_value), abs=1e-8)
    assert out.status == 0 and out.outcome_weight[q >= 0] == pytest.approx(
        w[q >= 0] / w[q >= 0].sum()
    )
    for i in (0, 3, 4):
        step = 1e-6 * np.random.default_rng(i).normal(size=data[i].shape)
        up, down = (run(*data[:i], data[i] + s, *data[i + 1 :])[0][0] for s in (step, -step))
        assert float(np.sum(slopes[i] * step)) == pytest.approx(float(up - down) / 2, rel=1e-4)
    assert run(np.where(q > 2, np.nan, y), *data[1:])[0][1].status == core.Status.BAD_INPUT


def test_the_core_maps_over_data_sets_in_float32():
    keys = jax.random.split(jax.random.key(0), 40)
    with jax.numpy_rank_promotion("raise"):
        out = quick_jit(
            jax.vmap(lambda key: core.robust_att(*core.simulate(key, 1000, "curved")[:4]))
        )(keys)
    assert (
        out.estimate.dtype == np.float32
        and np.mean((out.conf_low < 1) & (out.conf_high > 1)) >= 0.9
    )


def test_local_is_rdrobust_on_the_fits_rows(monkeypatch):
    data = CURVED.assign(q=-CURVED["q"].round(2))
    result = smooth(data, treated="<", weights="w", cluster="g", subset="x1 < 1.5")
    rows = data.query("x1 < 1.5")
    theirs = rdrobust(
        rows["y"], -rows["q"] - 1e-12, covs=rows[Z], weights=rows["w"], cluster=rows["g"]
    )
    assert figures(result.local()) == pytest.approx(
        [theirs.coef.iloc[0, 0], *theirs.ci.iloc[2]], abs=1e-6
    )
    monkeypatch.setitem(sys.modules, "rdrobust", None)
    with pytest.raises(sj.DataError, match="pip install rdrobust"):
        result.local()

"""Fuzzy designs, the untreated, everyone, and other cutoffs."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sattjax as sj
from sattjax import core

import twin
from helpers import Z, arrays, assert_rate, assert_same, figures, fit, quick_jit

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the .* cover")
methods = pytest.mark.parametrize("method", ["matching", "smooth"])
FUZZY = {"outcome": "fuzzy_y", "fuzzy": True, "treatment": "d"}


def draw(seed, n=900, strength=0.5):
    """The effect is 1 + eta, and compliance rises with eta. A tenth always take it up."""
    data, rng = sj.simulate(n, "constant", seed), np.random.default_rng([seed, 4])
    eta, eligible, chance = data["q"] - data["x4"], data["q"] >= 0, rng.random(n)
    untreated = data["y"] - eligible
    data["d"] = 1.0 * ((chance < 0.1) | (eligible & (chance < 0.1 + strength * (1 + 0.6 * eta))))
    data["y"], data["fuzzy_y"] = (untreated + (1 + eta) * t for t in (eligible, data["d"]))
    return data.assign(w=rng.uniform(0.5, 2, n), g=rng.integers(0, 60, n), t=eligible)


def truth(low, high, fuzzy=False):
    """The mean effect where the score is between ``low`` and ``high``, by quadrature."""
    eta = np.linspace(-0.9995, 0.9995, 2000)
    density = stats.norm.cdf(high - eta) - stats.norm.cdf(low - eta)
    return np.average(1 + eta, weights=density * (1 + 0.6 * eta * fuzzy))


DATA = draw(0)
Y, XS, ZS, Q = arrays(DATA)
W, G, D = (DATA[name].to_numpy() for name in "wgd")
FOLDS = G % 3
BOTH = {"weights": "w", "cluster": "g"}


def sides():
    return [twin.Controls(XS, ZS, sign * Q, W, clusters=G) for sign in (1, -1)]


def pooled(y):
    """The ATE of the smooth method, its influence values and its outcome weights."""
    arms = [
        (sign * side.smooth_weights(), side, sign)
        for side, sign in zip(sides(), (1, -1), strict=True)
    ]
    shares = [side.target.sum() / len(y) for _, side, _ in arms]
    weight = sum(share * a for share, (a, _, _) in zip(shares, arms, strict=True))
    influence = sum(
        share * side.influence(a, y) + side.target / len(y) * (a @ y - weight @ y)
        for share, (a, side, _) in zip(shares, arms, strict=True)
    )
    return weight @ y, influence, weight


def test_matching_equals_its_twin():
    def run(y, sign=1):
        return sign * twin.matching(y, XS, ZS, sign * Q, FOLDS, weight=W)

    share, fuzzy_y = np.average(Q >= 0, weights=W), DATA["fuzzy_y"].to_numpy()
    for estimand, p in (("att", 1), ("atu", 0), ("ate", share)):
        sharp, top, bottom = (p * run(y) + (1 - p) * run(y, -1) for y in (Y, fuzzy_y, D))
        options = {"estimand": estimand, "folds": FOLDS, **BOTH}
        assert fit(DATA, **options).estimate == pytest.approx(sharp, abs=1e-8)
        result = fit(DATA, **options, **FUZZY)
        parts = result.estimate, result.intention_to_treat().estimate, result.first_stage().estimate
        assert parts == pytest.approx((top / bottom, top, bottom), abs=1e-8)
        assert result.rows()["weight"] @ fuzzy_y == pytest.approx(top / bottom, abs=1e-8)


def test_the_ate_and_its_error_equal_their_twins():
    estimate, influence, _ = pooled(Y)
    result = fit(DATA, method="smooth", estimand="ate", **BOTH)
    error = np.linalg.norm(np.bincount(G, influence))
    assert (result.estimate, result.std_error) == pytest.approx((estimate, error), abs=1e-8)


def test_the_robust_ate_equals_its_twin():
    (a, w, centre, variance), (b, v, other, more) = (side.drift(Y) for side in sides())
    p, first, second = np.average(Q >= 0, weights=W), *sides()
    estimate, weight = p * a @ Y - (1 - p) * b @ Y, p * a - (1 - p) * b
    influence = p * first.influence(a, Y) - (1 - p) * second.influence(b, Y)
    influence += (first.target * (a @ Y - estimate) + second.target * (-b @ Y - estimate)) / 900
    ends = twin.mixture_interval(
        np.outer(w, v).ravel(),
        np.subtract.outer(p * centre, (1 - p) * other).ravel(),
        np.add.outer(p**2 * variance, (1 - p) ** 2 * more).ravel(),
        np.sum(np.bincount(G, influence) ** 2),
        first.dof(weight),
    )
    found = fit(DATA, method="smooth", estimand="ate", **BOTH).robust()
    assert figures(found) == pytest.approx((estimate, *ends), abs=1e-8)


def test_a_fuzzy_interval_inverts_the_test():
    y, result = (
        DATA["fuzzy_y"].to_numpy(),
        fit(DATA, method="smooth", estimand="ate", **BOTH, **FUZZY),
    )

    def excess(t):
        estimate, influence, weight = pooled(y - t * D)
        critical = stats.t.ppf(0.95, sides()[0].dof(weight))
        return abs(estimate) - critical * np.linalg.norm(np.bincount(G, influence))

    ends = [
        optimize.brentq(excess, result.estimate, result.estimate + far, xtol=1e-11)
        for far in (-2, 2)
    ]
    assert result.confint(0.1) == pytest.approx(ends, abs=1e-8)
    assert result.p_value == result.intention_to_treat().p_value == result.tidy()["p.value"][0]


def test_a_robust_fuzzy_interval_inverts_the_robust_test_where_no_control_takes_it_up():
    data = DATA.assign(d=DATA["d"] * DATA["t"])
    for end in fit(data, method="smooth", **FUZZY).robust().confint():
        rest = fit(data.assign(y=data["fuzzy_y"] - end * data["d"]), method="smooth")
        assert rest.robust().p_value == pytest.approx(0.05, abs=1e-8)


@methods
@pytest.mark.parametrize("estimand", ["att", "atu", "ate"])
def test_with_full_compliance_the_fuzzy_fit_is_the_sharp_one(method, estimand):
    sharp, fuzzy = (
        fit(DATA, method=method, estimand=estimand, treatment="t", fuzzy=f, **BOTH)
        for f in (False, True)
    )
    assert_same(fuzzy, sharp)
    for pick in (lambda f: f, lambda f: f.robust(), lambda f: f.move_cutoff(-0.4, True)):
        assert figures(pick(fuzzy)) == pytest.approx(figures(pick(sharp)), abs=1e-8)


@methods
def test_mirroring_the_score_turns_the_atu_into_minus_the_att(method):
    atu = fit(DATA, method=method, estimand="atu", trim=0.01, **BOTH)
    att = fit(DATA.assign(q=-DATA["q"]), method=method, treated=">", trim=0.01, **BOTH)
    assert (atu.estimate, atu.std_error) == pytest.approx((-att.estimate, att.std_error), abs=1e-9)
    assert atu.robust().confint() == pytest.approx([-end for end in att.robust().confint()[::-1]])
    assert atu.n_trimmed == att.n_trimmed > 0 and atu.n_treated == 900 - att.n_treated
    assert "Added assumption" in atu.summary() and atu.tidy()["term"][0] == "ATU"
    np.testing.assert_allclose(
        atu.bootstrap(4, "wild").estimates, -att.bootstrap(4, "wild").estimates
    )
    rows = DATA[DATA["q"] < 0]
    np.testing.assert_allclose(
        atu.ite("spline").effect_interval(rows)[0],
        -att.ite("spline").effect_interval(rows.assign(q=-rows["q"]))[1],
        atol=1e-5,
    )


def test_overlap_and_drift_are_judged_where_each_estimand_extrapolates():
    # The effect bends, so only the treated rows contradict their model.
    data = sj.simulate(2000, "constant").eval("y = y + (q >= 0) * x4**2")
    assert sj.fit(data, "y", "q", Z, method="smooth").diagnostics().drift_p_value > 0.01
    for estimand in ("atu", "ate"):
        with pytest.warns(sj.ModelWarning, match="treated contradict"):
            sj.fit(data, "y", "q", Z, method="smooth", estimand=estimand)
    with pytest.warns(sj.OverlapWarning, match="of the untreated have a residual outside"):
        sj.fit(sj.simulate(2000, "weak_overlap"), "y", "q", Z, method="smooth", estimand="atu")


def covers(result, value):
    low, high = result.confint()
    return low < value < high


@pytest.mark.slow
def test_intervals_cover():
    hits = []
    for seed in range(150):
        data, method = draw(seed, 1000), ("matching", "smooth", "smooth")[seed % 3]
        sharp = fit(data, method=method, estimand="ate")
        hits.append(
            [
                covers(sharp, 1),
                covers(sharp.move_cutoff(-0.5), truth(-0.5, 0)),
                covers(fit(data, method=method, estimand="atu", **FUZZY), truth(-9, 0, True)),
            ]
        )
    for column in np.transpose(hits):
        assert_rate(column, 0.95)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first stage is")
def test_a_weak_first_stage_warns_and_still_covers():
    with pytest.warns(sj.DataWarning, match="first stage is weak"):
        idle = fit(draw(1, strength=0), **FUZZY)
    assert idle.confint() == idle.robust().confint() == (-np.inf, np.inf)
    assert "(-inf, inf)" in idle.summary() and idle.breakdown() == 0
    fits = (fit(draw(seed, strength=0.06), method="smooth", **FUZZY) for seed in range(150))
    assert_rate([covers(result, truth(0, 9, True)) for result in fits], 0.965)


@methods
def test_everything_works_for_a_fuzzy_mean_over_everyone(method, tmp_path):
    result = fit(DATA, method=method, estimand="ate", **BOTH, **FUZZY)
    result.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    assert loaded.summary() == result.summary() and loaded.confint() == result.confint()
    assert "First stage" in loaded.summary() and "compliers" in loaded.summary()
    assert loaded.bootstrap(4000, "wild").std_error == pytest.approx(result.std_error, rel=0.04)
    pairs = loaded.bootstrap(400)
    assert 0.9 < pairs.std_error / result.std_error < 1.4
    assert np.median(pairs.estimates) == pytest.approx(result.estimate, abs=0.3 * result.std_error)
    for robust, expected in ((False, result), (True, result.robust())):
        (row,) = loaded.effect_by(np.zeros(900), robust=robust).to_dict("records")
        assert [row["estimate"], row["conf.low"], row["conf.high"]] == pytest.approx(
            figures(expected)
        )
    row = loaded.most_influential(1)
    assert np.sign(row["change"].iloc[0]) == -np.sign(row["influence"].iloc[0])
    assert abs(loaded.placebo().estimate) < 4 * loaded.placebo().std_error
    for call, message in (
        (loaded.ite, "which rows would comply"),
        (loaded.compare_constant, "sharp"),
    ):
        with pytest.raises(sj.DataError, match=message):
            call()


def test_a_dose_rescales_the_effect():
    once, dosed = (fit(DATA.assign(d=scale * DATA["d"] + 7), **FUZZY) for scale in (1, 40))
    assert np.multiply(figures(dosed), 40) == pytest.approx(figures(once))


def test_individual_effects_on_everyone():
    data = draw(2, 3000)
    model = fit(data, estimand="ate").ite("spline", features=[])
    low, high = model.effect_interval(data)
    assert np.mean((model.effect(data) - (1 + data["q"] - data["x4"])) ** 2) < 0.01
    assert 0.1 < np.median(high - low) < 0.4


@pytest.mark.parametrize(("new", "side"), [(0.6, 0), (-0.6, 1)])
def test_moving_the_cutoff_equals_its_twin(new, side):
    band, sign = (min(new, 0) <= Q) & (max(new, 0) > Q), (1, -1)[side]
    result, dense = fit(DATA, method="smooth", **BOTH), sides()[side]
    moved, weight = result.move_cutoff(new), dense.smooth_weights(band)
    error = np.linalg.norm(np.bincount(G, dense.influence(weight, Y)))
    assert (moved.estimate, moved.std_error) == pytest.approx((sign * weight @ Y, error), abs=1e-8)
    assert moved.n_rows == band.sum()
    assert moved.total == pytest.approx(-sign * W[band].sum() * moved.estimate)
    assert moved.total_confint()[0] < moved.total < moved.total_confint()[1]
    robust = result.move_cutoff(new, robust=True)
    assert sorted(figures(robust)) == pytest.approx(
        sorted(sign * np.array(dense.robust(Y, band))), abs=1e-8
    )


def test_moving_the_cutoff_past_every_row_gives_the_att_or_the_atu(base, data):
    assert_same(base.move_cutoff(99), base)
    assert_same(base.move_cutoff(-99), fit(data, estimand="atu"))
    assert (base.move_cutoff(99).n_rows, len(base.move_cutoff(99).tidy().columns)) == (
        base.n_treated,
        11,
    )


@pytest.mark.parametrize("rule", [">=", ">", "<=", "<"])
def test_rows_at_a_new_cutoff_follow_the_rule(rule):
    data = DATA.assign(q=DATA["q"].round(1), new=0.7)
    result = fit(data, method="smooth", cutoff=0.1, treated=rule)
    for new in (0.7, -0.3, "new"):
        assert (
            result.move_cutoff(new).n_rows
            == (data.eval(f"q {rule} 0.1") != data.eval(f"q {rule} {new}")).sum()
        )


def test_a_new_cutoff_may_be_a_date():
    days = (100 * DATA["q"]).round()
    born = pd.Timestamp("2000-01-01", tz="Asia/Tokyo") + pd.to_timedelta(days, unit="D")
    dated = fit(DATA.assign(q=born), cutoff="2000-01-01", method="smooth")
    assert_same(
        dated.move_cutoff("2000-01-31"), fit(DATA.assign(q=days), method="smooth").move_cutoff(30)
    )


def test_the_plot_of_cutoffs_draws_each_move(base):
    own, robust = base.plot_cutoffs(cutoffs=[-0.5, 0.5]).lines[:2]
    np.testing.assert_allclose(
        own.get_xydata(), [(c, base.move_cutoff(c).total if c else 0) for c in (-0.5, 0, 0.5)]
    )
    assert robust.get_ydata()[2] == pytest.approx(base.move_cutoff(0.5, robust=True).total)


def test_refusals(base):
    cases = [
        (lambda: fit(DATA, treatment="d"), "fuzzy=True"),
        (lambda: fit(DATA, fuzzy=True), "needs treatment"),
        (lambda: fit(DATA, fuzzy="no", treatment="d"), "True or False"),
        (lambda: fit(DATA.assign(d=1), **FUZZY), "is 1 in every row"),
        (lambda: fit(DATA.assign(d=DATA["x1"] + DATA["x2"]), **FUZZY), "no first stage"),
        (lambda: fit(DATA, method="constant", **FUZZY), "fuzzy does not apply"),
        (lambda: fit(DATA, method="constant", estimand="atu"), "estimand does not apply"),
        (lambda: fit(DATA, estimand="ATC"), "Did you mean"),
        (base.first_stage, "fuzzy=True"),
        (lambda: base.move_cutoff(0), "No row would change arm"),
        (lambda: base.move_cutoff("x1"), "one way at a time"),
        (lambda: base.move_cutoff("2020-01-01"), "must be a number"),
    ]
    for call, message in cases:
        with pytest.raises(sj.DataError, match=message):
            call()


def test_the_core_gives_the_same(x64):
    key, y, band = jax.random.key(0), DATA["fuzzy_y"].to_numpy(), np.abs(Q) < 1
    options = {"estimand": "ate", "clusters": G, "n_clusters": 60}

    @quick_jit
    def run(y, d):
        def one(y, **more):
            return core.estimate_att(key, y, XS, ZS, Q, 0.0, W, "smooth", **options, **more)

        top, bottom = (
            jax.tree.map(lambda a: a[0], both := jax.vmap(one)(jax.numpy.stack([y, d]))),
            jax.tree.map(lambda a: a[1], both),
        )
        sample = core.prepare(y, XS, ZS, Q, 0.0, W, **options, take_up=d)
        draws = core.pairs_bootstrap(
            core.draw_keys(key, np.arange(3)), sample, "smooth", batch_size=1
        )
        return one(y, take_up=d, among=band), core.fuzzy_interval(top, bottom, critical, G), draws

    result = fit(DATA, method="smooth", estimand="ate", **BOTH, **FUZZY)
    critical = stats.t.ppf(0.975, result.degrees_of_freedom)
    near, ends, draws = run(y, D)
    np.testing.assert_allclose(
        near[:2], result.effect_by(band).loc[1, ["estimate", "std.error"]].astype(float)
    )
    np.testing.assert_allclose(ends, result.confint(), atol=1e-8)
    np.testing.assert_allclose(draws.estimate, result.bootstrap(3).estimates, atol=1e-8)


def test_the_scholarship(real_data):
    data = pd.read_csv(real_data("scholarship.csv"))
    names = [name for name in data if name.startswith("icfes_")]
    result = fit(
        data,
        outcome="Y",
        score="X1",
        covariates=names,
        score_covariates=None,
        treatment="D",
        fuzzy=True,
    )
    assert result.n_obs == 23_013 and result.first_stage().estimate == pytest.approx(
        0.594, abs=5e-4
    )
    assert (result.local().estimate, result.local().std_error) == pytest.approx(
        (0.436, 0.034), abs=5e-4
    )

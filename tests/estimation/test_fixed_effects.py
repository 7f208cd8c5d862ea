"""Absorbed factors and two-way clusters, against dummies and against pyfixest."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax import core
from sattjax.core._inference.variance import SamplingUnits
from sattjax.core._kernels.factors import Factors
from sattjax.core._sample.preparing import cross, make_factors

from helpers import X, Z, arrays, assert_rate, assert_same, figures, fit, quick_jit

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the .* cover")


def draw(seed, n=900, levels=(22, 9), shocks=0.0):
    """Both factors shift the outcome and the score. The effect is 1, plus any ``shocks``."""
    data, rng = sj.simulate(n, "constant", seed), np.random.default_rng([seed, 5])
    data["y"] -= data["q"] >= 0
    effect = 1
    for name, size in zip("ab", levels, strict=True):
        data[name] = rng.permutation(n) % size
        score, outcome, own = rng.normal(size=(3, size))[:, data[name]]
        data["q"] += 0.3 * score
        data["y"] += outcome + score
        effect = effect + shocks * own
    data["y"] += effect * (data["q"] >= 0)
    return data.assign(
        w=rng.uniform(0.5, 2, n),
        g=rng.integers(0, 50, n),
        d=(data["q"] >= 0) * (rng.random(n) < 0.7),
    )


DATA = draw(0)


def dummies(factors, **options):
    terms = "".join(f" + C({name})" for name in factors)
    return fit(
        DATA, covariates=" + ".join(X) + terms, score_covariates=" + ".join(Z) + terms, **options
    )


OPTIONS = [
    {},
    {"cluster": "a"},
    {"weights": "w", "cluster": "g", "estimand": "ate"},
    {"fuzzy": True, "treatment": "d"},
]


@pytest.mark.parametrize(
    ("factors", "options"), [*itertools.product(["a", "ab"], OPTIONS), ("abg", {})], ids=str
)
def test_absorbing_equals_dummies(factors, options):
    found = fit(DATA, method="smooth", absorb=list(factors), **options)
    expected = dummies(factors, method="smooth", **options)
    assert found.estimate == pytest.approx(expected.estimate, abs=1e-9)
    assert found.std_error == pytest.approx(expected.std_error, rel=0.03)
    assert found.robust().estimate == pytest.approx(expected.robust().estimate, abs=1e-7)
    assert found.robust().std_error == pytest.approx(expected.robust().std_error, rel=0.03)


def test_so_does_what_is_built_on_the_fit(tmp_path):
    found, expected = fit(DATA, method="smooth", absorb=["a", "b"]), dummies("ab", method="smooth")
    found.save(tmp_path / "fit")
    found = sj.load(tmp_path / "fit")
    assert "a (22 levels), b (9 levels)" in found.summary()
    for pick in (
        lambda f: f.effect_by("b")["estimate"],
        # Other robust groups differ, since the slopes of dummies drift and absorbed levels do not.
        lambda f: f.effect_by_score(4, robust=True)["estimate"],
        lambda f: f.move_cutoff(-0.5).estimate,
        lambda f: f.placebo().estimate,
        lambda f: f.rows()[["residual", "matched_difference", "weight"]],
        lambda f: f.coefficients().set_index("term").loc[["beta[x1]", "gamma[x4]"], "estimate"],
        lambda f: f.bootstrap(3).estimates,
    ):
        np.testing.assert_allclose(pick(found), pick(expected), atol=1e-7)
    found.ite("spline").save(tmp_path / "model")
    model, rows = sj.load(tmp_path / "model"), DATA.query("q > 0")[:9]
    other = expected.ite("spline", features=X)
    np.testing.assert_allclose(model.effect(rows), other.effect(rows), atol=1e-7)
    np.testing.assert_allclose(model.effect_interval(rows), other.effect_interval(rows), atol=0.05)
    with pytest.raises(sj.DataError, match="never saw: 99"):
        model.effect(rows.assign(a=99))


@pytest.mark.parametrize("method", ["matching", "constant"])
def test_fixed_effects_and_the_row_order_change_nothing(method):
    result = fit(DATA, method=method, absorb=["a", "b"], weights="w")
    moved = DATA.assign(y=DATA["y"] + np.sin(DATA["a"]) * 30 + DATA["b"] + DATA["x2"])[::-1]
    other = fit(moved, method=method, absorb=["b", "a"], weights="w")
    assert_same(other, result, 1e-8)
    assert other.rows()["weight"] @ moved["y"] == pytest.approx(result.estimate, abs=1e-8)
    assert abs(result.estimate - 1) < 3.3 * result.std_error
    if method == "matching":
        boot = result.bootstrap(150)
        assert 0.9 < boot.std_error / result.std_error < 1.6
        np.testing.assert_allclose(other.bootstrap(3).estimates, boot.estimates[:3], atol=1e-7)
    assert result.bootstrap(4000, "wild").std_error == pytest.approx(result.std_error, rel=0.04)


def test_singletons_and_levels_without_controls_are_left_out_and_counted():
    data, treated = DATA.copy(), DATA.index[DATA["q"] > 0]
    data.loc[treated[:12], "a"] = 100
    data.loc[treated[12:15], "a"] = [101, 102, 103]
    with pytest.warns(
        sj.DataWarning, match="Left out 12 rows in levels of 'a' that have no controls"
    ):
        result = fit(data, absorb="a")
    assert (result.n_obs, result.n_dropped) == (885, 15)
    assert "alone in a level: 3; level with no comparison: 12" in " ".join(result.summary().split())
    rest = data.drop(treated[12:15])
    assert_same(result, fit(rest, absorb="a", subset=rest["a"] < 100))
    assert np.isnan(result.ite("spline").effect(data.loc[treated[11:16]])).tolist() == [
        False,
        *[True] * 3,
        False,
    ]
    assert fit(data, absorb="a", estimand="atu").n_dropped == 3


def test_levels_that_the_controls_do_not_link():
    data = DATA.assign(b=DATA["b"] % 2 + 2 * (DATA["a"] >= 11))
    strays = data.index[(data["q"] > 0) & (data["a"] < 11)][:5]
    data.loc[strays, "b"] = 3
    with pytest.warns(sj.DataWarning, match="Left out 5 rows"):
        fit(data, absorb=["a", "b"], method="smooth")


def test_warnings_and_refusals():
    data = DATA.assign(size=DATA["a"] ** 2, wide=np.arange(900) % 60, few=np.arange(900) % 180)
    for options, message in (
        (
            {"absorb": "a", "covariates": [*X, "size"]},
            "constant within the absorbed levels.*'size'",
        ),
        ({"covariates": "x1 + x3 + C(wide)"}, "absorb='wide'"),
        ({"absorb": "few"}, "has only 5 rows"),
    ):
        with pytest.warns(sj.DataWarning) as caught:
            fit(data, method="smooth", **options)
        assert any(pd.Series(str(w.message)).str.contains(message)[0] for w in caught)
    two_way = fit(data, cluster=["a", "g"], method="smooth")
    for call, message in (
        (lambda: fit(data.assign(t=data["q"] >= 0), absorb="t"), "No level of 't' has both"),
        (
            lambda: fit(data.assign(y=data["size"] + data["x1"]), absorb="a"),
            "determine 'y' exactly",
        ),
        (lambda: fit(data, absorb="q"), "The score 'q' is among"),
        (lambda: fit(data, absorb=data["a"]), "name of a column"),
        (lambda: fit(data, cluster=["a", "b", "g"]), "a list of two"),
        (two_way.bootstrap, "two-way"),
        (lambda: two_way.bootstrap(kind="wild"), "two-way"),
        (two_way.local, "two-way"),
    ):
        with pytest.raises(sj.DataError, match=message):
            call()


def test_fixed_effects_alone_can_explain_the_score():
    alone = fit(DATA, covariates=[], score_covariates=None, absorb="a", method="smooth")
    dense = fit(DATA, covariates="C(a)", score_covariates=None, method="smooth")
    assert alone.estimate == pytest.approx(dense.estimate, abs=1e-8)


@pytest.mark.parametrize("vcov", ["a", "g", "a+g", "g+h"])
def test_the_variance_rules_are_pyfixests_on_a_plain_regression(vcov):
    import pyfixest

    rng, (a, b) = np.random.default_rng(0), np.indices((40, 30)).reshape(2, -1)
    data = pd.DataFrame(
        {"a": a, "b": b, "g": rng.integers(0, 25, 1200), "h": rng.integers(0, 35, 1200)}
    )
    shared = rng.normal(size=(2, 40))[:, data["g"]] + rng.normal(size=(2, 40))[:, data["h"]]
    data["x"], noise = rng.normal(size=(2, 1200)) + shared
    data["y"] = data["x"] * (1 + rng.normal(size=40)[a]) + noise
    theirs = pyfixest.feols("y ~ x | a + b", data, vcov={"CRV1": vcov})

    labels, one = data[vcov.split("+")].to_numpy(np.int32).T, np.ones(1200)
    factors = make_factors(np.array([a, 40 + b]), 70, labels, one > 0)
    x, y = (v - factors.fitted(one, v) for v in data[["x", "y"]].to_numpy().T)
    slope = x @ y / (x @ x)
    influence = x * (y - slope * x) / (x @ x) / np.sqrt(1 - factors.leverage(one))
    units = (
        SamplingUnits(labels[0], 40)
        if len(labels) == 1
        else SamplingUnits(None, 1200, cross(labels))
    )
    # One-way errors get their G / (G - 1) from leverage, which a plain slope does not pass through.
    size = labels[0].max() + 1
    factor = units.two_way_factor(one) if len(labels) == 2 else np.sqrt(size / (size - 1))
    assert slope == pytest.approx(theirs.coef()["x"], abs=1e-7)
    assert factor * units.std_error(influence) == pytest.approx(theirs.se()["x"], rel=2e-3)


def test_two_way_errors_are_symmetric_and_never_below_one_way():
    data = draw(1, levels=(30, 30), shocks=0.7)
    result = fit(data, absorb=["a", "b"], cluster=["a", "b"])
    assert_same(fit(data[::-1], absorb=["a", "b"], cluster=["b", "a"]), result, 1e-8)
    influence = result.rows()["influence"]
    first, second, both = (
        (influence.groupby([data[k] for k in ks]).sum() ** 2).sum() for ks in ("a", "b", "ab")
    )
    assert result.std_error**2 == pytest.approx(first + second - both)
    assert (
        result.degrees_of_freedom <= 29
        and "30 clusters of a and 30 clusters of b" in result.summary()
    )
    assert figures(result.robust())[1] < result.robust().estimate
    assert 0 < result.effect_by(data["x1"] > 0)["p.equal"][0] < 1
    assert (
        np.diff(result.ite("spline").effect_interval(data[:5]), axis=0).min() > 2 * result.std_error
    )
    # A chequerboard cancels within rows and within columns, so the plain sum is negative.
    ways = np.indices((2, 2)).reshape(2, -1).T
    assert core.standard_error(np.array([1.0, -1, -1, 1.5]), ways) == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("shocks", "options"),
    [(0, {}), (0, {"cluster": "a"}), (0.5, {"cluster": ["a", "b"]})],
    ids=["rows", "nested", "two-way"],
)
def test_intervals_cover(shocks, options):
    def covers(seed):
        method = {"method": "smooth"} if seed % 4 else {"repeats": 2}
        result = fit(draw(seed, 1200, (30, 30), shocks), absorb=["a", "b"], **method, **options)
        return result.confint()[0] < 1 < result.confint()[1]

    assert_rate([covers(seed) for seed in range(100)], 0.95)


def test_the_core_absorbs_and_is_differentiable(x64):
    y, x, z, q = arrays(DATA)
    labels = {
        "absorb": DATA[["a", "b"]].to_numpy(),
        "n_levels": 22,
        "clusters": DATA[["a", "g"]].to_numpy(),
    }

    def run(y):
        out = core.estimate_att(jax.random.key(0), y, x, z, q, method="smooth", **labels)
        return out.estimate, out

    slope, out = quick_jit(jax.grad(run, has_aux=True))(y)
    front = fit(DATA, method="smooth", absorb=["a", "b"], cluster=["a", "g"])
    assert (out.estimate, out.std_error) == pytest.approx(
        (front.estimate, front.std_error), abs=1e-9
    )
    np.testing.assert_allclose(slope, front.rows()["weight"], atol=1e-9)


def test_conjugate_gradients_solve_a_poorly_linked_chain():
    rng, row = np.random.default_rng(0), np.arange(600)
    codes, values = np.array([row // 6, 100 + (row + 1) // 6]), rng.normal(size=(2, 600))
    design, weight = np.eye(201)[codes].sum(axis=0), rng.uniform(0.5, 2, 600)
    root = np.sqrt(weight)[:, None]
    expected = design @ np.linalg.lstsq(design * root, values.T * root)[0]
    found = Factors(codes, np.zeros(201), np.ones(2, bool)).fitted(weight, values)
    np.testing.assert_allclose(found, expected.T, atol=1e-9)


def test_the_constant_method_has_diagnostics_with_absorbed_levels(data):
    data["level"] = np.arange(len(data)) % 5
    found, expected = (
        fit(data, absorb="level", method=m).diagnostics() for m in ("constant", "smooth")
    )
    assert found.distance_median == pytest.approx(expected.distance_median)

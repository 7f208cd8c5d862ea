"""The terms and labels that questions take: their units, their roles and their limits."""

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import confounded, fit_confounded

DATA = confounded(1500).assign(kind=lambda d: np.array(list("lmn"))[d["g"] % 3])
DATA["earn"] = np.exp(DATA["y"])
FIGURES = ["estimate", "conf.low", "conf.high"]


@pytest.fixture(scope="module")
def adaptive():
    return fit_confounded(DATA, method="adaptive")


def test_a_slope_does_not_depend_on_another_covariates_units(adaptive):
    stamped = fit_confounded(DATA.assign(b=1.7e15 + 1e13 * DATA["b"]), method="adaptive")
    expected = adaptive.effect_on(["a"])[FIGURES]
    np.testing.assert_allclose(stamped.effect_on(["a"])[FIGURES], expected, rtol=1e-6)


@pytest.mark.parametrize("outcome", ["earn", "np.log(earn)", "I(np.log(earn) - a)"])
@pytest.mark.parametrize(
    "ask",
    [
        lambda result: result.effect_on("earn"),
        lambda result: result.effect_on("b + I(earn > 1)"),
        lambda result: result.ite("spline", features=["earn"]),
        lambda result: result.effect_by("earn"),
        lambda result: result.effect_by(DATA["earn"] > 1),
        lambda result: result.plot_effect_by("earn"),
    ],
)
def test_rows_cannot_be_compared_by_their_outcome(outcome, ask):
    with pytest.raises(sj.DataError, match="outcome"):
        ask(fit_confounded(DATA, outcome=outcome, method="smooth"))


def test_nor_by_a_copy_of_it_or_by_take_up():
    data = DATA.assign(passed=DATA["y"] > 0, took=(DATA["q"] >= 0) & (DATA["g"] > 5))
    result = fit_confounded(data.assign(failed=~data["passed"]), outcome="passed", method="smooth")
    for ask in (result.effect_by, result.effect_on):
        with pytest.raises(sj.DataError, match="outcome under another name"):
            ask("failed")
    with pytest.raises(sj.DataError, match="take-up"):
        fit_confounded(data, method="smooth", treatment="took", fuzzy=True).effect_by("took")


def test_the_baseline_of_a_change_may_be_a_term():
    result = fit_confounded(DATA, outcome="I(y - z)", method="smooth")
    assert list(result.effect_on("z")["term"]) == ["Intercept", "z"]


@pytest.mark.parametrize("terms", ["0 + b", "b - 1"])
def test_a_projection_without_an_intercept_goes_through_zero(adaptive, terms):
    treated = DATA["q"] >= 0
    moved = fit_confounded(DATA.assign(y=DATA["y"] + treated * (2 + DATA["b"])), method="adaptive")
    before, after = adaptive.effect_on(terms), moved.effect_on(terms)
    b = DATA["b"][treated]
    assert list(after["term"]) == ["b"]
    assert after["estimate"][0] - before["estimate"][0] == pytest.approx(b @ (2 + b) / (b @ b))


def test_a_dummy_for_every_level_gives_the_groups(adaptive):
    found, expected = adaptive.effect_on("0 + kind"), adaptive.effect_by("kind")
    assert list(found["term"]) == ["kind[l]", "kind[m]", "kind[n]"]
    np.testing.assert_allclose(found[FIGURES], expected[FIGURES], rtol=1e-6)


def test_a_spline_that_holds_the_constant_needs_no_intercept(adaptive):
    moved = fit_confounded(DATA.assign(y=DATA["y"] + 2 * (DATA["q"] >= 0)), method="adaptive")
    before, after = (each.effect_on("cr(b, df=4)")["estimate"] for each in (adaptive, moved))
    np.testing.assert_allclose(after - before, [2] * 4, rtol=1e-6)


def test_a_float32_label_is_found_as_it_is_written():
    labels = pd.Series(np.float32([0.1, 0.2, 0.3])[DATA["g"] % 3])
    result = fit_confounded(DATA.assign(dose=labels), method="smooth")
    expected = result.effect_by("kind", versus="l")["estimate"]
    for versus in (0.1, "0.1", np.float32(0.1)):
        np.testing.assert_allclose(result.effect_by("dose", versus=versus)["estimate"], expected)


@pytest.mark.parametrize("huge", [1e300, 10**400, -(10**400)])
@pytest.mark.parametrize(
    "ask",
    [
        lambda result, huge: result.best_cutoff(huge),
        lambda result, huge: result.best_cutoff(np.full(len(DATA), huge)),
        lambda result, huge: result.move_cutoff(huge),
        lambda result, huge: result.shift_cutoff(huge),
        lambda result, huge: result.robust(huge),
        lambda result, huge: result.confint(huge),
        lambda result, huge: fit_confounded(DATA, cutoff=huge),
        lambda result, huge: fit_confounded(DATA, trim=huge),
    ],
)
def test_a_number_beyond_the_limit_is_refused(adaptive, ask, huge):
    with pytest.raises(sj.DataError):
        ask(adaptive, huge)


@pytest.mark.parametrize(
    ("covariates", "method"),
    [
        (["a", "kind"], "robust"),
        *((formula, "adaptive") for formula in ("a + C(kind)", "a * kind", "a * pair")),
        *((formula, "adaptive") for formula in ("a + kind * pair", "a + kind + part")),
        ("a + kind", "anchored"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped from")
def test_groups_do_not_depend_on_which_level_is_first(covariates, method):
    data = DATA.assign(
        pair=np.where(DATA["g"] < 9, "u", "v"), part=(DATA["g"] % 6).map("p{}".format)
    )
    data["y"] += 0.3 * data["q"] * (data["kind"] == "l")
    renamed = data.replace({"kind": {"l": "z"}, "pair": {"u": "w"}, "part": {"p0": "p9"}})
    first, second = (
        fit_confounded(each, covariates=covariates, method=method).effect_by(
            data["kind"], versus="m"
        )
        for each in (data, renamed)
    )
    np.testing.assert_allclose(first[FIGURES], second[FIGURES], atol=1e-7)

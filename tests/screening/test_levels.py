"""What the controls can tell once fixed effects are absorbed."""

import numpy as np
import pytest
from screening_tools import DATA, fit_and_warnings, warned

import sattjax as sj

from helpers import confounded

ONLY = "vary only among"
TREATED = DATA["q"] >= 0
NOISE = np.random.default_rng(1).normal(size=3000)
PANEL = DATA.assign(h=np.random.default_rng(2).integers(0, 12, 3000))
BY_G, BY_H = np.sin(PANEL["g"]), np.cos(PANEL["h"])


@pytest.mark.parametrize(
    ("w", "absorb"),
    [
        (BY_G + TREATED * NOISE, "g"),
        (BY_H + TREATED * NOISE, ["g", "h"]),
        (BY_G + BY_H + TREATED * NOISE, ["g", "h"]),
        (BY_G + 2 * DATA["a"] - DATA["b"] + TREATED * NOISE, "g"),
        (1e6 + 1e-2 * (BY_G + TREATED * NOISE), "g"),
    ],
)
def test_a_covariate_that_varies_within_levels_only_among_the_treated(w, absorb):
    data, options = PANEL.assign(w=w), {"covariates": "a + b + w", "absorb": absorb}
    (message,) = warned(data, ONLY, **options)
    assert "only among the treated: 'w' (within the absorbed levels)" in message
    assert not warned(data, ONLY, **options, estimand="atu")
    assert not warned(data, ONLY, covariates="a + b + w")


@pytest.mark.parametrize("estimand", ["atu", "ate"])
def test_the_mirrored_arm(estimand):
    data = DATA.assign(w=BY_G + ~TREATED * NOISE)
    (message,) = warned(data, ONLY, covariates="a + b + w", absorb="g", estimand=estimand)
    assert "only among the untreated: 'w'" in message


def test_the_treatment_plus_a_level_effect_is_named():
    (message,) = warned(DATA.assign(w=BY_G + TREATED), ONLY, covariates="a + b + w", absorb="g")
    assert "'w'" in message


def test_a_covariate_that_the_levels_absorb_has_only_its_own_note():
    data = PANEL.assign(w=BY_G, v=BY_G + BY_H)
    _, messages = fit_and_warnings(data, covariates="a + b + w + v", absorb=["g", "h"])
    assert not [m for m in messages if ONLY in m]
    assert [m for m in messages if "constant within the absorbed levels" in m]


@pytest.mark.parametrize("absorb", [None, "g"])
def test_variation_in_a_few_controls_of_many_counts(absorb):
    data = confounded(12_000)
    last = data.index[(data["q"] < 0) & (data["g"] == 29)][1]
    data["w"] = (data["q"] >= 0) * data["z"] ** 2
    assert warned(data, ONLY, covariates="a + b + w", absorb=absorb)
    data.loc[last, "w"] = 1
    assert not warned(data, ONLY, covariates="a + b + w", absorb=absorb)


@pytest.mark.parametrize("absorb", ["g", ["g", "h"]])
@pytest.mark.parametrize("among_controls", [0, 5, BY_G])
def test_an_outcome_that_only_the_treated_receive(among_controls, absorb):
    benefit = TREATED * (2 + NOISE)
    result, _ = fit_and_warnings(PANEL.assign(y=among_controls + benefit), absorb=absorb)
    assert result.estimate == pytest.approx(benefit[TREATED].mean(), abs=1e-6)


@pytest.mark.parametrize("y", [BY_G, BY_G + DATA["a"], BY_G + BY_H])
def test_an_outcome_that_the_levels_determine_in_both_arms_is_refused(y):
    with pytest.raises(sj.DataError, match="fixed effects determine 'y' exactly"):
        fit_and_warnings(PANEL.assign(y=y), absorb=["g", "h"])

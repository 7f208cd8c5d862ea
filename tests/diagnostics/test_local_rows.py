"""The rows behind the effect at the cutoff: all those under the rule, whatever was absorbed."""

import dataclasses
import warnings

import numpy as np
import pytest
from rdrobust import rdrobust

import sattjax as sj

from helpers import assert_rate, confounded, figures, fit_confounded

pytestmark = pytest.mark.filterwarnings("ignore::sattjax.DataWarning")


def small_levels():
    """Levels of three rows, whose effects shift the score and the outcome."""
    data = confounded(1500)
    data["g"] = np.arange(1500) // 3
    shift = np.random.default_rng(1).normal(size=500)[data["g"]]
    data["y"] -= data["q"] >= 0
    data["q"] += 2 * shift
    data["y"] += (data["q"] >= 0) + 2 * shift
    return data.assign(w=1 + data["g"] % 3, site=data["g"] % 60)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "site"}, {"treated": "<"}])
def test_absorbed_levels_with_one_arm_come_back(options, tmp_path):
    data = small_levels()
    absorbed = fit_confounded(data, method="smooth", absorb="g", **options)
    wanted = fit_confounded(data, method="smooth", **options).local()
    absorbed.save(tmp_path / "fit.sattjax")
    assert absorbed.n_dropped > 200
    for result in (absorbed, sj.load(tmp_path / "fit.sattjax")):
        assert figures(result.local()) == pytest.approx(figures(wanted), abs=1e-9)
        assert result.local().n_obs == wanted.n_obs


def test_a_fit_that_lacks_those_rows_says_so():
    analysis = fit_confounded(small_levels(), method="smooth", absorb="g")._analysis
    as_in_format_2 = dataclasses.replace(analysis.study, without_absorb=None)
    with pytest.warns(sj.DataWarning, match="fit again without absorb"):
        sj.Fit(dataclasses.replace(analysis, study=as_in_format_2)).local()


@pytest.mark.parametrize(
    ("options", "covariates"),
    [
        ({}, ["a", "b"]),
        ({"covariates": "a + b + exempt"}, ["a", "b"]),
        ({"absorb": "g"}, ["a", "b"]),
        ({"covariates": None, "score_covariates": None}, None),
    ],
)
def test_comparison_rows_are_left_out(options, covariates):
    data = small_levels()
    data["exempt"] = (np.arange(1500) % 4 == 0).astype(int)
    data["y"] -= data["exempt"] * (data["q"] >= 0)
    found = fit_confounded(data, method="robust", comparison="exempt == 1", **options).local()
    rest = data.query("exempt == 0")
    wanted = rdrobust(rest["y"], rest["q"], covs=covariates and rest[covariates])
    assert figures(found) == pytest.approx([wanted.coef.iloc[0, 0], *wanted.ci.iloc[2]], abs=1e-6)
    assert found.n_obs == sum(wanted.N_h)


def steps_found(data, bandwidth=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        result = fit_confounded(data, method="robust", comparison="old", **options)
        caught.clear()
        warnings.simplefilter("always")
        result.local(bandwidth=bandwidth)
    return [str(w.message) for w in caught if "step at the cutoff" in str(w.message)]


def two_cohorts(step, seed=0):
    """An older rule adds ``step`` in both cohorts, and ours adds 1 in the new one."""
    data = confounded(seed=seed).assign(old=np.arange(3000) % 4 < 2)
    data["took"] = (data["q"] >= 0) & ~data["old"] & (data["g"] < 25)
    return data.assign(y=data["y"] + (data["q"] >= 0) * (step - data["old"]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bandwidth": 2},
        {"cluster": "g"},
        {"treatment": "took", "fuzzy": True},
        {"treated": "<"},
    ],
)
def test_a_step_in_the_comparison_rows_is_a_warning(options):
    (message,) = steps_found(two_cohorts(1.0), **options)
    size = float(message.split("changes by ")[1].split()[0])
    assert size == pytest.approx(-1 if "treated" in options else 1, abs=0.45)
    assert not steps_found(two_cohorts(0.0), **options)


def test_comparison_rows_too_far_from_the_cutoff_show_no_step():
    data = two_cohorts(1.0)
    assert not steps_found(data[~data["old"] | (data["q"].abs() > 1)], bandwidth=1)


@pytest.mark.slow
def test_false_warnings_of_a_step_are_rare():
    assert_rate([bool(steps_found(two_cohorts(0.0, seed))) for seed in range(300)], 0.002)

"""The rows behind the effect at the cutoff: all those under the rule, whatever was absorbed."""

import dataclasses

import numpy as np
import pytest
from rdrobust import rdrobust

import sattjax as sj

from helpers import confounded, figures, fit_confounded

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

"""Files of format 3. Never regenerate them: they stand for what users keep."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import FORMAT_3

EXPECTED = json.loads((FORMAT_3 / "expected.json").read_text())


def figures(result):
    return [result.estimate, result.std_error, *result.confint()]


def test_a_robust_fit_with_comparison_rows():
    result = sj.load(FORMAT_3 / "fit.sattjax")
    np.testing.assert_allclose(figures(result), EXPECTED["fit"], atol=1e-8)
    assert len(result.rows()) == result.n_obs and "Parallel groups" in str(result.summary())
    groups = result.effect_by("g")
    mean = np.average(groups["estimate"], weights=groups["n.treated"])
    assert mean == pytest.approx(result.estimate)


def test_several_outcomes():
    fits = sj.load(FORMAT_3 / "fits.sattjax")
    assert list(fits) == ["y", "passed"]
    np.testing.assert_allclose(list(map(figures, fits.values())), EXPECTED["fits"], atol=1e-8)


@pytest.mark.parametrize("method", ["robust", "smooth"])
def test_models(method):
    model = sj.load(FORMAT_3 / f"model-{method}.sattjax")
    bounds = model.effect_interval(pd.DataFrame(EXPECTED["rows"]))
    found = [*np.ravel(bounds), model.validate().p_value]
    np.testing.assert_allclose(found, EXPECTED[method], atol=1e-8)
    assert "drift" in str(model.validate())


def test_a_checkpoint_of_robust_draws(tmp_path):
    path = shutil.copy(FORMAT_3 / "checkpoint.sattjax", tmp_path)
    resumed = sj.load(FORMAT_3 / "fit.sattjax").bootstrap(6, checkpoint=path)
    assert resumed.estimates.tolist() == EXPECTED["draws"]


def test_a_fit_that_the_release_pickled_opens():
    """Made by 74714fe, with the interval and the groups' effects that it gave."""
    result, expected = pickle.loads((FORMAT_3 / "fit.pickle").read_bytes())
    groups = result.effect_by(sj.simulate(150, "constant", 1)["x1"].to_numpy() > 0)
    assert [*result.confint(), *groups["estimate"]] == pytest.approx(expected, abs=1e-9)
    assert "Robust" in result.summary()

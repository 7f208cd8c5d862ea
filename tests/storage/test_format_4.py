"""Files of format 4. Never regenerate them: they stand for what users keep."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import FORMAT_4

EXPECTED = json.loads((FORMAT_4 / "expected.json").read_text())


def figures(result):
    return [result.estimate, result.std_error, *result.confint()]


def test_an_adaptive_fit_with_clusters_and_weights():
    result = sj.load(FORMAT_4 / "fit.sattjax")
    np.testing.assert_allclose(figures(result), EXPECTED["fit"], atol=1e-8)
    assert result.effect_by_score(2, cumulative=True)["estimate"][1] == pytest.approx(
        result.estimate
    )


def test_a_fit_by_a_users_function():
    result = sj.load(FORMAT_4 / "fit-function.sattjax")
    np.testing.assert_allclose(figures(result), EXPECTED["function"], atol=1e-8)
    with pytest.raises(sj.DataError, match="function"):
        result.bootstrap(6)


def test_a_shrunk_model_with_two_halvings():
    model, rows = sj.load(FORMAT_4 / "model.sattjax"), pd.DataFrame(EXPECTED["rows"])
    effects = [*model.effect(rows), *np.ravel(model.effect_interval(rows))]
    np.testing.assert_allclose(effects, EXPECTED["effects"], atol=1e-8)
    np.testing.assert_allclose(model.importance()["importance"], EXPECTED["importance"], atol=1e-8)
    check = model.validate(splits=2)
    assert check.p_value == pytest.approx(EXPECTED["p_value"])
    np.testing.assert_allclose(check.targeting(1.0)["conf.low"], EXPECTED["gains"], atol=1e-8)


def test_a_checkpoint_of_adaptive_draws(tmp_path):
    path = shutil.copy(FORMAT_4 / "checkpoint.sattjax", tmp_path)
    resumed = sj.load(FORMAT_4 / "fit.sattjax").bootstrap(6, checkpoint=path)
    assert resumed.estimates.tolist() == EXPECTED["draws"]

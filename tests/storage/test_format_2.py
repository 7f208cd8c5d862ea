"""Files of format 2. Never regenerate them: they stand for what users keep."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import FORMAT_1, FORMAT_2

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the data cover")
EXPECTED = json.loads((FORMAT_2 / "expected.json").read_text())


@pytest.mark.parametrize("name", ["fuzzy", "ate"])
def test_fits(name):
    result = sj.load(FORMAT_2 / f"fit-{name}.sattjax")
    found = [result.estimate, result.std_error, result.robust().estimate]
    np.testing.assert_allclose([*found, *result.robust().confint()], EXPECTED[name], atol=1e-8)
    assert len(result.rows()) == result.n_obs and "Robust" in str(result.summary())


@pytest.mark.parametrize("name", ["spline", "mlp"])
def test_models(name):
    model = sj.load(FORMAT_2 / f"{name}.sattjax")
    bounds = model.effect_interval(pd.read_csv(FORMAT_2 / "study.csv", parse_dates=["day"])[:3])
    found = [*np.ravel(bounds), model.validate().p_value]
    np.testing.assert_allclose(found, EXPECTED[name], atol=1e-5)


def test_a_checkpoint(tmp_path):
    path = shutil.copy(FORMAT_2 / "checkpoint.sattjax", tmp_path)
    resumed = sj.load(FORMAT_2 / "fit-ate.sattjax").bootstrap(6, checkpoint=path)
    assert resumed.estimates.tolist() == EXPECTED["draws"]


def test_a_model_of_format_1_says_why_it_cannot_be_validated():
    with pytest.raises(sj.DataError, match="Train it again"):
        sj.load(FORMAT_1 / "spline.sattjax").validate()

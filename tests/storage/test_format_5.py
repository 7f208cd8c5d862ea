"""Files of format 5. Never regenerate them: they stand for what users keep."""

import json
import shutil

import numpy as np
import pandas as pd

import sattjax as sj

from helpers import FORMAT_4, figures

FORMAT_5 = FORMAT_4.with_name("format5")
EXPECTED = json.loads((FORMAT_5 / "expected.json").read_text())


def test_a_fuzzy_anchored_fit_with_its_variation():
    result = sj.load(FORMAT_5 / "fit.sattjax")
    np.testing.assert_allclose(figures(result), EXPECTED["fit"], atol=1e-8)
    np.testing.assert_allclose(figures(result.at_cutoff()), EXPECTED["cutoff"], atol=1e-8)


def test_a_fit_of_cell_means():
    result = sj.load(FORMAT_5 / "fit-cells.sattjax")
    np.testing.assert_allclose(figures(result), EXPECTED["cells"], atol=1e-8)
    at_cutoff = figures(result.at_cutoff())
    np.testing.assert_allclose(at_cutoff, EXPECTED["cells at the cutoff"], atol=1e-8)


def test_an_anchored_model_that_takes_a_factors_codes():
    model, rows = sj.load(FORMAT_5 / "model.sattjax"), pd.DataFrame(EXPECTED["rows"])
    np.testing.assert_allclose(model.effect(rows), EXPECTED["effects"], atol=1e-6)


def test_a_checkpoint_of_anchored_draws(tmp_path):
    path = shutil.copy(FORMAT_5 / "checkpoint.sattjax", tmp_path)
    resumed = sj.load(FORMAT_5 / "fit.sattjax").bootstrap(6, checkpoint=path)
    assert resumed.estimates.tolist() == EXPECTED["draws"]

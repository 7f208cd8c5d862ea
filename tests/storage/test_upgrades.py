"""Files that the first release wrote. Never regenerate them: they stand for what users keep."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._storage import archive

from helpers import FORMAT_1, fit

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the treated cover")
EXPECTED = json.loads((FORMAT_1 / "expected-study.json").read_text())
DATA = pd.read_csv(FORMAT_1 / "study.csv")


def refit(covariates, data=DATA, outcome="y"):
    return fit(data, outcome=outcome, covariates=covariates, score_covariates=["a", "z"], repeats=2)


def old(name, tmp_path):
    path = tmp_path / "draws"
    shutil.copy(FORMAT_1 / f"checkpoint-{name}.sattjax", path)
    return path, archive.read(path).arrays[0]


def test_a_saved_fit_keeps_the_numbers_that_a_correction_would_change():
    loaded = sj.load(FORMAT_1 / "fit-rank.sattjax")
    assert [loaded.estimate, loaded.std_error] == EXPECTED["fit-rank"]
    assert abs(refit(["a", "my b", "rare"]).estimate - loaded.estimate) > 0.01


def test_a_zone_that_did_not_load_now_does():
    loaded = sj.load(FORMAT_1 / "fit-zone.sattjax")
    assert (
        loaded.estimate == EXPECTED["fit-zone"] and str(loaded.rows().index.tz) == "Europe/London"
    )


def test_a_model_keeps_the_meaning_that_its_formula_had():
    found = sj.load(FORMAT_1 / "spline-formula.sattjax").effect(DATA[:4])
    np.testing.assert_allclose(found, EXPECTED["spline-formula"], atol=1e-9)


def test_a_mean_that_was_never_stored_is_not_taken_from_new_rows():
    with pytest.raises(sj.DataError, match=r"a - a.mean\(\).* depends on the other rows"):
        sj.load(FORMAT_1 / "spline-mean.sattjax").effect(DATA)


@pytest.mark.parametrize(
    ("name", "covariates"), [("sound", ["a", "my b"]), ("centred", "center(a) + `my b`")]
)
def test_a_checkpoint_that_no_correction_touches_resumes(name, covariates, tmp_path):
    (path, draws), result = old(name, tmp_path), refit(covariates, DATA[::-1])
    resumed = result.bootstrap(20, checkpoint=path).estimates
    np.testing.assert_array_equal(resumed[:12], draws)
    np.testing.assert_allclose(resumed, result.bootstrap(20).estimates, atol=1e-9)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "kind", "outcome", "covariates"),
    [
        ("rank", "pairs", "y", ["a", "my b", "rare"]),
        ("rank-wild", "wild", "y", ["a", "my b", "rare"]),
        ("gaps", "pairs", "gappy", ["a", "my b"]),
    ],
)
def test_corrected_draws_are_copied_and_drawn_again(name, kind, outcome, covariates, tmp_path):
    (path, draws), result = old(name, tmp_path), refit(covariates, outcome=outcome)
    before = path.read_bytes()
    with pytest.warns(sj.DataWarning, match="A copy is kept as .*draws.old"):
        resumed = result.bootstrap(20, kind, checkpoint=path).estimates
    np.testing.assert_array_equal(resumed, result.bootstrap(20, kind).estimates)
    assert np.abs(resumed[:12] - draws).max() > 1e-3
    assert (tmp_path / "draws.old").read_bytes() == before
    np.testing.assert_array_equal(result.bootstrap(20, kind, checkpoint=path).estimates, resumed)


def test_a_saved_fit_continues_its_own_wild_draws(tmp_path):
    path, draws = old("rank-wild", tmp_path)
    resumed = sj.load(FORMAT_1 / "fit-rank.sattjax").bootstrap(20, "wild", checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates[:12], draws)


@pytest.mark.parametrize("outcome", ["y", "gappy"])
def test_an_old_checkpoint_of_other_data_is_still_refused(outcome, tmp_path):
    with pytest.raises(sj.DataError, match="other data"):
        refit(["a", "my b"], DATA[9:], outcome).bootstrap(20, checkpoint=old("gaps", tmp_path)[0])

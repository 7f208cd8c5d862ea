"""Saved files, pickles and copies give the same numbers; damaged and unsafe files are refused."""

import copy
import json
import pickle
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import sattjax as sj

from helpers import FORMAT_1, X, finish, fit, rewrite, start_python

pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the treated cover")
FORMULA = "bs(x1, df=3, extrapolation='clip') + poly(x2, 2) + center(x3) + C(region)"


@pytest.fixture
def regions(data):
    return data.assign(region=np.array(["north", "süd", "east"])[np.arange(900) % 3])


@pytest.mark.slow
def test_a_new_process_gets_the_same_numbers(regions, tmp_path):
    result = fit(regions, covariates=FORMULA)
    model = result.ite(features=[*X, "region"])
    result.save(tmp_path / "fit"), model.save(tmp_path / "model")
    regions.to_pickle(tmp_path / "rows")
    code = """
import json, sys, pandas as pd, sattjax as sj
result, model, rows = sj.load(sys.argv[1]), sj.load(sys.argv[2]), pd.read_pickle(sys.argv[3])
wild = result.bootstrap(5, "wild").estimates.tolist()
low, high = model.effect_interval(rows)
print(json.dumps([result.summary(), wild, model.effect(rows).tolist(), low.tolist()]))
"""
    process = start_python(code, *(tmp_path / name for name in ("fit", "model", "rows")))
    summary, wild, effects, low = json.loads(finish(process))
    assert summary == result.summary()
    np.testing.assert_array_equal(wild, result.bootstrap(5, "wild").estimates)
    np.testing.assert_array_equal(effects, model.effect(regions))
    np.testing.assert_array_equal(low, model.effect_interval(regions)[0])


def test_a_loaded_fit_can_do_everything(regions, tmp_path):
    regions = regions.assign(
        g=[f"s{i % 40}" for i in range(900)], w=1.0 + np.arange(900) % 2, secret="xyzzy"
    )
    regions["band"] = pd.qcut(regions["x1"], 3)
    regions.loc[4, "y"] = np.nan
    result = fit(regions, covariates=FORMULA, cluster="g", weights="w", trim=0.01)
    result.save(tmp_path / "fit", columns=["band"])
    loaded = sj.load(tmp_path / "fit")
    for call in ("rows", "balance", "coefficients"):
        pd.testing.assert_frame_equal(getattr(loaded, call)(), getattr(result, call)())
    for column in ("region", "band"):
        pd.testing.assert_frame_equal(loaded.effect_by(column), result.effect_by(column))
    loaded.ite("spline").save(tmp_path / "model")
    np.testing.assert_array_equal(
        sj.load(tmp_path / "model").effect(regions), result.ite("spline").effect(regions)
    )
    assert b"xyzzy" not in (tmp_path / "fit").read_bytes()
    with pytest.raises(sj.DataError, match="holds only the columns it used"):
        loaded.effect_by("secret")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"é{i // 2}" for i in range(900)], name="id"),
        pd.date_range("2020", periods=900, tz="Europe/Istanbul")[np.arange(900) // 2],
        pd.period_range("2020", periods=900, freq="M"),
        pd.MultiIndex.from_product([list("abc"), range(300)], names=["firm", "day"]),
        pd.CategoricalIndex(list("ab") * 450),
        pd.Index([2**70 + i for i in range(900)]),
        pd.Index([bytes([i % 256]) for i in range(900)]),
        pd.Index([pd.Timedelta(days=i) if i else "none" for i in range(900)]),
        pd.interval_range(0, 900),
    ],
    ids=lambda index: type(index).__name__,
)
def test_the_index_survives(data, index, tmp_path):
    fit(data.set_axis(index)).save(tmp_path / "fit")
    pd.testing.assert_index_equal(sj.load(tmp_path / "fit").rows().index, index)


@pytest.mark.parametrize(
    "zone", ["dateutil/Europe/London", "-03:30", tz.tzoffset(None, 3600), tz.tzutc(), tz.tzlocal()]
)
def test_every_kind_of_time_zone_loads_with_its_clock(data, zone, tmp_path):
    index = pd.date_range("2020", periods=900, tz=zone)
    fit(data.set_axis(index)).save(tmp_path / "fit")
    found = sj.load(tmp_path / "fit").rows().index
    assert (found == index).all() and found.tz_localize(None).equals(index.tz_localize(None))


def test_what_would_not_load_is_not_saved(data, tmp_path):
    class Label:
        def __str__(self):
            return "the same text"

    (tmp_path / "fit").write_text("earlier")
    result = fit(data.set_axis(pd.CategoricalIndex([Label(), Label()] * 450)))
    with pytest.raises(sj.DataError, match="would not load again"):
        result.save(tmp_path / "fit")
    assert (tmp_path / "fit").read_text() == "earlier"


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_results_survive_pickle_and_copy(data, base, clone):
    boot, model = base.bootstrap(20, "wild"), base.ite("spline")
    np.testing.assert_array_equal(clone(base).bootstrap(20, "wild").estimates, boot.estimates)
    np.testing.assert_array_equal(clone(model).effect_interval(data), model.effect_interval(data))
    for result in (boot, base.placebo(), base.diagnostics(), base.summary()):
        assert repr(clone(result)) == repr(result)
    assert clone(base.summary()).to_latex() == base.summary().to_latex()


def test_damaged_and_newer_files(base, tmp_path):
    path = tmp_path / "fit"
    base.save(path)
    whole = path.read_bytes()
    flipped = whole[:40_000] + bytes([whole[40_000] ^ 1]) + whole[40_001:]
    for content in (b"", whole[: len(whole) // 2], whole[:-5], flipped, pickle.dumps({})):
        path.write_bytes(content)
        with pytest.raises(sj.DataError, match="truncated or damaged"):
            sj.load(path)
    for old, new, message in [
        ('"format": 5', '"format": 6', "newer sattjax"),
        ('"<f8"', '"|O"', "damaged"),
        ('"settings": {"settings"', '"settings": {"os.system"', "damaged"),
    ]:
        path.write_bytes(whole)
        rewrite(path, lambda text, old=old, new=new: text.replace(old, new))
        with pytest.raises(sj.DataError, match=message):
            sj.load(path)
    with pytest.raises(sj.DataError, match="Check the path"):
        sj.load(tmp_path / "absent")


def test_a_network_with_a_wrong_shape_is_refused(tmp_path):
    path = shutil.copy(FORMAT_1 / "network.sattjax", tmp_path)
    rewrite(path, lambda text: text.replace("[6, 4, 1]", "[6, 1, 4]"))
    with pytest.raises(sj.DataError, match="layers do not fit"):
        sj.load(path)


def test_a_file_that_unpacks_hugely_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "large", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sattjax.json", bytes(80_000_000))
    with pytest.raises(sj.DataError, match="would unpack to 80 MB"):
        sj.load(tmp_path / "large")


def test_a_failed_write_leaves_the_old_file(base, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(sj.DataError, match="No space left"):
        base.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_unknown_code_needs_trust(data, tmp_path):
    model = fit(data, covariates="x1 + x2 + x3.clip(-3, 3)").ite("spline")
    model.save(tmp_path / "model")
    with pytest.raises(sj.DataError, match=r"x3.clip.*trusted=True"):
        sj.load(tmp_path / "model")
    np.testing.assert_array_equal(
        sj.load(tmp_path / "model", trusted=True).effect(data), model.effect(data)
    )


def test_files_of_format_1_still_open(tmp_path):
    """Never regenerate these files: they stand for what users have stored."""
    expected, rows = (
        json.loads((FORMAT_1 / "expected.json").read_text()),
        pd.read_csv(FORMAT_1 / "rows.csv"),
    )
    result = sj.load(FORMAT_1 / "fit.sattjax")
    assert [result.estimate, result.std_error] == expected["fit"]
    assert "C(region)[T.south]" in result.summary() and len(result.rows()) == result.n_obs
    np.testing.assert_allclose(
        result.effect_by("region")["estimate"], expected["groups"], atol=1e-9
    )
    for name in ("network", "spline"):
        found = sj.load(FORMAT_1 / f"{name}.sattjax").effect_interval(rows)
        np.testing.assert_allclose(found, expected[name], atol=1e-9)
    resumed = result.bootstrap(8, checkpoint=shutil.copy(FORMAT_1 / "checkpoint.sattjax", tmp_path))
    np.testing.assert_allclose(resumed.estimates, expected["draws"], atol=1e-9)

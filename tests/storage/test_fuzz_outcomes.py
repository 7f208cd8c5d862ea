"""Whatever a file of several outcomes holds, loading and using it gives a result or a DataError."""

import contextlib
import warnings
import zipfile

import numpy as np
from test_fuzz import mutate

import sattjax as sj

from helpers import fit, fuzz_rounds


def test_fuzzed_files_of_several_outcomes(tmp_path):
    data = sj.simulate(400, "comparison")
    data["z"], data["g"] = np.sin(data.index).where(data.index > 9), data.index % 60
    robust = {"method": "robust", "comparison": "comparison", "cluster": "g"}
    seeds, opened, path = [], [], tmp_path / "fits"
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for options in (robust, {"subset": "not comparison"}):
            fit(data, outcome=["y", "z", "y > 0"], **options).save(path)
            with zipfile.ZipFile(path) as archive:
                seeds.append({member: archive.read(member) for member in archive.namelist()})
        for rng in fuzz_rounds(150):
            with zipfile.ZipFile(path, "w") as archive:
                for member, content in mutate(rng, rng.choice(seeds)).items():
                    archive.writestr(member, content)
            loaded = None
            with contextlib.suppress(sj.DataError):
                loaded = sj.load(path)
                loaded.tidy()
                for result in (loaded, *loaded.values()):
                    result.summary().to_latex()
            opened.append(loaded is not None)
    assert 0.05 < np.mean(opened) < 0.6

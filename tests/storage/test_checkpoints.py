"""Checkpoints resume, and never mix draws of different jobs."""

import time

import numpy as np
import pytest

import sattjax as sj
from sattjax._runtime import devices
from sattjax._storage import archive

from helpers import fit, start_python


def kept(path):
    return archive.read(path).arrays[0] if path.exists() else []


def test_a_killed_run_resumes_to_the_same_numbers(base, tmp_path):
    path = tmp_path / "draws"
    code = """
import sys, sattjax as sj, helpers
helpers.fit(sj.simulate(900, "paper", 1)).bootstrap(1_000_000, checkpoint=sys.argv[1])
"""
    process, deadline = start_python(code, path), time.monotonic() + 200
    try:
        while not len(kept(path)) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
    finally:
        process.kill()
    errors = process.communicate()[1]
    done = len(kept(path))
    assert 0 < done < 1_000_000, errors
    resumed = base.bootstrap(done + 100, checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates, base.bootstrap(done + 100).estimates)


def test_only_missing_draws_are_made_and_none_is_lost(data, base, tmp_path, monkeypatch):
    path, asked, run = tmp_path / "draws", [], devices.run
    monkeypatch.setattr(devices, "run", lambda *args: asked.append(args[2]) or run(*args))
    first = base.bootstrap(30, checkpoint=path)
    more = fit(data[::-1]).bootstrap(50, checkpoint=path, batch_size=4)
    fewer = base.bootstrap(10, checkpoint=path)
    assert asked == [range(30), range(30, 50)]
    np.testing.assert_array_equal(more.estimates[:30], first.estimates)
    np.testing.assert_array_equal(fewer.estimates, first.estimates[:10])
    assert len(kept(path)) == 50


def test_another_jobs_checkpoint_is_refused_and_left_intact(data, base, tmp_path):
    path = tmp_path / "draws"
    base.bootstrap(20, "wild", checkpoint=path)
    before = path.read_bytes()
    data.loc[0, "x2"] += 1e-9
    cases = [
        (base, {"kind": "wild", "seed": 1}, "seed=0, not 1"),
        (base, {"kind": "pairs"}, "kind='wild', not 'pairs'"),
        (base, {"kind": "wild", "dtype": "float32"}, "dtype"),
        (fit(data), {"kind": "wild"}, "other data"),
        (fit(sj.simulate(900, "paper", 1), seed=1), {"kind": "wild"}, "fit seed"),
    ]
    for result, options, message in cases:
        with pytest.raises(sj.DataError, match=message):
            result.bootstrap(40, checkpoint=path, **options)
        assert path.read_bytes() == before


def test_other_files_are_never_overwritten(base, tmp_path):
    (tmp_path / "notes").write_text("my notes")
    base.save(tmp_path / "fit")
    for name, message in (("notes", "not a sattjax file"), ("fit", "not a checkpoint")):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(sj.DataError, match=message):
            base.bootstrap(20, checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(sj.DataError, match="Cannot write"):
        base.bootstrap(20, checkpoint=tmp_path / "missing" / "draws")


@pytest.mark.parametrize("terms", ["center(x1) + poly(x2, 2) + x3", "I(x1 - np.average(x1)) + x3"])
def test_what_a_formula_learnt_does_not_tie_a_checkpoint_to_the_row_order(data, terms, tmp_path):
    first = fit(data, covariates=terms).bootstrap(10, checkpoint=tmp_path / "draws")
    shuffled = fit(data.sample(frac=1, random_state=0), covariates=terms)
    resumed = shuffled.bootstrap(20, checkpoint=tmp_path / "draws")
    np.testing.assert_array_equal(resumed.estimates[:10], first.estimates)

"""A progress indicator for long calls that someone is watching."""

import sys
import time

import pytest

from sattjax._display import progress
from sattjax._effects import spline
from sattjax._estimation import bootstrap, fitting

from helpers import fit


@pytest.fixture
def slow(monkeypatch):
    """Makes a step outlast the wait that counts as long."""
    monkeypatch.setattr(progress, "_LONG", 0.01)

    def delay(home, name):
        real = getattr(home, name)
        monkeypatch.setattr(home, name, lambda *a, **k: time.sleep(0.2) or real(*a, **k))

    return delay


def test_fits_training_intervals_and_draws_show_one_in_a_notebook(data, slow, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    slow(fitting, "check_study"), slow(spline, "_solve"), slow(bootstrap, "_work")
    result = fit(data)
    result.ite("spline").effect_interval(data[:0])
    result.bootstrap(10, "wild")
    printed = capsys.readouterr()
    for words in ("fitting", "training", "finding intervals", "0 of 10 draws"):
        assert words in printed.err
    assert printed.out == ""


def test_there_is_none_unwatched_or_for_a_short_call(data, slow, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    slow(fitting, "check_study")
    fit(data)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_LONG", 600)
    fit(data)
    assert capsys.readouterr().err == ""

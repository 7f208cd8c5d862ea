"""Compiled code between processes: a help, never a need."""

import os
import stat

import jax
import numpy as np
import pytest

from sattjax._runtime import cache, compiling
from sattjax.core._kernels.linalg import eigh

from helpers import finish, start_python

MATRIX = np.diag([3.0, 1.0])


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("SATTJAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "sattjax"


@pytest.fixture
def compiles(capfd, monkeypatch):
    """Runs a program as a new process would, and says whether it had to compile."""
    calls, lower = [], jax.stages.Lowered.compile
    compiling.compiler_options()
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda self: calls.append(1) or lower(self))

    def run(matrix=MATRIX, function=eigh):
        calls.clear()
        values, _ = compiling.Program(function)(matrix)
        np.testing.assert_allclose(np.asarray(values), np.linalg.eigvalsh(matrix))
        assert capfd.readouterr() == ("", "")
        return bool(calls)

    return run


def test_it_is_on_by_default_and_private(home, compiles):
    assert [compiles(), compiles(), compiles(np.eye(3))] == [True, False, True]
    assert stat.S_IMODE(home.stat().st_mode) == 0o700
    assert [stat.S_IMODE(path.stat().st_mode) for path in home.iterdir()] == [0o600] * 2


def test_it_can_be_turned_off_or_moved(home, compiles, monkeypatch):
    monkeypatch.setenv("SATTJAX_CACHE", "off")
    assert compiles() and compiles() and not home.exists()
    monkeypatch.setenv("SATTJAX_CACHE", str(home.with_name("mine")))
    assert compiles() and not compiles() and not home.exists()


@pytest.mark.parametrize("what", ["folder", "parent", "entry"])
def test_what_others_can_write_is_not_read(home, compiles, what):
    compiles()
    {"folder": home, "parent": home.parent, "entry": next(home.iterdir())}[what].chmod(0o777)
    assert compiles()


def test_nor_is_another_users_folder(home, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert compiles()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"x" + b[100:]]
)
def test_a_damaged_entry_is_replaced(home, compiles, damage):
    compiles()
    (entry,) = home.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_a_home_that_cannot_be_written(home, compiles):
    home.write_text("a file is in the way")
    assert compiles() and compiles()


def test_another_processor_or_version_has_its_own_entries(home, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "_environment", lambda _: "another")
    assert compiles() and len(list(home.iterdir())) == 2


def test_the_users_own_code_is_never_kept(home, compiles):
    assert compiles(function=lambda matrix: eigh(matrix)) and not home.exists()


def test_the_oldest_entries_go_and_other_files_stay(home, compiles, monkeypatch):
    compiles()
    (first,) = home.iterdir()
    (home / "notes").write_text("mine")
    monkeypatch.setattr(cache, "MOST_BYTES", int(2.5 * first.stat().st_size))
    assert compiles(np.eye(3)) and compiles(np.eye(4))
    assert not first.exists() and len(list(home.iterdir())) == 3


def test_two_processes_at_once_and_then_a_third_that_only_loads(home):
    code = """
import sys, jax, numpy as np
from sattjax._runtime.compiling import Program
from sattjax.core._kernels.linalg import eigh
names = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda *_, fun_name="", **__: names.append(fun_name))
print(Program(eigh)(np.diag([3.0, 1.0]))[0].tolist(), "jit(eigh)" in names)
"""
    for process in [start_python(code), start_python(code)]:
        assert finish(process).startswith("[1.0, 3.0]")
    third = start_python(code)
    assert third.communicate() == ("[1.0, 3.0] False\n", "") and len(list(home.iterdir())) == 1

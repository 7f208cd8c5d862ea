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
        monkeypatch.setattr(compiling, "_COMPILED", {})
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


def test_other_compiler_flags_have_their_own_entries(home, compiles, monkeypatch):
    compiles()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert compiles() and not compiles()


def test_the_program_decides_and_not_the_function_that_made_it(home, compiles):
    def of_another_source(matrix):
        return eigh(matrix)

    of_another_source.__name__ = "eigh"
    assert compiles() and not compiles(function=of_another_source)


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
listen(lambda event, _, fun_name="", **__: "backend_compile" in event and names.append(fun_name))
print(Program(eigh)(np.diag([3.0, 1.0]))[0].tolist(), "jit(eigh)" in names)
"""
    for process in [start_python(code), start_python(code)]:
        assert finish(process).startswith("[1.0, 3.0]")
    third = start_python(code)
    assert third.communicate() == ("[1.0, 3.0] False\n", "") and len(list(home.iterdir())) == 1


def test_source_edited_after_import_is_not_kept_under_the_new_source(home, tmp_path):
    code = """
import pathlib, sys, numpy as np
sys.dont_write_bytecode = True
sys.path.insert(0, sys.argv[1])
import edited
from sattjax._runtime.compiling import Program
edited.scale.__module__ = "sattjax.core"
pathlib.Path(edited.__file__).write_text("def scale(x): return 3 * x")
print(Program(edited.scale)(np.int32(1)))
"""
    (tmp_path / "edited.py").write_text("def scale(x): return 2 * x")
    assert [finish(start_python(code, tmp_path)) for _ in range(2)] == ["2\n", "3\n"]


def test_with_jaxs_own_cache_the_job_is_left_to_it(home, tmp_path):
    """An executable from JAX's cache, saved again in ours, crashed the process that loaded it."""
    code = """
import sattjax as sj
result = sj.fit(sj.simulate(900), "y", "q", "x1 + x2 + x3 + x4", method="smooth")
print(result.bootstrap(4, "wild").estimates)
"""
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    filling = finish(start_python(code, SATTJAX_CACHE="off", **theirs))
    assert [finish(start_python(code, **theirs)) for _ in range(2)] == [filling] * 2
    assert any((tmp_path / "jax").iterdir()) and not home.exists()

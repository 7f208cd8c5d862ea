"""The manual's code, the docstrings, the examples and the notebooks. Run with ``-m docs``."""

import doctest
import importlib
import pkgutil
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import sattjax as sj
from sattjax._cli.main import main

pytestmark = pytest.mark.docs
ROOT = Path(__file__).parent.parent


def run_example(name, *args):
    command = [sys.executable, ROOT / "examples" / name, *args]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch, capsys):
    """Python blocks and sattjax commands run in order, and a text block is the output so far."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```$", text, re.S | re.M):
        if kind == "python":
            exec(compile(block, page.name, "exec"), names)
        elif kind == "text":
            assert capsys.readouterr().out.endswith(block)
        for line in block.replace("\\\n", " ").splitlines() if kind == "sh" else ():
            assert not line.startswith("sattjax ") or main(shlex.split(line)[1:]) == 0
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", text):
        titles = re.findall(
            r"^#+ (.*)", (page.parent / link if link else page).read_text("utf-8"), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_docstrings():
    modules = [
        sj,
        *(importlib.import_module(m.name) for m in pkgutil.walk_packages(sj.__path__, "sattjax.")),
    ]
    runner = doctest.DocTestRunner()
    for module in modules:
        # Jitted functions are not found by the module's name alone.
        wrapped = [
            v.__wrapped__ for v in vars(module).values() if type(v).__name__ == "PjitFunction"
        ]
        own = [module, *(f for f in wrapped if f.__module__ == module.__name__)]
        tests = {
            t.name.split(".")[-1]: t
            for o in own
            for t in doctest.DocTestFinder().find(o, globs=vars(module))
        }
        for test in tests.values():
            runner.run(test)
    assert runner.failures == 0 and runner.tries > 25


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda p: p.name)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_network_score_model_removes_the_bias():
    found = re.findall(r"([\d.]+) \(standard error ([\d.]+)\)", run_example("nonlinear_score.py"))
    linear, network = (abs(float(value) - 1) / float(error) for value, error in found)
    assert network < 3 and linear > 6


@pytest.mark.parametrize(
    ("name", "words"), [("turkey", "0.65 (-0.62, 2.13)"), ("probation", "narrower than ours")]
)
def test_the_papers_data(real_data, name, words):
    assert words in run_example("paper_data.py", real_data(f"{name}.csv"))


def test_the_scholarship_example(real_data):
    output = run_example("scholarship.py", real_data("scholarship.csv"))
    assert re.search(r"First stage +0\.594", output) and "Effect at the cutoff" in output


def test_the_cluster_script_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        options = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 1 --rank 0"
    output = run_example("cluster_bootstrap.py", *f"{options} --rows 3000 --draws 20".split())
    assert "20, of which 0 failed" in output

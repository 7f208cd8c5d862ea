"""The manual's code, the docstrings, the examples and the notebooks. Run with ``-m docs``."""

import doctest
import importlib
import pkgutil
import re
import socket
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import sattjax as sj

from refresh import PAGES, NoDataError, Printed, run_page

pytestmark = pytest.mark.docs
ROOT = Path(__file__).parent.parent


def run_example(name, *args):
    command = [sys.executable, ROOT / "examples" / name, *args]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    """Its code runs, prints what the page says, and draws nothing that the page does not show."""
    monkeypatch.chdir(tmp_path)
    try:
        for result in run_page(page):
            if isinstance(result, Printed):
                assert result.block["body"] == result.output, "Run docs/refresh.py"
            else:
                assert result.picture is not None, "A block that draws needs its picture after it"
    except NoDataError as error:
        pytest.skip(str(error))


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files_and_headings(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose(target), re.M)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, f"{link}#{anchor}"


def test_every_plot_is_shown_beside_its_code():
    plots = {name for name in vars(sj.Fit) if name.startswith("plot")}
    code = "".join(
        "".join(re.findall(r"^```python\n.*?^```$", page.read_text("utf-8"), re.S | re.M))
        for page in PAGES
    )
    assert {name for name in plots if f".{name}(" not in code} == set()


def test_every_picture_is_used():
    text = "".join(map(prose, PAGES))
    pictures = [picture.name for picture in ROOT.glob("docs/figures/*")]
    assert [name for name in pictures if f"figures/{name})" not in text] == []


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
def test_notebook(path, tmp_path, request):
    if "SATTJAX_DATA" in path.read_text("utf-8"):
        request.getfixturevalue("real_data")  # Skips if the data are absent.
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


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

"""The manual's code, the docstrings, the examples and the notebooks. Run with ``-m docs``."""

import doctest
import importlib
import pkgutil
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import sattjax as sj

from refresh import NOTEBOOKS, PAGES, NoDataError, Printed, agrees, run_notebook, run_page, shown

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


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 32_000


def test_the_readmes_evidence_is_that_of_validation():
    readme, validation = prose(ROOT / "README.md"), prose(ROOT / "docs/validation.md")
    ours, theirs = (
        re.search(r"^\| Method \| Experiments.*?\n\n", text, re.S | re.M)[0]
        for text in (readme, validation)
    )
    assert ours == theirs and "Anchored" in ours and "one effect for all" in ours
    worst = re.search(r"An effect of 0 at the cutoff.*?(\d+%)", validation)[1]
    assert f"covers only {worst} where an effect grows" in readme
    for count in (r"(\d+) (?:cutoff )?designs", r"(\d+) randomised", r"(\d+) cases"):
        assert re.search(count, readme)[1] == re.search(count, validation)[1]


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
        if module is sj.core:  # It holds copies of docstrings, which run in their own modules.
            continue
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


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebook(path):
    """Its code runs, draws, and prints what the file has stored."""
    try:
        fresh = run_notebook(path)
    except NoDataError as error:
        pytest.skip(str(error))
    outputs = [output for cell in fresh.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for old, new in zip(nbformat.read(path, as_version=4).cells, fresh.cells, strict=True):
        if not agrees(shown(old), shown(new), "noisy" in old.metadata.get("tags", [])):
            assert shown(old) == shown(new), f"Run docs/refresh.py examples/{path.name}"


@pytest.mark.parametrize(
    ("fresh", "exactly", "roughly"),
    [
        ("ATT  0.376 from 1,200", True, True),
        ("ATT 0.380 from 1,200", False, True),
        ("ATT 0.375 from 1,300", False, True),
        ("ATE 0.375 from 1,200", False, True),
        ("ATT -0.375 from 1,200", False, False),
        ("ATT 0.6 from 1,200", False, False),
        ("ATT 0.375", False, False),
    ],
)
def test_a_notebooks_numbers_may_differ_only_by_rounding_or_noise(fresh, exactly, roughly):
    stored = "ATT 0.375 from 1,200"
    assert (agrees(stored, fresh, False), agrees(stored, fresh, True)) == (exactly, roughly)


@pytest.mark.parametrize(
    ("name", "matching", "anchored", "tolerance", "finding"),
    [
        ("turkey", (0.70, -0.75, 2.02), (0.95, -0.31, 2.27), 0.05, "includes zero"),
        ("probation", (0.24, 0.16, 0.34), (0.23, 0.13, 0.32), 0.011, "excludes zero"),
    ],
    ids=["turkey", "probation"],
)
def test_the_papers_data(real_data, name, matching, anchored, tolerance, finding):
    output = run_example("paper_data.py", real_data(f"{name}.csv"))

    def figures(start):
        return tuple(map(float, re.search(start + r" +(\S+) \((\S+), (\S+)\)", output).groups()))

    assert figures("by sattjax") == pytest.approx(matching, abs=tolerance)
    assert figures("the effect is") == pytest.approx(anchored, abs=tolerance)
    assert "lies inside our interval" in output and finding in output


def test_the_example_says_when_it_differs_from_the_paper():
    comparison = runpy.run_path(str(ROOT / "examples" / "paper_data.py"))["comparison"]
    assert "outside our interval, which is 0.5 times" in comparison((1, 0, 2), (3, 2.5, 3.5))


def test_the_scholarship_example(real_data):
    output = run_example("scholarship.py", real_data("scholarship.csv"))
    assert re.search(r"First stage +0\.59", output) and "Effect at the cutoff" in output


def test_the_cluster_script_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        options = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 1 --rank 0"
    output = run_example("cluster_bootstrap.py", *f"{options} --rows 3000 --draws 20".split())
    assert "20, of which 0 failed" in output

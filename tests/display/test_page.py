"""``Fit.report`` and ``sattjax report``: one file, which a browser shows with no network."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._cli.main import main
from sattjax._display.data_plot import draw_study
from sattjax._display.page import prose

from functions import line
from helpers import X, fit

pytestmark = pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
OUTCOME, GROUP = "<script>alert(1)</script> {{ 7 * 7 }}", '"><img src=x>'


@pytest.fixture(scope="module", autouse=True)
def _without_rdrobust():
    """Importing it takes seconds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "rdrobust", None)
        yield


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    data = sj.simulate(1500, "paper", seed=2)
    data[OUTCOME], data["school"] = data["y"] + 20, np.arange(1500) % 50
    data["kind"], data["before"] = np.where(data["x1"] > 0, GROUP, "other"), data["x2"] ** 2
    data.loc[data["q"].idxmax(), "kind"] = "lonely"
    result, path = fit(data, outcome=OUTCOME, cluster="school"), tmp_path_factory.mktemp("report")
    figures = plt.get_fignums()
    result.report(path / "report.html", placebo_outcomes="before", groups=["kind"])
    assert plt.get_fignums() == figures
    return data, result, path / "report.html"


def text_of(path):
    page = re.sub(r"<style>.*</style>", "", path.read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_the_report_leads_with_the_finding_and_its_sizes(study):
    data, result, path = study
    text, lead = text_of(path), fit(data, outcome=OUTCOME, cluster="school", method="anchored")
    treated, y = data["q"] >= 0, data[OUTCOME]
    baseline = y[treated].mean() - lead.estimate
    parts = [
        f"Among the {treated.sum()} treated rows, treatment raised {OUTCOME} by about "
        f"{lead.estimate:.2f}",
        f"without treatment {baseline:.2f}",
        f"{lead.estimate / baseline:+.1%}",
        f"{lead.estimate / y[~treated].std():+.2f}",
        f"At the cutoff {lead.at_cutoff().estimate:.3f}",
        f"The paper's matching {result.estimate:.3f}",
        *("by distance", "assumptions matter", "The effect by kind", "Placebo outcomes"),
        *("Warnings", "have one treated cluster", "clustered by school", "To reproduce this"),
    ]
    assert re.search(".*".join(map(re.escape, parts)), text), text


def test_names_stay_text_and_no_row_is_given_away(study):
    data, _, path = study
    page = path.read_text("utf-8")
    assert "<script" not in page and "<img src=x" not in page and GROUP in text_of(path)
    assert not re.search(r"(src|href)=\"(?!data:|#)", page)
    assert re.search(r"<td>lonely</td><td>1</td>(<td></td>){3}", page)
    drawn = "".join(base64.b64decode(s).decode() for s in re.findall(r"base64,([^\"]*)", page))
    assert "<script" not in drawn and "lonely" not in drawn
    assert not [value for value in data[OUTCOME] if f"{value:.5f}" in text_of(path)]


def test_no_point_in_the_picture_is_one_row():
    score = np.append(np.repeat(np.arange(-8.0, 8), 30), 8)
    data = {"q": score, "y": np.where(score == 8, 60.0, np.cos(np.arange(len(score))))}
    ax = draw_study(sj.fit(data, "y", "q", method="adaptive")._analysis.study, plt.figure())
    assert 1 < max(points.get_offsets()[:, 1].max() for points in ax.collections) < 3


@pytest.mark.filterwarnings("ignore::sattjax.OverlapWarning")
def test_the_call_reproduces_the_fit(study):
    data, result, path = study
    call = re.search(r"<pre>(.*)\n</pre>", path.read_text("utf-8"), re.S)[1]
    (code, _, last), names = html.unescape(call).rpartition("\n"), {"data": data}
    exec(code, names)
    assert str(names["fit"].summary()) == str(result.summary())
    assert last == "fit.report('report.html', placebo_outcomes=['before'], groups=['kind'])"


def test_the_headline_claims_no_figure_that_means_nothing():
    data = sj.simulate(800, "paper", seed=3).assign(d=np.arange(800) % 3 == 0)
    near_zero = fit(data, method="anchored")._analysis
    assert prose.key_figures(near_zero, 0.05)[2][1] == "none"
    in_logs = fit(data.assign(y=np.exp(data["y"])), outcome="np.log(y)", method="anchored")
    assert prose.key_figures(in_logs._analysis, 0.05)[2][1] == f"{np.expm1(in_logs.estimate):+.1%}"
    unmoved = fit(data, method="anchored", treatment="d", fuzzy=True)._analysis
    assert prose.finding(unmoved, 0.05).startswith("The data cannot show")
    assert {value for _, value in prose.key_figures(unmoved, 0.05)} == {"unknown"}


def test_a_slip_is_refused_and_leaves_no_file(study, tmp_path):
    for path, options, message in [
        ("report.pdf", {}, "must end in .html"),
        ("absent/report.html", {}, "Cannot write"),
        ("report.html", {"groups": "knid"}, "Did you mean 'kind'"),
        ("report.html", {"alpha": 5}, "alpha"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            study[1].report(tmp_path / path, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_command_reports_several_outcomes_and_a_saved_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = sj.simulate(900, "paper")
    data["d"] = (data["q"] >= 0) & (np.arange(900) % 4 > 0)
    data.to_csv("data.csv", index=False)
    assert main(["report", "data.csv", "--outcome", "y,x1", "--score", "q"]) == 0
    text = text_of(tmp_path / "report.html")
    assert "Effects on 2 outcomes" in text and "whether treatment raises or lowers x1" in text
    assert "The paper's matching cannot be fitted" in text

    fit(data, covariates=X, treatment="d", fuzzy=True, method="smooth").save("fit.sattjax")
    assert main(["report", "fit.sattjax", "--output", "saved.html", "--alpha", "0.1"]) == 0
    text = text_of(tmp_path / "saved.html")
    assert "taking part (d) raised y" in text and "This fit, smooth" in text and "95%" not in text
    assert capsys.readouterr().out == "Wrote report.html\nWrote saved.html\n"
    for arguments, message in [
        (["data.csv", "--outcome", "y"], "needs --outcome and --score"),
        (["fit.sattjax", "--cluster", "g"], "--cluster cannot change a saved fit"),
    ]:
        assert main(["report", *arguments]) == 1 and message in capsys.readouterr().err


#: Frames the report, and then writes what the browser made of it.
FRAME = """<body><script>
onload = () => {
  const page = frames[0].document, pictures = [...page.images];
  document.body.textContent = JSON.stringify({
    widths: pictures.map(picture => picture.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
};
</script><iframe src="report.html" width="1280"></iframe>"""


@pytest.mark.slow
def test_a_browser_shows_the_figures_with_no_error_and_no_request(study, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on the PATH")
    shutil.copy(study[2], tmp_path)
    (tmp_path / "frame.html").write_text(FRAME)
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *(f"--user-data-dir={tmp_path / 'profile'}", f"--log-net-log={tmp_path / 'net.json'}"),
        *("--allow-file-access-from-files", "--enable-logging=stderr", "--dump-dom"),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    command = [browser, *flags, (tmp_path / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=900, check=True)
    found = json.loads(re.search(r"<body>(.*)</body>", shown.stdout, re.S)[1])
    assert len(found["widths"]) == 6 and min(found["widths"]) > 400 and found["overflow"] == 0
    # An error, and a request that the page's own policy blocks, would each reach the console.
    assert ":CONSOLE" not in shown.stderr
    events = json.loads((tmp_path / "net.json").read_text())["events"]
    initiators = {event.get("params", {}).get("initiator") for event in events}
    assert initiators <= {None, "not an origin"}  # The browser's own requests have no origin.


@pytest.mark.parametrize("method", ["matching", line], ids=["matching", "a function"])
def test_the_checks_and_the_lead_are_anchored_whatever_the_method(data, method, tmp_path):
    result, anchored = fit(data, method=method), fit(data, method="anchored")
    pd.testing.assert_frame_equal(result.checks().tidy(), anchored.checks().tidy(), atol=1e-9)
    result.report(tmp_path / "report.html")
    assert prose.finding(anchored._analysis, 0.05) in (tmp_path / "report.html").read_text("utf-8")

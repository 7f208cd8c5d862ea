"""Summaries, tables and plots, and that users' text stays text in each."""

import io
import warnings
from xml.etree import ElementTree

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sattjax as sj
from sattjax._display.summary import figures

from helpers import X, Z, fit

NASTY = r"<b>$\frac_&|[red]" + "\x1b[2J$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def nasty(data):
    data = data.rename(columns={"y": NASTY, "q": NASTY + "q"})
    data[NASTY + "k"] = np.where(np.arange(900) % 2, NASTY, "plain")
    return fit(data, outcome=NASTY, score=NASTY + "q", covariates=[*X, NASTY + "k"])


def test_tidy_and_summary_agree(base):
    (row,) = base.tidy(0.1).to_dict("records")
    assert list(row) == [
        "term",
        "estimate",
        "std.error",
        "statistic",
        "p.value",
        "conf.low",
        "conf.high",
    ]
    assert (row["conf.low"], row["conf.high"]) == base.confint(0.1)
    assert (row["conf.high"] - base.estimate) / base.std_error == pytest.approx(1.645, abs=0.02)
    summary = base.summary(0.1)
    for form in (str(summary), repr(summary), summary._repr_html_(), summary.to_markdown()):
        assert f"{base.estimate:.3f}" in form and "90% interval" in form
    assert r"90\% interval" in summary.to_latex()


def test_the_summary_has_two_rows_and_a_verdict(base):
    summary, robust = " ".join(base.summary().split()), base.robust()
    assert f"Robust {robust.estimate:.3f} {robust.std_error:.3f}" in summary
    for words in (
        "fit with method='anchored'",
        "R-squared of the score 0.7",
        "Overlap",
        "Effective controls",
    ):
        assert words in summary
    assert (
        "Drift none found" in summary
        and "Bunching none found" in summary
        and "variation over sample splits" in summary
    )
    assert summary.count("x2") == 1


def test_the_drift_plot_follows_a_planted_drift_and_fans_out():
    data = sj.simulate(3000, "curved")
    ax = fit(data, covariates=Z, method="smooth").plot_drift(bins=5)
    controls, treated = (part.lines[0].get_xydata() for part in ax.containers)
    assert (controls[:, 0] < 0).all() and controls[0, 1] > controls[2, 1] < controls[4, 1]
    band = ax.collections[0].get_paths()[0].vertices
    widths = [np.ptp(band[band[:, 0] == score, 1]) for score in (controls[3, 0], *treated[:, 0])]
    assert (np.diff(widths) > 0).all() and widths[-1] > 10 * widths[0]


def test_markup_stays_text(nasty):
    summary = nasty.summary()
    assert "\x1b" not in summary and r"<b>$\frac_&|[red]\x1b[2J$" in summary
    page = ElementTree.fromstring(summary.to_html())
    assert page.find(".//b") is None and "<b>$" in "".join(page.itertext())
    assert r"\textless{}b\textgreater{}\$\textbackslash{}frac\_\&\textbar{}" in summary.to_latex()
    assert r"&lt;b&gt;\$\\frac\_&amp;\|\[red\]" in summary.to_markdown()


def test_plots_draw_on_the_given_axes_with_labels_as_text(nasty):
    model = nasty.ite("spline")
    plots = [
        nasty.plot_overlap,
        nasty.plot_balance,
        nasty.plot_drift,
        nasty.plot_sensitivity,
        nasty.plot_cutoffs,
        nasty.plot_effect_by_score,
        nasty.bootstrap(100, "wild").plot,
        *(lambda ax, name=name: model.plot(name, ax) for name in ("x1", "residual", NASTY + "k")),
    ]
    for plot in plots:
        figure, ax = plt.subplots()
        assert plot(ax) is ax and ax.get_xlabel()
        figure.savefig(io.BytesIO(), dpi=30)  # Raises if a label is read as mathematics.


def test_the_effect_plot_shows_the_effect(base):
    model = base.ite("spline")
    ax = model.plot("x1", at={"x2": 1, "x3": 1, "residual": 0})
    line, _, zero = ax.lines
    assert list(zero.get_ydata()) == [0, 0] and "x2 = 1, x3 = 1, residual = 0" in ax.get_xlabel()
    rug = np.array(ax.collections[-1].get_segments())[:, 0, 0]
    assert len(rug) > 40 and abs(np.median(rug)) < 0.2
    grid, effect = line.get_data()
    assert np.abs(effect - (grid**2 + 1)).mean() < 0.3


def test_the_plot_by_score_follows_the_effect(data):
    data["y"] += 3 * data["q"].clip(lower=0)
    points = fit(data).plot_effect_by_score(bins=4).containers[0].lines[0].get_xydata()
    assert len(points) == 4 and np.polyfit(*points.T, 1)[0] == pytest.approx(3, abs=0.7)


def test_maketables_takes_a_fit(base):
    table = maketables.ETable([base, base]).make(type="tex")
    assert f"{base.estimate:.3f}" in table and f"{base.std_error:.3f}" in table and "900" in table
    assert f"{base.robust().estimate:.3f}" in table and "Estimand" in table


def test_a_term_with_many_columns_is_named_once(data):
    data["year"], data["sex"] = np.arange(900) % 9, np.arange(900) % 2
    text = fit(data, covariates="x1 + x3 + x4 + C(year) + C(sex)", score_covariates=None).summary()
    assert "x1, x3, x4, C(year) (8 columns), C(sex)[T.1]" in text


@pytest.mark.parametrize("method", ["matching", "robust", "adaptive"])
def test_our_own_plain_text_is_ascii(method):
    """Windows writes a redirected print in a code page such as cp1250, which has no R squared."""
    data = sj.simulate(900, "curved").assign(other=lambda frame: frame["y"] ** 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result, several = (fit(data, method=method, outcome=y) for y in ("y", ["y", "other"]))
        model = result.ite("spline")
        printed = [result, several, result.diagnostics(), result.bootstrap(50, "wild"), model]
        printed += [model.validate(), result.robust(), result.shift_cutoff(0.3), result.local()]
        texts = [*map(str, printed), *(str(each.message) for each in caught)]
    assert [text for text in texts if not text.isascii()] == []
    assert "R-squared" in texts[0] and "R-squared" in texts[2]


def test_one_wild_row_does_not_set_the_digits_of_the_others():
    shown = figures(4.62, 0.713, (3.21, 6.04), 0.05, like=250.0)
    assert list(shown.values()) == ["4.620", "0.713", "(3.210, 6.040)"]
    assert figures(4.62, 0.713, (3.21, 6.04), 0.05, like=2.5)["Estimate"] == "4.62"

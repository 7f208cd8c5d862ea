"""The first figure of a study, against what pandas computes from the same rows."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sattjax as sj

from helpers import confounded, fit_confounded

DATA = confounded().assign(w=1 + np.arange(3000) % 3, old=np.arange(3000) % 4 == 0)
WHOLE = DATA.assign(q=np.round(DATA["q"]))


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def points(ax):
    """Of the controls, the treated, and any comparison rows on each side; nearest first."""
    return [np.asarray(series.get_offsets()) for series in ax.collections]


def bars(ax):
    """For each series, its histogram's heights and edges."""
    outlines = [patch for patch in ax.figure.axes[-1].patches if not patch.get_fill()]
    return [outline.get_data()[:2] for outline in outlines]


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_same_picture(first, second):
    for found, wanted in zip(points(first), points(second), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def means_by_score(rows, name):
    sums = rows.assign(product=rows[name] * rows["w"]).groupby("q")[["product", "w"]].sum()
    return (sums["product"] / sums["w"]).reset_index().to_numpy()


@pytest.mark.parametrize("rule", [">=", ">", "<=", "<"])
def test_a_discrete_score_has_a_weighted_mean_and_a_bar_for_each_value(rule):
    data = WHOLE.assign(took=WHOLE["a"] > 0)
    options = {"treatment": "took", "comparison": "old", "weights": "w", "subset": "g < 25"}
    ax = sj.plot_data(data, "y", "q", cutoff=1, treated=rule, **options)
    rows = data.query("g < 25")
    past = rows.eval(f"q {rule} 1")
    series = [rows[(rows["old"] == old) & (past == side)] for old in (0, 1) for side in (0, 1)]
    for panel, name in zip(ax.figure.axes, ("y", "took"), strict=False):
        for found, part in zip(points(panel), series, strict=True):
            np.testing.assert_allclose(found[found[:, 0].argsort()], means_by_score(part, name))
    for (heights, edges), part in zip(bars(ax), series, strict=True):
        total = rows["w"][rows["old"] == part["old"].iloc[0]].sum()
        shares = part.groupby("q")["w"].sum().reindex((edges[1:] + edges[:-1]) / 2, fill_value=0)
        np.testing.assert_allclose(heights, shares / total)
    assert labels(ax)[:2] == [f"Ineligible ({len(series[0]):,})", f"Eligible ({len(series[1]):,})"]


def test_bins_are_evenly_spaced_means():
    # Four tight knots of ten scores on each side.
    knot = np.arange(80) // 10
    data = pd.DataFrame({"q": knot - 3.5 + np.arange(80) % 10 / 100, "y": DATA["y"][:80]})
    controls, treated = points(sj.plot_data(data, "y", "q", bins=4))
    np.testing.assert_allclose(np.vstack([controls[::-1], treated]), data.groupby(knot).mean())
    whole = points(sj.plot_data(data, "y", "q", bins=1))
    np.testing.assert_allclose(np.vstack(whole), data.groupby(data["q"] >= 0).mean())


def test_the_curves_follow_a_known_bend_and_the_density_a_known_jump():
    rng = np.random.default_rng(0)
    q = rng.uniform(-2, 2, 60_000)
    q = q[(q >= 0) | (rng.random(60_000) < 0.5)]
    ax = sj.plot_data({"q": q, "y": np.sin(2 * q) + (q >= 0) + rng.normal(size=len(q))}, "y", "q")
    for line, step in zip(ax.lines, (0, 1), strict=False):
        along, curve = line.get_data()
        np.testing.assert_allclose(curve, np.sin(2 * along) + step, atol=0.15)
    for (heights, edges), density in zip(bars(ax), (1 / 6, 1 / 3), strict=True):
        assert edges[0] == 0 and heights == pytest.approx(density, rel=0.2)


def test_a_heap_does_not_bend_the_curve_at_the_cutoff():
    data = DATA.assign(q=DATA["q"].clip(lower=-0.5), y=DATA["b"] / 3 - 3 * (DATA["q"] <= -0.5))
    assert sj.plot_data(data, "y", "q").lines[0].get_ydata()[0] == pytest.approx(0, abs=0.25)


def test_frames_expressions_and_cutoffs_are_read_as_in_a_fit():
    wanted = sj.plot_data(DATA, "y", "q")
    data = DATA.assign(c=DATA["g"] % 2 * 8.0, raw=DATA["q"] + DATA["g"] % 2 * 8, gain=DATA["y"] + 1)
    assert_same_picture(sj.plot_data(pl.from_pandas(data), "gain - 1", "raw - c"), wanted)
    by_row = sj.plot_data(data.sample(frac=1, random_state=0), "y", "raw", cutoff="c")
    assert_same_picture(by_row, wanted)
    assert by_row.figure.axes[-1].get_xlabel() == "raw minus c"


def test_dates_are_days_from_the_cutoff():
    days = np.round(100 * DATA["q"])
    data = DATA.assign(q=days, born=pd.Timestamp("1990-09-01") + pd.to_timedelta(days, "D"))
    ax = sj.plot_data(data, "y", "born", cutoff="1990-09-01", treated="<")
    assert_same_picture(ax, sj.plot_data(data, "y", "q", treated="<"))
    assert ax.figure.axes[-1].get_xlabel() == "born, in days from 1990-09-01"


def test_rows_that_are_not_shown_are_counted():
    data = DATA.assign(y=DATA["y"].mask(DATA["g"] == 0), q=DATA["q"].mask(DATA["g"] == 1))
    data.loc[[2, 3], "q"] = 99_999
    ax = sj.plot_data(data, "y", "q")
    assert labels(ax)[-2:] == [
        "Not shown: 200 rows with a missing value",
        "Not shown: 2 rows beyond the axis",
    ]
    assert_same_picture(ax, sj.plot_data(data.drop([2, 3]).dropna(), "y", "q"))
    area = sum(heights @ np.abs(np.diff(edges)) for heights, edges in bars(ax))
    assert area == pytest.approx(2898 / 2900) and ax.get_xlim()[1] < 10


def test_a_skewed_score_does_not_crowd_the_points():
    ax = sj.plot_data(DATA.assign(q=np.exp(DATA["q"])), "y", "q", cutoff=1)
    across = ax.transAxes.inverted().transform(ax.transData.transform(np.vstack(points(ax))))[:, 0]
    assert np.ptp(np.quantile(across, [0.2, 0.8])) > 0.3 and 0 < across.min() < across.max() < 1
    assert "compressed" in ax.figure.axes[-1].get_xlabel()


@pytest.mark.parametrize("n", [6, 50])
def test_few_rows_and_awkward_names(n):
    names = {"y": r"$\frac{ a name that is long enough to need a second line $", "q": "_$q^$"}
    ax = sj.plot_data(DATA[:n].rename(columns=names), *names.values())
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert all(1 <= len(side) <= 5 for side in points(ax))
    assert labels(ax)[2:] == [r"Treated if _\$q^\$ >= 0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "why"}, "no column 'why'"),
        ({"outcome": ["y", "a"]}, "one outcome"),
        ({"outcome": "blank"}, "'blank' is missing in every row"),
        ({"outcome": "log(y)"}, "not a finite number"),
        ({"score": "blank"}, "No row can be drawn"),
        ({"cutoff": 50}, "No row is treated under the rule q >= 50"),
        ({"treated": "above"}, "treated='above' is not known"),
        ({"weights": "a"}, "negative weights"),
        ({"comparison": "g >= 0"}, "picks all the rows"),
        ({"bins": 0}, "bins must be between 1"),
    ],
)
def test_what_cannot_be_drawn_leaves_no_figure(options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.plot_data(DATA.assign(blank=np.nan), **{"outcome": "y", "score": "q", **options})
    assert not plt.get_fignums()


def test_the_warning_of_bunching_points_to_it():
    steered = DATA.assign(q=DATA["q"].mask(DATA["q"].between(-0.4, 0) & (DATA["g"] < 22), abs))
    with pytest.warns(sj.DataWarning, match=r"bunching.*plot_data\(\)"):
        fit_confounded(steered, method="smooth")

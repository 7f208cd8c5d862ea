"""Differences between groups, projections, joint intervals and the best cutoff."""

import importlib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sattjax as sj
from sattjax._runtime import threads

import functions
import twin
from helpers import Z, assert_rate, fit


def sample(n=900, seed=0, clusters=60):
    """The effect is 1 + x1 / 2, and a further 0.4 in group b."""
    rng, data = np.random.default_rng([seed, 7]), sj.simulate(n, "constant", seed)
    data = data.assign(
        w=rng.uniform(0.3, 3, n), g=rng.integers(0, clusters, n), old=rng.random(n) < 0.4
    )
    data["kind"], data["level"] = rng.choice(list("abc"), n), rng.integers(0, 5, n)
    data["y"] += (data["q"] >= 0) * (0.5 * data["x1"] + 0.4 * (data["kind"] == "b"))
    data["shocked"] = data["y"] + 0.5 * rng.normal(size=clusters)[data["g"]]
    return data.assign(took=rng.random(n) < 0.1 + 0.7 * (data["q"] >= 0))


DATA = sample()
FIGURES = ["estimate", "std.error", "conf.low", "conf.high", "p.value"]
OPTIONS = {
    "plain": {},
    "matching": {"method": "matching"},
    "weights and clusters": {"weights": "w", "cluster": "g", "outcome": "shocked"},
    "absorb": {"absorb": "level", "method": "robust"},
    "comparison rows": {"comparison": "old"},
    "everyone": {"estimand": "ate"},
    "untreated, by matching": {"estimand": "atu", "method": "matching"},
    "no covariates": {"covariates": [], "score_covariates": []},
    "fuzzy": {"treatment": "took", "fuzzy": True},
}
each_design = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
pytestmark = pytest.mark.filterwarnings("ignore::sattjax.ModelWarning")


def adaptive(data=DATA, **options):
    return fit(data, **{"covariates": Z, "method": "adaptive", **options})


def controls(**options):
    x = DATA[Z].to_numpy()
    return twin.Controls(x, x, DATA["q"].to_numpy(), **options)


def test_a_difference_equals_its_twin():
    rows, y = controls(weight=DATA["w"].to_numpy()), DATA["y"].to_numpy()
    a, b, c = groups = [(DATA["kind"] == kind).to_numpy() for kind in "abc"]
    found = adaptive(method="robust", weights="w").effect_by("kind", versus="a")
    assert found["term"].tolist() == ["b", "c"]
    for row, group in zip(found.to_dict("records"), (b, c), strict=True):
        weights, *mixture = rows.drift(y, group, groups=groups, versus=a)
        own = [rows.drift(y, each, groups=groups)[0] for each in (group, a)]
        sampling = np.sum((rows.influence(own[0], y) - rows.influence(own[1], y)) ** 2)
        freedom = min(rows.dof(weights), np.sum((group | a) & (rows.target > 0)) - 2)
        ends = twin.mixture_interval(*mixture, sampling, freedom)
        assert (row["estimate"], row["conf.low"], row["conf.high"]) == pytest.approx(
            (weights @ y, *ends), abs=1e-8
        )


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.usefixtures("no_borrowing")
def test_a_projection_equals_its_twin(clustered):
    rows = controls(
        weight=DATA["w"].to_numpy(), clusters=DATA["g"].to_numpy() if clustered else None
    )
    result = adaptive(method="smooth", weights="w", cluster="g" if clustered else None)
    found = result.effect_on("x1 + I(x2**2)")
    assert found["term"].tolist() == ["Intercept", "x1", "I(x2 ** 2)"]
    expected = rows.projection(DATA["y"].to_numpy(), np.c_[DATA["x1"], DATA["x2"] ** 2])
    np.testing.assert_allclose(found[["estimate", "std.error"]].T, expected, atol=1e-8)


@each_design
def test_a_projection_on_dummies_gives_the_differences(options):
    result = adaptive(**options)
    own, differences = result.effect_by("kind"), result.effect_by("kind", versus="a")
    np.testing.assert_allclose(differences["estimate"], own["estimate"][1:] - own["estimate"][0])
    np.testing.assert_allclose(
        result.effect_on("kind")[FIGURES][1:], differences[FIGURES], rtol=1e-8
    )
    assert differences["p.equal"][0] == own["p.equal"][0]


@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "fuzzy"])
def test_an_effect_that_is_a_line_is_recovered_exactly(name):
    """Adding it to the rows that are averaged over adds its coefficients."""
    options = OPTIONS[name]
    outcome, treated = options.get("outcome", "y"), DATA["q"] >= 0
    if "comparison" in options:
        treated &= ~DATA["old"]
    moved = DATA.assign(**{outcome: DATA[outcome] + treated * (2 + 3 * DATA["x2"])})
    before, after = (adaptive(d, **options).effect_on(["x2", "w"]) for d in (DATA, moved))
    np.testing.assert_allclose(after["estimate"] - before["estimate"], [2, 3, 0], atol=1e-7)
    np.testing.assert_allclose(after["std.error"], before["std.error"], rtol=1e-6)


@given(st.floats(-1e4, 1e4), st.floats(1e-3, 1e3))
def test_a_slope_follows_its_terms_units(offset, scale):
    result = adaptive(DATA.assign(other=offset + scale * DATA["w"]))
    slope, rescaled = (result.effect_on(name).loc[1, FIGURES[:4]] for name in ("w", "other"))
    np.testing.assert_allclose(list(rescaled * scale), list(slope), rtol=1e-5)


def test_joint_intervals_of_independent_groups_are_sidaks():
    data = sample(6000)
    data["y"] += 30 * (data["q"] >= 0) * np.random.default_rng(0).normal(size=6000)
    result = adaptive(data, method="smooth")
    single, joint = (result.effect_by("level", joint=joint) for joint in (False, True))
    pd.testing.assert_frame_equal(joint.iloc[:, :5], single.iloc[:, :5])
    reach = (joint["conf.high"] - joint["estimate"]) / joint["std.error"]
    np.testing.assert_allclose(reach, stats.norm.isf((1 - 0.95 ** (1 / 5)) / 2), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smooth", "adaptive"])
@pytest.mark.parametrize("clustered", [False, True])
def test_they_all_cover(method, clustered):
    options = {"cluster": "g", "outcome": "shocked"} if clustered else {}

    def covered(seed):
        data = sample(1500, seed, 100)
        result, effect = (
            adaptive(data, method=method, **options),
            1 + data["x1"] / 2 + 0.4 * (data["kind"] == "b"),
        )
        choice = result.best_cutoff(1.0).tidy()
        gains = [
            ((effect - 1) * ((data["q"] >= c) * 1 - (data["q"] >= 0))).sum()
            for c in choice["cutoff"]
        ]
        return [
            np.all((table["conf.low"] <= truth) & (truth <= table["conf.high"]))
            for table, truth in [
                (result.effect_by("kind", versus="a", joint=True), np.array([0.4, 0])),
                (result.effect_on("x1 + w").iloc[1:2], 0.5),
                (result.effect_by_score(5, joint=True), 1 + 0.4 / 3),
                (choice, np.array(gains)),
            ]
        ]

    with warnings.catch_warnings(action="ignore"):
        for hits in np.transpose([covered(seed) for seed in range(100)]):
            assert_rate(hits, 0.96 if method == "smooth" else 0.975)


def falling(n, seed=0, at=0.0):
    """The effect rises with the score through the cost of 1, at a score of ``at``."""
    data = sj.simulate(n, "constant", seed)
    return data.assign(y=data["y"] + (data["q"] >= 0) * (data["q"] - at))


@pytest.mark.parametrize("best", [-0.8, 0.8])
@pytest.mark.parametrize("method", ["smooth", "adaptive"])
def test_the_choice_moves_towards_the_best_cutoff_from_either_side(best, method):
    few, many = (
        adaptive(falling(n, at=best), method=method).best_cutoff(1) for n in (1500, 40_000)
    )
    assert 0 <= few.cutoff / best <= many.cutoff / best + 0.1
    assert many.cutoff == pytest.approx(best, abs=0.3)
    low, high = many.confint()
    assert 0 < low < many.gain < high


def test_a_cutoff_that_is_already_best_is_kept():
    choice = adaptive(falling(3000)).best_cutoff(1)
    assert (choice.cutoff, choice.gain, choice.confint()) == (0, 0, (0, 0))
    assert repr(choice).startswith("Keep the rule q >= 0")


@each_design
@pytest.mark.parametrize("treated", [">=", "<"])
def test_the_net_gain_is_the_change_in_the_total_less_the_cost(options, treated):
    data = DATA.assign(q=5 + DATA["q"] * (1 if treated == ">=" else -1))
    result = adaptive(data, treated=treated, cutoff=5, **options)
    with warnings.catch_warnings(action="ignore"):
        free, costly, lower = (
            result.best_cutoff(cost, goal=goal).tidy().query("shift != 0")
            for cost, goal in ((0, "higher"), (2, "higher"), (0, "lower"))
        )
        moves = [result.move_cutoff(cutoff) for cutoff in free["cutoff"].iloc[[0, -1]]]
    assert free["gain"].iloc[[0, -1]].tolist() == pytest.approx([move.total for move in moves])
    np.testing.assert_allclose(lower["gain"], -free["gain"])
    more_treated = np.array([move.total / move.estimate for move in moves])
    take_up = pytest.approx(0.7, abs=0.25) if "fuzzy" in options else pytest.approx(1)
    assert (free["gain"] - costly["gain"]).to_numpy()[[0, -1]] / (2 * more_treated) == take_up


def test_a_column_of_costs_counts_each_rows_own():
    result = adaptive()
    free, costly = (result.best_cutoff(cost).tidy() for cost in (0, "w"))
    spent = [DATA["w"] @ ((DATA["q"] >= c) * 1 - (DATA["q"] >= 0)) for c in free["cutoff"]]
    np.testing.assert_allclose(free["gain"] - costly["gain"], spent, atol=1e-8)


def test_it_says_where_it_did_not_look():
    choice = adaptive(comparison="old").best_cutoff(3)
    assert choice.tidy()["shift"].min() == 0 < choice.cutoff
    assert "treat more rows were not tried" in repr(choice) and "fewer rows would be" in repr(
        choice
    )


@pytest.mark.parametrize("kind", ["whole numbers", "dates", "by row"])
def test_the_choice_can_be_given_back_to_the_fit(kind):
    data = falling(3000, at=0.8)
    days = np.floor(data["q"] * 10)
    options = {
        "whole numbers": {"score": days},
        "dates": {
            "score": pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D"),
            "cutoff": "2020-03-01",
        },
        "by row": {"score": days + data["x1"].round(), "cutoff": "own"},
    }[kind]
    result = adaptive(data.assign(q=options.pop("score"), own=data["x1"].round()), **options)
    choice = result.best_cutoff(1)
    move = (result.shift_cutoff if kind == "by row" else result.move_cutoff)(choice.cutoff)
    assert move.total + move.n_rows == pytest.approx(choice.gain) and choice.gain > 0
    assert "Present cutoff" in choice.plot().get_legend_handles_labels()[1]
    plt.close("all")


def test_the_plot_of_groups_shows_their_table():
    result = adaptive(DATA.assign(kind=DATA["kind"] + " $x_1$"), method="matching")
    ax = result.plot_effect_by("kind", versus="a $x_1$", joint=True)
    table = result.effect_by("kind", versus="a $x_1$", joint=True)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, table[["conf.low", "conf.high"]])
    ax.figure.canvas.draw()
    plt.close("all")


def test_the_plot_of_groups_marks_one_that_has_no_interval():
    codes = DATA["level"].clip(upper=1).astype(float).rename("code")
    codes[DATA["q"].idxmax()] = 2
    with pytest.warns(sj.DataWarning, match="no standard error"):
        ax = adaptive(DATA).plot_effect_by(codes, versus=0.0)
    marks = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    assert marks["Adaptive, with 95% interval"] == [0] and marks["Too few for an interval"] == [1]
    assert ax.get_yticklabels()[1].get_text() == "2, n = 1"
    assert ax.get_xlabel().endswith("minus that where code is 0")
    plt.close("all")


def test_the_furthest_cutoffs_do_not_flatten_the_plot_of_the_gain():
    choice = adaptive(DATA.assign(y=DATA["y"] + 3 * np.maximum(-DATA["q"], 0) ** 3)).best_cutoff()
    ax, table = choice.plot(), choice.tidy()
    bottom, top = ax.get_ylim()
    assert bottom < choice.confint()[0] <= choice.confint()[1] < top
    assert top - bottom < 10 * choice.gain < table["conf.high"].max()
    beyond = table["cutoff"][~table["gain"].between(bottom, top)]
    arrows = [x for marks in ax.collections[2:] for x, _ in marks.get_offsets()]
    assert len(beyond) and sorted(arrows) == pytest.approx(list(beyond))
    plt.close("all")


def test_the_whole_curve_is_in_view_where_the_cutoff_is_kept():
    fit = adaptive(DATA.assign(y=np.random.default_rng(1).normal(size=len(DATA))))
    choice = fit.best_cutoff(0.1, alpha=1e-6)
    assert choice.gain == 0 and choice.tidy()["gain"].between(*choice.plot().get_ylim()).all()
    plt.close("all")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.effect_by("kind", versus="d"), "versus='d' is not a group of 'kind'.*'a'"),
        (lambda f: f.effect_by("kind", versus=["a"]), r"versus=\['a'\] is not a group"),
        (lambda f: f.effect_by("kind", joint="no"), "joint must be True or False"),
        (lambda f: f.effect_on(["x1", "x9"]), "no column 'x9'"),
        (lambda f: f.effect_on([]), "terms is empty"),
        (lambda f: f.effect_on("x1 + I(2 * x1)"), r"no slope of their own: 'I\(2 \* x1\)'"),
        (lambda f: f.effect_on("y"), "outcome 'y' cannot be a term"),
        (lambda f: f.best_cutoff(np.nan), "cost=nan cannot be used"),
        (lambda f: f.best_cutoff(True), "cost=True cannot be used"),
        (lambda f: f.best_cutoff("price"), "no column 'price'"),
        (lambda f: f.best_cutoff("kind"), "'kind'"),
        (lambda f: f.best_cutoff(DATA["w"].where(DATA["old"])), "cost 'w' is missing in"),
        (lambda f: f.best_cutoff(goal="up"), "goal='up' is not known"),
        (lambda _: adaptive(method="constant").best_cutoff(), "no best cutoff"),
        (lambda _: adaptive(**OPTIONS["fuzzy"]).best_cutoff("w"), "must be one number"),
        (lambda _: adaptive(**OPTIONS["fuzzy"]).effect_on("x1"), "projected only on groups"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(sj.DataError, match=message):
        ask(adaptive())


def test_a_table_too_large_for_the_memory_is_refused_before_it_starts(monkeypatch):
    from sattjax._runtime import memory

    result = adaptive(sample(40_000), method="robust")
    monkeypatch.setattr(memory, "available", lambda: 100_000_000)
    with pytest.raises(sj.DataError, match="A table of 200 groups needs about"):
        result.effect_by(np.arange(40_000) % 200)


def questions_in_the_map():
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")
    names = vars(importlib.import_module("sattjax._estimation.groups")).copy()
    for block in page.split("```py\n")[1:]:
        exec(block.split("```")[0], names)
    return names["gap"], names["weighted_mean"]


def test_the_question_in_the_map_of_the_code_gives_the_difference():
    (gap, _), result = questions_in_the_map(), adaptive(DATA)
    table = result.effect_by(DATA["x1"] > 0, versus=False)
    found = gap(result._analysis, result._estimator(False), "x1").confint()
    assert found == pytest.approx(table[["conf.low", "conf.high"]].iloc[0].tolist())
    with pytest.raises(ValueError, match="from zero up"):
        result._estimator(False).effects([DATA["x1"].to_numpy()])


@pytest.mark.parametrize("method", ["adaptive", "matching"])
def test_the_weighted_mean_in_the_map_moves_by_that_of_an_added_effect(method):
    (_, weighted_mean), treated = questions_in_the_map(), DATA["q"] >= 0
    data, added = DATA.assign(emphasis=np.exp(DATA["x1"])), treated * DATA["x1"]
    fits = (adaptive(each, method=method) for each in (data, data.assign(y=data["y"] + added)))
    before, after = (
        weighted_mean(each._analysis, each._estimator(False), "emphasis").estimate for each in fits
    )
    expected = np.average(added, weights=treated * data["emphasis"])
    assert after - before == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"comparison": "old"}, {"method": "smooth"}, {"method": functions.line}],
    ids=["plain", "comparison rows", "smooth", "own function"],
)
def test_a_search_large_enough_for_threads_gives_one_cores_table_and_warnings(options, monkeypatch):
    data, found = sample(80_000), []
    data["y"] += np.sin(2 * data["q"])
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda *_, count=count: count)
        result = adaptive(data, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            choice = result.best_cutoff(1.0)
        found.append((choice.tidy().to_dict(), str(choice), [str(w.message) for w in caught]))
        assert {w.filename for w in caught} <= {__file__}
    assert found[0] == found[1]
    _, text, messages = found[0]
    assert ("were not tried" in " ".join(text.split())) == ("comparison" in options)
    assert sum("contradict" in each for each in messages) == (2 if "method" in options else 0)

"""Rows that are means, against the fit to the rows that they are the means of."""

import functools
import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEYS = ["q", "a", "site", "w", "early", "took"]
CELLS = {"counts": "n", "sd": "s"}


@functools.cache
def people(n=12_000, seed=0):
    """Whole scores, with a shock at each, and a covariate that moves both score and outcome."""
    r = np.random.default_rng(seed)
    a, site = r.choice(5, n, p=[0.5, 0.25, 0.15, 0.07, 0.03]), r.integers(0, 3, n)
    q = np.round(1.5 * a + 4 * r.normal(size=n) - 2).clip(-12, 12)
    data = pd.DataFrame({"q": q, "a": a, "site": site, "w": 1.0 + site, "early": site == 2})
    data["took"] = 1 * (r.random(n) < np.where(q >= 0, 0.8, 0.1))
    noise = r.normal(size=n) * (1 + 0.2 * a) + 0.1 * r.normal(size=25)[q.astype(int) + 12]
    data["y"] = 0.035 * q - 0.001 * q**2 + 0.3 * a + 0.2 * site + 0.3 * data["took"] + noise
    return data.assign(won=1 * (r.random(n) < 0.05 + 0.02 * a))


def collapse(data, keys=KEYS, outcome="y"):
    grouped = data.groupby(keys)[outcome].agg(**{outcome: "mean"}, s="std", n="size")
    return grouped.reset_index().rename(index="cell {}".format)


def both(covariates="a", outcome="y", cells=CELLS, **options):
    options = {"method": "adaptive", **options}
    means = collapse(people(), outcome=outcome)
    return (
        sj.fit(people(), outcome, "q", covariates, **options),
        sj.fit(means, outcome, "q", covariates, **cells, **options),
    )


def said(fit):
    return " ".join(str(fit).split())


def assert_same(found, expected, rtol=1e-4):
    found, expected = (t if isinstance(t, pd.DataFrame) else t.tidy() for t in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": None},
        {"method": "anchored"},
        {"method": "anchored", "covariates": None, "treatment": "took", "fuzzy": True},
        {"method": "robust"},
        {"method": "smooth", "trim": 0.05},
        {"method": "constant"},
        {"weights": "w"},
        {"cluster": "q"},
        {"cluster": ["q", "site^a"]},
        {"absorb": "site"},
        {"comparison": "early"},
        {"subset": "abs(q) > 1", "treated": "<"},
        {"estimand": "ate"},
        {"treatment": "took", "fuzzy": True},
    ],
    ids=str,
)
def test_cells_give_what_their_rows_give(options):
    rows, cells = both(**options)
    assert_same(cells, rows)
    assert_same(cells.diagnostics().tidy().iloc[5:], rows.diagnostics().tidy().iloc[5:], 1e-3)
    assert cells.degrees_of_freedom == pytest.approx(rows.degrees_of_freedom, rel=1e-4)
    assert (cells.n_obs, cells.n_treated) == (rows.n_obs, rows.n_treated)
    assert cells.diagnostics().warnings == rows.diagnostics().warnings
    assert len({re.search("Effective controls .*|$", str(fit))[0] for fit in (rows, cells)}) == 1


QUESTIONS = {
    "at the cutoff": lambda fit: fit.at_cutoff(),
    "groups": lambda fit: fit.effect_by("site", versus=0, joint=True),
    "bins": lambda fit: fit.effect_by_score(5),
    "projection": lambda fit: fit.effect_on(["a", "site"]),
    "move": lambda fit: fit.move_cutoff(-2),
    "best cutoff": lambda fit: fit.best_cutoff(0.1),
    "sensitivity": lambda fit: fit.sensitivity([0, 2]),
    "pooled": lambda fit: fit.pooled(),
    "placebo": lambda fit: fit.placebo(),
    "constant": lambda fit: fit.compare_constant(),
    "coefficients": lambda fit: fit.coefficients(),
    "balance": lambda fit: fit.balance(),
    "local": lambda fit: fit.local(bandwidth=6, covariates=False).tidy()[["estimate"]],
}


@pytest.fixture(scope="module")
def fits():
    return both()


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_gets_the_rows_answer(fits, question):
    rows, cells = map(QUESTIONS[question], fits)
    assert_same(cells, rows, 2e-3)


@pytest.mark.slow
def test_the_checks_and_the_report_are_those_of_the_rows(tmp_path):
    data = people().assign(y=people()["y"].where(people()["a"] < 4))
    means = collapse(data, ["q", "a"]).assign(won=collapse(data, ["q", "a"], "won")["won"])
    rows = sj.fit(data, "y", "q", "a", method="anchored")
    cells = sj.fit(means, "y", "q", "a", method="anchored", **CELLS)
    expected, found = (fit.checks(placebo_outcomes=["won"]).tidy() for fit in (rows, cells))
    assert_same(found, expected, 2e-3)
    cells.report(tmp_path / "report.html")
    assert f"from {rows.n_obs:,} observations" in (tmp_path / "report.html").read_text()


def test_a_share_needs_no_sd_even_if_it_was_rounded():
    rows, cells = both(outcome="won", cells={"counts": "n"})
    assert_same(cells, rows)
    assert_same(cells.effect_by_score(12), rows.effect_by_score(12))
    assert "sd: that of a share" in said(cells)
    rounded = collapse(people(), outcome="won").round(3)
    found = sj.fit(rounded, "won", "q", "a", method="adaptive", counts="n")
    np.testing.assert_allclose(found.confint(), rows.confint(), rtol=0.02)


@pytest.mark.parametrize(
    ("sd", "taken"), [(0.05, "estimated"), (0.49, "that of"), (2, "estimated")]
)
def test_rounded_means_from_0_to_1_are_shares_only_if_they_scatter_so(sd, taken):
    y = 0.4 + sd / 100 * np.random.default_rng(0).normal(size=40)
    data = {"q": np.arange(-20, 20), "n": np.full(40, 10_000), "y": y.round(4)}
    assert f"sd: {taken}" in said(sj.fit(data, "y", "q", method="adaptive", counts="n"))


def test_an_sd_of_zero_makes_frequency_weights():
    data = sj.simulate(300).assign(n=np.random.default_rng(0).integers(0, 5, 300))
    for method in ("adaptive", "matching"):
        fit = functools.partial(sj.fit, outcome="y", score="q", covariates="x1 + x2", method=method)
        assert_same(fit(data, counts="n", sd=0), fit(data.loc[data.index.repeat(data["n"])]))


def test_matching_and_learners_get_the_outcomes_written_out():
    rows, cells = both(method="matching", repeats=20)
    assert abs(cells.estimate - rows.estimate) < 0.5 * rows.std_error
    assert cells.std_error == pytest.approx(rows.std_error, rel=0.05)
    rows, cells = (fit.ite("spline").effect(people().head(50)) for fit in both())
    np.testing.assert_allclose(cells, rows, atol=0.05)


def test_without_sd_it_is_estimated_and_said():
    r, q = np.random.default_rng(0), np.arange(-100.0, 100)
    n = r.integers(50, 500, 200)
    data = pd.DataFrame({"q": q, "n": n, "y": q / 50 + 3 * r.normal(size=200) / np.sqrt(n)})
    with pytest.warns(sj.DataWarning, match="No sd was given") as caught:
        fit = sj.fit(data, "y", "q", method="adaptive", counts="n")
    found = fit._analysis.study.cells.sd
    assert found == pytest.approx(3, rel=0.15)
    assert f"estimated as {found:.3g}" in said(fit) and f"as {found:.3g}" in str(caught[0].message)
    with pytest.raises(sj.DataError, match=r"6 means are too few.*Give sd="):
        sj.fit(data[97:103], "y", "q", method="adaptive", counts="n")


def test_counts_in_the_billions_cost_only_their_cells():
    means = collapse(people(), ["q"]).eval("n = n * 1_000_000")
    fit = sj.fit(means, "y", "q", method="adaptive", **CELLS)
    assert fit.n_obs == 12_000_000_000 and fit._analysis.study.n == 50
    assert np.isfinite(fit.confint()).all() and len(fit.effect_by_score(4)) == 4
    assert "25 rows are means of 12,000,000,000 outcomes (counts: n; sd: s)" in said(fit)
    fewer = sj.fit(means.eval("n = n / 10_000"), "y", "q", method="adaptive", **CELLS)
    np.testing.assert_allclose(fit.confint(), fewer.confint(), rtol=0.1)
    with pytest.raises(sj.DataError, match="add up to 12,000,000,000"):
        sj.fit(means.assign(a=np.arange(25) % 3), "y", "q", "a", method="adaptive", **CELLS)
    for asking in (fit.local, fit.ite, lambda: sj.fit(means, "y", "q", **CELLS)):
        with pytest.raises(sj.DataError, match="needs a row for each outcome"):
            asking()


def test_output_by_row_follows_the_cells(fits):
    (rows, cells), means = fits, collapse(people())
    table, by_cell = cells.rows(), rows.rows().groupby([people()[key] for key in KEYS])
    assert table.index.equals(means.index)
    assert table["weight"] @ means["y"] == pytest.approx(cells.estimate)
    np.testing.assert_allclose(table["influence"], by_cell["influence"].sum(), atol=1e-6)
    expected = by_cell["matched_difference"].mean()
    np.testing.assert_allclose(table["matched_difference"], expected, atol=1e-5)
    assert_same(cells.effect_by(means["site"].to_numpy()), rows.effect_by("site"), 1e-3)
    worst = cells.most_influential(1)
    without = sj.fit(means.drop(worst.index), "y", "q", "a", method="adaptive", **CELLS)
    assert worst["estimate_without"].item() == pytest.approx(without.estimate, abs=1e-3)


def test_saved_and_pickled_cells_answer_as_before(fits, tmp_path):
    cells, labels = fits[1], collapse(people())["site"].to_numpy()
    cells.save(tmp_path / "fit", columns=["site"])
    for copy in (sj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(cells))):
        assert str(copy) == str(cells)
        assert_same(copy.rows(), cells.rows())
        assert_same(copy.effect_by(labels), cells.effect_by("site"))
        assert_same(copy.effect_on(["site"]), cells.effect_on(["site"]))


def test_each_of_several_outcomes_has_its_own_sd(fits, tmp_path):
    means = collapse(people()).assign(won=collapse(people(), outcome="won")["won"])
    fit = functools.partial(sj.fit, means, ["y", "won"], "q", "a", method="adaptive", counts="n")
    fit(sd=["s", None]).save(tmp_path / "fits")
    found = sj.load(tmp_path / "fits")
    assert_same(found["y"], fits[0])
    assert_same(found["won"], sj.fit(people(), "won", "q", "a", method="adaptive"))
    with pytest.raises(sj.DataError, match="sd must list 2"):
        fit(sd="s")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"), [("pairs", "smooth"), ("pairs", "anchored"), ("wild", "adaptive")]
)
def test_bootstraps_resample_the_outcomes(kind, method):
    rows, cells = both(method=method)
    found = cells.bootstrap(1000, kind)
    assert found.std_error == pytest.approx(rows.std_error, rel=0.15)
    assert abs(found.estimates.mean() - rows.estimate) < 0.25 * rows.std_error


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("n", -3, "'n' has 1 value.* -3 in row 7"),
        ("n", 2.5, "'n' has 1 value.* 2.5 in row 7"),
        ("n", 1e300, "'n' has 1 value.* in row 7"),
        ("n", np.inf, "'n'.* row 7"),
        ("s", -1, "'s' has 1 value.* -1 in row 7"),
    ],
)
def test_a_bad_count_or_sd_is_named_by_row(column, value, message):
    means = collapse(people(), ["q"]).astype(float)
    means.loc["cell 7", column] = value
    for function in (functools.partial(sj.fit, method="adaptive"), sj.plot_data):
        with pytest.raises(sj.DataError, match=message):
            function(means, "y", "q", **CELLS)


def test_empty_and_incomplete_cells_are_dropped_and_counted():
    means = collapse(people(), ["q"]).astype(float)
    means.iloc[0, -1], means.iloc[1, -1], means.iloc[2, -2] = 0, np.nan, np.nan
    fit = sj.fit(means, "y", "q", method="adaptive", **CELLS)
    assert fit.n_dropped == 3 and fit.n_obs == means["n"][3:].sum()
    assert "missing value in n: 1; missing value in s: 1; count of zero: 1" in said(fit)


def test_options_that_cannot_combine_are_refused():
    means = collapse(people(), ["q"]).assign(took=people().groupby("q")["took"].mean().to_numpy())
    fit = functools.partial(sj.fit, means, "y", "q", method="adaptive")
    refusals = {
        "sd needs counts": {"sd": "s"},
        "both counts and weights": {"counts": "n", "weights": "n"},
        "one number from zero up": {"counts": "n", "sd": -1},
        "in row 0 .* vary within": {**CELLS, "treatment": "took", "fuzzy": True},
    }
    for message, options in refusals.items():
        with pytest.raises(sj.DataError, match=message):
            fit(**options)


def test_means_without_counts_bring_a_warning():
    means = collapse(people(), ["q"])
    for data, weights in ((means, None), (means.eval("q = q**3"), "n")):
        with pytest.warns(sj.DataWarning, match="only 25 rows.* as counts="):
            sj.fit(data, "y", "q", method="adaptive", weights=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sj.fit(sj.simulate(150), "y", "q", method="adaptive")


def test_plot_data_draws_the_rows_points_with_their_intervals():
    rows = sj.plot_data(people(), "y", "q")
    cells = sj.plot_data(collapse(people(), ["q"]), "y", "q", **CELLS)
    points = [np.vstack([c.get_offsets() for c in ax.collections if len(c.get_offsets()) > 1])
              for ax in (rows, cells)]  # fmt: skip
    np.testing.assert_allclose(*points)
    legends = [[text.get_text() for text in ax.get_legend().texts] for ax in (rows, cells)]
    assert legends[0] == legends[1]
    (_, low), (_, high) = cells.collections[-1].get_segments()[0]
    assert high - low == pytest.approx(2 * 1.96 * people().query("q == 0")["y"].sem())
    plt.close("all")


def test_the_command_line_takes_counts_and_sd(tmp_path, capsys):
    collapse(people(), ["q"]).to_csv(path := tmp_path / "means.csv", index=False)
    given = [str(path), "--outcome", "y", "--score", "q", "--counts", "n", "--sd"]
    for sd in ("s", "1.5"):
        assert main(["fit", *given, sd, "--method", "adaptive"]) == 0
        assert f"means of 12,000 outcomes (counts: n; sd: {sd})" in capsys.readouterr().out
    assert main(["plot", *given, "s", "--output", str(tmp_path / "plot.png")]) == 0

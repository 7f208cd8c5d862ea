"""The summary's verdicts agree with their numbers and the warnings, and tables are fit to print."""

import dataclasses
import re
import runpy
import shutil
import subprocess
import warnings
from pathlib import Path

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sattjax as sj
from sattjax._display.fit_report import finding
from sattjax._estimation import drift

from helpers import Z, fit

ADVICE = r"Report|See |What to try|What would narrow|\(\)|may help|Compare|Raise|Check"


def words(summary):
    return " ".join(summary.split())


def with_p_values(result, **p_values):
    analysis = result._analysis
    tests = analysis.tests._replace(**p_values)
    note = drift.model_note(analysis.estimator, tests)
    return sj.Fit(dataclasses.replace(analysis, tests=tests, model_note=note))


@pytest.fixture(scope="module")
def compared():
    data = sj.simulate(1500, "comparison")
    data["q"] = data["q"].round(1)
    options = {"covariates": None, "score_covariates": None, "comparison": "comparison"}
    return data, fit(data, method="robust", **options)


@pytest.mark.parametrize(
    ("p_value", "verdict"),
    [
        (0.6, "none found (p = 0.600)"),
        (0.05, "none found (p = 0.050)"),
        (0.04999, "some sign of it (p = 0.04999), too weak for a warning"),
        (0.012, "some sign of it (p = 0.012), too weak for a warning"),
        (0.00999, "found (p = 0.00999)"),
        (1e-9, "found (p < 0.001)"),
        (np.nan, "too few clusters to test"),
    ],
)
def test_the_verdicts_on_drift_follow_the_p_value_and_the_warning(base, compared, p_value, verdict):
    text = words(with_p_values(base, p_value=p_value).summary())
    assert f"Drift {verdict}" in text
    assert ("Warning: The controls contradict" in text) == verdict.startswith("found")
    text = words(with_p_values(compared[1], parallel_p_value=p_value).summary())
    assert ("Parallel groups no:" in text) == ("do not run parallel" in text) == (p_value < 0.01)
    assert ("look parallel" in text) == (p_value >= 0.05)


def test_the_verdict_on_overlap_follows_the_warning(data):
    for covariates, verdict in ((Z, "adequate"), (Z[:3], "weak")):
        text = words(fit(data, score_covariates=covariates, method="smooth").summary())
        assert f"Overlap {verdict}" in text and ("Weak overlap" in text) == (verdict == "weak")


def test_a_robust_fit_leads_with_its_own_row_and_adds_the_nearest(data):
    result = fit(data, method="robust", drift=2)
    rows = result.summary().splitlines()[3:7]
    bins = result.effect_by_score(4, cumulative=True)
    expected = [result.estimate, fit(data, method="smooth").estimate, *bins["estimate"][:2]]
    names = ["Robust", "Conventional", "Nearest quarter", "Nearest half"]
    for row, name, estimate in zip(rows, names, expected, strict=True):
        assert row.startswith(name) and f" {estimate:.3f} " in row
    assert f"to {round(bins['score.high'][1], 3)})" in rows[3]
    assert f"({result.confint()[0]:.3f}, " in rows[0] and "(drift=2)" in result.summary()


def test_what_would_narrow_the_interval_is_what_the_fit_lacks(data):
    def advice(frame, **options):
        text = words(fit(frame, method="robust", **{"drift": 30, **options}).summary())
        return text.partition("What would narrow it: ")[2]

    assert advice(data, drift=0) == ""
    lacking = advice(data, covariates=Z)
    for remedy in ("comparison=", "nearer", "before treatment", "predict the score", "only the"):
        assert remedy in lacking
    assert "log scale" not in lacking and "only the score" not in advice(data)
    assert "comparison=" not in advice(data, estimand="ate")
    assert "comparison=" not in advice(data, comparison=np.arange(900) % 3 == 0)
    explained = data.assign(y=data["y"] + 30 * data["x1"], x4=data["q"] + 0.1 * np.sin(data.index))
    assert "nearer" in (text := advice(explained)) and "predict" not in text
    assert "log scale" in advice(data.assign(q=np.expm1(0.4 * data["q"])))


def test_comparison_rows_are_counted_apart_and_no_check_needs_covariates(compared):
    data, result = compared
    own, others = (data.loc[data["comparison"] == flag, "q"] for flag in (0, 1))
    text = words(result.summary())
    assert f"{(own == 0).sum()} rows exactly at" in text and (others == 0).any()
    assert f"{(own >= 0).sum()} treated, {(own < 0).sum()} controls, {len(others)} for" in text
    assert f"{(others < 0).sum()} before the cutoff, {(others >= 0).sum()} past it" in text
    assert "Covariates none" in text
    assert not re.search("R-squared|Overlap|Drift|Conventional|spline", text)
    options = {"covariates": None, "score_covariates": None, "comparison": "comparison"}
    assert "Score regression" not in fit(data, method="robust", subset="q < 2", **options).summary()


def test_a_bootstrap_says_whether_it_counts_the_drift(data, base):
    assert "takes the model as right" in words(base.bootstrap(20, "wild").summary())
    text = words(fit(data, method="robust").bootstrap(20, "wild").summary())
    assert "count the drift" in text and "as right" not in text


def test_maketables_carries_what_a_referee_asks_for(data, base):
    data["g"] = np.arange(900) % 30
    result = fit(data.rename(columns={"q": "hs_gpa"}), score="hs_gpa", method="robust", cluster="g")
    table = maketables.ETable([result, base]).df.droplevel(0)
    assert table.iloc[:, 0]["ATT"] == "" and f"{result.estimate:.3f}" in table.iloc[0, 0]
    assert f"{base.robust().estimate:.3f}" in table.iloc[:, 1]["ATT, robust"]
    column = table.iloc[:, 0]
    assert (column["Clusters"], column["Rule"]) == ("30", "hs gpa at least 0")
    assert float(column["Breakdown value"]) == pytest.approx(result.breakdown(), abs=1e-3)
    assert float(column["R-squared of the score"]) == pytest.approx(
        base.diagnostics().score_r2, abs=1e-3
    )


def test_rows_lost_to_levels_with_no_controls_show_in_the_tables(data):
    lost = (data["q"] > 0) & (data.index % 4 == 0)
    data["g"], data["later"] = np.where(lost, 9, data.index % 3), data["y"].mask(lost)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.DataWarning)
        fits = fit(data, outcome=["y", "later"], absorb="g", method="smooth")
    estimand = "ATT, in levels with a comparison"
    (row,) = fits["y"].tidy().to_dict("records")
    assert (row["estimand"], row["n.without.comparison"]) == (estimand, lost.sum())
    table = fits.tidy()
    assert table["estimand"].tolist() == [estimand, "ATT"]
    assert table["n.without.comparison"].tolist() == [lost.sum(), 0]
    column = maketables.ETable(fits).df.droplevel(0).iloc[:, 0]
    assert column["In levels with no comparison"] == str(lost.sum())
    assert column["Estimand"] == estimand and "changed the estimand" in words(fits["y"].summary())


def test_a_finding_is_the_first_sentence():
    assert (
        finding("The fit's 'a. B' is 0.5 (p = 0.1). Mend it.")
        == "The fit's 'a. B' is 0.5 (p = 0.1)."
    )


@pytest.fixture(scope="module")
def printed():
    """Tables of fits that warn, with awkward names."""
    name, data = r"[größe_β] 5% & #1 {x} ~^\ $ -- <b>", sj.simulate(1500, "curved")
    data = data.assign(**{name: data["y"], "*d": (data["q"] >= 0) * (data.index % 3 > 0)})
    robust = fit(data, outcome=name, score_covariates=None, method="robust", drift=9)
    fits = fit(data, outcome=[name, "y"], fuzzy=True, treatment="*d", score_covariates=None)
    results = robust, fits, fits[name], robust.bootstrap(20, "wild")
    return [result.summary() for result in results]


def test_latex_keeps_the_findings_and_gives_no_advice(printed):
    for summary in printed:
        assert re.search(ADVICE, summary) and not re.search(ADVICE, summary.to_latex())
        assert "Weak overlap: " in summary.to_latex()
    assert "deters nobody" in printed[1].to_latex() and "9 times as much" in printed[0].to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_without_packages_and_fits_the_line(printed, tmp_path):
    tables = "\n\n".join(rf"\noindent{summary.to_latex()}" for summary in printed)
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "tables.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert rb"Overfull \hbox" not in log


def test_the_example_goes_from_a_file_to_a_table_and_a_figure(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("SATTJAX_DATA", str(Path(real_data("turkey.csv")).resolve().parent))
    script = Path(__file__).resolve().parents[2] / "examples" / "three_outcomes.py"
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fits = runpy.run_path(str(script))["fits"]
    plt.close("all")
    assert [each.n_obs for each in fits.values()] == [2629, 2629, 1908]
    assert "Won in 1989" in (tmp_path / "outcomes.tex").read_text(encoding="utf-8")
    assert (tmp_path / "outcomes.png").stat().st_size > 10_000

"""The command with the robust method, comparison rows, further questions and several outcomes."""

import json

import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._cli.main import main

from helpers import fit

MODEL = ["--score", "q", "--covariates", "x1,x2,x3", "--score-covariates", "x1,x2,x3,x4"]
ROBUST = [*MODEL, "--method", "robust"]
ADAPTIVE = [*MODEL, "--method", "adaptive"]


@pytest.fixture
def table(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    row = np.arange(900)
    data = data.assign(earlier=row % 3 == 0, a=row % 2, b=row % 5, c=row % 31, outcome=0)
    data["../y,2"] = data["y"] + np.sin(row)
    data["z"] = np.where(row < 20, np.nan, np.cos(row))
    data.to_csv("data.csv", index=False)
    return pd.read_csv("data.csv")


@pytest.fixture
def run(table, capsys):
    def command(outcome, *args):
        status = main(["fit", "data.csv", "--outcome", outcome, *args])
        output, errors = capsys.readouterr()
        if status:
            return errors
        return json.loads(output) if "--json" in args else output

    return command


def assert_reports(report, found):
    figures = [report[key] for key in ("estimate", "conf_low", "conf_high", "p_value")]
    assert figures == pytest.approx([found.estimate, *found.confint(), found.p_value])


def test_the_robust_method_decides_every_figure(run, table):
    flags = "--drift 2 --move-cutoff 0.5 --shift-cutoff -0.5 --effect-by-score 3 --json"
    report, same = run("y", *ROBUST, *flags.split()), fit(table, method="robust", drift=2)
    for part in (report, report["robust"]):
        assert_reports(part, same)
    assert_reports(report["conventional"], fit(table, method="smooth"))
    for key in ("move_cutoff", "move_cutoff_robust"):
        assert_reports(report[key], same.move_cutoff(0.5))
    assert_reports(report["shift_cutoff"], same.move_cutoff(-0.5))
    lows = [row["conf_low"] for row in report["effect_by_score"]]
    assert lows == pytest.approx(same.effect_by_score(3)["conf.low"].tolist())


def test_another_method_gives_both_effects_by_score(run, table):
    flags = [*MODEL, "--method", "smooth", "--effect-by-score", "--cumulative"]
    report = run("y", *flags, "--json")
    assert len(report["effect_by_score"]) == 8
    for key, whole in (("effect_by_score", report), ("effect_by_score_robust", report["robust"])):
        assert report[key][-1]["estimate"] == pytest.approx(whole["estimate"])
    text = run("y", *flags)
    assert "(conventional, cumulative)" in text and "(robust, cumulative)" in text


def test_comparison_rows_need_no_covariates(run, table, tmp_path):
    flags = "--score q --method robust --comparison earlier --plots out --diagnostics --json"
    report = run("y", *flags.split())
    same = fit(table, covariates=None, score_covariates=None, method="robust", comparison="earlier")
    assert_reports(report, same)
    assert (report["n_comparison"], report["conventional"], report["score_r2"]) == (300, None, None)
    names = {path.stem for path in (tmp_path / "out").iterdir()}
    assert names == {"drift", "sensitivity", "effect_by_score"}


def test_combined_labels_and_a_bandwidth(run, table):
    report = run("y", *ROBUST, "--absorb", "A^b", "--cluster", "c^a", "--json")
    assert_reports(report, fit(table, method="robust", absorb="a^b", cluster="c^a"))
    local = run("y", *ROBUST, "--local", "--bandwidth", "0.8,1.2", "--json")["local"]
    same = fit(table, method="robust").local(bandwidth=(0.8, 1.2))
    assert_reports(local, same)
    assert (local["bandwidth"], local["n_obs"]) == ([0.8, 1.2], same.n_obs)


def test_the_options_of_the_effect_at_the_cutoff(run, table):
    flags = "--local --kernel uniform --order 0 --no-local-covariates --json"
    same = fit(table, method="robust").local(kernel="uniform", order=0, covariates=False)
    assert_reports(run("y", *ROBUST, *flags.split())["local"], same)


@pytest.mark.parametrize(("column", "versus"), [("b", 2), ("earlier", False)])
def test_groups(run, table, tmp_path, column, versus):
    flags = [*ADAPTIVE, "--effect-by", column, "--versus", str(versus), "--joint"]
    same = fit(table, method="adaptive").effect_by(column, versus=versus, joint=True)
    lows = [row["conf_low"] for row in run("y", *flags, "--json")["effect_by"]]
    assert lows == pytest.approx(same["conf.low"].tolist())
    assert f"less that of {versus} (adaptive, joint intervals)" in run(
        "y", *flags, "--plots", "out"
    )
    assert (tmp_path / "out" / "effect_by.png").exists()


@pytest.mark.parametrize("cost", [0.2, "a"])
def test_the_best_cutoff(run, table, tmp_path, cost):
    flags = [*MODEL, "--method", "smooth", "--best-cutoff", "--cost", str(cost), "--goal", "lower"]
    report, result = run("y", *flags, "--json"), fit(table, method="smooth")
    for key, robust in (("best_cutoff", False), ("best_cutoff_robust", True)):
        same = result.best_cutoff(cost, goal="lower", robust=robust)
        found = [report[key][name] for name in ("cutoff", "gain", "conf_low", "conf_high")]
        assert found == pytest.approx([same.cutoff, same.gain, *same.confint()])
    assert repr(same) in run("y", *flags, "--plots", "out")
    assert (tmp_path / "out" / "best_cutoff.png").exists()


def test_effects_come_with_their_verdict(run, table, tmp_path):
    flags = [*ADAPTIVE, "--effects", "effects.csv", "--learner", "spline", "--cost", "1"]
    report, model = run("y", *flags, "--json"), fit(table, method="adaptive").ite("spline")
    check = model.validate()
    assert report["validation"]["p_value"] == pytest.approx(check.p_value)
    assert [row["term"] for row in report["importance"]] == model.importance()["term"].tolist()
    lows = [row["conf_low"] for row in report["targeting"]["shares"]]
    assert lows == pytest.approx(check.targeting(1)["conf.low"].tolist())
    report = run("y", *flags[:-1], "x1", "--goal", "lower", "--json")
    lows = [row["conf_low"] for row in report["targeting"]["shares"]]
    assert lows == pytest.approx(check.targeting("x1", goal="lower")["conf.low"].tolist())
    text = run("y", *flags, "--plots", "out")
    assert repr(check) in text and "treating all and treating nobody" in text
    names = {path.stem for path in (tmp_path / "out").iterdir()}
    assert names >= {"effect_curve", "validation", "targeting"}


def test_effects_too_few_to_validate_are_written_with_a_warning(run, table):
    table[:100].to_csv("data.csv", index=False)
    report = run("y", *ADAPTIVE, "--effects", "effects.csv", "--learner", "spline", "--json")
    assert report["validation"] is None and "not validated" in "".join(report["warnings"])
    assert len(pd.read_csv("effects.csv")) == report["n_treated"]


def test_a_list_of_outcomes(run, table):
    outcomes = ["y", "z", "np.maximum(y, 0)"]
    flags = [*MODEL, "--repeats", "4", "--drift", "2"]
    report, same = run(",".join(outcomes), *flags, "--json"), fit(table, outcome=outcomes)
    assert list(report["outcomes"]) == outcomes
    for row in same.tidy().to_dict("records"):
        part = report["outcomes"][row["outcome"]]
        assert_reports(part, same[row["outcome"]])
        assert_reports(part["robust_at_drift"], same[row["outcome"]].robust(2))
        adjusted = part["p_adjusted"], part["robust"]["p_adjusted"]
        assert adjusted == pytest.approx((row["p.adjusted"], row["robust.p.adjusted"]))
    text = run(",".join(outcomes), *flags)
    assert text.startswith(same.summary()) and "For 'z':\nATT, robust, drift 2" in text


@pytest.mark.parametrize("outcome", ["../y,2", "np.maximum(y, 0)"])
def test_a_comma_in_a_name_or_a_call_makes_no_list(run, table, outcome):
    assert_reports(run(outcome, *ROBUST, "--json"), fit(table, outcome=outcome, method="robust"))


def test_a_later_warning_about_the_design_comes_once(run):
    flags = ["--absorb", "a", "--local", "--json"]
    (warning,) = (w for w in run("y,z", *ROBUST, *flags)["warnings"] if "cannot absorb" in w)
    assert warning.startswith("rdrobust")


def test_the_files_of_several_outcomes(run, table, tmp_path):
    flags = "--bootstrap 9 --kind wild --draws draws.csv --diagnostics checks.csv --save fits"
    flags += " --effects effects.csv --learner spline --plots out"
    run("z,`../y,2`", *ROBUST, *flags.split())
    fits = sj.load("fits")
    for name in ("draws", "checks", "effects"):
        assert pd.read_csv(f"{name}.csv")["outcome"].unique().tolist() == list(fits)
    draws = pd.read_csv("draws.csv").query("outcome == 'z'")["estimate"]
    np.testing.assert_allclose(draws, fits["z"].bootstrap(9, "wild").estimates)
    effects = pd.read_csv("effects.csv").query("outcome == 'z'")
    low, _ = fits["z"].ite("spline").effect_interval(table.iloc[effects["row"] - 1])
    np.testing.assert_allclose(effects["conf_low"], low)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"outcomes.png", "1-z", "2-y_2"}


@pytest.mark.parametrize(
    ("outcome", "flags", "message"),
    [
        ("y,z", "--bootstrap 9 --checkpoint kept", "draws of one outcome"),
        ("y,z", "--save-effects model", "effect model of one outcome"),
        ("y,y", "", "more than once"),
        ("y,z", "--move-cutoff 0", "For the outcome 'y'"),
        (",", "", "empty list"),
        ("y", "--bandwidth 1", "without --local"),
        ("y", "--order 0", "without --local"),
        ("y", "--local --bandwidth 1,2,3", "one number, or two"),
        ("y", "--cumulative", "without --effect-by-score"),
        ("y", "--versus 1", "without --effect-by"),
        ("y", "--joint", "without --effect-by"),
        ("y", "--cost 1", "without --best-cutoff"),
        ("y", "--effect-by b --versus 9", "9"),
        ("y", "--best-cutoff --cost price", "price"),
        ("y", "--best-cutoff --goal up", "'up'"),
        ("y", "--effects effects.csv --cost price", "no column 'price'"),
        ("y", "--effects effects.csv --goal up", "'up'"),
    ],
)
def test_what_cannot_be_done_is_refused(run, outcome, flags, message):
    assert message in run(outcome, *ROBUST, *flags.split())

"""The sattjax command."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._cli.main import main

from helpers import finish, fit, start_python

MODEL = ["--outcome", "y", "--score", "q", "--covariates", "x1,x2,x3"]
MODEL += ["--score-covariates", "x1 + x2 + x3 + x4", "--repeats", "4"]


@pytest.fixture
def run(data, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.assign(**{"=name": "=1+1"}).to_csv("data.csv", index=False)

    def command(*args):
        try:
            status = main(list(args))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_json_is_one_object_with_the_librarys_numbers(run, base):
    status, output, _ = run(
        "fit", "data.csv", *MODEL, "--json", "--bootstrap", "30", "--diagnostics"
    )
    report = json.loads(output)
    assert status == 0 and (report["n_obs"], report["n_treated"]) == (900, base.n_treated)
    found = [report[name] for name in ("estimate", "std_error", "conf_low", "conf_high")]
    assert found == pytest.approx([base.estimate, base.std_error, *base.confint()])
    robust = [report["robust"][name] for name in ("estimate", "std_error", "conf_low", "conf_high")]
    assert robust == pytest.approx(
        [base.robust().estimate, base.robust().std_error, *base.robust().confint()]
    )
    assert (report["estimand"], report["n_kept"]) == ("att", base.n_treated)
    assert report["bootstrap"]["std_error"] == pytest.approx(base.bootstrap(30).std_error)
    assert report["diagnostics"]["placebo_p_value"] == pytest.approx(base.placebo().p_value)


def test_files_are_written(run, data, base, tmp_path):
    files = (
        "--draws draws.csv --checkpoint kept --diagnostics checks.csv --plots figures --save fit"
    )
    effects = "--effects effects.csv --learner spline --save-effects model"
    status, output, _ = run(
        "fit", "data.csv", *MODEL, "--bootstrap", "20", *f"{files} {effects}".split()
    )
    assert status == 0 and "Pairs bootstrap" in output
    np.testing.assert_allclose(pd.read_csv("draws.csv")["estimate"], base.bootstrap(20).estimates)
    assert "score_r2" in pd.read_csv("checks.csv")["term"].tolist()
    assert len(list((tmp_path / "figures").glob("*.png"))) == 9
    assert sj.load("fit").estimate == pytest.approx(base.estimate)
    table = pd.read_csv("effects.csv")
    np.testing.assert_allclose(
        table["effect"], sj.load("model").effect(data.iloc[table["row"] - 1])
    )
    assert len(table) == base.n_treated and set(table["'=name"]) == {"'=1+1"}


def test_names_that_differ_only_in_case_are_taken_with_a_warning(run, base):
    _, output, errors = run("fit", "data.csv", *MODEL, "--covariates", "X1,x2,x3", "--json")
    assert json.loads(output)["estimate"] == pytest.approx(base.estimate)
    assert "no column 'X1', so 'x1' was used" in errors


def test_warnings_go_to_standard_error(run):
    status, output, errors = run(
        "fit", "data.csv", *MODEL, "--score-covariates", "x1,x2,x3,x4", "--cutoff", "2.6", "--json"
    )
    assert status == 0 and errors.startswith("sattjax: warning: There are only")
    assert json.loads(output)["warnings"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["absent.csv"], "Cannot read 'absent.csv'"),
        (["data.csv", "--outcome", "efect"], "Did you mean 'effect'"),
        (["data.csv", "--covariates", "x1,x_2"], "Did you mean 'x2'"),
        (["data.csv", "--boostrap", "9"], "Did you mean '--bootstrap'"),
        (["data.csv", "--alpha", "95"], "alpha=0.05"),
        (["data.csv", "--seed", "one"], "invalid int value"),
        (["data.csv", "--checkpoint", "kept"], "without --bootstrap"),
        (["data.csv", "--effects", "data.csv"], "would overwrite the data file"),
        (["data.csv", "--save", "absent/fit"], "existing folder"),
    ],
)
def test_errors_are_one_line(run, args, message):
    status, output, errors = run("fit", *MODEL, *args)
    assert status != 0 and output == ""
    assert message in errors and len(errors.splitlines()) == 1


def test_a_fuzzy_design_and_another_cutoff(run, data):
    data.assign(d=(data["q"] >= 0) * (data["x2"] > -0.5)).to_csv("data.csv", index=False)
    flags = "--fuzzy --treatment d --estimand ate --subset x1<2 --move-cutoff 0.5 --drift 2 --json"
    report = json.loads(run("fit", "data.csv", *MODEL, *flags.split())[1])
    same = fit(pd.read_csv("data.csv"), fuzzy=True, treatment="d", estimand="ate", subset="x1<2")
    assert report["estimate"] == pytest.approx(same.estimate)
    assert report["first_stage"]["estimate"] == pytest.approx(same.first_stage().estimate)
    assert report["robust_at_drift"]["conf_low"] == pytest.approx(same.robust(2).confint()[0])
    assert report["move_cutoff"]["total"] == pytest.approx(same.move_cutoff(0.5).total)
    assert report["move_cutoff_robust"]["conf_low"] == pytest.approx(
        same.move_cutoff(0.5, True).confint()[0]
    )


def test_plot_writes_the_librarys_picture(run, tmp_path):
    flags = (
        "--outcome Y --score q --cutoff 0.5 --treated < --comparison x1>1 --subset x2<2 --bins 5"
    )
    assert run("plot", "data.csv", *flags.split())[:2] == (0, "Wrote plot.png\n")
    options = {"cutoff": 0.5, "treated": "<", "comparison": "x1>1", "subset": "x2<2", "bins": 5}
    sj.plot_data(sj.read_table("data.csv"), "y", "q", **options).figure.savefig("same.png", dpi=200)
    plt.close("all")
    np.testing.assert_array_equal(plt.imread("plot.png"), plt.imread("same.png"))
    run("plot", "data.csv", *flags.split(), "--output", "first.PDF")
    assert (tmp_path / "first.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output data.csv", "must end in .png"),
        ("--output absent/plot.png", "existing folder"),
        ("--outcome y,x1", "one outcome"),
        ("--bin 4", "Did you mean '--bins'"),
    ],
)
def test_plots_errors_are_one_line(run, flags, message):
    status, _, errors = run("plot", "data.csv", "--outcome", "y", "--score", "q", *flags.split())
    assert status != 0 and message in errors and len(errors.splitlines()) == 1


def test_demo(run):
    report = json.loads(run("demo", "--rows", "900", "--json")[1])
    assert abs(report["estimate"] - report["true_effect"]) < 3.3 * report["std_error"]


def test_help_imports_neither_jax_nor_pandas():
    code = """
import atexit, runpy, sys
atexit.register(lambda: print(sorted({"jax", "pandas"} & set(sys.modules))))
runpy.run_module("sattjax", run_name="__main__")
"""
    output = finish(start_python(code, "fit", "--help"))
    assert "--outcome" in output and output.endswith("[]\n")


def test_check_compares_the_two_paths_and_fails_if_they_differ(run, monkeypatch):
    status, output, _ = run("check", "--rows", "900", "--draws", "4")
    assert status == 0 and "1 x cpu" in output and output.count("agrees") == 2
    monkeypatch.setattr("sattjax._cli.check._ALLOWED", {"float32": 1e-12})
    status, output, errors = run("check", "--rows", "900", "--draws", "4", "--json")
    assert (
        status == 1
        and "JAX_PLATFORMS=cpu" in errors
        and not json.loads(output)["runs"][1]["agrees"]
    )

"""``Fit.checks``: each family against a planted flaw, and against the user's own fits."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._diagnostics.checks import density
from sattjax._diagnostics.checks.records import Family, Finding, Verdict, judge
from sattjax._screening.selection import RuleRows

from helpers import X, Z, fit

pytestmark = pytest.mark.filterwarnings("ignore::sattjax.DataWarning")


@pytest.fixture(autouse=True)
def _without_rdrobust(request, monkeypatch):
    """Importing it takes seconds."""
    if "rdrobust" not in request.node.name:
        monkeypatch.setitem(sys.modules, "rdrobust", None)


def sound(n=2500, seed=0):
    data = sj.simulate(n, "paper", seed)
    return data.assign(chance=np.random.default_rng(seed + 99).random(n), g=np.arange(n) % 60)


def anchored(data, **options):
    return fit(data, **{"method": "anchored", **options})


def failed(checks):
    table = checks.tidy()
    return set(table["check"][~table["passed"].fillna(True)])


def rows_of(checks, name):
    return checks.tidy().query("check == @name").set_index("term")


def words(checks):
    return " ".join(str(checks).split())


@pytest.fixture(scope="module")
def usual():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "rdrobust", None)
        return anchored(sound()).checks()


def test_a_sound_study_passes_and_each_family_has_a_verdict(usual):
    table = usual.tidy()
    assert usual.passed and table["passed"].all()
    assert list(table) == [
        "check",
        "term",
        "estimate",
        "conf.low",
        "conf.high",
        "p.value",
        "passed",
    ]
    assert table["check"].value_counts(sort=False).to_dict() == {
        **{"density": 2, "missing": 2, "covariates": 5, "false cutoffs": 4},
        **{"donuts": 3, "windows": 3, "specifications": 5},
    }
    for reason in ("The design is sharp", "None was given", "pip install rdrobust"):
        assert reason in words(usual)
    assert len(usual.plot().axes) == 6
    assert str(pickle.loads(pickle.dumps(usual))) == str(usual)


def test_changed_fits_are_those_that_a_user_would_make(usual):
    data = sound()
    distance, changes = data["q"].abs(), {}
    changes["windows", 1] = {"subset": distance <= np.quantile(distance, 0.5, method="lower")}
    arms = distance.groupby(data["q"] >= 0).quantile(0.1, interpolation="lower")
    changes["donuts", 2] = {"subset": distance > arms.min()}
    changes["specifications", 0] = {"covariates": X[1:], "score_covariates": Z[1:]}
    changes["specifications", 4] = {"covariates": None, "score_covariates": None}
    for (name, number), options in changes.items():
        own, row = anchored(data, **options), rows_of(usual, name).iloc[number]
        found = row[["estimate", "conf.low", "conf.high"]].to_numpy(float)
        np.testing.assert_allclose(found, [own.estimate, *own.confint()], rtol=1e-6)
    jump = sj.fit(data, "x2", "q", method="anchored").at_cutoff().estimate / data["x2"].std()
    assert rows_of(usual, "covariates").loc["x2", "estimate"] == pytest.approx(jump, rel=1e-6)


def test_the_checks_do_not_depend_on_method_order_units_or_saving(usual, tmp_path):
    data = sound().sample(frac=1, random_state=1)
    fit(data.assign(q=-100 * data["q"], x1=7 * data["x1"]), treated="<=").save(tmp_path / "fit")
    found, figures = sj.load(tmp_path / "fit").checks().tidy(), ["estimate", "conf.low", "p.value"]
    pd.testing.assert_frame_equal(found[figures], usual.tidy()[figures], rtol=1e-4, atol=1e-6)


def steered(data):
    moves = data["q"].between(-0.3, 0) & (data["chance"] < 0.5)
    return data.assign(q=data["q"].mask(moves, -data["q"]), y=data["y"] + moves * data["effect"])


FLAWS = {
    "density": steered,
    "missing": lambda d: d.assign(y=d["y"].mask(d["chance"] < 0.05 + 0.25 * (d["q"] >= 0))),
    "covariates": lambda d: d.assign(x2=d["x2"] + 0.7 * (d["q"] >= 0)),
    "false cutoffs": lambda d: d.assign(
        y=d["y"] + 3 * (d["q"] > d["q"][d["q"] < 0].quantile(1 / 3))
    ),
    "donuts": lambda d: d.assign(y=d["y"] + 3 * d["q"].between(-0.08, 0)),
}


@pytest.mark.parametrize("family", FLAWS)
def test_a_planted_flaw_fails_its_family(family):
    checks = anchored(FLAWS[family](sound())).checks()
    assert family in failed(checks) and not checks.passed
    assert "FAILED" in str(checks) and family in words(checks).split("These checks failed:")[1][:90]


def test_a_covariate_that_treatment_moves_fails_the_specifications():
    data = sound()
    data["after"] = data["y"] + data["chance"]
    table = rows_of(anchored(data, covariates=[*X, "after"]).checks(), "specifications")
    assert not table.loc["without after", "passed"]


def test_missing_rows_are_those_of_the_subset_and_survive_saving(tmp_path):
    data = FLAWS["missing"](sound())
    data.loc[data["y"].isna(), "x1"] = np.nan  # As when a survey gets no answer.
    anchored(data, subset="g < 40", cluster="g").save(tmp_path / "fit")
    table, inside = rows_of(sj.load(tmp_path / "fit").checks(), "missing"), data.query("g < 40")
    shares = inside["y"].isna().groupby(inside["q"] < 0).mean()
    np.testing.assert_allclose(table["estimate"][:2], shares)
    lacks = inside.assign(lacks=inside["y"].isna())
    jump = sj.fit(lacks, "lacks", "q", method="anchored", cluster="g").at_cutoff()
    found = table.loc["jump in the share", ["conf.low", "conf.high"]].to_numpy(float)
    np.testing.assert_allclose(found, jump.confint(), rtol=1e-5)


def test_placebo_outcomes_may_be_expressions_with_gaps(tmp_path):
    data = sound()
    data["before"] = (data["x1"] + data["chance"]).mask(data["g"] < 9)
    data["moved"] = data["chance"] + 0.3 * (data["q"] >= 0)
    result = anchored(data)
    checks = result.checks(placebo_outcomes=["2 * before", "moved"])
    assert rows_of(checks, "placebo outcomes")["passed"].tolist() == [True, False, False]
    assert failed(checks) == {"placebo outcomes"} and "most clearly 'moved'" in words(checks)
    result.save(tmp_path / "fit")
    refusals = [
        (result, "befor", "Did you mean 'before'"),
        (result, "y", "own outcome"),
        (result, data["before"], "not the columns' values"),
        (sj.load(tmp_path / "fit"), "before", "A saved fit holds only"),
    ]
    for own, wanted, message in refusals:
        with pytest.raises(sj.DataError, match=message):
            own.checks(placebo_outcomes=wanted)


@pytest.mark.parametrize(("jump", "passes"), [(0.6, True), (0.02, False)])
def test_the_first_stage_must_be_strong_at_the_cutoff(jump, passes):
    data = sound(1500)
    data["d"] = data["chance"] < 0.2 + jump * (data["q"] >= 0)
    (row,) = rows_of(anchored(data, treatment="d", fuzzy=True).checks(), "first stage").to_numpy()
    assert row[2] < jump < row[3] and row[-1] == passes


def test_a_small_study_says_that_it_could_not_have_seen_a_flaw():
    checks = anchored(sound(130)).checks()
    assert checks.passed and "could have been missed" in words(checks)
    assert "too few rows to see a flaw: density of the score, covariates" in words(checks)


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "g", "weights": "w"},
        {"cluster": ["g", "h"], "absorb": "g"},
        {"comparison": "g < 20"},
        {"estimand": "ate", "trim": 0.02},
        {"score": "np.floor(4 * q)", "outcome": "y > 4"},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_family_runs_under_other_options(options):
    data = sound(1500).assign(w=lambda d: 0.5 + d["chance"], h=np.arange(1500) // 30)
    if "comparison" in options:
        data["y"] -= data["effect"] * (data["q"] >= 0) * (data["g"] < 20)
    checks = anchored(data, **options).checks()
    counts = checks.tidy().dropna(subset="p.value")["check"].value_counts()
    assert checks.passed, checks
    assert counts[["false cutoffs", "donuts", "windows", "specifications"]].tolist() == [4, 3, 3, 5]


@pytest.mark.slow
def test_rdrobust_runs_at_three_bandwidths():
    result = anchored(sound())
    width, table = result.local().bandwidth, rows_of(result.checks(), "rdrobust")
    wanted = [result.local(bandwidth=times * width).estimate for times in (1, 0.5, 2)]
    np.testing.assert_allclose(table["estimate"], wanted)
    assert table["passed"].all()


def test_names_stay_text_in_every_export():
    name = "<b>_$x$ & y"
    data = FLAWS["covariates"](sound()).rename(columns={"x2": name})
    checks = anchored(data, covariates=["x1", name], score_covariates=None).checks()
    assert "&lt;b&gt;_$x$ &amp; y" in checks.to_html() == checks._repr_html_()
    assert r"\textless{}b\textgreater{}\_\$x\$ \& y" in checks.to_latex()
    assert r"&lt;b&gt;\_\$x\$ &amp; y" in checks.to_markdown()
    labels = [t.get_text() for ax in checks.plot().axes for t in ax.get_yticklabels()]
    assert r"<b>_\$x\$ & y" in labels


def test_the_verdicts_together_keep_their_level():
    generator, runs = np.random.default_rng(0), 2000

    def any_fails():
        families = [
            Family("", [Finding("", p_value=p, error=1.0) for p in generator.random(size)])
            for size in (1, 2, 4, 9)
        ]
        return any(each.verdict is Verdict.FAILED for each in judge(families, 0.1))

    assert np.mean([any_fails() for _ in range(runs)]) == pytest.approx(0.095, abs=0.02)


@pytest.mark.parametrize("step", [0, 0.1, 0.25])
def test_the_count_test_keeps_its_level_on_a_slope_and_sees_steering(step):
    def p_value(seed, steering):
        generator = np.random.default_rng(seed)
        score = generator.normal(size=5000) - 0.8
        score = np.floor(score / step) * step if step else score
        moves = (score < 0) & (score >= -0.25) & (generator.random(5000) < steering)
        score[moves] = -score[moves] - step
        return density.count_test(RuleRows(score, score >= 0, np.ones(5000), None)).p_value

    assert 0.01 <= np.mean([p_value(seed, 0) < 0.1 for seed in range(150)]) <= 0.14
    assert np.mean([p_value(seed, 0.4) < 0.01 for seed in range(20)]) >= 0.9


def test_a_heap_beside_the_cutoff_is_not_steering():
    score = np.round(np.random.default_rng(0).normal(size=6000), 2)
    score[:300] = -0.02
    assert density.count_test(RuleRows(score, score >= 0, np.ones(6000), None)).p_value > 0.05
    score[:300] = 0
    assert density.count_test(RuleRows(score, score >= 0, np.ones(6000), None)).p_value < 1e-4


@pytest.mark.slow
def test_a_difference_has_the_spread_that_its_error_claims():
    """The changed fits share most rows with the fit, so their own errors would be far too wide."""
    from scipy.special import ndtri

    def scores(seed):
        table = anchored(sound(800, seed), covariates="x1", score_covariates=None).checks().tidy()
        return ndtri(table.query("check in ['donuts', 'windows']")["p.value"] / 2)

    assert 0.5 < np.sqrt(np.mean(np.square([scores(seed) for seed in range(25)]))) < 1.15

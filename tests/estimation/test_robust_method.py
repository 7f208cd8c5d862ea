"""Under method="robust", every answer allows for drift."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj
from sattjax import core

import twin
from helpers import Z, arrays, figures, fit, quick_jit

RNG = np.random.default_rng(0)
DATA = sj.simulate(900, "curved", 1).assign(
    w=RNG.uniform(0.3, 3, 900), g=RNG.integers(0, 60, 900), level=RNG.integers(0, 5, 900)
)
DATA["keep"], DATA["third"] = DATA["q"].abs() > 0.2, np.digitize(DATA["x1"], [-0.5, 0.5])
DATA["took"] = (RNG.random(900) < 0.01 + 0.9 * (DATA["q"] >= 0)) * 1.0
OPTIONS = {
    "plain": {},
    "weights and clusters": {"weights": "w", "cluster": "g"},
    "trim and subset": {"trim": 0.02, "subset": "keep"},
    "absorb and two ways": {"absorb": "level", "cluster": ["g", "level"]},
    "untreated": {"estimand": "atu"},
    "everyone": {"estimand": "ate"},
    "fuzzy": {"treatment": "took", "fuzzy": True},
}
FIGURES = ["estimate", "conf.low", "conf.high"]
pytestmark = pytest.mark.filterwarnings("ignore:There are only:sattjax.DataWarning")


def robust(data=DATA, **options):
    return fit(data, **{"covariates": Z, "method": "robust", **options})


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_it_is_the_robust_row_of_another_method(options, tmp_path):
    result, expected = robust(drift=2, **options), robust(method="smooth", **options).robust(2)
    result.save(tmp_path / "fit")
    for found in (result, sj.load(tmp_path / "fit")):
        assert figures(found, 0.1) == pytest.approx(figures(expected, 0.1), abs=1e-10)
        assert (found.std_error, found.p_value) == pytest.approx(
            (expected.std_error, expected.p_value), rel=1e-9
        )
        assert tuple(found.tidy().loc[0, FIGURES]) == figures(found)


def test_its_rows_add_up_to_it():
    result = robust()
    rows = result.rows()
    assert rows["weight"] @ DATA["y"] == pytest.approx(result.estimate)
    assert rows["matched_difference"].mean() == pytest.approx(result.estimate)
    assert np.linalg.norm(rows["influence"]) == pytest.approx(result.std_error)


def test_drift_is_refused_where_it_would_be_ignored():
    with pytest.raises(sj.DataError, match="only to method='robust'"):
        robust(method="smooth", drift=2)
    with pytest.raises(sj.DataError, match="drift=-1"):
        robust(drift=-1)
    with pytest.raises(ValueError, match="only to method='robust'"):
        core.estimate_att(jax.random.key(0), *arrays(DATA), drift=2.0)


def test_the_stages_of_a_fuzzy_design_allow_for_drift():
    result = robust(**OPTIONS["fuzzy"])
    one_sided = robust(DATA.assign(took=DATA["took"] * (DATA["q"] >= 0)), **OPTIONS["fuzzy"])
    assert figures(one_sided.intention_to_treat()) == pytest.approx(figures(robust()), abs=1e-9)
    conventional = robust(method="smooth", **OPTIONS["fuzzy"]).first_stage()
    assert result.first_stage().std_error > 1.5 * conventional.std_error
    ratio = result.intention_to_treat().estimate / result.first_stage().estimate
    assert result.estimate == pytest.approx(ratio)


@pytest.mark.parametrize("name", ["plain", "weights and clusters", "trim and subset"])
@pytest.mark.usefixtures("no_borrowing")
def test_groups_equal_their_twins(name):
    options, y = OPTIONS[name], DATA["y"].to_numpy()
    dense = twin.Controls(
        *(DATA[columns].to_numpy() for columns in (Z, Z, "q")),
        weight=DATA["w"].to_numpy() if "weights" in options else None,
        clusters=DATA["g"].to_numpy() if "cluster" in options else None,
        used=DATA["keep"].to_numpy() if "subset" in options else True,
        trim=options.get("trim"),
    )
    groups = [(DATA["third"] == code).to_numpy() for code in range(3)]
    table = robust(drift=1.5, **options).effect_by("third")
    expected = dense.robust(y, groups[2], drift=1.5, groups=groups)
    assert tuple(table.loc[2, FIGURES]) == pytest.approx(expected, abs=1e-8)


def test_many_groups_equal_their_twin():
    dense = twin.Controls(*(DATA[columns].to_numpy() for columns in (Z, Z, "q")))
    labels = np.arange(900) % 21
    groups = [labels == code for code in range(21)]
    expected = dense.robust(DATA["y"].to_numpy(), groups[2], groups=groups)
    assert tuple(robust().effect_by(labels).loc[2, FIGURES]) == pytest.approx(expected, abs=1e-8)


@given(st.integers(0, 999), st.sampled_from(["att", "atu", "ate"]))
def test_groups_average_to_the_mean_effect(seed, estimand):
    labels = np.digitize(DATA["x2"] + np.random.default_rng(seed).normal(size=900), [-1, 0.3])
    result = robust(estimand=estimand)
    table = result.effect_by(labels)
    sizes = table["n.treated"] + table.get("n.untreated", 0)
    assert np.average(table["estimate"], weights=sizes) == pytest.approx(result.estimate, abs=1e-9)


def test_asking_another_method_for_robust_answers_gives_the_same():
    result, other = robust(), robust(method="matching")
    for ask in (
        lambda f, **flag: f.effect_by("third", **flag),
        lambda f, **flag: f.effect_by_score(4, **flag),
        lambda f, **flag: f.move_cutoff(0.5, **flag).tidy(),
    ):
        expected = ask(other, robust=True).drop(columns="term").astype(float)
        np.testing.assert_allclose(ask(result).drop(columns="term").astype(float), expected)


def test_drifting_slopes_are_not_taken_for_groups_that_differ():
    data = sj.simulate(4000, "constant", 2)
    data["y"] += 0.25 * data["x1"] * data["q"]
    with pytest.warns(sj.ModelWarning, match="only if the outcome model is exactly right"):
        assert fit(data, method="smooth").effect_by(data["x1"] > 0)["p.equal"][0] < 1e-6
    assert fit(data, method="robust").effect_by(data["x1"] > 0)["p.equal"][0] > 0.05
    data["y"] += (data["x1"] > 0) & (data["q"] >= 0)
    assert fit(data, method="robust").effect_by(data["x1"] > 0)["p.equal"][0] < 0.001


def test_a_level_that_the_covariates_lack_is_not_taken_for_an_effect():
    data, south = sj.simulate(3000, "constant", 3), np.arange(3000) % 2
    table = fit(data.assign(y=data["y"] + south), method="robust").effect_by(south)
    assert abs(np.diff(table["estimate"])[0]) < 0.15 and table["p.equal"][0] > 0.05


@pytest.mark.parametrize("absorb", [None, "south"])
def test_nor_is_a_trend_that_the_covariates_lack(absorb):
    data = sj.simulate(4000, "constant", 3).assign(south=np.arange(4000) % 2)
    data["y"] += 0.4 * data["south"] * data["q"]
    with pytest.warns(sj.ModelWarning, match="only if the outcome model is exactly right"):
        fit(data, method="smooth", absorb=absorb).effect_by("south")
    assert fit(data, method="robust", absorb=absorb).effect_by("south")["p.equal"][0] > 0.05
    data["y"] += data["south"] * (data["q"] >= 0)
    assert fit(data, method="robust", absorb=absorb).effect_by("south")["p.equal"][0] < 0.01


def test_the_other_questions_are_wider_than_the_conventional_ones():
    result, other = robust(), robust(method="smooth")
    assert other.placebo().p_value < 0.01 < result.placebo().p_value
    assert result.compare_constant().std_error > 1.5 * other.compare_constant().std_error
    slopes = [each.coefficients().set_index("term") for each in (result, other)]
    assert slopes[0].loc["beta[x4]", "std.error"] > 1.5 * slopes[1].loc["beta[x4]", "std.error"]
    row = result.most_influential(1)
    refit = robust(DATA.drop(row.index))
    assert row["estimate_without"].iloc[0] == pytest.approx(refit.estimate, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"absorb": "level"}], ids=str)
@pytest.mark.filterwarnings("error::sattjax.ModelWarning")
def test_an_outcome_that_is_constant_among_the_controls_contradicts_nothing(options):
    data = DATA.assign(y=0.1 + (DATA["q"] >= 0) * DATA["w"])
    result = sj.fit(data, "y", "q", Z, method="smooth", **options)
    assert result.estimate == pytest.approx(DATA["w"][DATA["q"] >= 0].mean())
    assert result.robust().estimate == pytest.approx(result.estimate)
    assert result.diagnostics().drift_p_value == 1


@pytest.mark.slow
def test_the_core_tells_a_group_from_a_band(x64):
    y, _, z, q = arrays(DATA)
    run = quick_jit(lambda among: core.robust_att(y, z, z, q, among=among))
    result, large = robust(), (DATA["x1"] > 0).to_numpy()
    for among, expected in (
        (large, result.effect_by(large).loc[1, FIGURES]),
        (q < 0.5, figures(result.move_cutoff(0.5))),
    ):
        out = run(among)
        assert (out.estimate, out.conf_low, out.conf_high) == pytest.approx(tuple(expected))

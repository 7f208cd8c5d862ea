"""The anchored method, and the effect at the cutoff."""

import pickle

import jax
import maketables
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_adaptive import DATA, DESIGNS, OPTIONS, dense

import sattjax as sj
from sattjax import core

import drift_twin
from helpers import Z, arrays, assert_rate, figures, fit, quick_jit

pytestmark = pytest.mark.filterwarnings("ignore:There are only:sattjax.DataWarning")
TREATED = DATA["q"] >= 0


def anchored(data=DATA, **options):
    return fit(data, **{"covariates": Z, "method": "anchored", **options})


def words(result):
    return " ".join(result.summary().split())


def slow_but_one(names):
    return [
        name if name == "plain" else pytest.param(name, marks=pytest.mark.slow) for name in names
    ]


@pytest.mark.parametrize("name", slow_but_one(name for name in DESIGNS if name != "trimmed"))
def test_it_equals_its_twin(name):
    options = DESIGNS[name]
    expected = drift_twin.pooled(*dense(options), clustered="cluster" in options, anchored=1.5)
    assert figures(anchored(variation=1.5, **options)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", slow_but_one(["plain", "no covariates", "weights and clusters"]))
def test_the_effect_at_the_cutoff_equals_its_twin(name):
    options = DESIGNS[name]
    rows, y = dense(options)
    root = np.sqrt(rows.weight * (np.exp(-2 * (rows.q / rows.q.std()) ** 2) + 1e-12))
    shares = np.linalg.pinv(np.c_[root, root * rows.q])[0] * root
    expected = drift_twin.pooled(rows, y, clustered="cluster" in options, anchored=1, jump=shares)
    assert anchored(**options).at_cutoff().estimate == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_every_option_has_its_three_rows_and_is_saved(options, tmp_path):
    result = anchored(**options)
    result.save(tmp_path / "fit")
    adaptive = anchored(**options, method="adaptive")
    for found in (result, sj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert figures(found) == pytest.approx(figures(result), abs=1e-12)
        assert figures(found.robust()) == pytest.approx(figures(result), abs=1e-9)
        assert figures(found.at_cutoff()) == pytest.approx(figures(adaptive.at_cutoff()), abs=1e-9)
    for label in ("At the cutoff: assumes", "anchored: also assumes", "adaptive: assumes nothing"):
        assert label in words(result)
    whole = result.effect_by_score(2, cumulative=True).iloc[-1]
    assert whole["estimate"] == pytest.approx(result.estimate, abs=1e-9)


@pytest.mark.parametrize("method", ["matching", "constant", "robust"])
@pytest.mark.filterwarnings("ignore::sattjax.ModelWarning")
def test_the_effect_at_the_cutoff_is_the_same_from_any_fit(method):
    expected = figures(anchored(estimand="atu").at_cutoff())
    assert figures(anchored(method=method).at_cutoff()) == pytest.approx(expected, abs=1e-9)


def test_groups_average_to_the_mean_and_find_a_difference_that_no_covariate_shows():
    group = np.arange(900) % 3 == 0
    result = anchored(DATA.assign(y=DATA["y"] + 2 * group + 1.5 * group * TREATED))
    table = result.effect_by(group)
    assert np.average(table["estimate"], weights=table["n.treated"]) == pytest.approx(
        result.estimate
    )
    for at_cutoff in (False, True):
        gap = result.effect_by(group, versus=False, at_cutoff=at_cutoff).iloc[0]
        assert 0.5 < gap["conf.low"] < 1.5 < gap["conf.high"] < 2.5


def test_a_group_on_one_side_has_no_effect_at_the_cutoff():
    result, labels = anchored(), np.where(DATA["q"] > 1.5, "far", np.where(DATA["half"], "a", "b"))
    with pytest.warns(sj.DataWarning, match="left out: 'far'"):
        assert result.effect_by(labels, at_cutoff=True)["term"].tolist() == ["a", "b"]
    with pytest.raises(sj.DataError, match="no group of"):
        result.effect_by(TREATED, at_cutoff=True)
    ax = result.plot_effect_by("half", at_cutoff=True)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(result.at_cutoff().estimate)


def test_too_few_treated_rows_lose_only_the_row_at_the_cutoff():
    with pytest.warns(sj.DataWarning):
        result = anchored(cutoff=DATA["q"].nlargest(8).min())
    with pytest.raises(sj.DataError, match="needs 14 rows on each"):
        result.at_cutoff()
    assert np.isfinite(result.confint()).all() and "needs more rows" in words(result)


def test_a_wild_spline_in_one_arm_does_not_widen_the_effect_at_the_cutoff():
    # Covariates that say nothing of the score leave each arm only its own part of the spline.
    data = sj.simulate(1000, "constant", 0)
    data["q"] = np.random.default_rng(0).uniform(-1, 1, len(data))
    cutoffs = np.linspace(-0.5, 0.5, 21)
    errors = [anchored(data, cutoff=cutoff).at_cutoff().std_error for cutoff in cutoffs]
    assert max(errors) < 2 * min(errors)


def test_absorbed_levels_are_their_dummies():
    absorbed = anchored(absorb="level")
    terms = " + ".join([*Z, "C(level)"])
    dummies = anchored(covariates=terms, score_covariates=terms)
    assert absorbed.estimate == pytest.approx(dummies.estimate, abs=1e-3)
    assert absorbed.at_cutoff().estimate == pytest.approx(dummies.at_cutoff().estimate, abs=1e-3)


@given(st.floats(-80, 80), st.floats(-3, 3))
def test_it_follows_the_outcomes_units_and_ignores_the_covariates_line(power, slope):
    scale, expected = 10**power, anchored()
    found = anchored(DATA.assign(y=scale * (DATA["y"] + slope * DATA["x2"] + 5)))
    for one, other in ((found, expected), (found.at_cutoff(), expected.at_cutoff())):
        assert np.divide(figures(one), scale) == pytest.approx(figures(other), rel=1e-6)


def test_several_outcomes_are_their_single_fits():
    fits = anchored(outcome=["y", "shocked"], cluster="g")
    single = anchored(outcome="shocked", cluster="g")
    assert figures(fits["shocked"]) == pytest.approx(figures(single), abs=1e-9)


@pytest.mark.parametrize("of", ["drift", "variation"])
def test_sensitivity_is_the_fit_at_each_multiple(of):
    result = anchored()
    table = result.sensitivity([0, 3], of=of)
    for multiple, *row in table.itertuples(index=False):
        assert row == pytest.approx(figures(anchored(**{of: multiple})), abs=1e-9)
    assert table.columns[0] == of and np.diff(table["conf.high"] - table["conf.low"]) > 0
    assert of in result.plot_sensitivity(of=of).get_xlabel().lower()


def test_the_breakdown_value_is_where_the_interval_reaches_zero():
    data = sj.simulate(900, "constant", 0)
    data["y"] -= (data["q"] >= 0) * 0.6
    least = anchored(data).breakdown(of="variation")
    assert 0 < least < np.inf
    assert anchored(data, variation=least).confint()[0] == pytest.approx(0, abs=1e-8)


def test_variation_is_refused_where_it_would_be_ignored():
    with pytest.raises(sj.DataError, match="only to method='anchored'"):
        anchored(method="adaptive", variation=2)
    with pytest.raises(sj.DataError, match="variation=-1"):
        anchored(variation=-1)
    with pytest.raises(sj.DataError, match="'variation'"):
        anchored().breakdown(of="variance")
    with pytest.raises(ValueError, match="only to method='anchored'"):
        core.robust_att(*arrays(DATA), variation=2.0)


def test_the_summary_doubts_an_effect_that_varies_along_the_score():
    data = sj.simulate(3000, "constant", 0)
    assert "seems to vary" not in words(anchored(data))
    assert "conflict" not in words(anchored(data))
    data["y"] += (data["q"] >= 0) * (3 * data["q"] - 3)
    assert "seems to vary along the score" in words(anchored(data))
    assert "answers conflict" in words(anchored(data, variation=0))


def test_individual_effects_average_to_the_anchored_estimate():
    result = anchored()
    assert result.ite("spline").effect(DATA[TREATED]).mean() == pytest.approx(result.estimate)


def test_maketables_takes_the_effect_at_the_cutoff():
    result = anchored()
    table = maketables.ETable([result.at_cutoff(), result]).df.to_string()
    assert "At the cutoff" in table and f"{result.at_cutoff().estimate:.3f}" in table


@pytest.mark.slow
def test_the_core_gives_the_fit_and_its_gradient(x64):
    y, _, z, q = arrays(DATA)
    others = z, z, q

    def low_end(y, variation):
        found = core.robust_att(y, *others, method="anchored", variation=variation)
        return found.conf_low, found

    (_, found), slopes = quick_jit(jax.value_and_grad(low_end, (0, 1), has_aux=True))(y, 2.0)
    expected = figures(anchored(variation=2))
    assert [found.estimate, found.conf_low, found.conf_high] == pytest.approx(expected, abs=1e-8)
    step = np.random.default_rng(0).normal(size=900)
    ends = [
        anchored(DATA.assign(y=y + size * step), variation=2 + size).confint()[0]
        for size in (-1e-5, 1e-5)
    ]
    assert slopes[0] @ step + slopes[1] == pytest.approx(np.diff(ends)[0] / 2e-5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"absorb": "level", "cluster": "g"}])
def test_both_bootstraps_match_the_interval(options):
    result = anchored(sj.simulate(900, "constant", 0).join(DATA[["level", "g"]]), **options)
    for kind in ("pairs", "wild"):
        found = result.bootstrap(600, kind).confint()
        assert found == pytest.approx(result.confint(), abs=0.6 * result.std_error)


@pytest.mark.slow
def test_the_sampling_error_at_the_cutoff_is_real():
    hits = []
    for seed in range(200):
        data = sj.simulate(1000, "nonlinear", seed)
        low, high = anchored(data).at_cutoff().confint(0.2)
        hits.append(low < 1 < high)
    assert_rate(hits, 0.8)

"""Scores in tenths give what whole points give, however the cutoff is taken from them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._data import ties

from helpers import confounded, figures, fit

RULES = {
    "by site": {"score": "q", "cutoff": "c"},
    "subtracted": {"score": "q - c"},
    "subtracted beforehand": {"score": "s"},
}


def marks(points_a_unit, dtype="float64"):
    data = confounded(4000)
    data["c"] = np.array([15, 16, 23])[data["g"] % 3]
    data["q"] = np.round(3 * data["q"]).clip(-15, 15) + data["c"]
    data["y"] += 0.2 * (data["q"] - data["c"])
    data[["q", "c"]] = (data[["q", "c"]] / points_a_unit).astype(dtype)
    return data.assign(s=data["q"] - data["c"])


def answers(data, rule, unit):
    result = fit(data, covariates="a + b + z", score_covariates=None, method="adaptive", **rule)
    choice = result.best_cutoff(2.0)
    chosen = choice.tidy().query("chosen").iloc[0]
    assert result.shift_cutoff(chosen["shift"]).n_rows == chosen["n.rows"] > 0
    new = data["c"].astype(float) + 3 / unit
    moved = fit(data.assign(new=new), covariates="a + b + z", score_covariates=None, **rule)
    points = sj.plot_data(data, "y", **rule).collections
    plt.close("all")
    return [
        *figures(result),
        *result.effect_by_score(10)["n.treated"],
        result.diagnostics().bunching_p_value,
        result.shift_cutoff(3 / unit).n_rows,
        moved.move_cutoff("new" if "cutoff" in rule else 3 / unit).n_rows,
        sum(len(each.get_offsets()) for each in points),
    ]


@pytest.mark.parametrize(
    ("rule", "unit", "dtype"),
    [
        *((rule, 10, "float64") for rule in RULES),
        *((rule, 12, "float64") for rule in ("by site", "subtracted")),
        *((rule, 10, "float32") for rule in ("by site", "subtracted")),
    ],
)
def test_fractions_give_what_whole_points_give(rule, unit, dtype):
    expected = answers(marks(1), RULES[rule], 1)
    assert answers(marks(unit, dtype), RULES[rule], unit) == pytest.approx(expected, rel=1e-6)


def test_an_expression_is_at_its_cutoff_where_exact_arithmetic_puts_it():
    whole = fit(marks(1), score="q - c", cutoff=2, covariates="a", score_covariates="z")
    tenths = fit(marks(10), score="q - c", cutoff=0.2, covariates="a", score_covariates="z")
    assert tenths.n_treated == whole.n_treated


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [30, 100_000])
def test_continuous_scores_are_left_exactly_as_they_are(dtype, n):
    score, cutoff = np.random.default_rng(0).normal(5, 1, (2, n)).astype(dtype).astype(float)
    np.testing.assert_array_equal(ties.difference(score, cutoff), score - cutoff)


def test_no_row_changes_sides_and_a_wild_score_ties_no_others():
    score = np.array([0.1, 0.2, 0.1 + 0.2, 0.3, 0.4, 0.7, np.nan])
    found = ties.difference(score, 0.3)
    np.testing.assert_array_equal(found, [-0.2, -0.1, score[2] - 0.3, 0, 0.1, 0.4, np.nan])
    wild = np.append(np.arange(50) / 10, [1e15, 2e15])
    assert len(pd.unique(ties.difference(wild, 0.3))) == 52


def test_the_plot_of_the_data_warns_of_float32_scores_at_the_cutoff():
    data = marks(10, "float32")
    with pytest.warns(sj.DataWarning, match="only by float32 rounding"):
        sj.plot_data(data, "y", "q", cutoff=2.3)


def test_covariates_that_add_up_to_a_float32_score_are_refused_with_cutoffs_by_site():
    data = confounded().assign(site=lambda d: d["g"] % 3, c=lambda d: d["site"] / 4)
    data["q"] = (data["a"] + data["z"]).astype("float32")
    with pytest.raises(sj.DataError, match="determine the score"):
        sj.fit(data, "y", "q", "a + z", cutoff="c", absorb="site", method="adaptive")


def test_clustered_controls_with_one_score_give_one_answer_in_any_units():
    data = marks(1).assign(near=lambda d: d["s"].abs() <= 1)
    data["y"] += np.sin(data["g"])
    options = {"score": "s", "subset": "near", "cluster": "g", "method": "adaptive"}
    options["score_covariates"] = None
    first, *others = (
        figures(fit(data.assign(s=data["s"] / unit), covariates="a + b + z", **options))
        for unit in (1, 10, 7, 3)
    )
    np.testing.assert_allclose(others, [first] * 3, rtol=1e-8)

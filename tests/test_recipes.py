"""The recipes of docs/recipes.md, run as they are printed on many samples. The effect is 1."""

import functools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import sattjax as sj

PAGE = Path(__file__).parent.parent / "docs" / "recipes.md"
SAMPLES = 20
PERIOD, CUTOFFS = "An earlier period", "Several cutoffs"
SCORES, MAP = "Two scores that must both pass", "A boundary on a map"

pytestmark = pytest.mark.docs


def code_of(section):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```$", section, re.S | re.M))
    return compile(code, PAGE.name, "exec")


@functools.cache
def runs(title):
    """The variables that a recipe leaves behind, on each sample."""
    opening, *sections = PAGE.read_text(encoding="utf-8").split("\n## ")
    (section,) = (text for text in sections if text.startswith(title))
    found = []
    for seed in range(SAMPLES):
        names = {}
        exec(code_of(opening), names)
        names.update(rng=np.random.default_rng(seed), show=lambda name, result: None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Some samples warn by chance.
            exec(code_of(section), names)
        found.append(names)
    return found


def n_covering(results):
    return sum(low < 1 < high for low, high in (result.confint() for result in results))


def median_width(results):
    return np.median([np.diff(result.confint()) for result in results])


def bias_in_standard_errors(results):
    estimates = np.array([result.estimate for result in results])
    return (estimates.mean() - 1) / (estimates.std(ddof=1) / np.sqrt(len(estimates)))


def refit(title, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [sj.fit(run["students"], *args, **options) for run in runs(title)]


def assert_sound(results):
    # With 95% coverage, four misses in 20 have a chance of 1.6%.
    assert n_covering(results) >= SAMPLES - 3
    assert abs(bias_in_standard_errors(results)) < 3.5


@pytest.mark.parametrize(
    ("title", "name"),
    [
        (PERIOD, "both_years"),
        (CUTOFFS, "regions"),
        (CUTOFFS, "between"),
        (SCORES, "by_maths"),
        (MAP, "inside"),
    ],
)
def test_the_interval_holds_the_truth_and_is_narrow_enough_to_use(title, name):
    fits = [run[name] for run in runs(title)]
    assert_sound(fits)
    assert median_width(fits) < 0.75


def test_one_period_alone_takes_part_of_the_bend_for_an_effect_and_is_wide():
    alone, both = ([run[name] for run in runs(PERIOD)] for name in ("one_year", "both_years"))
    assert bias_in_standard_errors(alone) > 3.5
    assert median_width(alone) > 2 * median_width(both)


def test_pooling_without_a_level_for_each_group_warns():
    run = runs(CUTOFFS)[0]
    with pytest.warns(sj.DataWarning, match="correlated with the score's residual"):
        sj.fit(run["students"], **run["model"], cutoff="cutoff")


def test_treated_comparison_rows_are_refused_if_treatment_is_recorded():
    run = runs(CUTOFFS)[0]
    students = run["students"].eval("got = test >= cutoff")
    options = {"cutoff": -0.5, "comparison": "region == 'south'", "treatment": "got"}
    with pytest.raises(sj.DataError, match="comparison rows were treated"):
        sj.fit(students, **run["model"], **options)


def test_the_minimum_of_two_scores_is_biased_and_its_robust_interval_is_wider():
    exact = refit(SCORES, "earnings", "lower", "grades + parents", method="smooth")
    assert bias_in_standard_errors(exact) > 3
    minimum, maths = ([run[name] for run in runs(SCORES)] for name in ("by_minimum", "by_maths"))
    assert n_covering(minimum) >= SAMPLES - 3
    assert median_width(minimum) > 1.3 * median_width(maths)


@pytest.mark.parametrize(
    ("score", "other", "option"),
    [
        ("reading", "maths", {"comparison": "maths < 0"}),
        ("maths", "reading", {"subset": "reading >= 0"}),
    ],
)
def test_the_other_ways_with_two_scores_estimate_the_same_effect(score, other, option):
    fits = refit(
        SCORES, "earnings", score, ["grades", "parents", other], method="anchored", **option
    )
    assert [fit.n_treated for fit in fits] == [run["treated"].sum() for run in runs(SCORES)]
    assert_sound(fits)

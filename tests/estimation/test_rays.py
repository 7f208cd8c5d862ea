"""A confidence set that is two rays is shown as two rays."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from helpers import confounded, fit_confounded

pytestmark = pytest.mark.filterwarnings("ignore:The first stage is")
methods = pytest.mark.parametrize("method", ["smooth", "adaptive"])
#: The rule moves the outcome, and take-up hardly at all.
DATA = confounded(2000).assign(took=np.random.default_rng(2).random(2000) < 0.4)
DATA["more"] = -DATA["y"]
BETWEEN = ["excluded.low", "excluded.high"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def weak(method, data=DATA, **options):
    return fit_confounded(data, method=method, treatment="took", fuzzy=True, **options)


def test_the_ends_are_where_the_rule_just_moves_the_outcome_less_so_much_take_up():
    result = weak("smooth")
    low, high = result.tidy(0.1)[BETWEEN].iloc[0]
    assert result.confint(0.1) == (-np.inf, np.inf) and low < 0 < high
    for end in (low, high):
        sharp = fit_confounded(DATA.assign(y=DATA["y"] - end * DATA["took"]), method="smooth")
        assert sharp.p_value == pytest.approx(0.1, rel=0.01)


@methods
def test_zero_is_an_end_at_the_level_of_the_p_value(method):
    result = weak(method, DATA.assign(y=DATA["y"] - 0.7 * (DATA["q"] >= 0)))
    assert 1e-12 < result.p_value < 0.2
    ends = result.tidy(result.p_value * 1.0001)[BETWEEN].iloc[0]
    assert np.abs(ends).min() == pytest.approx(0, abs=1e-3)


@methods
def test_the_summary_and_the_breakdown_value_say_what_the_set_is(method):
    result = weak(method)
    shown = re.search(r"\(-inf, (\S+)\) or \((\S+), inf\)", result.summary())
    np.testing.assert_allclose(
        np.array(shown.groups(), float), result.tidy()[BETWEEN].iloc[0], 0.02
    )
    assert "two rays" in result.summary() and r"\infty" in result.summary().to_latex()
    assert re.search(r"-inf to \S+ or \S+ to inf", repr(result.robust()))
    assert result.robust(result.breakdown()).p_value == pytest.approx(0.05)


def test_the_whole_line_is_still_the_whole_line():
    result = weak("adaptive", DATA.assign(y=DATA["y"] - (DATA["q"] >= 0)))
    assert "(-inf, inf)" in result.summary() and result.breakdown() == 0
    assert "excluded.low" not in result.tidy()


@methods
def test_the_plots_leave_out_what_lies_between_the_rays(method):
    result = weak(method)
    labels = result.plot_sensitivity().get_legend_handles_labels()[1]
    assert "Excluded: the set is two rays" in labels
    assert not any("Includes zero whatever" in label for label in labels)
    assert "Two rays" in result.plot_effect_by_score(bins=2).get_legend_handles_labels()[1]
    for ax in (weak(method, outcome=["y", "more"]).plot(), result.plot_effect_by(DATA["g"] % 2)):
        pieces = np.array(ax.collections[0].get_segments())[..., 0]
        assert len(pieces) == 4 and np.all(pieces[:, 0] < pieces[:, 1])
        assert np.all(pieces.prod(axis=1) > 0)  # None holds zero.


@methods
def test_a_difference_of_groups_is_not_significant_where_its_interval_is_the_whole_line(method):
    """One group's first stage is weak, but to first order its ratio has next to no error."""
    high, draw = DATA["a"] > 0, np.random.default_rng(0).random(len(DATA))
    took = 1.0 * (draw < 0.1 + np.where(high, 0.8, 0.02) * (DATA["q"] >= 0))
    data = DATA.assign(took=took, y=0.01 * DATA["y"] + took * np.where(high, 3, 0))
    result = weak(method, data)

    def difference(alpha):
        return result.effect_by(high, alpha, versus=False).iloc[0]

    p_value = difference(0.05)["p.value"]
    assert 0.01 < p_value < 0.9
    assert np.isinf(difference(0.99 * p_value)["conf.low"])
    assert difference(1.01 * p_value)["conf.low"] > 0

"""What each figure of a fit shows, and that it stays readable."""

import io
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import confounded, fit_confounded

DATA = confounded()
EXEMPT = DATA["g"] < 10
WITH_COMPARISON = DATA.assign(y=DATA["y"] - EXEMPT * (DATA["q"] >= 0), exempt=EXEMPT)


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def smooth():
    return fit_confounded(DATA, method="smooth")


@pytest.fixture(scope="module")
def robust():
    return fit_confounded(DATA, method="robust")


@pytest.fixture(scope="module")
def compared():
    return fit_confounded(WITH_COMPARISON, method="robust", comparison="exempt")


@pytest.fixture(scope="module")
def bare():
    return sj.fit(WITH_COMPARISON, "y", "q", method="robust", comparison="exempt")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax):
    """The points of each set of error bars."""
    return [container.lines[0].get_xydata().astype(float) for container in ax.containers]


def test_the_drift_plot_shows_a_bend_in_the_comparison_rows():
    data = WITH_COMPARISON.assign(y=WITH_COMPARISON["y"] + 2 * DATA["q"].clip(lower=0))
    ax = fit_confounded(data, method="robust", comparison="exempt").plot_drift(bins=4)
    controls, treated, comparison = drawn(ax)
    assert labels(ax)[-1].startswith("Comparison rows")
    assert np.sign(comparison[:, 0]).tolist() == [-1] * 4 + [1] * 4
    np.testing.assert_allclose(controls[:, 1], comparison[:4, 1], atol=0.5)
    effect = treated[:3, 1] - np.interp(treated[:3, 0], *comparison.T)
    assert effect.mean() == pytest.approx(1, abs=0.2)


def test_comparison_rows_have_no_mirrored_drift_plot(compared):
    with pytest.raises(sj.DataError, match="no model of treated outcomes"):
        compared.plot_drift(estimand="atu")


def test_a_wide_band_does_not_squash_the_points():
    ax = fit_confounded(DATA, method="robust", drift=100).plot_drift()
    heights, (bottom, top) = np.concatenate(drawn(ax))[:, 1], ax.get_ylim()
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.ptp(band) > 5 * np.ptp(heights) > 1.5 * (top - bottom)
    assert bottom < heights.min() and heights.max() < top
    assert "Band runs beyond the axis" in ax.get_legend_handles_labels()[1]


def test_a_band_of_the_usual_width_is_drawn_whole():
    ax = fit_confounded(DATA.assign(y=DATA["y"] - (DATA["q"] >= 0)), method="adaptive").plot_drift()
    band, (bottom, top) = ax.collections[0].get_paths()[0].vertices[:, 1], ax.get_ylim()
    assert bottom < band.min() and band.max() < top


def test_a_note_in_a_legend_has_a_symbol():
    no_effect = DATA.assign(y=DATA["y"] - (DATA["q"] >= 0))
    box = fit_confounded(no_effect, method="adaptive").plot_sensitivity().get_legend()
    symbols = {t.get_text(): h for t, h in zip(box.get_texts(), box.legend_handles, strict=True)}
    assert np.max(symbols["Includes zero whatever the drift"].get_facecolor()) > 0


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_a_long_tail_does_not_crowd_the_points(smooth):
    skewed = fit_confounded(DATA.assign(q=np.exp(DATA["q"])), method="smooth", cutoff=1)
    ax = skewed.plot_drift()
    places = np.concatenate(drawn(ax))
    across = ax.transAxes.inverted().transform(ax.transData.transform(places))[:, 0]
    assert np.ptp(np.quantile(places[:, 0], [0.2, 0.8])) < 0.15 * np.ptp(places[:, 0])
    assert np.ptp(np.quantile(across, [0.2, 0.8])) > 0.4 and 0 < across.min() < across.max() < 1
    assert "compressed" in ax.get_xlabel() and 1 in ax.get_xticks()
    assert smooth.plot_drift().get_xscale() == "linear"


def test_a_fuzzy_fit_says_which_effect_it_shows():
    data = DATA.assign(took=(DATA["q"] >= 0) & (DATA["g"] < 20))
    result = fit_confounded(data, method="smooth", treatment="took", fuzzy=True)
    assert "Eligible: drift plus the effect of eligibility" in labels(result.plot_drift())
    assert result.plot_sensitivity().get_ylabel() == "Effect of took on y"
    assert "of eligibility" in result.plot_cutoffs(cutoffs=[1]).figure.axes[1].get_ylabel()


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_plot_by_score_shows_each_kind_of_interval(smooth, robust, cumulative):
    both = drawn(smooth.plot_effect_by_score(bins=4, cumulative=cumulative))
    for points, flag in zip(both, (False, True), strict=True):
        table = smooth.effect_by_score(4, cumulative=cumulative, robust=flag)
        place = "score.high" if cumulative else "score.mean"
        np.testing.assert_allclose(points, table[[place, "estimate"]])
    (only,) = drawn(robust.plot_effect_by_score(bins=4, cumulative=cumulative))
    np.testing.assert_allclose(only, both[1])


def test_the_cumulative_plot_of_the_ate_counts_bins():
    result = fit_confounded(DATA, method="smooth", estimand="ate")
    ax = result.plot_effect_by_score(bins=4, cumulative=True)
    assert ax.get_xlabel().startswith("Number of bins")
    assert drawn(ax)[0][-1] == pytest.approx([4, result.estimate])


def test_the_sensitivity_plot_speaks_plainly(smooth, robust, bare):
    for result in (smooth, robust):
        ax = result.plot_sensitivity()
        assert f"Includes zero if the drift is {result.breakdown():.3g} times or more" in labels(ax)
        assert "Conventional 95% interval" in labels(ax)
        assert drawn(ax)[0][0, 1] == pytest.approx(smooth.estimate)
    assert not bare.plot_sensitivity().containers
    nothing = fit_confounded(DATA.assign(y=DATA["y"] - smooth.estimate * (DATA["q"] >= 0)))
    assert "Includes zero whatever the drift" in labels(nothing.plot_sensitivity())


def test_the_plot_of_cutoffs_shows_means_and_leads_with_the_fits_own_kind(smooth, robust, bare):
    totals, means = robust.plot_cutoffs(cutoffs=[-0.5, 0.5]).figure.axes
    for line, flag in enumerate((True, False)):
        moves = [smooth.move_cutoff(new, flag) for new in (-0.5, 0.5)]
        assert totals.lines[line].get_ydata()[::2] == pytest.approx([m.total for m in moves])
        assert means.lines[line].get_ydata()[::2] == pytest.approx([m.estimate for m in moves])
    assert labels(totals)[0].startswith("Robust")
    assert labels(bare.plot_cutoffs()) == ["Robust, with 95% interval", "Present cutoff"]


@pytest.mark.parametrize("layout", [None, "constrained", "tight", "by hand"])
def test_the_plot_of_cutoffs_stays_in_the_place_of_the_given_axes(smooth, layout):
    figure = plt.figure(figsize=(12, 4), layout=None if layout == "by hand" else layout)
    if layout == "by hand":
        ax, other = figure.add_axes((0.1, 0.1, 0.4, 0.8)), figure.add_axes((0.6, 0.1, 0.3, 0.8))
    else:
        ax, other = figure.subplots(1, 2)
    assert smooth.plot_cutoffs(ax, cutoffs=[0.5]) is ax
    figure.savefig(io.BytesIO(), dpi=30)
    totals, means, neighbour = (each.get_position() for each in (ax, figure.axes[-1], other))
    assert totals.x1 < means.x0 and means.x1 < neighbour.x0


def test_overlap_and_balance_tell_comparison_rows_apart(compared):
    controls = (~EXEMPT & (DATA["q"] < 0)).sum()
    assert {f"Controls ({controls:,})", "Comparison rows (1,000)"} < {
        *labels(compared.plot_overlap())
    }
    table = compared.balance().set_index("term")
    assert table.loc["a", "mean.comparison"] == pytest.approx(DATA["a"][EXEMPT].mean())
    assert table.loc[["a", "b", "(comparison)"], "smd.after"].abs().max() < 1e-9
    assert labels(compared.plot_balance()) == ["Before weighting", "After weighting"]


def test_without_covariates_there_is_no_overlap_or_balance(bare, compared, robust):
    for call in (bare.plot_overlap, bare.balance, bare.plot_balance):
        with pytest.raises(sj.DataError, match="no covariates"):
            call()
    found = bare.diagnostics()
    assert np.isnan([found.score_r2, found.share_outside, found.distance_max]).all()
    table = found.tidy().set_index("term")
    assert table["description"][table["value"].isna()].str.endswith(")").all()
    assert "no covariates" in table.loc["score_r2", "description"] and "no covariates" in repr(
        found
    )
    assert 0 < table.loc["parallel_p_value", "value"] <= 1 and compared.diagnostics().score_r2 > 0.6
    assert "parallel_p_value" not in set(robust.diagnostics().tidy()["term"])


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize(("n_treated", "bins"), [(30, 6), (12, 4)])
def test_the_drift_plot_has_its_bins_with_few_rows(n_treated, bins):
    few = pd.concat([DATA[DATA["q"] < 0][:30], DATA[DATA["q"] >= 0][:n_treated]])
    ax = fit_confounded(few, method="robust").plot_drift(bins=bins)
    assert [len(points) for points in drawn(ax)] == [bins, bins]


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_a_heap_of_scores_does_not_take_in_the_drift_plots_other_bins():
    ax = fit_confounded(DATA.assign(q=DATA["q"].clip(upper=0.2)), method="robust").plot_drift(
        bins=4
    )
    assert drawn(ax)[1][:, 0] == pytest.approx([0.1, 0.2], abs=0.02)


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize("step", [1, 0.5, 0.3])
@pytest.mark.parametrize("explains", ["I(z > 0)", "np.round(z)"])
def test_a_discrete_score_draws_no_comb(step, explains):
    data = DATA.assign(q=step * np.floor(DATA["q"] / step))
    ax = fit_confounded(data, method="smooth", score_covariates=explains).plot_overlap()
    density = ax.patches[0].get_data().values + ax.patches[2].get_data().values
    inner, neighbours = density[1:-1], np.minimum(density[:-2], density[2:])
    assert np.max(neighbours - inner) < 0.15 * density.max()


@pytest.mark.parametrize("size", [None, (6.4, 4.8), (4, 3)])
def test_a_long_legend_stays_inside_the_figure(size):
    data = DATA.assign(took=(DATA["q"] >= 0) & (DATA["g"] < 20))
    result = fit_confounded(data, method="smooth", treatment="took", fuzzy=True)
    ax = result.plot_overlap(size and plt.subplots(figsize=size)[1])
    ax.figure.canvas.draw()
    assert all(ax.figure.bbox.contains(*p) for p in ax.get_legend().get_window_extent().corners())


@pytest.mark.parametrize(("scale", "cutoff"), [(3000, 125_000), (0.001, 0), (0.003, 0.5)])
@pytest.mark.parametrize("width", [9.6, 6.4])
def test_the_ticks_of_cutoffs_do_not_collide(scale, cutoff, width):
    data = DATA.assign(q=scale * DATA["q"] + cutoff)
    _, ax = plt.subplots(figsize=(width, 4), layout="constrained")
    fit_confounded(data, method="smooth", cutoff=cutoff).plot_cutoffs(ax).figure.canvas.draw()
    for panel in ax.figure.axes:
        left, right = panel.get_xlim()
        shown = [
            text for text in panel.get_xticklabels() if left <= text.get_position()[0] <= right
        ]
        boxes = [text.get_window_extent() for text in shown]
        assert len(boxes) > 1 and all(b.x0 - a.x1 > 6 for a, b in itertools.pairwise(boxes))


def test_the_forest_plot_names_the_units_of_its_axis_and_of_its_figures():
    ax = fit_confounded(DATA, outcome=["y", "1000 * y"], method="robust").plot()
    assert "standard deviations" in ax.get_xlabel()
    assert "In the outcome's\nown units" in [text.get_text() for text in ax.texts]

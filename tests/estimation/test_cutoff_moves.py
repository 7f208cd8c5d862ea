"""Moving the cutoff: which rows move, which are left out, and shifts."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sattjax as sj
from sattjax._estimation.cutoffs import cutoff_curves
from sattjax._runtime import backend

from helpers import confounded, discrete, figures, fit, fit_confounded

DATA = confounded()
Q = DATA["q"]
IN_BAND = (Q >= -0.5) & (Q < 0)
LOST = np.random.default_rng(1).random(3000) < 0.6


def smooth(data=DATA, **options):
    return fit_confounded(data, **{"method": "smooth", **options})


def text_of(ax):
    return " ".join(ax.get_xlabel().split())


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA.assign(y=DATA["y"].mask(LOST)), {}),
        (DATA.assign(a=DATA["a"].mask(LOST)), {}),
        (DATA, {"subset": ~LOST}),
        (DATA.assign(g=np.where(LOST, 100 + np.arange(3000), DATA["g"])), {"absorb": "g"}),
    ],
)
def test_rows_outside_the_estimate_are_counted(data, options):
    result = smooth(data, **options)
    move, more = result.move_cutoff(-0.5), (IN_BAND & LOST).sum()
    assert (move.n_rows, move.n_left_out) == ((IN_BAND & ~LOST).sum(), more)
    assert move.total == pytest.approx(move.n_rows * move.estimate)
    assert f"{more} more rows" in repr(move) and "The total leaves them out" in repr(move)
    assert move.tidy()["n.left.out"][0] == result.shift_cutoff(-0.5).n_left_out == more
    label = text_of(result.plot_cutoffs(cutoffs=[-0.5]))
    assert f"{more} more rows would move at -0.5" in label and "totals leave them out" in label


def test_nothing_is_said_where_no_row_is_left_out():
    result = smooth()
    assert result.move_cutoff(-0.5).n_left_out == 0 and "leave" not in repr(result.move_cutoff(1))
    assert text_of(result.plot_cutoffs(cutoffs=[-0.5])) == "New cutoff of q"


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_a_column_of_new_cutoffs_counts_them_while_the_data_are_at_hand(tmp_path):
    data = DATA.assign(y=DATA["y"].mask(LOST), new=np.where(DATA["g"] < 15, 0.3, 0.6))
    data.loc[:49, "q"] = np.nan
    result, moved = smooth(data), data.eval("0 <= q < new")
    assert result.move_cutoff("new").n_left_out == (moved & LOST).sum()
    result.save(tmp_path / "fit.sattjax", columns=["new"])
    loaded = sj.load(tmp_path / "fit.sattjax")
    assert loaded.move_cutoff(0.3).n_left_out == result.move_cutoff(0.3).n_left_out > 0
    assert loaded.move_cutoff("new").n_left_out is None
    assert "may lose it too" in repr(loaded.move_cutoff("new"))


def test_trimmed_rows_are_counted_too():
    with pytest.warns(sj.DataWarning, match="leave them out"):
        move = smooth(trim=0.1).move_cutoff(2)
    assert move.n_left_out > 0 and move.n_rows + move.n_left_out == Q.between(0, 2).sum()


def test_float32_scores_at_a_new_cutoff_warn():
    result = smooth(DATA.assign(q=Q.round(1).astype(np.float32)))
    for call in (
        result.move_cutoff,
        result.shift_cutoff,
        lambda c: result.plot_cutoffs(cutoffs=[c]),
    ):
        with pytest.warns(sj.DataWarning, match=f"float32 rounding in {(Q.round(1) == 0.7).sum()}"):
            call(0.7)
    assert result.move_cutoff(0.5).n_rows == Q.round(1).between(0, 0.4).sum()


@pytest.fixture(scope="module", params=[">=", ">", "<=", "<"])
def by_row(request):
    """Scores and cutoffs in tenths, and the fit of them as decimals."""
    tenths = pd.DataFrame({"cut": DATA["g"] % 7 + 1})
    tenths["q"] = (10 * Q).round() + tenths["cut"]
    data = DATA.assign(q=tenths["q"] / 10, cut=tenths["cut"] / 10)
    return tenths, request.param, smooth(data, cutoff="cut", treated=request.param)


@given(by=st.integers(-9, 9).filter(bool))
def test_a_shift_moves_the_rows_that_exact_arithmetic_would(by_row, by):
    tenths, rule, result = by_row
    moved = tenths.eval(f"q {rule} cut") != tenths.eval(f"q {rule} cut + {by}")
    assert result.shift_cutoff(by / 10).n_rows == moved.sum()


@pytest.mark.parametrize("robust", [False, True])
def test_a_shift_is_a_move(robust):
    result = smooth(DATA.assign(q=5 - Q), cutoff=5, treated="<=")
    shifted, moved = result.shift_cutoff(-0.4, robust), result.move_cutoff(4.6, robust)
    assert (shifted.total, *figures(shifted)) == (moved.total, *figures(moved))


def test_dates_shift_by_calendar_days():
    days, own = (30 * Q).round(), DATA["g"] % 3

    def dated(offset):
        dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(offset, unit="D")
        return dates.dt.tz_localize("America/New_York")  # Summer time began on 14 March.

    result = smooth(DATA.assign(q=dated(days + own), cut=dated(own)), cutoff="cut")
    for by in (30, datetime.timedelta(30), pd.Timedelta(days=30), np.timedelta64(30, "D")):
        assert result.shift_cutoff(by).n_rows == days.between(0, 29).sum()
    curve = result.plot_cutoffs(cutoffs=[pd.Timedelta(days=30)]).lines[0]
    assert curve.get_xydata()[1] == pytest.approx([30, result.shift_cutoff(30).total])
    with pytest.raises(sj.DataError, match="shift_cutoff"):
        result.move_cutoff(30)
    for by in ("2021-04-01", datetime.date(2021, 4, 1), np.timedelta64(1, "M"), pd.NaT):
        with pytest.raises(sj.DataError, match="days or a timedelta"):
            result.shift_cutoff(by)


def test_a_shift_must_be_a_number():
    result = smooth()
    for by in ("a", None, True, np.inf, [1, 2], datetime.timedelta(1)):
        with pytest.raises(sj.DataError, match="shift must be"):
            result.shift_cutoff(by)
    with pytest.raises(sj.DataError, match="must be a list"):
        result.plot_cutoffs(cutoffs=0.5)


def test_the_robust_method_allows_for_drift_without_a_flag():
    wanted, result = smooth().move_cutoff(1, robust=True), smooth(method="robust")
    for move in (result.move_cutoff(1), result.shift_cutoff(1), result.move_cutoff(1, True)):
        assert move.term == wanted.term and move.term.endswith(", robust")
        assert figures(move) == pytest.approx(figures(wanted), abs=1e-10)
    wider = smooth(method="robust", drift=3).move_cutoff(1)
    assert np.ptp(wider.confint()) > np.ptp(wanted.confint())


@pytest.mark.parametrize("options", [{}, {"cluster": "g", "weights": "w"}, {"method": "robust"}])
def test_the_curves_equal_the_single_moves(options):
    data = DATA.assign(w=1 + DATA["g"] % 4)
    result = fit_confounded(data, **options)
    with backend.host_scope():
        shifts, moves = cutoff_curves(result._analysis, None)
    single = smooth(data) if options.get("method") else result
    assert len(shifts) == 12
    for kind, found in moves.items():
        for shift, move in list(zip(shifts, found, strict=True))[::3]:
            alone = single.move_cutoff(shift, kind == "robust")
            assert (move.total, *figures(move)) == pytest.approx(
                (alone.total, *figures(alone)), abs=1e-9
            )


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize("options", [{}, {"trim": 0.05, "weights": "w"}, {"split": "single"}])
def test_rings_add_up_where_matches_tie(options):
    result = fit(discrete(1500, 0).assign(w=1 + np.arange(1500) % 3), **options)
    cutoffs = [-3.5, -2.5, -1.5, 0.5, 1.5, 2.5, 2.7]
    with backend.host_scope():
        moves = cutoff_curves(result._analysis, cutoffs)[1]["conventional"]
    for cutoff, move in zip(cutoffs, moves, strict=True):
        assert figures(move) == pytest.approx(figures(result.move_cutoff(cutoff)), abs=1e-10)

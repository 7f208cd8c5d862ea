"""Figures of how the effect varies: with the score, between groups, and with the cutoff."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._data.settings import Settings
from .._errors import filter_warnings, plural
from .._estimation import anchoring, groups
from .._estimation.analysis import Analysis
from .._estimation.best_cutoff import Choice
from .._estimation.contrasts import Contrast
from .._estimation.cutoffs import CutoffMove, cutoff_curves
from .._estimation.estimator import Estimator
from .axes import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    between_rays,
    compress_tails,
    effect_label,
    few_ticks,
    hollow,
    horizontal_intervals,
    keep_in_view,
    label_scores,
    legend,
    level,
    mark_beyond,
    points,
    prepare,
    rug,
    score_axis,
    split,
    upright_label,
    usual_ends,
    zero_line,
)
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The characters of a group's name that a plot shows.
_LONGEST_NAME = 40


def effect_by_score(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, cumulative: bool, jointly: bool
) -> "Axes":
    """Effects against the score, with each kind of interval. The fit's own is first.

    A hollow point is a bin that lacks overlap.
    """
    options = {"cumulative": cumulative, "jointly": jointly, "test": False}
    tables = {
        kind: groups.effect_by_score(analysis, estimator, bins, alpha, **options)
        for kind, estimator in _kinds(analysis).items()
    }
    return draw_bins(analysis, tables, ax, alpha, cumulative=cumulative, jointly=jointly)


def draw_bins(
    analysis: Analysis, tables: dict[str, pd.DataFrame], ax: "Axes | None", alpha: float, *,
    cumulative: bool, jointly: bool, has_rug: bool = True,
) -> "Axes":  # fmt: skip
    """Draw a table of ``groups.effect_by_score`` for each kind of interval.

    The rug shows single rows' scores.
    """
    study, ax, whole = analysis.study, prepare(ax), analysis.contrast
    cutoff, label = score_axis(study.settings)
    # The ATE's bins grow on either side in turn, so no score says how far they reach.
    by_count = cumulative and study.settings.estimand == "ate"
    places = [
        1 + np.arange(len(table)) if by_count else _places(table, cutoff, cumulative)
        for table in tables.values()
    ]
    ax.axhline(whole.estimate, color=GREEN, linewidth=1.2, label=whole.term)
    if not by_count:
        ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1, label="Cutoff")

    styles: list[dict[str, Any]] = [
        {"color": BLUE},
        {"color": ORANGE, "nudged": True, "markersize": 4, "linewidth": 1},
    ]
    essential, ends = [0.0, whole.estimate], []
    for place, (name, table), style in zip(places, tables.items(), styles, strict=False):
        figures = table["estimate"], table["conf.low"], table["conf.high"]
        between = between_rays(table)
        points(ax, place, *figures, between=between, label=_label(name, alpha, jointly), **style)
        essential += [*figures[0], *usual_ends(*figures).ravel(), *between.ravel()]
        ends += [*figures[1], *figures[2]]
    own = next(iter(tables.values()))
    hollow(ax, places[0][own["weak.overlap"]], own["estimate"][own["weak.overlap"]])
    zero_line(ax)
    keep_in_view(ax, essential, ends)

    if by_count:
        ax.set_xlabel(f"Number of bins of {plot_label(study.settings.score)}, nearest first")
        ax.locator_params("x", integer=True)
    else:
        shares, averaged = np.linspace(0.0025, 0.9975, 200), ~np.isnan(analysis.difference)
        shown = study.quantile(groups.scores(study), averaged, shares, "lower")
        # A long tail of the rug alone would only push the bins together.
        is_near = np.abs(shown - cutoff) <= 1.2 * np.abs(places[0] - cutoff).max()
        rug(ax, shown[is_near & has_rug])
        compress_tails(ax, places[0], cutoff)
        label_scores(ax, label, places[0], cutoff)
    effect = effect_label(study.settings)
    ax.set_ylabel(f"{effect}\n(mean from the cutoff up to here)" if cumulative else effect)
    legend(ax, 2)
    return ax


def _kinds(analysis: Analysis) -> dict[str, Estimator]:
    """Each kind of interval, with its estimator. The fit's own is first."""
    shown = analysis.estimator, *analysis.estimator.cross_checks
    return {estimator.method.kind.capitalize(): estimator for estimator in shown}


def _label(kind: str, alpha: float, jointly: bool) -> str:
    return f"{kind}, with {'joint ' * jointly}{level(alpha)} interval"


def effect_by(
    analysis: Analysis,
    column: Any,
    ax: "Axes | None",
    alpha: float,
    versus: Any,
    jointly: bool,
    at_cutoff: bool = False,
) -> "Axes":
    """Each group's effect or its difference from another's, with each kind of interval.

    A cross is a group that has no interval, which a bare point would show as the most precise.
    """
    tables: dict[str, pd.DataFrame] = {}
    kinds = {"At the cutoff": analysis.estimator} if at_cutoff else _kinds(analysis)
    for kind, estimator in kinds.items():
        with filter_warnings("ignore") if tables else contextlib.nullcontext():  # Warn once.
            tables[kind] = groups.effect_by(
                analysis, estimator, column, alpha, versus, jointly, at_cutoff
            )
    whole = anchoring.at_cutoff(analysis) if at_cutoff else None
    return draw_groups(analysis, column, tables, ax, alpha, versus, jointly, whole)


def draw_groups(
    analysis: Analysis, column: Any, tables: dict[str, pd.DataFrame], ax: "Axes | None",
    alpha: float, versus: Any, jointly: bool, whole: Contrast | None = None,
) -> "Axes":  # fmt: skip
    """Draw a table of ``groups.effect_by`` for each kind of interval."""
    settings, own = analysis.study.settings, next(iter(tables.values()))
    ax = prepare(ax, height=min(1.5 + len(own) * (0.14 + 0.1 * len(tables)), 60))
    heights, essential = {str(term): i for i, term in enumerate(own["term"])}, [0.0]
    if versus is None:
        whole = whole or analysis.contrast
        ax.axvline(whole.estimate, color=GREEN, linewidth=1.2, label=whole.term)
    for table in tables.values():
        ends = usual_ends(table["estimate"], table["conf.low"], table["conf.high"])
        essential += [*table["estimate"], *ends.ravel(), *between_rays(table).ravel()]
    left, right = np.nanmin(essential), np.nanmax(essential)
    left, right = np.array([left, right]) + 0.06 * ((right - left) or 1) * np.array([-1, 1])
    for number, (kind, table) in enumerate(tables.items()):
        table = table[table["term"].map(str).isin(heights)]
        colour, nudge = (BLUE, ORANGE)[number], 0.3 * number - 0.15 * (len(tables) - 1)
        place = np.array([heights[str(term)] for term in table["term"]]) + nudge
        label = _label(kind, alpha, jointly)
        estimate, bare = table["estimate"].to_numpy(), table["conf.low"].isna().to_numpy()
        ax.plot(
            estimate[~bare], place[~bare], "os"[number], color=colour, markersize=5, label=label
        )
        if np.isfinite(estimate[bare]).any():
            once = None if number else "Too few for an interval"
            ax.plot(estimate[bare], place[bare], "x", color=GREY, markersize=5, label=once)
        low, high = table["conf.low"], table["conf.high"]
        horizontal_intervals(ax, place, low, high, (left, right), colour, between_rays(table))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    sizes = own["n.treated"] + own.get("n.untreated", 0)
    ticks = [f"{_group_name(a)}, n = {b:,}" for a, b in zip(own["term"], sizes, strict=True)]
    ax.set_yticks(range(len(own)), ticks)
    effect = effect_label(settings).replace("\n", " ")
    name = plot_label(analysis.column(column, "column").name)
    ax.set(
        xlim=(left, right),
        ylim=(len(own) - 0.5, -0.5),
        xlabel=effect
        if versus is None
        else f"{effect},\nminus that where {name} is {_group_name(versus)}",
        ylabel=name,
    )
    few_ticks(ax)
    legend(ax, 2)
    return ax


def _group_name(label: Any) -> str:
    """Cut short if it is long. A code that was stored as a float is shown as the whole number."""
    name = str(label).removesuffix(".0") if isinstance(label, float) else str(label)
    return plot_label(name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}...")


def _places(table: pd.DataFrame, cutoff: float, cumulative: bool) -> np.ndarray:
    """Each bin's mean score or, if it holds the nearer bins too, its farthest."""
    if not cumulative:
        return table["score.mean"].to_numpy()
    low, high = table["score.low"], table["score.high"]
    return np.where(high - cutoff >= cutoff - low, high, low)


def cutoffs(
    analysis: Analysis, ax: "Axes | None", new: Sequence[Any] | None, alpha: float
) -> "Axes":
    """The change in the outcome's total, and beside it the mean effect on the rows moved.

    Returns the axes of the totals.
    """
    settings, alpha = analysis.study.settings, check_alpha(alpha)
    shifts, moves = cutoff_curves(analysis, new)
    totals = prepare(ax, height=4.4, width=9.6)
    means = split(totals)
    cutoff, score = score_axis(settings)
    places, present = cutoff + np.array(shifts), int(np.searchsorted(shifts, 0))
    for colour, (kind, found) in zip((BLUE, ORANGE), moves.items(), strict=False):
        label = f"{kind.capitalize()}, with {level(alpha)} interval"
        total = np.reshape([(m.total, *m.total_confint(alpha)) for m in found], (-1, 3))
        mean = np.reshape([(m.estimate, *m.confint(alpha)) for m in found], (-1, 3))
        # At the present cutoff no row moves, so the total is zero and there is no mean.
        at = np.insert(places, present, cutoff)
        _curve(totals, at, np.insert(total, present, 0, axis=0), colour, label)
        _curve(means, at, np.insert(mean, present, np.nan, axis=0), colour, label)
        means.vlines(places, mean[:, 1], mean[:, 2], colour, linewidth=0.8, alpha=0.5)

    for panel in (totals, means):
        zero_line(panel)
        panel.axvline(cutoff, color=GREY, linestyle="--", linewidth=1, label="Present cutoff")
    means.set_xlim(totals.get_xlim())
    few_ticks(totals)
    few_ticks(means)
    outcome, xlabel = plot_label(settings.outcome), _new_cutoff_label(settings, score)
    cause = " of eligibility" if settings.fuzzy else ""
    caveats = _left_out(places, next(iter(moves.values())))
    totals.set_xlabel("\n".join([xlabel, *caveats]))
    totals.set_ylabel(upright_label("Change in the total of", outcome))
    means.set(xlabel=xlabel, ylabel=f"Mean effect{cause} on {outcome}\namong the rows moved")
    legend(totals, 1)
    return totals


def net_gain(settings: Settings, choice: Choice, ax: "Axes | None") -> "Axes":
    """The net gain of each candidate cutoff, in a band that holds for all of them at once."""
    ax, table, (cutoff, score) = prepare(ax), choice.table, score_axis(settings)
    places, figures = cutoff + table["shift"].to_numpy(), table[["gain", "conf.low", "conf.high"]]
    _curve(ax, places, figures.to_numpy(), BLUE, f"Net gain, with joint {level(choice.alpha)} band")
    chosen, verdict = table["chosen"].to_numpy(), "Chosen: highest lower bound"
    if table["shift"][chosen].item() == 0:
        verdict = "Kept: no lower bound is above zero"
    ax.plot(places[chosen], table["gain"][chosen], "o", color=ORANGE, zorder=4, label=verdict)
    ax.vlines(places[chosen], table["conf.low"][chosen], table["conf.high"][chosen], ORANGE)
    ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1, label="Present cutoff")
    zero_line(ax)
    # The furthest cutoffs and their band, which are mostly guesses, would flatten a chosen move.
    moved = table["n.rows"][chosen].item()
    near = table["n.rows"] <= (max(table["n.rows"].median(), moved) if moved else np.inf)
    keep_in_view(ax, [*table["gain"][near], *figures[chosen].iloc[0]], figures)
    mark_beyond(ax, places, table["gain"].to_numpy())
    compress_tails(ax, places, cutoff)
    label_scores(ax, _new_cutoff_label(settings, score), places, cutoff)
    ax.set_ylabel(upright_label("Net gain in the total of", plot_label(settings.outcome)))
    legend(ax, 2)
    return ax


def _new_cutoff_label(settings: Settings, score: str) -> str:
    if isinstance(settings.cutoff, str):
        return f"Shift of every row's cutoff of {plot_label(settings.score)}"
    return f"New cutoff of {score}"


def _curve(ax: "Axes", places: np.ndarray, figures: np.ndarray, colour: str, label: str) -> None:
    """``figures`` has a row of the estimate and its interval for each place."""
    estimate, low, high = figures.T
    on_top = not ax.lines  # The fit's own curve comes first, and the other may coincide with it.
    ax.plot(places, estimate, color=colour, marker=".", label=label, zorder=2 + on_top)
    ax.fill_between(places, low, high, color=colour, alpha=0.17, linewidth=0)


def _left_out(places: np.ndarray, moves: list[CutoffMove]) -> list[str]:
    """Lines that say how many more rows would move than the totals count, at the two ends."""
    if any(move.n_left_out is None for move in moves):
        return ["More rows may move than are in the estimate.", "The totals leave them out."]
    ends = sorted({0, len(moves) - 1}) if moves else []
    counts = [
        f"{plural(more, 'more row')} would move at {places[i]:.6g} ({moves[i].n_rows:,} counted)."
        for i in ends
        if (more := moves[i].n_left_out)
    ]
    return [*counts, "The totals leave them out."] if counts else []

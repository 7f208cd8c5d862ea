"""Figures of how the effect varies: with the score, between groups, and with the cutoff."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_alpha, check_flag
from .._estimation.analysis import Analysis
from .._estimation.cutoffs import CutoffMove, cutoff_curves
from .._estimation.groups import by_score
from .._phrases import plural
from .axes import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    compress_tails,
    effect_label,
    few_ticks,
    hollow,
    keep_in_view,
    label_scores,
    legend,
    level,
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


def effect_by_score(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, cumulative: bool
) -> "Axes":
    """Effects against the score, with each kind of interval. The fit's own is first.

    A hollow point is a bin that lacks overlap.
    """
    cumulative = check_flag("cumulative", cumulative)
    settings = analysis.study.settings
    kinds = {} if settings.estimator.drift else {"Conventional": False}
    kinds[settings.drifting_name.capitalize()] = True
    tables = {
        kind: by_score.effect_by_score(analysis, bins, alpha, cumulative, robust, test=False)
        for kind, robust in kinds.items()
    }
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
        points(ax, place, *figures, label=f"{name}, with {level(alpha)} interval", **style)
        essential += [*figures[0], *usual_ends(*figures).ravel()]
        ends += [*figures[1], *figures[2]]
    own = next(iter(tables.values()))
    hollow(ax, places[0][own["weak.overlap"]], own["estimate"][own["weak.overlap"]])
    zero_line(ax)
    keep_in_view(ax, essential, ends)

    if by_count:
        ax.set_xlabel(f"Number of bins of {plot_label(study.settings.score)}, nearest first")
        ax.locator_params("x", integer=True)
    else:
        averaged = by_score.scores(study)[~np.isnan(analysis.difference)]
        shown = np.quantile(averaged, np.linspace(0.0025, 0.9975, 200), method="lower")
        # A long tail of the rug alone would only push the bins together.
        rug(ax, shown[np.abs(shown - cutoff) <= 1.2 * np.abs(places[0] - cutoff).max()])
        compress_tails(ax, places[0], cutoff)
        label_scores(ax, label, places[0], cutoff)
    effect = effect_label(study.settings)
    ax.set_ylabel(f"{effect}\n(mean from the cutoff up to here)" if cumulative else effect)
    legend(ax, 2)
    return ax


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
    for colour, (robust, found) in zip((BLUE, ORANGE), moves.items(), strict=False):
        kind = settings.drifting_name.capitalize() if robust else "Conventional"
        label = f"{kind}, with {level(alpha)} interval"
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
    outcome, xlabel = plot_label(settings.outcome), f"New cutoff of {score}"
    if isinstance(settings.cutoff, str):
        xlabel = f"Shift of every row's cutoff of {plot_label(settings.score)}"
    cause = " of eligibility" if settings.fuzzy else ""
    caveats = _left_out(places, next(iter(moves.values())))
    totals.set_xlabel("\n".join([xlabel, *caveats]))
    totals.set_ylabel(upright_label("Change in the total of", outcome))
    means.set(xlabel=xlabel, ylabel=f"Mean effect{cause} on {outcome}\namong the rows moved")
    legend(totals, 1)
    return totals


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

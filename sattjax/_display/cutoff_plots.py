"""The figure of what other cutoffs would change."""

from typing import TYPE_CHECKING

import numpy as np

from .._data.settings import Settings
from .._estimation.cutoffs import CutoffMove
from .._phrases import plural
from .axes import (
    BLUE,
    GREY,
    ORANGE,
    legend,
    level,
    prepare,
    score_axis,
    split,
    upright_label,
    zero_line,
)
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cutoffs(
    settings: Settings,
    shifts: list[float],
    moves: dict[bool, list[CutoffMove]],
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The change in the outcome's total, and beside it the mean effect on the rows moved.

    ``moves`` holds the robust (True) and the conventional (False) move to each of the rising
    shifts, with the fit's own kind first. Returns the axes of the totals.
    """
    totals = prepare(ax, height=4.4, width=9.6)
    means = split(totals)
    cutoff, score = score_axis(settings)
    places, present = cutoff + np.array(shifts), int(np.searchsorted(shifts, 0))
    for colour, (robust, found) in zip((BLUE, ORANGE), moves.items(), strict=False):
        label = f"{'Robust' if robust else 'Conventional'}, with {level(alpha)} interval"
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

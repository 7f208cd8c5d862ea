"""Figures of the drift, of sensitivity to it, and of other cutoffs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._data.study import Study
from .._estimation.contrasts import Contrast
from .axes import BLUE, GREY, ORANGE, legend, level, points, prepare, score_axis, zero_line
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def drift(side: Study, table: pd.DataFrame, alpha: float, ax: "Axes | None") -> "Axes":
    """The model's errors along the score, as in an event study."""
    ax, (cutoff, label), table = prepare(ax), score_axis(side.settings), table.sort_values("score")
    score, (target, others) = table["score"] + cutoff, (name.capitalize() for name in side.arms)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1)
    ax.plot(score, table["drift"], color=GREY, linewidth=1.2)
    band = f"Drift, with {level(alpha)} band"
    ax.fill_between(
        score, table["low"], table["high"], color=GREY, alpha=0.2, linewidth=0, label=band
    )
    effect = "plus the effect" if side.sign == 1 else "less the effect"
    for past, colour, name in (
        (False, BLUE, f"{others}: drift"),
        (True, ORANGE, f"{target}: drift {effect}"),
    ):
        rows = table["rows"] == ("treated" if past else "controls")
        error, reach = table["error"][rows], table["reach"][rows]
        points(
            ax,
            score[rows],
            error,
            error - reach,
            error + reach,
            color=colour,
            markersize=4,
            label=name,
        )
    ax.set(xlabel=label, ylabel=f"{plot_label(side.settings.outcome)} less its prediction")
    legend(ax, 3)
    return ax


def sensitivity(
    table: pd.DataFrame,
    own: Contrast,
    breakdown: float,
    outcome: str,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The robust interval against the drift that it allows, beside the method's own."""
    ax, low, high = prepare(ax), table["conf.low"], table["conf.high"]
    ax.plot(table["drift"], table["estimate"], color=BLUE, label="Robust estimate")
    ax.fill_between(
        table["drift"], low, high, np.isfinite(low), color=BLUE, alpha=0.2, linewidth=0,
        label=f"{level(alpha)} interval",
    )  # fmt: skip
    zero_line(ax)
    beside = -0.05 * table["drift"].max()
    points(
        ax,
        [beside],
        [own.estimate],
        *np.c_[list(own.confint(alpha))],
        color=ORANGE,
        label="The method's own",
    )
    if 0 < breakdown <= table["drift"].max():
        ax.axvline(
            breakdown, color=GREY, linestyle="--", linewidth=1, label=f"Zero from {breakdown:.2f}"
        )
    ax.set(
        xlabel="Drift past the cutoff, as a multiple of that before it",
        ylabel=f"Effect on {plot_label(outcome)}",
    )
    legend(ax, 2)
    return ax


def cutoffs(study: Study, table: pd.DataFrame, alpha: float, ax: "Axes | None") -> "Axes":
    """The gain or loss in the outcome's total, had the cutoff been elsewhere."""
    ax, (cutoff, label) = prepare(ax), score_axis(study.settings)
    place = table["shift"] + cutoff
    for prefix, colour, name in (("", BLUE, "Model"), ("robust.", ORANGE, "Robust")):
        text = f"{name}, with {level(alpha)} interval"
        ax.plot(place, table[prefix[:-1] or "total"], color=colour, marker=".", label=text)
        ax.fill_between(
            place,
            table[f"{prefix}low"],
            table[f"{prefix}high"],
            color=colour,
            alpha=0.17,
            linewidth=0,
        )
    zero_line(ax)
    ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1, label="Present cutoff")
    ax.set(
        xlabel=f"New cutoff of {label}",
        ylabel=f"Change in the total of {plot_label(study.settings.outcome)}",
    )
    legend(ax, 3)
    return ax

"""Figures of a fit: overlap, balance, effects along the score, and bootstrap draws."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._estimation.analysis import Analysis
from .axes import (
    BLUE,
    GREY,
    ORANGE,
    hollow,
    legend,
    level,
    points,
    prepare,
    rug,
    score_axis,
    zero_line,
)
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overlap(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The residuals of each arm, with the stretch that has no comparison shaded."""
    study, ax = analysis.study, prepare(ax)
    residual = study.settings.sign * analysis.result.residual[: study.n]
    edges = np.linspace(residual.min(), residual.max(), 1 + min(60, max(10, round(study.n**0.45))))
    for name, rows, colour in (
        ("Controls", ~study.treated, BLUE),
        ("Treated", study.treated, ORANGE),
    ):
        density, _ = np.histogram(residual[rows], edges, weights=study.weight[rows], density=True)
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.25)
        ax.stairs(density, edges, color=colour, linewidth=1.3, label=f"{name} ({rows.sum():,})")
    for side in study.sides:
        low, high = residual[~side.treated].min(), residual[~side.treated].max()
        outside = np.average(
            (residual < low) | (residual > high), weights=study.weight * side.treated
        )
        label = f"No {side.arms[1]} here ({outside:.1%} of the {side.arms[0]})"
        for start, stop in ((edges[0], low), (high, edges[-1])):
            if stop > start:
                ax.axvspan(start, stop, color=GREY, alpha=0.15, linewidth=0, zorder=0, label=label)
                label = "_shown once"
    ax.set(xlabel=f"Residual of {plot_label(study.settings.score)}", ylabel="Density")
    legend(ax, 4 - len(study.sides))
    return ax


def balance(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Standardised differences, for the residual and the 30 least balanced covariates."""
    worst = table["smd.before"].iloc[1:].abs().nlargest(30).index
    table = table.loc[[0, *sorted(worst)]]
    ax, place = prepare(ax, 1.6 + 0.28 * len(table)), np.arange(len(table))
    before, after = table["smd.before"], table["smd.after"]
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.axhspan(-0.5, 0.5, color=GREY, alpha=0.12, linewidth=0)
    ax.hlines(place, before, after, color=GREY, linewidth=0.8)
    ax.plot(before, place, "o", color=ORANGE, markerfacecolor="white", label="Before matching")
    ax.plot(after, place, "o", color=BLUE, label="After matching")
    ax.set_yticks(place, [plot_label(term) for term in table["term"]])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(
        "Standardised difference, treated less controls\n(only the residual is meant to balance)"
    )
    legend(ax, 2)
    return ax


def effect_by_score(
    analysis: Analysis, table: pd.DataFrame, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Group effects against the score. A hollow point is a bin that lacks overlap."""
    settings, ax, own = analysis.study.settings, prepare(ax), analysis.contrast
    cutoff, label = score_axis(settings)
    place, weak = table["score.mean"], table["weak.overlap"]
    ax.axhline(own.estimate, color=ORANGE, linewidth=1.2, label=own.term)
    ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1, label="Cutoff")
    name = f"Binned effect, with {level(alpha)} interval"
    points(
        ax, place, table["estimate"], table["conf.low"], table["conf.high"], color=BLUE, label=name
    )
    hollow(ax, place[weak], table["estimate"][weak])
    zero_line(ax)
    scores = settings.sign * analysis.study.margin[~np.isnan(analysis.difference)] + cutoff
    rug(ax, np.quantile(scores, np.linspace(0.0025, 0.9975, 200), method="lower"))
    ax.set(xlabel=label, ylabel=f"Effect on {plot_label(settings.outcome)}")
    legend(ax, 2)
    return ax


def draws(
    estimates: np.ndarray, estimate: float, interval: tuple[float, float], alpha: float,
    ax: "Axes | None",
) -> "Axes":  # fmt: skip
    """The bootstrap distribution, with the estimate and the percentile interval."""
    ax, bins = prepare(ax), min(60, max(5, round(len(estimates) ** 0.5)))
    ax.axvspan(*interval, color=GREY, alpha=0.15, linewidth=0, label=f"{level(alpha)} interval")
    ax.hist(estimates, bins, color=BLUE, edgecolor="white", linewidth=0.4)
    ax.axvline(estimate, color=ORANGE, linewidth=1.5, label="Estimate")
    ax.set(xlabel=f"Estimate in each of {len(estimates):,} bootstrap draws", ylabel="Draws")
    legend(ax, 2)
    return ax

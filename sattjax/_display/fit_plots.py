"""Figures of a fit: overlap, balance, effects along the score, and bootstrap draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._estimation.analysis import Analysis
from .._estimation.groups.by_score import scores
from .axes import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    effect_label,
    hollow,
    keep_in_view,
    label_scores,
    legend,
    level,
    points,
    prepare,
    rug,
    score_axis,
    usual_ends,
    zero_line,
)
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARMS = ("Controls", "Treated")
#: The plot of balance shows at most this many covariates.
_MOST_COVARIATES = 30


def overlap(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The residuals of each arm, with the stretch that has no comparison shaded."""
    study, ax = analysis.study, prepare(ax)
    residual = study.settings.sign * analysis.result.residual[: study.n]
    edges = np.linspace(residual.min(), residual.max(), 1 + min(60, max(10, round(study.n**0.45))))
    controls, treated = ("Ineligible", "Eligible") if study.settings.fuzzy else _ARMS
    groups = [(controls, ~study.treated & study.under_rule, BLUE), (treated, study.treated, ORANGE)]
    if study.comparison is not None:
        groups.append(("Comparison rows", study.comparison, GREEN))
    for name, rows, colour in groups:
        density, _ = np.histogram(residual[rows], edges, weights=study.weight[rows], density=True)
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.25)
        ax.stairs(density, edges, color=colour, linewidth=1.3, label=f"{name} ({rows.sum():,})")
    for side in study.sides:
        low, high = residual[~side.treated].min(), residual[~side.treated].max()
        outside = np.average(
            (residual < low) | (residual > high), weights=study.weight * side.treated
        )
        averaged, others = side.arms
        if study.settings.fuzzy:
            averaged, others = ("eligible", "ineligible")[:: side.sign]
        elif study.comparison is not None:
            others = "untreated"
        label = f"No {others} here ({outside:.1%} of the {averaged})"
        for start, stop in ((edges[0], low), (high, edges[-1])):
            if stop > start:
                ax.axvspan(start, stop, color=GREY, alpha=0.15, linewidth=0, zorder=0, label=label)
                label = "_shown once"
    ax.set(xlabel=f"Residual of {plot_label(study.settings.score)}", ylabel="Density")
    legend(ax, 3 if len(groups) + len(study.sides) == 3 else 2)
    return ax


def balance(table: pd.DataFrame, has_residual: bool, matches: bool, ax: "Axes | None") -> "Axes":
    """Standardised differences, for any residual and the least balanced covariates."""
    first = int(has_residual)
    worst = table["smd.before"].iloc[first:].abs().nlargest(_MOST_COVARIATES).index
    table = table.loc[[*range(first), *sorted(worst)]]
    ax, place = prepare(ax, 1.6 + 0.28 * len(table)), np.arange(len(table))
    before, after = table["smd.before"], table["smd.after"]
    ax.axvline(0, color=GREY, linewidth=0.8)
    if has_residual:
        ax.axhspan(-0.5, 0.5, color=GREY, alpha=0.12, linewidth=0)
    ax.hlines(place, before, after, color=GREY, linewidth=0.8)
    step = "matching" if matches else "weighting"
    ring: dict[str, Any] = {"markersize": 8, "markerfacecolor": "white"}  # It shows around a dot.
    ax.plot(before, place, "o", color=ORANGE, label=f"Before {step}", **ring)
    ax.plot(after, place, "o", color=BLUE, markersize=5, label=f"After {step}")
    ax.set_yticks(place, [plot_label(term) for term in table["term"]])
    ax.set_ylim(len(table) - 0.5, -0.5)
    reading = (
        "only the residual is meant to balance"
        if matches
        else "the weights balance the outcome's covariates exactly"
    )
    ax.set_xlabel(f"Standardised difference, treated less controls\n({reading})")
    legend(ax, 2)
    return ax


def effect_by_score(
    analysis: Analysis,
    tables: dict[str, pd.DataFrame],
    alpha: float,
    cumulative: bool,
    ax: "Axes | None",
) -> "Axes":
    """Effects against the score, with each named kind of interval. The fit's own is first.

    A hollow point is a bin that lacks overlap.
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
        averaged = scores(study)[~np.isnan(analysis.difference)]
        shown = np.quantile(averaged, np.linspace(0.0025, 0.9975, 200), method="lower")
        # A long tail of the rug alone would only push the bins together.
        rug(ax, shown[np.abs(shown - cutoff) <= 1.2 * np.abs(places[0] - cutoff).max()])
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

"""Figures. Each takes an optional matplotlib axes and returns the one it drew on."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._estimation.analysis import Analysis
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From the Okabe-Ito palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6b6b6b"


def _axes(ax: "Axes | None", height: float = 3.8) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: "Axes", columns: int) -> None:
    """Above the axes, where it can hide no data."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small",
        borderaxespad=0.2, handlelength=1.5, columnspacing=1.2,
    )  # fmt: skip


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def overlap(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The residuals of each arm, with the stretch that no control reaches shaded."""
    study, ax = analysis.study, _axes(ax)
    residual = study.settings.sign * analysis.result.residual[: study.n]
    edges = np.linspace(residual.min(), residual.max(), 1 + min(60, max(10, round(study.n**0.45))))
    for name, rows, colour in (
        ("Controls", ~study.treated, BLUE),
        ("Treated", study.treated, ORANGE),
    ):
        density, _ = np.histogram(residual[rows], edges, weights=study.weight[rows], density=True)
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.25)
        ax.stairs(density, edges, color=colour, linewidth=1.3, label=f"{name} ({rows.sum():,})")
    low, high = residual[~study.treated].min(), residual[~study.treated].max()
    outside = np.average((residual < low) | (residual > high), weights=study.weight * study.treated)
    label = f"No controls here ({outside:.1%} of the treated)"
    for start, stop in ((edges[0], low), (high, edges[-1])):
        if stop > start:
            ax.axvspan(start, stop, color=GREY, alpha=0.15, linewidth=0, zorder=0, label=label)
            label = "_shown once"
    ax.set(xlabel=f"Residual of {plot_label(study.settings.score)}", ylabel="Density")
    _legend(ax, 3)
    return ax


def balance(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Standardised differences, for the residual and the 30 least balanced covariates."""
    worst = table["smd.before"].iloc[1:].abs().nlargest(30).index
    table = table.loc[[0, *sorted(worst)]]
    ax, place = _axes(ax, 1.6 + 0.28 * len(table)), np.arange(len(table))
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
    _legend(ax, 2)
    return ax


def effect_by_score(
    analysis: Analysis, table: pd.DataFrame, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Group effects against the score, beside the overall estimate."""
    settings, ax = analysis.study.settings, _axes(ax)
    shifted = isinstance(settings.cutoff, str) or settings.cutoff_date is not None
    cutoff = 0.0 if shifted else float(settings.cutoff)
    ax.axhline(analysis.result.estimate, color=ORANGE, linewidth=1.2, label="ATT")
    ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1, label="Cutoff")
    ax.errorbar(
        table["term"] + cutoff, table["estimate"], table["conf.high"] - table["estimate"],
        fmt="o", color=BLUE, capsize=2.5, label=f"Binned effect, with {_level(alpha)} interval",
    )  # fmt: skip
    score = (
        f"{settings.score} less {settings.cutoff_date or settings.cutoff}"
        if shifted
        else settings.score
    )
    ax.set(xlabel=plot_label(score), ylabel=f"Effect on {plot_label(settings.outcome)}")
    _legend(ax, 3)
    return ax


def draws(
    estimates: np.ndarray, estimate: float, interval: tuple[float, float], alpha: float,
    ax: "Axes | None",
) -> "Axes":  # fmt: skip
    """The bootstrap distribution, with the estimate and the percentile interval."""
    ax, bins = _axes(ax), min(60, max(5, round(len(estimates) ** 0.5)))
    ax.axvspan(*interval, color=GREY, alpha=0.15, linewidth=0, label=f"{_level(alpha)} interval")
    ax.hist(estimates, bins, color=BLUE, edgecolor="white", linewidth=0.4)
    ax.axvline(estimate, color=ORANGE, linewidth=1.5, label="Estimate")
    ax.set(xlabel=f"Estimate in each of {len(estimates):,} bootstrap draws", ylabel="Draws")
    _legend(ax, 2)
    return ax


def effect_curve(
    curve: pd.DataFrame, feature: str, outcome: str, is_category: bool, alpha: float,
    ax: "Axes | None",
) -> "Axes":  # fmt: skip
    """An effect function along one feature, with its pointwise band."""
    ax, band = _axes(ax), f"{_level(alpha)} interval"
    if is_category:
        place, labels = np.arange(len(curve)), [plot_label(value) for value in curve["value"]]
        ax.errorbar(
            place, curve["effect"], curve["high"] - curve["effect"], fmt="o", color=BLUE,
            capsize=2.5, label=f"Effect, with {band}",
        )  # fmt: skip
        ax.set_xticks(place, labels, rotation=0 if sum(map(len, labels)) < 50 else 90)
        ax.set_xlim(-0.5, len(curve) - 0.5)
    else:
        ax.plot(curve["value"], curve["effect"], color=BLUE, label="Effect")
        ax.fill_between(
            curve["value"], curve["low"], curve["high"], color=BLUE, alpha=0.2, linewidth=0,
            label=f"Pointwise {band}",
        )  # fmt: skip
    ax.set(
        xlabel=f"{plot_label(feature)} (other features held fixed)",
        ylabel=f"Effect on {plot_label(outcome)}",
    )
    _legend(ax, 2)
    return ax

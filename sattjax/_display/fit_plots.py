"""Figures of fits: overlap, balance, bootstrap draws, and the effects on several outcomes."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._diagnostics import figures
from .._diagnostics.checks.jumps import outcome_spread
from .._errors import DataError
from .._estimation import drift
from .._estimation.analysis import Analysis
from .axes import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    few_ticks,
    grid_step,
    horizontal_intervals,
    legend,
    level,
    prepare,
)
from .escapes import plot_label
from .summary import ShownEstimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARMS = ("Controls", "Treated")
#: The plot of balance shows at most this many covariates.
_MOST_COVARIATES = 30
#: In the forest plot an interval is cut off, with an arrow, at this many times the typical one's
#: distance from zero.
_REACH = 4
#: The characters in a line of an outcome's name.
_NAME_WIDTH = 22


def overlap(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The residuals of each arm, with the stretch that has no comparison shaded."""
    if not analysis.study.has_residual:
        raise DataError(
            "The score has no covariates in this fit, so it has no residuals whose overlap could "
            "be plotted. plot_drift() shows how the outcome runs along the score."
        )
    study, ax = analysis.study, prepare(ax)
    sign, towards_treated = int(study.settings.sign), analysis.residual[: study.n]
    residual = sign * towards_treated
    edges = sign * _residual_edges(towards_treated, study.margin)[::sign]
    controls, treated = ("Ineligible", "Eligible") if study.settings.fuzzy else _ARMS
    groups = [(controls, ~study.treated & study.under_rule, BLUE), (treated, study.treated, ORANGE)]
    if study.comparison is not None:
        groups.append(("Comparison rows", study.comparison, GREEN))
    for name, rows, colour in groups:
        density, _ = np.histogram(residual[rows], edges, weights=study.weight[rows], density=True)
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.25)
        ax.stairs(
            density, edges, color=colour, linewidth=1.3, label=f"{name} ({study.tally(rows):,})"
        )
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
        for start, stop in ((residual.min(), low), (high, residual.max())):
            if stop > start:
                ax.axvspan(start, stop, color=GREY, alpha=0.15, linewidth=0, zorder=0, label=label)
                label = "_shown once"
    ax.set(xlabel=f"Residual of {plot_label(study.settings.score)}", ylabel="Density")
    few_ticks(ax)
    legend(ax, 3 if len(groups) + len(study.sides) == 3 else 2)
    return ax


def _residual_edges(residual: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """The edges of the histograms' bins.

    The residuals of a discrete score may gather on a grid: its own, or one that discrete
    covariates divide further. Bins would then draw a comb, unless each holds whole steps.
    """
    n, low, high = len(residual), residual.min(), residual.max()
    count = min(60, max(10, round(n**0.45)))
    for step in grid_step(np.unique(margin)) / np.arange(1, 7):
        # With a step as one turn of a circle, the residuals' mean points to where they gather.
        mean = np.mean(np.exp(2j * np.pi * residual / step))
        if abs(mean) > max(0.05, 3 / np.sqrt(n)):
            gap = step * (np.angle(mean) / (2 * np.pi) + 0.5)
            width = step * max(1, round((high - low) / count / step))
            start = low - (low - gap) % step
            return np.asarray(start + width * np.arange((high - start) // width + 2))
    return np.linspace(low, high, count + 1)


def balance(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """Standardised differences, for any residual and the least balanced covariates."""
    study, table = analysis.study, figures.balance(analysis)
    has_residual, (step, reading) = study.has_residual, study.settings.method_type.balancing
    first = int(has_residual)
    worst = table["smd.before"].iloc[first:].abs().nlargest(_MOST_COVARIATES).index
    table = table.loc[[*range(first), *sorted(worst)]]
    ax, place = prepare(ax, 1.6 + 0.28 * len(table)), np.arange(len(table))
    before, after = table["smd.before"], table["smd.after"]
    ax.axvline(0, color=GREY, linewidth=0.8)
    if has_residual:
        ax.axhspan(-0.5, 0.5, color=GREY, alpha=0.12, linewidth=0)
    ax.hlines(place, before, after, color=GREY, linewidth=0.8)
    ring: dict[str, Any] = {"markersize": 8, "markerfacecolor": "white"}  # It shows around a dot.
    ax.plot(before, place, "o", color=ORANGE, label=f"Before {step}", **ring)
    ax.plot(after, place, "o", color=BLUE, markersize=5, label=f"After {step}")
    ax.set_yticks(place, [plot_label(term) for term in table["term"]])
    ax.set_ylim(len(table) - 0.5, -0.5)
    reading = reading and f"\n({reading})"
    ax.set_xlabel(f"Standardised difference, treated minus controls{reading}")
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


def vector_draws(
    estimates: np.ndarray, estimate: np.ndarray, interval: tuple[np.ndarray, np.ndarray],
    alpha: float, ax: "Axes | None",
) -> "Axes":  # fmt: skip
    """Each element of a statistic, with its percentile interval."""
    ax, place = prepare(ax), np.arange(len(estimate))
    ax.vlines(place, *interval, color=BLUE, label=f"{level(alpha)} interval")
    ax.plot(place, estimate, "o", color=ORANGE, markersize=5, label="Estimate")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="Element of the statistic", ylabel=f"Value, from {len(estimates):,} draws")
    legend(ax, 2)
    return ax


def forest(analyses: list[Analysis], alpha: float, ax: "Axes | None") -> "Axes":
    """Each effect in standard deviations of its outcome, with its own figures at the right."""
    settings, count = analyses[0].study.settings, len(analyses)
    kind = settings.method_type.kind
    names_of_kinds = {"conventional": f"Conventional ({settings.method})"}
    by_kind = {
        name: [drift.cross_checks(analysis)[name] for analysis in analyses]
        for name in settings.method_type.cross_checks
    } | {kind: [analysis.contrast for analysis in analyses]}
    series = {
        names_of_kinds.get(name, name.capitalize()): (colour, contrasts)
        for colour, (name, contrasts) in zip((BLUE, ORANGE), by_kind.items(), strict=False)
    }
    ax = prepare(ax, height=min(1.3 + count * (0.2 + 0.2 * len(series)), 60))
    scales = np.array([outcome_spread(analysis.study) for analysis in analyses])
    estimates = [
        [ShownEstimate.of(c, alpha) for c in contrasts] for _, contrasts in series.values()
    ]
    # Its axes: the series, the outcome, and then the estimate and the interval's two ends.
    values = np.array([[(e.contrast.estimate, *e.interval) for e in each] for each in estimates])
    values /= scales[:, None]
    between = np.array([[e.between or (np.nan, np.nan) for e in each] for each in estimates])
    between /= scales[:, None]
    shown = values.copy()
    shown[..., 1:] = np.where(np.isnan(between), values[..., 1:], between)
    left, right = _limits(shown)
    offsets = [0.0] if len(series) == 1 else [-0.18, 0.18]
    for number, (name, (colour, _)) in enumerate(series.items()):
        (centre, low, high), heights = values[number].T, np.arange(count) + offsets[number]
        label = f"{name}, {level(alpha)} interval"
        ax.plot(centre, heights, "os"[number], color=colour, markersize=5, label=label)
        horizontal_intervals(ax, heights, low, high, (left, right), colour, between[number].T)
        for estimate, height in zip(estimates[number], heights, strict=True):
            value, _, interval = estimate.figures().values()
            _write_beside(ax, f"{value} {interval}".replace("-", "\N{MINUS SIGN}"), height, colour)
    _write_beside(ax, "In the outcome's\nown units", -0.5, GREY, "bottom")
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    names = (plot_label(analysis.study.settings.outcome) for analysis in analyses)
    ax.set_yticks(range(count), [textwrap.fill(name, _NAME_WIDTH, max_lines=3) for name in names])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set(xlim=(left, right), ylim=(count - 0.5, -0.5))
    ax.set_xlabel(f"{settings.estimand.upper()}, in standard deviations of the outcome")
    legend(ax, 1)
    return ax


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Room for zero, every estimate, and each interval that would not squash the others."""
    finite = np.where(np.isfinite(values), values, 0.0)
    reach = _REACH * np.median(np.abs(finite).max(axis=(0, 2)))
    shown = np.append(np.clip(finite[..., 1:], -reach, reach), finite[..., 0])
    widths = finite[..., 2] - finite[..., 1]
    # A narrow interval around a large estimate costs little room.
    shown = np.append(shown, finite[widths < reach])
    low, high = min(shown.min(), 0.0), max(shown.max(), 0.0)
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _write_beside(ax: "Axes", text: str, height: float, colour: str, va: str = "center") -> None:
    ax.annotate(
        text,
        (1, height),
        xycoords=ax.get_yaxis_transform(),
        xytext=(10, 0),
        textcoords="offset points",
        va=va,
        annotation_clip=False,
        fontsize="small",
        color=colour,
    )

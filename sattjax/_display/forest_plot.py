"""The effects on several outcomes, one above another."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .._data.study import Study
from .._estimation import drift
from .._estimation.analysis import Analysis
from .axes import BLUE, GREY, ORANGE, legend, level, prepare
from .escapes import plot_label
from .reports.numbers import ShownEstimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: An interval is cut off, with an arrow, at this many times the typical one's distance from zero.
_REACH = 4
#: The characters in a line of an outcome's name.
_NAME_WIDTH = 22


def forest(analyses: list[Analysis], alpha: float, ax: "Axes | None") -> "Axes":
    """Each effect in standard deviations of its outcome, with its own figures at the right."""
    settings, count = analyses[0].study.settings, len(analyses)
    series = {"Robust": (BLUE, [drift.robust(a, settings.drift_multiple) for a in analyses])}
    if not settings.robust:
        name = f"Conventional ({settings.method})"
        series[name] = ORANGE, [analysis.contrast for analysis in analyses]
    ax = prepare(ax, height=min(1.3 + count * (0.2 + 0.2 * len(series)), 60))
    scales = np.array([_standard_deviation(analysis.study) for analysis in analyses])
    estimates = [
        [ShownEstimate.of(c, alpha) for c in contrasts] for _, contrasts in series.values()
    ]
    # Its axes: the series, the outcome, and then the estimate and the interval's two ends.
    values = np.array([[(e.contrast.estimate, *e.interval) for e in each] for each in estimates])
    values /= scales[:, None]
    left, right = _limits(values)
    offsets = [0.0] if len(series) == 1 else [-0.18, 0.18]
    for number, (name, (colour, _)) in enumerate(series.items()):
        (centre, low, high), heights = values[number].T, np.arange(count) + offsets[number]
        label = f"{name}, {level(alpha)} interval"
        ax.plot(centre, heights, "os"[number], color=colour, markersize=5, label=label)
        ax.hlines(heights, np.maximum(low, left), np.minimum(high, right), colour)
        for is_cut, edge, arrow in ((low < left, left, "<"), (high > right, right, ">")):
            if is_cut.any():
                edges = np.full(is_cut.sum(), edge)
                ax.scatter(edges, heights[is_cut], 25, colour, marker=arrow, clip_on=False)
        for estimate, height in zip(estimates[number], heights, strict=True):
            _write_figures(ax, estimate, height, colour)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    names = (plot_label(analysis.study.settings.outcome) for analysis in analyses)
    ax.set_yticks(range(count), [textwrap.fill(name, _NAME_WIDTH, max_lines=3) for name in names])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set(xlim=(left, right), ylim=(count - 0.5, -0.5))
    ax.set_xlabel(f"{settings.estimand.upper()}, in standard deviations of the outcome")
    legend(ax, 1)
    return ax


def _standard_deviation(study: Study) -> float:
    """Among the controls or, if the outcome does not vary there, among all the rows."""
    rows = ~study.treated & study.under_rule
    if not rows.any() or np.ptp(study.y[rows]) == 0:
        rows = np.ones(study.n, bool)
    return float(np.sqrt(np.cov(study.y[rows], aweights=study.weight[rows]))) or 1.0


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


def _write_figures(ax: "Axes", estimate: ShownEstimate, height: float, colour: str) -> None:
    value, _, interval = estimate.figures().values()
    ax.annotate(
        f"{value} {interval}".replace("-", "\N{MINUS SIGN}"),
        (1, height),
        xycoords=ax.get_yaxis_transform(),
        xytext=(10, 0),
        textcoords="offset points",
        va="center",
        fontsize="small",
        color=colour,
    )

"""What every figure shares. Each takes optional matplotlib axes and returns those it drew on."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.settings import Settings
from .escapes import plot_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: From the Okabe-Ito palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#6b6b6b"
#: An asterisk.
FOOTNOTE: Any = (6, 2, 0)
#: A band may stretch an axis by this share of what must be seen, at each end.
_MOST_STRETCH = 0.5
#: An axis of scores is compressed if the middle 60% of its points would fill less of it than this.
_CROWDED = 0.25
#: The letters that fit along an upright axis.
_LONGEST_LABEL = 34
_NUDGE_INCHES = 0.07
#: A legend may be this many times as wide as its axes, which grow when the figure is laid out.
_WIDEST_LEGEND = 1.11
#: The width of a digit, as a share of the font's size.
_DIGIT = 0.64
_MOST_TICKS = 6
#: A ray is drawn to this many times the largest figure, which is off any axis.
_FAR = 1e3


def prepare(ax: "Axes | None", height: float = 3.8, width: float = 6.4) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def split(ax: "Axes") -> "Axes":
    """Narrow the axes to the left half of their place, and return new ones in the right half."""
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.42 * width, height))
        return prepare(figure.add_axes((left + 0.58 * width, bottom, 0.42 * width, height)))
    is_laid_out = figure.figure.get_layout_engine() is not None
    halves = place.subgridspec(1, 2, wspace=None if is_laid_out else 0.4)
    ax.set_subplotspec(halves[0])
    return prepare(figure.add_subplot(halves[1]))


def legend(ax: "Axes", most_columns: int, handles: "list[Artist] | None" = None) -> None:
    """Put a legend above the axes, where it hides no data, in as many columns as fit."""
    for columns in range(most_columns, 0, -1):
        box = ax.legend(
            handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False,
            fontsize="small", borderaxespad=0.2, handlelength=1.5, columnspacing=1.2,
        ).get_window_extent()  # fmt: skip
        if box.width <= _WIDEST_LEGEND * ax.bbox.width:
            break
    # In the user's own figure, nothing else may make room for it.
    excess = (box.y1 + 1 - ax.figure.bbox.y1) / ax.figure.bbox.height
    left, bottom, width, height = ax.get_position().bounds
    if 0 < excess < height / 2 and ax.figure.figure.get_layout_engine() is None:
        ax.set_position((left, bottom, width, height - excess))
        ax.set_in_layout(True)


def level(alpha: float) -> str:
    """The level of an interval in words, such as 95%."""
    return f"{100 * (1 - alpha):g}%"


def zero_line(ax: "Axes") -> None:
    """Draw it last, so that ``ax.lines`` starts with what was estimated."""
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)


def rug(ax: "Axes", places: ArrayLike) -> None:
    """Ticks along the foot of the axes, to show where the rows are."""
    ax.vlines(np.unique(places), 0, 0.025, GREY, linewidth=0.5, transform=ax.get_xaxis_transform())


def hollow(ax: "Axes", x: ArrayLike, y: ArrayLike) -> None:
    """Mark the points of bins that lack overlap."""
    if np.size(x):
        ax.scatter(x, y, 36, "white", edgecolors=BLUE, zorder=3, label="Weak overlap")


def note(ax: "Axes", text: str) -> None:
    """An entry of the legend that stands for nothing drawn, and so is marked as a footnote."""
    ax.scatter([], [], 30, GREY, marker=FOOTNOTE, linewidths=0.9, label=text)


def keep_in_view(ax: "Axes", essential: ArrayLike, rest: ArrayLike) -> None:
    """Let the ``rest`` run off the top or the foot, if it would squash the ``essential`` values."""
    needed, wanted = (np.ravel(np.asarray(values, float)) for values in (essential, rest))
    needed, wanted = needed[np.isfinite(needed)], wanted[np.isfinite(wanted)]
    if not len(needed) or not len(wanted) or np.ptp(needed) == 0:
        return
    low, high, span = needed.min(), needed.max(), np.ptp(needed)
    bottom, top = low - _MOST_STRETCH * span, high + _MOST_STRETCH * span
    if wanted.min() < bottom or wanted.max() > top:
        bottom = max(bottom, min(low, wanted.min()) - 0.05 * span)
        top = min(top, max(high, wanted.max()) + 0.05 * span)
        ax.set_ylim(bottom, top)


def mark_beyond(
    ax: "Axes", x: np.ndarray, y: np.ndarray, colour: str = BLUE, label: str = "Beyond the axis"
) -> None:
    """An arrow at the top or the foot, for each point that lies beyond it."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top)
    for is_cut, edge, arrow in ((y > top, top, "^"), (y < bottom, bottom, "v")):
        if is_cut.any():
            edges = np.full(is_cut.sum(), edge)
            ax.scatter(x[is_cut], edges, 25, colour, marker=arrow, clip_on=False, label=label)
            label = ""


def usual_ends(estimate: ArrayLike, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """The ends of the intervals, with any that is far longer than most cut short."""
    centre, ends = np.asarray(estimate, float), np.array([low, high], float)
    reach = np.abs(ends - centre)
    longest = 2 * np.median(reach[np.isfinite(reach)]) if np.isfinite(reach).any() else 0.0
    return np.asarray(np.clip(ends, centre - longest, centre + longest))


def compress_tails(ax: "Axes", places: ArrayLike, cutoff: float) -> None:
    """Compress an axis of scores far from the cutoff, if a long tail would crowd the ``places``."""
    distance = np.append(np.asarray(places, float) - cutoff, 0.0)
    distance = distance[np.isfinite(distance)]
    middle = np.ptp(np.quantile(distance, [0.2, 0.8]))
    if len(distance) < 5 or middle >= _CROWDED * np.ptp(distance):
        return
    # The inverse hyperbolic sine is linear within a unit of the cutoff, and logarithmic beyond.
    unit = np.quantile(np.abs(distance[distance != 0]), 0.25)

    def forward(score: ArrayLike) -> np.ndarray:
        return np.asarray(np.arcsinh((np.asarray(score) - cutoff) / unit))

    def backward(place: ArrayLike) -> np.ndarray:
        return np.asarray(cutoff + unit * np.sinh(place))

    ax.set_xscale("function", functions=(forward, backward))


def label_scores(ax: "Axes", label: str, places: ArrayLike, cutoff: float) -> None:
    """Label an axis of scores, with ticks that do not run into each other."""
    if ax.get_xscale() != "function":
        ax.set_xlabel(label)
        few_ticks(ax)
        return
    scale, shown = ax.xaxis.get_transform(), np.append(np.asarray(places, float), cutoff)
    low, high = scale.transform([np.nanmin(shown), np.nanmax(shown)])
    margin = (high - low) / 24
    ax.set_xlim(*scale.inverted().transform([low - margin, high + margin]))
    for parts in range(_MOST_TICKS, 0, -1):
        step, ticks = (high - low) / parts, [cutoff]
        # A side that is shorter than a step, but not by much, gets a tick at its end.
        short = [end / step for end in (low, high) if 0.6 < abs(end / step) < 1]
        for count in [*range(int(low / step), 0), *range(1, int(high / step) + 1), *short]:
            (score,) = scale.inverted().transform([count * step])
            ticks.append(round(score, -math.floor(math.log10(abs(score - cutoff) / 1.5))))
        ax.set_xticks(ticks, [f"{tick:,.10g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
        if not _ticks_collide(ax):
            break
    ax.set_xlabel(f"{label} (compressed far from the cutoff)")


def few_ticks(ax: "Axes") -> None:
    """Thin the ticks, so that scores with many digits do not run into each other."""
    for parts in range(_MOST_TICKS, 0, -1) if ax.get_xscale() == "linear" else ():
        ax.locator_params("x", nbins=parts)
        if not _ticks_collide(ax):
            break


def _ticks_collide(ax: "Axes") -> bool:
    """Whether two neighbours' labels lie less than a digit or two apart."""
    ticks, (left, right) = ax.get_xticks(), sorted(ax.get_xlim())
    texts = ax.xaxis.get_major_formatter().format_ticks(list(ticks))
    shown = sorted(
        (t, len(text)) for t, text in zip(ticks, texts, strict=True) if left <= t <= right
    )
    if len(shown) < 2:
        return False
    places, digits = np.transpose(shown)
    pixels = ax.get_xaxis_transform().transform(np.column_stack([places, 0 * places]))[:, 0]
    font = float(ax.xaxis.get_major_ticks()[0].label1.get_fontsize()) * ax.figure.dpi / 72
    return bool(np.any(np.diff(pixels) < _DIGIT * font * ((digits[1:] + digits[:-1]) / 2 + 1.5)))


def grid_step(distinct: np.ndarray) -> float:
    """The usual step between the rising, distinct values of a discrete score."""
    return float(np.quantile(np.diff(distinct), 0.5, method="lower")) if len(distinct) > 1 else 1.0


def effect_label(settings: Settings) -> str:
    """The label of an axis of effects. In a fuzzy design they are those of take-up."""
    cause = f" of {plot_label(settings.treatment)}" if settings.fuzzy else ""
    return upright_label(f"Effect{cause} on", plot_label(settings.outcome))


def upright_label(first: str, second: str) -> str:
    """The two parts of a label, on two lines if an upright axis is too short for one."""
    return f"{first} {second}" if len(first + second) < _LONGEST_LABEL else f"{first}\n{second}"


def score_axis(settings: Settings) -> tuple[float, str]:
    """Where the cutoff lies on an axis of the score, and that axis's label."""
    if settings.cutoff_date is not None:
        return 0.0, plot_label(f"{settings.score}, in days from {settings.cutoff_date}")
    if isinstance(settings.cutoff, str):
        return 0.0, plot_label(f"{settings.score} minus {settings.cutoff}")
    return settings.cutoff, plot_label(settings.score)


def between_rays(table: "pd.DataFrame") -> np.ndarray:
    """The ends of what each row's set leaves out, as (2, rows), with NaN unless it is two rays."""
    return np.asarray(table.reindex(columns=["excluded.low", "excluded.high"]), float).T


def points(
    ax: "Axes",
    x: ArrayLike,
    y: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    *,
    between: np.ndarray | None = None,
    nudged: bool = False,
    **style: Any,
) -> None:
    """Estimates with their intervals. One that is unbounded is a dotted line.

    Where ``between``, from ``between_rays``, has ends, the set is drawn as two rays.
    ``nudged`` draws them a little to the right, beside others that have the same x.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.transforms import ScaledTranslation

    x, y, low, high = (np.asarray(values, float) for values in (x, y, low, high))
    reach, full_height = np.abs([y - low, high - y]), ax.get_xaxis_transform()
    if nudged:
        nudge = ScaledTranslation(_NUDGE_INCHES, 0, ax.figure.dpi_scale_trans)
        style["transform"], full_height = ax.transData + nudge, full_height + nudge
        # Axes do not scale themselves to what is drawn through another transform.
        ax.update_datalim(np.column_stack([np.tile(x, 3), np.concatenate([y, low, high])]))
    ax.errorbar(
        x, y, np.where(np.isinf(reach), np.nan, reach), **{"fmt": "o", "capsize": 2.5, **style}
    )
    between = np.full((2, len(x)), np.nan) if between is None else between
    if (is_split := np.isfinite(between[0])).any():
        places, inner = np.tile(x[is_split], 2), between[:, is_split].ravel()
        far = _FAR * np.abs([*inner, *y[np.isfinite(y)]]).max() * np.repeat([-1, 1], is_split.sum())
        rays = [[(at, a), (at, b)] for at, a, b in zip(places, inner, far, strict=True)]
        own = {"colors": style["color"], "transform": style.get("transform", ax.transData)}
        ax.add_collection(LineCollection(rays, label="Two rays", **own), autolim=False)
        ax.update_datalim(np.column_stack([places, inner]))
        ax.autoscale_view()
    if (unbounded := np.isinf(reach).any(axis=0) & ~is_split).any():
        ends = [[(place, 0), (place, 1)] for place in x[unbounded]]
        dotted = {"colors": style["color"], "linestyles": ":", "label": "Unbounded"}
        ax.add_collection(LineCollection(ends, transform=full_height, **dotted), autolim=False)


def horizontal_intervals(
    ax: "Axes",
    heights: np.ndarray,
    low: ArrayLike,
    high: ArrayLike,
    limits: Any,
    colour: str,
    between: np.ndarray | None = None,
) -> None:
    """Intervals, or the rays around ``between``, with an arrow where one passes the ``limits``."""
    between = np.full((2, len(heights)), np.nan) if between is None else between
    (left, right), is_split = limits, np.isfinite(between[0])
    heights = np.append(heights, heights[is_split])
    low = np.append(low, np.minimum(between[1, is_split], right))
    high = np.where(is_split, np.maximum(between[0], left), high)
    high = np.append(high, np.full(is_split.sum(), np.inf))
    ax.hlines(heights, np.maximum(low, left), np.minimum(high, right), colour)
    for is_cut, edge, arrow in ((low < left, left, "<"), (high > right, right, ">")):
        if is_cut.any():
            edges = np.full(is_cut.sum(), edge)
            ax.scatter(edges, heights[is_cut], 25, colour, marker=arrow, clip_on=False)

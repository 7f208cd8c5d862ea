"""What every figure shares. Each takes optional matplotlib axes and returns those it drew on."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.settings import Settings
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From the Okabe-Ito palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6b6b6b"


def prepare(ax: "Axes | None", height: float = 3.8) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: "Axes", columns: int) -> None:
    """Above the axes, where it can hide no data."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small",
        borderaxespad=0.2, handlelength=1.5, columnspacing=1.2,
    )  # fmt: skip


def level(alpha: float) -> str:
    """Such as 95%."""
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


def score_axis(settings: Settings) -> tuple[float, str]:
    """Where the cutoff lies on an axis of the score, and that axis's label."""
    if settings.cutoff_date is not None:
        return 0.0, plot_label(f"{settings.score}, in days from {settings.cutoff_date}")
    if isinstance(settings.cutoff, str):
        return 0.0, plot_label(f"{settings.score} less {settings.cutoff}")
    return settings.cutoff, plot_label(settings.score)


def points(
    ax: "Axes", x: ArrayLike, y: ArrayLike, low: ArrayLike, high: ArrayLike, **style: Any
) -> None:
    """Estimates with their intervals. One that is unbounded is a dotted line."""
    x, y, low, high = (np.asarray(values, float) for values in (x, y, low, high))
    reach = np.abs([y - low, high - y])
    ax.errorbar(
        x, y, np.where(np.isinf(reach), np.nan, reach), **{"fmt": "o", "capsize": 2.5, **style}
    )
    if (unbounded := np.isinf(reach).any(axis=0)).any():
        place = ax.get_xaxis_transform()
        ax.vlines(x[unbounded], 0, 1, style["color"], ":", label="Unbounded", transform=place)

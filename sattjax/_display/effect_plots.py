"""Figures of individual effects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .axes import BLUE, legend, level, prepare
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def effect_curve(
    curve: pd.DataFrame, feature: str, outcome: str, is_category: bool, alpha: float,
    ax: "Axes | None",
) -> "Axes":  # fmt: skip
    """An effect function along one feature, with its pointwise band."""
    ax, band = prepare(ax), f"{level(alpha)} interval"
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
    legend(ax, 2)
    return ax

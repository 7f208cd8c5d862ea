"""Figures of individual effects."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._effects.curves import Curve
from .axes import BLUE, GREY, hollow, legend, level, points, prepare, rug, zero_line
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_HELD = 8


def effect_curve(curve: Curve, outcome: str, alpha: float, ax: "Axes | None") -> "Axes":
    """An effect function along one feature, with its pointwise band."""
    ax, band, table = prepare(ax), f"{level(alpha)} interval", curve.table
    if curve.is_discrete:
        place, labels = np.arange(len(table)), [_shown(value) for value in table["value"]]
        points(
            ax,
            place,
            table["effect"],
            table["low"],
            table["high"],
            color=BLUE,
            label=f"Effect, with {band}",
        )
        weak = np.isin(place, curve.weak[:, 0])
        hollow(ax, place[weak], table["effect"][weak])
        ax.set_xticks(place, labels, rotation=0 if sum(map(len, labels)) < 50 else 90)
        ax.set_xlim(-0.5, len(table) - 0.5)
    else:
        ax.plot(table["value"], table["effect"], color=BLUE, label="Effect")
        ax.fill_between(
            table["value"], table["low"], table["high"], color=BLUE, alpha=0.2, linewidth=0,
            label=f"Pointwise {band}",
        )  # fmt: skip
        ends = table["value"].min(), table["value"].max()
        for i, stretch in enumerate(np.clip(curve.weak, *ends)):
            ax.axvspan(
                *stretch, color=GREY, alpha=0.15, linewidth=0, label="_" * i + "Weak overlap"
            )
        rug(ax, curve.rug[(curve.rug >= ends[0]) & (curve.rug <= ends[1])])
    zero_line(ax)
    held = [f"{plot_label(name)} = {_shown(value)}" for name, value in curve.held.items()]
    more = f" and {len(held) - _MOST_HELD} more" * (len(held) > _MOST_HELD)
    note = textwrap.wrap(
        f"Held at {', '.join(held[:_MOST_HELD])}{more}" * bool(held), 70, break_long_words=False
    )
    ax.set(
        xlabel="\n".join([plot_label(curve.feature), *note]),
        ylabel=f"Effect on {plot_label(outcome)}",
    )
    legend(ax, 3)
    return ax


def calibration(table: pd.DataFrame, outcome: str, alpha: float, ax: "Axes | None") -> "Axes":
    """The effects measured in held-out groups, against those predicted for them."""
    ax, name = prepare(ax), f"A fifth of the held-out rows, with {level(alpha)} interval"
    points(
        ax,
        table["predicted"],
        table["estimate"],
        table["conf.low"],
        table["conf.high"],
        color=BLUE,
        label=name,
    )
    ends = [table["predicted"].min(), table["predicted"].max()]
    ax.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="Calibrated")
    zero_line(ax)
    ax.set(xlabel="Predicted effect", ylabel=f"Measured effect on {plot_label(outcome)}")
    legend(ax, 2)
    return ax


def _shown(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) and abs(value) < 1000 else plot_label(value)

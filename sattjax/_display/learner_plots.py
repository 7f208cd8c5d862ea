"""Figures of individual effects, their validation and whom to treat."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._effects.model import Curve
from .._errors import plural
from .axes import (
    BLUE,
    GREY,
    ORANGE,
    few_ticks,
    hollow,
    legend,
    level,
    points,
    prepare,
    rug,
    split,
    upright_label,
    zero_line,
)
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The note on the other features names this many, on lines of about this length.
_MOST_HELD, _LINE_LENGTH = 8, 70


def effect_curve(curve: Curve, outcome: str, alpha: float, ax: "Axes | None") -> "Axes":
    """An effect function along one feature, with its pointwise bands. The fit's own is first."""
    ax, interval = prepare(ax), f"{level(alpha)} interval"
    own = next(iter(curve.tables.values()))
    for i, (name, table) in enumerate(curve.tables.items()):
        colour, ends = (BLUE, ORANGE)[i], (table["low"], table["high"])
        if curve.is_discrete:
            beside, label = np.arange(len(table)) + 0.12 * i, f"{name}, with {interval}"
            points(ax, beside, table["effect"], *ends, color=colour, label=label)
        else:
            label = f"{name}, with pointwise {interval}"
            ax.plot(table["value"], table["effect"], color=colour, label=label)
            ax.fill_between(table["value"], *ends, color=colour, alpha=0.18, linewidth=0)
    if curve.is_discrete:
        place, labels = np.arange(len(own)), [_shown(value) for value in own["value"]]
        weak = np.isin(place, curve.weak[:, 0])
        hollow(ax, place[weak], own["effect"][weak])
        ax.set_xticks(place, labels, rotation=0 if sum(map(len, labels)) < 50 else 90)
        ax.set_xlim(-0.5, len(own) - 0.5)
    else:
        low, high = own["value"].min(), own["value"].max()
        for i, stretch in enumerate(np.clip(curve.weak, low, high)):
            # Hatched, since two bands that overlap are grey too.
            hatching: dict[str, Any] = {"fill": False, "hatch": "///", "linewidth": 0}
            ax.axvspan(
                *stretch, edgecolor=GREY, alpha=0.3, label="_" * i + "Weak overlap", **hatching
            )
        rug(ax, curve.rug[(curve.rug >= low) & (curve.rug <= high)])
        few_ticks(ax)
    zero_line(ax)
    left_out = f" (and {plural(curve.n_left_out, 'rarer level')}, not shown)"
    ax.set(
        xlabel="\n".join(
            [plot_label(curve.feature) + left_out * bool(curve.n_left_out), *_held_at(curve)]
        ),
        ylabel=upright_label("Effect on", plot_label(outcome)),
    )
    legend(ax, 2)
    return ax


def _held_at(curve: Curve) -> list[str]:
    """Lines that give the other features' values. No line ends between a name and its value."""
    held = [f"{plot_label(name)} = {_shown(value)}" for name, value in curve.held.items()]
    if len(held) > _MOST_HELD:
        held = [*held[:_MOST_HELD], f"and {len(held) - _MOST_HELD} more"]
    lines = [f"Held at {held[0]}"] if held else []
    for item in held[1:]:
        lines[-1] += ","
        if len(lines[-1] + item) < _LINE_LENGTH:
            lines[-1] += f" {item}"
        else:
            lines.append(item)
    return lines


def calibration(
    tables: dict[str, pd.DataFrame], outcome: str, alpha: float, ax: "Axes | None"
) -> "Axes":
    """The effects measured in held-out fifths against those predicted, for each named model."""
    ax = prepare(ax)
    for colour, (name, table) in zip((BLUE, ORANGE), tables.items(), strict=False):
        label = f"{name}: a fifth of the rows, with {level(alpha)} interval"
        measured = table["estimate"], table["conf.low"], table["conf.high"]
        points(ax, table["predicted"], *measured, color=colour, label=label)
    table = pd.concat(tables.values())
    ends = [table["predicted"].min(), table["predicted"].max()]
    ax.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="Calibrated")
    zero_line(ax)
    ax.set(
        xlabel="Predicted effect", ylabel=upright_label("Measured effect on", plot_label(outcome))
    )
    legend(ax, 1)
    return ax


def targeting(
    table: pd.DataFrame,
    outcome: str,
    cost: float | None,
    goal: str,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """Two panels: each share's net gain over treating nobody, and over treating all.

    A ``cost`` of None stands for each row's own.
    """
    left = prepare(ax, width=8.4)
    price = "each at its own cost" if cost is None else f"at a cost of {cost:g} each"
    unit = f"{'fall in ' * (goal == 'lower')}{plot_label(outcome)} per row"
    percent, found = 100 * table["share"], table["finding"]
    panels = {
        "nobody": (left, table[["estimate", "conf.low", "conf.high"]]),
        "all": (split(left), table[["advantage", "advantage.low", "advantage.high"]]),
    }
    for rival, (ax, figures) in panels.items():
        gain, low, high = figures.to_numpy().T
        ax.plot(percent, gain, color=BLUE, label=f"Top share, with joint {level(alpha)} band")
        ax.fill_between(percent, low, high, color=BLUE, alpha=0.18, linewidth=0)
        at_random = table["treat.all"] * (table["share"] - (rival == "all"))
        ax.plot(percent, at_random, color=GREY, linestyle="--", linewidth=1, label="At random")
        if found.any():
            ax.plot(percent[found], gain[found], "o", color=BLUE, label="Beats nobody and all")
        zero_line(ax)
        ax.set(xlabel=f"Percent treated, {price}", xlim=(5, 105))
        ax.set_ylabel(f"Net gain over treating {rival}\n({unit})")
    legend(left, 1)
    return left


def _shown(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) and abs(value) < 1000 else plot_label(value)

"""Figures of the drift, and of sensitivity to it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_choice
from .._data.study import Study
from .._diagnostics.figures import drift_table
from .._errors import DataError
from .._estimation import drift as allowing
from .._estimation.analysis import Analysis
from .._estimation.arm import Arm
from .axes import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    between_rays,
    compress_tails,
    effect_label,
    keep_in_view,
    label_scores,
    legend,
    level,
    mark_beyond,
    note,
    points,
    prepare,
    score_axis,
    upright_label,
    usual_ends,
    zero_line,
)
from .escapes import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The drift's band is cut off if the axis would have to be this many times what the points need.
_WIDEST_BAND = 4


def drift(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, estimand: str | None
) -> "Axes":
    """The model's errors along the score, as in an event study."""
    arm = _arm(analysis, estimand)
    side, table = arm.study, drift_table(arm, bins, alpha)
    ax, (cutoff, label) = prepare(ax), score_axis(side.settings)
    table = table.assign(score=table["score"] + cutoff).sort_values("score")
    under_rule = table[table["rows"] != "comparison"]
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(cutoff, color=GREY, linestyle="--", linewidth=1)
    ax.plot(under_rule["score"], under_rule["drift"], color=GREY, linewidth=1.2)
    ax.fill_between(
        *(under_rule[name] for name in ("score", "low", "high")),
        color=GREY,
        alpha=0.2,
        linewidth=0,
        label=f"Expected drift, with {level(alpha)} band",
    )
    if side.comparison is not None:
        rows = table[table["rows"] == "comparison"]
        ax.plot(rows["score"], rows["drift"], color=GREEN, linewidth=1)
    styles: dict[str, dict[str, Any]] = {
        "controls": {"color": BLUE},
        "treated": {"color": ORANGE},
        "comparison": {"color": GREEN, "fmt": "s", "linewidth": 0.8, "alpha": 0.8, "zorder": 1.5},
    }
    for name, text in _group_names(side).items():
        rows = table[table["rows"] == name]
        ends = rows["error"] - rows["reach"], rows["error"] + rows["reach"]
        points(ax, rows["score"], rows["error"], *ends, markersize=4, label=text, **styles[name])

    ends = table["error"] - table["reach"], table["error"] + table["reach"]
    essential = [0, *table["error"], *usual_ends(table["error"], *ends).ravel()]
    band = under_rule[["low", "high"]].to_numpy().T
    if np.ptp([*essential, *band.ravel()]) <= _WIDEST_BAND * np.ptp(essential):
        essential += list(band.ravel())
    keep_in_view(ax, essential, np.concatenate([*ends, *band]))
    places = np.tile(under_rule["score"], 2)
    mark_beyond(ax, places, band.ravel(), GREY, "Band runs beyond the axis")
    compress_tails(ax, table["score"], cutoff)
    label_scores(ax, label, table["score"], cutoff)
    is_predicted = side.comparison is None or side.has_residual or len(side.x.kept) > 1
    baseline = "its prediction" if is_predicted else "its group's level"
    ax.set_ylabel(upright_label(plot_label(side.settings.outcome), f"minus {baseline}"))
    legend(ax, 2)
    return ax


def _arm(analysis: Analysis, estimand: str | None) -> Arm:
    """The outcome model behind an estimand: by default, the fit's first."""
    if estimand is None:
        return analysis.estimator.robust.arms[0]
    check_choice("estimand", estimand, ("att", "atu"))
    if estimand == "atu" and analysis.study.comparison is not None:
        raise DataError(
            "A fit with comparison rows has no model of treated outcomes, which "
            "estimand='atu' would plot. Leave estimand out, or fit without those rows."
        )
    return analysis.estimator.robust.on_arm(1 if estimand == "att" else -1).arms[0]


def _group_names(side: Study) -> dict[str, str]:
    """What the legend calls each kind of row in the drift's table."""
    averaged, others = (name.capitalize() for name in side.arms)
    effect = "the effect"
    if side.settings.fuzzy:
        averaged, others = ("Eligible", "Ineligible")[:: side.sign]
        effect = "the effect of eligibility"
    names = {
        "controls": f"{others}: drift",
        "treated": f"{averaged}: drift {'plus' if side.sign == 1 else 'less'} {effect}",
    }
    if side.comparison is not None:
        names["comparison"] = "Comparison rows: drift, aligned with controls"
    return names


#: For each multiple: its axis, and the method whose interval it changes, if not the fit's own.
_MULTIPLES = {
    "drift": ("Drift past the cutoff, as a multiple of that before it", None),
    "variation": (
        "Variation of the effect along the score, as a multiple of the usual",
        "anchored",
    ),
}


def sensitivity(analysis: Analysis, ax: "Axes | None", alpha: float, of: str = "drift") -> "Axes":
    """The interval against the drift or variation that it allows, beside any conventional one."""
    settings, table = analysis.study.settings, _sensitivity_table(analysis, alpha, of)
    breakdown, (axis, whose) = allowing.breakdown(analysis, alpha, of), _MULTIPLES[of]
    ax, drifts, low, high = prepare(ax), table[of], table["conf.low"], table["conf.high"]
    name = (whose or settings.drifting_name).capitalize()
    # As in every figure, the fit's own kind of interval is blue.
    kinds = dict.fromkeys([settings.method_type.kind, settings.drifting_name, "conventional"])
    colours = dict(zip(kinds, (BLUE, ORANGE), strict=True))
    colour, other_colour = colours[settings.drifting_name], colours["conventional"]
    ax.plot(drifts, table["estimate"], color=colour, label=f"{name} estimate")
    shading: dict[str, Any] = {"color": colour, "linewidth": 0}
    bounded, interval = np.isfinite(low), f"{level(alpha)} interval"
    between, label = between_rays(table), f"{name} {interval}" if bounded.any() else None
    ax.fill_between(drifts, low, high, bounded, alpha=0.2, label=label, **shading)
    if not bounded.all():
        start = drifts[bounded].max() if bounded.any() else 0
        ax.axvspan(start, drifts.max(), alpha=0.08, label="Unbounded", **shading)
    if (is_split := np.isfinite(between[0])).any():
        hatching: dict[str, Any] = {"facecolor": "white", "edgecolor": colour, "hatch": "///"}
        label = "Excluded: the set is two rays"
        ax.fill_between(
            drifts, between[0], between[1], is_split, linewidth=0.8, label=label, **hatching
        )
    zero_line(ax)

    essential = [0, *usual_ends(table["estimate"], low, high).ravel(), *between.ravel()]
    for conventional in allowing.conventional(analysis):
        row, beside = conventional.tidy(alpha), -0.05 * drifts.max()
        style: dict[str, Any] = {"color": other_colour, "label": f"Conventional {interval}"}
        figures = row[["estimate", "conf.low", "conf.high"]].to_numpy().T
        points(ax, [beside], *figures, between=between_rays(row), **style)
        essential += [*figures[1:, 0], *between_rays(row).ravel()]
    keep_in_view(ax, essential, [low, high])

    verdict = f"Includes zero if the {of} is {breakdown:.3g} times or more"
    if breakdown == 0:
        note(ax, f"Includes zero whatever the {of}")
    elif math.isinf(breakdown):
        note(ax, f"Excludes zero whatever the {of}")
    elif breakdown > drifts.max():
        note(ax, verdict)
    else:
        ax.axvline(breakdown, color=GREY, linestyle="--", linewidth=1, label=verdict)
    ax.set(xlabel=axis, ylabel=effect_label(settings))
    legend(ax, 2)
    return ax


def _sensitivity_table(analysis: Analysis, alpha: float, of: str) -> pd.DataFrame:
    """The intervals, on a grid that reaches the fit's own multiple."""
    table = allowing.sensitivity(analysis, None, alpha, of)
    if (own := getattr(analysis.study.settings, f"{of}_multiple")) > (most := table[of].max()):
        table = allowing.sensitivity(analysis, list(table[of] * own / most), alpha, of)
    if np.isinf(table["conf.low"]).any():  # A finer grid shows where it becomes unbounded.
        table = allowing.sensitivity(analysis, list(np.linspace(0, table[of].max(), 51)), alpha, of)
    return table

"""The checks of a fit in words, and on one figure."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data.settings import Settings
from .._diagnostics.checks.records import Finding, Judged, Verdict
from .._errors import listing, p_cell, p_clause
from .axes import BLUE, GREY, ORANGE, few_ticks, horizontal_intervals, level, prepare, usual_ends
from .escapes import plot_label
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: These families' notes say what their verdicts go on from.
_NOTES_FIRST = ("density", "missing")
#: A family that passes is remarked on if its own p-value is below this.
_SOME_SIGN = 0.05
#: The characters of a term that the figure shows, and the inches of each of its lines.
_LONGEST_TERM, _LINE = 34, 0.19


class _Words(NamedTuple):
    """What is said of a family. Its sentences may name the ``culprits`` and their ``size``."""

    title: str
    passed: str
    failed: str
    remedy: str
    #: What its estimates are, and how one of them is written in a sentence.
    axis: str
    size: str = "{:.3g} in the outcome's units"


_IN_DEVIATIONS = "Jump, in standard deviations", "{:.2f} standard deviations"
_WORDS = {
    "density": _Words(
        "Density of the score",
        "There is no clear sign that rows steered their scores.",
        "Scores bunch on one side of the cutoff, so rows may have steered them.",
        "Find out how scores were set, and report the donuts beside the estimate.",
        "Jump, as a share of the density",
        "{:.0%} of the density",
    ),
    "missing": _Words(
        "Missing outcomes",
        "The share shows no clear jump at the cutoff.",
        "The share jumps by {size} at the cutoff, so the rows that remain may not be comparable.",
        "Find out why they are missing, and fit again with the best and the worst values in "
        "their place.",
        "Jump, as a share of the rows",
        "{:.1%} of the rows",
    ),
    "covariates": _Words(
        "Covariates",
        "They show no clear jump at the cutoff.",
        "They jump at the cutoff, most clearly {culprits}, by {size}.",
        "Leave out any that was measured after treatment. Otherwise the two sides differ in more "
        "than treatment: look for steering, or for another rule at this cutoff.",
        *_IN_DEVIATIONS,
    ),
    "placebo outcomes": _Words(
        "Placebo outcomes",
        "They show no clear jump at the cutoff.",
        "They jump at the cutoff, most clearly {culprits}, by {size}.",
        "Something besides treatment changes there. Find out what, and add the placebo to the "
        "covariates to see how much of the estimate it explains.",
        *_IN_DEVIATIONS,
    ),
    "false cutoffs": _Words(
        "False cutoffs",
        "The outcome shows no clear jump where no rule applies.",
        "There is a jump of {size} at a false cutoff, {culprit}.",
        "Look there in plot_data() for another rule or a heap. If there is one, leave out the "
        "rows beyond it with subset.",
        "Jump in the outcome",
    ),
    "donuts": _Words(
        "Donuts",
        "The estimate does not rest on the rows nearest the cutoff.",
        "The estimate moves by {size} with only the rows {culprit}.",
        "The nearest rows are unlike the rest, as with steering or a heap. Report both estimates.",
        "Effect",
    ),
    "windows": _Words(
        "Windows",
        "The estimate does not rest on the rows furthest from the cutoff.",
        "The estimate moves by {size} with only the rows {culprit}.",
        "Distant rows shape it. Lead with the narrower fit, and try a log scale for the score.",
        "Effect",
    ),
    "specifications": _Words(
        "Specifications",
        "The estimate does not rest on the choice of covariates.",
        "The estimate moves by {size} {culprit}.",
        "Make sure that what was left out was fixed before treatment, and report both estimates.",
        "Effect",
    ),
    "first stage": _Words(
        "First stage",
        "Take-up jumps clearly at the cutoff, by {size}. The fit's first stage is a mean over all "
        "its rows, so it can differ.",
        "Take-up jumps by {size} at the cutoff, which is weak beside its error. So the estimate is "
        "unsure, or leans on rows further away.",
        "Report intention_to_treat() beside it, and give its interval.",
        "Jump in take-up",
        "{:.3g}",
    ),
    "rdrobust": _Words(
        "rdrobust",
        "It does not clearly differ from the fit's effect at the cutoff.",
        "It differs by {size} from the fit's effect at the cutoff, at {culprit}.",
        "Look in plot_data() for a sharp bend near the cutoff, and report both estimates.",
        "Effect at the cutoff",
    ),
}


def title(judged: Judged) -> str:
    """The family's name, as a heading."""
    return _WORDS[judged.family.name].title


def axis_label(judged: Judged) -> str:
    """What the family's estimates are."""
    return _WORDS[judged.family.name].axis


def explain(judged: Judged) -> str:
    """The verdict in plain words, with what to do if it failed."""
    family, words, said = judged.family, _WORDS[judged.family.name], []
    if judged.verdict is family.unsure:
        said = ["There are too few rows, or too few distinct scores, to test this."]
        if math.isfinite(judged.visible):
            size = words.size.format(judged.visible)
            said = [f"Nothing was found, but a flaw of under {size} could have been missed."]
    elif family.tested:
        clearest = (judged.culprits or family.tested)[0]
        parts = {
            "culprit": clearest.term,
            "culprits": listing([clearest.term]),
            "size": words.size.format(clearest.estimate - clearest.expected),
        }
        said = [(words.failed if judged.culprits else words.passed).format(**parts)]
    if family.p_value < _SOME_SIGN and not judged.culprits:
        clearest = family.tested[0]
        said.append(
            f"The strongest sign against that ({clearest.term}; {p_clause(clearest.p_value)}) "
            "could be chance among so many tests."
        )
    if not math.isnan(family.joint_p_value):
        said.append(f"The joint test gives {p_clause(family.joint_p_value)}.")
    said = [*family.notes, *said] if family.name in _NOTES_FIRST else [*said, *family.notes]
    return " ".join([*said, words.remedy] if judged.culprits else said)


def overall(verdicts: Sequence[Judged]) -> str:
    """One sentence on all the families."""

    def named(verdict: Verdict) -> str:
        return ", ".join(title(each).lower() for each in verdicts if each.verdict is verdict)

    openings = {
        Verdict.FAILED: "These checks failed",
        Verdict.TOO_FEW: "These had too few rows to see a flaw",
        Verdict.INCONCLUSIVE: "These were inconclusive",
    }
    said = [f"{words}: {named(verdict)}." for verdict, words in openings.items() if named(verdict)]
    return " ".join(said if named(Verdict.FAILED) else ["No check failed.", *said])


def level_note(alpha: float) -> str:
    """What the p-values allow for, and which estimator was checked."""
    return (
        f"The p-values allow for the number of checks, so that chance alone fails any of them at "
        f"most about {100 * alpha:g}% of the time. The estimates are anchored ones, whatever the "
        "fit's method. A changed fit is tested by its difference from the whole fit's effect on "
        "the same rows."
    )


def shown_p_value(p_value: float) -> str:
    """A cell of a table, which is empty where nothing was tested."""
    return "" if math.isnan(p_value) else p_cell(p_value)


def summarise_checks(settings: Settings, verdicts: Sequence[Judged], alpha: float) -> Summary:
    """A line for each family, and then what each found."""
    rows = [
        {"": title(each), "Verdict": each.verdict.value, "p-value": shown_p_value(each.p_value)}
        for each in verdicts
    ]
    facts, notes = [(title(each), explain(each)) for each in verdicts], [level_note(alpha)]
    heading = f"Checks of the effect on {settings.outcome}"
    return Summary(heading, rows, [facts], notes, overall(verdicts), table_notes=notes)


def plot_checks(verdicts: Sequence[Judged], alpha: float, figure: "Figure | None") -> "Figure":
    """A panel for each family that has estimates, in two columns of about equal height."""
    from matplotlib.lines import Line2D

    shown = [each for each in verdicts if any(map(_has_interval, each.family.findings))]
    lines = np.array([3.6 + sum(map(_has_interval, each.family.findings)) for each in shown])
    totals = np.cumsum(np.append(0, lines))
    middle = int(np.argmin(np.maximum(totals, totals[-1] - totals)))
    tallest = max(totals[middle], totals[-1] - totals[middle], 1)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(9.6, min(0.9 + 1.2 * _LINE * tallest, 200))
    figure.set_layout_engine("constrained", h_pad=0.08)
    halves = figure.add_gridspec(1, 2)
    for column, part in enumerate((slice(0, middle), slice(middle, None))):
        heights = [*(lines[part] - 2.6), max(tallest - lines[part].sum(), 1e-3)]
        grid = halves[column].subgridspec(len(heights), 1, height_ratios=heights, hspace=0.06)
        for row, judged in enumerate(shown[part]):
            _panel(prepare(figure.add_subplot(grid[row])), judged)
    handles = [
        Line2D([], [], color=BLUE, marker="o", label=f"Estimate, with {level(alpha)} interval"),
        Line2D([], [], color=ORANGE, marker="D", label="Failed"),
        Line2D(
            [], [], color=GREY, marker="|", markersize=10, ls="", label="The whole fit's effect"
        ),
    ]
    figure.legend(
        handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
    )
    return figure


def _has_interval(finding: Finding) -> bool:
    return not math.isnan(finding.estimate + finding.error)


def _panel(ax: "Axes", judged: Judged) -> None:
    findings = list(filter(_has_interval, judged.family.findings))
    estimate, low, high, expected = np.array([(*f[1:4], f.expected) for f in findings]).T
    heights, failed = np.arange(len(findings)), np.array([f in judged.culprits for f in findings])
    essential = [0, *estimate, *expected, *usual_ends(estimate, low, high).ravel()]
    left, right = np.nanmin(essential), np.nanmax(essential)
    limits = np.array([left, right]) + 0.06 * ((right - left) or 1) * np.array([-1, 1])
    for rows, colour, marker in ((~failed, BLUE, "o"), (failed, ORANGE, "D")):
        ax.plot(estimate[rows], heights[rows], marker, color=colour, markersize=4.5)
        horizontal_intervals(ax, heights[rows], low[rows], high[rows], limits, colour)
    if expected.any():
        ax.plot(expected, heights, "|", color=GREY, markersize=10, zorder=3)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    terms = (f.term.removesuffix(" of the cutoff") for f in findings)
    cut = [t if len(t) <= _LONGEST_TERM else f"{t[:_LONGEST_TERM]}..." for t in terms]
    ax.set_yticks(heights, list(map(plot_label, cut)))
    ax.set(xlim=tuple(limits), ylim=(len(findings) - 0.4, -0.6))
    ax.set_xlabel(axis_label(judged), fontsize="small", labelpad=1)
    ax.tick_params(labelsize="small")
    colour = ORANGE if judged.culprits else "black"
    heading = f"{title(judged)}: {judged.verdict.value}"
    ax.set_title(heading, fontsize="medium", loc="left", color=colour, pad=3)
    few_ticks(ax)

"""What the report shows of a study. It leads with the anchored estimate, whatever the fit's."""

import base64
import dataclasses
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ..._data.table import Table
from ..._diagnostics.checks import run_checks, variants
from ..._diagnostics.checks.records import Verdict
from ..._errors import DataError, filter_warnings, p_cell, p_clause, plural
from ..._estimation import anchoring, groups
from ..._estimation.analysis import Analysis
from ..._estimation.arm import Arm
from ..._estimation.estimator import Estimator
from ..._estimation.fitting import conclude, screen_and_fit
from ..._estimation.outcomes import holm
from ...core._methods.drifting import AdaptiveFit
from .. import check_report, data_plot, drift_plots, effect_plots, fit_plots, verdicts
from ..fit_report import describe_effect, finding, meaning, set_up, stages
from ..summary import Facts, ShownEstimate, figures
from . import prose
from .call import reproducing_call

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The bins of the effect by distance.
_BINS = 6
#: The ems of the page that an inch of a figure takes.
_EMS_AN_INCH = 5.9
_ASSUMED = (
    "That the untreated outcome is smooth at the cutoff.",
    "Also that the effect varies along the score {} real effects do.",
    "Nothing of the effect, but that the untreated outcome goes on roughly as before the cutoff.",
)


class Options(NamedTuple):
    """What the user asked of the report, and the version that makes it."""

    placebo_outcomes: list[str]
    groups: list[str]
    alpha: float
    version: str


class Picture(NamedTuple):
    """A figure as SVG in base 64, with its width in ems."""

    svg: str
    width: float
    caption: str


@dataclasses.dataclass(frozen=True)
class Section:
    """A heading, and then whichever of the rest it has, in this order."""

    heading: str
    texts: list[str] = dataclasses.field(default_factory=list)
    pictures: list[Picture] = dataclasses.field(default_factory=list)
    rows: list[dict[str, str]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)


class CheckRow(NamedTuple):
    """A family of checks, as the table gives it."""

    title: str
    verdict: Verdict
    p_value: str
    explanation: str


@dataclasses.dataclass(frozen=True)
class Page:
    """All that the template shows of one outcome."""

    #: The anchored fit.
    lead: Analysis
    outcome: str
    title: str
    finding: str
    key_figures: Facts
    #: How far the finding can be trusted, in a sentence or two.
    standing: str
    has_failed: bool
    sections: list[Section]
    checks: list[CheckRow]
    checks_picture: Picture
    warnings: list[str]
    paragraphs: list[str]
    facts: Facts
    call: list[str]


def page(analysis: Analysis, options: Options) -> Page:
    """Make every estimate and figure. Their warnings go on the page."""
    settings, alpha = analysis.study.settings, options.alpha
    for name in options.groups:  # So that a slip costs no wait.
        analysis.column(name, "groups")
    with filter_warnings("ignore", UserWarning) as warned:
        lead = _anchored(analysis)
        judged = run_checks(lead, options.placebo_outcomes, alpha)
        estimates = _estimates(analysis, lead, alpha)
        sections = [_data(lead), estimates, _by_distance(lead, alpha), _sensitivity(lead, alpha)]
        sections += [_by_group(lead, name, alpha) for name in options.groups]
        checks_picture = _picture(
            lambda figure: check_report.plot_checks(judged, alpha, figure),
            check_report.level_note(alpha),
        )
    # Matplotlib lacks the letters of some scripts, which says nothing of the study.
    warned = [text for text in warned if not text.startswith(("Glyph ", "Matplotlib "))]
    doubts = anchoring.doubts(lead)
    warnings = list(dict.fromkeys([*analysis.warnings, *lead.warnings, *doubts, *warned]))
    counted = f"There {'is' if len(warnings) == 1 else 'are'} {plural(len(warnings), 'warning')}."
    standing = [*prose.beside(lead, analysis, alpha), check_report.overall(judged)]
    return Page(
        lead=lead,
        outcome=settings.outcome,
        title=f"{describe_effect(lead)}: {settings.outcome}",
        finding=prose.finding(lead, alpha),
        key_figures=prose.key_figures(lead, alpha),
        standing=" ".join(standing + [counted] * bool(warnings)),
        has_failed=any(each.verdict is Verdict.FAILED for each in judged),
        sections=sections,
        checks=[
            CheckRow(
                check_report.title(each),
                each.verdict,
                check_report.shown_p_value(each.p_value),
                check_report.explain(each),
            )
            for each in judged
        ],
        checks_picture=checks_picture,
        warnings=warnings,
        paragraphs=prose.paragraphs(lead, alpha, options.version),
        facts=[*set_up(lead), *stages(lead, alpha), *verdicts.checks(lead)],
        call=reproducing_call(analysis.study, options.placebo_outcomes, options.groups, alpha),
    )


def overview(pages: list[Page], alpha: float) -> Section:
    """All the outcomes, in one table and one figure."""
    analyses = [each.lead for each in pages]
    adjusted = holm([analysis.contrast.p_value for analysis in analyses])
    rows = [
        ShownEstimate.of(each.lead.contrast, alpha).row(each.outcome) | {"Holm's p": p_cell(p)}
        for each, p in zip(pages, adjusted, strict=True)
    ]
    with filter_warnings("ignore", UserWarning):
        forest = _picture(
            lambda figure: fit_plots.forest(analyses, alpha, figure.add_subplot()),
            "The anchored effects, in each outcome's standard deviations among the controls.",
            height=1.6 + 0.35 * len(pages),
        )
    note = "Holm's p-values allow for the number of outcomes. The intervals and the checks do not."
    return Section("All the outcomes", [], [forest], rows, [note])


def _anchored(analysis: Analysis) -> Analysis:
    """The anchored fit of the same rows. It shares the fit's copy of them."""
    wanted = variants.anchored(analysis.study.settings)
    if wanted == analysis.study.settings:
        return analysis
    study = dataclasses.replace(analysis.study, settings=wanted)
    arms = map(Arm, study.sides, (arm.fit for arm in analysis.estimator.anchored.arms))
    return _concluded(analysis, Estimator(study, tuple(arms)))


def _matched(analysis: Analysis) -> Analysis:
    """The fit of the same rows by the paper's matching."""
    own = analysis.study.settings
    wanted = dataclasses.replace(own, method="matching", function=None, drift=None, variation=None)
    if wanted == own:
        return analysis
    estimator, _, _ = screen_and_fit(dataclasses.replace(analysis.study, settings=wanted))
    return _concluded(analysis, estimator)


def _concluded(analysis: Analysis, estimator: Estimator) -> Analysis:
    """Another estimator's results, without the notes on the data that the fit has given."""
    found = conclude(estimator, [], analysis.bunching, Table({}))
    return dataclasses.replace(found, table=analysis.table)


def _picture(draw: Callable[["Figure"], object], caption: str, height: float = 3.6) -> Picture:
    """The figure is not pyplot's, so no window or notebook shows it."""
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(6.8, height), layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    width = round(_EMS_AN_INCH * float(figure.get_figwidth()), 1)
    return Picture(base64.b64encode(file.getvalue()).decode(), width, caption)


def _data(lead: Analysis) -> Section:
    caption = (
        "Each point is a mean over rows with similar scores, and the curves guide the eye. A step "
        "at the dashed cutoff is the rule's effect there."
    )
    picture = _picture(lambda figure: data_plot.draw_study(lead.study, figure), caption)
    return Section("The data", pictures=[picture])


def _estimates(analysis: Analysis, lead: Analysis, alpha: float) -> Section:
    """The three rows, the paper's matching, and the fit's own estimate if it is none of those."""
    settings, like, notes = analysis.study.settings, lead.std_error, meaning(lead)
    three = anchoring.three_rows(lead)
    multiple = settings.variation_multiple
    amount = "no more than" if multiple == 1 else f"at most {multiple:g} times as much as"
    assumptions = [text.format(amount) for text in _ASSUMED[-len(three) :]]
    shown = list(zip(three, three.values(), assumptions, strict=True))
    try:
        matched = _matched(analysis)
        exact = "That the outcome model is exactly right."
        shown.append(("The paper's matching", matched.contrast, exact))
        notes.append("The paper is that of Wibisono, Mukherjee, Banerjee and Ritov (2025).")
        doubts = filter(None, (matched.overlap_note, matched.model_note))
        notes += [f"Against the paper's matching: {finding(note)}" for note in doubts]
    except DataError as error:
        has_none = "It needs covariates that explain the score."
        reason = finding(str(error)) if analysis.study.has_residual else has_none
        notes.append(f"The paper's matching cannot be fitted. {reason}")
    own = analysis.contrast
    if not any(abs(found.estimate - own.estimate) <= 1e-9 * like for _, found, _ in shown):
        shown.append((f"This fit, {settings.method}", own, "What its own method does."))
    rows = [
        ShownEstimate.of(found, alpha).row(name, like) | {"Assumes": assumed}
        for name, found, assumed in shown
    ]
    return Section("The estimates", rows=rows, notes=notes)


def _by_distance(lead: Analysis, alpha: float) -> Section:
    """The anchored model expects the bins to be alike, so the adaptive ones stand beside them."""
    tables = {
        name: groups.effect_by_score(
            lead, estimator, _BINS, alpha, cumulative=False, jointly=False, test=False
        )
        for name, estimator in (
            ("Anchored", lead.estimator),
            ("Adaptive", lead.estimator.under(AdaptiveFit)),
        )
    }
    picture = _picture(
        lambda figure: effect_plots.draw_bins(
            lead,
            tables,
            figure.add_subplot(),
            alpha,
            cumulative=False,
            jointly=False,
            has_rug=False,
        ),
        "The effect in bins of the score, each with about as many rows. The adaptive estimates "
        "assume nothing of how the effect varies.",
    )
    return Section("The effect by distance from the cutoff", pictures=[picture])


def _sensitivity(lead: Analysis, alpha: float) -> Section:
    captions = {
        "drift": "If the untreated outcome bends more, or less, past the cutoff than before it.",
        "variation": "If the effect varies more, or less, along the score than real effects do.",
    }

    def draw(of: str) -> Callable[["Figure"], object]:
        return lambda figure: drift_plots.sensitivity(lead, figure.add_subplot(), alpha, of)

    pictures = [_picture(draw(of), caption, height=3.1) for of, caption in captions.items()]
    return Section("How much the assumptions matter", [prose.breakdowns(lead, alpha)], pictures)


def _by_group(lead: Analysis, name: str, alpha: float) -> Section:
    """A group that is too small for an interval gets no estimate, which could give a row away."""
    table = groups.effect_by(lead, lead.estimator, name, alpha, None, False)
    sizes, rows = table["n.treated"] + table.get("n.untreated", 0), []
    tested = table[table["std.error"].notna()]
    for size, (_, row) in zip(sizes, table.iterrows(), strict=True):
        term, ends = row["term"], (row["conf.low"], row["conf.high"])
        cells = figures(row["estimate"], row["std.error"], ends, alpha, lead.std_error)
        cells = dict.fromkeys(cells, "") if pd.isna(row["std.error"]) else cells
        label = str(term).removesuffix(".0") if isinstance(term, float) else str(term)
        rows.append({"Group": label, "Rows": f"{size:,}", **cells})

    def draw(figure: "Figure") -> object:
        ax = figure.add_subplot()
        return effect_plots.draw_groups(lead, name, {"Anchored": tested}, ax, alpha, None, False)

    caption, p_value = "The anchored effect in each group.", table["p.equal"].iloc[0]
    pictures = [_picture(draw, caption, 1.5 + 0.24 * len(tested))] if len(tested) else []
    texts = [] if pd.isna(p_value) else [f"The test of equal effects gives {p_clause(p_value)}."]
    return Section(f"The effect by {name}", texts, pictures, rows)

"""What the summaries of several outcomes and of a bootstrap say."""

import re

from .._errors import p_cell, plural
from .._estimation import drift, fuzzy
from .._estimation.analysis import Analysis
from .._estimation.bootstrap import Job
from .._estimation.contrasts import Contrast
from .._estimation.outcomes import holm, notices
from .fit_report import (
    describe_columns,
    describe_effect,
    finding,
    meaning,
    robust_note,
    set_up,
    stages,
)
from .summary import Facts, ShownEstimate, Summary
from .verdicts import checks
from .wording import wording

# The summary of several outcomes.


_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")
#: The facts in which outcomes with the same verdict share a line, though their figures differ.
_AS_RANGES = {
    *("R-squared of the score", "Overlap", "Effective controls", "Drift", "Parallel groups"),
    *("Bunching", "Splits", "Standard error"),
}


def summarise_outcomes(analyses: list[Analysis], alpha: float) -> Summary:
    """The estimates in one table. A fact that holds for all the outcomes is stated once."""
    first, settings = analyses[0], analyses[0].study.settings
    names = [analysis.study.settings.outcome for analysis in analyses]
    rows = _rows(names, [analysis.contrast for analysis in analyses], alpha)
    others = list(map(drift.cross_checks, analyses))
    for name in others[0]:
        checked = _rows(names, [each[name] for each in others], alpha)
        labelled = (
            [row | {"": f"{row['']}, {method}"} for row in part]
            for part, method in ((rows, settings.method), (checked, name))
        )
        rows = [row for pair in zip(*labelled, strict=True) for row in pair]
    blocks = [
        _merged(names, [stages(analysis, alpha) for analysis in analyses]),
        _merged(names, list(map(checks, analyses))),
        _merged(names, list(map(set_up, analyses))),
    ]
    notes = [
        f"Holm's p-values allow for testing {plural(len(names), 'outcome')}; the intervals do not. "
        "A range of numbers in a check runs over the outcomes.",
        *_meanings(names, analyses),
    ]
    warnings = [notice.text for notice in notices(analyses)]
    return Summary(
        describe_effect(first),
        rows,
        blocks,
        [*(f"Warning: {warning}" for warning in warnings), *notes],
        wording(settings).advice_on_outcomes,
        table_notes=[robust_note(first), *notes, *map(finding, warnings)],
    )


def _rows(names: list[str], contrasts: list[Contrast], alpha: float) -> list[dict[str, str]]:
    adjusted = holm([contrast.p_value for contrast in contrasts])
    return [
        ShownEstimate.of(contrast, alpha).row(name) | {"Holm's p": p_cell(p_value)}
        for name, contrast, p_value in zip(names, contrasts, adjusted, strict=True)
    ]


def _merged(names: list[str], facts: list[Facts]) -> Facts:
    """Each fact once if the outcomes agree on it, and otherwise a line for those that do."""
    tables, merged = list(map(dict, facts)), []
    # The outcome with the most facts sets their order.
    for label in dict.fromkeys(k for t in sorted(tables, key=len, reverse=True) for k in t):
        alike: dict[str, dict[str, str]] = {}
        for name, table in zip(names, tables, strict=True):
            if (value := table.get(label)) is not None:
                words = _NUMBER.sub("#", value) if label in _AS_RANGES else value
                alike.setdefault(words, {})[name] = value
        for number, values in enumerate(alike.values()):
            whose = "" if list(values) == names else f"{', '.join(values)}: "
            merged.append(("" if number else label, whose + _with_ranges(list(values.values()))))
    return merged


def _with_ranges(texts: list[str]) -> str:
    """One text for several that differ only in their numbers, with the range of each number."""
    places = zip(*(_NUMBER.findall(text) for text in texts), strict=True)

    def span(_: re.Match[str]) -> str:
        ordered = sorted(next(places), key=lambda number: float(number.replace(",", "")))
        return ordered[0] if ordered[0] == ordered[-1] else f"{ordered[0]} to {ordered[-1]}"

    return _NUMBER.sub(span, texts[0])


def _meanings(names: list[str], analyses: list[Analysis]) -> list[str]:
    holders: dict[str, list[str]] = {}
    for name, analysis in zip(names, analyses, strict=True):
        for note in meaning(analysis):
            holders.setdefault(note, []).append(name)
    return [
        note if outcomes == names else f"For {', '.join(map(repr, outcomes))}: {note}"
        for note, outcomes in holders.items()
    ]


# What the summary of a bootstrap says.


def describe_bootstrap(analysis: Analysis, job: Job) -> tuple[Facts, list[str]]:
    """The facts of a bootstrap, and notes on what its interval does and does not describe."""
    study = analysis.study
    unit = "row" if study.clusters is None else f"cluster of {study.settings.cluster}"
    facts = [("Drawn by", unit), ("Seed", str(job.seed)), ("Precision", job.dtype)]
    if job.statistic is not None:
        x, z = describe_columns("x", study.x.names), describe_columns("z", study.z.names)
        note = (
            "These draws count the statistic's sampling error, and no drift. It is given the fit's "
            "rows, and nothing of its method, estimand, trimming, take-up or fixed effects."
        )
        return [("Statistic", f"{job.statistic.name}, with {x} and {z}"), *facts], [note]
    found = (analysis.model_note, analysis.overlap_note, *fuzzy.first_stage_notes(analysis))
    notes = [f"Warning: {note}" for note in found if note]
    notes.append(getattr(wording(study.settings), job.kind))
    splits = len(analysis.arms[0].split_estimates)
    if job.kind == "pairs" and job.repeats < splits:
        each = "one split" if job.repeats == 1 else f"{job.repeats} splits"
        notes.append(
            f"Each draw uses {each}, as in the paper, while the fit averages {splits}. So this "
            "interval is wider than the fit's, whose standard error is "
            f"{analysis.std_error:.3g}. "
            "Raise repeats, or use kind='wild', to describe the averaged estimate."
        )
    if job.kind == "pairs":
        notes += study.settings.method_type.pairs_caveats(study.settings.split)
    if analysis.degrees_of_freedom < 30:
        notes.append(
            "A few rows or clusters carry this estimate. The interval of confint() allows for "
            "that, and a percentile interval does not."
        )
    return facts, notes


def too_few_draws(count: int, alpha: float) -> list[str]:
    """A note if not even one draw is expected beyond each end of the true interval."""
    if count * alpha >= 2:
        return []
    return [
        f"{count:,} draws are too few for this interval, which is too narrow. "
        f"Take at least {20 / alpha:,.0f}."
    ]

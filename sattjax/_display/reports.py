"""What the summaries of a fit and of a bootstrap say."""

import collections
import re

import numpy as np

from .._data.study import Study
from .._estimation import drift, fuzzy
from .._estimation.analysis import Analysis
from .._estimation.bootstrap import Job
from .._estimation.contrasts import Contrast
from .._phrases import plural
from .._screening import overlap
from .._screening.selection import bunching_verdict, dropped_shares
from ..core._stages import METHODS
from .summary import Facts, Summary

_WHOSE = {"att": "the treated", "atu": "the untreated", "ate": "everyone"}
_WHOSE_FUZZY = {"att": "the eligible", "atu": "the ineligible", "ate": "everyone"}
_COMPLIERS = {
    "att": "the eligible who took it up because they were eligible",
    "atu": "the ineligible who would take it up if they were eligible",
    "ate": "those who take it up if eligible, and otherwise do not",
}


def figures(
    estimate: float, std_error: float, interval: tuple[float, float], alpha: float, like: float = 0
) -> dict[str, str]:
    """The headline figures, to the third digit of the standard error or of ``like``."""
    scale = like or std_error
    places = 2 - int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 4
    form = f".{max(places, 0)}f" if -6 <= places <= 8 else ".6g"
    return {
        "Estimate": format(estimate, form),
        "Std. error": format(std_error, form),
        f"{100 * (1 - alpha):g}% interval": f"({interval[0]:{form}}, {interval[1]:{form}})",
    }


def describe_estimand(analysis: Analysis) -> str:
    """In a few words, for tables."""
    settings = analysis.study.settings
    trimmed = "" if settings.trim is None else f", trimmed at {settings.trim:g}"
    return f"{settings.estimand.upper()}{' among compliers' * settings.fuzzy}{trimmed}"


def summarise_fit(analysis: Analysis, alpha: float) -> Summary:
    """Everything that a reader needs to judge the estimate."""
    settings, own = analysis.study.settings, analysis.contrast
    what = f"Average effect on {_WHOSE[settings.estimand]} ({own.term})"
    if settings.fuzzy:
        whose = _WHOSE_FUZZY[settings.estimand]
        what = f"Average effect of {settings.treatment} on compliers among {whose}"
    elif not METHODS[settings.method].varies:
        what = "Constant effect"
    rows = [
        {
            "": name,
            **figures(c.estimate, c.std_error, c.confint(alpha), alpha, own.std_error),
            "p-value": _p(c.p_value),
        }
        for name, c in ((settings.method.capitalize(), own), ("Robust", drift.robust(analysis, 1)))
    ]
    advice = "Report the robust row: the first holds only if the model is exactly right."
    blocks = [_stages(analysis, alpha), _verdict(analysis), _set_up(analysis)]
    notes = [*(f"Warning: {note}" for note in analysis.warnings), *_meaning(analysis)]
    return Summary(f"{what}: {settings.outcome}", rows, blocks, notes, advice)


def _p(value: float, prefix: str = "") -> str:
    return f"{prefix}< 0.001" if value < 0.001 else f"{prefix}{'= ' * bool(prefix)}{value:.3f}"


def _stages(analysis: Analysis, alpha: float) -> Facts:
    def line(found: Contrast) -> str:
        estimate, error, interval = figures(
            found.estimate, found.std_error, found.confint(alpha), alpha
        ).values()
        return f"{estimate}, standard error {error}, interval {interval}"

    if analysis.result.ratio is None:
        return []
    labels = (("First stage", True), ("Effect of eligibility", False))
    return [(label, line(fuzzy.effect_of_rule(analysis, stage))) for label, stage in labels]


def _verdict(analysis: Analysis) -> Facts:
    result, sides = analysis.result, analysis.sides
    spreads = [overlap.measure(side, result.residual, c.counted) for side, c in sides]
    outside = (
        f"{spread.outside:.1%} of the {side.arms[0]} lie beyond the residuals of the {side.arms[1]}"
        for (side, _), spread in zip(sides, spreads, strict=True)
    )
    effective = (
        f"{c.effective_controls(side):,.0f} of {np.sum(~side.treated):,}"
        + " treated" * (side.sign < 0)
        for side, c in sides
    )
    p_value = drift.allowance(analysis).p_value
    finding = "the model is contradicted" if p_value < drift.CONTRADICTED else "none found"
    facts = [
        ("R² of the score", f"{spreads[0].r_squared:.2f}"),
        ("Overlap", "; ".join(outside)),
        ("Effective controls", "; ".join(effective)),
        ("Drift", f"{finding} ({_p(p_value, 'p ')})"),
        ("Bunching", bunching_verdict(analysis.study, *analysis.bunching)),
    ]
    errors = [c.split_sd / len(c.split_estimates) ** 0.5 for _, c in sides]
    error = result.std_error if result.ratio is None else result.ratio.part(0).std_error
    if np.isfinite(errors).all() and error > 0:
        share = np.linalg.norm(analysis.shares * errors) / error
        facts.append(("Seed's share", f"{share:.0%} of the standard error"))
    return facts


def _set_up(analysis: Analysis) -> Facts:
    study, result = analysis.study, analysis.result
    settings, n_treated = study.settings, int(study.treated.sum())
    past, before = ("eligible", "not") if settings.fuzzy else ("treated", "controls")
    at_cutoff = plural(int(np.sum(study.margin == 0)), "row")
    side = past if "=" in settings.treated else f"not {past}"
    facts = [
        (f"{past.capitalize()} if", f"{settings.rule}; {at_cutoff} exactly at the cutoff ({side})"),
        ("Rows", f"{study.n:,} used: {n_treated:,} {past}, {study.n - n_treated:,} {before}"),
        *_left_out(analysis),
        ("Covariates", _covariates(study)),
    ]
    if settings.weights is not None:
        facts.append(("Weights", settings.weights))
    if settings.absorb and study.scored.levels is not None:
        counts = (len(np.unique(line[: study.n])) for line in study.scored.levels)
        facts.append(
            ("Fixed effects", ", ".join(map("{} ({:,} levels)".format, settings.absorb, counts)))
        )
    counts = (len(np.unique(line)) for line in study.cluster_lines)
    errors = (
        " and ".join(map("{:,} clusters of {}".format, counts, settings.cluster_names)) or "by row"
    )
    return [
        *facts,
        ("Method", METHODS[settings.method].title + _splitting(analysis)),
        ("Standard error", f"{errors}; t with {result.degrees_of_freedom:,.0f} degrees of freedom"),
    ]


def _left_out(analysis: Analysis) -> Facts:
    study, settings, facts = analysis.study, analysis.study.settings, []
    if settings.subset is not None:
        outside = plural(study.omissions.outside_subset, "row")
        facts.append(("Subset", f"{settings.subset}; {outside} outside it"))
    if dropped := study.omissions.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        shares = dropped_shares(study)
        arms = ": {:.1%} of the treated, {:.1%} of the controls".format(*shares) if shares else ""
        facts.append(("Dropped", f"{plural(study.n_dropped, 'row')} ({reasons}){arms}"))
    if study.scored.n > study.n:
        facts.append(("Score regression", f"on all {study.scored.n:,} rows that have its columns"))
    if settings.trim is not None:
        arm = "rows" if settings.estimand == "ate" else study.sides[0].arms[0]
        share = f"{analysis.n_trimmed:,} of the {analysis.n_trimmed + analysis.n_counted:,} {arm}"
        facts.append(("Trimmed", f"{share} (trim={settings.trim:g})"))
    return facts


def _meaning(analysis: Analysis) -> list[str]:
    """What is estimated, and what more it assumes, where that is not the plain ATT."""
    study, settings, notes = analysis.study, analysis.study.settings, []
    if settings.fuzzy:
        notes.append(
            f"The estimate is the effect of eligibility over the first stage: the effect of one "
            f"unit of {settings.treatment} on {_COMPLIERS[settings.estimand]}. This assumes that "
            f"eligibility acts only through {settings.treatment}, and deters nobody."
        )
    if settings.estimand != "att":
        notes.append(
            "Added assumption: the treated rows' outcome, too, is linear in the covariates plus a "
            "smooth function of the residual. An effect that is not linear in them breaks this."
        )
    if analysis.n_trimmed:
        notes.append(
            f"Trimming changed the estimand: this is the average effect on the "
            f"{analysis.n_counted:,} {study.averaged}s that have a comparison, not on all of them."
        )
    return notes


def _covariates(study: Study) -> str:
    x, z = study.x.names, study.z.names
    if set(x) == set(z):
        return f"{_names(x)} (for the outcome and the score)" if x else "none"
    parts = [
        ("", [n for n in x if n in z]),
        ("for the outcome only: ", [n for n in x if n not in z]),
    ]
    parts.append(("for the score only: ", [n for n in z if n not in x]))
    return "; ".join(label + _names(names) for label, names in parts if names)


def _names(names: list[str]) -> str:
    """A term with many columns, such as the dummies of ``C(year)``, is named once."""
    terms = [re.sub(r"(?<=.)\[.*\]$", "", name) for name in names]
    sizes = collections.Counter(terms)
    said = (
        f"{t} ({sizes[t]:,} columns)" if sizes[t] > 4 else n
        for n, t in zip(names, terms, strict=True)
    )
    names = list(dict.fromkeys(said))
    return ", ".join(names[:20]) + (f" and {len(names) - 20:,} more" if len(names) > 20 else "")


def _splitting(analysis: Analysis) -> str:
    study, count = analysis.study, len(analysis.result.comparisons[0].split_estimates)
    if not METHODS[study.settings.method].splits:
        return ""
    if study.settings.split == "none":
        return ", unsplit"
    kind = "cross-fitted" if study.settings.split == "crossfit" else "not cross-fitted"
    if study.scored.folds is not None:
        return f", {kind}, on the given folds"
    splits = "one split" if count == 1 else f"mean of {count:,} splits"
    return f", {kind}, {splits} (seed {study.settings.seed})"


def describe_bootstrap(analysis: Analysis, job: Job) -> tuple[Facts, list[str]]:
    """The facts of a bootstrap, and notes on what its interval does not describe."""
    study, result = analysis.study, analysis.result
    unit = "row" if study.clusters is None else f"cluster of {study.settings.cluster}"
    facts = [("Drawn by", unit), ("Seed", str(job.seed)), ("Precision", job.dtype)]
    found = (analysis.model_note, analysis.overlap_note, *fuzzy.first_stage_notes(analysis))
    notes = [f"Warning: {note}" for note in found if note]
    notes.append("A bootstrap takes the model as right. The fit's robust() allows for drift too.")
    splits = len(result.comparisons[0].split_estimates)
    if job.kind == "pairs" and job.repeats < splits:
        each = "one split" if job.repeats == 1 else f"{job.repeats} splits"
        notes.append(
            f"Each draw uses {each}, as in the paper, while the fit averages {splits}. So this "
            "interval is wider than the fit's, whose standard error is "
            f"{result.std_error:.3g}. "
            "Raise repeats, or use kind='wild', to describe the averaged estimate."
        )
    if job.kind == "pairs" and METHODS[study.settings.method].splits and not study.settings.splits:
        notes.append("Without splitting, the pairs bootstrap overstates matching's variance.")
    if result.degrees_of_freedom < 30:
        notes.append(
            "A few rows or clusters carry this estimate. The fit's own t interval allows for "
            "that, and a percentile interval does not."
        )
    return facts, notes

"""What the summaries of a fit and of a bootstrap say."""

import numpy as np

from .._estimation import contrasts
from .._estimation.analysis import Analysis
from .._estimation.bootstrap import Job
from .._phrases import plural
from .._screening.selection import dropped_shares
from ..core._stages import METHODS
from .summary import Summary


def figures(
    estimate: float, std_error: float, interval: tuple[float, float], alpha: float
) -> list[tuple[str, str]]:
    """The headline figures, to the place of the standard error's third digit."""
    places = 2 - int(np.floor(np.log10(std_error))) if 0 < std_error < np.inf else 4
    form = f".{max(places, 0)}f" if -6 <= places <= 8 else ".6g"
    return [
        ("Estimate", format(estimate, form)),
        ("Std. error", format(std_error, form)),
        (f"{100 * (1 - alpha):g}% interval", f"({interval[0]:{form}}, {interval[1]:{form}})"),
    ]


def summarise_fit(analysis: Analysis, alpha: float) -> Summary:
    """Everything that a reader needs to judge the estimate."""
    study, result = analysis.study, analysis.result
    settings, n_treated = study.settings, int(study.treated.sum())
    found = contrasts.Contrast("ATT", result.estimate, result.std_error, result.degrees_of_freedom)
    p_value = "< 0.001" if found.p_value < 0.001 else f"{found.p_value:.3f}"
    rows = f"{study.n:,} used: {n_treated:,} treated, {study.n - n_treated:,} controls"
    at_cutoff = plural(int(np.sum(study.margin == 0)), "row")
    side = "treated" if "=" in settings.treated else "not treated"
    facts = [
        ("Treated if", f"{settings.rule}; {at_cutoff} exactly at the cutoff ({side})"),
        ("Rows", rows),
    ]
    if settings.subset is not None:
        outside = plural(study.omissions.outside_subset, "row")
        facts.append(("Subset", f"{settings.subset}; {outside} outside it"))
    if dropped := study.omissions.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        shares = dropped_shares(study)
        arms = ": {:.1%} of the treated, {:.1%} of the controls".format(*shares) if shares else ""
        facts.append(("Dropped", f"{plural(study.n_dropped, 'row')} ({reasons}){arms}"))
    if study.scored.n > study.n:
        facts.append(
            ("Score regression", f"{study.scored.n:,} rows: all with a score and its covariates")
        )
    facts += [("Covariates", _names(study.x.names)), ("Score covariates", _names(study.z.names))]
    if settings.weights is not None:
        facts.append(("Weights", settings.weights))
    errors = (
        "robust"
        if study.clusters is None
        else f"{study.n_clusters:,} clusters of {settings.cluster}"
    )
    facts += [
        ("Method", METHODS[settings.method].title + _splitting(analysis)),
        ("Standard error", f"{errors}; t with {result.degrees_of_freedom:,.0f} degrees of freedom"),
    ]
    notes = [f"Warning: {note}" for note in [analysis.overlap_note, *analysis.notes] if note]
    if settings.trim is not None:
        trimmed = n_treated - int(result.counted.sum())
        facts.append(
            ("Trimmed", f"{trimmed:,} of the {n_treated:,} treated (trim={settings.trim:g})")
        )
        if trimmed:
            notes.append(
                "Trimming changed the estimand: this is the average effect on the "
                f"{n_treated - trimmed:,} treated rows with comparable controls, "
                "not on all the treated."
            )
    what = (
        "Constant effect"
        if not METHODS[settings.method].varies
        else "Average effect on the treated (ATT)"
    )
    headline = figures(result.estimate, result.std_error, found.confint(alpha), alpha)
    return Summary(f"{what}: {settings.outcome}", [*headline, ("p-value", p_value)], facts, notes)


def _names(names: list[str]) -> str:
    more = f" and {len(names) - 20:,} more" if len(names) > 20 else ""
    return ", ".join(names[:20]) + more if names else "none"


def _splitting(analysis: Analysis) -> str:
    study, count = analysis.study, len(analysis.result.split_estimates)
    if not METHODS[study.settings.method].splits:
        return ""
    if study.settings.split == "none":
        return ", unsplit"
    kind = "cross-fitted" if study.settings.split == "crossfit" else "not cross-fitted"
    if study.scored.folds is not None:
        return f", {kind}, on the given folds"
    splits = "one split" if count == 1 else f"mean of {count:,} splits"
    return f", {kind}, {splits} (seed {study.settings.seed})"


def describe_bootstrap(analysis: Analysis, job: Job) -> tuple[list[tuple[str, str]], list[str]]:
    """The facts of a bootstrap, and notes on what its interval does not describe."""
    study, result = analysis.study, analysis.result
    unit = "row" if study.clusters is None else f"cluster of {study.settings.cluster}"
    facts = [("Drawn by", unit), ("Seed", str(job.seed)), ("Precision", job.dtype)]
    notes = [f"Warning: {analysis.overlap_note}"] if analysis.overlap_note else []
    splits = len(result.split_estimates)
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

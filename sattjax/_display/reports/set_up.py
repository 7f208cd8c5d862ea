"""What a fit estimated, on which rows, and how."""

import collections
import re

import numpy as np

from ..._data.assembly import INDICATOR
from ..._data.study import Study
from ..._estimation.analysis import Analysis
from ..._phrases import plural
from ..._screening.selection import dropped_shares
from ..summary import Facts

_COMPLIERS = {
    "att": "the eligible who took it up because they were eligible",
    "atu": "the ineligible who would take it up if they were eligible",
    "ate": "those who take it up if eligible, and otherwise do not",
}


def describe_estimand(analysis: Analysis) -> str:
    """In a few words, for tables."""
    settings = analysis.study.settings
    words = settings.estimand.upper() + " among compliers" * settings.fuzzy
    if analysis.study.omissions.without_comparison:
        words += ", in levels with a comparison"
    return words if settings.trim is None else f"{words}, trimmed at {settings.trim:g}"


def set_up(analysis: Analysis) -> Facts:
    """The rule, the rows, the covariates and the method."""
    study, settings = analysis.study, analysis.study.settings
    facts = [_rule(study), *_rows(study), *_left_out(analysis), ("Covariates", _covariates(study))]
    if settings.weights is not None:
        facts.append(("Weights", settings.weights))
    if settings.absorb and study.scored.levels is not None:
        counts = (len(np.unique(codes[: study.n])) for codes in study.scored.levels)
        facts.append(
            ("Fixed effects", ", ".join(map("{} ({:,} levels)".format, settings.absorb, counts)))
        )
    counts = (len(np.unique(codes)) for codes in study.cluster_labels)
    clusters = " and ".join(map("{:,} clusters of {}".format, counts, settings.cluster_names))
    freedom = f"t with {analysis.result.degrees_of_freedom:,.0f} degrees of freedom"
    return [
        *facts,
        ("Method", _method(analysis)),
        ("Standard error", f"{clusters or 'by row'}; {freedom}"),
    ]


def _rule(study: Study) -> tuple[str, str]:
    settings = study.settings
    past = "eligible" if settings.fuzzy else "treated"
    at_cutoff = plural(int(np.sum((study.margin == 0) & study.under_rule)), "row")
    side = past if "=" in settings.treated else f"not {past}"
    return f"{past.capitalize()} if", f"{settings.rule}; {at_cutoff} exactly at the cutoff ({side})"


def _rows(study: Study) -> Facts:
    past, before = ("eligible", "not") if study.settings.fuzzy else ("treated", "controls")
    n_controls = np.sum(study.under_rule & ~study.treated)
    counts = f"{study.n:,} used: {study.treated.sum():,} {past}, {n_controls:,} {before}"
    if study.comparison is None:
        return [("Rows", counts)]
    margin = study.margin[study.comparison]
    n_past = np.sum(margin >= 0 if "=" in study.settings.treated else margin > 0)
    sides = f"{len(margin) - n_past:,} before the cutoff, {n_past:,} past it"
    return [
        ("Rows", f"{counts}, {len(margin):,} for comparison"),
        ("Comparison rows", f"{study.settings.comparison}; {sides}"),
    ]


def _method(analysis: Analysis) -> str:
    study, settings = analysis.study, analysis.study.settings
    if settings.estimator.imputes:
        return f"the {settings.method}, with {describe_columns('x', study.x.names)}"
    title = settings.estimator.title
    if not study.has_residual:
        shared = "" if study.comparison is None else " shared with the comparison rows"
        title = f"a trend in the score{shared}, allowing for drift"
    multiple = "" if settings.drift_multiple == 1 else f" (drift={settings.drift_multiple:g})"
    return title + multiple + _splitting(analysis)


def describe_columns(matrix: str, names: list[str]) -> str:
    """The order of the columns that a user's function is given."""
    return f"{matrix} = [{_names(names)}]"


def _left_out(analysis: Analysis) -> Facts:
    study, settings, facts = analysis.study, analysis.study.settings, []
    if settings.subset is not None:
        outside = plural(study.omissions.outside_subset, "row")
        facts.append(("Subset", f"{settings.subset}; {outside} outside it"))
    if dropped := study.omissions.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        shares = dropped_shares(study)
        others = "controls" if study.comparison is None else "controls and comparison rows"
        arms = (
            f": {shares[0]:.1%} of the treated, {shares[1]:.1%} of the {others}" if shares else ""
        )
        facts.append(("Dropped", f"{plural(study.n_dropped, 'row')} ({reasons}){arms}"))
    if study.scored.n > study.n and study.has_residual:
        facts.append(("Score regression", f"on all {study.scored.n:,} rows that have its columns"))
    if settings.trim is not None:
        arm = "rows" if settings.estimand == "ate" else study.sides[0].arms[0]
        share = f"{analysis.n_trimmed:,} of the {analysis.n_trimmed + analysis.n_counted:,} {arm}"
        facts.append(("Trimmed", f"{share} (trim={settings.trim:g})"))
    return facts


def meaning(analysis: Analysis) -> list[str]:
    """What is estimated, and what more it assumes, where that is not the plain ATT."""
    study, settings, notes = analysis.study, analysis.study.settings, []
    if settings.fuzzy:
        notes.append(
            "The estimate is the effect of eligibility divided by the first stage: the effect of "
            f"one unit of {settings.treatment} on {_COMPLIERS[settings.estimand]}. This assumes "
            f"that eligibility acts only through {settings.treatment}, and deters nobody."
        )
    if settings.estimand != "att":
        notes.append(
            "Added assumption: the treated rows' outcome, too, is linear in the covariates plus a "
            "smooth function of the residual. An effect that is not linear in them breaks this."
        )
    if lost := study.omissions.without_comparison:
        notes.append(
            f"The fixed effects changed the estimand: it leaves out {plural(lost, study.averaged)} "
            "in levels with no comparison."
        )
    if analysis.n_trimmed:
        notes.append(
            f"Trimming changed the estimand: this is the average effect on the "
            f"{analysis.n_counted:,} {study.averaged}s that have a comparison, not on all of them."
        )
    return notes


def _covariates(study: Study) -> str:
    x, z = ([name for name in d.names if name != INDICATOR] for d in (study.x, study.z))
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
    if not study.settings.estimator.splits:
        return ""
    if study.settings.split == "none":
        return ", unsplit"
    kind = "cross-fitted" if study.settings.split == "crossfit" else "not cross-fitted"
    if study.scored.folds is not None:
        return f", {kind}, on the given folds"
    splits = "one split" if count == 1 else f"mean of {count:,} splits"
    return f", {kind}, {splits} (seed {study.settings.seed})"

"""What the summary of one fit says. ``summary.py`` lays it out."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.assembly import INDICATOR
from .._data.study import Study
from .._errors import DataError, plural
from .._estimation import anchoring, drift, fuzzy
from .._estimation.analysis import Analysis
from .._estimation.groups import Nearest, nearest_rows
from .._screening.adequacy import bound_note, largest_effect
from .._screening.selection import dropped_shares
from ..core._methods.method import Feature
from .summary import Facts, ShownEstimate, Summary, score_range
from .verdicts import LITTLE, checks, score_r_squared
from .wording import wording

_WHOSE = {"att": "the treated", "atu": "the untreated", "ate": "everyone"}
_WHOSE_FUZZY = {"att": "the eligible", "atu": "the ineligible", "ate": "everyone"}


def summarise_fit(analysis: Analysis, alpha: float) -> Summary:
    """Everything that a reader needs to judge the estimate."""
    settings, own = analysis.study.settings, ShownEstimate.of(analysis.contrast, alpha)
    lead = _LEADS.get(settings.method_type.kind, _beside_conventional)(analysis, own, alpha)
    rows = [each.row(name, own.contrast.std_error) for name, each in lead.estimates.items()]
    blocks = [stages(analysis, alpha), checks(analysis), set_up(analysis)]
    notes, advice = [*meaning(analysis), *lead.explained], [*lead.advice, wording(settings).advice]
    return Summary(
        f"{describe_effect(analysis)}: {settings.outcome}",
        rows,
        blocks,
        [*(f"Warning: {note}" for note in analysis.warnings), *notes, *lead.narrowing],
        " ".join(filter(None, [*advice, *_cautions(analysis, own)])),
        table_notes=[robust_note(analysis), *notes, *map(finding, analysis.warnings)],
    )


class _Lead(NamedTuple):
    """The estimates at the top of a summary, and what it says of them."""

    estimates: dict[str, ShownEstimate]
    advice: Sequence[str] = ()
    explained: Sequence[str] = ()
    narrowing: Sequence[str] = ()


def _beside_cross_checks(analysis: Analysis, own: ShownEstimate, alpha: float) -> _Lead:
    others = drift.cross_checks(analysis).items()
    shown = {name.capitalize(): ShownEstimate.of(other, alpha) for name, other in others}
    return _Lead({analysis.study.settings.method.capitalize(): own, **shown})


def _beside_conventional(analysis: Analysis, own: ShownEstimate, alpha: float) -> _Lead:
    shown = (ShownEstimate.of(each, alpha) for each in drift.conventional(analysis))
    exact = dict(zip(["Conventional"], shown, strict=False))
    nearest = {_label(near): ShownEstimate.of(near.effect, alpha) for near in _nearest(analysis)}
    return _Lead(
        {analysis.study.settings.method.capitalize(): own, **exact, **nearest},
        ["The conventional row needs the model to be exact, so rely on the first."] * len(exact),
        _explain_nearest(analysis) if nearest else [],
        narrowing_notes(analysis, own, exact.get("Conventional"), [*nearest.values()]),
    )


def _three_rows(analysis: Analysis, own: ShownEstimate, alpha: float) -> _Lead:
    rows = anchoring.three_rows(analysis)
    estimates = {name: ShownEstimate.of(each, alpha) for name, each in rows.items()}
    return _Lead(estimates, anchoring.doubts(analysis), assumptions(analysis.study, list(rows)))


#: By a method's kind of interval.
_LEADS = {"conventional": _beside_cross_checks, "anchored": _three_rows}


def assumptions(study: Study, labels: list[str]) -> list[str]:
    """What each of ``three_rows`` assumes, given their labels."""
    multiple = study.settings.variation_multiple
    amount = "no more than" if multiple == 1 else f"at most {multiple:g} times as much as"
    assumed = [
        "assumes that the untreated outcome is smooth there",
        f"also assumes that the effect varies along the score {amount} real effects do",
        "assumes nothing of the effect, and extends the untreated outcome from the controls alone",
    ]
    notes = [f"{a}: {b}." for a, b in zip(labels, assumed[-len(labels) :], strict=True)]
    return notes + ["The effect at the cutoff needs more rows on each side."] * (3 - len(labels))


def _cautions(analysis: Analysis, own: ShownEstimate) -> list[str]:
    """Reasons not to lead with the estimate at all."""
    study, found = analysis.study, []
    is_unaided = study.comparison is None and study.settings.trim is None
    if analysis.overlap_note and is_unaided and (score_r_squared(analysis) or 0) < LITTLE:
        found.append(
            "The covariates explain little of the score, so this is mostly an extrapolation. "
            "Lead with the effect at the cutoff, from at_cutoff(), or with the rows nearest it."
        )
    if own.between is not None:
        found.append(
            "The first stage may be zero, so the effects that the data allow are two rays and no "
            "interval. They rule out only what lies between."
        )
    if np.isfinite(ends := np.abs(own.interval)).all() and ends.max() > largest_effect(study):
        found.append(bound_note(study, "its interval reaches"))
    return found


def describe_effect(analysis: Analysis) -> str:
    """What is estimated, as a title."""
    settings = analysis.study.settings
    if settings.fuzzy:
        whose = _WHOSE_FUZZY[settings.estimand]
        return f"Average effect of {settings.treatment} on compliers among {whose}"
    if Feature.VARYING_EFFECTS not in settings.method_type.features:
        return "Constant effect"
    return f"Average effect on {_WHOSE[settings.estimand]} ({settings.estimand.upper()})"


def robust_note(analysis: Analysis) -> str:
    """What the robust figures assume, for the reader of a printed table."""
    settings = analysis.study.settings
    multiple, name = settings.drift_multiple, settings.drifting_name.capitalize()
    amount = "as much" if multiple == 1 else f"{multiple:g} times as much"
    return (
        f"{name} figures allow the model's error to drift with the score, and to bend past the "
        f"cutoff {amount} as it does before it."
    )


def finding(warning: str) -> str:
    """A warning without its advice: every warning states its finding in its first sentence."""
    # A full stop within a quoted name ends no sentence.
    sentence = re.match(r"""(?:(?<!\w)'[^']*'|"[^"]*"|.)*?\.(?= |$)""", warning, re.DOTALL)
    return sentence[0] if sentence else warning


def _nearest(analysis: Analysis) -> list[Nearest]:
    try:
        return nearest_rows(analysis)
    except DataError:  # The fit itself is sound, so its summary must not fail.
        return []


def _label(near: Nearest) -> str:
    """Tied scores can make a share that is neither a quarter nor a half."""
    names = ((0.25, "quarter"), (0.5, "half"))
    share = next((n for size, n in names if abs(near.share - size) < 0.02), f"{near.share:.0%}")
    return f"Nearest {share} ({score_range(near.low, near.high)})"


def _explain_nearest(analysis: Analysis) -> list[str]:
    settings = analysis.study.settings
    scale = settings.score
    if settings.cutoff_date is not None:
        scale += ", in days from the cutoff"
    elif isinstance(settings.cutoff, str):
        scale += f" minus {settings.cutoff}"
    whose = (_WHOSE_FUZZY if settings.fuzzy else _WHOSE)[settings.estimand]
    among = "the rows" if settings.estimand == "ate" else whose
    return [
        f"The lines marked Nearest give the {settings.method} effect on {among} closest to the "
        f"cutoff. In brackets is their range of {scale}."
    ]


def stages(analysis: Analysis, alpha: float) -> Facts:
    """The two effects of the rule in a fuzzy design."""
    if analysis.ratio is None:
        return []
    facts = []
    for label, on_take_up in (("First stage", True), ("Effect of eligibility", False)):
        shown = ShownEstimate.of(fuzzy.effect_of_rule(analysis, on_take_up), alpha).figures()
        facts.append((label, "{}, standard error {}, interval {}".format(*shown.values())))
    return facts


# What a fit estimated, on which rows, and how.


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
    facts = [
        _rule(study),
        *_means(study),
        *_rows(study),
        *_left_out(analysis),
        ("Covariates", _covariates(study)),
    ]
    if settings.weights is not None:
        facts.append(("Weights", settings.weights))
    if settings.absorb and study.scored.levels is not None:
        counts = (len(np.unique(codes[: study.n])) for codes in study.scored.levels)
        facts.append(
            ("Fixed effects", ", ".join(map("{} ({:,} levels)".format, settings.absorb, counts)))
        )
    counts = (len(np.unique(codes)) for codes in study.cluster_labels)
    clusters = " and ".join(map("{:,} clusters of {}".format, counts, settings.cluster_names))
    dof = f"t with {analysis.degrees_of_freedom:,.0f} degrees of freedom"
    return [
        *facts,
        ("Method", _method(analysis)),
        ("Standard error", f"{clusters or 'by row'}; {dof}"),
    ]


def _rule(study: Study) -> tuple[str, str]:
    settings = study.settings
    past = "eligible" if settings.fuzzy else "treated"
    at_cutoff = plural(study.tally((study.margin == 0) & study.under_rule), "row")
    side = past if "=" in settings.treated else f"not {past}"
    return f"{past.capitalize()} if", f"{settings.rule}; {at_cutoff} exactly at the cutoff ({side})"


def _means(study: Study) -> Facts:
    if (cells := study.cells) is None:
        return []
    given = study.settings.sd
    sd = f"{given:g}" if isinstance(given, float) else given
    if cells.spread != "given":
        sd = "that of a share" if cells.sd is None else f"estimated as {cells.sd:.3g}"
    means = f"{len(cells.firsts):,} rows are means of {study.n_outcomes:,} outcomes"
    return [("Data", f"{means} (counts: {study.settings.counts}; sd: {sd})")]


def _rows(study: Study) -> Facts:
    past, before = ("eligible", "not") if study.settings.fuzzy else ("treated", "controls")
    label = "Rows" if study.cells is None else "Outcomes"
    n_treated, n_controls = map(study.tally, (study.treated, study.under_rule & ~study.treated))
    counts = f"{study.n_outcomes:,} used: {n_treated:,} {past}, {n_controls:,} {before}"
    if study.comparison is None:
        return [(label, counts)]
    is_past = study.margin >= 0 if "=" in study.settings.treated else study.margin > 0
    n_comparison, n_past = map(study.tally, (study.comparison, study.comparison & is_past))
    sides = f"{n_comparison - n_past:,} before the cutoff, {n_past:,} past it"
    return [
        (label, f"{counts}, {n_comparison:,} for comparison"),
        ("Comparison rows", f"{study.settings.comparison}; {sides}"),
    ]


def _method(analysis: Analysis) -> str:
    study, settings = analysis.study, analysis.study.settings
    if settings.method_type.name == "function":
        return f"the {settings.method}, with {describe_columns('x', study.x.names)}"
    title = settings.method_type.title
    if not study.has_residual:
        shared = "" if study.comparison is None else " shared with the comparison rows"
        title = f"a trend in the score{shared}, allowing for drift"
    multiples = {"drift": settings.drift_multiple, "variation": settings.variation_multiple}
    changed = "".join(f" ({name}={value:g})" for name, value in multiples.items() if value != 1)
    return title + changed + _splitting(analysis)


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
        n_scored = study.scored.copies.sum()
        facts.append(("Score regression", f"on all {n_scored:,.0f} rows that have its columns"))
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
    study, count = analysis.study, len(analysis.arms[0].split_estimates)
    if Feature.SPLITS not in study.settings.method_type.features:
        return ""
    if study.settings.split == "none":
        return ", unsplit"
    kind = "cross-fitted" if study.settings.split == "crossfit" else "not cross-fitted"
    if study.scored.folds is not None:
        return f", {kind}, on the given folds"
    splits = "one split" if count == 1 else f"mean of {count:,} splits"
    return f", {kind}, {splits} (seed {study.settings.seed})"


# What would narrow a robust interval, from what the fit lacks.


#: A robust interval this many times as wide as the conventional one brings the note.
_MUCH_WIDER = 2.0
#: An interval is wide from this many standard deviations of the controls' outcome.
_WIDE = 0.5
#: The nearest rows are worth asking about if their interval has at most this share of the width.
_NARROWER = 0.8
#: From this R-squared on, further covariates cannot be expected to help.
_EXPLAINED = 0.9
#: Beyond this skewness, the score has a long tail.
_SKEWED = 1.0


def narrowing_notes(
    analysis: Analysis,
    own: ShownEstimate,
    narrowest: ShownEstimate | None,
    nearest: list[ShownEstimate],
) -> list[str]:
    """Notes for an interval that is wide, beside the conventional one or the outcome's spread."""
    study, width, notes = analysis.study, own.width, []
    usual = np.nan if narrowest is None else narrowest.width
    is_wider = width > _MUCH_WIDER * usual > 0
    if is_wider and (remedies := _remedies(analysis, width, nearest)):
        size = f"{width / usual:.1f} times as wide as" if np.isfinite(width) else "far wider than"
        notes.append(
            f"The {study.settings.method} interval is {size} the conventional one, because of how "
            f"the model's error may drift. What would narrow it: {'; '.join(remedies)}."
        )
    if is_wider or width > _WIDE * study.spread(study.y, ~study.treated):
        notes.append(
            "If you can assume that the effect varies along the score no more than real effects "
            "do, method='anchored' uses the treated rows' outcomes too, and is usually narrower."
        )
    return notes


def _remedies(analysis: Analysis, width: float, nearest: list[ShownEstimate]) -> list[str]:
    study, remedies = analysis.study, []
    if study.comparison is None and study.settings.estimand == "att":
        remedies.append(
            "rows that the rule did not apply to, such as an earlier cohort, given as comparison="
        )
    if any(near.width < _NARROWER * width for near in nearest):
        remedies.append(
            "asking only about rows nearer the cutoff, with effect_by_score(cumulative=True)"
        )
    remedies += _covariate_remedies(analysis)
    if _has_long_tail(study):
        remedies.append("a log scale for the score, which has a long tail")
    return remedies


def _covariate_remedies(analysis: Analysis) -> list[str]:
    study, remedies = analysis.study, []
    outcome, score = _outcome_r_squared(analysis), score_r_squared(analysis) or 0.0
    if outcome < _EXPLAINED:
        remedies.append(
            f"covariates that predict the outcome (R-squared is {max(outcome, 0):.2f}), above all "
            "the outcome before treatment"
        )
    if score < _EXPLAINED:
        remedies.append(f"covariates that predict the score (R-squared is {score:.2f})")
    if set(study.z.names) <= set(study.x.names):
        remedies.append("a covariate that moves only the score, given in score_covariates")
    return remedies


def _outcome_r_squared(analysis: Analysis) -> float:
    """Of the outcome's model, on the rows that it was fitted on. It is 1 if they do not vary."""
    model = analysis.estimator.arms[0].model
    weight, y = model.regression.weight, model.sample.rows.y
    variance = weight @ (y - np.average(y, weights=weight)) ** 2
    return float(1 - weight @ model.error**2 / variance) if variance > 0 else 1.0


def _has_long_tail(study: Study) -> bool:
    formula = study.score_terms.formula or ""
    if "log" in formula or "arcsinh" in formula:
        return False
    centred = study.margin - study.margin.mean()
    centred /= np.abs(centred).max()  # Cubes could overflow.
    squares = centred * centred
    return bool(abs(np.mean(squares * centred)) > _SKEWED * np.mean(squares) ** 1.5)

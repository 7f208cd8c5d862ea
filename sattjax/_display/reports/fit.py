"""The summary of one fit."""

import re

import numpy as np

from ..._errors import DataError
from ..._estimation import drift, fuzzy
from ..._estimation.analysis import Analysis
from ..._estimation.bands import Nearest, nearest_rows
from ..._screening.bounds import bound_note, largest_effect
from ...core._stages import ADAPTIVE
from ..summary import Facts, Summary
from .checks import LITTLE, checks, score_r_squared
from .narrowing import narrowing_notes
from .numbers import ShownEstimate, score_range
from .set_up import meaning, set_up

RECOMMENDATION = "For the estimate to report, fit with method='adaptive'."
_WHOSE = {"att": "the treated", "atu": "the untreated", "ate": "everyone"}
_WHOSE_FUZZY = {"att": "the eligible", "atu": "the ineligible", "ate": "everyone"}


def summarise_fit(analysis: Analysis, alpha: float) -> Summary:
    """Everything that a reader needs to judge the estimate."""
    settings, own = analysis.study.settings, ShownEstimate.of(analysis.contrast, alpha)
    estimates, explained, narrowing = {settings.method.capitalize(): own}, [], []
    if settings.estimator.drift:
        advice = [] if settings.estimator is ADAPTIVE else [RECOMMENDATION]
        nearest = {
            _label(near): ShownEstimate.of(near.effect, alpha) for near in _nearest(analysis)
        }
        if (found := drift.conventional(analysis)) is not None:
            estimates["Conventional"] = ShownEstimate.of(found, alpha)
            advice.insert(
                0, "The conventional row needs the model to be exact, so rely on the first."
            )
        narrowing = narrowing_notes(
            analysis, own, estimates.get("Conventional"), [*nearest.values()]
        )
        estimates |= nearest
        explained = _explain_nearest(analysis) if nearest else []
    else:
        advice = [
            "The first row holds only if the model is exactly right, and the robust row allows for "
            f"drift. {RECOMMENDATION}"
        ]
        estimates["Robust"] = ShownEstimate.of(drift.robust(analysis, 1), alpha)
    rows = [estimate.row(name, own.contrast.std_error) for name, estimate in estimates.items()]
    blocks = [stages(analysis, alpha), checks(analysis), set_up(analysis)]
    notes = [*meaning(analysis), *explained]
    return Summary(
        f"{describe_effect(analysis)}: {settings.outcome}",
        rows,
        blocks,
        [*(f"Warning: {note}" for note in analysis.warnings), *notes, *narrowing],
        " ".join([*advice, *_cautions(analysis, own)]),
        table_notes=[robust_note(analysis), *notes, *map(finding, analysis.warnings)],
    )


def _cautions(analysis: Analysis, own: ShownEstimate) -> list[str]:
    """Reasons not to lead with the estimate at all."""
    study, found = analysis.study, []
    is_unaided = study.comparison is None and study.settings.trim is None
    if analysis.overlap_note and is_unaided and (score_r_squared(analysis) or 0) < LITTLE:
        found.append(
            "The covariates explain little of the score, so this is mostly an extrapolation. "
            "Lead with the effect at the cutoff, from local(), or with the rows nearest it."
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
    if not settings.estimator.varies:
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
        scale += f" less {settings.cutoff}"
    whose = (_WHOSE_FUZZY if settings.fuzzy else _WHOSE)[settings.estimand]
    among = "the rows" if settings.estimand == "ate" else whose
    return [
        f"The lines marked Nearest give the {settings.method} effect on {among} closest to the "
        f"cutoff. In brackets is their range of {scale}."
    ]


def stages(analysis: Analysis, alpha: float) -> Facts:
    """The two effects of the rule in a fuzzy design."""
    if analysis.result.ratio is None:
        return []
    facts = []
    for label, on_take_up in (("First stage", True), ("Effect of eligibility", False)):
        shown = ShownEstimate.of(fuzzy.effect_of_rule(analysis, on_take_up), alpha).figures()
        facts.append((label, "{}, standard error {}, interval {}".format(*shown.values())))
    return facts

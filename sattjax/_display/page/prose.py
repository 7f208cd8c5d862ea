"""The report's sentences: the finding for a reader in a hurry, and the methods for a referee."""

import math
import re

import numpy as np

from ..._diagnostics.checks.jumps import outcome_spread
from ..._estimation import anchoring, drift
from ..._estimation.analysis import Analysis, remembered
from ..axes import level
from ..fit_report import set_up
from ..summary import Facts
from ..verdicts import score_r_squared

_IN_LOGS = re.compile(r"(I\()?(np\.)?log\([^()]*\)(?(1)\))")


def _number(value: float, like: float) -> str:
    """To the second digit of the width of an interval whose standard error is ``like``."""
    places = 1 - math.floor(math.log10(4 * like)) if 0 < like < math.inf else 2
    if not (-9 <= places <= 8 and abs(value) < 1e15):
        return f"{value:.3g}"
    if value and not round(value, places):  # An end of an interval must keep its side of zero.
        return f"{value:.1g}"
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"


def _whom(analysis: Analysis) -> str:
    settings, count = analysis.study.settings, f"{analysis.n_counted:,}"
    past, before = ("eligible", "ineligible") if settings.fuzzy else ("treated", "untreated")
    arm = {"att": f"{past} ", "atu": f"{before} ", "ate": ""}[settings.estimand]
    return f"the {count} {arm}{_rows(analysis)}"


def _rows(analysis: Analysis) -> str:
    """With counts, a row of the file holds many of what is counted."""
    return "rows" if analysis.study.cells is None else "observations"


def finding(analysis: Analysis, alpha: float) -> str:
    """The estimate and its interval in plain words. It claims no more than the interval does."""
    settings, found = analysis.study.settings, analysis.contrast
    ends, outcome = found.confint(alpha), settings.outcome
    low, high, estimate, size = (
        _number(value, found.std_error) for value in (*ends, found.estimate, abs(found.estimate))
    )
    cause, among = "treatment", _whom(analysis)
    if settings.fuzzy:
        is_binary = np.isin(np.asarray(analysis.study.take_up), (0, 1)).all()
        cause = ("taking part ({})" if is_binary else "one unit of {}").format(settings.treatment)
        among = f"those of {among} whom the rule sways"
    if not np.isfinite(ends).all():
        return (
            f"The data cannot show what {cause} does to {outcome}, since the rule may not move "
            f"{settings.treatment} at all."
        )
    interval = f"its {level(alpha)} interval runs from {low} to {high}"
    if ends[0] <= 0 <= ends[1]:
        return (
            f"Among {among}, the data do not show whether {cause} raises or lowers {outcome}: the "
            f"best estimate of the average effect is {estimate}, but {interval}."
        )
    verbs = ("raised", "lowered") if settings.estimand == "att" else ("would raise", "would lower")
    return (
        f"Among {among}, {cause} {verbs[found.estimate < 0]} {outcome} by about {size} on average "
        f"({level(alpha)} interval for the effect: {low} to {high})."
    )


def key_figures(analysis: Analysis, alpha: float) -> Facts:
    """The effect, beside the mean that the averaged rows would have without treatment."""
    study, effect = analysis.study, analysis.estimate
    received = study.treated if study.take_up is None else study.take_up
    baseline = float(analysis.estimator.row_shares() @ (study.y - effect * received))
    spread, rows = outcome_spread(study), _whom(analysis).split(" ", 2)[2]
    share = "Effect in per cent, which needs that mean to be well above zero", "none"
    if _IN_LOGS.fullmatch(study.settings.outcome) and abs(effect) < 10:
        share = "Effect in per cent, undoing the log", f"{math.expm1(effect):+,.1%}"
    # An outcome that is often negative has no natural zero to count from.
    elif baseline > max(2 * analysis.outcome_error, spread * (study.y.min() < 0)):
        label = "Effect in per cent of that mean, unless the outcome is in logs"
        share = label, f"{effect / baseline:+,.1%}"
    figures = [
        ("Average effect", "+" * (effect > 0) + _number(effect, analysis.std_error)),
        (f"Mean of the {rows} without treatment", _number(baseline, analysis.std_error)),
        share,
        ("Effect in standard deviations of the outcome", f"{effect / spread:+.2f}"),
    ]
    is_bounded = np.isfinite(analysis.contrast.confint(alpha)).all()
    return figures if is_bounded else [(label, "unknown") for label, _ in figures]


def beside(lead: Analysis, own: Analysis, alpha: float) -> list[str]:
    """Which estimate leads, and whether a finding survives assuming nothing of the effect."""
    *_, adaptive = anchoring.three_rows(lead).values()
    said, like = ["This is the anchored estimate."], lead.std_error
    if own.estimate != lead.estimate:
        name, estimate = own.study.settings.method, _number(own.estimate, like)
        said.append(f"The fit's own, by method '{name}', is {estimate}.")
    if lead.contrast.p_value < alpha and np.isfinite(lead.contrast.confint(alpha)).all():
        ends = adaptive.confint(alpha)
        low, high = (_number(end, like) for end in ends)
        holds = "does not survive" if ends[0] <= 0 <= ends[1] else "survives"
        said.append(
            f"The finding {holds} if nothing is assumed of how the effect varies along the score "
            f"({low} to {high})."
        )
    return said


@remembered
def breakdowns(analysis: Analysis, alpha: float) -> str:
    """How far each assumption must fail before the interval holds zero."""
    subjects = {
        "drift": "the untreated outcome bends{} past the cutoff{}",
        "variation": "the effect varies{} along the score{}",
    }
    standards = " as before it", " as assumed"
    said = []
    for (of, subject), standard in zip(subjects.items(), standards, strict=True):
        least = drift.breakdown(analysis, alpha, of)
        if least == 0:
            said.append(f"holds zero however little {subject.format('', '')}")
        elif math.isinf(least):
            said.append(f"excludes zero however much {subject.format('', '')}")
        else:
            amount = f" {float(f'{least:.2g}'):,g} times as much"
            said.append(f"holds zero once {subject.format(amount, standard)}")
    return "The interval {}. It {}.".format(*said)


def paragraphs(analysis: Analysis, alpha: float, version: str) -> list[str]:
    """A methods section that can be pasted into a paper."""
    study, settings = analysis.study, analysis.study.settings
    given = "Eligibility" if settings.fuzzy else "Treatment"
    design = [
        f"{given} was assigned where {settings.rule}. We estimate the average effect on "
        f"{settings.outcome} among {_whom(analysis)}, from {study.n_outcomes:,} "
        f"{_rows(analysis)} in all, "
        f"with the anchored method of sattjax {version}. It builds on the model of Wibisono, "
        "Mukherjee, Banerjee and Ritov (2025)."
    ]
    if (r_squared := score_r_squared(analysis)) is None:
        design.append("No covariate explains the score, so we fit a smooth curve in the score.")
    else:
        covariates = dict(set_up(analysis))["Covariates"]
        design.append(
            f"The covariates are {covariates}. They explain {r_squared:.0%} of the "
            "score's variance, and we take the residual to stand for the unobserved causes that "
            "the score and the outcome share. We model the untreated outcome as linear in the "
            "covariates, plus a smooth function of that residual, plus an error that may drift "
            "smoothly with the score."
        )
    design += _additions(analysis)
    clusters = " and ".join(settings.cluster_names)
    sampling = f"sampling error, clustered by {clusters}" if clusters else "sampling error"
    scales = ((settings.drift, "drift"), (settings.variation, "variation"))
    scaled = [f" We multiply the prior on the {n} by {m:g}." for m, n in scales if m is not None]
    return [
        " ".join(design),
        "We assume that no one manipulated their score, that the untreated outcome is smooth at "
        "the cutoff, and that the effect varies along the score about as little as effects do in "
        f"randomised experiments.{''.join(scaled)} Our {level(alpha)} intervals are credible "
        "intervals, which combine what is unknown of the drift and of that variation with "
        f"{sampling}. {breakdowns(analysis, alpha)} We also report the effect at the cutoff, and "
        "an adaptive estimate that assumes nothing of how the effect varies. The verdicts of our "
        "checks allow for their number by the method of Holm (1979).",
    ]


def _additions(analysis: Analysis) -> list[str]:
    """The sentences that only some designs need."""
    study, settings = analysis.study, analysis.study.settings
    sentences = {
        f"Both regressions have fixed effects of {', '.join(settings.absorb)}.": settings.absorb,
        f"We see the observations only through {len(study.own_index):,} means.": (
            study.cells is not None and settings.sd != 0
        ),
        "We estimate their standard deviation from the scatter of those means.": (
            study.cells is not None and study.cells.sd is not None
        ),
        f"Rows are weighted by {settings.weights}.": settings.weights is not None,
        f"We use the subset {settings.subset}.": settings.subset is not None,
        f"Trimming leaves out {analysis.n_trimmed:,} rows that lack a comparison.": (
            analysis.n_trimmed
        ),
        (
            f"The rule did not apply to {study.tally(~study.under_rule):,} comparison rows "
            f"({settings.comparison}), which show how the untreated outcome varies past the cutoff."
        ): study.comparison is not None,
        (
            f"We divide the effect of eligibility on the outcome by its effect on "
            f"{settings.treatment}. This assumes that eligibility acts only through "
            f"{settings.treatment} and deters no one, and gives the effect on those whom it sways."
        ): settings.fuzzy,
    }
    return [sentence for sentence, applies in sentences.items() if applies]

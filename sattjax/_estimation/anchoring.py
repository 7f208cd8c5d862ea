"""What rests on the regression on both arms: the effect at the cutoff, three rows, and pooling."""

import dataclasses

from .._data.study import Study
from .._errors import DataError
from ..core._drift.both_arms import BothArms
from ..core._methods.anchored import AnchoredFit, PooledFit
from ..core._methods.drifting import AdaptiveFit
from ..core._methods.method import Method
from .analysis import Analysis, remembered
from .contrasts import Contrast, contrast
from .estimator import side_by_side

#: The pooled estimate needs this many treated rows beyond the covariates.
_FEWEST_POOLED = 20
#: From this posterior chance, the effect is said to vary more than real effects do.
_UNUSUAL = 0.8


@remembered
def at_cutoff(analysis: Analysis) -> Contrast:
    """The effect at the cutoff, whatever the fit's method and estimand."""
    (found,) = analysis.estimator.at_cutoff(terms=["At the cutoff"]).contrasts
    return found


@remembered
def mean_effect_by(analysis: Analysis, method: Method) -> Contrast:
    """The fit's estimand on its rows, by a method that needs no splits."""
    term = f"{analysis.contrast.term}, {method.name}"
    known = {analysis.study.settings.method_type: analysis.contrast}.get(method)
    if known is not None:
        return dataclasses.replace(known, term=term)
    estimator = analysis.estimator.under(method)
    return contrast(term, estimator.mean_effect(), estimator.units)


def three_rows(analysis: Analysis) -> dict[str, Contrast]:
    """The estimates to report, each of which assumes something different.

    The first is left out where the data have too few rows for it.
    """
    whose = {"att": "All the treated", "atu": "All the untreated", "ate": "Everyone"}
    label = whose[analysis.study.settings.estimand]
    if analysis.study.settings.fuzzy:
        label = label.replace("untreated", "ineligible").replace("treated", "eligible")

    def first_row() -> dict[str, Contrast]:
        try:
            return {"At the cutoff": at_cutoff(analysis)}
        except DataError:
            return {}

    anchored = mean_effect_by(analysis, AnchoredFit)
    rows, adaptive = side_by_side(
        analysis.study, first_row, lambda: mean_effect_by(analysis, AdaptiveFit)
    )
    return {**rows, f"{label}, anchored": anchored, f"{label}, adaptive": adaptive}


def doubts(analysis: Analysis) -> list[str]:
    """What the data say against the anchored estimate, as sentences."""
    anchored, adaptive = (mean_effect_by(analysis, each) for each in (AnchoredFit, AdaptiveFit))
    (low, high), found = adaptive.confint(), []
    if not low <= anchored.estimate <= high:
        found.append(
            "The anchored and the adaptive answers conflict: the first lies outside the second's "
            "95% interval. Either the effect varies along the score, or the outcome bends past "
            "the cutoff. Report both, and see plot_drift()."
        )
    models = (getattr(arm.fit, "drift", None) for arm in analysis.estimator.anchored.arms)
    chance = max(float(m.chance_of_unusual_variation()) for m in models if isinstance(m, BothArms))
    if chance > _UNUSUAL:
        found.append(
            "The effect seems to vary along the score more than real effects do "
            f"({min(chance, 0.99):.0%} likely). The anchored interval has widened for that, but "
            "rely on the adaptive row, and see effect_by_score()."
        )
    return found


@dataclasses.dataclass(frozen=True, repr=False)
class Pooled(Contrast):
    """The result of ``Fit.pooled``, which prints with its assumption."""

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\nThis assumes that the effect varies smoothly with the score, "
            "and does not happen to cancel the drift.\nReport it beside the adaptive estimate, "
            "not in its place."
        )


def pooled(analysis: Analysis) -> Pooled:
    """The ATT from both arms' outcomes, under priors that let the effect vary widely."""
    if reason := _why_not_pooled(analysis.study):
        raise DataError(f"pooled() does not apply to this fit. {reason}")
    estimator = analysis.estimator.under(PooledFit, variation=1.0)
    return Pooled(**vars(contrast("ATT, pooled", estimator.mean_effect(), estimator.units)))


def _why_not_pooled(study: Study) -> str | None:
    """The reason that there is no pooled estimate, if there is none."""
    settings, needed = study.settings, len(study.x.kept) + _FEWEST_POOLED
    if settings.estimand != "att":
        return "It is an estimate of the ATT. Fit with estimand='att'."
    if settings.fuzzy:
        return (
            "In a fuzzy design, the rule's effect varies along the score with take-up too. Leave "
            "out fuzzy and treatment for the pooled effect of being eligible."
        )
    if study.comparison is not None:
        return (
            "Comparison rows show the drift past the cutoff, which pooling could only infer. "
            "Report the estimate of method='anchored'."
        )
    if (n_treated := study.tally(study.treated)) < needed:
        return (
            f"It fits the treated rows' outcomes too, and needs {needed} of them; there are "
            f"{n_treated}. Report the estimate of method='anchored'."
        )
    return None

"""The two effects of the rule in a fuzzy design, and whether the first stage can bear a ratio."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._data.study import Study
from .._errors import DataError
from ..core._inference.estimands import LinearEstimate, pool_arms
from ..core._kernels.tallies import per_copy
from .analysis import Analysis, remembered
from .contrasts import Contrast, Student, contrast

#: Below this squared t statistic, a first stage is weak (Staiger and Stock 1997).
WEAK_STAGE = 10
#: The jump at the cutoff is read from at least so many rows on each side.
_FEWEST_NEAR = 30


_TERMS = "intention to treat", "first stage"


def effect_of_rule(analysis: Analysis, on_take_up: bool) -> Contrast:
    """The first stage, or the effect of eligibility on the outcome. The estimate is their ratio."""
    stage = _denominator(analysis, _TERMS[on_take_up])
    bounded = _first_stage(analysis)
    if on_take_up:
        return bounded
    assert analysis.distribution is not None
    return analysis.distribution.effect_of_rule(_TERMS[0], 0, bounded.estimate / stage.estimate)


class _WithinPossible(NamedTuple):
    """The first stage's interval: all that any of its estimates allows, of what is possible."""

    estimates: list[Contrast]
    #: The effect is the averaged rows' own mean take-up, less some mean within take-up's range.
    #: These are its two ends, and the sampling error of their own mean.
    ends: np.ndarray
    sampling: Student
    #: The ends that hold whatever that mean is.
    limits: tuple[float, float]

    def bounds(self, alpha: float) -> np.ndarray:
        """What is possible, allowing for the sampling error."""
        return np.asarray(np.clip(self.ends + self.sampling.interval(alpha), *self.limits))

    def interval(self, alpha: float) -> Any:
        """The low and the high end. They stay as far apart as the sampling error needs."""
        each = [one.confint(alpha) for one in self.estimates]
        (least, most), reach = self.bounds(min(alpha, 0.05)), self.sampling.interval(alpha)[1]
        low, high = np.clip([np.min(each), np.max(each)], least, most)
        return max(min(low, most - reach), least), min(max(high, least + reach), most)

    def p_value(self) -> float:
        """Against zero, by the least sure of the estimates."""
        return max(one.p_value for one in self.estimates)


@remembered
def _first_stage(analysis: Analysis) -> Contrast:
    """The ratio's denominator, whose interval counts take-up's own drift if drift is allowed."""
    stage, study, estimator = _denominator(analysis), analysis.study, analysis.estimator
    take_up, estimates = study.take_up, [stage]
    assert take_up is not None and analysis.ratio is not None
    shares = np.where(study.treated, 1, -1) * estimator.row_shares()
    if any(np.ptp(take_up[~side.treated]) for side in study.sides):
        for fits in zip(*(arm.fit.take_up_alone() for arm in estimator.arms), strict=True):
            found = pool_arms([fit.measure(fit.weigh()) for fit in fits])
            # Its own drift gives the size of the error. It is not extrapolated into the estimate.
            centred = found._replace(parts=np.array([stage.estimate]))
            estimates.append(contrast("", centred, estimator.units))
    else:  # The other arm's take-up is known, so the first stage can be a plain mean.
        moved = sum(side.treated * (take_up - take_up[~side.treated][0]) for side in study.sides)
        plain = analysis.ratio.part(1)._replace(centre=float(shares @ moved))
        stage = estimator.method.known_first_stage(stage, Contrast(stage.term, *plain))
        estimates = [stage]
    ends = np.sort(shares[:, None] * (take_up[:, None] - [take_up.min(), take_up.max()])).sum(
        axis=0
    )
    sampling = analysis.ratio.part(1)._replace(centre=0.0)
    # The design assumes that the rule moves everyone one way, so a clear direction bounds it too.
    span, (low, high) = float(np.ptp(take_up)), stage.confint()
    limits = 0.0 if low > 0 else -span, 0.0 if high < 0 else span
    possible = _WithinPossible(estimates, ends, sampling, limits)
    width, before = np.ptp(possible.interval(0.05)), high - low
    return dataclasses.replace(
        stage,
        estimate=float(np.clip(stage.estimate, *possible.bounds(0.05))),
        std_error=stage.std_error * max(float(width / before), 1) if before else stage.std_error,
        _distribution=possible,
    )


def _denominator(analysis: Analysis, term: str = _TERMS[1]) -> Contrast:
    """What the estimate's own weights make of take-up."""
    if analysis.ratio is None or analysis.distribution is None:
        raise DataError(
            f"A sharp fit has no {term} apart from its estimate. If take-up can disagree with "
            "the rule, fit with treatment= and fuzzy=True."
        )
    return analysis.distribution.effect_of_rule(_TERMS[1], 1)


def check_first_stage(study: Study, found: LinearEstimate) -> None:
    """Refuse a first stage that is zero but for rounding."""
    if study.take_up is not None and not abs(found.parts[1]) > 1e-10 * study.take_up.std():
        raise DataError(
            f"The rule has no effect on {study.settings.treatment!r}: the covariates account for "
            "all of it, so there is no first stage. Check the column, or leave out fuzzy and "
            "treatment to estimate the effect of being eligible."
        )


def first_stage_notes(analysis: Analysis) -> list[str]:
    """A note on a first stage that is weak, or that runs the wrong way."""
    if analysis.ratio is None:
        return []
    stage, settings = _denominator(analysis), analysis.study.settings
    moves = f"the rule moves {settings.treatment!r} by {stage.estimate:.3g}"
    jump, jump_error = _jump_in_take_up(analysis.study)
    notes, is_weak = [], stage.estimate**2 < WEAK_STAGE * stage.std_error**2
    if is_weak:
        notes.append(
            f"The first stage is weak: {moves} (standard error {stage.std_error:.2g}). The "
            "interval allows for that, and may be unbounded. The estimate, its standard error and "
            "the bootstrap do not, so report confint() or intention_to_treat()."
        )
    # The first stage extends a model past the cutoff. The jump there needs none, so it decides.
    is_clear = jump**2 > WEAK_STAGE * jump_error**2
    if jump < 0 and (is_clear or (stage.estimate < 0 and not is_weak)):
        notes.append(
            f"The first stage is negative at the cutoff: {settings.treatment!r} changes by "
            f"{jump:.3g} there. If eligibility should raise take-up, the eligible are on the other "
            "side of the cutoff: check treated."
        )
    if jump * stage.estimate < 0 and not is_weak and (is_clear or stage.estimate < 0):
        notes.append(
            f"The first stage disagrees with the jump at the cutoff: {moves} on average, but by "
            f"{jump:.3g} there. Take-up probably bends with the score in a way that the model "
            "misses. See plot_data(), and report at_cutoff()."
        )
    return notes


def _jump_in_take_up(study: Study) -> tuple[float, float]:
    """With its standard error, from a line through the nearest fifth of the rows on each side."""
    assert study.take_up is not None
    jump, influence = 0.0, np.zeros(study.n)
    for sign, side in ((1, study.treated), (-1, ~study.treated & study.under_rule)):
        distance = np.abs(study.margin)
        share = min(max(0.2, _FEWEST_NEAR / study.tally(side)), 1)
        rows = np.flatnonzero(side & (distance <= study.quantile(distance, side, share)))
        along, root = distance[rows] / (distance[rows].max() or 1), np.sqrt(study.weight[rows])
        line = np.vander(along, 2 if np.ptp(along) else 1, increasing=True)
        solver, take_up = np.linalg.pinv(line * root[:, None]) * root, study.take_up[rows]
        jump += sign * solver[0] @ take_up
        influence[rows] = sign * solver[0] * (take_up - line @ (solver @ take_up))
    if not (ways := study.cluster_labels):
        return jump, float(np.sqrt(influence @ per_copy(influence, study.counts)))
    return jump, max(float(np.linalg.norm(np.bincount(labels, influence))) for labels in ways)

"""The two effects of the rule in a fuzzy design, and whether the first stage can bear a ratio."""

import numpy as np

from .._data.study import Study
from .._errors import DataError
from ..core._inference.estimands import LinearEstimate
from .analysis import Analysis
from .contrasts import Contrast

#: Below this squared t statistic, a first stage is weak (Staiger and Stock 1997).
_WEAK = 10
#: The jump at the cutoff is read from at least so many rows on each side.
_FEWEST_NEAR = 30


def effect_of_rule(analysis: Analysis, on_take_up: bool) -> Contrast:
    """The first stage, or the effect of eligibility on the outcome."""
    term = "first stage" if on_take_up else "intention to treat"
    if analysis.ratio is None or analysis.distribution is None:
        raise DataError(
            f"A sharp fit has no {term} apart from its estimate. If take-up can disagree with "
            "the rule, fit with treatment= and fuzzy=True."
        )
    return analysis.distribution.effect_of_rule(term, int(on_take_up))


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
    stage, settings = effect_of_rule(analysis, True), analysis.study.settings
    moves = f"the rule moves {settings.treatment!r} by {stage.estimate:.3g}"
    jump, jump_error = _jump_in_take_up(analysis.study)
    notes, is_weak = [], stage.estimate**2 < _WEAK * stage.std_error**2
    if is_weak:
        notes.append(
            f"The first stage is weak: {moves} (standard error {stage.std_error:.2g}). The "
            "interval allows for that, and may be unbounded. The estimate, its standard error and "
            "the bootstrap do not, so report confint() or intention_to_treat()."
        )
    # The first stage extends a model past the cutoff. The jump there needs none, so it decides.
    is_clear = jump**2 > _WEAK * jump_error**2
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
            "misses. See plot_data(), and report local()."
        )
    return notes


def _jump_in_take_up(study: Study) -> tuple[float, float]:
    """With its standard error, from a line through the nearest fifth of the rows on each side."""
    assert study.take_up is not None
    jump, influence = 0.0, np.zeros(study.n)
    for sign, side in ((1, study.treated), (-1, ~study.treated & study.under_rule)):
        distance = np.abs(study.margin)
        share = min(max(0.2, _FEWEST_NEAR / side.sum()), 1)
        rows = np.flatnonzero(side & (distance <= np.quantile(distance[side], share)))
        along, root = distance[rows] / (distance[rows].max() or 1), np.sqrt(study.weight[rows])
        line = np.vander(along, 2 if np.ptp(along) else 1, increasing=True)
        solver, take_up = np.linalg.pinv(line * root[:, None]) * root, study.take_up[rows]
        jump += sign * solver[0] @ take_up
        influence[rows] = sign * solver[0] * (take_up - line @ (solver @ take_up))
    ways = study.cluster_labels or [np.arange(study.n)]
    return jump, max(float(np.linalg.norm(np.bincount(labels, influence))) for labels in ways)

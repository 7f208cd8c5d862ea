"""The two effects of the rule in a fuzzy design, and whether the first stage can bear a ratio."""

import numpy as np

from .._data.study import Study
from .._errors import DataError
from ..core._stages import Measured
from .analysis import Analysis
from .contrasts import Contrast, drifting

#: Below this squared t statistic, a first stage is weak (Staiger and Stock 1997).
_WEAK = 10


def effect_of_rule(analysis: Analysis, on_take_up: bool) -> Contrast:
    """The first stage, or the effect of eligibility on the outcome."""
    term, ratio = "first stage" if on_take_up else "intention to treat", analysis.result.ratio
    if ratio is None:
        raise DataError(
            f"A sharp fit has no {term} apart from its estimate. If take-up can disagree with "
            "the rule, fit with treatment= and fuzzy=True."
        )
    settings, allowance = analysis.study.settings, analysis.result.allowance
    if settings.robust and allowance is not None:
        part = allowance.distribution.combination(np.eye(2)[int(on_take_up)])
        return drifting(term, part, settings.drift_multiple)
    return Contrast(term, *ratio.part(int(on_take_up)))


def check_first_stage(study: Study, found: Measured) -> None:
    """Refuse a first stage that is zero but for rounding."""
    if study.take_up is not None and not abs(found.parts[1]) > 1e-10 * study.take_up.std():
        raise DataError(
            f"The rule has no effect on {study.settings.treatment!r}: the covariates account for "
            "all of it, so there is no first stage. Check the column, or leave out fuzzy and "
            "treatment to estimate the effect of being eligible."
        )


def first_stage_notes(analysis: Analysis) -> list[str]:
    """A note on a first stage that is weak, or that runs the wrong way."""
    if analysis.result.ratio is None:
        return []
    stage, settings = effect_of_rule(analysis, True), analysis.study.settings
    moves = f"the rule moves {settings.treatment!r} by {stage.estimate:.3g}"
    if stage.estimate**2 < _WEAK * stage.std_error**2:
        return [
            f"The first stage is weak: {moves} (standard error {stage.std_error:.2g}). The "
            "interval allows for that, and may be unbounded. The estimate, its standard error and "
            "the bootstrap do not, so report confint() or intention_to_treat()."
        ]
    if stage.estimate < 0:
        return [
            f"The first stage is negative: {moves}. If eligibility should raise take-up, the "
            "eligible are on the other side of the cutoff: check treated."
        ]
    return []

"""The checks that a referee asks for, with verdicts that allow for their number.

Whatever the fit's method, they use the anchored estimator of its rows, which allows for drift.
"""

from collections.abc import Iterable
from typing import Any

from ..._checks import check_alpha
from ..._errors import DataError
from ..._estimation.analysis import Analysis
from . import changes, density, jumps
from .records import Judged, judge


def run_checks(analysis: Analysis, placebo_outcomes: Any, alpha: float) -> list[Judged]:
    """Every family, in the order in which they are shown."""
    study, alpha = analysis.study, check_alpha(alpha)
    placebos = jumps.read_placebos(analysis, list_names("placebo_outcomes", placebo_outcomes))
    families = [
        density.density(analysis, alpha),
        jumps.missing(study, alpha),
        jumps.covariates(study, alpha),
        jumps.placebo_outcomes(study, placebos, alpha),
        jumps.false_cutoffs(study, alpha),
    ]
    own = analysis.estimator.anchored
    families += [
        changes.donuts(own, alpha),
        changes.windows(own, alpha),
        changes.specifications(own, alpha),
        jumps.first_stage(study, alpha),
        changes.local_estimates(analysis, alpha),
    ]
    return judge(families, alpha)


def list_names(option: str, wanted: Any) -> list[str]:
    """One column's name, or several."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    names = list(wanted) if several else [] if wanted is None else [wanted]
    holds_values = hasattr(wanted, "to_frame") and hasattr(wanted, "iloc")
    if holds_values or not all(isinstance(name, str | int) for name in names):
        raise DataError(
            f"{option} takes a list of column names, not the columns' values. Add those to the "
            "data before fitting, and give their names."
        )
    return list(dict.fromkeys(map(str, names)))

"""Columns that rows may not be compared by."""

from collections.abc import Collection

from .._data.terms import request_number
from .._errors import DataError, listing
from .analysis import Analysis
from .moderators import source_table


def refuse_outcome(analysis: Analysis, columns: Collection[str], what: str) -> None:
    """Refuse columns that determine the outcome, alone or with the covariates."""
    study, outcome = analysis.study, analysis.study.settings.outcome
    sources = request_number(source_table(analysis)[0], outcome, answers=True).columns
    known = {*columns, *study.x.terms.levels, *study.z.terms.levels}
    if set(sources) <= known and (named := [name for name in sources if name in columns]):
        raise DataError(
            f"{listing(named)} cannot be {what}: it determines the outcome {outcome!r}, whose "
            "noise would then pass for effects that vary. Remove it."
        )

"""Which rows another cutoff would move to the other arm."""

import datetime
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data import terms
from ..._data.columns import zone_named
from ..._data.rule import read_cutoff, read_rule, rounding_note
from ..._data.study import Study
from ..._data.table import per_row
from ..._errors import DataError
from ..analysis import Analysis

#: A score this close to a shifted cutoff, beside the sizes of the cutoff and the shift, is at it.
#: In floating point, 0.1 + 0.2 is not 0.3.
_ROUNDING = 4 * np.finfo(float).eps


class NewCutoff(NamedTuple):
    """Another cutoff, and what it does to the rows under the rule."""

    #: The new cutoff less the old one. NaN for a column of new cutoffs.
    shift: float
    #: The used rows that would change arm.
    moved: np.ndarray
    #: How many of the other rows would. None if that is not known.
    n_unused: int | None
    #: What to warn of.
    notes: list[str]

    @classmethod
    def at(cls, analysis: Analysis, new: Any, *, columns: bool = True) -> "NewCutoff":
        """At a number, a date or, if ``columns`` allows it, a column of cutoffs."""
        study = analysis.study
        column = (lambda name: analysis.column(name, "new")) if columns else None
        cutoff = read_cutoff(study.settings, study.score_terms, new, column)
        at_unused = _at_unused_rows(analysis, new) if np.ndim(cutoff) else cutoff
        shift = cutoff - study.cutoff
        unused_shift = at_unused - _unused_cutoffs(study)
        return cls(
            math.nan if np.ndim(shift) else shift,
            _moved(study, study.margin, study.treated, shift) & study.under_rule,
            _count_unused(study, unused_shift),
            _rounding_notes(study, shift),
        )

    @classmethod
    def shifted(cls, study: Study, by: Any) -> "NewCutoff":
        """At each row's own cutoff plus ``by``."""
        by = _read_shift(study, by)
        shift = _exact_shift(study, study.margin, study.cutoff, by)
        unused_shift = by
        if study.left_out is not None:
            unused_shift = _exact_shift(study, study.left_out.margin, _unused_cutoffs(study), by)
        moved = _moved(study, study.margin, study.treated, shift) & study.under_rule
        return cls(by, moved, _count_unused(study, unused_shift), _rounding_notes(study, shift))

    @classmethod
    def between_scores(cls, study: Study, shift: float) -> "NewCutoff":
        """Shifted to where no used row's score is, so that rounding decides nothing."""
        moved = _moved(study, study.margin, study.treated, shift) & study.under_rule
        return cls(shift, moved, _count_unused(study, shift), [])


def _moved(study: Study, margin: np.ndarray, treated: np.ndarray, shift: Any) -> np.ndarray:
    edge = study.settings.sign * shift
    would_be_treated = margin >= edge if "=" in study.settings.treated else margin > edge
    return np.asarray(would_be_treated != treated)


def _count_unused(study: Study, shift: Any) -> int | None:
    """How many of the rows that have a score, but are not used, would change arm."""
    left_out = study.left_out
    if left_out is None:  # Files of formats 1 and 2 do not hold those rows' scores.
        return 0 if study.used.all() else None
    if len(left_out.margin) and np.isnan(shift).any():
        return None
    return int(_moved(study, left_out.margin, left_out.treated, shift).sum())


def _unused_cutoffs(study: Study) -> Any:
    """The present cutoff at the rows of ``study.left_out``."""
    if not isinstance(study.settings.cutoff, str):
        return study.settings.cutoff
    return math.nan if study.left_out is None else study.left_out.cutoffs


def _at_unused_rows(analysis: Analysis, name: str) -> Any:
    """A column of new cutoffs at the rows of ``study.left_out``, or NaN if it is not at hand."""
    study, table = analysis.study, analysis.table
    if table is None or study.left_out is None or not len(study.left_out.margin):
        return math.nan
    rows = ~study.used
    try:
        if rows.sum() > len(study.left_out.margin):
            rule = read_rule(table, study.settings)
            rows &= np.isfinite(rule.score - rule.cutoff)
        values = terms.as_score(per_row(table, name, "new")[rows])
    except DataError:  # The fault is in rows that the estimate does not use.
        return math.nan
    # If they differ, some are comparison rows, and the study does not record which.
    return values if len(values) == len(study.left_out.margin) else math.nan


def _read_shift(study: Study, by: Any) -> float:
    """In the score's units, which for dates are days."""
    has_dates, shift = bool(study.score_terms.state.get("dates")), math.nan
    if isinstance(by, datetime.timedelta | np.timedelta64):
        if not has_dates:
            raise DataError(
                f"The score {study.settings.score!r} does not hold dates, so the shift must be a "
                f"number, not {by!r}."
            )
        # Months and years have no fixed number of days.
        if not isinstance(by, np.timedelta64) or np.datetime_data(by.dtype)[0] not in ("M", "Y"):
            shift = pd.Timedelta(by) / pd.Timedelta(days=1)
    elif isinstance(by, numbers.Real) and not isinstance(by, bool):
        shift = float(by)
    if not math.isfinite(shift):
        wanted = "a number of days or a timedelta" if has_dates else "a finite number"
        raise DataError(
            f"The shift must be {wanted}, not {by!r}. To give the new cutoff itself, use "
            "move_cutoff."
        )
    return shift


def _exact_shift(study: Study, margin: np.ndarray, cutoff: Any, by: float) -> np.ndarray:
    """Each row's shift, such that a score that is meant to be at its new cutoff is exactly so."""
    shift = by + _clock_change(study, cutoff, by)
    distance = study.settings.sign * margin
    is_at_cutoff = np.abs(distance - shift) <= _ROUNDING * (np.abs(cutoff) + abs(by))
    return np.where(is_at_cutoff, distance, shift)


def _clock_change(study: Study, cutoff: Any, by: float) -> Any:
    """What to add to a shift of whole days, so that it keeps the time of day in summer time."""
    state = study.score_terms.state
    are_dates = study.settings.cutoff_date is not None or state.get("cutoffs are dates")
    if not (are_dates and state.get("zone") and by.is_integer()):
        return 0.0

    def offset(days: Any) -> np.ndarray:
        seconds = np.clip(np.round(np.atleast_1d(days) * 86_400), -9e9, 9e9)  # As pandas allows.
        utc = pd.DatetimeIndex(pd.to_datetime(seconds, unit="s", utc=True))
        local = utc.tz_convert(zone_named(state["zone"]))
        return np.asarray((local.tz_localize(None) - utc.tz_localize(None)) / pd.Timedelta(days=1))

    return offset(cutoff) - offset(cutoff + by)


def _rounding_notes(study: Study, shift: Any) -> list[str]:
    """The note on scores stored as float32 that ``fit`` gives at its own cutoff."""
    if study.score_terms.state.get("dates"):
        return []
    distance = study.settings.sign * study.margin
    rows = study.under_rule & (distance != shift)
    cutoff = np.broadcast_to(study.cutoff + shift, rows.shape)
    return rounding_note((study.cutoff + distance)[rows], cutoff[rows])

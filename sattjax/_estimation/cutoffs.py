"""What moving the cutoff would do: the effect on the band of rows that would change arm."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import as_real, check_list
from .._data import terms, ties
from .._data.columns import zone_named
from .._data.rule import read_cutoff, read_rule, rounding_note
from .._data.study import Study
from .._data.table import per_row
from .._errors import DataError, OverlapWarning, plural, warn
from .._screening import overlap
from .._screening.adequacy import check_side
from ..core._inference.estimands import LinearEstimate
from ..core._kernels.tallies import tally
from ..core._sample.preparing import ESTIMANDS
from .analysis import Analysis, remembered
from .contrasts import Contrast, qualified
from .estimator import Estimator
from .fitting import check_trimmed

#: By default the plot moves the cutoff over these shares of each arm.
_SHARES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
#: It leaves out a move of fewer rows, or clusters, than this.
_FEWEST_UNITS = 10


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
        by, unused_shift = cutoff - study.cutoff, at_unused - _unused_cutoffs(study)
        shift = _exact_shift(study, study.margin, study.cutoff, by)
        if study.left_out is not None:
            margin = study.left_out.margin
            unused_shift = _exact_shift(study, margin, _unused_cutoffs(study), unused_shift)
        return cls(
            math.nan if np.ndim(by) else by,
            _moved(study, study.margin, study.treated, shift) & study.under_rule,
            _count_unused(study, unused_shift),
            _rounding_notes(study, shift),
        )

    @classmethod
    def shifted(cls, study: Study, by: Any) -> "NewCutoff":
        """At each row's own cutoff plus ``by``."""
        by = _read_shift(study, by)

        def exact(margin: np.ndarray, cutoff: Any) -> np.ndarray:
            return _exact_shift(study, margin, cutoff, by + _clock_change(study, cutoff, by))

        shift, left_out = exact(study.margin, study.cutoff), study.left_out
        unused_shift = by if left_out is None else exact(left_out.margin, _unused_cutoffs(study))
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
    return int(tally(_moved(study, left_out.margin, left_out.treated, shift), left_out.counts))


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
    else:
        shift = as_real(by)
    if not abs(shift) <= _limits.MAGNITUDE:
        wanted = "a number of days or a timedelta" if has_dates else "a finite number"
        raise DataError(
            f"The shift must be {wanted}, not {by!r}. To give the new cutoff itself, use "
            "move_cutoff."
        )
    return shift


def _exact_shift(study: Study, margin: np.ndarray, cutoff: Any, by: Any) -> np.ndarray:
    """Each row's shift, such that a score that is meant to be at its new cutoff is exactly so."""
    return ties.shift_to_ties(study.settings.sign * margin, by, cutoff)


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


@dataclasses.dataclass(frozen=True, repr=False)
class CutoffMove(Contrast):
    """The result of ``Fit.move_cutoff``: the mean effect on the rows that would change arm.

    Attributes:
        n_rows: How many of the estimate's rows that is.
        total: The change in the sum of their outcome, with any sampling weights. It is the mean
            effect times their number if they would gain treatment, and minus that if they
            would lose it.
        n_left_out: How many more rows would change arm, but are not in the estimate: for a
            missing value, ``subset``, an absorbed level or ``trim``. The effect and the total
            leave them out. None if there may be some, but the fit cannot tell.
    """

    n_rows: int = 0
    #: Their total weight, negative if they would lose treatment.
    _signed_weight: float = 0.0
    n_left_out: int | None = 0

    @property
    def total(self) -> float:
        """The change in the sum of the outcome."""
        return self._signed_weight * self.estimate

    def total_confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval of ``total``."""
        low, high = sorted(self._signed_weight * end for end in self.confint(alpha))
        return low, high

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of one row, with n.rows, total, total.low, total.high and any n.left.out."""
        table = super().tidy(alpha).assign(**{"n.rows": self.n_rows, "total": self.total})
        table["total.low"], table["total.high"] = self.total_confint(alpha)
        if self.n_left_out != 0:
            table["n.left.out"] = np.nan if self.n_left_out is None else self.n_left_out
        return table

    def __repr__(self) -> str:
        verb = "gain" if self._signed_weight > 0 else "lose"
        low, high = self.total_confint()
        lines = [
            super().__repr__(),
            f"{plural(self.n_rows, 'row')} would {verb} it, which changes the outcome's total by "
            f"{self.total:.4g} (95% interval {low:.4g} to {high:.4g})",
        ]
        if self.n_left_out is None:
            lines.append(f"Rows outside the estimate may {verb} it too. The total leaves them out.")
        elif self.n_left_out:
            lines.append(
                f"{plural(self.n_left_out, 'more row')} outside the estimate would {verb} it too, "
                f"{self.n_rows + self.n_left_out:,} in all. The total leaves them out."
            )
        return "\n".join(lines)


def move_cutoff(analysis: Analysis, estimator: Estimator, new: Any) -> CutoffMove:
    """The move to a number, a date or a column of cutoffs."""
    return _moves(analysis, [NewCutoff.at(analysis, new)], estimator)[0]


def shift_cutoff(analysis: Analysis, estimator: Estimator, by: Any) -> CutoffMove:
    """The move of every row's cutoff by one amount."""
    return _moves(analysis, [NewCutoff.shifted(analysis.study, by)], estimator)[0]


def cutoff_curves(
    analysis: Analysis, cutoffs: Sequence[Any] | None
) -> tuple[list[float], dict[str, list[CutoffMove]]]:
    """Rising shifts of the cutoff, and the move to each, with each kind of interval.

    The fit's own kind comes first. Without covariates there is no conventional one.
    """
    study, settings = analysis.study, analysis.study.settings
    if cutoffs is None:
        news = [
            NewCutoff.between_scores(study, shift)
            for arm in ((1, -1) if study.comparison is None else (1,))
            for shift in shifts_over(study, arm, _SHARES)
        ]
    elif isinstance(cutoffs, str) or not np.iterable(cutoffs):
        raise DataError(f"cutoffs must be a list of new cutoffs, such as [{cutoffs!r}].")
    else:
        listed = check_list("cutoffs", cutoffs, _limits.GROUPS)
        if isinstance(settings.cutoff, str):
            news = [NewCutoff.shifted(study, by) for by in listed]
        else:
            news = [NewCutoff.at(analysis, new, columns=False) for new in listed]
    by_shift = {new.shift: new for new in news if new.shift != 0}
    shifts = sorted(by_shift)
    news, own = [by_shift[shift] for shift in shifts], analysis.estimator
    shown = (own, own.robust, own.conventional) if study.has_residual else (own,)
    by_kind = {estimator.method.kind: estimator for estimator in shown}
    return shifts, {
        kind: _moves(analysis, news, estimator, quiet=number > 0)
        for number, (kind, estimator) in enumerate(by_kind.items())
    }


def shifts_over(study: Study, arm: int, shares: Sequence[float]) -> list[float]:
    """Shifts that move these shares of an arm's rows, nearest first, with none repeated.

    Each puts the cutoff between two scores, so that the side of the rule does not matter.
    """
    side, shifts = study.seen_from(arm), []
    distance = np.sort(side.margin[side.treated])
    for last in np.unique(side.quantile(side.margin, side.treated, shares, "lower")):
        following = distance.take(np.searchsorted(distance, last, "right"), mode="clip")
        n_units = side.count_units(side.treated & (side.margin <= last))
        if following > last and n_units >= _FEWEST_UNITS:
            shifts.append(float(study.settings.sign * arm * (last + following) / 2))
    return shifts


def _moves(
    analysis: Analysis, news: list[NewCutoff], estimator: Estimator, *, quiet: bool = False
) -> list[CutoffMove]:
    """The move to each new cutoff. ``quiet`` spares a second estimator the warnings."""
    analysis.study.settings.require_varying_effect("effect of moving the cutoff")
    for note in () if quiet else dict.fromkeys(note for new in news for note in new.notes):
        warn(note)
    signs = [_losing_arm(analysis.study, new.moved) for new in news]
    moves: dict[int, CutoffMove] = {}
    for sign in sorted(set(signs), reverse=True):
        mine = {i: new for i, new in enumerate(news) if signs[i] == sign}
        on_arm = estimator_of_arm(analysis, estimator, sign)
        if not quiet:
            warn_of_band(analysis, on_arm, np.any([new.moved for new in mine.values()], axis=0))
        bands = [new.moved & on_arm.arms[0].counted for new in mine.values()]
        for (i, new), band, effect in zip(
            mine.items(), bands, on_arm.estimates(bands), strict=True
        ):
            moves[i] = _describe(on_arm, new, band, effect)
    return [moves[i] for i in range(len(news))]


def _describe(
    on_arm: Estimator, new: NewCutoff, band: np.ndarray, effect: LinearEstimate
) -> CutoffMove:
    """The move whose effect was measured on ``band``."""
    side = on_arm.arms[0].study
    if not effect.weight.any():
        raise DataError(
            "None of the rows that would change arm has a comparison. Move the cutoff further, "
            "trim less, or cross-fit."
        )
    term = f"Effect of {'eligibility' if side.settings.fuzzy else 'treatment'} on the rows moved"
    term = qualified(term, on_arm.method.kind)
    mean = on_arm.noise.of_rows(term, effect.part(0), band)
    uncounted = side.tally(new.moved & ~band)
    return CutoffMove(
        **vars(mean),
        n_rows=side.tally(band),
        _signed_weight=-side.sign * float(side.weight[band].sum()),
        n_left_out=None if new.n_unused is None else new.n_unused + uncounted,
    )


def _losing_arm(study: Study, moved: np.ndarray) -> int:
    """1 if the rows that would change arm are treated now, and -1 if they are controls."""
    lost, gained = moved & study.treated, moved & ~study.treated
    if gained.any() and study.comparison is not None:
        raise DataError(
            "A fit with comparison rows can only move the cutoff so that fewer are treated. The "
            "effect on more rows rests on a model of treated outcomes, and comparison rows show "
            "only untreated ones. For that, fit without them."
        )
    if lost.any() == gained.any():
        raise DataError(
            "The new cutoff would treat some rows and stop treating others, which are different "
            "questions. Move the cutoffs one way at a time."
            if lost.any()
            else f"No row would change arm: none has a score between the new cutoff and that of "
            f"the rule {study.settings.rule}. Move it further."
        )
    return 1 if lost.any() else -1


def estimator_of_arm(analysis: Analysis, estimator: Estimator, sign: int) -> Estimator:
    """The estimator of effects on the arm that would lose rows, unless that arm cannot have one."""
    _unchecked_notes(analysis, sign)
    on_arm = estimator.on_arm(sign)
    check_trimmed(on_arm.arms[0])
    return on_arm


@remembered
def _unchecked_notes(analysis: Analysis, sign: int) -> list[str]:
    """Screen an arm that the fit had no cause to."""
    is_known = sign in ESTIMANDS[analysis.study.settings.estimand]
    return [] if is_known else check_side(analysis.study.seen_from(sign))


def warn_of_band(analysis: Analysis, on_arm: Estimator, band: np.ndarray) -> None:
    """Warn of what weakens the effect on these rows, which would change arm."""
    side, counted = on_arm.arms[0].study, on_arm.arms[0].counted
    for note in _unchecked_notes(analysis, side.sign):
        warn(note)
    if left := side.tally(band & ~counted):
        warn(
            f"{left:,} of the {side.tally(band):,} rows that would change arm have no comparison, "
            "or are trimmed. The effect, n_rows and the total leave them out."
        )
    if np.any(band & counted) and side.has_residual:
        spread = overlap.measure(side, analysis.residual, band & counted)
        if finding := overlap.judge(side, spread._replace(trimmed=0), 0, 0):
            warn(f"Among the rows that would change arm: {finding}", OverlapWarning)

"""What moving the cutoff would do: the effect on the band of rows that would change arm."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_list
from .._data.study import Study
from .._errors import DataError, OverlapWarning, warn
from .._phrases import plural
from .._screening import overlap
from .._screening.adequacy import check_side
from ..core._stages import Measured
from .analysis import Analysis
from .contrasts import Contrast, contrast
from .fitting import check_trimmed
from .groups.measuring import measure_bands, require_varying_effect
from .groups.new_cutoffs import NewCutoff
from .workspace import Workspace

#: By default the plot moves the cutoff over these shares of each arm.
_SHARES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
#: It leaves out a move of fewer rows, or clusters, than this.
_FEWEST_UNITS = 10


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


def move_cutoff(analysis: Analysis, new: Any, robust: bool) -> CutoffMove:
    """The move to a number, a date or a column of cutoffs."""
    return _move(analysis, NewCutoff.at(analysis, new), robust)


def shift_cutoff(analysis: Analysis, by: Any, robust: bool) -> CutoffMove:
    """The same move of every row's cutoff."""
    return _move(analysis, NewCutoff.shifted(analysis.study, by), robust)


def _move(analysis: Analysis, new: NewCutoff, robust: bool) -> CutoffMove:
    robust = robust or analysis.study.settings.estimator.drift is not None
    return _moves(analysis, [new], [robust])[robust][0]


def cutoff_curves(
    analysis: Analysis, cutoffs: Sequence[Any] | None
) -> tuple[list[float], dict[bool, list[CutoffMove]]]:
    """Rising shifts of the cutoff, and the move to each: robust (True) and conventional (False).

    The kind that the fit's method gives comes first. Without covariates there is only the robust.
    """
    study, settings = analysis.study, analysis.study.settings
    if cutoffs is None:
        news = [NewCutoff.between_scores(study, shift) for shift in _default_shifts(study)]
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
    own = settings.estimator.drift is not None
    kinds = [own, not own] if study.has_residual else [True]
    return shifts, _moves(analysis, [by_shift[shift] for shift in shifts], kinds)


def _default_shifts(study: Study) -> Iterator[float]:
    """Each puts the cutoff midway between two scores, so the side of the rule does not matter."""
    for side in map(study.seen_from, (1, -1) if study.comparison is None else (1,)):
        distance = side.margin[side.treated]
        for last in np.quantile(distance, _SHARES, method="lower"):
            following = np.min(distance, where=distance > last, initial=distance.max())
            n_units = side.count_units(side.treated & (side.margin <= last))
            if following > last and n_units >= _FEWEST_UNITS:
                yield float(study.settings.sign * side.sign * (last + following) / 2)


def _moves(
    analysis: Analysis, news: list[NewCutoff], kinds: list[bool]
) -> dict[bool, list[CutoffMove]]:
    """For each kind of interval, robust or not, the move to each new cutoff."""
    require_varying_effect(analysis, "effect of moving the cutoff")
    study = analysis.study
    for note in dict.fromkeys(note for new in news for note in new.notes):
        warn(note)
    signs = [_losing_arm(study, new.moved) for new in news]
    moves: dict[tuple[bool, int], CutoffMove] = {}
    for sign in sorted(set(signs), reverse=True):
        mine = {i: new for i, new in enumerate(news) if signs[i] == sign}
        counted = _comparable(analysis, sign, np.any([new.moved for new in mine.values()], axis=0))
        bands = [new.moved & counted for new in mine.values()]
        for robust in kinds:
            arm = analysis.workspace_for(sign)
            workspace = arm.drifting if robust else arm.conventional
            effects = measure_bands([workspace], bands)
            for (i, new), band, effect in zip(mine.items(), bands, effects, strict=True):
                moves[robust, i] = _describe(workspace, new, band, effect)
    return {robust: [moves[robust, i] for i in range(len(news))] for robust in kinds}


def _describe(
    workspace: Workspace, new: NewCutoff, band: np.ndarray, effect: Measured
) -> CutoffMove:
    """The move whose effect was measured on ``band``."""
    side = workspace.study
    if not effect.weight.any():
        raise DataError(
            "None of the rows that would change arm has a comparison. Move the cutoff further, "
            "trim less, or cross-fit."
        )
    term = f"Effect of {'eligibility' if side.settings.fuzzy else 'treatment'} on the rows moved"
    if workspace.method.drift:
        term += f", {workspace.method.drift.name}"
    mean = contrast(term, effect.part(0), workspace.units, side.count_units(band) - 1)
    uncounted = int(np.sum(new.moved & ~band))
    return CutoffMove(
        **vars(mean),
        n_rows=int(band.sum()),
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


def _comparable(analysis: Analysis, sign: int, band: np.ndarray) -> np.ndarray:
    """The rows of an arm that have a comparison. Warns of what the fit had no cause to check."""
    side = analysis.study.seen_from(sign)
    for note in [] if sign in (known.sign for known in analysis.study.sides) else check_side(side):
        warn(note)
    workspace = analysis.workspace_for(sign)
    check_trimmed(workspace)
    counted = workspace.restore(workspace.sample.rows.treated_weight) > 0
    if left := int(np.sum(band & ~counted)):
        warn(
            f"{left:,} of the {band.sum():,} rows that would change arm have no comparison, or "
            "are trimmed. The effect, n_rows and the total leave them out."
        )
    if np.any(band & counted) and side.has_residual:
        spread = overlap.measure(side, analysis.result.residual, band & counted)
        if finding := overlap.judge(side, spread._replace(trimmed=0), 0, 0):
            warn(f"Among the rows that would change arm: {finding}", OverlapWarning)
    return counted

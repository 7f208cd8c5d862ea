"""What moving the cutoff would do: the effect on the band of rows that would change arm."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._data.rule import read_cutoff
from .._errors import DataError, OverlapWarning, warn
from .._phrases import plural
from .._screening import overlap
from .._screening.adequacy import check_side
from .analysis import Analysis
from .contrasts import Contrast, contrast
from .fitting import check_trimmed
from .groups.measuring import measure_bands, require_varying_effect

#: By default the plot moves the cutoff over these shares of each arm.
_SHARES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)


@dataclasses.dataclass(frozen=True, repr=False)
class CutoffMove(Contrast):
    """The result of ``Fit.move_cutoff``: the mean effect on the rows that would change arm.

    Attributes:
        n_rows: How many rows that is.
        total: The change in the sum of the outcome, with any sampling weights. It is the mean
            effect times their number if they would gain treatment, and minus that if they
            would lose it.
    """

    n_rows: int = 0
    #: Their total weight, negative if they would lose treatment.
    _reach: float = 0.0

    @property
    def total(self) -> float:
        """The change in the sum of the outcome."""
        return self._reach * self.estimate

    def total_confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval of ``total``."""
        low, high = sorted(self._reach * end for end in self.confint(alpha))
        return low, high

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of one row, which ends with n.rows, total, total.low and total.high."""
        table = super().tidy(alpha).assign(**{"n.rows": self.n_rows, "total": self.total})
        table["total.low"], table["total.high"] = self.total_confint(alpha)
        return table

    def __repr__(self) -> str:
        change = f"{plural(self.n_rows, 'row')} would {'gain' if self._reach > 0 else 'lose'} it"
        low, high = self.total_confint()
        return (
            f"{super().__repr__()}\n{change}, which changes the outcome's total by "
            f"{self.total:.4g} (95% interval {low:.4g} to {high:.4g})"
        )


def move_cutoff(analysis: Analysis, new: Any, robust: bool) -> CutoffMove:
    """One move."""
    study = analysis.study
    cutoff = read_cutoff(
        study.settings, study.score_terms, new, lambda name: analysis.column(name, "new")
    )
    return _moves(analysis, [study.settings.sign * (cutoff - study.cutoff)], [robust])[0][0]


def shift_cutoff(analysis: Analysis, by: Any, robust: bool) -> CutoffMove:
    """The same move of every row's cutoff."""
    return _moves(analysis, [analysis.study.settings.sign * float(by)], [robust])[0][0]


def cutoff_curve(analysis: Analysis, cutoffs: Sequence[Any] | None, alpha: float) -> pd.DataFrame:
    """The total against the shift of the cutoff, with the model's interval and the robust one."""
    study, alpha = analysis.study, check_alpha(alpha)
    if cutoffs is None:
        # Midway between two scores, so that the side of the rule does not matter.
        edges = []
        for side in map(study.seen_from, (1, -1) if study.comparison is None else (1,)):
            distance = side.margin[side.treated]
            last = np.quantile(distance, _SHARES, method="lower")
            following = [
                np.min(distance, where=distance > at, initial=distance.max()) for at in last
            ]
            enough = [side.count_units(side.treated & (side.margin <= at)) >= 10 for at in last]
            edges += list((side.sign * (last + following) / 2)[enough & (following > last)])
    elif isinstance(study.settings.cutoff, str):
        edges = [study.settings.sign * float(shift) for shift in cutoffs]
    else:
        known = (read_cutoff(study.settings, study.score_terms, new, None) for new in cutoffs)
        edges = [study.settings.sign * (new - study.cutoff) for new in known]
    edges = sorted(edge for edge in set(edges) if edge != 0)
    rows = [(0.0,) * 7] + [
        (edge, own.total, *own.total_confint(alpha), safe.total, *safe.total_confint(alpha))
        for edge, own, safe in zip(edges, *_moves(analysis, edges, [False, True]), strict=True)
    ]
    names = ["shift", "total", "low", "high", "robust", "robust.low", "robust.high"]
    table = pd.DataFrame(rows, columns=names)
    return table.assign(shift=study.settings.sign * table["shift"]).sort_values("shift")


def _moves(analysis: Analysis, edges: list[Any], kinds: list[bool]) -> list[list[CutoffMove]]:
    """For each kind of interval, the move to each new cutoff, which is given as a margin."""
    require_varying_effect(analysis, "effect of moving the cutoff")
    study, bands = analysis.study, [_band(analysis, edge) for edge in edges]
    term = f"Effect of {'eligibility' if study.settings.fuzzy else 'treatment'} on the rows moved"
    moves: list[dict[int, CutoffMove]] = [{} for _ in kinds]
    for sign in (1, -1):
        mine = {i: band for i, (arm, band) in enumerate(bands) if arm == sign}
        if not mine:
            continue
        widest = np.any(list(mine.values()), axis=0)
        counted = _comparable(analysis, sign, widest)
        mine = {i: band & counted for i, band in mine.items()}
        for robust, found in zip(kinds, moves, strict=True):
            workspace = analysis.workspace_for(sign)
            measured = measure_bands([workspace.robust if robust else workspace], [*mine.values()])
            for (i, band), effect in zip(mine.items(), measured, strict=True):
                if not effect.weight.any():
                    raise DataError(
                        "None of the rows that would change arm has a comparison. Move the cutoff "
                        "further, trim less, or cross-fit."
                    )
                units = analysis.workspace_for(sign).units
                mean = contrast(
                    term + ", robust" * robust, effect.part(0), units, study.count_units(band) - 1
                )
                reach = -sign * float(study.weight[band].sum())
                found[i] = CutoffMove(**vars(mean), n_rows=int(band.sum()), _reach=reach)
    return [[found[i] for i in range(len(edges))] for found in moves]


def _band(analysis: Analysis, edge: Any) -> tuple[int, np.ndarray]:
    """The arm that would lose rows, and those rows."""
    study = analysis.study
    treated = study.margin >= edge if "=" in study.settings.treated else study.margin > edge
    lost, gained = study.treated & ~treated, treated & ~study.treated & study.under_rule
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
    return (1, lost) if lost.any() else (-1, gained)


def _comparable(analysis: Analysis, sign: int, band: np.ndarray) -> np.ndarray:
    """The rows of an arm that have a comparison. Warns of what the fit had no cause to check."""
    side = analysis.study.seen_from(sign)
    for note in [] if sign in (known.sign for known in analysis.study.sides) else check_side(side):
        warn(note)
    workspace = analysis.workspace_for(sign)
    check_trimmed(workspace)
    counted = workspace.restore(workspace.sample.rows.target) > 0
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

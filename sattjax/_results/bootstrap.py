"""The result of ``Fit.bootstrap``."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._edges import plots
from .._edges.summary import Summary, figures
from .._errors import check_alpha
from .._front.analysis import Analysis
from .._front.bootstrap import Job

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Bootstrap draws of an estimate.

    Attributes:
        estimates: Draw b is at position b. A draw that failed is NaN, and no other
            figure here includes it.
        estimate: The fit's own estimate.
        kind: "pairs" or "wild".
    """

    estimates: np.ndarray
    estimate: float
    kind: str
    _facts: list[tuple[str, str]]
    _notes: list[str]

    @classmethod
    def _of(cls, analysis: Analysis, job: Job, estimates: np.ndarray) -> "Bootstrap":
        study, result = analysis.study, analysis.result
        estimates.flags.writeable = False
        unit = "row" if study.clusters is None else f"cluster of {study.settings.cluster}"
        facts = [("Drawn by", unit), ("Seed", str(job.seed)), ("Precision", job.dtype)]
        notes = [f"Warning: {analysis.overlap_note}"] if analysis.overlap_note else []
        splits = len(result.split_estimates)
        if job.kind == "pairs" and job.repeats < splits:
            each = "one split" if job.repeats == 1 else f"{job.repeats} splits"
            notes.append(
                f"Each draw uses {each}, as in the paper, while the fit averages {splits}. So this "
                "interval is wider than the fit's, whose standard error is "
                f"{result.std_error:.3g}. "
                "Raise repeats, or use kind='wild', to describe the averaged estimate."
            )
        if job.kind == "pairs" and (study.settings.method, study.settings.split) == (
            "matching",
            "none",
        ):
            notes.append("Without splitting, the pairs bootstrap overstates matching's variance.")
        if result.degrees_of_freedom < 30:
            notes.append(
                "A few rows or clusters carry this estimate. The fit's own t interval allows for "
                "that, and a percentile interval does not."
            )
        return cls(estimates, result.estimate, job.kind, facts, notes)

    @property
    def n_failed(self) -> int:
        """The draws in which a resample, or one of its folds, lacked an arm."""
        return int(np.isnan(self.estimates).sum())

    @property
    def std_error(self) -> float:
        """The standard deviation of the draws."""
        return float(np.nanstd(self.estimates, ddof=1))

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The percentile interval (low, high)."""
        tail = check_alpha(alpha) / 2
        low, high = np.nanquantile(self.estimates, [tail, 1 - tail])
        return float(low), float(high)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The interval, with what it does and does not describe."""
        headline = figures(self.estimate, self.std_error, self.confint(alpha), alpha)
        count = ("Draws", f"{len(self.estimates):,}, of which {self.n_failed:,} failed")
        title = f"{self.kind.capitalize()} bootstrap"
        return Summary(title, headline, [count, *self._facts], self._notes)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot the draws, the estimate and the interval."""
        usable = self.estimates[~np.isnan(self.estimates)]
        return plots.draws(usable, self.estimate, self.confint(alpha), alpha, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

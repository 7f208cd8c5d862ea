"""The result of ``Fit.bootstrap``."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits
from .._checks import check_alpha, check_count
from .._display import fit_plots
from .._display.progress import progress_bar
from .._display.reports.bootstrap import describe_bootstrap
from .._display.reports.fit import finding
from .._display.reports.numbers import figures
from .._display.summary import Summary
from .._estimation.analysis import Analysis
from .._estimation.bootstrap import Job, run_bootstrap
from .._runtime import backend
from .._storage.checkpoint import Checkpoint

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
        table_notes = [finding(note.removeprefix("Warning: ")) for note in self._notes]
        return Summary(title, [headline], [[count, *self._facts]], self._notes, "", table_notes)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot the draws, the estimate and the interval."""
        usable = self.estimates[~np.isnan(self.estimates)]
        return fit_plots.draws(usable, self.estimate, self.confint(alpha), alpha, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def bootstrap(
    analysis: Analysis,
    draws: int,
    kind: str,
    batch_size: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    **options: Any,
) -> Bootstrap:
    """``Fit.bootstrap``. ``options`` are the rest of those that decide the draws."""
    del options["statistic"]
    draws = check_count("draws", draws, 2, _limits.DRAWS)
    job = Job.checked(analysis, kind, **options)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, 1, _limits.DRAWS)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    with backend.host_scope(), progress_bar(draws, progress) as report:
        estimates = run_bootstrap(analysis, job, draws, batch_size, store, report)
    return Bootstrap(
        estimates, analysis.result.estimate, job.kind, *describe_bootstrap(analysis, job)
    )

"""The result of ``Fit.bootstrap``."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits
from .._checks import check_alpha, check_count
from .._display import fit_plots
from .._display.fit_report import finding
from .._display.progress import progress_bar
from .._display.reports import describe_bootstrap, too_few_draws
from .._display.summary import Summary, figures
from .._errors import warn
from .._estimation.analysis import Analysis
from .._estimation.bootstrap import (
    Job,
    constant_draws,
    count_failures,
    function_warnings,
    run_bootstrap,
)
from .._runtime import backend
from .._storage.saving import Checkpoint

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Bootstrap draws of an estimate, or of your own statistic.

    If the statistic gives a vector of length k, ``estimates`` has shape (draws, k), and the
    estimate, its standard error and each end of the interval are vectors too.

    Attributes:
        estimates: Draw b is at position b. A draw that failed is NaN, and no other
            figure here includes it.
        estimate: The fit's own estimate, or the statistic of the whole sample.
        kind: "pairs" or "wild".
    """

    estimates: np.ndarray
    estimate: Any
    kind: str
    _facts: list[tuple[str, str]]
    _notes: list[str]

    @property
    def n_failed(self) -> int:
        """The draws in which a resample or a fold lacked an arm, or your function failed."""
        return count_failures(self.estimates)

    @property
    def std_error(self) -> Any:
        """The standard deviation of the draws."""
        return _plain(np.nanstd(self.estimates, axis=0, ddof=1))

    def confint(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The percentile interval (low, high)."""
        tail = check_alpha(alpha) / 2
        low, high = np.nanquantile(self.estimates, [tail, 1 - tail], axis=0)
        return _plain(low), _plain(high)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The interval, with what it does and does not describe."""
        elements = np.column_stack([self.estimate, self.std_error, *self.confint(alpha)])
        rows = [figures(value, error, (low, high), alpha) for value, error, low, high in elements]
        if self.estimates.ndim > 1:
            rows = [{"": f"[{number}]", **row} for number, row in enumerate(rows)]
        count = ("Draws", f"{len(self.estimates):,}, of which {self.n_failed:,} failed")
        title = f"{self.kind.capitalize()} bootstrap"
        notes = [*self._notes, *too_few_draws(len(self.estimates) - self.n_failed, alpha)]
        table_notes = [finding(note.removeprefix("Warning: ")) for note in notes]
        return Summary(title, rows, [[count, *self._facts]], notes, "", table_notes)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot the draws, the estimate and the interval. Of a vector, plot each element's."""
        usable = self.estimates[~np.isnan(self.estimates).reshape(len(self.estimates), -1)[:, 0]]
        draw = fit_plots.draws if usable.ndim == 1 else fit_plots.vector_draws
        return draw(usable, self.estimate, self.confint(alpha), alpha, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _plain(values: np.ndarray) -> Any:
    return values if values.ndim else float(values)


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
    draws = check_count("draws", draws, 2, _limits.DRAWS)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, 1, _limits.DRAWS)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    with backend.host_scope():
        job = Job.checked(analysis, kind, **options)
        facts, notes = describe_bootstrap(analysis, job)
        notes = _warned(function_warnings(analysis, job)) + notes
        with progress_bar(draws, progress) as report:
            estimates = run_bootstrap(analysis, job, draws, batch_size, store, report)
    notes = _warned(constant_draws(job, estimates)) + notes
    estimate = analysis.estimate if job.statistic is None else _plain(job.statistic.estimate)
    return Bootstrap(estimates, estimate, job.kind, facts, notes)


def _warned(warnings: list[str]) -> list[str]:
    """Give these warnings, and return them as the summary repeats them."""
    for text in warnings:
        warn(text, UserWarning)
    return [f"Warning: {text}" for text in warnings]

"""The result of ``sattjax.fit`` for a list of outcomes."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from .._display.fit_plots import forest
from .._display.fit_report import describe_estimand
from .._display.progress import working
from .._display.reports import summarise_outcomes
from .._display.summary import Summary
from .._errors import suggest
from .._estimation import drift
from .._estimation.analysis import Analysis
from .._estimation.contrasts import tidy
from .._estimation.outcomes import holm
from .._runtime import memory
from .._storage import saving
from .fit import Fit
from .report import write_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(Mapping[str, Fit]):
    """The fits of several outcomes: a read-only mapping from each to its ``Fit``, in order.

    >>> import sattjax as sj
    >>> fits = sj.fit(sj.simulate(3000), ["y", "y > 0"], "q", ["x1", "x2", "x3", "x4"])
    >>> fits.tidy()["outcome"].tolist(), fits["y"].n_obs
    (['y', 'y > 0'], 3000)
    """

    _fits: dict[str, Fit]

    def __getitem__(self, outcome: str) -> Fit:
        # A column named by a number is known by its digits, as in ``fit``.
        if str(outcome) not in self._fits:
            raise KeyError(f"There is no outcome {outcome!r}. {suggest(outcome, self._fits)}")
        return self._fits[str(outcome)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @working("making the table")
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each outcome: ``outcome``, the columns of ``Fit.tidy``, and two more.

        ``p.adjusted`` is Holm's p-value over all these outcomes, and ``n.obs`` the rows used.
        The intervals are not adjusted. Unless the method allows for drift, the robust figures
        follow, as ``robust.estimate`` and so on, to ``robust.p.adjusted``.
        """
        table = pd.concat([fit.tidy(alpha) for fit in self.values()], ignore_index=True)
        table.insert(0, "outcome", list(self))
        table["p.adjusted"] = holm(table["p.value"])
        table["n.obs"] = [fit.n_obs for fit in self.values()]
        if "n.without.comparison" in table:  # Some outcomes may have lost no row that way.
            table["n.without.comparison"] = table["n.without.comparison"].fillna(0).astype(int)
            table["estimand"] = [describe_estimand(analysis) for analysis in self._analyses]
        checks = list(map(drift.cross_checks, self._analyses))
        for name in checks[0]:
            other = tidy([each[name] for each in checks], alpha)
            other["p.adjusted"] = holm(other["p.value"])
            table = table.join(other.drop(columns=["term", "statistic"]).add_prefix(f"{name}."))
        return table

    @working("summarising")
    def summary(self, alpha: float = 0.05) -> Summary:
        """One table of the outcomes, with the checks, the design and the warnings."""
        return summarise_outcomes(self._analyses, alpha)

    @working("plotting")
    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """A forest plot of the effects, with the robust intervals and any conventional ones.

        So that outcomes on any scale share an axis, each is drawn in its standard deviations
        among the controls. Its figures in its own units stand beside it.
        """
        return forest(self._analyses, alpha, ax)

    @working("writing the report")
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        placebo_outcomes: Sequence[str] = (),
        groups: Sequence[str] = (),
        alpha: float = 0.05,
    ) -> None:
        """Write one HTML file: a table of the outcomes, and then ``Fit.report`` for each."""
        write_report(self._analyses, path, placebo_outcomes, groups, alpha)

    @memory.refusing_exhaustion()
    def save(self, path: str | os.PathLike[str], *, columns: Sequence[str] = ()) -> None:
        """Write one file for ``load``. It holds the rows used, so guard it like the data.

        Only the columns that the fits used are kept, and any others named in ``columns``.
        """
        saving.save_fits(self._analyses, path, columns)

    def to_list(self) -> list[Fit]:
        """The fits in order. Through this, ``maketables.ETable(fits)`` has a column for each."""
        return list(self._fits.values())

    @property
    def _analyses(self) -> list[Analysis]:
        return [fit._analysis for fit in self._fits.values()]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def gather(analyses: list[Analysis]) -> Fits:
    """The ``Fits`` of these analyses."""
    return Fits({analysis.study.settings.outcome: Fit(analysis) for analysis in analyses})

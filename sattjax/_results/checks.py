"""The result of ``Fit.checks``."""

import dataclasses
import math
from typing import TYPE_CHECKING

import pandas as pd

from .._data.settings import Settings
from .._diagnostics.checks.records import Judged, Verdict
from .._display.check_report import plot_checks, summarise_checks
from .._display.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ["check", "term", "estimate", "conf.low", "conf.high", "p.value", "passed"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """The checks that a referee asks for. Printed, it gives a verdict for each family of them.

    >>> import sattjax as sj
    >>> checks = sj.fit(sj.simulate(3000), "y", "q", "x1 + x2 + x3 + x4").checks()
    >>> checks.tidy()["check"].unique().tolist()[:3]
    ['density', 'missing', 'covariates']
    """

    _settings: Settings
    _verdicts: list[Judged]
    _alpha: float

    @property
    def passed(self) -> bool:
        """Whether no verdict failed. Some may have had too few rows to see a flaw."""
        return all(each.verdict is not Verdict.FAILED for each in self._verdicts)

    def tidy(self) -> pd.DataFrame:
        """A row for each test: check, term, estimate, conf.low, conf.high, p.value and passed.

        For a changed fit and for rdrobust, the p-value is that of its difference from the fit.
        The p-values and intervals are each test's own, and only ``passed`` allows for their
        number. It is missing in a row that tests nothing.
        """
        rows = []
        for judged in self._verdicts:
            family = judged.family
            rows += [(family.name, *each[:5], judged.has_passed(each)) for each in family.findings]
            if not math.isnan(family.joint_p_value):
                figures = math.nan, math.nan, math.nan, family.joint_p_value
                rows.append((family.name, "joint test", *figures, not judged.culprits))
        return pd.DataFrame(rows, columns=_COLUMNS).astype({"passed": "boolean"})

    def plot(self) -> "Figure":
        """Draw every estimate on a new figure, with a panel for each family."""
        return plot_checks(self._verdicts, self._alpha, None)

    def to_html(self) -> str:
        """The verdicts as an HTML fragment."""
        return self._summary().to_html()

    def to_latex(self) -> str:
        """The verdicts as a LaTeX ``tabular`` that needs no package."""
        return self._summary().to_latex()

    def to_markdown(self) -> str:
        """The verdicts as Markdown tables."""
        return self._summary().to_markdown()

    def _summary(self) -> Summary:
        return summarise_checks(self._settings, self._verdicts, self._alpha)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self.to_html()

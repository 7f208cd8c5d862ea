"""The validated rows of one fit."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core._kernels.tallies import quantile_of_copies, tally
from ..core._sample.preparing import ESTIMANDS
from .columns import Level
from .design import Design
from .settings import Settings
from .terms import Columns, Terms


@dataclasses.dataclass(frozen=True)
class Scored:
    """The rows of the score regression: first the used rows, then those that inform only it."""

    #: The score less the cutoff, signed so that the treated lie above zero.
    margin: np.ndarray
    treated: np.ndarray
    weights: np.ndarray | None
    clusters: np.ndarray | None
    folds: np.ndarray | None
    #: A row for each way of two-way clusters, in place of ``clusters``.
    ways: np.ndarray | None
    #: A row for each absorbed factor, which numbers the levels in ``Study.level_names``.
    levels: np.ndarray | None
    #: The rows that the rule did not apply to. They are never treated, whatever their margin.
    comparison: np.ndarray | None = None
    #: How many outcomes each row stands for, where the user's rows are means.
    counts: np.ndarray | None = None

    @property
    def n(self) -> int:
        """How many there are."""
        return len(self.margin)

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def coarsest_clusters(self) -> np.ndarray | None:
        """The way of clustering that has fewer clusters, for checks that count only one."""
        return self.clusters if self.ways is None else min(self.ways, key=np.max)

    @property
    def weight(self) -> np.ndarray:
        """The sampling weights, or ones, times any counts."""
        if self.counts is None:
            return np.ones(self.n) if self.weights is None else self.weights
        return self.counts if self.weights is None else self.weights * self.counts

    @property
    def copies(self) -> np.ndarray:
        """The counts, or ones."""
        return np.ones(self.n) if self.counts is None else self.counts


@dataclasses.dataclass(frozen=True)
class Cells:
    """How a study's rows stand in for the user's, which are means. ``cells.py`` makes them."""

    #: For each used row of the study, which of the user's used rows it comes from. It never falls.
    source: np.ndarray
    #: Whether the spread within them was "given", is that of a "share", or was "estimated".
    spread: str
    #: The estimate of the standard deviation, if there is one.
    sd: float | None

    @property
    def firsts(self) -> np.ndarray:
        """Where each of the user's used rows starts among the study's."""
        return np.flatnonzero(np.diff(self.source, prepend=-1))


@dataclasses.dataclass(frozen=True)
class Omissions:
    """The user's rows that are not used."""

    #: How many were dropped for each reason. A row may have several.
    dropped: dict[str, int]
    #: How many of those the rule would treat and how many not, where that is known.
    by_arm: list[int] | None
    outside_subset: int
    #: How many of the rows that the estimand averages over were lost to absorbed levels with no
    #: comparison. None in a file of format 1 or 2.
    without_comparison: int | None = None


@dataclasses.dataclass(frozen=True)
class LeftOut:
    """The rows under the rule that have a score and a cutoff, but are not in the estimate."""

    #: The score less the cutoff, signed so that the treated lie above zero.
    margin: np.ndarray
    treated: np.ndarray
    #: The sampling weights, if there are any, with NaN where one is missing.
    weights: np.ndarray | None
    #: Each row's cutoff, if the cutoff is a column.
    cutoffs: np.ndarray | None
    #: Those in the subset that lack a value or a weight. None in a file before format 5.
    incomplete: np.ndarray | None = None
    #: With shape (rows, ways): clusters numbered as the scored rows' are, and others after them.
    clusters: np.ndarray | None = None
    #: Where the rows are means, their counts, with zero for a missing one.
    counts: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class WithoutAbsorb:
    """All the rows that the fit would use without ``absorb``, in the user's order."""

    margin: np.ndarray
    treated: np.ndarray
    y: np.ndarray
    #: The covariates' columns that are not redundant, without the comparison rows' indicator.
    x: np.ndarray
    weights: np.ndarray | None
    #: A number for each row's cluster, if there is one way of clustering.
    clusters: np.ndarray | None
    take_up: np.ndarray | None
    comparison: np.ndarray | None


_Rows = TypeVar("_Rows", Scored, LeftOut, WithoutAbsorb)


def _mirrored(rows: _Rows) -> _Rows:
    """The rows with the untreated in the place of the treated."""
    return dataclasses.replace(rows, margin=-rows.margin, treated=~rows.treated)


@dataclasses.dataclass(frozen=True)
class Study:
    """The rows used, in the user's order. ``z`` alone covers all the scored rows."""

    settings: Settings
    index: pd.Index
    #: Which of the user's rows these are.
    used: np.ndarray
    y: np.ndarray
    x: Design
    z: Design
    scored: Scored
    score_terms: Terms
    #: The source columns, for group and individual effects. One may have missing values, if the
    #: expressions that read it deal with them.
    columns: Columns
    omissions: Omissions
    level_names: list[list[Level]]
    #: -1 in the mirror image, where the untreated take the place of the treated.
    sign: int = 1
    #: Each row's cutoff, where ``columns`` holds that column as a categorical covariate.
    cutoffs: np.ndarray | None = None
    #: None in a file of format 1 or 2.
    left_out: LeftOut | None = None
    #: None if ``absorb`` cost no row, if a term fails at such a row, or in a file of format 1 or 2.
    without_absorb: WithoutAbsorb | None = None
    #: Where the user's rows are means. Only ``used``, ``omissions`` and ``left_out`` then follow
    #: those rows.
    cells: Cells | None = None

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.y)

    @property
    def n_dropped(self) -> int:
        """The rows of the subset that are not used."""
        return int(np.sum(~self.used)) - self.omissions.outside_subset

    @property
    def counts(self) -> np.ndarray | None:
        """How many outcomes each row stands for. None means one."""
        return None if self.scored.counts is None else self.scored.counts[: self.n]

    @property
    def n_outcomes(self) -> int:
        """The number of outcomes used, which is that of the rows unless they are means."""
        return self.n if self.counts is None else int(self.counts.sum())

    @property
    def source(self) -> np.ndarray:
        """For each row, which of the user's used rows it comes from."""
        return np.arange(self.n) if self.cells is None else self.cells.source

    @property
    def own_index(self) -> pd.Index:
        """The labels of the user's used rows."""
        return self.index if self.cells is None else self.index[self.cells.firsts]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each of the user's used rows, the sum of the values of the rows that come from it."""
        return values if self.cells is None else np.add.reduceat(values, self.cells.firsts)

    def tally(self, rows: np.ndarray) -> int:
        """How many outcomes a mask holds."""
        return int(tally(rows, self.counts))

    def mean(self, values: np.ndarray, rows: np.ndarray) -> Any:
        """The mean over the outcomes of a mask. The rows are on the first axis of ``values``."""
        if self.counts is None:  # np.average fails where there are no columns.
            return values[rows].mean(axis=0)
        return np.average(values[rows], axis=0, weights=self.counts[rows])

    def spread(self, values: np.ndarray, rows: np.ndarray) -> Any:
        """The standard deviation about that mean."""
        return np.sqrt(self.mean((values - self.mean(values, rows)) ** 2, rows))

    def quantile(
        self, values: np.ndarray, rows: np.ndarray, shares: Any, method: Any = "linear"
    ) -> np.ndarray:
        """Quantiles over the outcomes of a mask, by NumPy's method "linear" or "lower"."""
        if self.counts is None:
            return np.asarray(np.quantile(values[rows], shares, method=method))
        if method == "linear":
            return np.asarray(quantile_of_copies(values, rows, self.counts, np.asarray(shares)))
        order = np.argsort(values[rows])
        ends = np.cumsum(self.counts[rows][order])
        return np.asarray(
            values[rows][order][ends.searchsorted(np.multiply(shares, ends[-1] - 1), "right")]
        )

    @property
    def margin(self) -> np.ndarray:
        """The score less the cutoff, signed so that the treated lie above zero."""
        return self.scored.margin[: self.n]

    @property
    def treated(self) -> np.ndarray:
        """Who is past the cutoff, and not a comparison row."""
        return self.scored.treated[: self.n]

    @property
    def comparison(self) -> np.ndarray | None:
        """The rows that the rule did not apply to, if there are any."""
        return None if self.scored.comparison is None else self.scored.comparison[: self.n]

    @property
    def under_rule(self) -> np.ndarray:
        """The rows that the rule applied to: all but the comparison rows."""
        return np.ones(self.n, bool) if self.comparison is None else ~self.comparison

    @property
    def has_residual(self) -> bool:
        """Whether anything explains the score, beyond which rows are comparison rows."""
        comparison, levels = self.scored.comparison, self.scored.levels
        if comparison is None:
            return bool(self.settings.absorb or self.z.kept)
        columns = [*(self.z.values[:, j] for j in self.z.kept), *(() if levels is None else levels)]
        return any(np.ptp(column[rows]) for column in columns for rows in (comparison, ~comparison))

    @property
    def weight(self) -> np.ndarray:
        """The sampling weights, or ones, times any counts."""
        return self.scored.weight[: self.n]

    @property
    def clusters(self) -> np.ndarray | None:
        """A number for each row's cluster, if there are any."""
        return None if self.scored.clusters is None else self.scored.clusters[: self.n]

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters among the used rows, if there are any."""
        return self.count_units(np.ones(self.n, bool)) if self.settings.cluster_names else None

    @property
    def cluster_labels(self) -> list[np.ndarray]:
        """The used rows' cluster numbers, for each way of clustering."""
        if self.scored.ways is not None:
            return list(self.scored.ways[:, : self.n])
        return [] if self.clusters is None else [self.clusters]

    @property
    def level_starts(self) -> np.ndarray:
        """Where each absorbed factor's levels start in one series, and where that ends."""
        return np.cumsum([0, *map(len, self.level_names)], dtype=np.int32)

    @property
    def width(self) -> int:
        """The number of working columns of X and Z together."""
        return len(self.x.working) + len(self.z.working)

    @property
    def cutoff(self) -> Any:
        """The cutoff, or each row's."""
        cutoff = self.settings.cutoff
        if self.cutoffs is not None:
            return self.cutoffs
        return self.columns[cutoff] if isinstance(cutoff, str) else cutoff

    @property
    def take_up(self) -> np.ndarray | None:
        """In a fuzzy design, take-up or the dose."""
        return (
            np.asarray(self.columns[str(self.settings.treatment)]) if self.settings.fuzzy else None
        )

    @property
    def arms(self) -> tuple[str, str]:
        """What messages call the arm that is averaged over, and the other one."""
        return ("treated", "controls") if self.sign == 1 else ("untreated", "treated")

    @property
    def averaged(self) -> str:
        """What messages call a row that the estimand averages over."""
        return {"att": "treated row", "atu": "untreated row", "ate": "row"}[self.settings.estimand]

    @property
    def sides(self) -> list["Study"]:
        """The study as each arm of the estimand sees it."""
        return [self.seen_from(sign) for sign in ESTIMANDS[self.settings.estimand]]

    def seen_from(self, sign: int) -> "Study":
        """The study with the treated (1) or the untreated (-1) in the place of the treated."""
        if sign == self.sign:
            return self
        return dataclasses.replace(
            self,
            settings=self.settings.mirrored(),
            scored=_mirrored(self.scored),
            sign=sign,
            left_out=self.left_out and _mirrored(self.left_out),
            without_absorb=self.without_absorb and _mirrored(self.without_absorb),
        )

    def without_score_only_rows(self) -> "Study":
        """The study that the used rows would make alone."""
        parts: list[Any] = [
            None if a is None else a[..., : self.n] for a in vars(self.scored).values()
        ]
        scored, z = Scored(*parts), self.z.of_rows(self.n)
        if scored.clusters is not None:
            codes = np.unique(scored.clusters, return_inverse=True)[1].astype(np.int32)
            scored = dataclasses.replace(scored, clusters=codes)
        return dataclasses.replace(self, z=z, scored=scored)

    def count_units(self, rows: np.ndarray) -> int:
        """How many clusters, or else outcomes, a mask touches. Of two ways, it is the fewer."""
        return min(
            (len(pd.unique(way[rows])) for way in self.cluster_labels), default=self.tally(rows)
        )

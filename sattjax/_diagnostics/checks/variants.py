"""Changed copies of a study: with fewer rows or covariates, another outcome, or another cutoff."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..._data.assembly import INDICATOR, without_indicator
from ..._data.cells import split_cells
from ..._data.design import Design
from ..._data.dummies import without_commonest_levels
from ..._data.selection import incomparable
from ..._data.settings import Settings
from ..._data.study import Omissions, Scored, Study
from ..._data.terms import Terms
from ..._errors import DataError
from ..._estimation.estimator import Estimator
from ..._screening.adequacy import check_side
from ...core._kernels.tallies import per_copy

#: Each side of a cutoff needs this many rows, and this many clusters.
FEWEST_ROWS, _FEWEST_CLUSTERS = 20, 4
_NO_TERMS = Terms(None, {}, [], {})


def anchored(settings: Settings) -> Settings:
    """The settings of the anchored fit of the same study."""
    return dataclasses.replace(
        settings, method="anchored", function=None, split="crossfit", repeats=None
    )


def fitted(study: Study) -> Estimator:
    """The anchored estimator of a changed study, unless that has too few rows."""
    study = dataclasses.replace(study, settings=anchored(study.settings))
    for arm in (study.treated, study.under_rule & ~study.treated):
        if study.tally(arm) < FEWEST_ROWS or study.count_units(arm) < _FEWEST_CLUSTERS:
            raise DataError("A side of the cutoff has too few rows or clusters.")
    if np.ptp(study.y) == 0:
        raise DataError("The outcome does not vary in these rows.")
    for side in study.sides:
        check_side(side)
    return Estimator.of(study)


def with_rows(study: Study, kept: np.ndarray) -> tuple[Study, np.ndarray]:
    """The study of some used rows, as ``subset`` would give it, and its scored rows' old places."""
    if study.scored.levels is not None:
        levels = study.scored.levels[:, : study.n]
        kept = kept & ~incomparable(study.settings, levels, kept, study.treated)[0]
    rest = np.append(~kept, np.ones(study.scored.n - study.n, bool))
    order = np.argsort(rest, kind="stable")
    return _taken(study, order, int(kept.sum())), order


def _taken(study: Study, order: np.ndarray, n: int) -> Study:
    """The study of these scored rows, of which the first ``n`` are used."""
    if study.scored.copies[order[:n]].sum() < 2 * FEWEST_ROWS:
        raise DataError("Too few rows are left.")
    parts: dict[str, Any] = {
        name: None if values is None else values[..., order]
        for name, values in vars(study.scored).items()
    }
    rows, x, z = order[:n], study.x.terms, study.z.terms
    needed = study.settings.treatment, study.settings.cutoff, *x.levels
    return dataclasses.replace(
        study,
        index=pd.RangeIndex(n),
        used=np.ones(n, bool),
        y=study.y[rows],
        x=Design.of(x, study.x.values[rows]),
        z=Design.of(z, study.z.values[order]),
        scored=dataclasses.replace(Scored(**parts), folds=None),
        columns={name: values[rows] for name, values in study.columns.items() if name in needed},
        cutoffs=None if study.cutoffs is None else study.cutoffs[rows],
        left_out=None,
        without_absorb=None,
        cells=None,
    )


def term_of(column: str) -> str:
    """The term that made a column of a design, such as ``C(year)`` for ``C(year)[T.1999]``."""
    return re.sub(r"(?<=.)\[(T\.)?[^\[]*\](?=:|$)", "", column)


def covariate_columns(study: Study) -> dict[str, np.ndarray]:
    """The user's covariates of either regression, at the used rows."""
    return {
        name: values
        for design in (study.x, study.z)
        for name, values in without_commonest_levels(design, study.margin).items()
        if name != INDICATOR
    }


def without_terms(study: Study, terms: Collection[str]) -> Study:
    """The study with these terms in neither regression. Its rows stay the same."""

    def without(design: Design) -> Design:
        names = design.terms.names
        # A term that the fit dropped as redundant would otherwise stand in for these.
        left = set(map(term_of, design.names)).difference(terms)
        kept = [j for j, name in enumerate(names) if term_of(name) in left]
        recipe = dataclasses.replace(design.terms, names=[names[j] for j in kept])
        return Design.of(recipe, design.values[:, kept])

    x = without(study.x)
    return dataclasses.replace(
        study,
        settings=dataclasses.replace(study.settings, trim=None),
        x=x,
        z=x if study.z is study.x else without(study.z),
    )


def _sharp(settings: Settings) -> Settings:
    """The settings for the jump in an outcome at a cutoff, among the rows under the rule."""
    return dataclasses.replace(
        settings, cutoff=0.0, treatment=None, fuzzy=False, estimand="att", trim=None,
        comparison=None,
    )  # fmt: skip


def with_false_cutoff(study: Study, arm: np.ndarray, place: float) -> Study:
    """The study of one arm's rows, with its cutoff at this margin."""
    if (comparison := study.scored.comparison) is not None:
        study = _taken(study, np.flatnonzero(~comparison), int(study.under_rule.sum()))
        x, z = without_indicator(study.x), without_indicator(study.z)
        study, arm = dataclasses.replace(study, x=x, z=z), arm[~comparison[: len(arm)]]
    margin = study.scored.margin - place
    scored = dataclasses.replace(study.scored, margin=margin, treated=margin > 0, comparison=None)
    moved = dataclasses.replace(study, settings=_sharp(study.settings), scored=scored)
    return with_rows(moved, arm)[0]


def bare(
    study: Study,
    y: np.ndarray,
    margin: np.ndarray,
    treated: np.ndarray,
    weights: np.ndarray,
    labels: list[np.ndarray],
    counts: np.ndarray | None,
) -> Study:
    """A sharp study of these rows with no covariates. ``labels`` are its ways of clustering.

    ``weights`` are those of one outcome, where a row stands for ``counts`` of them.
    """
    ways = np.array([np.unique(way, return_inverse=True)[1] for way in labels], np.int32)
    clusters, none = ways[0] if len(ways) == 1 else None, Design.of(_NO_TERMS, y[:, None][:, :0])
    return Study(
        settings=dataclasses.replace(_sharp(study.settings), absorb=[]),
        index=pd.RangeIndex(len(y)),
        used=np.ones(len(y), bool),
        y=y,
        x=none,
        z=none,
        scored=Scored(
            margin,
            treated,
            weights,
            clusters,
            None,
            ways if len(ways) == 2 else None,
            None,
            counts=counts,
        ),
        score_terms=study.score_terms,
        columns={},
        omissions=Omissions({}, None, 0),
        level_names=[],
    )


def bare_rows(
    study: Study, y: np.ndarray, rows: np.ndarray, counts: np.ndarray | None = None
) -> Study:
    """``bare``, for some of the used rows. ``y`` and any other ``counts`` follow all of those."""
    parts = y, study.margin, study.treated, own_weights(study)
    y, margin, treated, weight = (values[rows] for values in parts)
    labels, counts = (
        [way[rows] for way in study.cluster_labels],
        study.counts if counts is None else counts,
    )
    return bare(study, y, margin, treated, weight, labels, None if counts is None else counts[rows])


def bare_means(study: Study, y: np.ndarray, rows: np.ndarray) -> Study:
    """``bare_rows``, for a column that holds means as the outcome does, but has no sd."""
    counts = study.totals(study.scored.copies[: study.n])[study.source]
    is_first = np.diff(study.source, prepend=-1) > 0
    return split_cells(bare_rows(study, y, rows & is_first, counts), None)


def own_weights(study: Study) -> np.ndarray:
    """The sampling weight of one outcome of each used row."""
    return np.asarray(per_copy(study.weight, study.counts))


def describe_distance(study: Study, distance: float) -> str:
    """A distance from the cutoff, in a few digits."""
    digits = f"{distance:,.0f}" if 1e3 <= distance < 1e12 else f"{distance:.3g}"
    return digits + " days" * (study.settings.cutoff_date is not None)

"""From the user's data and options to a study: read the columns, select the rows, build it."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, plural
from ..core._methods.method import Feature
from . import terms
from .cells import split_cells, written_out
from .columns import as_numbers
from .design import Design
from .inputs import Inputs, check_roles, read_inputs
from .rule import check_single
from .selection import NO_COMPARISON, Cause, Selection, select_rows
from .settings import Settings
from .study import LeftOut, Omissions, Scored, Study, WithoutAbsorb
from .table import Table, per_row
from .terms import Columns, Request


@dataclasses.dataclass(frozen=True)
class Assembled:
    """A study, with what it takes to make that of another outcome on the same rows."""

    study: Study
    notes: list[str]
    inputs: Inputs
    selection: Selection
    #: The study's source columns, without those of the outcome.
    columns: Columns

    @property
    def table(self) -> Table:
        """The user's data."""
        return self.inputs.table

    @functools.cached_property
    def _with_any_outcome(self) -> np.ndarray:
        return self.selection.used_but_for(Cause.OUTCOME, Cause.FACTOR, Cause.LEVEL)

    def rows_for(self, outcome: Request) -> np.ndarray:
        """The rows that a fit of this outcome would use, before ``absorb`` costs any."""
        rows = self._with_any_outcome
        return rows & ~terms.any_of(outcome.missing.values(), len(rows))

    def has_same_rows(self, outcome: Request) -> bool:
        """Whether a fit of this outcome would use the same rows."""
        return np.array_equal(self.rows_for(outcome), self.selection.without_absorb)

    def study_of(self, name: str, outcome: Request) -> Study:
        """What ``read_study`` would give for an outcome that has the same rows."""
        study, inputs, wider = self.study, self.inputs, self.study.without_absorb
        settings = dataclasses.replace(study.settings, outcome=name)
        check_roles(inputs.table, settings, outcome, inputs.rule, inputs.x, inputs.z)
        y, y_columns = _build_outcome(outcome, study.used)
        if wider is not None:
            try:
                wider_y = _build_outcome(outcome, self.selection.without_absorb)[0]
                wider = dataclasses.replace(wider, y=wider_y)
            except DataError:  # As in ``_without_absorb``.
                wider = None
        dropped = self.selection.with_outcome(outcome).count()
        return dataclasses.replace(
            study,
            settings=settings,
            y=y,
            columns={**y_columns, **self.columns},
            omissions=dataclasses.replace(study.omissions, dropped=dropped),
            without_absorb=wider,
        )


def read_study(
    table: Table,
    settings: Settings,
    covariates: Any,
    score_covariates: Any,
    folds: Any,
    subset: Any,
    comparison: Any = None,
) -> Assembled:
    """Read the columns, apply the rule and drop incomplete rows."""
    inputs = read_inputs(table, settings, covariates, score_covariates, subset, comparison)
    selection = select_rows(inputs)
    rule, used = inputs.rule, selection.used
    y, y_columns = _build_outcome(inputs.outcome, used)
    x, z, covariate_columns, scored_rows = _build_designs(inputs, selection)
    columns = {**terms.select(_rule_columns(inputs), used), **covariate_columns}
    cutoff = inputs.settings.cutoff
    cutoff_is_category = isinstance(cutoff, str) and isinstance(columns[cutoff], pd.Categorical)
    study = Study(
        settings=inputs.settings,
        index=table.index if used.all() else table.index[used],
        used=used,
        y=y,
        x=x,
        z=z,
        scored=_scored(inputs, scored_rows, used, folds),
        score_terms=rule.terms,
        columns={**y_columns, **columns},
        omissions=_omissions(inputs, selection),
        level_names=inputs.level_names,
        cutoffs=rule.cutoff[used] if cutoff_is_category else None,
        left_out=_left_out(inputs, selection, scored_rows),
        without_absorb=_without_absorb(inputs, selection),
    )
    study = split_cells(study, _at(inputs.sd, used))
    if Feature.COUNTS not in settings.method_type.features:
        study = written_out(
            study, f"method={settings.method!r}", "Use method='anchored', which takes any counts."
        )
    notes = inputs.notes + selection.notes + rule.rounding_notes(used)
    return Assembled(study, notes, inputs, selection, columns)


def _build_outcome(outcome: Request, used: np.ndarray) -> tuple[np.ndarray, Columns]:
    recipe, y, columns = terms.build(outcome, used)
    check_single(recipe, "outcome")
    terms.check_finite(y, recipe.names, used)
    terms.check_magnitude(y, recipe.names, np.flatnonzero(used))
    return y[:, 0], columns


def _build_designs(
    inputs: Inputs, selection: Selection
) -> tuple[Design, Design, Columns, np.ndarray]:
    """X and Z; their source columns; and the numbers of Z's rows, with the used ones first."""
    used = selection.used
    x, x_columns, rows = _build_design(inputs.x, used, used)
    z, z_columns = x, x_columns
    if inputs.z is not inputs.x or selection.scored.sum() > len(rows):
        z, z_columns, rows = _build_design(inputs.z, used, selection.scored)
    if inputs.settings.comparison is not None:
        is_shared, marked, levels = z is x, inputs.is_comparison, inputs.levels
        x = with_indicator(x, marked[used], levels[:, used])
        z = x if is_shared else with_indicator(z, marked[rows], levels[:, rows])
    return x, z, {**z_columns, **x_columns}, rows


def _build_design(
    request: Request, used: np.ndarray, wanted: np.ndarray
) -> tuple[Design, Columns, np.ndarray]:
    """The design of the wanted rows, used ones first; the used rows' columns; and those rows."""
    recipe, values, columns = terms.build(request, wanted)
    rows, first = np.flatnonzero(wanted), used[wanted]
    if request.formula is not None:
        terms.check_finite(values[first], recipe.names, used)
    if not first.all():
        # A transform that fails at a row outside the estimate is missing there.
        later = np.flatnonzero(~first & np.isfinite(values).all(axis=1))
        order = np.concatenate([np.flatnonzero(first), later])
        rows, values, columns = rows[order], values.T[:, order].T, terms.select(columns, first)
    terms.check_magnitude(values, recipe.names, rows)
    if request.formula is None and values.shape[1] == len(columns):
        # Columns that went in unchanged share the matrix's memory.
        for j, name in enumerate(recipe.names):
            if recipe.levels.get(name, []) is None:
                columns[name] = values[: first.sum(), j]
    return Design.of(recipe, values), columns, rows


def _rule_columns(inputs: Inputs) -> Columns:
    """The columns of the score, the cutoff, the treatment and the weights."""
    settings = inputs.settings
    others = (settings.treatment, inputs.treatment), (settings.weights, inputs.weights)
    return inputs.rule.columns | {str(name): v for name, v in others if v is not None}


def _scored(inputs: Inputs, rows: np.ndarray, used: np.ndarray, folds: Any) -> Scored:
    settings, margin = inputs.settings, inputs.margin[rows]
    terms.check_magnitude(margin[:, None], inputs.rule.terms.names, rows)
    ways = np.array([_renumbered(codes[rows]) for codes in inputs.clusters], np.int32)
    clusters = ways[0] if len(ways) == 1 else None
    if folds is not None:
        folds = _read_folds(inputs.table, folds, used, rows, margin, clusters)
    return Scored(
        margin=margin,
        treated=inputs.treated[rows],
        weights=_at(inputs.weights, rows),
        clusters=clusters,
        folds=folds,
        counts=_at(inputs.counts, rows),
        ways=ways if len(ways) == 2 else None,
        levels=inputs.levels[:, rows] if settings.absorb else None,
        comparison=None if settings.comparison is None else inputs.is_comparison[rows],
    )


def _read_folds(
    table: Table, folds: Any, used: np.ndarray, rows: np.ndarray, margin: np.ndarray,
    clusters: np.ndarray | None,
) -> np.ndarray:  # fmt: skip
    labels = as_numbers(per_row(table, folds, "folds"))[rows]
    known, n = np.isin(labels, (0, 1, 2)), int(used.sum())
    other = labels[:n][~known[:n]]
    if len(other):
        raise DataError(
            f"folds must be 0, 1 or 2 for each row, but has other values in "
            f"{plural(len(other), 'row')}, such as {other[0]:g}. Recode it."
        )
    # Rows outside the estimate need no fold from the user: they follow their cluster, or are dealt.
    if clusters is not None:
        by_cluster = np.arange(clusters.max() + 1) % 3.0
        by_cluster[clusters[known][::-1]] = labels[known][::-1]
        labels[n:] = by_cluster[clusters[n:]]
    else:
        labels[~known] = np.unique(margin[~known], return_inverse=True)[1] % 3
    return labels.astype(np.int32)


def _omissions(inputs: Inputs, selection: Selection) -> Omissions:
    dropped = selection.count()
    of_known_arm = selection.incomplete & ~np.isnan(inputs.comparison)
    counts = np.nan_to_num(1 if inputs.counts is None else inputs.counts)
    arms = inputs.treated, ~inputs.treated
    return Omissions(
        dropped=dropped,
        by_arm=[int(np.sum((of_known_arm & arm) * counts)) for arm in arms],
        outside_subset=int(np.sum(inputs.subset == 0)),
        without_comparison=dropped.get(NO_COMPARISON, 0),
    )


def _left_out(inputs: Inputs, selection: Selection, scored_rows: np.ndarray) -> LeftOut:
    rows = np.flatnonzero(inputs.has_score & (inputs.comparison == 0) & ~selection.used)
    ways = [_numbered_after(codes[scored_rows], codes[rows]) for codes in inputs.clusters]
    return LeftOut(
        counts=None if inputs.counts is None else np.nan_to_num(inputs.counts[rows]),
        margin=inputs.margin[rows],
        treated=inputs.treated[rows],
        weights=_at(inputs.weights, rows),
        cutoffs=inputs.rule.cutoff[rows] if isinstance(inputs.settings.cutoff, str) else None,
        incomplete=selection.incomplete[rows],
        clusters=np.column_stack(ways).astype(np.int32) if ways else None,
    )


def _numbered_after(scored: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The numbers that the scored rows' clusters get, or new ones. Rows with none share one."""
    known = np.flatnonzero(np.bincount(scored))
    return np.where(np.isin(others, known), known.searchsorted(others), len(known) + 1 + others)


def _without_absorb(inputs: Inputs, selection: Selection) -> WithoutAbsorb | None:
    """The outcome and the covariates are built again, since what they learn depends on the rows."""
    settings, rows = inputs.settings, selection.without_absorb
    if np.array_equal(rows, selection.used) or not inputs.has_score[rows].all():
        return None
    try:
        y, x = _build_outcome(inputs.outcome, rows)[0], _build_design(inputs.x, rows, rows)[0]
    except DataError:  # It is at rows that this fit does not use, so the fit itself is sound.
        return None
    has_one_way = len(inputs.clusters) == 1
    return WithoutAbsorb(
        margin=inputs.margin[rows],
        treated=inputs.treated[rows],
        y=y,
        x=x.values[:, x.kept],
        weights=_at(inputs.weights, rows),
        clusters=_renumbered(inputs.clusters[0][rows]).astype(np.int32) if has_one_way else None,
        take_up=_at(inputs.treatment, rows) if settings.fuzzy else None,
        comparison=None if settings.comparison is None else inputs.is_comparison[rows],
    )


def _at(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[rows]


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


# Comparison rows: those that the rule did not apply to, which are controls at any score.


#: The name of their indicator, which joins the covariates of both regressions.
INDICATOR = "(comparison)"


def with_indicator(design: Design, comparison: np.ndarray, levels: np.ndarray) -> Design:
    """The design with the comparison rows' indicator, unless it tells them apart already.

    ``levels`` holds the absorbed factors' codes, which may do so too.
    """
    for codes in levels:
        if not np.intersect1d(codes[comparison], codes[~comparison]).size:
            return design
    terms = dataclasses.replace(design.terms, names=[*design.terms.names, INDICATOR])
    wider = Design.of(terms, np.vstack([design.values.T, comparison]).T)
    return wider if len(wider.kept) > len(design.kept) else design


def without_indicator(design: Design) -> Design:
    """The user's own covariates."""
    if design.terms.names[-1:] != [INDICATOR]:
        return design
    terms = dataclasses.replace(design.terms, names=design.terms.names[:-1])
    return Design.of(terms, design.values[:, :-1])

"""Fits, to and from their records."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._data.columns import as_labels
from .._data.design import Design
from .._data.settings import Settings
from .._data.study import Omissions, Scored, Study
from .._data.terms import Column
from .._estimation.analysis import Analysis, Result
from .recipes import load_terms, store_terms
from .schema import Record, build, record, require


def store_fit(analysis: Analysis, columns: Iterable[str]) -> Record:
    """The used rows of the used columns, any further ``columns``, and the result."""
    study = analysis.study
    names = [columns] if isinstance(columns, str) else list(map(str, columns))
    names += [] if study.settings.cluster is None else [study.settings.cluster]
    extra = {n: _column(analysis.column(n, "columns")) for n in names if n not in study.columns}
    stored = record(
        "study",
        study,
        settings=record("settings", study.settings),
        x=_store_design(study.x),
        z=None if study.z is study.x else _store_design(study.z),
        scored=record("scored", study.scored),
        score_terms=store_terms(study.score_terms),
        columns={**study.columns, **extra},
        omissions=record("omissions", study.omissions),
    )
    return record("analysis", analysis, study=stored, result=record("result", analysis.result))


def load_fit(stored: Record, trusted: bool) -> Analysis:
    """The fit, checked so that nothing later can trip over it."""
    analysis = build(
        Analysis,
        stored,
        study=lambda part: _load_study(part, trusted),
        result=lambda part: build(Result, part),
    )
    study, result = analysis.study, analysis.result
    by_used = [result.counted, result.outcome_weight, result.match_weight, result.difference]
    require(
        all(len(values) == study.n for values in by_used)
        and len(result.residual) == len(result.influence) == study.scored.n,
        "its results differ in length from its rows",
    )
    require(
        result.std_error >= 0
        and result.degrees_of_freedom >= 1
        and len(result.split_estimates) > 0
        and result.counted.any()
        and not np.isnan(result.difference).all(),
        "its results are impossible",
    )
    return analysis


def _load_study(stored: Record, trusted: bool) -> Study:
    study = build(
        Study,
        stored,
        settings=lambda part: build(functools.partial(Settings.checked, has_folds=False), part),
        x=lambda part: _load_design(part, trusted),
        z=lambda part: _load_design(part, trusted),
        scored=lambda part: build(Scored, part),
        score_terms=lambda part: load_terms(part, trusted),
        omissions=lambda part: build(Omissions, part),
    )
    study = dataclasses.replace(study, z=study.z or study.x)
    scored, settings = study.scored, study.settings
    by_used = [study.index, study.x.values, *study.columns.values()]
    by_scored = [scored.treated, scored.weights, scored.clusters, scored.folds, study.z.values]
    require(
        all(len(values) == study.n for values in by_used)
        and all(values is None or len(values) == scored.n for values in by_scored)
        and study.used.sum() == study.n <= scored.n
        and study.n_dropped >= 0,
        "its columns differ in length",
    )
    needed = [*study.x.terms.levels, *study.z.terms.levels]
    needed += [settings.cutoff] if isinstance(settings.cutoff, str) else []
    require(set(needed) <= set(study.columns), "it lacks a column")
    require(2 <= study.treated.sum() <= study.n - 2, "it lacks an arm")
    require(study.z.kept and np.all(scored.weight > 0), "its score regression is impossible")
    for codes, end in ((scored.clusters, scored.n), (scored.folds, 3)):
        require(codes is None or 0 <= codes.min() <= codes.max() < end, "a code is out of range")
    return study


def _store_design(design: Design) -> Record:
    return record("design", design, terms=store_terms(design.terms))


def _load_design(stored: Record, trusted: bool) -> Design:
    design = build(Design, stored, terms=lambda part: load_terms(part, trusted))
    every = set(range(design.values.shape[1]))
    require(
        len(every) == len(design.terms.names)
        and len(design.kept) == len(design.working)
        and all(len(every & set(part)) == len(part) for part in (design.kept, design.working)),
        "a design does not match its names",
    )
    return design


def _column(values: pd.Series) -> Column:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy()
    if values.dtype.kind == "f":
        return values.to_numpy(np.float64, na_value=np.nan)
    codes, labels = as_labels(values)
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object, tupleize_cols=False))

"""Fits, to and from their records."""

import dataclasses
import functools
import types
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._data.columns import as_labels
from .._data.design import Design
from .._data.settings import Settings
from .._data.study import Cells, LeftOut, Omissions, Scored, Study, WithoutAbsorb
from .._data.terms import Column, Terms
from .._errors import DataError
from .._estimation import drift
from .._estimation.analysis import Analysis, from_allowance
from .._estimation.arm import ArmResult
from .._estimation.contrasts import Ratio
from ..core._inference.mixture import EffectDistribution, Mixture
from .schema import Record, build, fields, record, require


def store_fit(analysis: Analysis, columns: Iterable[str]) -> Record:
    """The used rows of the used columns, any further ``columns``, and the result."""
    study = analysis.study
    names = [columns] if isinstance(columns, str) else list(map(str, columns))
    names += [*study.settings.cluster_names, *study.settings.absorb]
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
        left_out=study.left_out and record("left out", study.left_out),
        without_absorb=study.without_absorb and record("without absorb", study.without_absorb),
        cells=study.cells and record("cells", study.cells),
    )
    return record("analysis", analysis, study=stored, result=_store_result(analysis))


def load_fit(stored: Record, trusted: bool) -> Analysis:
    """The fit, checked so that nothing later can trip over it."""
    load_study = functools.partial(_load_study, trusted=trusted)
    parts: dict[str, Any] = build(dict, stored, study=load_study, result=_load_result)
    result = parts.pop("result")
    result |= from_allowance(parts["study"], result["ratio"], result.pop("allowance"))
    analysis = Analysis(**result, **parts)
    study = analysis.study
    by_used = [analysis.outcome_weight]
    for c in analysis.arms:
        by_used += [c.counted, c.match_weight, c.difference]
    require(
        all(len(values) == study.n for values in by_used)
        and len(analysis.residual) == len(analysis.influence) == study.scored.n
        and len(analysis.arms) == len(study.sides)
        and (analysis.ratio is not None) == study.settings.fuzzy
        and (analysis.tests or study.settings.method_type.cross_checks),
        "its results do not match its rows",
    )
    require(
        analysis.std_error >= 0
        and analysis.degrees_of_freedom >= 1
        and all(
            len(c.split_estimates) and c.counted.any() and not np.isnan(c.difference).all()
            for c in analysis.arms
        ),
        "its results are impossible",
    )
    return analysis


def store_fits(analyses: list[Analysis], columns: Iterable[str]) -> Record:
    """The fits of several outcomes. An array that they share is stored once."""
    columns = columns if isinstance(columns, str) else list(columns)
    return Record("outcomes", {"fits": [store_fit(analysis, columns) for analysis in analyses]})


def load_fits(stored: Record, trusted: bool) -> list[Analysis]:
    """The fits, which must differ in their outcomes and in no other setting."""
    analyses = [load_fit(part, trusted) for part in fields(stored)["fits"]]
    settings = [analysis.study.settings for analysis in analyses]
    outcomes = {each.outcome for each in settings}
    require(0 < len(outcomes) == len(settings), "its outcomes are missing or repeated")
    common = [dataclasses.replace(each, outcome="", sd=None) for each in settings]
    require(all(each == common[0] for each in common), "its outcomes have different settings")
    return analyses


def _store_result(analysis: Analysis) -> Record:
    own = getattr(analysis.distribution, "distribution", None)
    distribution = own or drift.robust_distribution(analysis)
    parts = distribution._asdict() | distribution.mixture._asdict()
    allowance = record(
        "allowance",
        drift.tests(analysis),
        **parts,
        freedom=float(distribution.dof),
        is_own=own is not None,
    )
    return record(
        "result",
        analysis,
        comparisons=[record("comparison", arm) for arm in analysis.arms],
        ratio=analysis.ratio and record("ratio", analysis.ratio, freedom=analysis.ratio.dof),
        allowance=allowance,
    )


def _load_result(stored: Record) -> dict[str, Any]:
    """The fields of the analysis that the format keeps in a record of their own."""
    result: dict[str, Any] = build(
        dict,
        stored,
        comparisons=lambda parts: [build(ArmResult, part) for part in parts],
        ratio=lambda part: _load_ratio(fields(part)),
        allowance=_load_allowance,
    )
    result["arms"], allowance = result.pop("comparisons"), result["allowance"]
    ratios: list[Any] = [result["ratio"], allowance and allowance.distribution]
    for each in filter(None, ratios):
        sound = (each.parts.shape, each.covariance.shape) == ((2,), (2, 2)) and each.dof >= 1
        require(sound and np.all(each.covariance.diagonal() >= 0), "its errors are impossible")
    return result


def _load_ratio(parts: dict[str, Any]) -> Ratio:
    return Ratio(parts["parts"], parts["covariance"], parts["freedom"])


def _load_allowance(stored: Record) -> types.SimpleNamespace:
    parts = fields(stored)
    mixture = Mixture(*(parts[name] for name in ("weight", "shift", "within", "beyond")))
    size = len(mixture.weight)
    shapes = [part.shape for part in mixture[1:]]
    require(size and shapes == [(size, 2), (size, 2, 2), (size, 2, 2)], "its drift is malformed")
    distribution = EffectDistribution(
        parts["parts"], parts["covariance"], np.array(parts["freedom"], float), mixture
    )
    return types.SimpleNamespace(distribution=distribution, **parts)


def _load_study(stored: Record, trusted: bool) -> Study:
    settings_of = functools.partial(Settings.checked, has_folds=False, is_saved=True)
    study = build(
        Study,
        stored,
        settings=lambda part: build(settings_of, part),
        x=lambda part: _load_design(part, trusted),
        z=lambda part: _load_design(part, trusted),
        scored=lambda part: build(Scored, part),
        score_terms=lambda part: load_terms(part, trusted),
        omissions=lambda part: build(Omissions, part),
        left_out=lambda part: build(LeftOut, part),
        without_absorb=lambda part: build(WithoutAbsorb, part),
        cells=lambda part: build(Cells, part),
    )
    study = dataclasses.replace(study, z=study.z or study.x)
    scored, settings = study.scored, study.settings
    by_used = [study.index, study.x.values, *study.columns.values()]
    by_scored = [scored.treated, scored.weights, scored.clusters, scored.folds, study.z.values]
    by_used.append(study.source)
    by_scored += [scored.comparison, scored.counts]
    require(
        all(len(values) == study.n for values in by_used)
        and all(values is None or len(values) == scored.n for values in by_scored)
        and study.n <= scored.n
        and np.array_equal(np.unique(study.source), np.arange(study.used.sum()))
        and study.n_dropped >= 0,
        "its columns differ in length",
    )
    needed = [*study.x.terms.levels, *study.z.terms.levels]
    needed += [settings.cutoff] if isinstance(settings.cutoff, str) else []
    needed += [str(settings.treatment)] if settings.fuzzy else []
    require(set(needed) <= set(study.columns), "it lacks a column")
    numeric = [study.cutoff] if isinstance(settings.cutoff, str) else []
    numeric += [study.columns[str(settings.treatment)]] if settings.fuzzy else []
    require(
        all(values.dtype == float and np.isfinite(values).all() for values in numeric),
        "a column is not numeric",
    )
    # Where a square overflows. It is above ``MAGNITUDE``, which fits of format 1 never had to meet.
    require(np.abs(scored.margin).max(initial=0) < 1e154, "its scores are impossible")
    _check_cells(study)
    require(min(map(study.tally, (study.treated, ~study.treated))) >= 2, "it lacks an arm")
    _check_labels(study)
    _check_other_rows(study)
    require(
        (scored.comparison is None) == (settings.comparison is None)
        and not np.any(study.treated & ~study.under_rule),
        "its comparison rows do not match its settings",
    )
    require(np.all(scored.weight > 0), "its score regression is impossible")
    require(
        study.z.kept or settings.absorb or not settings.method_type.needs_covariates(),
        "its score regression is impossible",
    )
    for codes, end in ((scored.clusters, scored.n), (scored.folds, 3)):
        require(codes is None or 0 <= codes.min() <= codes.max() < end, "a code is out of range")
    return study


def _check_cells(study: Study) -> None:
    counts = study.scored.copies
    require(
        (study.cells is None) == (study.settings.counts is None)
        and (study.cells is not None or study.counts is None)
        and np.all(np.diff(study.source) >= 0)
        and np.all((counts >= 1) & (counts <= _limits.COUNT) & (counts == counts.round())),
        "its counts are impossible",
    )


def _check_other_rows(study: Study) -> None:
    """The rows outside the estimate have the columns that the settings call for, of one length."""
    settings, left_out, wider = study.settings, study.left_out, study.without_absorb
    by_row, weighted = isinstance(settings.cutoff, str), settings.weights is not None
    sound = study.cutoffs is None or (by_row and len(study.cutoffs) == study.n)
    for rows in filter(None, (left_out, wider)):
        sound &= len({len(values) for values in vars(rows).values() if values is not None}) == 1
        sound &= (rows.weights is not None) == weighted  # type: ignore[attr-defined]
    if left_out is not None:
        sound &= (left_out.cutoffs is not None) == by_row
    if wider is not None:
        sound &= (wider.take_up is not None) == settings.fuzzy and len(wider.y) >= study.n
        sound &= (wider.clusters is not None) == (len(settings.cluster_names) == 1)
        sound &= (wider.comparison is not None) == (settings.comparison is not None)
    require(sound, "its rows outside the estimate do not match its settings")


def _check_labels(study: Study) -> None:
    scored, settings, sizes = study.scored, study.settings, list(map(len, study.level_names))
    ways, levels = ([] if codes is None else list(codes) for codes in (scored.ways, scored.levels))
    require(
        len(ways) in (0, 2)
        and len(ways) + (scored.clusters is not None) == len(settings.cluster_names)
        and len(levels) == len(sizes) == len(settings.absorb),
        "its clusters or fixed effects do not match its settings",
    )
    for codes, end in zip([*ways, *levels], [*[scored.n] * len(ways), *sizes], strict=True):
        require(
            len(codes) == scored.n and 0 <= codes.min() <= codes.max() < end,
            "a label is out of range",
        )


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


# Recipes for design matrices, to and from their records. This is where trust is decided.


def store_terms(terms: Terms) -> Record:
    """The recipe, without whether it is trusted."""
    return record("terms", terms)


def load_terms(stored: Record, trusted: bool) -> Terms:
    """The recipe. Nothing is evaluated here, and without trust nothing unknown ever is."""
    terms = Terms(**fields(stored), trusted=trusted)
    known = [levels for levels in terms.levels.values() if levels is not None]
    require(
        all(
            0 < len(set(levels)) == len(levels) and all(v == v for v in levels) for levels in known
        ),
        "a category's levels repeat",
    )
    formula = terms.parsed
    if formula is None:
        return terms
    learnt = {"transforms", "categories"} <= set(terms.state)
    require(learnt or not terms.levels, "a formula's state is malformed")
    require(set(terms.state.get("types", ())) <= set(terms.levels), "a type has no column")
    if not trusted and (part := formula.untrusted_part(terms.levels)):
        raise DataError(
            f"It has the formula term {part!r}, which is not among the known transforms and "
            "would run as Python code. If you trust the file's source, pass trusted=True."
        )
    return terms

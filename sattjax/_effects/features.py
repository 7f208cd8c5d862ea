"""From a frame to the inputs of an effect model: covariates and, if wanted, the residual."""

import contextlib
import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._data import terms
from .._data.assembly import without_indicator
from .._data.columns import Level, as_categories
from .._data.design import Design
from .._data.table import Table
from .._data.terms import Columns, Terms
from .._errors import DataError, listing, warn
from .._estimation.analysis import Analysis
from .._estimation.moderators import KnownTerms, request_terms, source_table, warn_unchecked
from .._screening import overlap
from ..core._inference.variance import SamplingUnits

RESIDUAL = "residual"
_RUG = np.linspace(0.01, 0.99, 50)


@dataclasses.dataclass(frozen=True)
class FixedEffects:
    """One absorbed factor's part in the fitted margin. It is NaN for a level that was left out."""

    name: str
    levels: list[Level]
    effects: np.ndarray
    variances: np.ndarray

    def apply(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The effect of each row's level, and its variance."""
        codes = terms.recode(table, self.name, self.levels).codes  # type: ignore[union-attr]
        return np.append(self.effects, np.nan)[codes], np.append(self.variances, 0)[codes]


@dataclasses.dataclass(frozen=True)
class ScoreModel:
    """The whole-sample score regression, in a form that applies to new rows."""

    score: Terms
    cutoff: float | str
    sign: float
    z: Terms
    working: list[int]
    centre: np.ndarray
    gamma: np.ndarray
    level: float
    #: Whitens z so that a row's length is the standard error of its fitted score.
    uncertainty: np.ndarray
    fixed_effects: list[FixedEffects]
    #: Whether z ends with the comparison rows' indicator, which is zero for new rows.
    has_indicator: bool = False

    @classmethod
    def of(cls, analysis: Analysis) -> "ScoreModel":
        """The score regression of a fit."""
        study, arm = analysis.study, analysis.estimator.arms[0]
        flip = arm.study.sign
        model, z = arm.model, arm.centred_z()
        to_raw = arm.sample.z_basis.matrix
        sums = SamplingUnits.stored(arm.sample).sums(z * model.corrected_residual).T
        z_terms = study.z.terms if study.comparison is None else without_indicator(study.z).terms
        root: Any = np.linalg.qr(sums @ model.score.inverse, mode="r")
        score = cls(
            score=study.score_terms,
            cutoff=study.settings.cutoff,
            sign=study.settings.sign,
            z=z_terms,
            working=study.z.working,
            centre=np.average(study.z.values, axis=0, weights=study.scored.weight)[study.z.working],
            gamma=np.asarray(flip * to_raw @ model.score.gamma),
            level=float(np.average(study.scored.margin, weights=study.scored.weight)),
            uncertainty=to_raw @ root.T,
            fixed_effects=[],
            has_indicator=z_terms is not study.z.terms,
        )
        return dataclasses.replace(score, fixed_effects=score._fixed_effects(analysis))

    def _fixed_effects(self, analysis: Analysis) -> list[FixedEffects]:
        study, arm, residual = analysis.study, analysis.estimator.arms[0], analysis.residual
        if (factors := arm.sample.factors) is None:
            return []
        fitted = self.level + (study.z.values[:, self.working] - self.centre) @ self.gamma
        weight = arm.sample.rows.weight
        effects = factors.solve(weight, weight * arm.store(study.scored.margin - residual - fitted))
        size = factors.sums(weight)
        variances = np.nan_to_num(residual.var() * factors.sums(weight**2) / size**2)
        parts = (
            np.split(v, study.level_starts[1:])
            for v in (np.where(size > 0, effects, np.nan), variances)
        )
        return list(map(FixedEffects, study.settings.absorb, study.level_names, *parts))

    def apply(self, table: Table, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's margin, its residual in the score's own direction, and the latter's error."""
        by_row = isinstance(self.cutoff, str)
        cutoff = terms.as_score(table.column(str(self.cutoff))) if by_row else float(self.cutoff)
        margin = self.sign * (self.score.matrix(self.score.read(table), n)[:, 0] - cutoff)
        z = np.pad(self.z.matrix(self.z.read(table), n), ((0, 0), (0, int(self.has_indicator))))
        z = z[:, self.working] - self.centre
        fitted, variance = self.level + z @ self.gamma, np.sum((z @ self.uncertainty) ** 2, axis=1)
        for effect, its_variance in (factor.apply(table) for factor in self.fixed_effects):
            fitted, variance = fitted + effect, variance + its_variance
        return margin, self.sign * (margin - fitted), np.sqrt(variance)


@dataclasses.dataclass(frozen=True)
class Features:
    """How to build and standardise the inputs, and the range that the treated cover."""

    terms: Terms
    score: ScoreModel | None
    #: Over the design's columns and then the residual. A spread of zero marks an unused column.
    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: The inputs in the order that the learner takes them, which is by name.
    inputs: list[int]
    #: For plots: each source column's median or commonest level, and its central 98%.
    typical: dict[str, Level]
    span: dict[str, list[float]]
    typical_residual: list[float]
    #: Whose effects were learnt: "att", "atu" or "ate".
    estimand: str
    #: For plots: the columns that take two values; quantiles of each numeric column; and the
    #: stretches that lack overlap, as in ``Curve``.
    two_values: dict[str, list[float]]
    rugs: dict[str, np.ndarray]
    weak: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, analysis: Analysis, wanted: Any, residual: bool, rows: np.ndarray
    ) -> tuple["Features", np.ndarray]:
        """The features and their raw values at ``rows``, the treated that train the model."""
        study = analysis.study
        own = study.x if study.comparison is None else without_indicator(study.x)
        design, columns = (
            (own, study.columns) if wanted is None else _chosen(analysis, wanted, rows)
        )
        values = design.values[rows] if wanted is None else design.values
        columns = {
            name: columns[name][rows if wanted is None else ...] for name in design.terms.levels
        }
        eta = study.settings.sign * analysis.residual[: study.n][rows]
        raw = np.column_stack([values, eta]) if residual else values
        low, high = raw.min(axis=0), raw.max(axis=0)
        candidates = [*design.working, *([raw.shape[1] - 1] if residual else [])]
        inputs = [j for j in candidates if high[j] > low[j]]
        if not inputs:
            raise DataError("No feature varies among the treated. Give features, or residual=True.")
        shown = {**columns, _residual_name(columns): eta}
        outside = overlap.beyond(study, analysis.residual)[rows] & study.has_residual
        # A formula may deal with a column's missing values, which plots then pass over.
        known = {name: ~pd.isna(values) for name, values in shown.items()}
        if unknown := [name for name, rows in known.items() if not rows.any()]:
            raise DataError(
                f"{unknown[0]!r} is missing in every treated row. Leave it out of features."
            )
        shown = {name: values[known[name]] for name, values in shown.items()}
        numeric = {k: shown[k] for k, v in columns.items() if not isinstance(v, pd.Categorical)}
        features = cls(
            terms=design.terms,
            score=ScoreModel.of(analysis) if residual else None,
            centre=raw.mean(axis=0),
            spread=raw.std(axis=0),
            low=low,
            high=high,
            inputs=inputs,
            typical={name: _typical(shown[name]) for name in columns},
            span={name: _central(values) for name, values in numeric.items()},
            typical_residual=[float(np.median(eta)), *_central(eta)],
            estimand=study.settings.estimand,
            two_values={name: pair for name, v in numeric.items() if len(pair := _ends(v)) == 2},
            rugs={
                name: np.quantile(v, _RUG, method="lower")
                for name, v in shown.items()
                if name in numeric or name not in columns
            },
            weak={name: _weak(values, outside[known[name]]) for name, values in shown.items()},
        )
        return features, raw

    @property
    def names(self) -> list[str]:
        """The name of each raw column."""
        return [*self.terms.names, *([RESIDUAL] if self.score else [])]

    @property
    def residual_name(self) -> str:
        """The name that plots and tables give the residual."""
        return _residual_name(self.typical)

    def read(self, data: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Raw values of new rows, their residual's error, and who is outside for each reason."""
        table = Table(data)
        columns = self.terms.read(table)
        n = len(table.index)
        raw, error, outside = self.terms.matrix(columns, n), np.zeros(n), {}
        if self.score is not None:
            try:
                margin, residual, error = self.score.apply(table, n)
            except DataError as problem:
                raise DataError(
                    f"{problem} This model uses the residual, so it needs the score, its "
                    "covariates and any absorbed columns; fit.ite(residual=False) needs neither."
                ) from None
            raw = np.column_stack([raw, residual])
            # If the features determine the score, no treated row is like a control.
            if (
                not self.score.fixed_effects
                and set(self.score.z.levels) <= set(self.terms.levels)
                and self.estimand != "ate"
            ):
                outside["the side of the cutoff"] = (
                    margin < 0 if self.estimand == "att" else margin > 0
                )
        slack = 0.05 * (self.high - self.low)
        beyond = (raw < self.low - slack) | (raw > self.high + slack)
        outside |= dict(zip(self.names, beyond.T, strict=True))
        return raw, error, {name: rows for name, rows in outside.items() if rows.any()}

    def build(self, columns: pd.DataFrame, residual: Any) -> np.ndarray:
        """Raw values, from the columns that the terms read and each row's residual."""
        raw = self.terms.matrix(self.terms.read(Table(columns)), len(columns))
        return np.column_stack([raw, residual]) if self.score else raw

    def sources(self, analysis: Analysis, rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The columns and the residual that ``build`` takes, at these of the fit's used rows."""
        table, used = source_table(analysis)
        places = np.flatnonzero(used)[rows]
        columns = {name: table.column(name).iloc[places] for name in self.terms.levels}
        residual = analysis.study.settings.sign * analysis.residual[rows]
        return pd.DataFrame(columns, index=places).reset_index(drop=True), residual

    def inputs_at(self, analysis: Analysis, rows: np.ndarray) -> np.ndarray:
        """The inputs at any used rows, kept within the treated rows' range. NaN where unknown."""
        columns, residual = self.sources(analysis, rows)
        raw, known = np.full((len(rows), len(self.names)), np.nan), np.ones(len(rows), bool)
        for name, levels in self.terms.levels.items():
            if levels is not None:
                known &= as_categories(columns[name]).isin(levels)
        with contextlib.suppress(DataError):  # The user's own formula may fail at the controls.
            raw[known] = self.build(columns[known], residual[known])
        return self.standardise(np.clip(raw, self.low, self.high))

    def standardise(self, raw: np.ndarray) -> np.ndarray:
        """The learner's inputs."""
        return np.asarray((raw - self.centre)[:, self.inputs] / self.spread[self.inputs])


def _chosen(analysis: Analysis, wanted: Any, rows: np.ndarray) -> tuple[Design, Columns]:
    """The design of the user's own features, on the training rows."""
    study, (request, used) = analysis.study, request_terms(analysis, wanted, "features")
    used[used] = rows
    if study.settings.outcome in request.columns:
        raise DataError(f"The outcome {study.settings.outcome!r} cannot be a feature. Remove it.")
    for name, missing in request.missing.items():
        if count := int(missing[used].sum()):
            raise DataError(
                f"The feature {name!r} is missing in {count:,} of the treated rows. Fill them, "
                "or drop those rows before the fit."
            )
    for note in request.slips:
        warn(note)
    recipe, values, columns = terms.build(request, used)
    terms.check_finite(values, recipe.names, used)
    return Design.of(recipe, values), columns


def _typical(values: terms.Column) -> Level:
    if isinstance(values, pd.Categorical):
        level: Level = values.categories.tolist()[np.bincount(values.codes).argmax()]
        return level
    return float(np.quantile(values, 0.5, method="lower"))


def _central(values: np.ndarray) -> list[float]:
    return [float(value) for value in np.quantile(values, [0.01, 0.99], method="nearest")]


def _residual_name(columns: Collection[str]) -> str:
    """The residual's name, in brackets if a column is itself called "residual"."""
    return f"({RESIDUAL})" if RESIDUAL in columns else RESIDUAL


def _ends(values: np.ndarray) -> list[float]:
    """The least and the greatest value, if there are no others."""
    ends = [float(values.min()), float(values.max())]
    return sorted(set(ends)) if np.isin(values, ends).all() else []


def _weak(values: terms.Column, outside: np.ndarray) -> np.ndarray:
    """The levels or the tenths of a column in which many rows have no comparison."""
    if isinstance(values, pd.Categorical) or len(_ends(values)) == 2:
        codes = values.codes if isinstance(values, pd.Categorical) else 1 * (values > values.min())
        stretches = np.repeat(np.arange(codes.max() + 1.0)[:, None], 2, axis=1)
    else:
        edges = np.quantile(values, np.linspace(0, 1, 11), method="lower")
        codes, stretches = np.searchsorted(edges[1:-1], values), np.c_[edges[:-1], edges[1:]]
    lacking, size = (np.bincount(codes, w, len(stretches)) for w in (outside, None))
    return np.asarray(stretches[lacking > overlap.LACKING * size])


def other_features(analysis: Analysis, wanted: Any) -> np.ndarray:
    """The features that the covariates lack, as moderators for the model of the drift.

    One that the controls cannot show is left out, with a warning.
    """
    none = np.zeros((0, analysis.study.n))
    if wanted is None:
        return none
    try:
        own = KnownTerms.of(*request_terms(analysis, wanted, "features"))
    except DataError as error:
        warn_unchecked(f"the features (their formula fails there: {error})", "features")
        return none
    moderators, unchecked = own.moderators(analysis)
    if unchecked:
        warn_unchecked(listing(unchecked), "features")
    return moderators

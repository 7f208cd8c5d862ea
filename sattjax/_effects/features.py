"""From a frame to the inputs of an effect model: covariates and, if wanted, the residual."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data import terms
from .._data.assembly import without_indicator
from .._data.columns import Level, as_categories
from .._data.design import Design
from .._data.study import Study
from .._data.table import Table
from .._data.terms import Columns, Request, Terms
from .._errors import DataError, listing, warn
from .._estimation.analysis import Analysis
from .._estimation.moderators import KnownTerms, request_terms, source_table, warn_unchecked
from .._formulas.matrices import AS_SAVED
from .._screening import overlap
from ..core._inference.variance import SamplingUnits
from .factors import commonest_first, factor_names, without_factors

RESIDUAL = "residual"
_RUG = np.linspace(0.01, 0.99, 50)
#: A dummy's name, from its level onwards.
_LEVEL = re.compile(r"(?<=\[T\.).*", re.DOTALL)
#: Of a factor that is given as codes: the most levels that a plot shows, and the most at which
#: the model of the drift still has a dummy for each.
_MOST_SHOWN, _MOST_MODERATING = 30, 50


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
    #: Over the design's columns, the codes and the residual. Codes have centre 0 and spread 1.
    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: The raw columns that the learner takes, by name, with a factor's commoner levels first.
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
    #: The factors that are given as codes, each with its levels in the order of their codes.
    codes: dict[str, list[Level]]
    #: For plots: the factors' levels in the user's own order.
    shown_levels: dict[str, list[Level]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open an earlier release's pickle, which has no codes."""
        self.__dict__.update({"codes": {}, "shown_levels": {}, **state})

    @classmethod
    def of(
        cls, analysis: Analysis, wanted: Any, residual: bool, rows: np.ndarray, as_codes: bool
    ) -> tuple["Features", np.ndarray]:
        """The features and their raw values at ``rows``, the treated that train the model."""
        study = analysis.study
        choose = _covariates if wanted is None else functools.partial(_chosen, wanted=wanted)
        design, columns, codes, shown_levels = choose(analysis, rows=rows, as_codes=as_codes)
        eta = study.settings.sign * analysis.residual[: study.n][rows]
        numbered = [pd.Categorical(columns[name]).codes for name in codes]
        raw = np.column_stack([design.values, *numbered, *([eta] if residual else [])])
        low, high, names = raw.min(axis=0), raw.max(axis=0), [*design.terms.names, *codes]
        coded = np.arange(len(names) - len(codes), len(names))
        centre, spread = raw.mean(axis=0), raw.std(axis=0)
        centre[coded], spread[coded] = 0, 1
        # A dummy goes by its factor's name alone, so its level's name does not move it.
        by_name = sorted([*design.kept, *coded.tolist()], key=lambda j: _LEVEL.sub("", names[j]))
        inputs = [j for j in [*by_name, *range(len(names), len(low))] if high[j] > low[j]]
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
        plotted = {k: pd.Categorical(shown[k]).set_categories(v) for k, v in shown_levels.items()}
        features = cls(
            terms=design.terms,
            score=ScoreModel.of(analysis) if residual else None,
            centre=centre,
            spread=spread,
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
            weak={name: _weak(v, outside[known[name]]) for name, v in (shown | plotted).items()},
            codes=codes,
            shown_levels=shown_levels,
        )
        return features, raw

    @property
    def names(self) -> list[str]:
        """The name of each raw column."""
        return [*self.terms.names, *self.codes, *([self.residual_name] if self.score else [])]

    @property
    def input_names(self) -> list[str]:
        """The name of each of the learner's inputs."""
        names = self.names
        return [names[j] for j in self.inputs]

    @property
    def levels(self) -> dict[str, list[Level] | None]:
        """The columns of the data that are read, with their levels if they are categorical."""
        return {**self.terms.levels, **self.codes}

    @property
    def coded_inputs(self) -> dict[int, int]:
        """The places of the inputs that hold codes, each with its number of levels."""
        sizes = dict(enumerate(map(len, self.codes.values()), start=len(self.terms.names)))
        return {place: sizes[j] for place, j in enumerate(self.inputs) if j in sizes}

    @property
    def numeric_inputs(self) -> list[int]:
        """The places of the other inputs. A line in one of these has a meaning."""
        return sorted(set(range(len(self.inputs))) - set(self.coded_inputs))

    @property
    def large_factors(self) -> list[str]:
        """The factors with too many levels for the model of the drift to give each its own."""
        return [name for name, levels in self.codes.items() if len(levels) > _MOST_MODERATING]

    @property
    def residual_name(self) -> str:
        """The name that plots and tables give the residual."""
        return _residual_name(self.typical)

    def read(self, data: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Raw values of new rows, their residual's error, and who is outside for each reason."""
        table = Table(data)
        raw = self._matrix(table)
        n = len(raw)
        error, outside = np.zeros(n), {}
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
                and set(self.score.z.levels) <= set(self.levels)
                and self.estimand != "ate"
            ):
                outside["the side of the cutoff"] = (
                    margin < 0 if self.estimand == "att" else margin > 0
                )
        slack = 0.05 * (self.high - self.low)
        slack[self.code_columns] = 0  # The levels that no treated row has are numbered last.
        beyond = (raw < self.low - slack) | (raw > self.high + slack)
        outside |= dict(zip(self.names, beyond.T, strict=True))
        return raw, error, {name: rows for name, rows in outside.items() if rows.any()}

    def build(self, columns: pd.DataFrame, residual: Any) -> np.ndarray:
        """Raw values, from the columns that the terms read and each row's residual."""
        raw = self._matrix(Table(columns))
        return np.column_stack([raw, residual]) if self.score else raw

    def _matrix(self, table: Table) -> np.ndarray:
        """The design's columns and the codes."""
        request = self.terms.read(table)
        coded = [pd.Categorical(terms.recode(table, *factor)) for factor in self.codes.items()]
        values = self.terms.matrix(request, len(table.index))
        codes = [np.where(each.codes < 0, np.nan, each.codes) for each in coded]
        return np.column_stack([values, *codes]) if codes else values

    @property
    def code_columns(self) -> slice:
        """The raw columns that hold codes."""
        return slice(len(self.terms.names), len(self.terms.names) + len(self.codes))

    def sources(self, analysis: Analysis, rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The columns and the residual that ``build`` takes, at these of the fit's used rows."""
        table, used = source_table(analysis)
        places = np.flatnonzero(used)[rows]
        columns = {name: table.column(name).iloc[places] for name in self.levels}
        residual = analysis.study.settings.sign * analysis.residual[rows]
        return pd.DataFrame(columns, index=places).reset_index(drop=True), residual

    def inputs_at(self, analysis: Analysis, rows: np.ndarray) -> np.ndarray:
        """The inputs at any used rows, kept within the treated rows' range. NaN where unknown."""
        columns, residual = self.sources(analysis, rows)
        raw, known = np.full((len(rows), len(self.names)), np.nan), np.ones(len(rows), bool)
        for name, levels in self.levels.items():
            if levels is not None:
                known &= as_categories(columns[name]).isin(levels)
        with contextlib.suppress(DataError):  # The user's own formula may fail at the controls.
            raw[known] = self.build(columns[known], residual[known])
        raw[(raw > self.high)[:, self.code_columns].any(axis=1)] = np.nan
        return self.standardise(np.clip(raw, self.low, self.high))

    def standardise(self, raw: np.ndarray) -> np.ndarray:
        """The learner's inputs."""
        return np.asarray((raw - self.centre)[:, self.inputs] / self.spread[self.inputs])


class _Encoded(NamedTuple):
    """The features at the training rows. The last two are as in ``Features``."""

    design: Design
    columns: Columns
    codes: dict[str, list[Level]]
    shown_levels: dict[str, list[Level]]


def _covariates(analysis: Analysis, *, rows: np.ndarray, as_codes: bool) -> _Encoded:
    """The fit's covariates as features. All its rows decide their knots and which are redundant."""
    study, (table, used) = analysis.study, source_table(analysis)
    own = study.x if study.comparison is None else without_indicator(study.x)
    found = _Encoded(own, {name: study.columns[name] for name in own.terms.levels}, {}, {})
    if any(own.terms.levels.values()) and (as_codes or not own.terms.state.get(AS_SAVED)):
        request = own.terms.read(Table({name: table.column(name)[used] for name in found.columns}))
        every = np.ones(study.n, bool)
        found = _encode(study, request, every, rows, every, as_codes)
    design = dataclasses.replace(found.design, values=found.design.values[rows])
    return found._replace(design=design, columns=terms.select(found.columns, rows))


def _chosen(analysis: Analysis, wanted: Any, *, rows: np.ndarray, as_codes: bool) -> _Encoded:
    """The user's own features, which only the training rows need have."""
    study, (request, used) = analysis.study, request_terms(analysis, wanted, "features")
    trained = used.copy()
    trained[used] = rows
    for name, missing in request.missing.items():
        if count := int(missing[trained].sum()):
            raise DataError(
                f"The feature {name!r} is missing in {count:,} of the treated rows. Fill them, "
                "or drop those rows before the fit."
            )
    for note in request.slips:
        warn(note)
    return _encode(study, request, used, rows, trained, as_codes)


def _encode(
    study: Study,
    request: Request,
    used: np.ndarray,
    rows: np.ndarray,
    built: np.ndarray,
    as_codes: bool,
) -> _Encoded:
    """The features at the request's rows ``built``. The other masks are ``commonest_first``'s."""
    ranked, names = commonest_first(request, used, study, rows), factor_names(request)
    coded = {name: pd.Categorical(ranked.columns[name]) for name in names if as_codes}
    recipe, values, columns = terms.build(without_factors(ranked, coded), built)
    terms.check_finite(values, recipe.names, built)
    columns |= terms.select(coded, built)
    shown = {}
    for name in names:
        present = pd.Categorical(columns[name]).remove_unused_categories().categories
        levels = pd.Categorical(request.columns[name]).categories
        shown[name] = levels[levels.isin(present[:_MOST_SHOWN] if as_codes else present)].tolist()
    codes = {name: values.categories.tolist() for name, values in coded.items()}
    return _Encoded(Design.of(recipe, values), columns, codes, shown)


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
        codes, outside = codes[codes >= 0], outside[codes >= 0]  # A plot may leave levels out.
        stretches = np.repeat(np.arange(codes.max() + 1.0)[:, None], 2, axis=1)
    else:
        edges = np.quantile(values, np.linspace(0, 1, 11), method="lower")
        codes, stretches = np.searchsorted(edges[1:-1], values), np.c_[edges[:-1], edges[1:]]
    lacking, size = (np.bincount(codes, w, len(stretches)) for w in (outside, None))
    return np.asarray(stretches[lacking > overlap.LACKING * size])


def other_features(
    analysis: Analysis, wanted: Any, features: Features, rows: np.ndarray
) -> np.ndarray:
    """The features that the covariates lack, as moderators for the model of the drift.

    One that the controls cannot show is left out, with a warning.
    """
    none = np.zeros((0, analysis.study.n))
    if wanted is None:
        return none
    request, used = request_terms(analysis, wanted, "features")
    request = without_factors(request, features.large_factors)
    try:
        own = KnownTerms.of(commonest_first(request, used, analysis.study, rows), used)
    except DataError as error:
        warn_unchecked(f"the features (their formula fails there: {error})", "features")
        return none
    moderators, unchecked = own.moderators(analysis)
    if unchecked:
        warn_unchecked(listing(unchecked), "features")
    return moderators

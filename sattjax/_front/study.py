"""From the user's data and options to validated arrays."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import DataError
from .._phrases import listing, plural
from .._runtime import memory
from . import assignment, terms
from .columns import as_labels, as_numbers
from .design import Design
from .settings import Settings
from .table import Table, as_series
from .terms import Columns, Request, Terms


@dataclasses.dataclass(frozen=True)
class Study:
    """The rows used, in the user's order."""

    settings: Settings
    index: pd.Index
    #: Which of the user's rows these are.
    used: np.ndarray
    y: np.ndarray
    #: The score less the cutoff, signed so that the treated lie above zero.
    margin: np.ndarray
    treated: np.ndarray
    x: Design
    z: Design
    weights: np.ndarray | None
    clusters: np.ndarray | None
    folds: np.ndarray | None
    score_terms: Terms
    #: The source columns, for group and individual effects.
    columns: Columns
    #: How many rows were dropped for each reason. A row may have several.
    dropped: dict[str, int]

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.y)

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def width(self) -> int:
        """The number of working columns of X and Z together."""
        return len(self.x.working) + len(self.z.working)

    @property
    def weight(self) -> np.ndarray:
        """The sampling weights, or ones."""
        return np.ones(self.n) if self.weights is None else self.weights

    def count_units(self, rows: np.ndarray) -> int:
        """How many clusters, or else rows, a mask touches."""
        return int(rows.sum()) if self.clusters is None else len(pd.unique(self.clusters[rows]))


def read_study(
    table: Table, settings: Settings, covariates: Any, score_covariates: Any, folds: Any
) -> tuple[Study, list[str]]:
    """Read the columns, drop incomplete rows and apply the rule. Also returns notes."""
    outcome = terms.request_number(table, settings.outcome, "outcome")
    n = len(table.index)
    if n > _limits.ROWS:
        raise DataError(f"The data have {n:,} rows, over the limit of {_limits.ROWS:,}.")
    memory.require(memory.sample_bytes(n, 1), f"A fit on {n:,} rows")
    score = terms.request_number(table, settings.score, "score")
    x = terms.request_covariates(table, [] if covariates is None else covariates, "covariates")
    z = x
    if score_covariates is not None:
        z = terms.request_covariates(table, score_covariates, "score_covariates")
    _check_roles(settings, outcome, score, [*x.columns, *z.columns])

    named = (settings.cutoff, settings.treatment, settings.weights)
    extra = {name: as_numbers(table.column(name)) for name in named if isinstance(name, str)}
    needed: Columns = {**outcome.columns, **score.columns, **x.columns, **z.columns, **extra}
    missing = {f"gap in {name}": pd.isna(values) for name, values in needed.items()}
    clusters = None
    if settings.cluster is not None:
        clusters = as_labels(table.column(settings.cluster))[0]
        missing[f"gap in {settings.cluster}"] = clusters < 0
    if settings.weights is not None:
        _check_weights(settings.weights, extra[settings.weights])
        missing["weight of zero"] = extra[settings.weights] == 0
    used = ~np.logical_or.reduce(list(missing.values()))
    dropped = {reason: int(rows.sum()) for reason, rows in missing.items() if rows.any()}
    if not used.any():
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise DataError(
            f"No row can be used, of {n:,} ({reasons}). Leave out the columns with the most gaps."
            if n
            else "The data have no rows."
        )

    extra = {name: values[used] for name, values in extra.items()}
    _, y, y_columns = _build_number(outcome, used, "outcome")
    score_terms, q, q_columns = _build_number(score, used, "score")
    cutoff = extra[settings.cutoff] if isinstance(settings.cutoff, str) else settings.cutoff
    treated = assignment.assign(settings, q, cutoff, extra.get(settings.treatment or ""))
    x_design, x_columns = _build_design(x, used)
    z_design, z_columns = (x_design, x_columns) if z is x else _build_design(z, used)
    if clusters is not None:
        clusters = np.unique(clusters[used], return_inverse=True)[1].astype(np.int32)
    study = Study(
        settings=settings,
        index=table.index if used.all() else table.index[used],
        used=used,
        y=y,
        margin=settings.sign * (q - cutoff),
        treated=treated,
        x=x_design,
        z=z_design,
        weights=extra.get(settings.weights or ""),
        clusters=clusters,
        folds=None if folds is None else _read_folds(table, folds, used),
        score_terms=score_terms,
        columns={**y_columns, **q_columns, **extra, **z_columns, **x_columns},
        dropped=dropped,
    )
    return study, assignment.rounding_note(q, cutoff)


def per_row(table: Table, wanted: Any, option: str) -> pd.Series:
    """A column by name, or the user's own values with one for each row of the data."""
    if isinstance(wanted, str):
        return table.column(wanted)
    values = as_series(wanted, option)
    if len(values) != len(table.index):
        raise DataError(
            f"{option} has {len(values):,} values, but the data have {len(table.index):,} rows. "
            "Give one for each row, dropped rows included, or the name of a column."
        )
    if isinstance(wanted, pd.Series) and not values.index.equals(table.index):
        if not (values.index.is_unique and table.index.isin(values.index).all()):
            raise DataError(
                f"{option} has a different index from the data. Give it the same index, "
                "or pass .to_numpy() to match rows by position."
            )
        values = values.reindex(table.index)
    return values.reset_index(drop=True).rename(option if values.name is None else values.name)


def _build_number(
    request: Request, used: np.ndarray, option: str
) -> tuple[Terms, np.ndarray, Columns]:
    recipe, values, columns = terms.build(request, used)
    if values.shape[1] != 1:
        raise DataError(
            f"The {option} must be one column of numbers, but gives {listing(recipe.names)}."
        )
    return recipe, values[:, 0], columns


def _build_design(request: Request, used: np.ndarray) -> tuple[Design, Columns]:
    recipe, values, columns = terms.build(request, used)
    if request.formula is None and values.shape[1] == len(columns):
        # Columns that went in unchanged share the matrix's memory.
        for j, name in enumerate(recipe.names):
            if recipe.levels.get(name, []) is None:
                columns[name] = values[:, j]
    return Design.of(recipe, values), columns


def _check_roles(settings: Settings, outcome: Request, score: Request, names: list[str]) -> None:
    reasons = {
        "score": "the residual would be zero, or the score would soak up the effect",
        "outcome": "it would explain itself and leave no effect to measure",
        "treatment": "its coefficient is the effect, which the controls cannot estimate",
    }
    roles: dict[str, list[Any]] = {
        "score": list(score.columns) if len(score.columns) == 1 else [],
        "outcome": list(outcome.columns) if len(outcome.columns) == 1 else [],
        "treatment": [settings.treatment],
    }
    for role, columns in roles.items():
        for name in set(names).intersection(columns):
            raise DataError(
                f"The {role} {name!r} is among the covariates: {reasons[role]}. Remove it."
            )
    if settings.outcome == settings.score:
        raise DataError(f"{settings.score!r} is both the outcome and the score. Change one.")


def _check_weights(name: str, weights: np.ndarray) -> None:
    negative = np.flatnonzero(weights < 0)
    if len(negative):
        raise DataError(
            f"Column {name!r} has {plural(len(negative), 'negative weight')}, such as "
            f"{weights[negative[0]]:g} in row {negative[0]} (counting from 0). "
            "Sampling weights must be zero or more."
        )


def _read_folds(table: Table, folds: Any, used: np.ndarray) -> np.ndarray:
    labels = as_numbers(per_row(table, folds, "folds"))[used]
    other = labels[~np.isin(labels, (0, 1, 2))]
    if len(other):
        raise DataError(
            f"folds must be 0, 1 or 2 for each row, but has other values in "
            f"{plural(len(other), 'row')}, such as {other[0]:g}. Recode it."
        )
    return labels.astype(np.int32)

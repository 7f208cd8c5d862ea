"""The terms that a user compares rows by, in a projection or as the features of a learner."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._data import terms
from .._data.design import Design, correlations
from .._data.study import Study
from .._data.table import Picked, Table
from .._errors import DataError, ModelWarning, listing, warn
from .analysis import Analysis

#: A column with less than this share of its variance left is one of the covariates, or constant.
_NEGLIGIBLE = 1e-8
#: In fewer rows, a column may follow the outcome by chance.
_FEWEST_ROWS = 20


class KnownTerms(NamedTuple):
    """The user's own terms, at the used rows of both arms where they are known."""

    design: Design
    known: np.ndarray

    @classmethod
    def of(cls, request: terms.Request, used: np.ndarray) -> "KnownTerms":
        """From ``request_terms``."""
        whole = used & ~terms.any_of(request.missing.values(), len(used))
        if not whole.any():
            raise DataError(f"No row has a value in all of {listing(request.columns)}.")
        recipe, values, _ = terms.build(request, whole)
        finite = np.isfinite(values).all(axis=1)
        whole[whole] = finite
        return cls(Design.of(recipe, values[finite]), whole[used])

    def values(self) -> np.ndarray:
        """At every used row, with NaN where they are not known."""
        values = np.full((len(self.known), self.design.values.shape[1]), np.nan)
        values[self.known] = self.design.values
        return values

    def moderators(self, analysis: Analysis) -> tuple[np.ndarray, list[str]]:
        """Those that are not covariates, for the larger model; and those that it cannot check.

        The controls' regression leaves such a term's own influence on the outcome in each treated
        row's difference, where it would pass for an effect. The larger model learns it from the
        controls. The result has shape (moderators, used rows), scaled as the covariates are.
        """
        study, known, own = analysis.study, self.known, self.design.values
        values = self.values()
        centre, spread = study.mean(values, known), study.spread(values, known)
        values = np.where(known[:, None], values - centre, 0) / np.where(spread > 0, spread, 1)
        covariates = study.x.values[:, study.x.working]
        covariates = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
        covariates = np.column_stack([np.ones(study.n), covariates])[known]
        left = values[known] - covariates @ np.linalg.lstsq(covariates, values[known])[0]
        is_other, shown = left.var(axis=0) > _NEGLIGIBLE, np.ones(own.shape[1], bool)
        for side in study.sides:
            mostly_known = known[~side.treated].mean() >= 0.5
            shown &= mostly_known and values[~side.treated & known].var(axis=0) > _NEGLIGIBLE
        kept, names = values[:, is_other & shown], self.design.terms.names
        unchecked = [names[j] for j in np.flatnonzero(is_other & ~shown)]
        return kept.T / np.sqrt(max(kept.shape[1], 1)), unchecked


def source_table(analysis: Analysis) -> tuple[Table, np.ndarray]:
    """The user's data, or the columns that a saved fit kept, and which rows the fit used."""
    if analysis.table is None:
        return Table(analysis.study.columns), np.ones(analysis.study.n, bool)
    if analysis.study.cells is not None:
        rows = np.flatnonzero(analysis.study.used)[analysis.study.source]
        return Picked(analysis.table, rows), np.ones(len(rows), bool)
    return analysis.table, analysis.study.used.copy()


def request_terms(analysis: Analysis, wanted: Any, option: str) -> tuple[terms.Request, np.ndarray]:
    """The user's own terms, and which of their rows the fit used."""
    study, (table, used) = analysis.study, source_table(analysis)
    known = [name for name, values in study.columns.items() if isinstance(values, pd.Categorical)]
    request = terms.request_covariates(table, wanted, option, known)
    columns = {name: values[used] for name, values in request.columns.items()}
    refuse_outcomes(study, columns, option.removesuffix("s"))
    return request, used


def refuse_outcomes(study: Study, columns: terms.Columns, role: str) -> None:
    """Refuse to compare rows by what the treatment changes. ``columns`` has the used rows."""
    settings, sources = study.settings, set(outcome_columns(study))
    determines = sources <= {*columns, *study.x.terms.levels, *study.z.terms.levels}
    for name, values in columns.items():
        if name in sources and determines:
            what = "The outcome" if name == settings.outcome else "The outcome's column"
            what += f" {name!r}"
        elif settings.fuzzy and name == settings.treatment:
            what = f"The take-up {name!r}"
        elif _is_copy(values, study.y):
            what = f"{name!r} is the outcome under another name, so it"
        else:
            continue
        raise DataError(
            f"{what} cannot be a {role}: rows that differ in it would seem to differ in their "
            "effects. Use only what was measured before treatment."
        )


def outcome_columns(study: Study) -> list[str]:
    """The columns that the outcome is computed from."""
    name = study.settings.outcome
    return [name] if name in study.columns else terms.parse_number(name).columns


def _is_copy(values: terms.Column, y: np.ndarray) -> bool:
    """Whether a column is the outcome in other units, or two labels for its two values."""
    if isinstance(values, pd.Categorical):
        if len(values.categories) != 2:
            return False
        values = np.where(values.codes < 0, np.nan, values.codes)
    known = np.abs(values) <= _limits.MAGNITUDE
    if known.sum() < _FEWEST_ROWS:
        return False
    return bool(abs(correlations(values[known, None], y[known, None])[0, 1]) > 1 - 1e-12)


def warn_unchecked(names: str, option: str) -> None:
    """Warn of terms whose influence on the outcome the controls do not show."""
    warn(
        f"The rows that serve as controls show nothing of {names}, which the covariates lack: "
        "the values there are mostly missing, or all the same. If the outcome depends on them "
        f"without treatment, that will look like an effect. Fill them in, or leave them out of "
        f"{option}.",
        ModelWarning,
    )

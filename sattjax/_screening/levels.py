"""Whether fixed effects leave something to estimate, and where one would serve better."""

import numpy as np

from .._data.design import independent
from .._data.study import Study
from .._errors import DataError
from .._phrases import listing
from ..core._stages import Factors

#: A categorical covariate with more levels than this brings a hint.
_WIDE = 50
#: With fewer rows in the typical row's level, the residual is too noisy. See docs/fixed-effects.md.
_FEW_ROWS = 10
#: Columns that vary independently in so many rows do so in all, which need no look then.
PROBE_ROWS = 4000


def level_notes(study: Study) -> list[str]:
    """Refuse what the fixed effects determine. Returns notes."""
    return [*_absorbed_columns(study), *_small_levels(study), *_wide_covariates(study)]


def check_left(study: Study, residual: np.ndarray, error: np.ndarray) -> None:
    """Refuse a score or an outcome of which the covariates and the fixed effects leave nothing.

    ``error`` is the outcome's among the controls. It is zero too for an outcome that only the
    treated have, such as benefits received, which is sound.
    """
    settings = study.settings
    if not settings.absorb:
        return
    if np.abs(residual).max() < 1e-8 * study.margin.std():
        name = settings.score
    elif np.abs(error).max() < 1e-8 * study.y.std() and _outcome_is_determined(study):
        name = settings.outcome
    else:
        return
    raise DataError(
        f"The covariates and the fixed effects determine {name!r} exactly, so there is "
        "nothing to compare. If it is constant within levels, cluster on them instead."
    )


def unseen_within_levels(study: Study) -> list[int]:
    """The columns of X that vary independently within levels, but not among the controls."""
    assert study.scored.levels is not None
    values, kept, controls = study.x.values[: study.n], study.x.kept, ~study.treated
    # The probe takes whole levels, so that it keeps their variation.
    first = study.scored.levels[0, : study.n]
    last = np.cumsum(np.bincount(first[controls])).searchsorted(PROBE_ROWS)
    probe = np.flatnonzero(controls & (first <= last))
    if independent(_within_levels(study, values, probe), kept) == kept:
        return []
    among_all = independent(_within_levels(study, values, np.arange(study.n)), kept)
    among_controls = independent(_within_levels(study, values, np.flatnonzero(controls)), among_all)
    return [column for column in among_all if column not in among_controls]


def _outcome_is_determined(study: Study) -> bool:
    values = np.column_stack([study.x.values[: study.n], study.y])
    outcome, left = values.shape[1] - 1, _within_levels(study, values, np.arange(study.n))
    return outcome not in independent(left, [*study.x.kept, outcome])


def _within_levels(study: Study, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Covariances of the standardised columns in these rows, net of the fixed effects."""
    assert study.scored.levels is not None
    starts = study.level_starts
    codes = study.scored.levels[:, rows] + starts[:-1, None]
    factors = Factors(codes, np.zeros(starts[-1]), np.ones(len(codes), bool))
    columns = values.T[:, rows] - values[rows[0]][:, None]
    spread = columns.std(axis=1, keepdims=True)
    columns /= np.where(spread > 0, spread, 1)
    columns -= factors.fitted(np.ones(len(rows)), columns)
    return np.asarray(columns @ columns.T / len(rows))


def _absorbed_columns(study: Study) -> list[str]:
    names = []
    designs = (study.x,) if study.x is study.z else (study.x, study.z)
    for factor in () if study.scored.levels is None else study.scored.levels:
        for design in designs:
            codes = factor[: len(design.values)]
            one_row = np.zeros(codes.max() + 1, int)
            one_row[codes] = np.arange(len(codes))
            peer = one_row[codes]  # The same row for all those of a level.
            for i in design.kept:
                values = design.values[:, i]
                if all(
                    np.array_equal(values[rows], values[peer[rows]])
                    for rows in (slice(PROBE_ROWS), slice(None))
                ):
                    names.append(design.terms.names[i])
    note = (
        f"These covariates are constant within the absorbed levels, so they have no coefficient "
        f"of their own: {listing(dict.fromkeys(names), 30)}."
    )
    return [note] if names else []


def _small_levels(study: Study) -> list[str]:
    factors = () if study.scored.levels is None else study.scored.levels
    sizes = {
        name: np.median(np.bincount(codes)[codes])
        for name, codes in zip(study.settings.absorb, factors, strict=True)
    }
    return [
        f"A typical level of {name!r} has only {size:.0f} rows, so its fixed effect in the score "
        f"is noisy, and the residual with it. If the outcome is not linear in the residual, the "
        "estimate is biased. Compare with a coarser factor."
        for name, size in sizes.items()
        if size < _FEW_ROWS
    ]


def _wide_covariates(study: Study) -> list[str]:
    counts: dict[str, int] = {}
    for terms in (study.x.terms, study.z.terms):
        counts |= {name: len(known) for name, known in terms.levels.items() if known is not None}
    return [
        f"{name!r} has {count:,} levels, each with its own dummy. If they are fixed effects, "
        f"absorb={name!r} takes them out of both regressions far faster."
        for name, count in counts.items()
        if count > _WIDE
    ]

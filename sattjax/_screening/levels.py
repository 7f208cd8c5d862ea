"""Whether fixed effects leave something to estimate, and where one would serve better."""

import numpy as np

from .._data.study import Study
from .._errors import DataError
from .._phrases import listing

#: A categorical covariate with more levels than this brings a hint.
_WIDE = 50
#: With fewer rows in the typical row's level, the residual is too noisy. See docs/fixed-effects.md.
_FEW_ROWS = 10


def level_notes(study: Study) -> list[str]:
    """Refuse what the fixed effects determine. Returns notes."""
    return [*_absorbed_columns(study), *_small_levels(study), *_wide_covariates(study)]


def check_left(study: Study, residual: np.ndarray, error: np.ndarray) -> None:
    """Refuse a score or an outcome of which the covariates and the fixed effects leave nothing."""
    settings = study.settings
    for name, left, whole in (
        (settings.score, residual, study.margin),
        (settings.outcome, error, study.y),
    ):
        if settings.absorb and np.abs(left).max() < 1e-8 * whole.std():
            raise DataError(
                f"The covariates and the fixed effects determine {name!r} exactly, so there is "
                "nothing to compare. If it is constant within levels, cluster on them instead."
            )


def _absorbed_columns(study: Study) -> list[str]:
    names = []
    for line in () if study.scored.levels is None else study.scored.levels:
        for design in {id(d): d for d in (study.x, study.z)}.values():
            codes = line[: len(design.values)]
            one_row = np.zeros(codes.max() + 1, int)
            one_row[codes] = np.arange(len(codes))
            columns = ((design.terms.names[i], design.values[:, i]) for i in design.kept)
            names += [name for name, v in columns if np.array_equal(v, v[one_row][codes])]
    note = (
        f"These covariates are constant within the absorbed levels, so they have no coefficient "
        f"of their own: {listing(dict.fromkeys(names), 30)}."
    )
    return [note] if names else []


def _small_levels(study: Study) -> list[str]:
    lines = () if study.scored.levels is None else study.scored.levels
    sizes = {
        name: np.median(np.bincount(line)[line])
        for name, line in zip(study.settings.absorb, lines, strict=True)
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

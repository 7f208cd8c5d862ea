"""Whether validated data can support an estimate, and what the user should know if so."""

import numpy as np
import pandas as pd

from .._data.columns import look_alike
from .._data.design import REDUNDANT, correlations, independent
from .._data.study import Study
from .._errors import DataError, listing, plural
from ..core._kernels.factors import Factors
from ..core._kernels.tallies import quantile_of_copies
from ..core._methods.method import Feature
from .overlap import reach_notes
from .values import code_notes, skew_notes

_FEW_UNITS = 20


def check_study(study: Study) -> list[str]:
    """Refuse data that cannot identify the effect. Returns notes on weaker faults."""
    _check_covariates(study)
    notes = [note for side in study.sides for note in check_side(side)]
    _check_explained(study)
    return [
        *code_notes(study),
        *skew_notes(study),
        *_dropped_columns(study),
        *notes,
        *_odd_levels(study),
        *level_notes(study),
        *reach_notes(study),
        *_small_sample(study),
    ]


def check_outcome(study: Study) -> None:
    """The refusals of ``check_study`` that concern the outcome, once the design has passed."""
    probe = slice(0, study.n, 1 + study.n // PROBE_ROWS)
    for design in (study.x, study.z):
        matrix = correlations(design.values[probe], study.y[probe, None])
        if len(matrix) - 1 not in independent(matrix, [*design.kept, len(matrix) - 1]):
            _check_explained(study)
            return


def check_side(study: Study) -> list[str]:
    """What depends on which arm is averaged over, and which is modelled."""
    _check_sizes(study)
    _check_folds(study)
    return _only_treated(study)


def _check_covariates(study: Study) -> None:
    if study.has_residual:
        return
    other = "" if study.comparison is None else " With comparison rows, method='robust' needs none."
    study.settings.require(
        Feature.NO_COVARIATES if study.comparison is None else Feature.COMPARISON_ALONE,
        f"The score has no covariates that vary, and method={study.settings.method!r} needs some: "
        "its standard error rests on controls whose residuals are like the treated rows'. Use "
        "method='anchored', which needs none, or give covariates or score_covariates that predict "
        f"the score.{other}",
    )


def _check_sizes(study: Study) -> None:
    d, p, split = len(study.x.kept), len(study.z.kept), study.settings.splits
    parts, n_treated = 3 if split else 1, study.tally(study.treated)
    other = " split='none' and method='smooth' need fewer." if split else ""
    # Five more than the covariates: four spline terms, and one row to measure the noise.
    averaged, others = f"{study.arms[0]} rows", study.arms[1]
    needs = [
        (averaged, n_treated, max(2, parts)),
        (others, study.tally(~study.treated), max(d + 5, parts * (d + 2))),
        ("rows", study.n_outcomes, parts * (p + 2)),
    ]
    if study.settings.cluster_names:
        needs.append((f"clusters with {averaged}", study.count_units(study.treated), max(2, parts)))
        needs.append((f"clusters with {others}", study.count_units(~study.treated), max(2, parts)))
    for what, have, need in needs:
        if have < need:
            raise DataError(
                f"Too few {what}: there are {have:,}, and this fit with "
                f"{plural(max(d, p), 'covariate column')} needs at least {need:,}. "
                f"Use more data or fewer covariates.{other}"
            )


def _check_folds(study: Study) -> None:
    if study.scored.folds is None:
        return
    folds = study.scored.folds[: study.n]
    if study.clusters is not None:
        broken = int((pd.Series(folds).groupby(study.clusters).nunique() > 1).sum())
        if broken:
            raise DataError(
                f"folds divides {plural(broken, 'cluster')}. Keep each cluster in one fold."
            )
    d, p, every = len(study.x.kept), len(study.z.kept), study.settings.split == "crossfit"
    for fold in range(3):
        treated = int(np.sum(study.treated & (folds == fold)))
        controls = int(np.sum(folds == fold)) - treated
        needs = [
            ("rows", treated + controls, p + 2, fold == 0),
            (study.arms[1], controls, d + 2, fold == 1),
            (study.arms[1], controls, 1, fold == 2),
            (f"{study.arms[0]} rows", treated, 1, fold == 2),
        ]
        for what, have, need, applies in needs:
            if (every or applies) and have < need:
                raise DataError(
                    f"Fold {fold} has {have} {what} and needs at least {need}. "
                    "Give folds that each hold both arms, or leave out folds."
                )


def _check_explained(study: Study) -> None:
    """Catch the score, the treatment or the outcome among the covariates under another name."""
    roles = np.stack([study.margin, study.treated, study.y]).T
    for design in (study.x,) if study.x is study.z else (study.x, study.z):
        matrix, size = correlations(design.values[: study.n], roles), design.values.shape[1]
        if matrix[-1, -1] == 0:
            raise DataError(f"The outcome {study.settings.outcome!r} does not vary. Check it.")
        for j, role in enumerate(("score", "treatment", "outcome"), start=size):
            copies = [design.terms.names[i] for i in design.kept if abs(matrix[i, j]) > 1 - 1e-12]
            if copies:
                raise DataError(
                    f"The covariate {copies[0]!r} is the {role} under another name, so it would "
                    "leave nothing to compare. Remove it."
                )
            if j not in independent(matrix, [*design.kept, j]):
                name = f" {study.settings.outcome!r}" * (role == "outcome")
                raise DataError(
                    f"The covariates determine the {role}{name} exactly, so there is nothing to "
                    f"compare. Remove a covariate that the {role} is computed from."
                )


def _dropped_columns(study: Study) -> list[str]:
    notes = []
    for option, design in (("covariates", study.x), ("score_covariates", study.z)):
        single = [name for name, levels in design.terms.levels.items() if len(levels or "..") < 2]
        again = design is not study.x and design.terms.names == study.x.terms.names
        if (design.dropped or single) and (
            option == "covariates" or not (again or design is study.x)
        ):
            notes.append(
                f"Dropped from {option}, as constant or collinear with the other columns: "
                f"{listing([*design.dropped, *single], 30)}."
            )
    return notes


def _only_treated(study: Study) -> list[str]:
    design = study.x
    if not design.kept:
        return []
    unseen = unseen_within_levels(study) if study.settings.absorb else _unseen(study)
    names = [design.terms.names[i] for i in unseen]
    if not names:
        return []
    for name, levels in design.terms.levels.items():
        values = study.columns[name]
        # Without the first level among the controls, the last dummy is the one found redundant.
        if not levels or not isinstance(values, pd.Categorical):
            continue
        codes = values.codes[~study.treated]
        if 0 not in codes:
            last = levels[int(codes.max())]
            names = [n for n in names if not (name in n and n.endswith(f"[T.{last}]"))]
            names.insert(0, f"{name}[{levels[0]}]")
    within = " (within the absorbed levels)" if study.settings.absorb else ""
    return [
        f"These covariates or levels vary only among the {study.arms[0]}: "
        f"{listing(names)}{within}. The {study.arms[1]} cannot tell their influence from the "
        "effect, so the estimate may include it. Remove a covariate that the treatment changes; "
        "merge such levels, or leave out their rows."
    ]


def _unseen(study: Study) -> list[int]:
    """The columns of X that are constant or collinear among the controls."""
    design, controls = study.x, np.flatnonzero(~study.treated)
    for rows in (controls[:: 1 + len(controls) // PROBE_ROWS], controls):
        among_controls = independent(correlations(design.values.T[:, rows].T), design.kept)
        if among_controls == design.kept:
            break
    return [column for column in design.kept if column not in among_controls]


def _odd_levels(study: Study) -> list[str]:
    """A slip in typing a label makes a new level, and with it a new dummy."""
    notes = []
    for name, levels in {**study.x.terms.levels, **study.z.terms.levels}.items():
        values = study.columns[name]
        if not levels or not isinstance(values, pd.Categorical):
            continue
        alike = look_alike(levels)
        counts = np.bincount(values.codes + 1, study.counts)[1:]
        lone = values.categories[np.flatnonzero(counts == 1)].tolist()
        if alike or lone:
            fault = "that look alike" if alike else "with a single row"
            notes.append(
                f"{name!r} has levels {fault}: {listing(alike or lone)}. Each gets its own dummy. "
                "If they are slips of typing, correct them."
            )
    return notes


def _small_sample(study: Study) -> list[str]:
    notes, unit = [], "cluster" if study.settings.cluster_names else "row"
    groups = {"treated": study.treated, "control": ~study.treated & study.under_rule}
    if study.comparison is not None:
        groups["comparison"] = study.comparison
    for arm, rows in groups.items():
        count = study.count_units(rows)
        if count < _FEW_UNITS:
            notes.append(
                f"There are only {plural(count, f'{arm} {unit}')}. The standard error and the "
                "interval rest on large samples, and may be too small here."
            )
    return notes


# Whether fixed effects leave something to estimate, and where one would serve better.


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
    if _is_rounding(residual, study.margin):
        name = f"the score {settings.score!r}"
    elif _is_rounding(error, study.y) and _outcome_is_determined(study):
        name = repr(settings.outcome)
    else:
        return
    raise DataError(
        f"The covariates and the fixed effects determine {name} exactly, so there is nothing to "
        "compare. Remove a covariate that it is computed from or, if it is constant within levels, "
        "cluster on them instead."
    )


def _is_rounding(left: np.ndarray, whole: np.ndarray) -> bool:
    """Whether a regression leaves as little of a column as it would of a redundant covariate."""
    return bool(left.var() < REDUNDANT * whole.var())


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
    counts = study.scored.counts
    sizes = {
        name: quantile_of_copies(
            np.bincount(codes, counts)[codes], codes >= 0, counts, np.array(0.5)
        )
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


# Effects that an outcome with two values cannot have.


def largest_effect(study: Study) -> float:
    """The largest size that an effect can have, which is infinite unless the outcome is binary.

    The effect of a dose is for one unit of it, and so has no such bound either.
    """
    if not _has_two_values(study.y):
        return np.inf
    if study.take_up is None:
        return float(np.ptp(study.y))
    is_binary = _has_two_values(study.take_up)
    return float(np.ptp(study.y) / np.ptp(study.take_up)) if is_binary else np.inf


def bound_note(study: Study, what: str) -> str:
    """The note for estimates or intervals that pass that bound."""
    largest = largest_effect(study)
    return (
        f"{study.settings.outcome!r} takes two values, so its effect lies between {-largest:g} "
        f"and {largest:g}. The model is linear, and {what} beyond that. Rely on the rows nearer "
        "the cutoff."
    )


def _has_two_values(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool(low < high and np.all((values == low) | (values == high)))

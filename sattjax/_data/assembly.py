"""From the user's data and options to a study: which rows are used, and for what."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import DataError
from .._phrases import plural
from .._runtime import memory
from . import absorbing, assignment, terms
from .columns import as_labels, as_numbers, as_numbers_or_answers, label_notes
from .comparison import check_comparison, with_indicator
from .design import Design
from .rule import Rule, check_single, read_rule, read_subset
from .settings import Settings
from .study import LeftOut, Omissions, Scored, Study, WithoutAbsorb
from .table import Table, per_row
from .terms import Columns, Request

#: A mask of rows for each column, or for each reason to drop them.
Masks = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Assembled:
    """A study, with what it takes to make that of another outcome on the same rows."""

    study: Study
    notes: list[str]
    table: Table
    rule: Rule
    x: Request
    z: Request
    #: One for the rows of the subset, zero for the others, and NaN where that is not known.
    chosen: np.ndarray
    #: The rows of the subset that have every other column, and those that have the outcome too.
    usable: np.ndarray
    complete: np.ndarray
    #: The reasons for dropping rows and the source columns, without those of the outcome.
    reasons: Masks
    columns: Columns

    def has_same_rows(self, outcome: Request) -> bool:
        """Whether a fit of this outcome would use the same rows."""
        return np.array_equal(self.rows_for(outcome), self.complete)

    def rows_for(self, outcome: Request) -> np.ndarray:
        """The complete rows of a fit of this outcome."""
        return self.usable & ~terms.any_of(outcome.missing.values(), len(self.usable))

    def study_of(self, name: str, outcome: Request) -> Study:
        """What ``read_study`` would give for an outcome that has the same rows."""
        study, wider = self.study, self.study.without_absorb
        settings = dataclasses.replace(study.settings, outcome=name)
        _check_roles(self.table, settings, outcome, self.rule, self.x, self.z)
        y, y_columns = _build_outcome(outcome, study.used)
        if wider is not None:
            try:
                wider = dataclasses.replace(wider, y=_build_outcome(outcome, self.complete)[0])
            except DataError:  # As in ``_without_absorb``.
                wider = None
        dropped = _count(_either(_missing(outcome.missing), self.reasons), self.chosen)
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
    settings = absorbing.split_sums(table, settings)
    outcome = terms.request_number(table, settings.outcome, answers=True)
    n = len(table.index)
    if not 0 < n <= _limits.ROWS:
        over = f"The data have {n:,} rows, over the limit of {_limits.ROWS:,}."
        raise DataError(over if n else "The data have no rows.")
    memory.require(memory.sample_bytes(n, 1), f"A fit on {n:,} rows")
    rule = read_rule(table, settings)
    settings = rule.settings
    x = terms.request_covariates(table, [] if covariates is None else covariates, "covariates")
    z = x
    if score_covariates is not None:
        z = terms.request_covariates(table, score_covariates, "score_covariates")
    _check_roles(table, settings, outcome, rule, x, z)
    notes = list(dict.fromkeys([*x.slips, *z.slips]))
    if settings.whole_cutoff and (name := f"{settings.cutoff:.0f}") in table:
        notes.append(
            f"cutoff={name} is read as a number, though a column has that name. Write "
            f"cutoff='{name}' for the column, or cutoff={name}.0 for the number."
        )

    weights, treatment = (
        {} if name is None else {name: read(table.column(name))}
        for name, read in (
            (settings.weights, as_numbers),
            (settings.treatment, as_numbers_or_answers),
        )
    )
    picked = np.zeros(n) if comparison is None else read_subset(table, comparison, "comparison")
    exempt = picked == 1
    if comparison is not None and not settings.fuzzy:  # They need no record of treatment.
        treatment = {k: np.where(exempt & np.isnan(v), 0, v) for k, v in treatment.items()}
    # What keeps a row out of the score regression, and what keeps it only out of the estimate.
    unscored = _missing(rule.missing, z.missing, _blank({**weights, "comparison": picked}))
    unused = _missing(rule.missing, x.missing, z.missing, _blank(treatment))
    factors, ways = absorbing.read_factors(table, settings), []
    unabsorbed = _missing(dict(zip(settings.absorb, factors.codes < 0, strict=True)))
    notes += factors.notes
    for name in settings.cluster_names:
        codes, labels = as_labels(table.column(name))
        unscored = _either(unscored, _missing({name: codes < 0}))
        notes += label_notes(name, labels, "cluster")
        ways.append(codes)
    for name, values in weights.items():
        _check_weights(name, values)
        unscored["weight of zero"] = values == 0
    chosen = np.ones(n) if subset is None else read_subset(table, subset)
    usable = (chosen == 1) & ~terms.any_of([*unused.values(), *unscored.values()], n)
    complete = usable & ~terms.any_of(outcome.missing.values(), n)
    used = complete & ~terms.any_of(unabsorbed.values(), n)
    unscored = _either(unscored, unabsorbed)
    reasons = _either(unused, unscored, _missing({"subset": np.isnan(chosen)}))
    of_outcome = _missing(outcome.missing)
    margin = settings.sign * (rule.score - rule.cutoff)
    past = assignment.assign(settings, rule.score, rule.cutoff)
    treated = past & ~exempt
    has_score = np.isfinite(margin)
    informs = has_score & ~terms.any_of(unscored.values(), n)
    has_arm = has_score & ~np.isnan(picked)
    lost = (chosen != 0) & ~used & has_score
    has_rule = has_score & ~exempt
    given, weight = next(iter(treatment.values()), None), next(iter(weights.values()), None)
    if lost.any():
        offered = has_rule & (chosen == 1)
        if given is not None:
            assignment.check_take_up_is_filled(settings, treated[offered], given[offered])
        if used.any():
            for kind, side in (("treated row", treated), ("control", ~treated)):
                assignment.check_rows_remain(
                    kind, offered & side, used, _either(of_outcome, reasons)
                )
    if settings.absorb:
        alone = reasons["alone in a level"] = absorbing.singletons(factors.codes, informs)
        used, informs = used & ~alone, informs & ~alone
    if not used.any():
        counts = _count(_either(of_outcome, reasons), chosen)
        listed = "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())
        raise DataError(
            f"No row can be used, of {n:,} ({listed}). Leave out the columns that cost the most."
        )

    terms.check_finite(rule.score[used][:, None], rule.terms.names, used)
    ruled = used & ~exempt
    if comparison is not None:
        offered = exempt & (chosen != 0)
        for kind, side in (
            ("", True),
            (" past the cutoff", past),
            (" before the cutoff", ~past & has_score),
        ):
            assignment.check_rows_remain(
                f"comparison row{kind}", offered & side, used, _either(of_outcome, reasons)
            )
        check_comparison(settings, exempt[used], past[used], None if given is None else given[used])
    assignment.check(
        settings, rule.score[ruled], rule.cutoff[ruled], None if given is None else given[ruled]
    )
    without_comparison = 0
    if settings.absorb:
        reasons["level with no comparison"], more = absorbing.incomparable(
            settings, factors.codes, used, treated
        )
        used, notes = used & ~reasons["level with no comparison"], notes + more
        without_comparison = int(reasons["level with no comparison"].sum())
    if not rule.terms.state.get("dates"):
        notes += assignment.rounding_note(rule.score[used], rule.cutoff[used])
    y, y_columns = _build_outcome(outcome, used)
    x_design, x_columns, rows = _build_design(x, used, used)
    z_design, z_columns = x_design, x_columns
    if z is not x or informs.sum() > len(rows):
        z_design, z_columns, rows = _build_design(z, used, informs)
    levels = factors.codes[:, rows] if settings.absorb else None
    if comparison is not None:
        shared = z_design is x_design
        x_levels = factors.codes[:, used] if settings.absorb else None
        x_design = with_indicator(x_design, exempt[used], x_levels)
        z_design = x_design if shared else with_indicator(z_design, exempt[rows], levels)
    numbered = np.array([_renumbered(codes[rows]) for codes in ways], np.int32)
    outside, by_row = np.flatnonzero(has_rule & has_arm & ~used), isinstance(settings.cutoff, str)
    left_out = LeftOut(
        margin=margin[outside],
        treated=treated[outside],
        weights=None if weight is None else weight[outside],
        cutoffs=rule.cutoff[outside] if by_row else None,
    )
    without_absorb = None
    if np.any(complete & ~used) and has_score[complete].all():
        without_absorb = _without_absorb(
            outcome,
            x,
            complete,
            margin=margin,
            treated=treated,
            weights=weight,
            clusters=ways[0] if len(ways) == 1 else None,
            take_up=given if settings.fuzzy else None,
            comparison=None if comparison is None else exempt,
        )
    columns = {
        **terms.select({**rule.columns, **treatment, **weights}, used),
        **z_columns,
        **x_columns,
    }
    cutoff_is_category = by_row and isinstance(columns[str(settings.cutoff)], pd.Categorical)
    margin, clusters = margin[rows], numbered[0] if len(ways) == 1 else None
    terms.check_magnitude(margin[:, None], rule.terms.names, rows)
    study = Study(
        settings=settings,
        index=table.index if used.all() else table.index[used],
        used=used,
        y=y,
        x=x_design,
        z=z_design,
        scored=Scored(
            margin=margin,
            treated=treated[rows],
            weights=None if weight is None else weight[rows],
            clusters=clusters,
            folds=None
            if folds is None
            else _read_folds(table, folds, used, rows, margin, clusters),
            ways=numbered if len(ways) == 2 else None,
            levels=levels,
            comparison=None if comparison is None else exempt[rows],
        ),
        score_terms=rule.terms,
        columns={**y_columns, **columns},
        omissions=Omissions(
            _count(_either(of_outcome, reasons), chosen),
            [int(np.sum(lost & has_arm & treated)), int(np.sum(lost & has_arm & ~treated))],
            int(np.sum(chosen == 0)),
            without_comparison,
        ),
        level_names=factors.names,
        cutoffs=rule.cutoff[used] if cutoff_is_category else None,
        left_out=left_out,
        without_absorb=without_absorb,
    )
    return Assembled(study, notes, table, rule, x, z, chosen, usable, complete, reasons, columns)


def _count(reasons: dict[str, np.ndarray], chosen: np.ndarray) -> dict[str, int]:
    inside = chosen != 0
    counts = {reason: int(np.count_nonzero(rows & inside)) for reason, rows in reasons.items()}
    return {reason: count for reason, count in counts.items() if count}


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def _blank(columns: Masks) -> Masks:
    return {name: np.isnan(values) for name, values in columns.items()}


def _missing(*groups: Masks) -> Masks:
    """From the rows that each column's missing values cost, to reasons for dropping them."""
    return {f"missing value in {name}": rows for name, rows in _either(*groups).items()}


def _either(*groups: Masks) -> Masks:
    """One mask for each name. A column may cost other rows in one role than in another."""
    joined: Masks = {}
    for group in groups:
        for name, rows in group.items():
            is_new = joined.get(name, rows) is rows
            joined[name] = rows if is_new else joined[name] | rows
    return joined


def _build_outcome(outcome: Request, used: np.ndarray) -> tuple[np.ndarray, Columns]:
    recipe, y, columns = terms.build(outcome, used)
    check_single(recipe, "outcome")
    terms.check_finite(y, recipe.names, used)
    terms.check_magnitude(y, recipe.names, np.flatnonzero(used))
    return y[:, 0], columns


def _without_absorb(
    outcome: Request, x: Request, rows: np.ndarray, **by_row: np.ndarray | None
) -> WithoutAbsorb | None:
    """The outcome and the covariates are built again, since what they learn depends on the rows."""
    try:
        y, design = _build_outcome(outcome, rows)[0], _build_design(x, rows, rows)[0]
    except DataError:  # It is at rows that this fit does not use, so the fit itself is sound.
        return None
    parts: dict[str, Any] = {k: None if v is None else v[rows] for k, v in by_row.items()}
    if parts["clusters"] is not None:
        parts["clusters"] = _renumbered(parts["clusters"]).astype(np.int32)
    return WithoutAbsorb(y=y, x=design.values[:, design.kept], **parts)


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


def _check_roles(
    table: Table, settings: Settings, outcome: Request, rule: Rule, x: Request, z: Request
) -> None:
    reasons = {
        "score": "the residual would be zero, or the score would soak up the effect",
        "outcome": "it would explain itself and leave no effect to measure",
        "treatment": "its coefficient is the effect, which the controls cannot estimate",
    }
    roles: dict[str, list[Any]] = {
        "score": rule.sources if len(rule.sources) == 1 else [],
        "outcome": list(outcome.columns) if len(outcome.columns) == 1 else [],
        "treatment": [settings.treatment],
    }
    absorbed = [part for name in settings.absorb for part in table.split(name, "^")]
    for role, columns in roles.items():
        for name in {*x.columns, *z.columns, *absorbed}.intersection(columns):
            remedy = "Remove it."
            if role == "outcome":
                remedy += (
                    " If it was measured before treatment, it may be a covariate or be checked as "
                    "an outcome, but not both in one call."
                )
            raise DataError(
                f"The {role} {name!r} is among the covariates: {reasons[role]}. {remedy}"
            )
    if set(outcome.columns) <= {*x.columns, *z.columns}:
        raise DataError(
            f"The covariates determine the outcome {settings.outcome!r}: every column that it is "
            "computed from is among them. Remove any that was measured after treatment."
        )
    if settings.fuzzy and settings.treatment in (settings.outcome, settings.score):
        raise DataError(
            f"{settings.treatment!r} is both the take-up and the outcome or the score. For the "
            "effect of the rule on it, leave out fuzzy and treatment."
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

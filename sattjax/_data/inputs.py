"""Every column that a fit reads, at all the user's rows, before any is dropped."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .. import _limits
from .._errors import DataError, plural
from .._runtime import memory
from . import terms
from .cells import read_counts, read_sd
from .columns import Level, as_categories, as_labels, as_numbers, as_numbers_or_answers, label_notes
from .rule import Rule, assign, read_rule, read_subset
from .settings import Settings
from .table import Table
from .terms import Request


@dataclasses.dataclass(frozen=True)
class Inputs:
    """A number is NaN where it is missing, and a code is -1."""

    table: Table
    settings: Settings
    outcome: Request
    rule: Rule
    x: Request
    z: Request
    weights: np.ndarray | None
    #: Where each row is a mean: of how many outcomes, and their standard deviation if it is given.
    counts: np.ndarray | None
    sd: np.ndarray | None
    treatment: np.ndarray | None
    #: 1 for a comparison row, and 0 for a row under the rule.
    comparison: np.ndarray
    #: For each absorbed factor: each row's level, and the levels' names.
    levels: np.ndarray
    level_names: list[list[Level]]
    #: Each row's cluster, for each way of clustering.
    clusters: list[np.ndarray]
    #: 1 for a row of the subset, and 0 for one outside it.
    subset: np.ndarray
    notes: list[str]

    @functools.cached_property
    def margin(self) -> np.ndarray:
        """The score less the cutoff, signed so that the treated lie above zero."""
        return np.asarray(self.settings.sign * self.rule.offset)

    @functools.cached_property
    def has_score(self) -> np.ndarray:
        """The rows that have both a score and a cutoff."""
        return np.asarray(np.isfinite(self.margin))

    @functools.cached_property
    def past(self) -> np.ndarray:
        """The rows on the treated side of the cutoff."""
        return assign(self.settings, self.rule.score, self.rule.cutoff)

    @functools.cached_property
    def is_comparison(self) -> np.ndarray:
        """The rows that the rule is known not to have applied to."""
        return np.asarray(self.comparison == 1)

    @functools.cached_property
    def treated(self) -> np.ndarray:
        """The rows past the cutoff, but for comparison rows."""
        return self.past & ~self.is_comparison


def read_inputs(
    table: Table,
    settings: Settings,
    covariates: Any,
    score_covariates: Any,
    subset: Any,
    comparison: Any,
) -> Inputs:
    """Read the columns, refusing one that cannot serve in its role."""
    settings = _split_sums(table, settings)
    outcome = terms.request_number(table, settings.outcome, answers=True)
    n = _count_rows(table)
    rule = read_rule(table, settings)
    settings = rule.settings
    x = z = terms.request_covariates(table, [] if covariates is None else covariates, "covariates")
    if score_covariates is not None:
        z = terms.request_covariates(table, score_covariates, "score_covariates")
    check_roles(table, settings, outcome, rule, x, z)

    weights = None if settings.weights is None else _read_weights(table, settings.weights)
    counts = read_counts(table, settings)
    picked = np.zeros(n) if comparison is None else read_subset(table, comparison, "comparison")
    treatment = None
    if settings.treatment is not None:
        treatment = as_numbers_or_answers(table.column(settings.treatment))
        if comparison is not None and not settings.fuzzy:  # They need no record of treatment.
            treatment = np.where((picked == 1) & np.isnan(treatment), 0, treatment)
    factors = [as_categories(table.column(name)) for name in settings.absorb]
    level_names = [factor.categories.tolist() for factor in factors]
    clusters = [as_labels(table.column(name)) for name in settings.cluster_names]

    notes = [*dict.fromkeys([*x.slips, *z.slips]), *_cutoff_notes(table, settings)]
    for name, levels in zip(settings.absorb, level_names, strict=True):
        notes += label_notes(name, levels, "level")
    for name, (_, labels) in zip(settings.cluster_names, clusters, strict=True):
        notes += label_notes(name, labels, "cluster")
    return Inputs(
        table=table,
        settings=settings,
        outcome=outcome,
        rule=rule,
        x=x,
        z=z,
        weights=weights,
        counts=counts,
        sd=read_sd(table, settings, counts),
        treatment=treatment,
        comparison=picked,
        levels=np.array([factor.codes for factor in factors], np.int32).reshape(len(factors), n),
        level_names=level_names,
        clusters=[codes for codes, _ in clusters],
        subset=np.ones(n) if subset is None else read_subset(table, subset),
        notes=notes,
    )


def check_roles(
    table: Table, settings: Settings, outcome: Request, rule: Rule, x: Request, z: Request
) -> None:
    """Refuse a column in two roles that exclude each other."""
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
    if settings.counts is not None and settings.counts == settings.weights:
        raise DataError(
            f"{settings.counts!r} is both counts and weights, so it would count twice. Leave out "
            "weights, which is for each outcome's sampling weight."
        )
    if settings.outcome == settings.score:
        raise DataError(f"{settings.score!r} is both the outcome and the score. Change one.")


def _split_sums(table: Table, settings: Settings) -> Settings:
    """The settings, with ``"a + b"`` in absorb or cluster as a list, unless it names a column."""
    absorb, ways = (
        list(dict.fromkeys(name for text in given for name in table.split(text, "+")))
        for given in (settings.absorb, settings.cluster_names)
    )
    if len(absorb) > _limits.FACTORS:
        raise DataError(
            f"absorb names {len(absorb):,} factors, over the limit of {_limits.FACTORS}. It takes "
            "the names of columns, each with all its levels, and not dummies or values."
        )
    if len(ways) > 2:
        raise DataError(
            f"cluster takes one column or two, not {len(ways)}. To cluster on a combination of "
            f"columns, write {'^'.join(ways)!r}."
        )
    first, second = [*ways, None, None][:2]
    return dataclasses.replace(settings, absorb=absorb, cluster=first, second_cluster=second)


def _count_rows(table: Table) -> int:
    n = len(table.index)
    if not 0 < n <= _limits.ROWS:
        over = f"The data have {n:,} rows, over the limit of {_limits.ROWS:,}."
        raise DataError(over if n else "The data have no rows.")
    memory.require(memory.sample_bytes(n, 1), f"A fit on {n:,} rows")
    return n


def _read_weights(table: Table, name: str) -> np.ndarray:
    weights = as_numbers(table.column(name))
    negative = np.flatnonzero(weights < 0)
    if len(negative):
        raise DataError(
            f"Column {name!r} has {plural(len(negative), 'negative weight')}, such as "
            f"{weights[negative[0]]:g} in row {negative[0]} (counting from 0). "
            "Sampling weights must be zero or more."
        )
    return weights


def _cutoff_notes(table: Table, settings: Settings) -> list[str]:
    if not settings.whole_cutoff or (name := f"{settings.cutoff:.0f}") not in table:
        return []
    return [
        f"cutoff={name} is read as a number, though a column has that name. Write "
        f"cutoff='{name}' for the column, or cutoff={name}.0 for the number."
    ]

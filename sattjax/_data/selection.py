"""Which rows a fit uses, and why each of the others is out."""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import DataError, plural
from ..core._sample.preparing import ESTIMANDS
from .inputs import Inputs
from .rule import check_assignment, check_take_up_is_filled
from .settings import Settings
from .terms import Request, any_of, check_finite

#: The reason that costs rows which the estimand would average over.
NO_COMPARISON = "level with no comparison"


class Cause(enum.Enum):
    """What is wrong with a row."""

    #: It lacks the outcome.
    OUTCOME = enum.auto()
    #: It lacks another column, or its weight is zero.
    COLUMN = enum.auto()
    #: It lacks an absorbed factor.
    FACTOR = enum.auto()
    #: Its level of an absorbed factor leaves it with nothing to say.
    LEVEL = enum.auto()


class Reason(NamedTuple):
    """Why some rows are not in the estimate."""

    #: As the summary gives it. A column in two roles gives two reasons of one name.
    name: str
    rows: np.ndarray
    cause: Cause
    #: Whether they still inform the score regression, as far as this reason goes.
    scored: bool


@dataclasses.dataclass(frozen=True)
class Selection:
    """A row is used if it is in the subset, and no reason applies to it."""

    #: 1 for a row of the subset, 0 for one outside it, and NaN where that is not known.
    subset: np.ndarray
    has_score: np.ndarray
    reasons: list[Reason]
    notes: list[str] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The rows of the estimate."""
        return self.used_but_for()

    def used_but_for(self, *causes: Cause) -> np.ndarray:
        """The rows that would be used, if these causes cost none."""
        out = (reason.rows for reason in self.reasons if reason.cause not in causes)
        return np.asarray((self.subset == 1) & ~any_of(out, len(self.subset)))

    @functools.cached_property
    def without_absorb(self) -> np.ndarray:
        """The rows that a fit without ``absorb`` would use."""
        return self.used_but_for(Cause.FACTOR, Cause.LEVEL)

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """The rows of the score regression, whether or not they are in the subset."""
        out = (reason.rows for reason in self.reasons if not reason.scored)
        return self.has_score & ~any_of(out, len(self.subset))

    @functools.cached_property
    def incomplete(self) -> np.ndarray:
        """The rows that have a score, and are dropped for a missing value or a weight of zero."""
        return np.asarray((self.subset != 0) & self.has_score & ~self.used_but_for(Cause.LEVEL))

    def count(self, among: np.ndarray | None = None) -> dict[str, int]:
        """How many of these rows, or else of the subset, each reason costs."""
        among = self.subset != 0 if among is None else among
        by_name: dict[str, np.ndarray] = {}
        for name, rows, *_ in self.reasons:
            by_name[name] = by_name[name] | rows if name in by_name else rows
        counts = {name: int(np.count_nonzero(rows & among)) for name, rows in by_name.items()}
        return {name: count for name, count in counts.items() if count}

    def adding(self, reason: Reason, *notes: str) -> "Selection":
        """The selection with one more reason to drop rows."""
        reasons = [*self.reasons, reason]
        return dataclasses.replace(self, reasons=reasons, notes=[*self.notes, *notes])

    def with_outcome(self, outcome: Request) -> "Selection":
        """The selection with the missing values of another outcome."""
        others = [reason for reason in self.reasons if reason.cause is not Cause.OUTCOME]
        own = _missing(outcome.missing, Cause.OUTCOME, scored=True)
        return dataclasses.replace(self, reasons=own + others)


def select_rows(inputs: Inputs) -> Selection:
    """Drop what cannot be used, and refuse what is left if it cannot show an effect."""
    settings, codes = inputs.settings, inputs.levels
    selection = Selection(inputs.subset, inputs.has_score, _missing_values(inputs))
    _check_arms_remain(inputs, selection)
    if settings.absorb:
        alone = _singletons(codes, selection.scored, inputs.counts)
        selection = selection.adding(Reason("alone in a level", alone, Cause.LEVEL, scored=False))
    _check_used_rows(inputs, selection)
    if settings.absorb:
        lost, notes = incomparable(settings, codes, selection.used, inputs.treated)
        selection = selection.adding(Reason(NO_COMPARISON, lost, Cause.LEVEL, scored=True), *notes)
    return selection


def _missing_values(inputs: Inputs) -> list[Reason]:
    """The reasons that missing values give to drop rows, in the summary's order."""
    settings = inputs.settings

    def blank(name: str | None, values: np.ndarray | None) -> dict[str, np.ndarray]:
        return {} if values is None else {str(name): np.isnan(values)}

    clusters = zip(settings.cluster_names, inputs.clusters, strict=True)
    factors = zip(settings.absorb, inputs.levels, strict=True)
    reasons = [
        *_missing(inputs.outcome.missing, Cause.OUTCOME, scored=True),
        *_missing(inputs.rule.missing),
        *_missing(inputs.x.missing, scored=True),
        *_missing(inputs.z.missing),
        *_missing(blank(settings.treatment, inputs.treatment), scored=True),
        *_missing(blank(settings.weights, inputs.weights)),
        *_missing(blank(settings.counts, inputs.counts)),
        *_missing(blank(str(settings.sd), inputs.sd), scored=True),
        *_missing(blank("comparison", inputs.comparison)),
        *_missing({name: codes < 0 for name, codes in clusters}),
    ]
    for name, values in (("weight", inputs.weights), ("count", inputs.counts)):
        if values is not None:
            reasons.append(Reason(f"{name} of zero", values == 0, Cause.COLUMN, scored=False))
    reasons += _missing({name: codes < 0 for name, codes in factors}, Cause.FACTOR)
    return reasons + _missing(blank("subset", inputs.subset), scored=True)


def _missing(
    by_column: Mapping[str, np.ndarray], cause: Cause = Cause.COLUMN, *, scored: bool = False
) -> list[Reason]:
    return [
        Reason(f"missing value in {name}", rows, cause, scored) for name, rows in by_column.items()
    ]


def _check_arms_remain(inputs: Inputs, selection: Selection) -> None:
    """Refuse missing values that would cost a whole arm."""
    if not selection.incomplete.any():
        return
    offered = inputs.has_score & ~inputs.is_comparison & (inputs.subset == 1)
    if inputs.treatment is not None:
        treated, take_up = inputs.treated[offered], inputs.treatment[offered]
        check_take_up_is_filled(inputs.settings, treated, take_up)
    if selection.used.any():
        _check_some_remain("treated row", offered & inputs.treated, selection)
        _check_some_remain("control", offered & ~inputs.treated, selection)


def _check_some_remain(kind: str, rows: np.ndarray, selection: Selection) -> None:
    if rows.any() and not (rows & selection.used).any():
        raise DataError(
            f"Every {kind} would be dropped, {rows.sum():,} in all "
            f"({_listed(selection.count(rows))}). If a blank stands for a value, such as 0, fill "
            "it in. Otherwise leave that column out."
        )


def _listed(counts: dict[str, int]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())


def _check_used_rows(inputs: Inputs, selection: Selection) -> None:
    """Refuse rows that contradict the rule, or that leave an arm empty."""
    settings, rule, used = inputs.settings, inputs.rule, selection.used
    if not used.any():
        raise DataError(
            f"No row can be used, of {len(used):,} ({_listed(selection.count())}). Leave out the "
            "columns that cost the most."
        )
    check_finite(rule.score[used][:, None], rule.terms.names, used)

    def treatment(rows: np.ndarray) -> np.ndarray | None:
        return None if inputs.treatment is None else inputs.treatment[rows]

    if settings.comparison is not None:
        offered, past = inputs.is_comparison & (inputs.subset != 0), inputs.past
        _check_some_remain("comparison row", offered, selection)
        _check_some_remain("comparison row past the cutoff", offered & past, selection)
        before = inputs.has_score & ~past
        _check_some_remain("comparison row before the cutoff", offered & before, selection)
        _check_comparison(settings, inputs.is_comparison[used], past[used], treatment(used))
    ruled = used & ~inputs.is_comparison
    check_assignment(settings, rule.score[ruled], rule.cutoff[ruled], treatment(ruled))


def _check_comparison(
    settings: Settings, comparison: np.ndarray, past: np.ndarray, treatment: np.ndarray | None
) -> None:
    """Refuse comparison rows that cannot show the drift. The arrays follow the used rows.

    ``past`` marks the rows whose score is on the treated side of the cutoff.
    """
    if comparison.all():
        raise DataError(
            f"comparison picks all {len(comparison):,} rows that can be used, so the rule applied "
            "to none. It should pick only the rows that the rule did not apply to."
        )
    if not comparison.any():
        raise DataError(
            "comparison picks none of the rows that can be used. Check its condition, and that "
            "those rows are within any subset."
        )
    if past[comparison].all() or not past[comparison].any():
        side = "on the treated" if past[comparison].all() else "on the untreated"
        hint = ""
        if isinstance(settings.cutoff, str):
            hint = " Give them the cutoff of the rows that they are compared with, not their own."
        raise DataError(
            f"The {plural(int(comparison.sum()), 'comparison row')} lie on one side of the cutoff "
            f"only: all are {side} side of {settings.rule}. Those before the cutoff show how the "
            f"two groups differ, and those past it show the drift, so both are needed.{hint}"
        )
    if treatment is None:
        return
    treated = comparison & (treatment != 0)
    # In a fuzzy design anyone may take it up, unless the data show that only the eligible do.
    if treated.any() and not (settings.fuzzy and np.any(treatment[~past] != 0)):
        raise DataError(
            f"{settings.treatment!r} says that {plural(int(treated.sum()), 'comparison row')} "
            f"{'was' if treated.sum() == 1 else 'were'} treated. Comparison rows must be "
            "untreated at every score: correct comparison, or leave those rows out with subset."
        )


def _singletons(codes: np.ndarray, rows: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """The rows that are alone in a level, once the others like them have gone.

    Such a row fits its own fixed effect exactly, so it informs nothing.
    """
    left = np.flatnonzero(rows)
    while len(left):
        sizes = None if counts is None else counts[left]
        alone = np.any([np.bincount(level, sizes)[level] == 1 for level in codes[:, left]], axis=0)
        if not alone.any():
            break
        left = left[~alone]
    dropped = rows.copy()
    dropped[left] = False
    return dropped


def incomparable(
    settings: Settings, codes: np.ndarray, used: np.ndarray, treated: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The rows to be averaged over whose fixed effects the other arm cannot estimate."""
    left, arms = used.copy(), [treated == (sign == 1) for sign in ESTIMANDS[settings.estimand]]
    while True:
        lost = np.any([_unreached(codes, left & arm, left & ~arm) for arm in arms], axis=0)
        left &= ~lost
        if not lost.any() or len(arms) == 1:  # For the ATE, a loss in one arm can cost the other.
            break
    names, lost = " and ".join(map(repr, settings.absorb)), used & ~left
    if not all(np.any(left & arm) for arm in arms):
        raise DataError(
            f"No level of {names} has both treated rows and controls, so its fixed effects cannot "
            "be told from the effect. Absorb a coarser factor, or cluster on this one instead."
        )
    others = {"att": "controls", "atu": "treated rows", "ate": "rows of the other arm"}
    note = (
        f"Left out {plural(int(lost.sum()), 'row')} in levels of {names} that have no "
        f"{others[settings.estimand]} to compare with: their effect cannot be told from their "
        "level's. The estimate describes the rest."
    )
    return lost, [note] if lost.any() else []


def _unreached(codes: np.ndarray, wanted: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The wanted rows with a level that the others lack, or two that they do not link."""
    lost = np.zeros(len(wanted), bool)
    mine, theirs, size = codes[:, wanted], codes[:, others], int(codes.max()) + 1
    bad = np.any(
        [np.bincount(b, minlength=size)[a] == 0 for a, b in zip(mine, theirs, strict=True)], 0
    )
    for i, j in itertools.combinations(range(len(codes)), 2):
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        links = coo_array(
            (np.ones(theirs.shape[1]), (theirs[i], size + theirs[j])), (2 * size,) * 2
        )
        part = connected_components(links, directed=False)[1]
        bad |= part[mine[i]] != part[size + mine[j]]
    lost[wanted] = bad
    return lost

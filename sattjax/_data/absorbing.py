"""The factors to absorb, and the rows that their fixed effects leave with nothing to say."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._errors import DataError
from .._phrases import plural
from ..core._stages import ESTIMANDS
from .columns import Level, as_categories, label_notes
from .settings import Settings
from .table import Table


class Absorbed(NamedTuple):
    """For each factor: each row's level, which is -1 if it is missing, and the levels' names."""

    codes: np.ndarray
    names: list[list[Level]]
    notes: list[str]


def split_sums(table: Table, settings: Settings) -> Settings:
    """With ``"a + b"`` in absorb or cluster read as a list, unless a column has that name."""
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


def read_factors(table: Table, settings: Settings) -> Absorbed:
    """Read the columns as labels."""
    columns = [as_categories(table.column(name)) for name in settings.absorb]
    names = [column.categories.tolist() for column in columns]
    pairs = zip(settings.absorb, names, strict=True)
    notes = [note for name, levels in pairs for note in label_notes(name, levels, "level")]
    codes = np.array([column.codes for column in columns], np.int32)
    return Absorbed(codes.reshape(len(columns), len(table.index)), names, notes)


def singletons(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of the rows that are alone in a level, once the others like them have gone.

    Such a row fits its own fixed effect exactly, so it informs nothing.
    """
    left = np.flatnonzero(rows)
    while len(left):
        alone = np.any([np.bincount(level)[level] == 1 for level in codes[:, left]], axis=0)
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

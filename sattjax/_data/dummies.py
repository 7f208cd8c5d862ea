"""A factor's dummies, recoded so that nothing depends on which level comes first.

In every term, the first level's column is the term without the factor, less the other levels'.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .design import REDUNDANT, Design, correlations, correlations_and_spreads, independent


class _Family(NamedTuple):
    """One term's columns for the levels of one factor."""

    #: By the part of a name that stands for each level, such as ``g[T.b]``.
    names: dict[str, str]
    first_name: str
    first: np.ndarray
    is_main_effect: bool


def covariances_with_every_level(design: Design) -> np.ndarray | None:
    """The covariances of each standardised covariate with the working columns, in a row each.

    A regression needs no dummy for a factor's first level, nor the last of some shares that sum
    to one. But a prior or a norm on the columns does, or it would depend on which was left out.
    So these have a row too, unless they copy another. The result is None if none has.
    """
    names, working = design.terms.names, design.working
    if not working or (len(working) == len(names) and not _levels(design)):
        return None
    matrix, spreads = correlations_and_spreads(design.values)
    # Each column is written as a combination of the standardised ones.
    columns = dict(zip(names, np.diag(spreads), strict=True))
    for levels in _levels(design):
        for family in list(_families(columns, levels, constant=0)):
            columns[family.first_name] = family.first
    combinations = np.array(list(columns.values()))
    variances = np.sum(combinations @ matrix * combinations, axis=1)
    varies = variances > REDUNDANT * np.sum(combinations**2, axis=1)
    combinations /= np.sqrt(np.where(varies, variances, np.inf))[:, None]
    among, kept = combinations @ matrix @ combinations.T, list(working)
    for j in np.flatnonzero(varies).tolist():
        kept += [j] if np.all(np.abs(among[j, kept]) < 1 - 1e-9) else []
    if kept == working:
        return None
    return np.asarray(combinations[kept] @ matrix[:, working] * spreads[working])


def without_commonest_levels(design: Design, margin: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that are not redundant, with each factor's commonest level as its base.

    They have the rows of ``margin``, which settles a tie between levels.
    """
    columns = _columns(design, len(margin))
    for levels in _levels(design):
        families = list(_families(columns, levels))
        for main in (family for family in families if family.is_main_effect):
            dummies = {levels[0]: main.first} | {k: columns[v] for k, v in main.names.items()}
            base = max(dummies, key=lambda level: (dummies[level].sum(), dummies[level] @ margin))
            swaps = {each.names[base]: each for each in families if base in each.names}
            columns = dict(
                (swaps[name].first_name, swaps[name].first) if name in swaps else (name, values)
                for name, values in columns.items()
            )
    if not (names := list(columns)):
        return {}
    kept = independent(correlations(np.array(list(columns.values())).T), list(range(len(names))))
    return {names[j]: columns[names[j]] for j in kept}


def _columns(design: Design, n: int) -> dict[str, np.ndarray]:
    return {name: design.values[:n, j] for j, name in enumerate(design.terms.names)}


def _levels(design: Design) -> list[list[str]]:
    """For each factor, how the columns' names spell its levels."""
    terms = design.terms
    factors = terms.levels if terms.formula is None else terms.state.get("categories", {})
    return [[f"{name}[T.{each}]" for each in levels] for name, levels in factors.items() if levels]


def _families(
    columns: dict[str, np.ndarray], levels: list[str], constant: int = 1
) -> Iterator[_Family]:
    """Each term in which the factor's first level has no column. ``constant`` is the intercept."""
    found: dict[tuple[str, str], dict[str, str]] = {}
    for name in columns:
        for level in levels[1:]:
            before, has_level, after = f":{name}:".partition(f":{level}:")
            if has_level:
                found.setdefault((before[1:], after[:-1]), {})[level] = name
    for (before, after), names in found.items():
        rest, first_name = (":".join(filter(None, [before, own, after])) for own in ("", levels[0]))
        if not rest or rest in columns:
            others = np.sum([columns[name] for name in names.values()], axis=0)
            whole = columns[rest] if rest else constant
            yield _Family(names, first_name, whole - others, not rest)

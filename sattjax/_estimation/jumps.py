"""The weights that ask for the effect at the cutoff."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from .._data.study import Study
from .._errors import DataError, listing, warn
from ..core._inference.estimands import LinearEstimate
from ..core._methods.anchored import AnchoredFit
from ..core._sample.sample import Status
from .arm import Arm

#: Each arm needs so many rows beyond the covariates, and a group so many rows in each arm.
_FEWEST_ROWS, _FEWEST_IN_GROUP = 10, 5
#: The standard deviation of the kernel that finds the covariates' means at the cutoff, in the
#: score's. It decides at whom the jump is read, and every row informs the jump itself.
_BANDWIDTH = 0.5
_TOGETHER = 16


def rows_near(arm: Arm) -> np.ndarray:
    """The used rows that stand for those at the cutoff: under the rule, and fitted by both arms."""
    study, factors = arm.study, arm.sample.factors
    rows = arm.counted | (~study.treated & study.under_rule)
    if factors is not None:
        rows = rows & arm.restore(factors.reached(arm.sample.rows.treated_weight > 0))
    needed = len(study.x.kept) + _FEWEST_ROWS
    sizes = [study.tally(rows & side) for side in (study.treated, ~study.treated)]
    if min(sizes) < needed:
        raise DataError(
            f"The effect at the cutoff fits each side, and needs {needed} rows on each; there are "
            f"{sizes[0]:,} treated rows and {sizes[1]:,} controls. Use fewer covariates."
        )
    return np.asarray(rows)


def jumps(arm: Arm, groups: Sequence[np.ndarray]) -> Iterator[LinearEstimate]:
    """The effect at the cutoff in each group of ``rows_near``, from an anchored fit."""
    study, fit = arm.study, cast(AnchoredFit, arm.fit)
    # The late bends start at the last control, and the cutoff lies between it and the treated.
    last, first = (
        study.margin[~study.treated & study.under_rule].max(),
        study.margin[arm.counted].min(),
    )
    nearest = arm.restore(fit.both_designs.late.hinges.x)[arm.counted].min()
    distance = np.array(nearest * -last / (first - last))
    for start in range(0, len(groups), _TOGETHER):
        shares = np.array([_local_line(study, rows) for rows in groups[start : start + _TOGETHER]])
        for found in fit.at_cutoff(arm.store(shares), distance):
            if found.code:
                raise DataError(Status(int(found.code)).message)
            yield found


def _local_line(study: Study, rows: np.ndarray) -> np.ndarray:
    """The weights that give a column's mean at the cutoff, by a line through the rows near it."""
    along = study.margin[rows] / np.abs(study.margin).max()  # Squares could overflow.
    along /= _BANDWIDTH * study.spread(study.margin / np.abs(study.margin).max(), study.under_rule)
    weight = study.weight[rows] * (np.exp(-0.5 * along**2) + 1e-12)
    weight /= weight.sum()
    centre = weight @ along
    shares = np.zeros(study.n)
    shares[rows] = weight * (1 - centre * (along - centre) / (weight @ (along - centre) ** 2))
    return shares


def groups_on_both_sides(
    study: Study, what: str, names: list[Any], rows: list[np.ndarray]
) -> tuple[list[Any], list[np.ndarray]]:
    """The groups that have an effect at the cutoff. The others bring a warning."""
    sides = study.treated, ~study.treated & study.under_rule
    shown = [min(study.tally(own & side) for side in sides) >= _FEWEST_IN_GROUP for own in rows]
    need = f"An effect at the cutoff needs {_FEWEST_IN_GROUP} rows of the group on each side"
    if not any(shown):
        raise DataError(
            f"{need}, and no group of {what} has them. Give the controls their labels too, or "
            "leave out at_cutoff."
        )
    if lacking := [name for name, is_shown in zip(names, shown, strict=True) if not is_shown]:
        warn(f"{need}. These groups of {what} lack them, and are left out: {listing(lacking)}.")
    kept = np.flatnonzero(shown)
    return [names[i] for i in kept], [rows[i] for i in kept]

"""Subtraction that keeps ties. In floating point, 1.7 - 1.5 and 2.5 - 2.3 are different numbers.

Values are changed only if all of them lie on a grid, to within the rounding of what they were
computed from. So a continuous score is left exactly as it is.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

#: The rounding that a few steps of arithmetic leave, beside the size of the operands.
_DOUBLE, _SINGLE = 1e-13, 3e-7
#: A grid's steps are at least this many times the rounding.
_APART = 30
#: So many values are tried on a grid before all are.
_PROBE = 50


def difference(score: np.ndarray, cutoff: Any) -> np.ndarray:
    """The score less the cutoff, tied where exact arithmetic would tie it. No sign is changed."""
    raw = np.asarray(score - cutoff)
    # One cutoff splits no ties, so scores that are stored as float32 need no mending there.
    is_one_cutoff = not np.ndim(cutoff) or not any(cutoff.strides)
    tied = retied(raw, rounding([score, cutoff], single=not is_one_cutoff))
    return raw if tied is raw else np.where(np.sign(tied) == np.sign(raw), tied, raw)


def shift_to_ties(offset: np.ndarray, shift: Any, cutoff: Any) -> np.ndarray:
    """For each row, the shift of the cutoff, or its offset if only rounding parts the two.

    ``offset`` is the score less the present cutoff.
    """
    operands, gap = [cutoff, cutoff + shift, shift], np.abs(offset - shift)
    is_met = gap <= rounding(operands, single=False)
    if np.ndim(cutoff):  # ``difference`` has taken the rounding of float32 out of a decimal grid.
        is_met |= (gap <= rounding(operands)) & (offset == np.round(offset, 4))
    return np.where(is_met, offset, shift)


def rounding(operands: Iterable[Any], *, single: bool = True) -> float:
    """How far from its exact value a sum of these columns may lie.

    With ``single``, a column of fractions that float32 holds exactly was stored in it.
    """
    errors = [0.0]
    for values in map(np.atleast_1d, operands):
        values = values if any(values.strides) else values[:1]
        known = values if (is_known := np.isfinite(values)).all() else values[is_known]
        size = max(known.max(initial=0), -known.min(initial=0))
        errors.append(size * (_SINGLE if single and _was_single(known) else _DOUBLE))
    return float(max(errors))


def _was_single(values: np.ndarray) -> bool:
    """Whether these look like fractions that float32 has rounded, unlike halves or quarters."""
    with np.errstate(over="ignore"):
        parts = (values[:_PROBE], values)
        return all((v == v.astype(np.float32)).all() for v in parts) and bool(
            (values % 2**-6).any()
        )


def retied(values: np.ndarray, error: float) -> np.ndarray:
    """The values of a grid with the rounding ``error`` taken out. Others are returned as given."""
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < 3 or (distinct == np.rint(distinct)).all():
        return values
    # One wild value must not make all the others look like one.
    if error > 1e-3 * (distinct[3 * len(distinct) // 4] - distinct[len(distinct) // 4]):
        return values
    if (places := _decimal_places(distinct, error)) is not None:
        return np.asarray(np.round(values, places) + 0.0)
    gaps = np.diff(distinct)
    is_split = gaps <= error
    if not is_split.any() or gaps[~is_split].min(initial=np.inf) < _APART * error:
        return values
    # On a grid such as months in years, each run of split values takes the one nearest zero.
    starts = np.flatnonzero(np.append(True, ~is_split))
    low, high = distinct[starts], np.maximum.reduceat(distinct, starts)
    chosen = np.clip(0.0, low, high)[np.searchsorted(low, values, "right") - 1]
    return np.where(np.isfinite(values), chosen, values)


def _decimal_places(distinct: np.ndarray, error: float) -> int | None:
    """The fewest places that write all these values to within ``error``, if there are such."""
    probe = distinct[:: 1 + len(distinct) // _PROBE]
    for places in range(16):
        if 10.0**-places < _APART * error:
            break
        if all(np.abs(np.round(v, places) - v).max() <= error for v in (probe, distinct)):
            return places
    return None

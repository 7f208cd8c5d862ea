"""Comparison rows: those that the rule did not apply to, which are controls at any score."""

import dataclasses

import numpy as np

from .._errors import DataError
from .._phrases import plural
from .design import Design
from .settings import Settings

#: The name of their indicator, which joins the covariates of both regressions.
INDICATOR = "(comparison)"


def check_comparison(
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


def with_indicator(design: Design, comparison: np.ndarray, levels: np.ndarray | None) -> Design:
    """The design with the comparison rows' indicator, unless it tells them apart already.

    ``levels`` holds the absorbed factors' codes, which may do so too.
    """
    for codes in () if levels is None else levels:
        if not np.intersect1d(codes[comparison], codes[~comparison]).size:
            return design
    terms = dataclasses.replace(design.terms, names=[*design.terms.names, INDICATOR])
    wider = Design.of(terms, np.vstack([design.values.T, comparison]).T)
    return wider if len(wider.kept) > len(design.kept) else design


def without_indicator(design: Design) -> Design:
    """The user's own covariates."""
    if design.terms.names[-1:] != [INDICATOR]:
        return design
    terms = dataclasses.replace(design.terms, names=design.terms.names[:-1])
    return Design.of(terms, design.values[:, :-1])

"""Comparison rows: those that the rule did not apply to, which are controls at any score."""

import dataclasses

import numpy as np

from .design import Design

#: The name of their indicator, which joins the covariates of both regressions.
INDICATOR = "(comparison)"


def with_indicator(design: Design, comparison: np.ndarray, levels: np.ndarray) -> Design:
    """The design with the comparison rows' indicator, unless it tells them apart already.

    ``levels`` holds the absorbed factors' codes, which may do so too.
    """
    for codes in levels:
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

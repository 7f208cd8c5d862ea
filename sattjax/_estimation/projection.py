"""The best linear projection of the effect on a few terms.

With B the terms and a constant, and w the averaged rows' shares, it is (B'wB)^-1 B'w times the
effects. Each coefficient is so a mean of the effects, under target weights of its own.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha
from .._data.design import correlations, independent
from .._errors import DataError, ModelWarning, listing, plural, warn
from .._formulas.parsing import Formula
from ..core._kernels.tallies import per_copy
from ..core._regression import inflation
from . import groups
from .analysis import Analysis
from .contrasts import Contrast, tidy
from .estimator import Estimator
from .moderators import KnownTerms, request_terms, warn_unchecked

INTERCEPT = "Intercept"


class _Form(NamedTuple):
    """How the constant enters a projection."""

    #: Whether it has a coefficient of its own.
    has_intercept: bool
    #: Whether the terms add up to it, as a dummy for every level does.
    is_spanned: bool


def effect_on(analysis: Analysis, estimator: Estimator, wanted: Any, alpha: float) -> pd.DataFrame:
    """A row for any intercept, and one for each term."""
    analysis.study.settings.require_varying_effect("projection of the effect")
    alpha, (own, form) = check_alpha(alpha), _read(analysis, wanted, estimator.averaged)
    names = [*[INTERCEPT] * form.has_intercept, *own.design.terms.names]
    found = _project(analysis, estimator, own, form, quiet=False)
    # Only beside an intercept does a coefficient say that the effect varies.
    clear = [j for j in range(1, len(found)) if form.has_intercept and found[j].p_value < alpha]
    for other in estimator.cross_checks if clear else ():
        checked = _project(analysis, other, own, form, quiet=True)
        if doubtful := [names[j] for j in clear if not checked[j].p_value < alpha]:
            warn(
                f"The effect varies with {listing(doubtful)} only if the outcome model is exactly "
                "right: drift could explain it. Fit with method='anchored', or report the table "
                "from robust=True.",
                ModelWarning,
            )
    return tidy(found, alpha).assign(term=names)


def _read(analysis: Analysis, wanted: Any, averaged: np.ndarray) -> tuple[KnownTerms, _Form]:
    """The terms, if the averaged rows can tell their slopes apart."""
    study, (request, used) = analysis.study, request_terms(analysis, wanted, "terms")
    for note in request.slips:
        warn(note)
    if not request.columns:
        raise DataError("terms is empty. Name the columns to project the effect on.")
    own = KnownTerms.of(request, used)
    names, values = own.design.terms.names, own.values()[averaged & own.known]
    if len(names) >= _limits.GROUPS or study.count_units(averaged & own.known) <= len(names) + 1:
        units = "clusters" if study.cluster_labels else f"{study.averaged}s"
        raise DataError(
            f"The terms make {plural(len(names), 'column')}, from {listing(request.columns)}. "
            f"There must be more {units} with values than that, and fewer columns than the limit "
            f"of {_limits.GROUPS}. Give fewer terms."
        )
    kept = independent(correlations(values), list(range(len(names))))
    redundant = [name for j, name in enumerate(names) if j not in kept]
    formula = own.design.terms.parsed
    wants_intercept = formula is None or ("1",) in formula.terms
    # A basis such as cr() holds the constant, and then takes the intercept's place.
    may_span = not wants_intercept or (len(redundant) == 1 and _is_of_basis(redundant[0], formula))
    is_spanned = may_span and len(redundant) == 1 and _spans_constant(values)
    if redundant and not is_spanned:
        raise DataError(
            f"Among the {study.averaged}s, these terms are constant or follow from the others, so "
            f"they have no slope of their own: {listing(redundant)}. Leave them out, or use "
            "effect_by."
        )
    if missing := int(np.sum(averaged & ~own.known)):
        warn(f"A missing value leaves {plural(missing, study.averaged)} out of the projection.")
    return own, _Form(wants_intercept and not is_spanned, is_spanned)


def _is_of_basis(name: str, formula: Formula | None) -> bool:
    """Whether this is one of the numbered columns that a transform makes."""
    factors = formula.factors if formula else []
    return any(re.fullmatch(rf"{re.escape(each.text)}\[\d+\]", name) for each in factors)


def _spans_constant(values: np.ndarray) -> bool:
    scaled = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    fitted = scaled @ np.linalg.lstsq(scaled, np.ones(len(values)))[0]
    return bool(np.abs(fitted - 1).max() < 1e-6)


def _project(
    analysis: Analysis, estimator: Estimator, own: KnownTerms, form: _Form, *, quiet: bool
) -> list[Contrast]:
    values, rows = own.values(), estimator.averaged & own.known
    count = form.has_intercept + values.shape[1]
    if any(form) and (patterns := _patterns(values[rows], count)) is not None:
        return _from_groups(analysis, estimator, own, patterns, quiet)
    if analysis.study.settings.fuzzy:
        raise DataError(
            "In a fuzzy design the data do not show which rows would comply, so the effect can be "
            "projected only on groups. Use one factor, or fit without fuzzy and treatment for the "
            "effect of being eligible."
        )
    moderators, unchecked = own.moderators(analysis)
    if unchecked and not quiet:
        warn_unchecked(listing(unchecked), "terms")
    # Standardised terms keep the algebra well posed. ``to_raw`` undoes that.
    centre = values[rows].mean(axis=0) * form.has_intercept
    spread = np.sqrt(np.mean((values[rows] - centre) ** 2, axis=0))
    design = np.vstack([rows, np.where(rows, ((values - centre) / spread).T, 0)])[-count:]
    to_raw = np.diag(np.append(1, 1 / spread))
    to_raw[0, 1:] = -centre / spread
    to_raw = to_raw[-count:, -count:]
    dof = analysis.study.count_units(rows) - len(design)
    estimator.require_memory(2 * len(design), "coefficients")
    weights, noise = _weights_and_noise(estimator, design)
    estimates = estimator.comparing(moderators).products(to_raw @ weights, noise)
    return [estimator.noise.contrast("", found, dof) for found in estimates]


def _patterns(values: np.ndarray, count: int) -> np.ndarray | None:
    """The distinct rows, if they are only as many as the coefficients. They are then groups."""
    patterns: list[np.ndarray] = []
    left = values
    while len(left) and len(patterns) < count:
        patterns.append(left[0])
        left = left[(left != left[0]).any(axis=1)]
    return None if len(left) else np.unique(patterns, axis=0)


def _from_groups(
    analysis: Analysis, estimator: Estimator, own: KnownTerms, patterns: np.ndarray, quiet: bool
) -> list[Contrast]:
    """The projection on groups' dummies fits each group's effect, and so combines those."""
    values, names = own.values(), own.design.terms.names
    rows = [(values == pattern).all(axis=1) for pattern in patterns]
    labels = [
        ", ".join(f"{name} = {value:g}" for name, value in zip(names, pattern, strict=True))
        for pattern in patterns
    ]
    found = estimator.effects(rows, labels)
    if not quiet:
        groups.warn_of_gaps(found)
        groups.warn_of_unshown(analysis, "the terms", labels, rows, estimator.averaged)
    design = np.column_stack([np.ones(len(patterns)), patterns])
    factors = np.linalg.inv(design[:, -len(patterns) :])
    factors[np.abs(factors) < 1e-12 * np.abs(factors).max(axis=1, keepdims=True)] = 0
    return found.combine(factors, [""] * len(factors)).contrasts


def _weights_and_noise(estimator: Estimator, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's target weights, and each row's noise about the projection.

    ``design`` has shape (coefficients, used rows), and is zero outside the projection's rows.
    """
    study, shares, effects = estimator.study, estimator.row_shares(), estimator.row_effects()
    solved = np.linalg.solve((design * shares) @ design.T, design)

    # What the projection leaves of each row's effect plus noise, corrected for its leverage.
    weighted = design * (per_copy(shares, study.counts) if study.clusters is None else shares)
    if study.clusters is not None:
        weighted = np.array([np.bincount(study.clusters, row)[study.clusters] for row in weighted])
    left = (effects - (solved @ (shares * effects)) @ design) * inflation(
        (solved * weighted).sum(axis=0)
    )
    return solved, left

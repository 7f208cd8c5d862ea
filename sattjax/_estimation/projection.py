"""The best linear projection of the effect on a few terms.

With B the terms and a constant, and w the averaged rows' shares, it is (B'wB)^-1 B'w times the
effects. Each coefficient is so a mean of the effects, under target weights of its own.
"""

from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha
from .._data.design import correlations, independent
from .._errors import DataError, ModelWarning, listing, plural, warn
from ..core._regression import inflation
from . import groups
from .analysis import Analysis
from .contrasts import Contrast, contrast, tidy
from .estimator import Estimator
from .moderators import KnownTerms, request_terms, warn_unchecked

INTERCEPT = "Intercept"


def effect_on(analysis: Analysis, estimator: Estimator, wanted: Any, alpha: float) -> pd.DataFrame:
    """A row for the intercept, and one for each term."""
    analysis.study.settings.require_varying_effect("projection of the effect")
    alpha, own = check_alpha(alpha), _read(analysis, wanted, estimator.averaged)
    names = [INTERCEPT, *own.design.terms.names]
    found = _project(analysis, estimator, own, quiet=False)
    clear = [j for j in range(1, len(found)) if found[j].p_value < alpha]
    for other in estimator.cross_checks if clear else ():
        checked = _project(analysis, other, own, quiet=True)
        if doubtful := [names[j] for j in clear if not checked[j].p_value < alpha]:
            warn(
                f"The effect varies with {listing(doubtful)} only if the outcome model is exactly "
                "right: drift could explain it. Fit with method='adaptive', or report the table "
                "from robust=True.",
                ModelWarning,
            )
    return tidy(found, alpha).assign(term=names)


def _read(analysis: Analysis, wanted: Any, averaged: np.ndarray) -> KnownTerms:
    """The terms, if the averaged rows can tell their slopes apart."""
    study, (request, used) = analysis.study, request_terms(analysis, wanted, "terms")
    if study.settings.outcome in request.columns:
        raise DataError(f"The outcome {study.settings.outcome!r} cannot be a term. Remove it.")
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
    if redundant := [name for j, name in enumerate(names) if j not in kept]:
        raise DataError(
            f"Among the {study.averaged}s, these terms are constant or follow from the others, so "
            f"they have no slope of their own: {listing(redundant)}. Leave them out, or use "
            "effect_by."
        )
    if missing := int(np.sum(averaged & ~own.known)):
        warn(f"A missing value leaves {plural(missing, study.averaged)} out of the projection.")
    return own


def _project(
    analysis: Analysis, estimator: Estimator, own: KnownTerms, *, quiet: bool
) -> list[Contrast]:
    values, rows = own.values(), estimator.averaged & own.known
    if (patterns := _patterns(values[rows])) is not None:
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
    centre, spread = values[rows].mean(axis=0), values[rows].std(axis=0)
    design = np.vstack([rows, np.where(rows, ((values - centre) / spread).T, 0)])
    to_raw = np.diag(np.append(1, 1 / spread))
    to_raw[0, 1:] = -centre / spread
    dof = analysis.study.count_units(rows) - len(design)
    estimator.require_memory(2 * len(design), "coefficients")
    weights, noise = _weights_and_noise(estimator, design)
    estimates = estimator.comparing(moderators).products(to_raw @ weights, noise)
    return [contrast("", found, estimator.units, dof) for found in estimates]


def _patterns(values: np.ndarray) -> np.ndarray | None:
    """The distinct rows, if they are only as many as the coefficients. They are then groups."""
    patterns: list[np.ndarray] = []
    left = values
    while len(left) and len(patterns) <= values.shape[1]:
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
    factors = np.linalg.inv(np.column_stack([np.ones(len(patterns)), patterns]))
    factors[np.abs(factors) < 1e-12 * np.abs(factors).max(axis=1, keepdims=True)] = 0
    return found.combine(factors, [""] * len(factors)).contrasts


def _weights_and_noise(estimator: Estimator, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's target weights, and each row's noise about the projection.

    ``design`` has shape (coefficients, used rows), and is zero outside the projection's rows.
    """
    study, shares, effects = estimator.study, estimator.row_shares(), estimator.row_effects()
    solved = np.linalg.solve((design * shares) @ design.T, design)

    # What the projection leaves of each row's effect plus noise, corrected for its leverage.
    weighted = design * shares
    if study.clusters is not None:
        weighted = np.array([np.bincount(study.clusters, row)[study.clusters] for row in weighted])
    left = (effects - (solved @ (shares * effects)) @ design) * inflation(
        (solved * weighted).sum(axis=0)
    )
    return solved, left

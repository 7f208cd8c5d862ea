"""What the rows of a level share other than their effect, when a factor is given as codes.

An embedding learns all that the rows of a level share, and held-out rows of the level bear it out.
Everything here is a sum by level, so no array has a column for each.
"""

import numpy as np

from .._data.columns import as_categories
from .._errors import ModelWarning, warn
from .._estimation.analysis import Analysis

#: Levels differ if the products of their rows' errors add up to so many standard errors.
_CLEAR = 3.5


def errors_of_levels(
    codes: np.ndarray, weight: np.ndarray, values: np.ndarray, draws: list[np.ndarray]
) -> np.ndarray:
    """The error that each row shares with its level, as the level's other ``values`` predict it.

    A level with its own intercept passes its few controls' noise to all its rows. ``draws`` of the
    errors give that noise's variance, and the prediction is that of a model with random effects.
    """
    share, mass = weight / weight.sum(), np.bincount(codes, weight)[codes]
    others = np.where(np.bincount(codes)[codes] > 1, mass - weight, np.inf)

    def mean_of_others(each: np.ndarray) -> np.ndarray:
        return np.asarray((np.bincount(codes, weight * each)[codes] - weight * each) / others)

    products = np.mean([draw * mean_of_others(draw) for draw in draws], axis=0)
    shared = np.maximum(np.bincount(codes, weight * products)[codes] / mass, 0)
    between = share @ (values * mean_of_others(values))
    noise = max(share @ values**2 - between, 0) * mean_of_others(weight) / others
    variance = max(between - share @ shared, 0) + shared + noise
    return np.asarray(shared / np.where(variance > 0, variance, 1) * mean_of_others(values))


def warn_if_levels_differ(analysis: Analysis, name: str) -> None:
    """Warn if the controls' errors differ by the levels of a factor that no model of them holds."""
    codes = as_categories(analysis.column(name, "features")).codes
    for arm in analysis.estimator.arms:
        controls = arm.restore(arm.sample.rows.control).astype(bool) & (codes >= 0)
        errors = arm.restore(arm.model.error)[controls]
        errors = errors / (np.abs(errors).max(initial=0) or 1)
        sums, squares, fourths = (np.bincount(codes[controls], errors**p) for p in (1, 2, 4))
        # The sum over each level's pairs of rows of their product, against its variance.
        if np.sum(sums**2 - squares) / 2 > _CLEAR * np.sqrt(abs(np.sum(squares**2 - fourths)) / 2):
            warn(
                f"Among the rows that serve as controls, the outcome differs by {name!r}. With so "
                "many levels, the learner cannot tell that from their effects. Fit with "
                f"absorb={name!r}.",
                ModelWarning,
            )
            return

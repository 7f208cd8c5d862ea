"""How far a learner misses the effect's shape, judged by held-out rows.

Noise is independent between rows, and a missed shape is not. So the mean product of a row's
held-out error with its neighbours' estimates the learner's mean squared error. Neighbours come
from the row's own fold: any other helped to predict it, which makes their errors cancel.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .learner import Ensemble
from .model import noise_of

_NEIGHBOURS = 5
#: The distance put between folds. Features are standardised.
_FAR = 1e4
#: Rows searched, and the fewer for which a search in many dimensions is still quick.
_MOST_ROWS, _MOST_WIDE_ROWS, _WIDE = 100_000, 10_000, 6
#: Among many features, near rows are not alike in the few that matter. So pairs are searched too.
_PAIRED_FEATURES = 6


class Misfit(NamedTuple):
    """A mean squared error, and how many of its own standard errors that is."""

    size: float
    evidence: float


def measure_misfit(
    features: np.ndarray, fold: np.ndarray, error: np.ndarray, shared: list[np.ndarray], seed: int
) -> Misfit:
    """The clearest misfit. Rows with a label in common, in ``shared``, may share their noise."""
    width = features.shape[1]
    rows = np.random.default_rng([seed, 2]).permutation(len(error))
    rows = rows[: _MOST_ROWS if width <= _WIDE else _MOST_WIDE_ROWS]
    # A little noise orders tied rows at random, or all would have the same few neighbours.
    jitter = 1e-6 * np.random.default_rng([seed, 3]).standard_normal((len(rows), width))
    places = np.column_stack([features[rows] + jitter, _FAR * fold[rows]])
    error, shared = error[rows], [labels[rows] for labels in shared]

    def among(columns: tuple[int, ...], count: int = _MOST_WIDE_ROWS) -> Misfit:
        return _products(
            places[:count, (*columns, -1)], error[:count], [labels[:count] for labels in shared]
        )

    found = [among(tuple(range(width)), _MOST_ROWS)]
    if width > 4:
        alone = [among((j,)).evidence for j in range(min(width, 50))]
        found += map(among, itertools.combinations(np.argsort(alone)[::-1][:_PAIRED_FEATURES], 2))
    return max(found, key=lambda misfit: misfit.evidence)


def smoothing_bias(fitted: Ensemble, refits: Ensemble, inputs: np.ndarray) -> float:
    """The mean squared bias of a cross-validated ensemble, in detail too fine for neighbours.

    A refit sees twice the noise, so it smooths more. At the usual rates that raises bias by about
    a third, so the bias is three times the refits' mean shift. The members are also a jackknife:
    where their variance exceeds the noise, training has left the shape unresolved. Both are taken
    at typical rows, as noise swamps them at the sparsest.
    """
    members, again = fitted.predict(inputs), refits.predict(inputs)
    if len(members) == 1:  # Its own chance would pass for a shift.
        return 0.0
    chance = sum(each.var(axis=0) / (len(each) - 1) for each in (members, again))
    noise = noise_of(fitted, refits, inputs)
    shifts = (again.mean(axis=0) - members.mean(axis=0)) ** 2 - chance
    shift = shifts[noise <= np.quantile(noise, 0.9)].mean()
    unresolved = len(members) * np.median(members.var(axis=0)) - np.median(noise)
    return float(max(9 * shift + unresolved, 0.0))


def _products(places: np.ndarray, error: np.ndarray, shared: list[np.ndarray]) -> Misfit:
    from scipy.spatial import KDTree

    # With labels to avoid, look further, and keep the nearest few that remain.
    count, row = (
        min(_NEIGHBOURS * (4 if shared else 1) + 1, len(error)),
        np.arange(len(error))[:, None],
    )
    near = KDTree(places).query(places, count)[1]
    apart = np.all([near != row, *(labels[near] != labels[row] for labels in shared)], axis=0)
    apart &= np.cumsum(apart, axis=1) <= _NEIGHBOURS
    first, second = np.broadcast_to(row, near.shape)[apart], near[apart]
    pairs = np.unique(np.minimum(first, second) * len(error) + np.maximum(first, second))
    products = error[pairs // len(error)] * error[pairs % len(error)]
    spread = np.linalg.norm(products)
    return (
        Misfit(float(products.mean()), float(products.sum() / spread)) if spread else Misfit(0, 0)
    )

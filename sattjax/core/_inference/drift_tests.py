"""Contrasts of the controls' outcomes that are zero if a block of the drift is absent.

They lie along the combinations of its terms that the controls show best. This is for NumPy.
"""

import numpy as np

from .drift import Drift

_DIRECTIONS = 3


def shared_drift_weights(drift: Drift) -> np.ndarray:
    """The outcome weights of contrasts that are zero if the model's errors do not drift."""
    size, gram = drift.terms.blocks[0].size, drift.ridges.gram
    directions = _best_shown(gram[:size, :size], drift)
    return np.asarray(drift.outcome_weights(np.pad(directions, ((0, 0), (0, len(gram) - size)))))


def own_drift_weights(drift: Drift) -> np.ndarray:
    """The same for contrasts that are zero if the comparison rows run parallel to the others.

    The shared drift is taken out first, as freely as the largest tau allows.
    """
    size, gram = drift.terms.blocks[0].size, drift.ridges.gram
    shared, own = slice(size), slice(size, 2 * size)
    penalty = np.eye(size) / drift.ridges.variances.max()
    explained = np.linalg.solve(gram[shared, shared] + penalty, gram[shared, own])
    directions = _best_shown(gram[own, own] - gram[own, shared] @ explained, drift)
    return np.asarray(drift.outcome_weights(np.hstack([-directions @ explained.T, directions])))


def _best_shown(gram: np.ndarray, drift: Drift) -> np.ndarray:
    """The leading eigenvectors, of those along which the controls vary at all."""
    values, vectors = (part[..., -_DIRECTIONS:] for part in np.linalg.eigh(gram))
    floor = np.finfo(float).eps ** 0.5 * drift.scale * drift.regression.weight.sum()
    return np.asarray(vectors.T[values > floor])

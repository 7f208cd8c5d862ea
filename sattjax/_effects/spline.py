"""The paper's learner: additive cubic B-splines plus pairwise products."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._errors import DataError
from .learner import Ensemble, Function, Training, mean_prediction

_FREEDOMS = (3, 4, 5, 6, 8, 10)
_BLOCK = 16384


@dataclasses.dataclass(frozen=True)
class Splines:
    """Fitted splines that share a basis."""

    #: For each feature its knots, ends included. None marks one with two values, kept linear.
    knots: list[np.ndarray | None]
    coefficients: np.ndarray

    def __post_init__(self) -> None:
        if self.coefficients.ndim != 2 or self.coefficients.shape[1] != _width(self.knots):
            raise ValueError("the spline's coefficients do not match its knots")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The predictions, with shape (sets of coefficients, rows)."""
        return np.asarray(self.coefficients @ _basis(self.knots, features).T)

    def function(self) -> Function:
        """The mean prediction in JAX. Its parameters are the coefficients of the basis."""
        pieces = [None if places is None else _pieces(places) for places in self.knots]
        left, right = np.triu_indices(len(pieces), 1)

        def apply(coefficients: Any, features: Any) -> Any:
            parts = [jnp.ones_like(features[:, :1]), features[:, left] * features[:, right]]
            for cubics, values in zip(pieces, features.T, strict=True):
                parts.append(values[:, None] if cubics is None else _cubics_at(*cubics, values))
            return jnp.matmul(jnp.hstack(parts), coefficients, precision="highest")

        return apply, jnp.array(self.coefficients.mean(axis=0))

    def modules(self) -> tuple[Any, ...]:
        """None of the splines is a flax module."""
        return ()


@dataclasses.dataclass(frozen=True)
class SplineLearner:
    """Least squares, with the degrees of freedom chosen by 4-fold cross-validation."""

    #: With 1, each row is held out alone, which lets the rest of its cluster predict it.
    folds: int = 1
    draws = 100

    def fit(self, rows: Training, target: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """The spline with the best knots, and each row's prediction when it was held out."""
        n, options = len(target), [_place_knots(rows.features, df) for df in _FREEDOMS]
        most = min(n // 2, _limits.COLUMNS)
        if _width(options[0]) > most:
            raise DataError(
                f"The spline needs {_width(options[0]):,} terms for these features, but {n:,} "
                f"treated rows support {most:,}. Pick fewer features, or use learner='mlp'."
            )
        options = [knots for knots in options if _width(knots) <= most]
        knots = min(options, key=lambda knots: _cross_validate(knots, rows, target))
        inverse, fitted = _solve(knots, rows, target[None])
        if self.folds > 1:
            return fitted, _held_out(knots, rows, target, self.folds)
        held_out = np.empty(n)
        for block, basis in _blocks(knots, rows.features):
            leverage = rows.weight[block] * np.sum(basis @ inverse * basis, axis=1)
            error = target[block] - basis @ fitted.coefficients[0]
            held_out[block] = target[block] - error / np.maximum(1 - leverage, 0.1)
        return fitted, held_out

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One spline for each set of targets, on the knots already chosen."""
        assert isinstance(fitted, Splines)
        return _solve(fitted.knots, rows, targets)[1]


def _place_knots(features: np.ndarray, dof: int) -> list[np.ndarray | None]:
    def one(values: np.ndarray) -> np.ndarray | None:
        if np.all((values == values.min()) | (values == values.max())):
            return None
        return np.unique(np.quantile(values, np.linspace(0, 1, dof - 1)))

    return [one(values) for values in features.T]


def _width(knots: list[np.ndarray | None]) -> int:
    k = len(knots)
    return 1 + sum(1 if places is None else len(places) + 1 for places in knots) + k * (k - 1) // 2


def _b_splines(places: np.ndarray) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(np.pad(places, 3, mode="edge"), np.eye(len(places) + 2), 3)


def _basis(knots: list[np.ndarray | None], features: np.ndarray) -> np.ndarray:
    left, right = np.triu_indices(len(knots), 1)
    parts = [np.ones((len(features), 1)), features[:, left] * features[:, right]]
    for places, values in zip(knots, features.T, strict=True):
        parts.append(values[:, None] if places is None else _b_splines(places)(values)[:, 1:])
    return np.hstack(parts)


def _pieces(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cubic piece starts, and the basis's derivatives there, as (4, pieces, terms)."""
    starts, every = places[:-1], _b_splines(places)
    return starts, np.stack([every(starts, order)[:, 1:] for order in range(4)])


def _cubics_at(starts: np.ndarray, derivatives: np.ndarray, values: Any) -> Any:
    """The basis of one feature in JAX, by Taylor's formula, which is exact for a cubic."""
    piece = (values[:, None] >= starts[None, 1:]).sum(axis=1)
    step = (values - jnp.asarray(starts)[piece])[:, None]
    level, slope, bend, third = jnp.asarray(derivatives)[:, piece]
    return level + step * (slope + step * (bend / 2 + step * third / 6))


def _blocks(
    knots: list[np.ndarray | None], features: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(features), _BLOCK):
        block = slice(start, start + _BLOCK)
        yield block, _basis(knots, features[block])


def _moments(
    knots: list[np.ndarray | None], features: np.ndarray, weight: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = _width(knots)
    gram, cross = np.zeros((size, size)), np.zeros((len(targets), size))
    for block, basis in _blocks(knots, features):
        weighted = basis * weight[block, None]
        gram += weighted.T @ basis
        cross += targets[:, block] @ weighted
    return gram, cross


def _invert(knots: list[np.ndarray | None], gram: np.ndarray) -> np.ndarray:
    """Where rank is lost, it gives the shortest coefficients with each first B-spline put back.

    Otherwise they would depend on which way a feature runs.
    """
    eye, end = np.eye(len(gram)), len(gram)
    every = [eye]
    for places in reversed(knots):
        start = end - (1 if places is None else len(places) + 1)
        if places is not None:  # The B-splines of a feature add up to the constant.
            every.append(eye[:1] - eye[start:end].sum(axis=0))
        end = start
    terms = np.vstack(every)
    inverse = np.linalg.pinv(terms @ gram @ terms.T, rtol=1e-11, hermitian=True)
    return np.asarray(terms.T @ inverse @ terms)


def _solve(
    knots: list[np.ndarray | None], rows: Training, targets: np.ndarray
) -> tuple[np.ndarray, Splines]:
    gram, cross = _moments(knots, rows.features, rows.weight, targets)
    inverse = _invert(knots, gram)
    return inverse, Splines(knots, cross @ inverse)


def _cross_validate(knots: list[np.ndarray | None], rows: Training, target: np.ndarray) -> float:
    """The held-out sum of squares, less a constant, from each fold's moments."""
    folds = [rows.subfold % 4 == fold for fold in range(4)]
    parts = [_moments(knots, rows.features[f], rows.weight[f], target[None, f]) for f in folds]
    gram, cross = (np.sum(moments, axis=0) for moments in zip(*parts, strict=True))
    loss = 0.0
    for own_gram, own_cross in parts:
        coefficients = (cross - own_cross)[0] @ _invert(knots, gram - own_gram)
        loss += coefficients @ own_gram @ coefficients - 2 * coefficients @ own_cross[0]
    return float(loss)


def _held_out(
    knots: list[np.ndarray | None], rows: Training, target: np.ndarray, folds: int
) -> np.ndarray:
    """Each fold's predictions, from the others."""
    held_out = np.empty(len(target))
    for fold in np.unique(rows.subfold % folds):
        held = rows.subfold % folds == fold
        fitted = _solve(knots, Training(*(part[~held] for part in rows)), target[None, ~held])[1]
        held_out[held] = mean_prediction(fitted, rows.features[held])
    return held_out

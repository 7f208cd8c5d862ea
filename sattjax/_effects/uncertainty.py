"""What the intervals rest on: refits on draws of the error, and the learner's bias.

The error in a treated row's difference has three sources: its own noise; the controls' noise, which
reaches many rows at once through shared matches and beta; and the error in gamma. A wild bootstrap
draws them. The last two are put into the outcome and passed through the estimator itself. Where
drift is allowed for, a draw of what the estimator misses of it is added.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._estimation.arm import Arm
from .._runtime import threads
from ..core._inference.variance import SamplingUnits
from .drift import DriftCoefficients, DriftingArm
from .learner import Ensemble

#: The learner's bias is averaged over at most so many rows.
_BIAS_ROWS = 4096
#: A misfit widens the intervals from this many standard errors, and fully from one more.
_SEEN = 2.5
_NEIGHBOURS = 5
#: The distance put between folds. Features are standardised.
_FAR = 1e4
#: Rows searched, and the fewer for which a search in many dimensions is still quick.
_MOST_ROWS, _MOST_WIDE_ROWS, _WIDE = 100_000, 10_000, 6
#: Among many features, near rows are not alike in the few that matter. So pairs are searched too.
_PAIRED_FEATURES = 6

#: From the numbers of some draws and their signs: one arm's shared errors, at every used row.
ErrorSource = Callable[[slice, np.ndarray], np.ndarray]


class Uncertainty(NamedTuple):
    """What the intervals rest on. Both are in the learner's standardised units."""

    refits: Ensemble
    #: The learner's mean squared error, beyond the noise that the refits show.
    squared_bias: float


def noise_of(fitted: Ensemble, refits: Ensemble, inputs: np.ndarray) -> np.ndarray:
    """The variance of the mean of the fitted models, at each row."""
    members = fitted.predict(inputs)
    total = np.mean((refits.predict(inputs) - members.mean(axis=0)) ** 2, axis=0)
    # A refit is one model. The estimate averages several, which removes most of the
    # noise of training; the floor guards against a poor measure of that noise.
    return np.asarray(np.maximum(total - members.var(axis=0), total / 3))


def draw_errors(
    first: Arm,
    error_sources: Callable[[int, np.random.Generator], list[ErrorSource]],
    rows: np.ndarray,
    own: np.ndarray,
    draws: int,
    seed: int,
) -> np.ndarray:
    """Draws of the error at these matched rows, whose own is ``own``, as (draws, rows)."""
    generator = np.random.default_rng([seed, 1])
    # Signs are drawn in stored order, so that the order of the user's rows does not matter.
    stored = SamplingUnits.stored(first.sample)
    labels = [np.arange(first.size) if stored.label is None else stored.label]
    # Two ways each give a sign. Their sum counts a row's own noise twice, which errs wide.
    units = [
        first.sample.restore(way) for way in (labels if stored.ways is None else stored.ways[:2])
    ]
    sources = error_sources(draws, generator)
    together = min(max(3_000_000 // first.size, 4), draws)
    errors = np.empty((draws, len(rows)), np.float32)

    def flip(start: int) -> tuple[slice, np.ndarray]:
        shape = min(together, draws - start), len(units), stored.size
        return slice(start, start + together), generator.random(shape) < 0.5

    def fill(flipped: tuple[slice, np.ndarray]) -> None:
        these, flips = flipped
        signs = np.full((len(flips), len(units[0])), -float(len(units)))
        for way, unit in enumerate(units):
            signs += 2.0 * flips[:, way].take(unit, axis=1, mode="clip")
        shared = sum(source(these, signs).take(rows, axis=1) for source in sources)
        errors[these] = shared + signs.take(rows, axis=1) * own

    list(threads.in_order(fill, map(flip, range(0, draws, together)), first.threads))
    return errors


def shared_errors(arm: Arm) -> ErrorSource:
    """What the other arm's noise and the error in gamma do to one arm's differences."""
    compared = arm.store(arm.result.match_weight)
    factor = arm.study.sign * arm.counted

    def errors(_: slice, signs: np.ndarray) -> np.ndarray:
        outcomes = _noisy_outcomes(arm, signs)
        found = arm.fit.differences_in(outcomes, compared)
        return np.asarray(factor * arm.restore(found))

    return errors


def drifting_errors(drifting: DriftingArm, drifts: DriftCoefficients) -> ErrorSource:
    """``shared_errors`` where drift is allowed for, with a draw of it for each set of signs."""
    arm = drifting.arm
    factor = arm.study.sign * (arm.sample.rows.treated_weight > 0)

    def errors(draws: slice, signs: np.ndarray) -> np.ndarray:
        sampling = drifting.differences(_noisy_outcomes(arm, signs))
        return arm.restore(factor * (sampling + drifting.drift_errors(drifts.part(draws))))

    return errors


def _noisy_outcomes(arm: Arm, signs: np.ndarray) -> np.ndarray:
    """Outcomes that hold only the other arm's noise and the error in gamma, under these signs."""
    sample, model, z = arm.sample, arm.model, arm.centred_z()
    signs = signs.take(sample.order, axis=1)
    shocks = signs * model.corrected_residual
    score_error = (shocks * arm.fit.score_share()) @ z.T @ model.score.inverse @ z
    if sample.factors is not None:
        score_error += sample.factors.spread(sample.factors.solve(sample.rows.weight, shocks))
    noise = signs * np.where(sample.rows.control, model.corrected_error, 0)
    return np.asarray(noise + model.slope * score_error)


class Misfit(NamedTuple):
    """A mean squared error, and how many of its own standard errors that is."""

    size: float
    evidence: float


def measure_misfit(
    features: np.ndarray, fold: np.ndarray, error: np.ndarray, shared: list[np.ndarray], seed: int
) -> Misfit:
    """How far a learner misses the effect's shape, at its clearest, judged by held-out rows.

    Noise is independent between rows, and a missed shape is not. So the mean product of a row's
    held-out error with its neighbours' estimates the learner's mean squared error. Neighbours come
    from the row's own fold: any other helped to predict it, which makes their errors cancel. Rows
    with a label in common, in ``shared``, may share their noise.
    """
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


def squared_bias(misfit: Misfit, fitted: Ensemble, refits: Ensemble, features: np.ndarray) -> float:
    """The larger of the misfit beyond noise, and of what the learner smooths away."""
    some = features[:: math.ceil(len(features) / _BIAS_ROWS)]
    seen = float(np.clip(misfit.evidence - _SEEN, 0, 1))
    missed = seen * (misfit.size - float(noise_of(fitted, refits, some).mean()))
    return max(missed, _smoothing_bias(fitted, refits, some))


def _smoothing_bias(fitted: Ensemble, refits: Ensemble, inputs: np.ndarray) -> float:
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

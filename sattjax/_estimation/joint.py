"""Several estimates at once: their covariance, intervals that hold together, and Wald tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core._inference.drift_error import drift_covariance
from ..core._inference.estimands import LinearEstimate
from ..core._inference.variance import SamplingUnits
from .contrasts import Contrast

#: The draws from which the largest of several errors is simulated, and how many are made at once.
_DRAWS, _DRAWS_AT_ONCE = 20_000, 5_000
#: With fewer degrees of freedom in its denominator, the F test is declined.
_FEWEST_DEGREES = 3
#: With more clusters than this, a bound on the degrees of freedom serves as well as their value.
_MANY_CLUSTERS = 2000
#: In simulations, both tests rejected over 7% of the time at 5% when the sum over the groups of
#: one over their squared degrees of freedom was above this. Five groups of four clusters are below.
_MOST_NOISE = 0.6


class Covariances(NamedTuple):
    """The two parts of the covariance of several estimates."""

    sampling: np.ndarray
    drift: np.ndarray


def covariances(by_model: Sequence[Sequence[LinearEstimate]], units: SamplingUnits) -> Covariances:
    """For estimates of one part each, listed by the model of the drift that they share."""
    sampling = units.covariance(np.array([each.influence for part in by_model for each in part]))
    drift, start = np.zeros_like(sampling), 0
    for measured in by_model:
        own, start = slice(start, start + len(measured)), start + len(measured)
        for arm in zip(*(each.drift for each in measured), strict=True):
            drift[own, own] += drift_covariance(arm, measured[0].multiple)
    return Covariances(sampling, drift)


def alpha_for_each(effects: Sequence[Contrast], parts: Covariances, alpha: float) -> float:
    """How often each interval may miss, if the chance that any misses is to be ``alpha``.

    That is the normal tail beyond the largest of the standardised errors (the sup-t band).
    """
    from scipy.special import ndtr

    # The drift's variance is mostly in its far tails. It counts here as it does in the intervals.
    left = np.array([each.std_error for each in effects]) ** 2 - parts.sampling.diagonal()
    size = np.sqrt(np.clip(np.nan_to_num(left / parts.drift.diagonal()), 0, 1))
    total = parts.sampling + parts.drift * np.outer(size, size)
    spread = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1))
    values, axes = np.linalg.eigh(total / np.outer(spread, spread))
    root, generator = axes * np.sqrt(np.maximum(values, 0)) @ axes.T, np.random.default_rng(0)
    largest = [
        np.abs(root @ generator.standard_normal((len(root), _DRAWS_AT_ONCE))).max(axis=0)
        for _ in range(_DRAWS // _DRAWS_AT_ONCE)
    ]
    # Too far out for the draws to show, Bonferroni's bound serves.
    found = 2 * ndtr(-np.quantile(largest, 1 - alpha)) if alpha * _DRAWS >= 100 else 0
    return float(np.clip(found, alpha / len(root), alpha))


def equality(
    effects: Sequence[Contrast], measured: Sequence[LinearEstimate], units: SamplingUnits
) -> float:
    """The p-value that the effects are all the same. It is NaN if they are too noisy to test."""
    parts, estimates = covariances([measured], units), np.array([c.estimate for c in effects])
    covariance, steps = (
        parts.sampling + parts.drift,
        np.eye(len(effects))[1:] - np.eye(len(effects))[0],
    )
    differences, spread = steps @ estimates, steps @ covariance @ steps.T
    if np.linalg.matrix_rank(spread) < len(steps):
        return np.nan
    wald = differences @ np.linalg.solve(spread, differences)
    dof = np.array([each.degrees_of_freedom for each in effects])
    estimated_share = np.trace(np.linalg.solve(spread, steps @ parts.sampling @ steps.T)) / len(
        steps
    )
    if too_noisy(dof / estimated_share**2):
        return np.nan
    if units.label is None and units.ways is None:
        return welch(wald, np.diagonal(covariance), dof)
    weights = np.array([each.weight - measured[0].weight for each in measured[1:]])
    return hotelling(wald, weights, units, estimated_share)


def too_noisy(dof: np.ndarray) -> bool:
    """Whether the groups' variances are too uncertain for either test.

    Among many groups of a few rows or clusters, some variance is nearly zero by chance, and that
    group then decides the test. Two groups are safe, since their variances are added.
    """
    return len(dof) > 2 and float(np.sum(1 / dof**2)) > _MOST_NOISE


def centred(wald: float, units: SamplingUnits) -> float:
    """From a score test's statistic, whose cluster totals are not centred, to Hotelling's."""
    ways: Any = [units.label] if units.ways is None else units.ways[:2]
    count = min(np.count_nonzero(np.bincount(labels)) for labels in ways)
    return wald * (count - 1) / max(count - wald, 1e-9)


def welch(wald: float, variances: np.ndarray, dof: np.ndarray) -> float:
    """Welch's (1951) test that groups with these variances and degrees of freedom are equal."""
    from scipy.special import fdtrc

    k, precision = len(variances), 1 / variances
    excess = np.sum((1 - precision / precision.sum()) ** 2 / dof) / (k**2 - 1)
    return float(fdtrc(k - 1, 1 / (3 * excess), wald / (k - 1) / (1 + 2 * (k - 2) * excess)))


def hotelling(
    wald: float, weights: np.ndarray, units: SamplingUnits, estimated_share: float = 1
) -> float:
    """Hotelling's test that estimates with these outcome weights are zero, with clusters.

    A covariance from few clusters is noisy, and its inverse is too large. It is treated as a
    Wishart matrix with as much noise (Tipton and Pustejovsky 2015). ``estimated_share`` is the
    part of it that comes from the clusters. The p-value is NaN if they are too few.
    """
    from scipy.special import fdtrc

    ways: Any = [units.label] if units.ways is None else units.ways[:2]
    q, dof = len(weights), min(_wishart_dof(weights, labels) for labels in ways)
    if dof - q + 1 < _FEWEST_DEGREES:
        return np.nan
    dof /= max(estimated_share, 1e-6) ** 2
    return float(fdtrc(q, dof - q + 1, wald * (dof - q + 1) / (dof * q)))


def _wishart_dof(weights: np.ndarray, labels: np.ndarray) -> float:
    """For G like clusters this is G - 1. It is fewer if some carry more of the estimates."""
    q = len(weights)
    values, axes = np.linalg.eigh(weights @ weights.T)
    whitened = (axes / np.sqrt(np.maximum(values, 1e-14 * values.max()))).T @ weights
    traces = np.bincount(labels, np.sum(whitened**2, axis=0))
    if len(traces) > _MANY_CLUSTERS:
        squares = float(np.sum(traces**2))
    else:
        by_cluster = whitened[:, np.argsort(labels, kind="stable")]
        parts = np.split(by_cluster, np.cumsum(np.bincount(labels))[:-1], axis=1)
        squares = sum(np.sum((part @ part.T) ** 2) for part in parts)
    return float(q * (q + 1) / (np.sum(traces**2) + squares)) - 1

"""P-values of Wald tests of several estimates at once, allowing for an estimated covariance."""

from typing import Any

import numpy as np

from ..core._stages import SamplingUnits

#: With fewer degrees of freedom in its denominator, the F test is declined.
_FEWEST_DEGREES = 3
#: With more clusters than this, a bound on the degrees of freedom serves as well as their value.
_MANY_CLUSTERS = 2000
#: In simulations, both tests rejected over 7% of the time at 5% when the sum over the groups of
#: one over their squared degrees of freedom was above this. Five groups of four clusters are below.
_MOST_NOISE = 0.6


def too_noisy(freedom: np.ndarray) -> bool:
    """Whether the groups' variances are too uncertain for either test.

    Among many groups of a few rows or clusters, some variance is nearly zero by chance, and that
    group then decides the test. Two groups are safe, since their variances are added.
    """
    return len(freedom) > 2 and float(np.sum(1 / freedom**2)) > _MOST_NOISE


def centred(wald: float, units: SamplingUnits) -> float:
    """From a score test's statistic, whose cluster totals are not centred, to Hotelling's."""
    ways: Any = [units.label] if units.ways is None else units.ways[:2]
    count = min(np.count_nonzero(np.bincount(labels)) for labels in ways)
    return wald * (count - 1) / max(count - wald, 1e-9)


def welch(wald: float, variances: np.ndarray, freedom: np.ndarray) -> float:
    """Welch's (1951) test that groups with these variances and degrees of freedom are equal."""
    from scipy.special import fdtrc

    k, precision = len(variances), 1 / variances
    excess = np.sum((1 - precision / precision.sum()) ** 2 / freedom) / (k**2 - 1)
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
    q, freedom = len(weights), min(_wishart_freedom(weights, labels) for labels in ways)
    if freedom - q + 1 < _FEWEST_DEGREES:
        return np.nan
    freedom /= max(estimated_share, 1e-6) ** 2
    return float(fdtrc(q, freedom - q + 1, wald * (freedom - q + 1) / (freedom * q)))


def _wishart_freedom(weights: np.ndarray, labels: np.ndarray) -> float:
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

"""Several estimates at once: their covariance, intervals that hold together, and Wald tests."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import check_alpha
from .._data.study import Study
from ..core._inference.drift_error import drift_covariance
from ..core._inference.estimands import LinearEstimate
from ..core._inference.variance import SamplingUnits
from ..core._kernels.tallies import per_copy
from .contrasts import Contrast, of_ratios, tidy
from .noise import Noise, loan_of

#: The draws from which the largest of several errors is simulated, and how many are made at once.
_DRAWS, _DRAWS_AT_ONCE = 20_000, 5_000
#: With fewer degrees of freedom in its denominator, the F test is declined.
_FEWEST_DEGREES = 3
#: With more clusters than this, a bound on the degrees of freedom serves as well as their value.
_MANY_CLUSTERS = 2000
#: In simulations, both tests rejected over 7% of the time at 5% when the sum over the groups of
#: one over their squared degrees of freedom was above this. Five groups of four clusters are below.
_MOST_NOISE = 0.6


@dataclasses.dataclass(frozen=True)
class JointEffects:
    """Several effects from one estimator, with their joint distribution."""

    noise: Noise
    #: Each effect with its own interval.
    contrasts: list[Contrast]
    #: The averaged rows behind each.
    members: list[np.ndarray]
    #: What its covariance with the others comes from. None if it has no standard error.
    linear: list[LinearEstimate | None]

    @classmethod
    def of(
        cls,
        noise: Noise,
        terms: Sequence[Any],
        estimates: Iterable[LinearEstimate],
        members: list[np.ndarray],
    ) -> "JointEffects":
        """Find each estimate's interval."""
        contrasts, linear = [], []
        for term, found, own in zip(terms, estimates, members, strict=True):
            effect = Contrast(term, np.nan, np.nan, np.nan)
            if own.any() and (len(found.parts) == 1 or found.parts[1] != 0):
                effect = noise.of_rows(term, found, own)
            contrasts.append(effect)
            has_error = np.isfinite(effect.std_error)
            linear.append(found.linearised()._replace(members=np.empty(0)) if has_error else None)
        return cls(noise, contrasts, members, linear)

    @property
    def study(self) -> Study:
        """The rows that the effects are about."""
        return self.noise.study

    @property
    def units(self) -> SamplingUnits:
        """What is independent, for the effects' influence values."""
        return self.noise.units

    def combine(self, factors: ArrayLike, terms: Sequence[Any]) -> "JointEffects":
        """A sum of multiples of the effects, such as a difference, for each row of ``factors``."""
        sums = map(self._sum, terms, np.atleast_2d(np.asarray(factors, float)))
        contrasts, members, linear = map(list, zip(*sums, strict=True))
        return JointEffects(self.noise, contrasts, members, linear)

    def _sum(
        self, term: Any, factors: np.ndarray
    ) -> tuple[Contrast, np.ndarray, LinearEstimate | None]:
        used = np.flatnonzero(factors)
        effects = [self.contrasts[i] for i in used]
        members = np.any([self.members[i] for i in used], axis=0)
        parts = [found.times(factors[i]) for i in used if (found := self.linear[i])]
        if len(parts) < len(used):
            estimate = float(factors[used] @ [each.estimate for each in effects])
            return Contrast(term, estimate, np.nan, np.nan), members, None
        total = functools.reduce(LinearEstimate.plus, parts)
        dof = sum(self.study.count_units(self.members[i]) - 1 for i in used)
        effect = self.noise.contrast(term, total, dof)
        return of_ratios(effect, effects) if self.study.settings.fuzzy else effect, members, total

    @property
    def n_tested(self) -> int:
        """How many of the effects have a standard error."""
        return len(self._tested()[0])

    def p_equal(self) -> float:
        """The p-value that those effects are all the same. It is NaN if that cannot be tested."""
        return equality(*self._tested(), self.units) if self.n_tested > 1 else np.nan

    def tidy(self, alpha: float, jointly: bool = False) -> pd.DataFrame:
        """One row for each effect. ``jointly``, the intervals hold for all of them at once."""
        alpha, (effects, linear) = check_alpha(alpha), self._tested()
        if jointly and effects:
            alpha = alpha_for_each(effects, covariances([linear], self.units), alpha)
        return tidy(self.contrasts, alpha)

    def _tested(self) -> tuple[list[Contrast], list[LinearEstimate]]:
        pairs = zip(self.contrasts, self.linear, strict=True)
        return [effect for effect, found in pairs if found], list(filter(None, self.linear))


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
            drift[own, own] += drift_covariance(arm, float(measured[0].multiple))
    return Covariances(np.asarray(sampling), drift)


def alpha_for_each(effects: Sequence[Contrast], parts: Covariances, alpha: float) -> float:
    """How often each interval may miss, if the chance that any misses is to be ``alpha``.

    That is the normal tail beyond the largest of the standardised errors (the sup-t band).
    """
    from scipy.special import ndtr

    # The drift's variance is mostly in its far tails. It counts here as it does in the intervals.
    sampling = parts.sampling + np.diag([loan_of(each).variance for each in effects])
    left = np.array([each.std_error for each in effects]) ** 2 - sampling.diagonal()
    size = np.sqrt(np.clip(np.nan_to_num(left / parts.drift.diagonal()), 0, 1))
    total = sampling + parts.drift * np.outer(size, size)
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
    # Each borrows at least what it would lack if its effect were the one that they share.
    borrowed, slopes = np.transpose([loan_of(each) for each in effects])
    squares = np.array([each.weight @ per_copy(each.weight, units.counts) for each in measured])
    common = np.average(estimates, weights=1 / squares)
    sampling = parts.sampling + np.diag(np.maximum(borrowed, slopes * (common - estimates)))
    covariance, steps = sampling + parts.drift, np.eye(len(effects))[1:] - np.eye(len(effects))[0]
    differences, spread = steps @ estimates, steps @ covariance @ steps.T
    if np.linalg.matrix_rank(spread) < len(steps):
        return np.nan
    wald = differences @ np.linalg.solve(spread, differences)
    dof = np.array([each.degrees_of_freedom for each in effects])
    estimated_share = np.trace(np.linalg.solve(spread, steps @ sampling @ steps.T)) / len(steps)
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
    weights = weights if units.counts is None else np.asarray(weights / np.sqrt(units.counts))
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

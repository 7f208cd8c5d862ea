"""What a small set of rows borrows from its arm, since a few rows do not show their own noise.

Thirty rows of an outcome that is 3% ones often hold no one. Their variance is then zero, just when
their mean is too low. So an estimate's variance is drawn up towards what noise like its arm's
would give, and its interval is lengthened on the side to which that noise is skewed. Both fade as
the set grows, and vanish for a few dozen rows of normal noise.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._data.design import independent
from .._data.study import Study
from ..core._inference.estimands import LinearEstimate
from ..core._inference.variance import SamplingUnits
from ..core._kernels.linalg import ratio
from .contrasts import Contrast, Drifting, OfRatios, Ratio, Student, contrast
from .rays import Stretch, excluded_stretch

#: The arm's variance counts for as much as this many events of a rare outcome would.
_PRIOR_EVENTS = 2
#: A share of the arm's variance below the first, or a skewness below the second, is ignored.
_SLIGHT_SHARE, _SLIGHT_SKEW = 0.1, 0.05
#: The arm's mean is modelled with as many terms as leave it this many rows for each.
_ROWS_A_TERM = 10


class Loan(NamedTuple):
    """What one estimate borrows."""

    #: The variance that is added to its own.
    variance: float = 0.0
    #: How fast its variance rises with the true effect: about 1 / n for n rows of a rare outcome.
    slope: float = 0.0


class Borrowing(NamedTuple):
    """An interval that reaches further on the side where the true variance would be larger.

    Like Wilson's, that end takes the variance that an effect lying there would have.
    """

    #: The distribution and the standard error that count the borrowed variance.
    usual: Student | Ratio | Drifting
    std_error: float
    estimate: float
    loan: Loan

    def interval(self, alpha: float) -> Any:
        """The low and the high end."""
        ends, side = list(self.usual.interval(alpha)), np.sign(self.loan.slope)
        reach = side * (ends[int(side > 0)] - self.estimate)
        if 0 < reach < np.inf:
            squared = (reach / self.std_error) ** 2
            half = squared * abs(self.loan.slope) / 2
            reach = max(reach, half + math.sqrt(half**2 + squared * self._own_variance))
            ends[int(side > 0)] = self.estimate + side * reach
        return ends

    def excluded(self, alpha: float) -> Stretch:
        """What an unbounded set leaves out."""
        return excluded_stretch(self.p_value, alpha, np.diag([self.std_error**2, 1]))

    def p_value(self, null: float = 0.0) -> float:
        """The least ``alpha`` at which the interval leaves out ``null``."""
        gap = null - self.estimate
        if (rise := self.loan.slope * gap) > self.loan.variance:
            gap *= self.std_error / math.sqrt(self._own_variance + rise)
        return self.usual.p_value(self.estimate + gap)

    @property
    def _own_variance(self) -> float:
        return max(self.std_error**2 - self.loan.variance, 0)


def loan_of(effect: Contrast) -> Loan:
    """What an effect has borrowed."""
    found = effect._distribution
    found = found.linear if isinstance(found, OfRatios) else found
    return found.loan if isinstance(found, Borrowing) else Loan()


class ArmNoise(NamedTuple):
    """The noise of the treated rows, or of the others."""

    rows: np.ndarray
    #: How many outcomes each of those rows stands for.
    copies: np.ndarray
    spread: float
    #: The skewness and the excess kurtosis, each less its standard error under normal noise.
    skewness: float
    kurtosis: float
    #: The share of the variance that the rows of a cluster have in common.
    shared: float

    @classmethod
    def of(cls, study: Study, rows: np.ndarray, error: np.ndarray) -> "ArmNoise":
        """From the errors of the outcome's regression, at these used rows."""
        rows = np.flatnonzero(rows)
        copies = study.scored.copies[rows]
        weight = study.weight[rows] / copies * (copies.sum() / study.weight[rows].sum())
        left, squares = weight * _unexplained(study, rows, error[rows]), copies * weight**2
        spread = math.sqrt(copies @ left**2 / squares.sum())
        if not spread > 1e-9 * study.y.std():
            return cls(rows, copies, 0.0, 0.0, 0.0, 0.0)
        left = left / spread
        errors = copies * left**2
        skewness = errors @ left / (squares @ weight)
        kurtosis = errors @ left**2 / (squares @ weight**2)
        shared, n_units = 0.0, copies.sum()
        if (clusters := study.scored.coarsest_clusters) is not None:
            sums, masses = (np.bincount(clusters[rows], copies * each) for each in (left, weight))
            if (pairs := masses @ masses - squares.sum()) > 1e-9:
                shared = float(np.clip((sums @ sums - errors.sum()) / pairs, 0, 1))
            n_units /= 1 + shared * (masses @ masses / squares.sum() - 1)
        skewness = _towards_zero(skewness, math.sqrt(6 / n_units))
        kurtosis = max(kurtosis - 3 - math.sqrt(24 / n_units), 0)
        return cls(rows, copies, spread, skewness, kurtosis, shared)


def _unexplained(study: Study, rows: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The errors less any trend in the score, take-up or the covariates, which is not noise."""
    margin = study.margin[rows] - study.margin[rows].mean()
    margin /= np.abs(margin).max() or 1
    terms = [margin, margin**2, *([] if study.take_up is None else [study.take_up[rows]])]
    copies = study.scored.copies[rows]
    n, error = copies.sum(), error - np.average(error, weights=copies)
    if n >= _ROWS_A_TERM * (len(terms) + len(study.x.working)):
        terms += [study.x.values[:, j].take(rows) for j in study.x.working]
    if n < _ROWS_A_TERM * len(terms):
        return np.asarray(error)
    values = np.array(terms)
    values -= values[:, :1].copy()  # So that a constant is exactly zero.
    values -= (values @ copies / n)[:, None]
    weighted = values if study.counts is None else values * copies
    gram, slopes = weighted @ values.T, np.zeros(len(terms))
    scale = ratio(1.0 * (gram.diagonal() > 0), np.sqrt(gram.diagonal()))
    gram = gram * np.outer(scale, scale)
    kept = independent(gram, list(range(len(terms))))
    slopes[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], (scale * (weighted @ error))[kept])
    return np.asarray((error - scale * slopes @ values) / math.sqrt(1 - len(kept) / n))


def _towards_zero(value: float, by: float) -> float:
    return math.copysign(max(abs(value) - by, 0), value)


@dataclasses.dataclass(frozen=True)
class Noise:
    """The noise of each arm of a study. Its rows are the used ones, in the user's order."""

    study: Study
    units: SamplingUnits
    #: The rows behind the fit's estimate.
    averaged: np.ndarray
    #: Each row's outcome less what the other arm's model predicts for it.
    error: np.ndarray

    @functools.cached_property
    def arms(self) -> list[ArmNoise]:
        """The noise of the treated rows, and of the others."""
        study = self.study
        return [ArmNoise.of(study, rows, self.error) for rows in (study.treated, ~study.treated)]

    def contrast(self, term: Any, found: LinearEstimate, most_dof: float) -> Contrast:
        """An estimate with its interval, which counts what it borrows."""
        loan = self._loan(found)
        effect = contrast(term, found, self.units, most_dof, loan.variance)
        if not (any(loan) and 0 < effect.std_error < np.inf):
            return effect
        usual = effect._resolved
        assert isinstance(usual, Student | Ratio | Drifting)
        distribution = Borrowing(usual, effect.std_error, effect.estimate, loan)
        return dataclasses.replace(effect, _distribution=distribution)

    def of_rows(self, term: Any, found: LinearEstimate, members: np.ndarray) -> Contrast:
        """The mean effect on some of the averaged rows. All of them have nobody to borrow from."""
        most_dof = self.study.count_units(members) - 1
        if members[self.averaged].all():
            return contrast(term, found, self.units, most_dof)
        return self.contrast(term, found, most_dof)

    def _loan(self, found: LinearEstimate) -> Loan:
        """What the effect borrows, given its outcome weights."""
        weight = np.asarray(found.outcome_weight)
        loads = [arm.spread * weight[arm.rows] for arm in self.arms]
        unit = max(np.abs(load).max() for load in loads)
        if not 0 < unit < np.inf:
            return Loan()
        variance, third, fourth = self._cumulants([load / unit for load in loads])
        if not variance > 0:
            return Loan()
        # A sample variance is as uncertain as a count of this many events would be.
        events = variance**2 / fourth
        share = _towards_zero(_PRIOR_EVENTS / (_PRIOR_EVENTS + events), _SLIGHT_SHARE)
        own = float(self.units.std_error(found.influence)) ** 2 if share else 0
        lacking = max(variance * unit**2 - own, 0)
        skewness = _towards_zero(third / variance**1.5, _SLIGHT_SKEW)
        slope = skewness * math.sqrt(variance) * unit
        return Loan(share / (1 - _SLIGHT_SHARE) * lacking, slope)

    def _cumulants(self, loads: list[np.ndarray]) -> np.ndarray:
        """The error's variance and third cumulant, and the variance of its sample variance."""
        pairs = list(zip(self.arms, loads, strict=True))
        parts = [(math.sqrt(1 - a.shared) * load / a.copies, a.copies, a) for a, load in pairs]
        if (clusters := self.study.scored.coarsest_clusters) is not None:
            # A cluster's shock reaches both arms, and so partly cancels between them.
            size = clusters.max() + 1
            by_arm = [
                math.sqrt(a.shared) * np.bincount(clusters[a.rows], v, size) for a, v in pairs
            ]
            leading = self.arms[np.argmax([each @ each for each in by_arm])]
            parts.append((by_arm[0] + by_arm[1], np.ones(size), leading))
        total = np.zeros(3)
        for load, copies, arm in parts:
            squares = copies * load * load
            total += (
                squares.sum(),
                arm.skewness * (squares @ load),
                (2 + arm.kurtosis) * (squares @ load**2),
            )
        return total

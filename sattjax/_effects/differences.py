"""What a learner learns from: each averaged row's effect plus noise, and what is unknown in it."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._estimation.analysis import Analysis, merge_arms
from .._estimation.estimator import Estimator
from ..core._inference.estimands import LinearEstimate
from .drift import DriftBound, DriftingArm
from .features import Features
from .shrinkage import Learnt, Shrinkage, shrink
from .uncertainty import ErrorSource, drifting_errors, shared_errors


@dataclasses.dataclass(frozen=True)
class Differences:
    """The differences from an estimator that takes its model as exact, at the used rows."""

    estimator: Estimator
    #: The features that the covariates lack, for a model of the drift.
    moderators: np.ndarray

    allows_drift = False
    #: The folds in which the spline learner holds out any clusters.
    cluster_folds = 1

    def values(self) -> np.ndarray:
        """Each averaged row's difference from its comparison, and NaN at other rows."""
        return merge_arms([arm.study.sign * arm.result.difference for arm in self.estimator.arms])

    def with_own_noise(self) -> np.ndarray:
        """The differences without the noise of any matched control."""
        errors = (a.study.sign * a.counted * a.restore(a.model.error) for a in self.estimator.arms)
        return np.asarray(sum(errors))

    def error_sources(self, draws: int, generator: np.random.Generator) -> list[ErrorSource]:
        """For each arm, the errors that its differences share."""
        return list(map(shared_errors, self.estimator.arms))

    def means(self, weights: list[np.ndarray]) -> Iterator[LinearEstimate]:
        """The mean effect under each vector of target weights."""
        return self.estimator.estimates(weights)

    def for_verdict(self, with_curve: "Differences", features: Features) -> "Differences":
        """The differences that a validation judges by: these, or those that allow for a curve."""
        return self

    def bound(self, members: np.ndarray, seed: list[int]) -> DriftBound | None:
        """How far drift could go with any prediction over these rows."""
        return None

    def shrinkage(self, analysis: Analysis, features: Features, learnt: Learnt) -> Shrinkage | None:
        """What to keep of the learner's predictions."""
        return None


class DriftingDifferences(Differences):
    """The differences less the drift that the controls show, in the covariates' slopes too."""

    allows_drift = True

    @functools.cached_property
    def arms(self) -> list[DriftingArm]:
        """Each arm, with its model of varying slopes."""
        return [DriftingArm.of(arm, self.moderators) for arm in self.estimator.arms]

    def values(self) -> np.ndarray:
        """Each averaged row's effect plus noise, and NaN at other rows."""
        return merge_arms([arm.effects() for arm in self.arms])

    def with_own_noise(self) -> np.ndarray:
        """The differences themselves, since no control is matched."""
        return self.values()

    def error_sources(self, draws: int, generator: np.random.Generator) -> list[ErrorSource]:
        """For each arm, the errors that its differences share, with draws of the drift."""
        return [drifting_errors(arm, arm.draw_drifts(draws, generator)) for arm in self.arms]

    def means(self, weights: list[np.ndarray]) -> Iterator[LinearEstimate]:
        """The mean effect under each vector of target weights, with the slopes varying."""
        arms = tuple(each.arm for each in self.arms)
        return Estimator(self.estimator.study, arms).estimates(weights)

    def for_verdict(self, with_curve: Differences, features: Features) -> Differences:
        """The learner's curve stands in for any factor that is too large to be a moderator."""
        return with_curve if features.large_factors else self

    def bound(self, members: np.ndarray, seed: list[int]) -> DriftBound:
        """How far drift could go with any prediction over these rows."""
        return DriftBound.of(self.arms, members, np.random.default_rng(seed))


class ShrunkDifferences(DriftingDifferences):
    """Differences whose learner keeps only what noise and drift could hardly explain."""

    #: Shrinkage rests on held-out predictions, so whole clusters must be held out.
    cluster_folds = 4

    def for_verdict(self, with_curve: Differences, features: Features) -> Differences:
        """Its verdict lets the controls show whether they have the learner's curve too."""
        return with_curve

    def shrinkage(self, analysis: Analysis, features: Features, learnt: Learnt) -> Shrinkage | None:
        """What to keep of the learner's predictions."""
        return shrink(analysis, self.arms, features, learnt)


#: By a method's kind of interval. Every other kind is shrunk.
_UNSHRUNK = {"conventional": Differences, "robust": DriftingDifferences}


def differences_type(estimator: Estimator) -> type[Differences]:
    """The kind of differences that this estimator gives."""
    return _UNSHRUNK.get(estimator.method.kind, ShrunkDifferences)

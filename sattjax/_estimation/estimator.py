"""The fitted estimator. It answers one question: the effects under weights on the user's rows.

Groups, bins, projections and other cutoffs only build such target weights. Arrays here follow the
used rows in the user's order, and effects have the user's sign.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._data.study import Study
from .._runtime import memory, threads
from ..core._inference.estimands import LinearEstimate, pool_arms
from ..core._inference.variance import SamplingUnits
from ..core._kernels.linalg import ratio
from ..core._methods import METHODS
from ..core._methods.anchored import AnchoredFit
from ..core._methods.method import Method
from ..core._sample.sample import Sample
from . import jumps
from .arm import Arm, ArmResult, checked
from .joint import JointEffects
from .noise import Noise

#: Target weights share a pass over the rows, up to so many vectors and so many values.
_VECTORS_TOGETHER, _VALUES_TOGETHER = 32, 2_000_000


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A method, fitted to each arm that the estimand averages over."""

    study: Study
    arms: tuple[Arm, ...]
    #: Fits the arm that the estimand leaves out, where another estimator can share the work.
    other_arm: Callable[[], Arm] | None = None

    @classmethod
    def of(cls, study: Study) -> "Estimator":
        """Fit the study's own method."""
        return cls(study, tuple(map(Arm.of, study.sides)))

    # The one question.

    def effects(
        self,
        weights: Sequence[np.ndarray],
        terms: Sequence[Any] | None = None,
        moderators: Sequence[np.ndarray] | None = None,
    ) -> JointEffects:
        """The effect's weighted mean under each vector of weights, with their joint distribution.

        Args:
            weights: For each used row, a number from zero up, or a boolean that picks a group.
                Give the controls theirs too: they show how such rows differ without treatment.
                The effect is NaN if no averaged row has a weight.
            terms: What to call each estimate.
            moderators: The standardised columns that the weights follow. None takes the weights
                themselves, and ``()`` suits weights that follow only the score. The estimates share
                one model of the drift, so each depends a little on which others are asked for.
        """
        self.study.settings.require_varying_effect("effect on some of the rows")
        self.require_memory(len(weights), "groups")
        if not all(np.all(each >= 0) for each in weights):
            raise ValueError("A mean's weights run from zero up. For others, use products.")
        averaged = self.averaged
        targets = [each * averaged for each in weights]
        if moderators is None:
            fitted = self._suited_to(weights)
        else:
            fitted = self.comparing(np.asarray(moderators)) if len(moderators) else self
        members = [each != 0 for each in targets]
        terms = [""] * len(targets) if terms is None else terms
        return JointEffects.of(self.noise, terms, fitted.estimates(targets), members)

    def estimates(self, weights: Sequence[np.ndarray]) -> Iterator[LinearEstimate]:
        """``effects`` as weighted sums of outcomes, with no intervals yet, and no moderators.

        That suits bands of the score. For other weights, call it on the result of ``comparing``.
        """
        together = min(max(_VALUES_TOGETHER // self.size, 1), _VECTORS_TOGETHER)
        for start in range(0, len(weights), together):
            chosen, by_arm = np.array(weights[start : start + together]), []
            for arm in self.arms:
                found = checked(arm.fit.weigh_means(arm.store(chosen).astype(float)))
                by_arm.append([arm.fit.measure(found, i) for i in range(len(chosen))])
            yield from (pool_arms(list(parts)) for parts in zip(*by_arm, strict=True))

    def products(self, weights: np.ndarray, noise: np.ndarray) -> list[LinearEstimate]:
        """The mean of the effect times each vector of weights, which may have any sign and sum.

        These are no means to centre the effects on, so the caller gives each row's ``noise``.
        """
        by_arm = []
        for arm, share in zip(self.arms, self.arm_shares, strict=True):
            found = checked(arm.fit.weigh(arm.store(weights)))
            own = arm.study.sign * arm.store(noise)
            by_arm.append(
                [arm.fit.measure(found, i, own).times(share) for i in range(len(weights))]
            )
        return [
            functools.reduce(lambda a, b: a.plus(b, other_arm=True), parts)
            for parts in zip(*by_arm, strict=True)
        ]

    def at_cutoff(
        self, groups: Sequence[np.ndarray] | None = None, terms: Sequence[Any] | None = None
    ) -> JointEffects:
        """The effect at the cutoff, in all the rows or in each group, by the anchored model."""
        self.require_memory(len(groups or ()), "groups")
        fitted = self.on_arm(1)
        rows = jumps.rows_near(fitted.arms[0])
        members = [rows] if groups is None else [rows & each for each in groups]
        fitted = fitted.anchored if groups is None else fitted.anchored.comparing(np.array(groups))
        estimates = jumps.jumps(fitted.arms[0], members)
        return JointEffects.of(fitted.noise, terms or [""] * len(members), estimates, members)

    def mean_effect(self) -> LinearEstimate:
        """The estimate itself, whose weights are all one."""
        return pool_arms([arm.mean_effect() for arm in self.arms])

    def comparing(self, moderators: np.ndarray) -> "Estimator":
        """The estimator for comparing rows by the covariates and by these standardised columns."""
        return self._each(lambda arm: arm.comparing(moderators))

    def _suited_to(self, weights: Sequence[np.ndarray]) -> "Estimator":
        stacked = np.array(weights)
        if stacked.dtype != bool:  # They are given the range that a group's indicator has.
            stacked = np.asarray(ratio(stacked, stacked.max(axis=1, keepdims=True)))
        are_bands = not any(arm.fit.needs_comparing(arm.store(stacked)) for arm in self.arms)
        return self if are_bands else self.comparing(stacked)

    # The rows.

    @property
    def units(self) -> SamplingUnits:
        """What is independent, for the influence values of its estimates."""
        return self.arms[0].units

    @functools.cached_property
    def noise(self) -> Noise:
        """Each arm's noise, from which the interval of an estimate on a few rows borrows."""
        arm = self.arms[0]
        return Noise(self.study, self.units, self.averaged, arm.restore(arm.model.error))

    @property
    def size(self) -> int:
        """The length of those influence values: the scored rows, and then some padding."""
        return self.arms[0].size

    @functools.cached_property
    def averaged(self) -> np.ndarray:
        """The rows behind the estimate. Only a single split leaves any of its arm out."""
        is_whole = self.study.settings.split != "single"
        rows = [arm.counted if is_whole else arm.shares() > 0 for arm in self.arms]
        return np.asarray(np.any(rows, axis=0))

    @property
    def arm_shares(self) -> np.ndarray:
        """Each arm's share of the estimate."""
        masses = np.array([self.study.weight[arm.counted].sum() for arm in self.arms])
        return np.asarray(masses / masses.sum())

    def row_shares(self) -> np.ndarray:
        """Each row's share of the estimate."""
        shares = np.array([arm.shares() for arm in self.arms])
        return np.asarray(self.arm_shares / shares.sum(axis=1) @ shares)

    def row_effects(self) -> np.ndarray:
        """Each averaged row's effect plus its own noise, by the other arm's regression."""
        effects = np.zeros(self.study.n)
        for arm in self.arms:
            error = arm.study.sign * arm.restore(arm.model.error)
            if (
                len(self.arms) > 1
            ):  # The gap between the arms is then the one that the method finds.
                error += arm.mean_effect().parts[0] - np.average(error, weights=arm.shares())
            effects += arm.counted * error
        return effects

    def require_memory(self, count: int, what: str) -> None:
        """Refuse so many estimates if the host cannot hold their weights and influence values."""
        copies = 3 + self.study.settings.fuzzy + 3 * bool(self.study.cluster_labels)
        memory.require(8 * self.size * (copies * count + 40), f"A table of {count:,} {what}")

    # Other estimators of the same rows.

    @property
    def method(self) -> Method:
        """The method that was fitted."""
        return type(self.arms[0].fit)

    def under(self, method: Method, **multiples: float) -> "Estimator":
        """The estimator by another method, or with another ``multiple`` or ``variation``."""
        return self._each(lambda arm: arm.under(method, **multiples))

    @property
    def cross_checks(self) -> list["Estimator"]:
        """The estimator that allows for drift, to show beside this one if it does not."""
        return [self.under(METHODS[name]) for name in self.method.cross_checks]

    @property
    def anchored(self) -> "Estimator":
        """The anchored estimator."""
        return self.under(AnchoredFit)

    @property
    def robust(self) -> "Estimator":
        """The estimator that allows for drift: this one, or else its cross-check."""
        return [self, *self.cross_checks][-1]

    @property
    def conventional(self) -> "Estimator":
        """The estimator that takes the outcome model as exactly right."""
        return self._each(lambda arm: arm.with_fit(arm.fit.conventional()))

    def on_arm(self, sign: int) -> "Estimator":
        """The estimator of the effect on the treated (1), or on the untreated (-1)."""
        own = [arm for arm in self.arms if arm.study.sign == sign]
        return Estimator(self.study, (own[0] if own else self._other_arm,))

    @functools.cached_property
    def _other_arm(self) -> Arm:
        if self.other_arm is not None:
            return self.other_arm()
        return Arm.of(self.study.seen_from(-self.arms[0].study.sign))

    def refitted(self, change: Callable[[Arm], Sample]) -> "Estimator":
        """The estimator on each arm's changed sample, in which the rows keep their places."""
        return self._each(lambda arm: arm.refitted(change(arm)))

    def with_outcomes(self, studies: Sequence[Study]) -> list["Estimator"]:
        """The estimators of studies that differ from this one's only in their outcomes.

        They share the order of the rows, any matches, and all of each regression that does not
        involve the outcome.
        """
        by_arm = []
        for arm in self.arms:
            seen = (study.seen_from(arm.study.sign) for study in studies)
            others = list(threads.in_order(arm.with_outcome, seen, arm.threads))
            fits = arm.fit.sharing_work([other.fit for other in others])
            by_arm.append(list(map(Arm.with_fit, others, fits)))
        return list(map(Estimator, studies, zip(*by_arm, strict=True)))

    def keeping_matches(self) -> "Estimator":
        """This estimator with splits that keep their matches, which compiled splits do not."""

        def change(arm: Arm) -> Arm:
            options = arm.fit.options._replace(splits=arm.splits.afresh())
            return arm.with_fit(dataclasses.replace(arm.fit, options=options))

        return Estimator(self.study, tuple(map(change, self.arms)))

    def knowing(self, results: Sequence[ArmResult]) -> "Estimator":
        """This estimator, spared finding again how each row was compared."""
        return Estimator(self.study, tuple(map(Arm.knowing, self.arms, results)))

    def _each(self, change: Callable[[Arm], Arm]) -> "Estimator":
        arms = tuple(map(change, self.arms))
        return Estimator(self.study, arms, lambda: change(self._other_arm))


def side_by_side(study: Study, *jobs: Callable[[], Any]) -> list[Any]:
    """The jobs' results. These jobs take many short steps, so only large data repay a thread."""
    n = study.scored.n
    count = threads.cores(memory.sample_bytes(n, study.width)) if n >= 80_000 else 1
    return list(threads.in_order(lambda job: job(), jobs, count))

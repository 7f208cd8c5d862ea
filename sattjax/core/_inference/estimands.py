"""New estimands from the same weights: means over both arms, and ratios for fuzzy designs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array, add_up, namespace
from .._kernels.linalg import dot, ratio, root
from .._kernels.reductions import sum_of
from .._sample.sample import Status, unless, worst
from .drift_error import DriftError, drift_mixture
from .mixture import EffectDistribution
from .variance import SamplingUnits


class LinearEstimate(NamedTuple):
    """One weighted sum, of the outcome and of any take-up. Rows are in the caller's order."""

    #: One estimate and one set of influence values for each of the two.
    parts: Array
    influences: Array
    #: The outcome weights of the first.
    weight: Array
    #: The sampling weight of each row that is averaged over.
    members: Array
    #: The status of the weights.
    code: Array
    #: For an estimate that allows for drift: the error that each arm's drift adds, and how many
    #: times as much it bends past the cutoff.
    drift: tuple[DriftError, ...] = ()
    multiple: Array | float = 1.0

    @property
    def estimate(self) -> Array:
        """The effect: in a fuzzy design, that on the outcome over that on take-up."""
        return self.parts[0] / self._denominator

    @property
    def influence(self) -> Array:
        """Each row's first-order share of the effect's error."""
        if len(self.parts) == 1:
            return self.influences[0]
        return (self.influences[0] - self.estimate * self.influences[1]) / self.parts[1]

    @property
    def outcome_weight(self) -> Array:
        """The effect is the sum of these times the outcomes."""
        return self.weight / self._denominator

    @property
    def status(self) -> Array:
        """The weights' status, or a failure without members or without a first stage."""
        sound = (sum_of(self.members) > 0) & (self._denominator != 0)
        return worst(self.code, unless(sound, Status.EMPTY_ARM))

    @property
    def _denominator(self) -> Array | int:
        return self.parts[1] if len(self.parts) == 2 else 1

    def combination(self, factors: Sequence[Any]) -> "LinearEstimate":
        """The one estimate ``factors @ parts``. Its outcome weights are those of the first."""
        mix = namespace(self.parts).asarray(factors[: len(self.parts)], self.parts.dtype)
        return self._replace(
            parts=dot(mix[None], self.parts),
            influences=dot(mix[None], self.influences),
            drift=tuple(arm.combination(mix) for arm in self.drift),
        )

    def part(self, which: int) -> "LinearEstimate":
        """The effect of the rule itself, on the outcome (0) or on take-up (1)."""
        return self if len(self.parts) == 1 else self.combination([1 - which, which])

    def linearised(self) -> "LinearEstimate":
        """The effect as one estimate. A ratio has its error to first order."""
        if len(self.parts) == 1:
            return self
        linear = self.combination([1 / self.parts[1], -self.estimate / self.parts[1]])
        return linear._replace(parts=self.estimate[None], weight=self.outcome_weight)

    def times(self, factor: Array | float) -> "LinearEstimate":
        """A multiple of each part."""
        return self._replace(
            parts=factor * self.parts,
            influences=factor * self.influences,
            weight=factor * self.weight,
            drift=tuple(arm.times(factor) for arm in self.drift),
        )

    def plus(self, other: "LinearEstimate", *, other_arm: bool = False) -> "LinearEstimate":
        """The sum of two estimates. They share their model of any drift, unless arms differ."""
        pairs = zip(self.drift, other.drift, strict=True)
        return self._replace(
            parts=self.parts + other.parts,
            influences=self.influences + other.influences,
            weight=self.weight + other.weight,
            drift=self.drift + other.drift if other_arm else tuple(a.plus(b) for a, b in pairs),
        )

    def total_error(self, units: SamplingUnits, total: Array | None = None) -> tuple[Array, Array]:
        """The standard error with any drift, and the influence values scaled up to give it.

        ``total`` is that standard error, if it has been found already.
        """
        influence = self.influence
        sampling = units.std_error(influence)
        if not self.drift:
            return sampling, influence
        total = self.distribution(units).std_error(self.multiple) if total is None else total
        return total, influence * ratio(total, sampling)

    def distribution(self, units: SamplingUnits, dof: Array | None = None) -> EffectDistribution:
        """The effect's distribution, for an estimate that allows for drift."""
        covariance = units.covariance(self.influences)
        dof = units.dof(self.weight) if dof is None else dof
        return EffectDistribution.of(self.parts, covariance, dof, drift_mixture(self.drift))


def pool_arms(arms: list[LinearEstimate]) -> LinearEstimate:
    """The mean over the members of every arm. The noise in the arms' shares counts too."""
    if len(arms) == 1:
        return arms[0]
    members = arms[0].members + arms[1].members
    total = members.sum()
    shared = [(ratio(arm.members.sum(), total), arm) for arm in arms]
    parts = add_up(share * arm.parts for share, arm in shared)
    influences = add_up(
        share * arm.influences + (arm.parts - parts)[:, None] * ratio(arm.members, total)[None, :]
        for share, arm in shared
    )
    weight = add_up(share * arm.weight for share, arm in shared)
    drift = tuple(error.times(share) for share, arm in shared for error in arm.drift)
    code = worst(*(arm.code for arm in arms))
    return LinearEstimate(parts, influences, weight, members, code, drift, arms[0].multiple)


def invert_test(parts: Array, covariance: Array, critical: Array | float) -> Array:
    """The ends of the set of t at which ``parts[0] - t parts[1]`` is not significant.

    This is Anderson and Rubin's interval. It is the whole line if ``parts[1]`` is not significant.
    """
    xp, estimate, spread = namespace(parts), parts[0] / parts[1], critical**2 * covariance
    # As a quadratic in t less the estimate, which does not cancel where take-up is certain.
    contrast = xp.stack([xp.ones_like(estimate), -estimate])
    square, linear, constant = (
        parts[1] ** 2 - spread[1, 1],
        dot(spread[1], contrast),
        dot(contrast, dot(spread, contrast)),
    )
    side = xp.asarray([-1, 1], parts.dtype)
    ends = estimate + ratio(side * root(linear**2 + square * constant) - linear, square)
    return xp.where(square > 0, ends, side * np.inf)

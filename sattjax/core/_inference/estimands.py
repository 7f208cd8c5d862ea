"""New estimands from the same weights: means over both arms, and ratios for fuzzy designs."""

import functools
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, namespace
from .._kernels.linalg import dot, ratio, root
from .._sample.status import Status, unless, worst
from .mixture import EffectDistribution, Mixture
from .variance import SamplingUnits


class Measured(NamedTuple):
    """One weighted sum, of the outcome and of any take-up. Rows are in the caller's order."""

    #: One estimate and one set of influence values for each of the two.
    parts: Array
    influences: Array
    weight: Array
    #: The sampling weight of each row that is averaged over.
    members: Array
    #: The status of the weights.
    code: Array
    #: For an estimate that allows for drift: the distribution of the error that drift adds, how
    #: many times as much it bends past the cutoff, and for a group ``DriftError.loadings``.
    mixture: Mixture | None = None
    multiple: Array | float = 1.0
    loadings: Array | None = None

    @property
    def estimate(self) -> Array:
        """The effect: in a fuzzy design, that on the outcome over that on take-up."""
        return self.parts[0] / self._denominator

    @property
    def influence(self) -> Array:
        """Each row's first-order share of the effect's error."""
        return self._linearised(self.influences)

    @property
    def drift_influence(self) -> Array:
        """Independent shares of the error that drift may add; none if it is not allowed for."""
        return self.weight[:0] if self.loadings is None else self._linearised(self.loadings)

    def _linearised(self, errors: Array) -> Array:
        if len(errors) == 1:
            return errors[0]
        return (errors[0] - self.estimate * errors[1]) / self._denominator

    @property
    def outcome_weight(self) -> Array:
        """The effect is the sum of these times the outcomes."""
        return self.weight / self._denominator

    @property
    def status(self) -> Array:
        """That of the weights, or a failure without members or without a first stage."""
        sound = (self.members.sum() > 0) & (self._denominator != 0)
        return worst(self.code, unless(sound, Status.EMPTY_ARM))

    @property
    def _denominator(self) -> Array:
        return self.parts[1] if len(self.parts) == 2 else 1

    def part(self, which: int) -> "Measured":
        """The effect of the rule itself, on the outcome (0) or on take-up (1)."""
        pick = namespace(self.parts).eye(1, len(self.parts), which, dtype=self.parts.dtype)
        mixture = self.mixture and self.mixture.transformed(pick)
        one = slice(which, which + 1)
        return self._replace(
            parts=self.parts[one], influences=self.influences[one], mixture=mixture, loadings=None
        )

    def total_error(self, units: SamplingUnits) -> tuple[Array, Array]:
        """The standard error with any drift, and the influence values scaled up to give it."""
        influence = self.influence
        sampling = units.std_error(influence)
        if self.mixture is None:
            return sampling, influence
        total = self.robust(units).std_error(self.multiple)
        return total, influence * ratio(total, sampling)

    def robust(self, units: SamplingUnits) -> EffectDistribution:
        """With the drift, for an estimate that allows for it."""
        assert self.mixture is not None
        covariance, freedom = units.covariance(self.influences), units.freedom(self.weight)
        return EffectDistribution.of(self.parts, covariance, freedom, self.mixture)


def pool(arms: list[Measured]) -> Measured:
    """The mean over the members of every arm. The noise in the arms' shares counts too."""
    if len(arms) == 1:
        return arms[0]
    members = arms[0].members + arms[1].members
    xp, total = namespace(members), members.sum()
    shared = [(ratio(arm.members.sum(), total), arm) for arm in arms]
    parts = sum(share * arm.parts for share, arm in shared)
    influences = sum(
        share * arm.influences + (arm.parts - parts)[:, None] * ratio(arm.members, total)[None, :]
        for share, arm in shared
    )
    eye = xp.eye(len(arms[0].parts), dtype=members.dtype)
    mixtures = [arm.mixture.transformed(share * eye) for share, arm in shared if arm.mixture]
    mixture = functools.reduce(Mixture.plus, mixtures) if mixtures else None
    weight = sum(share * arm.weight for share, arm in shared)
    loadings = None
    if arms[0].loadings is not None:
        loadings = xp.concatenate([share * arm.loadings for share, arm in shared], axis=1)
    code = worst(*(arm.code for arm in arms))
    return Measured(parts, influences, weight, members, code, mixture, arms[0].multiple, loadings)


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

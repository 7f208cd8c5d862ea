"""What the pairs bootstrap keeps of a fitted model of the drift, and what one draw makes of it."""

from typing import NamedTuple

import numpy as np

from .._inference.drift_error import DriftDraws, DriftError, drift_mixture
from .._kernels.arrays import Array
from .._kernels.linalg import dot, solve_ridge
from .._regression import Knots
from .both_arms import BothArms
from .posterior import Drift
from .random_effects import RandomEffects
from .terms import DriftTerms


class FittedArm(NamedTuple):
    """One of the arms that the drift is fitted on."""

    shocks: RandomEffects | None
    #: The terms that have a prior, as combinations of the design's columns.
    shrunk: Array
    #: What its rows' weights are multiplied by, beside the controls'.
    precision: Array


class FittedDrift(NamedTuple):
    """What the draws take from the whole sample's model of the drift.

    Tau comes from the whole sample's posterior, since a resample would take its repeated rows for
    drift. The knots keep their places too, and the random effects their size.
    """

    terms: DriftTerms
    #: The knots of the spline of the residual.
    knots: Knots
    #: The free terms, as combinations of the design's columns.
    free: Array
    #: The controls and, in the model of both arms, the treated.
    arms: tuple[FittedArm, ...]
    #: For each tau, the ridge penalty on each term.
    penalties: Array
    errors: DriftDraws

    @classmethod
    def of(
        cls, drift: Drift | BothArms, error: DriftError, multiple: Array | float, outcome: int
    ) -> "FittedDrift":
        """``error`` is that of the mean effect, and ``outcome`` is 1 for a take-up."""
        free, fitted = drift.fitted_terms()
        first = fitted[0][0]
        return cls(
            terms=first.design.terms._replace(late=None, ranking=None),
            knots=first.design.regression.knots,
            free=free,
            arms=tuple(FittedArm(net.shocks, own, net.scale / first.scale) for net, own in fitted),
            penalties=1 / (first.scale * drift.posterior.ridges.variances),
            errors=DriftDraws.of(drift_mixture([error]), multiple, outcome),
        )

    def draw(self, key: Array, sign: Array, moments: list[Array], left: Array) -> Array:
        """Draw tau, fit the terms with it, and add a draw of the error that this fit leaves.

        ``moments`` holds each arm's Gram matrix of the terms and the outcome, net of the free
        terms. ``left`` holds the treated rows' means of those, net of the controls' free terms.
        """
        index, error = self.errors.draw(key, stream=(sign < 0).astype(np.int32))
        first, *others = (arm.precision * own for arm, own in zip(self.arms, moments, strict=True))
        net, penalty = sum(others, first), self.penalties[index % len(self.penalties)]
        return left[-1] - dot(left[:-1], solve_ridge(net[:-1, :-1], penalty, net[:-1, -1])) + error

"""What the pairs bootstrap keeps of a fitted model of the drift."""

from typing import NamedTuple

from .._inference.drift_error import DriftDraws, DriftError, drift_mixture
from .._kernels.arrays import Array
from .._regression import Knots
from .posterior import Drift
from .random_effects import RandomEffects
from .terms import DriftTerms


class FittedDrift(NamedTuple):
    """What the draws of the pairs bootstrap take from the whole sample's model of the drift."""

    terms: DriftTerms
    #: Those of the spline of the residual.
    knots: Knots
    shocks: RandomEffects | None
    #: As ``DriftDesign.free_and_shrunk`` gives them.
    free: Array
    shrunk: Array
    #: For each tau, the ridge penalty on each term.
    penalties: Array
    errors: DriftDraws

    @classmethod
    def of(
        cls, drift: Drift, error: DriftError, multiple: Array | float, outcome: int
    ) -> "FittedDrift":
        """``error`` is that of the mean effect, and ``outcome`` is 1 for a take-up."""
        net = drift.partialled
        free, shrunk = net.design.free_and_shrunk()
        variances = drift.posterior.ridges.variances[error.grid_point[:, outcome]]
        return cls(
            terms=net.design.terms._replace(late=None),
            knots=net.design.regression.knots,
            shocks=net.shocks,
            free=free,
            shrunk=shrunk,
            penalties=1 / (net.scale * variances),
            errors=DriftDraws.of(drift_mixture([error]), multiple, outcome),
        )

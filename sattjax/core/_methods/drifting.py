"""The two methods that allow for drift: the smooth one, less the drift that the controls show.

They are one engine, in ``_drift``, with two models. This file holds their records, and one draw
of their pairs bootstrap.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._drift.design import DriftDesign, Partialled
from .._drift.posterior import Drift
from .._drift.priors import ADAPTIVE_DRIFT, ROBUST_DRIFT
from .._drift.shocks import Shocks
from .._drift.terms import DriftTerms
from .._inference.drift_error import DriftDraws, DriftError, drift_mixture
from .._kernels.arrays import Array
from .._kernels.linalg import dot, mean
from .._kernels.ridges import solve_ridge
from .._matching.algorithm import Inputs
from .._regression.outcome import fit_controls, fit_model
from .._regression.spline import Knots
from .._sample.folds import SplitPlan, resample_counts
from .method import Drawn, Method, has_both_arms
from .smooth import SMOOTH


class FittedDrift(NamedTuple):
    """What the draws of the pairs bootstrap take from the whole sample's model of the drift."""

    terms: DriftTerms
    #: Those of the spline of the residual.
    knots: Knots
    shocks: Shocks | None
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


def _draw(_: Method, key: Array, inputs: Inputs, __: SplitPlan) -> Drawn:
    """Draw tau, refit on a resample with that tau, and add the drift that the fit leaves.

    Tau comes from the whole sample's posterior, since a resample would take its repeated rows for
    drift. The knots keep their places too, and the shocks their size. ``tiled.py`` gives the same
    draws faster, so this one runs only with fixed effects.
    """
    sample, drift = inputs.sample, inputs.drift
    index, error = drift.errors.draw(key, stream=(sample.sign < 0).astype(np.int32))
    resample = sample.reweighted(resample_counts(key, sample))
    model = fit_model(resample, functools.partial(fit_controls, knots=drift.knots))
    design = DriftDesign.with_terms(resample, model.regression, drift.terms, ())
    net = Partialled.of(design, model, drift.shocks)
    moments, penalty = net.moments / net.scale, drift.penalties[index % len(drift.penalties)]
    left = net.outcome - dot(solve_ridge(moments[:-1, :-1], penalty, moments[:-1, -1]), net.terms)
    found = mean(model.error + design.values(left[None])[0], resample.rows.treated_weight)
    return Drawn(found + error, has_both_arms(resample), resample.rows.treated_weight.sum())


ROBUST = SMOOTH._replace(
    title="spline control function, allowing for drift", drift=ROBUST_DRIFT, draw=_draw
)
ADAPTIVE = ROBUST._replace(
    title="adaptive control function, allowing for drift", drift=ADAPTIVE_DRIFT
)

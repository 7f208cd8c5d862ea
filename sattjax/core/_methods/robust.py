"""The robust estimator: the smooth one, less the drift that the controls lead one to expect.

Its five steps are in ``_inference``, as docs/robust.md lists them. In ``_stages.py``, ``Side.of``
runs steps 1 to 3, ``Side.weigh`` step 4, and ``Side.measure`` gathers what step 5 needs. This
file holds the method's record, and its draw of the pairs bootstrap.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._inference.drift import partialled_moments
from .._inference.drift_draws import DriftDraws
from .._inference.drift_terms import DriftTerms
from .._kernels.arrays import Array
from .._kernels.linalg import mean
from .._kernels.ridges import solve_ridge
from .._regression.outcome import fit_controls, fit_model
from .._regression.spline import Knots
from .._sample.folds import SplitPlan, resample_counts
from .._sample.sample import Sample
from .._tuned.robust import estimate_by_intervals
from .method import Drawn, Method, at_once, has_both_arms
from .smooth import smooth_weights

#: ``Side.weigh`` takes the drift out of these weights, by the model in ``_inference/drift.py``.
ROBUST = Method("spline control function, allowing for drift", at_once(smooth_weights), robust=True)


class FittedDrift(NamedTuple):
    """What the draws of the pairs bootstrap take from the whole sample's model of the drift."""

    terms: DriftTerms
    #: Those of the spline of the residual.
    knots: Knots
    #: For each tau, the ridge penalty on each term.
    penalties: Array
    errors: DriftDraws


def robust_draw(key: Array, sample: Sample, drift: FittedDrift, plan: SplitPlan) -> Drawn:
    """Draw tau, refit on a resample with that tau, and add the drift that the fit leaves.

    Tau comes from the whole sample's posterior, since a resample would take its repeated rows for
    drift. The knots keep their places too.
    """
    index, error = drift.errors.draw(key, stream=(sample.sign < 0).astype(np.int32))
    resample = sample.reweighted(resample_counts(key, sample))
    terms, penalty = drift.terms, drift.penalties[index]
    if plan.shortcuts.native and sample.factors is None:
        found = estimate_by_intervals(
            resample, drift.knots, terms.hinges, terms.under_rule, penalty
        )
    else:
        found = estimate_at(resample, drift.knots, terms, penalty)
    return Drawn(found + error, has_both_arms(resample), resample.rows.treated_weight.sum())


def estimate_at(sample: Sample, knots: Knots, terms: DriftTerms, penalty: Array) -> Array:
    """The robust estimate at one tau, which sets this penalty on each term."""
    model = fit_model(sample, functools.partial(fit_controls, knots=knots))
    moments = partialled_moments(model.regression, terms, [model.error])
    curve = terms.curves(solve_ridge(moments[:-1, :-1], penalty, moments[:-1, -1])[None])
    return mean(model.error - model.regression.errors(curve)[0], sample.rows.treated_weight)

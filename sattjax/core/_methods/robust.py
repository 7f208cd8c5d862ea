"""The robust estimator: the smooth one, less the drift that the controls lead one to expect."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._inference.drift import partialled_moments
from .._inference.drift_draws import DriftDraws
from .._inference.drift_terms import DriftTerms
from .._kernels.arrays import Array
from .._kernels.linalg import mean
from .._regression.outcome import fit_model
from .._sample.folds import resample_counts
from .._sample.sample import Sample
from .method import Drawn, Method, at_once, has_both_arms
from .smooth import smooth_weights

#: ``Side.weigh`` takes the drift out of these weights, by the model in ``_inference/drift.py``.
ROBUST = Method("spline control function, allowing for drift", at_once(smooth_weights), robust=True)


class FittedDrift(NamedTuple):
    """What the draws of the pairs bootstrap take from the whole sample's model of the drift."""

    terms: DriftTerms
    #: For each tau, the ridge penalty on each term.
    penalties: Array
    errors: DriftDraws


def robust_draw(key: Array, sample: Sample, drift: FittedDrift) -> Drawn:
    """Draw tau, refit on a resample with that tau, and add the drift that the fit leaves.

    Tau comes from the whole sample's posterior. A resample would take its repeated rows for
    drift, and so overstate it.
    """
    index, error = drift.errors.draw(key, stream=(sample.sign < 0).astype(np.int32))
    resample = sample.reweighted(resample_counts(key, sample))
    model = fit_model(resample)
    moments = partialled_moments(model.regression, drift.terms, [model.error])
    gram, products = moments[:-1, :-1], moments[:-1, -1]
    # The floor keeps the matrix definite where its rounding exceeds a small penalty.
    floor = 4 * np.finfo(gram.dtype).eps * gram.trace()
    penalty = jnp.diag(jnp.maximum(drift.penalties[index], floor))
    curve = drift.terms.curves(jnp.linalg.solve(gram + penalty, products)[None])
    estimate = mean(model.error - model.regression.errors(curve)[0], resample.rows.target)
    return Drawn(estimate + error, has_both_arms(resample), resample.rows.target.sum())

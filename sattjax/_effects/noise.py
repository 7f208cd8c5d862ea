"""Wild-bootstrap draws of the error in the treated rows' matched differences.

The error has three sources: a treated row's own noise; the controls' noise, which
reaches many rows at once through shared matches and beta; and the error in gamma.
The last two are put into the outcome and passed through the estimator itself.
"""

import jax
import numpy as np

from .._estimation.analysis import Analysis
from .._runtime import padding
from .._runtime.compiling import compiled
from ..core._kernels.linalg import dot
from ..core._matching.tallies import weighted_differences
from ..core._regression.outcome import fit_controls, fit_score
from ..core._sample.preparing import Sample

_TOGETHER = 12


def draw_errors(
    analysis: Analysis, places: np.ndarray, own: np.ndarray, draws: int, seed: int
) -> np.ndarray:
    """Shape (draws, rows), for the treated rows stored at ``places`` with errors ``own``."""
    workspace, generator = analysis.workspace, np.random.default_rng([seed, 1])
    sample, model, study = workspace.sample, workspace.model, analysis.study
    z, control = workspace.centred_z(), np.asarray(sample.rows.control)
    unit = np.arange(len(z)) if sample.clusters is None else np.asarray(sample.clusters.label)
    lead = workspace.store(analysis.result.match_weight)[places]
    errors = np.empty((draws + -draws % _TOGETHER, len(places)), np.float32)
    for start in range(0, draws, _TOGETHER):
        flips = generator.integers(
            2, size=(_TOGETHER, study.scored.n_clusters or study.scored.n), dtype=np.int8
        )
        signs = (2 * flips - 1).take(unit, axis=1, mode="clip")
        gamma_error = (signs * model.score_noise * workspace.share) @ z @ model.score.inverse
        outcomes = signs * np.where(control, model.noise, 0) + model.slope * (gamma_error @ z.T)
        if workspace.method == "matching":
            outcomes = np.asarray(_anchored(sample, outcomes))
            shared = (
                workspace.mean_by_row(_matched, padding.pad(outcomes.T, len(z)))[places].T / lead
            )
        else:
            shared = np.asarray(_smoothed(sample, outcomes))[:, places]
        errors[start : start + _TOGETHER] = shared + signs[:, places] * own
    return errors[:draws]


_matched = compiled("capacity", small="hot")(weighted_differences)


@compiled()
def _anchored(sample: Sample, outcomes: jax.Array) -> jax.Array:
    fit, x = fit_controls(sample, fit_score(sample)[1]), sample.rows.x
    return jax.vmap(
        lambda y: y - dot(x, dot(fit.inverse, fit.total(fit.weight * y))[: x.shape[1]])
    )(outcomes)


@compiled()
def _smoothed(sample: Sample, outcomes: jax.Array) -> jax.Array:
    fit = fit_controls(sample, fit_score(sample)[1])
    return jax.vmap(lambda y: y - fit.times(dot(fit.inverse, fit.total(fit.weight * y))))(outcomes)

"""Wild-bootstrap draws of the error in the treated rows' matched differences.

The error has three sources: a treated row's own noise; the controls' noise, which
reaches many rows at once through shared matches and beta; and the error in gamma.
The last two are put into the outcome and passed through the estimator itself.
"""

import numpy as np

from .._estimation.analysis import Analysis


def draw_errors(
    analysis: Analysis, places: np.ndarray, own: np.ndarray, draws: int, seed: int
) -> np.ndarray:
    """Shape (draws, rows), for the treated rows stored at ``places`` with errors ``own``."""
    workspace, generator = analysis.workspace, np.random.default_rng([seed, 1])
    sample, model, study = workspace.sample, workspace.model, analysis.study
    z, control = workspace.centred_z(), sample.rows.control
    unit = np.arange(workspace.size) if sample.clusters is None else sample.clusters.label
    compared, share = workspace.store(analysis.result.match_weight), workspace.score_share
    together = min(max(3_000_000 // workspace.size, 4), draws)
    errors = np.empty((draws, len(places)), np.float32)
    for start in range(0, draws, together):
        size = min(together, draws - start), study.scored.n_clusters or study.scored.n
        signs = (2 * (generator.random(size) < 0.5) - 1.0).take(unit, axis=1, mode="clip")
        gamma_error = (signs * model.score_noise * share) @ z.T @ model.score.inverse
        outcomes = signs * np.where(control, model.noise, 0) + model.slope * (gamma_error @ z)
        shared = workspace.method.differences(model, outcomes, workspace.splits, compared)
        errors[start : start + together] = shared[:, places] + signs[:, places] * own
    return errors

"""Wild-bootstrap draws of the error in the treated rows' matched differences.

The error has three sources: a treated row's own noise; the controls' noise, which
reaches many rows at once through shared matches and beta; and the error in gamma.
The last two are put into the outcome and passed through the estimator itself. Where
drift is allowed for it is a fourth source, and a draw of what the estimator misses of it is added.
"""

import numpy as np

from .._estimation.analysis import Analysis, Comparison
from .._estimation.workspace import Workspace
from ..core._stages import Units
from .drift import DriftCoefficients, DriftingArm


def own_errors(analysis: Analysis) -> np.ndarray:
    """Each averaged row's effect plus its own noise, by the other arm's regression."""
    arms = zip(analysis.workspaces, analysis.result.comparisons, strict=True)
    return np.asarray(sum(w.study.sign * c.counted * w.restore(w.model.error) for w, c in arms))


def draw_errors(
    analysis: Analysis,
    rows: np.ndarray,
    own: np.ndarray,
    draws: int,
    seed: int,
    drifting: list[DriftingArm] | None = None,
) -> np.ndarray:
    """Shape (draws, rows), for these matched rows, which have the errors ``own``."""
    first, generator = analysis.workspace, np.random.default_rng([seed, 1])
    # Signs are drawn in canonical order, so that the order of the user's rows does not matter.
    stored = Units.stored(first.sample)
    labels = [np.arange(first.size) if stored.label is None else stored.label]
    # Two ways each give a sign. Their sum counts a row's own noise twice, which errs wide.
    units = [
        first.sample.restore(way) for way in (labels if stored.ways is None else stored.ways[:2])
    ]
    arms = list(zip(analysis.workspaces, analysis.result.comparisons, strict=True))
    drifts = [(arm, arm.draw_drifts(draws, generator)) for arm in drifting or ()]
    together = min(max(3_000_000 // first.size, 4), draws)
    errors = np.empty((draws, len(rows)), np.float32)
    for start in range(0, draws, together):
        flips = generator.random((min(together, draws - start), len(units), stored.size)) < 0.5
        signs = np.sum(
            [
                (2.0 * flips[:, i] - 1).take(unit, axis=1, mode="clip")
                for i, unit in enumerate(units)
            ],
            0,
        )
        if drifts:
            these = slice(start, start + together)
            parts = [_robust_shared(arm, drawn.part(these), signs) for arm, drawn in drifts]
        else:
            parts = [_shared(*arm, signs) for arm in arms]
        shared = sum(part[:, rows] for part in parts)
        errors[start : start + together] = shared + signs[:, rows] * own
    return errors


def _shared(workspace: Workspace, comparison: Comparison, signs: np.ndarray) -> np.ndarray:
    """What the other arm's noise and the error in gamma do to one arm's differences."""
    outcomes, compared = _noisy_outcomes(workspace, signs), workspace.store(comparison.match_weight)
    found = workspace.method.differences(workspace.model, outcomes, workspace.splits, compared)
    return np.asarray(workspace.study.sign * comparison.counted * workspace.restore(found))


def _robust_shared(arm: DriftingArm, drifts: DriftCoefficients, signs: np.ndarray) -> np.ndarray:
    """The same under the robust method, with a draw of the drift for each set of signs."""
    workspace = arm.workspace
    found = arm.differences(_noisy_outcomes(workspace, signs)) + arm.drift_errors(drifts)
    found *= workspace.sample.rows.target > 0
    return np.asarray(workspace.study.sign * workspace.restore(found))


def _noisy_outcomes(workspace: Workspace, signs: np.ndarray) -> np.ndarray:
    """Outcomes that hold only the other arm's noise and the error in gamma, under these signs."""
    sample, model, z = workspace.sample, workspace.model, workspace.centred_z()
    signs = signs[:, sample.order]
    shocks = signs * model.score_noise
    score_error = (shocks * workspace.score_share) @ z.T @ model.score.inverse @ z
    if sample.factors is not None:
        score_error += sample.factors.spread(sample.factors.solve(sample.rows.weight, shocks))
    noise = signs * np.where(sample.rows.control, model.noise, 0)
    return np.asarray(noise + model.slope * score_error)

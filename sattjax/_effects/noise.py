"""Wild-bootstrap draws of the error in the treated rows' matched differences.

The error has three sources: a treated row's own noise; the controls' noise, which
reaches many rows at once through shared matches and beta; and the error in gamma.
The last two are put into the outcome and passed through the estimator itself. Where
drift is allowed for, a draw of what the estimator misses of it is added.
"""

from collections.abc import Callable

import numpy as np

from .._estimation.analysis import Analysis, Comparison
from .._estimation.workspace import Workspace
from .._runtime import threads
from ..core._stages import SamplingUnits
from .robust.drift import DriftCoefficients, DriftingArm

#: From the numbers of some draws and their signs: one arm's shared errors, at every used row.
ErrorSource = Callable[[slice, np.ndarray], np.ndarray]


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
    stored = SamplingUnits.stored(first.sample)
    labels = [np.arange(first.size) if stored.label is None else stored.label]
    # Two ways each give a sign. Their sum counts a row's own noise twice, which errs wide.
    units = [
        first.sample.restore(way) for way in (labels if stored.ways is None else stored.ways[:2])
    ]
    if drifting is None:
        arms = zip(analysis.workspaces, analysis.result.comparisons, strict=True)
        sources = [_shared_errors(*arm) for arm in arms]
    else:
        sources = [_robust_errors(arm, arm.draw_drifts(draws, generator)) for arm in drifting]
    together = min(max(3_000_000 // first.size, 4), draws)
    errors = np.empty((draws, len(rows)), np.float32)

    def flip(start: int) -> tuple[slice, np.ndarray]:
        shape = min(together, draws - start), len(units), stored.size
        return slice(start, start + together), generator.random(shape) < 0.5

    def fill(flipped: tuple[slice, np.ndarray]) -> None:
        these, flips = flipped
        signs = np.full((len(flips), len(units[0])), -float(len(units)))
        for way, unit in enumerate(units):
            signs += 2.0 * flips[:, way].take(unit, axis=1, mode="clip")
        shared = sum(source(these, signs).take(rows, axis=1) for source in sources)
        errors[these] = shared + signs.take(rows, axis=1) * own

    list(threads.in_order(fill, map(flip, range(0, draws, together)), first.threads))
    return errors


def _shared_errors(workspace: Workspace, comparison: Comparison) -> ErrorSource:
    """What the other arm's noise and the error in gamma do to one arm's differences."""
    compared = workspace.store(comparison.match_weight)
    factor = workspace.study.sign * comparison.counted

    def errors(_: slice, signs: np.ndarray) -> np.ndarray:
        outcomes = _noisy_outcomes(workspace, signs)
        found = workspace.method.differences(workspace.model, outcomes, workspace.splits, compared)
        return np.asarray(factor * workspace.restore(found))

    return errors


def _robust_errors(arm: DriftingArm, drifts: DriftCoefficients) -> ErrorSource:
    """The same under the robust method, with a draw of the drift for each set of signs."""
    workspace = arm.workspace
    factor = workspace.study.sign * (workspace.sample.rows.treated_weight > 0)

    def errors(draws: slice, signs: np.ndarray) -> np.ndarray:
        sampling = arm.differences(_noisy_outcomes(workspace, signs))
        return workspace.restore(factor * (sampling + arm.drift_errors(drifts.part(draws))))

    return errors


def _noisy_outcomes(workspace: Workspace, signs: np.ndarray) -> np.ndarray:
    """Outcomes that hold only the other arm's noise and the error in gamma, under these signs."""
    sample, model, z = workspace.sample, workspace.model, workspace.centred_z()
    signs = signs.take(sample.order, axis=1)
    shocks = signs * model.corrected_residual
    score_error = (shocks * workspace.score_share) @ z.T @ model.score.inverse @ z
    if sample.factors is not None:
        score_error += sample.factors.spread(sample.factors.solve(sample.rows.weight, shocks))
    noise = signs * np.where(sample.rows.control, model.corrected_error, 0)
    return np.asarray(noise + model.slope * score_error)

"""Whether predicted effects hold up on rows that the learner never saw.

This is the sorted group effects of Chernozhukov, Demirer, Duflo and Fernández-Val (2018). The
data are halved, controls included, since matched differences share their controls' noise. One
half trains the learner, and the other measures effects as a fit of its own would.

Holding rows out cannot tell drift from an effect, since both halves have the same drift, and the
learner chose its direction after seeing it. So the robust test allows for the steepest slope that
drift could give a prediction of that shape, however it was chosen.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .._estimation.analysis import Analysis, merge_arms
from .._estimation.contrasts import Contrast, contrast
from .._estimation.groups import measure_under
from .._estimation.workspace import Workspace
from ..core._stages import NORMAL_WIDTH, Measured, SamplingUnits
from .drift import DriftingArm, steepest_slopes
from .learner import Learner, Training

_GROUPS = 5
_FEWEST_ROWS = 30


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What the held-out half says."""

    #: The slope of measured effects on predicted ones, and the one-sided p-value that it is zero.
    slope: Contrast
    p_value: float
    #: For each fifth of the predictions: the measured effect, the mean prediction, and the rows.
    groups: list[Contrast]
    predicted: list[float]
    sizes: list[int]


class _Half(NamedTuple):
    """A random half of the rows or clusters, fitted on its own."""

    workspaces: list[Workspace]
    #: Each used row's effect plus noise, and NaN outside this half's averaged rows.
    difference: np.ndarray
    drifting: list[DriftingArm] | None = None

    @classmethod
    def of(cls, analysis: Analysis, seed: int, which: int, traits: np.ndarray | None) -> "_Half":
        workspaces = _halve(analysis, seed, which)
        if traits is None:
            return cls(workspaces, merge_arms([_differences(w) for w in workspaces]))
        arms = [DriftingArm.of(workspace, traits) for workspace in workspaces]
        difference = merge_arms([arm.effects() for arm in arms])
        return cls([arm.workspace for arm in arms], difference, arms)


def validate(
    analysis: Analysis,
    learner: Learner,
    training: Training,
    rows: np.ndarray,
    seed: int,
    traits: np.ndarray | None,
) -> Verdict:
    """``training`` holds these used rows. ``traits`` is None unless drift is allowed for."""
    try:
        first, second = (_Half.of(analysis, seed, which, traits) for which in (0, 1))
    except DataError as error:
        raise DataError(f"validate() halves the data, which leaves too few. {error}") from None
    target, tested = first.difference[rows], second.difference[rows]
    trained, tested = ~np.isnan(target), ~np.isnan(tested)
    if min(trained.sum(), tested.sum()) < _FEWEST_ROWS:
        raise DataError(
            f"validate() halves the data, and needs {_FEWEST_ROWS} matched rows in each half. "
            "Use effect_by for a few groups instead."
        )
    half, target = Training(*(part[trained] for part in training)), target[trained]
    centre, scale = np.average(target, weights=half.weight), target.std() or 1.0
    fitted = learner.fit(
        half._replace(weight=half.weight / half.weight.mean()), (target - centre) / scale
    )[0]
    blocks = np.array_split(training.features[tested], -(-tested.sum() // 4096))
    predicted, held_out = np.zeros(analysis.study.n), np.zeros(analysis.study.n, bool)
    held_out[rows[tested]] = True
    predicted[rows[tested]] = centre + scale * np.concatenate(
        [fitted.predict(b).mean(axis=0) for b in blocks]
    )
    flat = bool(np.ptp(predicted[held_out]) < 1e-9 * scale)
    return _judge(analysis, second, predicted, held_out, seed, flat=flat)


def _halve(analysis: Analysis, seed: int, which: int) -> list[Workspace]:
    """Each arm's workspace on a random half of the rows or clusters, dealt in canonical order."""
    sample, units = analysis.workspace.sample, SamplingUnits.stored(analysis.workspace.sample)
    label = np.arange(units.size) if units.label is None else units.label
    label = label if units.ways is None else min(units.ways[:2], key=np.max)
    # Neighbours in that order are alike, so one of each two goes to each half.
    coins = np.random.default_rng([seed, 4]).integers(2, size=label.max() // 2 + 1)
    chosen = sample.restore((coins[label // 2] ^ (label & 1)) == which)
    return [
        w.with_sample(w.sample.reweighted(chosen[w.sample.order]).comparable())
        for w in analysis.workspaces
    ]


def _differences(workspace: Workspace) -> np.ndarray:
    weighed = workspace.weigh()
    matched = (workspace.sample.rows.treated_weight > 0) & (weighed.compared[0] != 0)
    return workspace.restore(np.where(matched, workspace.study.sign * weighed.difference, np.nan))


def _judge(
    analysis: Analysis,
    half: _Half,
    predicted: np.ndarray,
    held_out: np.ndarray,
    seed: int,
    *,
    flat: bool,
) -> Verdict:
    from scipy.special import stdtr

    study, units = analysis.study, analysis.units
    edges = np.quantile(predicted[held_out], np.arange(1, _GROUPS) / _GROUPS)
    codes = np.searchsorted(edges, predicted) * (not flat)
    groups = [held_out & (codes == code) for code in np.unique(codes[held_out])]
    # A mean tilted towards high predictions, less the plain mean, is a covariance.
    tilt = held_out * (1.0 if flat else predicted - predicted[held_out].min())
    arms = half.drifting
    larger = [()] * len(half.workspaces) if arms is None else [(arm.larger,) for arm in arms]
    plain, tilted, *measured = measure_under(half.workspaces, [held_out, tilt, *groups], larger)
    slope, p_value = Contrast("slope", np.nan, np.nan, np.nan), 1.0
    if not flat:
        high, low = (
            _with_prediction(part, analysis.workspace.padded(predicted)) for part in (tilted, plain)
        )
        difference = high._replace(
            drift=(),
            parts=high.parts - low.parts,
            influences=high.influences - low.influences,
            weight=high.weight - low.weight,
        )
        found = contrast("slope", difference, units)
        slope = Contrast("slope", found.estimate, found.std_error, found.degrees_of_freedom)
        p_value = float(stdtr(slope.degrees_of_freedom, -slope.estimate / slope.std_error))
        if half.drifting is not None:
            steepest = steepest_slopes(half.drifting, held_out, predicted, seed)
            slope, p_value = _allow(slope, steepest)
    fifths = [
        contrast(i, found, units, study.count_units(members) - 1)
        for i, (members, found) in enumerate(zip(groups, measured, strict=True), start=1)
    ]
    if half.drifting is not None:  # A model keeps no mixtures, so the intervals are symmetric.
        fifths = [Contrast(each.term, each.estimate, each.std_error, np.inf) for each in fifths]
    return Verdict(
        slope,
        p_value,
        fifths,
        [float(np.average(predicted, weights=study.weight * members)) for members in groups],
        [int(members.sum()) for members in groups],
    )


def _allow(slope: Contrast, steepest: np.ndarray) -> tuple[Contrast, float]:
    """The slope and its p-value, given draws of the steepest slope that drift alone could give."""
    from scipy.optimize import brentq
    from scipy.special import stdtr

    def chance_above(value: float) -> float:
        """That drift and sampling noise together reach this slope."""
        return float(stdtr(slope.degrees_of_freedom, (steepest - value) / slope.std_error).mean())

    if not slope.std_error > 0:
        return slope, np.nan
    reach = brentq(
        lambda value: chance_above(value) - 0.025, 0, steepest.max() + 20 * slope.std_error
    )
    widened = Contrast(slope.term, slope.estimate, 2 * float(reach) / NORMAL_WIDTH, np.inf)
    return widened, chance_above(slope.estimate)


def _with_prediction(found: Measured, predicted: np.ndarray) -> Measured:
    """Beside the mean effect, the same mean of the predictions, which the slope divides by."""
    share = found.members / found.members.sum()
    mean = share @ predicted
    influences = np.vstack([found.influences, share * (predicted - mean)])
    return found._replace(parts=np.append(found.parts, mean), influences=influences)

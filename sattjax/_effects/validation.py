"""Whether predicted effects hold up on rows that the learner never saw.

This is the sorted group effects of Chernozhukov, Demirer, Duflo and Fernández-Val (2018). The
data are halved, controls included, since matched differences share their controls' noise. One
half trains the learner, and the other measures effects as a fit of its own would.
"""

import dataclasses

import numpy as np

from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast, contrast
from .._estimation.groups.measuring import measure_bands
from .._estimation.workspace import Workspace
from ..core._stages import Measured, Units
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


def validate(
    analysis: Analysis, learner: Learner, training: Training, rows: np.ndarray, seed: int
) -> Verdict:
    """``training`` holds these used rows."""
    first, second = (_half(analysis, seed, which) for which in (0, 1))
    target, tested = (
        np.fmax.reduce([_differences(w) for w in half])[rows] for half in (first, second)
    )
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
    return _judge(
        analysis, second, predicted, held_out, flat=bool(np.ptp(predicted[held_out]) < 1e-9 * scale)
    )


def _half(analysis: Analysis, seed: int, which: int) -> list[Workspace]:
    """Each arm's workspace on a random half of the rows or clusters, dealt in canonical order."""
    sample, units = analysis.workspace.sample, Units.stored(analysis.workspace.sample)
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
    try:
        weighed = workspace.weigh()
    except DataError as error:
        raise DataError(f"validate() halves the data, which leaves too few. {error}") from None
    matched = (workspace.sample.rows.target > 0) & (weighed.compared[0] != 0)
    return workspace.restore(np.where(matched, workspace.study.sign * weighed.difference, np.nan))


def _judge(
    analysis: Analysis,
    half: list[Workspace],
    predicted: np.ndarray,
    held_out: np.ndarray,
    flat: bool,
) -> Verdict:
    from scipy.special import stdtr

    study, units = analysis.study, analysis.units
    edges = np.quantile(predicted[held_out], np.arange(1, _GROUPS) / _GROUPS)
    codes = np.searchsorted(edges, predicted) * (not flat)
    groups = [held_out & (codes == code) for code in np.unique(codes[held_out])]
    # A mean tilted towards high predictions, less the plain mean, is a covariance.
    tilt = held_out * (1.0 if flat else predicted - predicted[held_out].min())
    plain, tilted, *measured = measure_bands(half, [held_out, tilt, *groups])
    slope, p_value = Contrast("slope", np.nan, np.nan, np.nan), 1.0
    if not flat:
        high, low = (
            _with_prediction(part, analysis.workspace.padded(predicted)) for part in (tilted, plain)
        )
        gap = high._replace(
            parts=high.parts - low.parts,
            influences=high.influences - low.influences,
            weight=high.weight - low.weight,
        )
        found = contrast("slope", gap, units)
        slope = Contrast("slope", found.estimate, found.std_error, found.degrees_of_freedom)
        p_value = float(stdtr(slope.degrees_of_freedom, -slope.estimate / slope.std_error))
    pairs = enumerate(zip(groups, measured, strict=True), start=1)
    return Verdict(
        slope,
        p_value,
        [
            contrast(i, found, units, study.count_units(members) - 1)
            for i, (members, found) in pairs
        ],
        [float(np.average(predicted, weights=study.weight * members)) for members in groups],
        [int(members.sum()) for members in groups],
    )


def _with_prediction(found: Measured, predicted: np.ndarray) -> Measured:
    """Beside the mean effect, the same mean of the predictions, which the slope divides by."""
    share = found.members / found.members.sum()
    mean = share @ predicted
    influences = np.vstack([found.influences, share * (predicted - mean)])
    return found._replace(parts=np.append(found.parts, mean), influences=influences)

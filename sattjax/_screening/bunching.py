"""A test for rows that sorted themselves around the cutoff."""

import math
from typing import NamedTuple

import numpy as np

#: The test needs this many rows within its window.
_FEWEST_ROWS = 20
#: The false cutoffs that the jump is compared with, as quantiles of the score.
_FALSE_CUTOFFS = np.linspace(0.05, 0.95, 19)
#: The jump stands out if its z statistic is this many times the upper quartile of theirs.
_STANDS_OUT = 1.75
#: With the largest heap levelled, its z statistic must still exceed this, and that quartile.
_WITHOUT_HEAP = 2.0


class _Window(NamedTuple):
    """How far the test reaches on each side: a whole number of the score's typical steps."""

    steps: float
    width: float


def bunching(
    margin: np.ndarray, treated: np.ndarray, weight: np.ndarray, clusters: np.ndarray | None
) -> tuple[float, float]:
    """The ratio of the score's densities on the two sides of the cutoff, and its p-value.

    The densities are local linear estimates, after McCrary (2008). The boundary is put midway
    between the arms and the window is a whole number of steps, so that a score on a grid is
    treated alike on both sides.
    """
    ordered, n_controls = np.sort(margin), int(np.sum(~treated))
    boundary = ordered[n_controls - 1 : n_controls + 1].mean()
    ratio, z = _jump(margin, boundary, _window(ordered, n_controls), weight, clusters)
    return ratio, math.erfc(z / math.sqrt(2))


def stands_out(
    margin: np.ndarray, treated: np.ndarray, weight: np.ndarray, clusters: np.ndarray | None
) -> bool:
    """Whether the jump at the cutoff is more than heaps in the score explain.

    It must exceed the jumps at false cutoffs. It must also outlast the levelling of the largest
    heap nearby, as it does when rows are missing from the other side. A heap at the cutoff
    itself is not levelled, since that is where rows would steer to.
    """
    ordered, n_controls = np.sort(margin), int(np.sum(~treated))
    window = _window(ordered, n_controls)

    def jump(n_below: int, weight: np.ndarray = weight) -> tuple[float, float]:
        boundary = ordered[n_below - 1 : n_below + 1].mean()
        return _jump(margin, boundary, window, weight, clusters)

    # A false cutoff goes on each side of a quantile, which may be a heap.
    quantiles = ordered[(_FALSE_CUTOFFS * len(ordered)).astype(int)]
    places = {*ordered.searchsorted(quantiles, "left"), *ordered.searchsorted(quantiles, "right")}
    others = np.array([jump(place)[1] for place in places - {0, n_controls, len(ordered)}])
    others = others[~np.isnan(others)]
    usual = np.quantile(others, 0.75) if len(others) else 0
    ratio, z = jump(n_controls)
    if not z > _STANDS_OUT * usual:
        return False

    below, above = ordered[n_controls - 1 : n_controls + 1]
    near = ordered[np.abs(ordered - (below + above) / 2) < window.width]
    values, counts = np.unique(near, return_counts=True)
    heap = values[counts.argmax()]
    # Analysts move such a heap off the cutoff by a trifle, to settle which side it is on.
    if abs(heap) < 0.01 * (above - below):
        return True
    levelled = np.where(margin == heap, weight * np.median(counts) / counts.max(), weight)
    new_ratio, new_z = jump(n_controls, levelled)
    reversed_ = (ratio - 1) * (new_ratio - 1) < 0
    return bool(new_z > max(_WITHOUT_HEAP, usual) and not reversed_)


def _window(ordered: np.ndarray, n_controls: int) -> _Window:
    steps = np.diff(ordered)
    between_arms, steps[n_controls - 1] = steps[n_controls - 1], 0
    steps = steps[steps > 0]
    step = float(np.median(steps, overwrite_input=True)) if len(steps) else between_arms
    count = np.clip(np.round(1.5 * ordered.std() * len(ordered) ** -0.2 / step), 2, 2.0**53)
    return _Window(count, count * step)


def _jump(
    margin: np.ndarray,
    boundary: float,
    window: _Window,
    weight: np.ndarray,
    clusters: np.ndarray | None,
) -> tuple[float, float]:
    """The density above a boundary over that below it, and the size of the z statistic."""
    near = np.flatnonzero((margin > boundary - window.width) & (margin < boundary + window.width))
    if len(near) < _FEWEST_ROWS:
        return math.nan, math.nan
    position = (margin[near] - boundary) / window.width
    # The line 4 - 6 d, adjusted so that it removes a slope exactly on a grid of this size.
    tilt = 6 / (1 - window.steps**-2)
    kernel = weight[near] * (1 + tilt * (0.5 - np.abs(position)))
    signed = np.where(position > 0, kernel, -kernel)
    mean = signed.sum() / len(margin)
    if clusters is None:
        variance = signed @ signed - len(margin) * mean**2
    else:
        sizes = np.bincount(clusters)
        variance = np.sum((np.bincount(clusters[near], signed, len(sizes)) - sizes * mean) ** 2)
    above, below = kernel[position > 0].sum(), kernel[position <= 0].sum()
    ratio = float(above / below) if min(above, below) > 0 else math.nan
    return ratio, float(abs(signed.sum()) / np.sqrt(variance)) if variance > 0 else math.nan

"""Confidence sets that are not intervals.

A ratio's set holds the effects that a test does not reject. If the first stage may be zero, it
reaches to both infinities. But it may still leave out a stretch in between, and is then two rays.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core._kernels.arrays import Array

#: The ends of what lies between two rays, or None for any other set.
Stretch = tuple[float, float] | None
#: The effects at which the test is tried first, evenly by angle.
_ANGLES = np.linspace(-math.pi / 2, math.pi / 2, 41)


def excluded_stretch(p_value: Callable[[float], float], alpha: float, covariance: Array) -> Stretch:
    """The ends of the stretch that an unbounded set leaves out, if there is one.

    Args:
        p_value: Of the test that the effect is a given number.
        alpha: The level of that test.
        covariance: Of the ratio's two parts. It only spaces the search.
    """
    from scipy.optimize import brentq, minimize_scalar

    unit = math.sqrt(covariance[0, 0] / covariance[1, 1]) if covariance.diagonal().all() else 1.0

    def excess(angle: float) -> float:
        return p_value(unit * math.tan(angle)) - alpha

    tried = np.array([excess(angle) for angle in _ANGLES])
    if not min(tried[0], tried[-1]) >= 0:
        return None
    inside = 0.0
    if not excess(inside) < 0:  # The stretch may be narrow, and lie between two of the angles.
        lowest = int(np.argmin(tried))
        near = _ANGLES[max(lowest - 1, 0)], _ANGLES[min(lowest + 1, len(_ANGLES) - 1)]
        inside = minimize_scalar(excess, bounds=near, method="bounded").x
        if not excess(inside) < 0:
            return None
    held = _ANGLES[tried >= 0]
    below, above = held[held < inside].max(), held[held > inside].min()
    low, high = (unit * math.tan(brentq(excess, end, inside, xtol=1e-13)) for end in (below, above))
    return low, high

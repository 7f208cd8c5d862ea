"""Estimates and p-values as a summary prints them."""

import math
from typing import NamedTuple

import numpy as np

from ..._estimation.contrasts import Contrast
from ..._phrases import p_cell


def figures(
    estimate: float, std_error: float, interval: tuple[float, float], alpha: float, like: float = 0
) -> dict[str, str]:
    """The headline figures, to the third digit of the standard error or of ``like``."""
    scale = like or std_error
    places = 2 - int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 4
    form = f".{max(places, 0)}f" if -6 <= places <= 8 else ".6g"
    return {
        "Estimate": format(estimate, form),
        "Std. error": format(std_error, form),
        f"{100 * (1 - alpha):g}% interval": f"({interval[0]:{form}}, {interval[1]:{form}})",
    }


class ShownEstimate(NamedTuple):
    """A contrast with its interval, which is found once since a robust one takes a search."""

    contrast: Contrast
    interval: tuple[float, float]
    alpha: float

    @classmethod
    def of(cls, contrast: Contrast, alpha: float) -> "ShownEstimate":
        """With the interval that misses with chance ``alpha``."""
        return cls(contrast, contrast.confint(alpha), alpha)

    @property
    def width(self) -> float:
        """Of the interval."""
        return self.interval[1] - self.interval[0]

    def figures(self, like: float = 0) -> dict[str, str]:
        """The estimate, its standard error and its interval."""
        found = self.contrast
        return figures(found.estimate, found.std_error, self.interval, self.alpha, like)

    def row(self, name: str, like: float = 0) -> dict[str, str]:
        """A named row of a table, with the p-value."""
        return {"": name, **self.figures(like), "p-value": p_cell(self.contrast.p_value)}


def score_range(low: float, high: float) -> str:
    """Two scores, to the third digit of the distance between them."""
    if low == high:
        return f"{low:.6g}"
    places = max(2 - math.floor(math.log10(high - low)), 0)
    return " to ".join(f"{round(end, places) + 0.0:.12g}" for end in (low, high))

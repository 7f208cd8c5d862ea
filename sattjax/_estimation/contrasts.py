"""Intervals, p-values and tidy frames from an estimate and its standard error."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import check_alpha


def critical_value(alpha: float, degrees_of_freedom: ArrayLike) -> np.ndarray:
    """The two-sided point of Student's t."""
    from scipy.special import stdtrit

    return np.asarray(-stdtrit(np.asarray(degrees_of_freedom, float), check_alpha(alpha) / 2))


def tidy(
    terms: Sequence[Any],
    estimate: ArrayLike,
    std_error: ArrayLike,
    freedom: ArrayLike,
    alpha: float,
) -> pd.DataFrame:
    """One row for each term, in the columns of R's broom."""
    from scipy.special import stdtr

    value, error = np.atleast_1d(np.asarray(estimate, float), np.asarray(std_error, float))
    reach = critical_value(alpha, freedom) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = value / error
    return pd.DataFrame(
        {
            "term": terms,
            "estimate": value,
            "std.error": error,
            "statistic": statistic,
            "p.value": 2 * stdtr(np.asarray(freedom, float), -np.abs(statistic)),
            "conf.low": value - reach,
            "conf.high": value + reach,
        }
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Contrast:
    """A quantity that should be zero, from ``Fit.placebo`` or ``Fit.compare_constant``.

    Attributes:
        term: What was estimated.
        estimate: Its estimate.
        std_error: Its standard error.
        degrees_of_freedom: Of the t distribution behind the p-value and the interval.
    """

    term: str
    estimate: float
    std_error: float
    degrees_of_freedom: float

    @property
    def p_value(self) -> float:
        """The two-sided p-value against zero."""
        return float(self.tidy()["p.value"].iloc[0])

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval that misses with chance ``alpha``."""
        reach = float(critical_value(alpha, self.degrees_of_freedom)) * self.std_error
        return self.estimate - reach, self.estimate + reach

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same as a frame of one row."""
        return tidy([self.term], self.estimate, self.std_error, self.degrees_of_freedom, alpha)

    def __repr__(self) -> str:
        return (
            f"{self.term}: {self.estimate:.4g} (standard error {self.std_error:.3g}, "
            f"p = {self.p_value:.3g})"
        )

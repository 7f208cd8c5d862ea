"""Intervals, p-values and tidy frames from an estimate and what is known of its error."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import check_alpha
from .._runtime import blas
from ..core._inference.estimands import LinearEstimate, invert_test
from ..core._inference.mixture import NORMAL_WIDTH, EffectDistribution
from ..core._inference.variance import SamplingUnits
from ..core._kernels.arrays import Array
from .rays import Stretch, excluded_stretch

#: A first stage with a p-value below this is strong enough not to bound a difference's p-value.
_CLEAR = 1e-3


def critical_value(alpha: float, degrees_of_freedom: ArrayLike) -> np.ndarray:
    """The two-sided point of Student's t."""
    from scipy.special import stdtrit

    return np.asarray(-stdtrit(np.asarray(degrees_of_freedom, float), check_alpha(alpha) / 2))


class Distribution(Protocol):
    """How an estimate's interval and p-value are found."""

    def interval(self, alpha: float) -> Any:
        """The low and the high end."""

    def p_value(self) -> float:
        """The two-sided p-value against zero."""


class Student(NamedTuple):
    """The usual t interval."""

    centre: float
    std_error: float
    dof: float

    def interval(self, alpha: float) -> Any:
        """The low and the high end."""
        reach = critical_value(alpha, self.dof) * self.std_error
        return self.centre - reach, self.centre + reach

    def p_value(self, null: float = 0.0) -> float:
        """The two-sided p-value against an effect of ``null``."""
        from scipy.special import stdtr

        return float(2 * stdtr(self.dof, -abs(np.divide(self.centre - null, self.std_error))))


class Ratio(NamedTuple):
    """For a fuzzy design: the effects of the rule on the outcome and on take-up."""

    parts: Array
    covariance: Array
    dof: float

    def part(self, which: int) -> Student:
        """One of the two."""
        return Student(
            float(self.parts[which]), float(self.covariance[which, which] ** 0.5), self.dof
        )

    def effect_of_rule(self, term: str, which: int, factor: float = 1.0) -> "Contrast":
        """A multiple of the rule's effect on the outcome (0) or on take-up (1)."""
        centre, std_error, dof = self.part(which)
        return Contrast(term, factor * centre, abs(factor) * std_error, dof)

    def interval(self, alpha: float) -> Any:
        """The effects that the test of Anderson and Rubin does not reject."""
        return invert_test(self.parts, self.covariance, critical_value(alpha, self.dof))

    def p_value(self, null: float = 0.0) -> float:
        """The p-value that the rule moves the outcome by ``null`` times as much as take-up."""
        factors = np.array([1, -null])
        error = float(factors @ self.covariance @ factors) ** 0.5
        return Student(float(factors @ self.parts), error, self.dof).p_value()

    def excluded(self, alpha: float) -> Stretch:
        """What an unbounded set leaves out."""
        return excluded_stretch(self.p_value, alpha, self.covariance)


class Drifting(NamedTuple):
    """Allows for ``multiple`` times the usual drift past the cutoff."""

    distribution: EffectDistribution
    multiple: float
    #: The 95% interval, if it has been found already.
    interval_95: Any = None

    def effect_of_rule(self, term: str, which: int, factor: float = 1.0) -> "Contrast":
        """In a fuzzy design, a multiple of the rule's effect on the outcome (0) or take-up (1)."""
        part = self.distribution.combination(factor * np.eye(2)[which])
        return drifting(term, part, self.multiple)

    def interval(self, alpha: float) -> Any:
        """The low and the high end."""
        if alpha == 0.05 and self.interval_95 is not None:
            return self.interval_95
        with blas.one_blas_thread():
            return self.distribution.interval(alpha, self.multiple)

    def p_value(self, null: float = 0.0) -> float:
        """The two-sided p-value against an effect of ``null``."""
        with blas.one_blas_thread():
            whole = self.distribution
            tested = whole.combination(np.array([1, -null])) if null else whole
            return min(float(tested.p_value(self.multiple)), 1.0)

    def excluded(self, alpha: float) -> Stretch:
        """What an unbounded set leaves out."""
        return excluded_stretch(self.p_value, alpha, self.distribution.covariance)


class OfRatios(NamedTuple):
    """For a sum of ratios, whose own interval holds only to first order."""

    linear: Distribution
    ratios: Sequence[Distribution]

    def interval(self, alpha: float) -> Any:
        """The whole line if any of the ratios may be anything."""
        is_bounded = all(np.isfinite(each.interval(alpha)).all() for each in self.ratios)
        return self.linear.interval(alpha) if is_bounded else (-np.inf, np.inf)

    def p_value(self) -> float:
        """Against zero. A weak first stage bounds it, as the interval is then the whole line."""
        weakest = max(map(_first_stage_p_value, self.ratios))
        return max(self.linear.p_value(), weakest if weakest > _CLEAR else 0.0)


def _first_stage_p_value(ratio: Any) -> float:
    """The level below which a ratio's interval is unbounded."""
    ratio = getattr(ratio, "usual", ratio)  # It may have borrowed noise.
    if isinstance(ratio, OfRatios):
        return max(map(_first_stage_p_value, ratio.ratios))
    return ratio.effect_of_rule("", 1).p_value if isinstance(ratio, Ratio | Drifting) else 0.0


@dataclasses.dataclass(frozen=True, repr=False)
class Contrast:
    """An estimate with its interval, and a test against zero.

    Attributes:
        term: What was estimated.
        estimate: Its estimate.
        std_error: Its standard error. A robust interval is not symmetric, and this is the
            standard error of a normal estimate with as wide a 95% interval.
        degrees_of_freedom: Of the t distribution of its sampling error.
    """

    term: str
    estimate: float
    std_error: float
    degrees_of_freedom: float
    _distribution: Distribution | None = dataclasses.field(default=None, compare=False)

    @property
    def p_value(self) -> float:
        """The two-sided p-value against zero."""
        with np.errstate(all="ignore"):
            return self._resolved.p_value()

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval that misses with chance ``alpha``. For two rays, it is the whole line."""
        with np.errstate(all="ignore"):
            low, high = self._resolved.interval(check_alpha(alpha))
        return float(low), float(high)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate as a frame of one row.

        If the set is two rays, ``excluded.low`` and ``excluded.high`` are the ends between them.
        """
        return tidy([self], alpha)

    @property
    def _resolved(self) -> Distribution:
        return self._distribution or Student(self.estimate, self.std_error, self.degrees_of_freedom)

    def __repr__(self) -> str:
        ends, interval = self.confint(), ""
        if self._distribution:
            pieces = rays_or_interval(ends, excluded(self, ends, 0.05))
            interval = f"95% interval {' or '.join(f'{a:.4g} to {b:.4g}' for a, b in pieces)}, "
        return (
            f"{self.term}: {self.estimate:.4g} (standard error {self.std_error:.3g}, {interval}"
            f"p = {self.p_value:.3g})"
        )


def excluded(effect: Contrast, interval: tuple[float, float], alpha: float) -> Stretch:
    """What lies between the rays of an effect's set, given that set's hull."""
    find = getattr(effect._distribution, "excluded", None)
    with np.errstate(all="ignore"):
        return find(alpha) if find and np.isinf(interval).all() else None


def rays_or_interval(interval: tuple[float, float], between: Stretch) -> list[tuple[float, float]]:
    """The one or two pieces of a confidence set."""
    return [interval] if between is None else [(-np.inf, between[0]), (between[1], np.inf)]


def with_excluded(table: pd.DataFrame, stretches: Sequence[Stretch]) -> pd.DataFrame:
    """The table with two more columns, if the set of any of its rows is two rays."""
    if any(stretches):
        table[["excluded.low", "excluded.high"]] = [each or (np.nan, np.nan) for each in stretches]
    return table


def contrast(
    term: Any,
    found: LinearEstimate,
    units: SamplingUnits,
    most_dof: float = np.inf,
    borrowed: float = 0.0,
) -> Contrast:
    """An estimate with its interval: a mixture if it has drift, and inverted if it is a ratio.

    ``borrowed`` is a variance to add to the effect's own.
    """
    if most_dof < 1:
        return Contrast(term, float(found.estimate), np.nan, np.nan)
    dof = float(min(units.dof(found.weight), most_dof))
    is_ratio, added = len(found.parts) == 2, np.zeros((2, 2))
    added[0, 0] = borrowed * found.parts[1] ** 2 if is_ratio else borrowed
    if found.drift:
        own = found.distribution(units, np.array(dof))
        return drifting(
            term, own._replace(covariance=own.covariance + added), float(found.multiple)
        )
    ratio = (
        Ratio(found.parts, units.covariance(found.influences) + added, dof) if is_ratio else None
    )
    std_error = math.hypot(units.std_error(found.influence), math.sqrt(borrowed))
    return Contrast(term, float(found.estimate), std_error, dof, ratio)


def qualified(term: str, kind: str) -> str:
    """The term with its kind of interval. A conventional one goes without saying."""
    return f"{term}, {kind}".removesuffix(", conventional")


def of_ratios(linear: Contrast, ratios: Sequence[Contrast]) -> Contrast:
    """A sum of these ratios, with an interval that is unbounded where one of theirs is."""
    distribution = OfRatios(linear._resolved, [each._resolved for each in ratios])
    return dataclasses.replace(linear, _distribution=distribution)


def drifting(term: Any, distribution: EffectDistribution, multiple: float) -> Contrast:
    """The estimate that allows for so much drift."""
    with np.errstate(all="ignore"):
        error, interval = error_and_interval(distribution, multiple)
        estimate, std_error, dof = map(float, (distribution.estimate, error, distribution.dof))
    return Contrast(term, estimate, std_error, dof, Drifting(distribution, multiple, interval))


def error_and_interval(distribution: EffectDistribution, multiple: float) -> tuple[Any, Any]:
    """The standard error and, unless it is of a ratio, the 95% interval that it comes from."""
    if distribution.is_ratio:
        return distribution.std_error(multiple), None
    interval = distribution.interval(0.05, multiple)
    return np.ptp(interval) / NORMAL_WIDTH, interval


def tidy(contrasts: Sequence[Contrast], alpha: float) -> pd.DataFrame:
    """One row for each, in the columns of R's broom."""
    table = pd.DataFrame(
        [(c.estimate, c.std_error, np.nan, c.p_value, *c.confint(alpha)) for c in contrasts],
        columns=["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"],
    )
    table.insert(0, "term", [c.term for c in contrasts])
    table["statistic"] = table["estimate"] / table["std.error"]
    hulls = zip(contrasts, table["conf.low"], table["conf.high"], strict=True)
    return with_excluded(table, [excluded(each, (low, high), alpha) for each, low, high in hulls])

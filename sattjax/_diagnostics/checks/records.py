"""What the checks found, and the verdicts that follow from it."""

import dataclasses
import enum
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._estimation.contrasts import Contrast
from ..._estimation.outcomes import holm

#: A check can see a flaw if it would catch it this often.
_POWER = 0.8


class Finding(NamedTuple):
    """One line of the table. Without a p-value it only describes."""

    term: str
    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan
    p_value: float = math.nan
    #: What the estimate is tested against, and the standard error of their difference.
    expected: float = 0.0
    error: float = math.nan

    @classmethod
    def of(cls, term: str, found: Contrast, alpha: float) -> "Finding":
        """An estimate that is tested against zero."""
        return cls(term, found.estimate, *found.confint(alpha), found.p_value, 0.0, found.std_error)


class Verdict(enum.Enum):
    """How a family came out, in the words that are printed."""

    PASSED = "passed"
    FAILED = "FAILED"
    TOO_FEW = "too few rows"
    INCONCLUSIVE = "inconclusive"
    INAPPLICABLE = "does not apply"


@dataclasses.dataclass(frozen=True)
class Family:
    """Findings that share one verdict."""

    name: str
    findings: Sequence[Finding] = ()
    #: The size of a flaw that the family should be able to see, in its estimates' units.
    flaw: float = math.inf
    #: Sentences that its verdict adds. With no findings, they say why there are none.
    notes: Sequence[str] = ()
    #: The test of all the findings at once, which takes the place of Bonferroni's bound.
    joint_p_value: float = math.nan
    #: Whether its findings all look for one flaw, which the most precise of them would show.
    has_one_flaw: bool = False
    #: Its verdict if it finds nothing, but could not have seen a flaw.
    unsure: Verdict = Verdict.TOO_FEW
    #: A verdict that needs no test.
    settled: Verdict | None = None

    @property
    def tested(self) -> list[Finding]:
        """The findings that have a p-value, with the smallest first."""
        found = (each for each in self.findings if not math.isnan(each.p_value))
        return sorted(found, key=lambda each: each.p_value)

    @property
    def p_value(self) -> float:
        """That the family has no flaw. It is NaN if nothing was tested."""
        if self.settled or not (tested := self.tested):
            return math.nan
        if math.isnan(self.joint_p_value):
            return min(len(tested) * tested[0].p_value, 1.0)
        return self.joint_p_value


def inapplicable(name: str, reason: str) -> Family:
    """A family that cannot apply to the fit."""
    return Family(name, notes=[reason], settled=Verdict.INAPPLICABLE)


class Judged(NamedTuple):
    """A family with its verdict."""

    family: Family
    verdict: Verdict
    #: Holm's p-value over the families.
    p_value: float
    #: The findings that made it fail, with the clearest first.
    culprits: list[Finding]
    #: The least flaw that a typical finding of its would probably have shown.
    visible: float

    def has_passed(self, finding: Finding) -> bool | None:
        """None for a finding that was not tested."""
        if finding in self.culprits:
            return False
        return None if math.isnan(finding.p_value) else True


def judge(families: Sequence[Family], alpha: float) -> list[Judged]:
    """Verdicts of which any fails by chance with probability at most ``alpha``."""
    p_values = np.array([family.p_value for family in families])
    is_tested = ~np.isnan(p_values)
    p_values[is_tested] = holm(p_values[is_tested])
    share = alpha / max(int(is_tested.sum()), 1)
    return [_judge(*pair, alpha, share) for pair in zip(families, p_values.tolist(), strict=True)]


def _judge(family: Family, p_value: float, alpha: float, share: float) -> Judged:
    """``share`` is the family's even share of ``alpha``."""
    tested, quantile = family.tested, NormalDist().inv_cdf
    level, errors = share / max(len(tested), 1), [f.error for f in tested if f.error >= 0]
    typical = float(np.quantile(errors, 0 if family.has_one_flaw else 0.5)) if errors else math.inf
    visible = (quantile(_POWER) - quantile(level / 2)) * typical
    verdict = Verdict.PASSED if tested and visible <= family.flaw else family.unsure
    verdict = family.settled or (Verdict.FAILED if p_value < alpha else verdict)
    clearest = [*tested[:1], *(each for each in tested[1:] if each.p_value < level)]
    return Judged(family, verdict, p_value, clearest * (verdict is Verdict.FAILED), visible)

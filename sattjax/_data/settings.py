"""The options of a fit, checked."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import KeysView, ValuesView
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import as_real, check_choice, check_count, check_drift, check_flag, check_seed
from .._errors import DataError
from ..core._methods import METHODS
from ..core._methods.imputing import WHY_NOT_ABSORB, ImputingFit
from ..core._methods.method import Feature, Method, require
from ..core._sample.folds import ROTATIONS
from ..core._sample.preparing import ESTIMANDS
from .columns import is_date
from .functions import UserFunction

RULES = (">=", ">", "<=", "<")
_MOST_OUTCOMES = 1_000
#: What the name of a method starts with, if it is a user's function.
_FUNCTION = "function "


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything passed to ``fit`` but the data, the covariates and the folds."""

    outcome: str
    score: str
    cutoff: float | str
    treated: str
    treatment: str | None
    #: One of ours, or "function" and the name of the user's.
    method: str
    split: str
    repeats: int | None
    weights: str | None
    cluster: str | None
    trim: float | None
    seed: int
    #: The subset's column or expression, or a description of it.
    subset: str | None = None
    #: The cutoff as it was given, where that was a date.
    cutoff_date: str | None = None
    fuzzy: bool = False
    estimand: str = "att"
    absorb: list[str] = dataclasses.field(default_factory=list)
    #: With two-way clusters, the way after ``cluster``.
    second_cluster: str | None = None
    #: Whether the cutoff was given as an integer, which could also name a column.
    whole_cutoff: bool = False
    #: How many times as much the drift may bend past the cutoff as before it. None means 1.
    drift: float | None = None
    #: The comparison rows' column or expression, or a description of them.
    comparison: str | None = None
    #: The multiple of the prior on how the effect varies along the score. None means 1.
    variation: float | None = None
    #: Where each row is a mean: the column of how many outcomes it is of, and their standard
    #: deviation, as a column or as one number.
    counts: str | None = None
    sd: float | str | None = None
    #: The method's function, if it has one and the fit was not saved or pickled.
    function: UserFunction | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def checked(cls, *, has_folds: bool, is_saved: bool = False, **given: Any) -> "Settings":
        """Refuse options that are unknown, or that would be ignored."""
        check_choice("treated", given["treated"], RULES)
        if callable(given["method"]):
            given["function"] = UserFunction(given["method"])
            given["method"] = _FUNCTION + given["function"].name
        elif not (is_saved and given["method"].startswith(_FUNCTION)):
            check_choice("method", given["method"], METHODS)
        check_choice("split", given["split"], ROTATIONS)
        check_choice("estimand", given["estimand"], ESTIMANDS)
        given["fuzzy"] = check_flag("fuzzy", given["fuzzy"])
        given["seed"] = check_seed(given["seed"])
        if given["repeats"] is not None:
            given["repeats"] = check_count("repeats", given["repeats"], 1, _limits.REPEATS)
        given["absorb"] = _names("absorb", given["absorb"])
        if isinstance(given["cluster"], list | tuple | pd.Index):
            ways = _names("cluster", given["cluster"])
            if len(ways) not in (1, 2):
                raise DataError(
                    f"cluster takes one column or a list of two, not {len(ways)}. To cluster on a "
                    f"combination of columns, write {'^'.join(ways or 'ab')!r}."
                )
            given["cluster"], given["second_cluster"] = [*ways, None][:2]
        for option in ("outcome", "score", "treatment", "weights", "counts", "cluster"):
            if given[option] is None and option not in ("outcome", "score"):
                continue
            given[option] = _name(option, given[option])
        if is_date(given["cutoff"]) and not isinstance(given["cutoff"], str):
            date = given["cutoff"]
            date = date.to_timestamp() if isinstance(date, pd.Period) else pd.Timestamp(date)
            given["cutoff_date"], given["cutoff"] = str(date).removesuffix(" 00:00:00"), 0.0
        for option in ("subset", "comparison"):
            if not isinstance(given[option], str | None):
                given[option] = "the rows given"
        for option in ("drift", "variation"):
            if given.get(option) is not None:
                given[option] = check_drift(given[option], option)
        given["whole_cutoff"] = isinstance(given["cutoff"], int | np.integer)
        given["cutoff"], given["trim"] = check_cutoff(given["cutoff"]), _trim(given["trim"])
        given["sd"] = _sd(given["sd"], given["counts"])
        settings = cls(**given)
        settings._check_splitting(has_folds)
        settings._check_question()
        return settings

    @property
    def sign(self) -> float:
        """What the score is multiplied by so that the treated lie above the cutoff."""
        return 1.0 if self.treated.startswith(">") else -1.0

    @property
    def method_type(self) -> Method:
        """The class that fits the method."""
        return METHODS.get(self.method, ImputingFit)

    @property
    def splits(self) -> bool:
        """Whether the rows are split into folds."""
        return self.method_type.split_kind(self.split) != "none"

    @property
    def drifting_name(self) -> str:
        """The method behind the figures that allow for drift: the fit's own, or its cross-check."""
        return (self.method, *self.method_type.cross_checks)[-1]

    @property
    def drift_multiple(self) -> float:
        """How many times as much the drift may bend past the cutoff as before it."""
        return 1.0 if self.drift is None else self.drift

    @property
    def variation_multiple(self) -> float:
        """The multiple of the prior on how the effect varies along the score."""
        return 1.0 if self.variation is None else self.variation

    @property
    def rule(self) -> str:
        """The rule in words, such as ``gpa < 1.5``."""
        cutoff = self.cutoff if isinstance(self.cutoff, str) else f"{self.cutoff:.12g}"
        return f"{self.score} {self.treated} {self.cutoff_date or cutoff}"

    @property
    def cluster_names(self) -> list[str]:
        """None, one or two."""
        return [name for name in (self.cluster, self.second_cluster) if name is not None]

    def of_outcomes(self, outcomes: list[str], sd: Any) -> list["Settings"]:
        """The settings of each of several outcomes. ``sd`` may list one for each."""
        each = list(sd) if isinstance(sd, list | tuple) else [sd] * len(outcomes)
        is_shared = len(outcomes) > 1 and not isinstance(sd, list | tuple) and _sd(sd, self.counts)
        if len(each) != len(outcomes) or is_shared:
            raise DataError(
                f"Each outcome has its own standard deviation, so sd must list {len(outcomes)} of "
                "them, in the outcomes' order."
            )
        return [
            dataclasses.replace(self, outcome=outcome, sd=_sd(own, self.counts))
            for outcome, own in zip(outcomes, each, strict=True)
        ]

    def mirrored(self) -> "Settings":
        """With the opposite rule."""
        return dataclasses.replace(self, treated=RULES[3 - RULES.index(self.treated)])

    def require(self, feature: Feature, refusal: str) -> None:
        """Refuse to ask of the method what it cannot do."""
        require(self.method_type, feature, DataError(refusal))

    def require_varying_effect(self, what: str) -> None:
        """Refuse to describe heterogeneity with a method that assumes there is none."""
        self.require(
            Feature.VARYING_EFFECTS,
            f"method={self.method!r} assumes one effect for everyone, so it has no {what}. "
            "Fit with method='anchored' or method='matching'.",
        )

    def _check_question(self) -> None:
        if self.fuzzy and self.treatment is None:
            raise DataError("fuzzy=True needs treatment=, the column of take-up or of the dose.")
        if self.fuzzy or self.estimand != "att":
            option = "fuzzy" if self.fuzzy else "estimand"
            self.require(
                Feature.VARYING_EFFECTS,
                f"method={self.method!r} assumes that the rule has one effect for everyone, so "
                f"{option} does not apply. Leave it out, or use another method.",
            )
        if self.absorb:
            self.require(Feature.ABSORB, WHY_NOT_ABSORB)
        if self.drift is not None:
            self.require(
                Feature.DRIFT,
                "drift applies only to method='robust', 'adaptive' and 'anchored', not "
                f"{self.method!r}. Use one of those, or leave out drift and call robust(drift) on "
                "the fit.",
            )
        if self.variation is not None:
            self.require(
                Feature.VARIATION,
                f"variation applies only to method='anchored', not {self.method!r}. Use that, or "
                "leave out variation and call sensitivity(of='variation') on the fit.",
            )
        if self.comparison is not None and self.estimand != "att":
            raise DataError(
                f"comparison cannot be used with estimand={self.estimand!r}. The effect on the "
                "untreated rests on a model of treated outcomes, and comparison rows show only "
                "untreated ones. Use estimand='att', or fit without those rows."
            )

    def _check_splitting(self, has_folds: bool) -> None:
        repeated = self.repeats not in (None, 1)
        if has_folds or repeated or self.split == "single":
            self.require(
                Feature.SPLITS,
                f"method={self.method!r} does not split the data. "
                "Leave out split, repeats and folds, or use method='matching'.",
            )
        if self.split == "none" and (has_folds or repeated):
            raise DataError(
                "split='none' has nothing to split or repeat. Leave out folds and repeats."
            )
        if has_folds and repeated:
            raise DataError(
                "folds is one fixed split, so it cannot be repeated. Leave out repeats."
            )


def list_outcomes(outcome: Any) -> list[str] | None:
    """The names in a list of outcomes, or None if it is not a list."""
    if not isinstance(outcome, list | tuple | pd.Index | KeysView | ValuesView):
        return None
    if len(outcome) == 0:
        raise DataError("outcome is an empty list. Name at least one outcome.")
    if len(outcome) > _MOST_OUTCOMES:
        raise DataError(
            f"outcome lists {len(outcome):,} items, over the limit of {_MOST_OUTCOMES:,} outcomes. "
            "It takes the names of columns, not their values."
        )
    names = [_name("Each outcome", item) for item in outcome]
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"outcome lists {name!r} more than once. Name each outcome once.")
    return names


def _name(option: str, value: Any) -> str:
    if isinstance(value, str | numbers.Integral):
        return str(value)
    remedy = "Add the values to the data as a column, and give its name."
    if isinstance(value, list | tuple | set) and all(isinstance(item, str) for item in value):
        remedy = f"A fit has one {option}: give one name, and fit again for each other."
        if option.endswith("outcome"):
            remedy = "Give several outcomes as one list of names."
    raise DataError(f"{option} must be the name of a column, not {type(value).__name__}. {remedy}")


def _names(option: str, value: Any) -> list[str]:
    several = isinstance(value, list | tuple | pd.Index)
    items = list(value) if several else [] if value is None else [value]
    return list(dict.fromkeys(_name(option, item) for item in items))


def check_cutoff(value: Any) -> float | str:
    """A column's name, or a finite number. A duration counts in days."""
    if isinstance(value, str):
        return value
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    try:
        number = float(value) if getattr(value, "ndim", 0) == 0 else math.nan
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not abs(number) <= _limits.MAGNITUDE:
        raise DataError(
            "cutoff must be a finite number, a date, or the name of a column of cutoffs. The limit "
            f"on a number's size is {_limits.MAGNITUDE:g}."
        )
    return number


def _sd(value: Any, counts: str | None) -> float | str | None:
    if value is not None and counts is None:
        raise DataError(
            "sd needs counts=, the column of how many outcomes each row is the mean of."
        )
    if value is None or isinstance(value, str):
        return value
    if not 0 <= as_real(value) <= _limits.MAGNITUDE:
        raise DataError(
            "sd must be the name of a column, or one number from zero up for all the rows. Add "
            "other values to the data as a column, and give its name."
        )
    return float(value)


def _trim(value: Any) -> float | None:
    if value is None:
        return None
    if not 0 <= as_real(value) < 0.5:
        raise DataError(
            f"trim={value!r} cannot be used. It is a quantile from 0 to below 0.5: trim=0.01 "
            "leaves out treated rows beyond the 1% and 99% points of the controls' residuals."
        )
    return float(value)

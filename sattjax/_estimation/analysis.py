"""The record of one fit, which every result is built on."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from .._data.study import Study
from .._data.table import Table, per_row
from .._errors import DataError
from .._screening import overlap
from .._screening.selection import study_bunching
from ..core._inference.mixture import EffectDistribution
from ..core._inference.variance import SamplingUnits
from ..core._sample.preparing import ESTIMANDS
from .contrasts import Contrast, Drifting, Ratio
from .workspace import Workspace

Question = TypeVar("Question", bound=Callable[..., Any])


def remembered(question: Question) -> Question:
    """Answer ``question(analysis, *arguments)`` once for each fit. Answers are never saved."""

    @functools.wraps(question)
    def ask(analysis: "Analysis", *arguments: Any) -> Any:
        answers, key = vars(analysis).setdefault("_answers", {}), (question, *arguments)
        if key not in answers:
            answers[key] = question(analysis, *arguments)
        return answers[key]

    return cast(Question, ask)


class Prepared(NamedTuple):
    """A study that passed the screens, with a workspace for each arm that is averaged over."""

    study: Study
    workspaces: list[Workspace]
    notes: list[str]
    bunching: tuple[float, float]


@dataclasses.dataclass(frozen=True)
class ArmResult:
    """One arm against the other, seen with that arm as the treated. Arrays follow the used rows."""

    #: The rows that the estimate averages over: all of the arm but the trimmed.
    counted: np.ndarray
    match_weight: np.ndarray
    #: NaN except at the rows that were matched.
    difference: np.ndarray
    split_estimates: np.ndarray
    #: The method applied to the other arm's fitted outcome, which would be zero without bias.
    bias: float

    @property
    def split_sd(self) -> float:
        """The spread of single splits' estimates; NaN with one split."""
        return float(self.split_estimates.std(ddof=1)) if len(self.split_estimates) > 1 else np.nan

    def effective_controls(self, side: Study) -> float:
        """How many equally weighted rows would make as precise a comparison."""
        return float(1 / np.sum(self.match_weight[~side.treated] ** 2))


@dataclasses.dataclass(frozen=True)
class Allowance:
    """The estimate that allows for drift, and the p-value of the test that there is none."""

    distribution: EffectDistribution
    #: NaN if there are too few clusters for the test.
    p_value: float
    #: With comparison rows: of the test that the two groups run parallel before the cutoff.
    parallel_p_value: float | None = None
    #: The 95% interval at the fit's own drift, if fitting found it. It is not saved.
    interval_95: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A study, what was estimated from it, and the warnings that go with that."""

    study: Study
    estimate: float
    std_error: float
    degrees_of_freedom: float
    #: The whole-sample residual of the margin, and the influence, at every scored row.
    residual: np.ndarray
    influence: np.ndarray
    outcome_weight: np.ndarray
    #: One for each arm that the estimand averages over.
    arms: list[ArmResult]
    #: For a fuzzy design.
    ratio: Ratio | None
    #: None in a fit of format 1.
    allowance: Allowance | None
    notes: list[str] = dataclasses.field(default_factory=list)
    overlap_note: str | None = None
    model_note: str | None = None
    #: The user's data, for columns that the fit did not use. A saved fit does not keep it.
    table: Table | None = None
    #: What fitting left ready. A saved or copied fit prepares again when it is asked a question.
    prepared: Prepared | None = None

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(self) if field.name != "prepared"]
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "result" in state:  # Version 0.3 kept the figures in a record of their own.
            state.update(vars(state.pop("result")))
            state["arms"] = state.pop("comparisons")
        vars(self).update(state)

    def with_notes(self, **notes: Any) -> "Analysis":
        """With these warnings. No answer depends on them, so those found so far are kept."""
        noted = dataclasses.replace(self, **notes)
        vars(noted)["_answers"] = vars(self).get("_answers", {})
        return noted

    @remembered
    def workspace_for(self, sign: int) -> Workspace:
        """With the treated (1) or the untreated (-1) as the arm that is averaged over."""
        for workspace in self.prepared.workspaces if self.prepared else ():
            if workspace.study.sign == sign:
                return workspace
        return Workspace.of(self.study.seen_from(sign))

    @property
    def workspaces(self) -> list[Workspace]:
        """One for each arm that the estimand averages over."""
        return [self.workspace_for(sign) for sign in ESTIMANDS[self.study.settings.estimand]]

    def workspaces_for(self, robust: bool) -> list[Workspace]:
        """The same or, to allow for drift whatever the method, their robust counterparts."""
        return [workspace.drifting if robust else workspace for workspace in self.workspaces]

    @property
    def workspace(self) -> Workspace:
        """The first of them, whose order of the rows the bootstraps follow."""
        return self.workspace_for(ESTIMANDS[self.study.settings.estimand][0])

    @property
    def units(self) -> SamplingUnits:
        """For influence values in the user's order."""
        return self.workspace.units

    @property
    def sides(self) -> list[tuple[Study, ArmResult]]:
        """Each arm's result, with the study as that arm sees it."""
        return list(zip(self.study.sides, self.arms, strict=True))

    @property
    @remembered
    def overlaps(self) -> list[overlap.Overlap]:
        """How the residuals of the two arms lie, as each averaged arm sees them."""
        return [overlap.measure(side, self.residual, c.counted) for side, c in self.sides]

    @property
    def shares(self) -> np.ndarray:
        """Each arm's share of the estimate."""
        masses = np.array([self.study.weight[c.counted].sum() for c in self.arms])
        return np.asarray(masses / masses.sum())

    @property
    def difference(self) -> np.ndarray:
        """Each matched row's own effect plus noise, and NaN at other rows."""
        return merge_arms([side.sign * c.difference for side, c in self.sides])

    @property
    def n_counted(self) -> int:
        """The rows that the estimate averages over."""
        return sum(int(c.counted.sum()) for c in self.arms)

    @property
    def n_trimmed(self) -> int:
        """The rows that it would average over but for ``trim``."""
        return sum(int(side.treated.sum()) for side in self.study.sides) - self.n_counted

    @property
    @remembered
    def bunching(self) -> tuple[float, float]:
        """The ratio of the score's densities at the cutoff, and its p-value."""
        return self.prepared.bunching if self.prepared else study_bunching(self.study)

    @property
    def contrast(self) -> Contrast:
        """The method's estimate."""
        settings = self.study.settings
        distribution: Any = self.ratio
        if settings.estimator.drift and (found := self.allowance) is not None:
            distribution = Drifting(found.distribution, settings.drift_multiple, found.interval_95)
        figures = self.estimate, self.std_error, self.degrees_of_freedom
        return Contrast(settings.estimand.upper(), *figures, distribution)

    @property
    def outcome_error(self) -> float:
        """The standard error of the rule's effect on the outcome, whatever the take-up."""
        return self.std_error if self.ratio is None else self.ratio.part(0).std_error

    @property
    def warnings(self) -> list[str]:
        """What ``fit`` warned of."""
        return [note for note in (self.model_note, self.overlap_note, *self.notes) if note]

    def column(self, wanted: Any, option: str) -> pd.Series:
        """The used rows of a column, or of the user's own values for each row."""
        study = self.study
        if self.table is not None:
            return per_row(self.table, wanted, option)[study.used].reset_index(drop=True)
        if not isinstance(wanted, str | int):
            return per_row(Table(pd.DataFrame(index=study.index)), wanted, option)
        try:
            return Table(study.columns).column(str(wanted))
        except DataError as error:
            raise DataError(
                f"{error} A saved fit holds only the columns it used: "
                "keep others with fit.save(path, columns=[...])."
            ) from None


#: The names under which pickled fits of version 0.3 hold their parts.
Result, Comparison = types.SimpleNamespace, ArmResult


def merge_arms(values: list[np.ndarray]) -> np.ndarray:
    """One value for each row, from an array for each arm that is NaN outside that arm."""
    return np.asarray(np.fmax.reduce(values))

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
from .arm import ArmResult
from .contrasts import Contrast, Drifting, Ratio
from .estimator import Estimator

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


class DriftTests(NamedTuple):
    """The p-values of the tests of the outcome model. They are NaN with too few clusters."""

    #: That the controls' errors do not drift with the score.
    p_value: float
    #: With comparison rows: that the two groups run parallel before the cutoff.
    parallel_p_value: float | None = None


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
    #: What the interval comes from, unless it is Student's.
    distribution: Ratio | Drifting | None
    #: None in a fit of format 1.
    tests: DriftTests | None
    #: The distribution of the estimate that allows for drift, if that has been found.
    known_robust: EffectDistribution | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    overlap_note: str | None = None
    model_note: str | None = None
    #: The user's data, for columns that the fit did not use. A saved fit does not keep it.
    table: Table | None = None
    #: What fitting left ready. A saved or copied fit is fitted again when it is asked a question.
    fitted: Estimator | None = None
    known_bunching: tuple[float, float] | None = None

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(self) if field.name != "fitted"]
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "result" in state:  # Version 0.3 kept the figures in a record of their own.
            state.update(vars(state.pop("result")))
            state["arms"] = state.pop("comparisons")
        if "allowance" in state:
            state |= from_allowance(state["study"], state["ratio"], state.pop("allowance"))
        vars(self).update(state)

    def with_notes(self, **notes: Any) -> "Analysis":
        """With these warnings. No answer depends on them, so those found so far are kept."""
        noted = dataclasses.replace(self, **notes)
        vars(noted)["_answers"] = vars(self).get("_answers", {})
        return noted

    @property
    @remembered
    def estimator(self) -> Estimator:
        """The fitted estimator, which every further question is put to."""
        return self.fitted or Estimator.of(self.study).knowing(self.arms)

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
        return sum(self.study.tally(c.counted) for c in self.arms)

    @property
    def n_trimmed(self) -> int:
        """The rows that it would average over but for ``trim``."""
        return sum(side.tally(side.treated) for side in self.study.sides) - self.n_counted

    @property
    @remembered
    def bunching(self) -> tuple[float, float]:
        """The ratio of the score's densities at the cutoff, and its p-value."""
        return self.known_bunching or study_bunching(self.study)

    @property
    def contrast(self) -> Contrast:
        """The method's estimate."""
        figures = self.estimate, self.std_error, self.degrees_of_freedom
        return Contrast(self.study.settings.estimand.upper(), *figures, self.distribution)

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
            rows = np.flatnonzero(study.used)[study.source]
            return per_row(self.table, wanted, option).iloc[rows].reset_index(drop=True)
        if not isinstance(wanted, str | int):
            values = per_row(Table(pd.DataFrame(index=study.own_index)), wanted, option)
            return values.iloc[study.source].reset_index(drop=True)
        try:
            return Table(study.columns).column(str(wanted))
        except DataError as error:
            raise DataError(
                f"{error} A saved fit holds only the columns it used: "
                "keep others with fit.save(path, columns=[...])."
            ) from None


#: The names under which the pickled fits of earlier releases hold their parts.
Result = Allowance = types.SimpleNamespace
Comparison = ArmResult


def from_allowance(study: Study, ratio: Ratio | None, allowance: Any) -> dict[str, Any]:
    """The fields of an ``Analysis`` that a file, or an earlier pickle, keeps in one record."""
    if allowance is None:
        return {"distribution": ratio, "tests": None}
    tests = DriftTests(allowance.p_value, getattr(allowance, "parallel_p_value", None))
    kept = Drifting(allowance.distribution, study.settings.drift_multiple)
    fields = {"distribution": ratio, "tests": tests, "known_robust": kept.distribution}
    if getattr(allowance, "is_own", None) or not study.settings.method_type.cross_checks:
        fields |= with_own_error(study, kept)
    return fields


def with_own_error(study: Study, own: Any) -> dict[str, Any]:
    """The fields for a fit's own distribution, which is the robust one if no other checks it."""
    robust = None if study.settings.method_type.cross_checks else own.distribution
    return {"distribution": own, "known_robust": robust}


def merge_arms(values: list[np.ndarray]) -> np.ndarray:
    """One value for each row, from an array for each arm that is NaN outside that arm."""
    return np.asarray(np.fmax.reduce(values))

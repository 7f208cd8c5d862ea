"""The result of ``EffectModel.validate``."""

import dataclasses
from typing import TYPE_CHECKING

import pandas as pd

from .._display import learner_plots
from .._effects.model import Effects
from .._effects.validation import Verdict
from .._errors import DataError
from .._estimation.contrasts import Contrast, tidy
from .working import working

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How a learner trained on half of the data predicts the effects measured in the other."""

    _verdict: Verdict
    _effects: Effects

    @property
    def p_value(self) -> float:
        """The p-value against effects that do not vary, from a one-sided test of the slope."""
        return self._verdict.p_value

    @property
    def slope(self) -> float:
        """The slope of measured effects on predicted ones.

        It is 1 if the predictions are calibrated, 0 if they are noise, and NaN if they are flat.
        """
        return self._verdict.slope.estimate

    @property
    def calibration(self) -> Contrast:
        """The slope with its standard error and interval."""
        return self._verdict.slope

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The measured effect in each fifth of the predictions, then predicted and n.rows."""
        return _fifths(self._verdict, alpha)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot measured against predicted effects, with the line on which they would agree."""
        tables = {} if self._effects.allows_drift else {"Conventional": self.tidy(alpha)}
        if (robust := self._robust()) is not None:
            tables["Robust"] = _fifths(robust, alpha)
        return learner_plots.calibration(tables, self._effects.outcome, alpha, ax)

    @working("validating")
    def _robust(self) -> Verdict | None:
        """The validation that allows for drift, where it can be had."""
        try:
            model = self._effects.with_drift()
            return None if model is None else model.validate()
        except DataError:
            return None

    def __repr__(self) -> str:
        low, high = self.calibration.confint()
        table = self.tidy().rename(columns={"term": "fifth", "estimate": "measured"})
        shown = table[["fifth", "n.rows", "predicted", "measured", "conf.low", "conf.high"]]
        robust, test = self._robust(), f"p = {self.p_value:.3g}"
        if self._effects.allows_drift:
            test += ", allowing for drift"
        elif robust is not None:
            test += f" if the model is exact; robust p = {robust.p_value:.3g}, allowing for drift"
        return (
            f"{_in_words(self._verdict, robust)}\n"
            f"Test that the effects vary: {test}\n"
            f"Calibration slope: {self.slope:.2f} (95% interval {low:.2f} to {high:.2f})\n\n"
            f"{shown.to_string(index=False, float_format='{:.4g}'.format)}"
        )


def _fifths(verdict: Verdict, alpha: float) -> pd.DataFrame:
    table = tidy(verdict.groups, alpha)
    return table.assign(predicted=verdict.predicted, **{"n.rows": verdict.sizes})


def _in_words(own: Verdict, robust: Verdict | None) -> str:
    """The verdict at the 5% level. It rests on the robust test."""
    if robust is None:
        return (
            "No verdict: this test takes the model as exactly right, and drift can pass for "
            "effects that vary. Train again from a fit with method='adaptive'."
        )
    if robust.p_value < 0.05:
        return "The effects vary, by more than drift could explain."
    if own.p_value < 0.05:
        return "No evidence that the effects vary: drift could explain what the learner found."
    return "No evidence that the effects vary."

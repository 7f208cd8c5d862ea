"""The result of ``EffectModel.validate``."""

import dataclasses
from typing import TYPE_CHECKING

import pandas as pd

from .._display import effect_plots
from .._effects.validation import Verdict
from .._estimation.contrasts import Contrast, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How a learner trained on half of the data predicts the effects measured in the other."""

    _verdict: Verdict
    _outcome: str

    @property
    def p_value(self) -> float:
        """Against effects that do not vary: the one-sided test that the slope is positive."""
        return self._verdict.p_value

    @property
    def slope(self) -> float:
        """Of measured on predicted effects: 1 if calibrated, 0 if noise, NaN if they are flat."""
        return self._verdict.slope.estimate

    @property
    def calibration(self) -> Contrast:
        """The slope with its standard error and interval."""
        return self._verdict.slope

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The measured effect in each fifth of the predictions, then predicted and n.rows."""
        verdict = self._verdict
        return tidy(verdict.groups, alpha).assign(
            predicted=verdict.predicted, **{"n.rows": verdict.sizes}
        )

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot measured against predicted effects, with the line on which they would agree."""
        return effect_plots.calibration(self.tidy(alpha), self._outcome, alpha, ax)

    def __repr__(self) -> str:
        low, high = self.calibration.confint()
        table = self.tidy().rename(columns={"term": "fifth", "estimate": "measured"})
        shown = table[["fifth", "n.rows", "predicted", "measured", "conf.low", "conf.high"]]
        return (
            f"Test that the effects vary: p = {self.p_value:.3g}\n"
            f"Calibration slope: {self.slope:.2f} (95% interval {low:.2f} to {high:.2f})\n\n"
            f"{shown.to_string(index=False, float_format='{:.4g}'.format)}"
        )

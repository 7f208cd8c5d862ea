"""The result of ``EffectModel.validate``."""

import dataclasses
import functools
import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import as_real, check_alpha, check_choice
from .._display import learner_plots
from .._display.axes import level
from .._display.progress import working
from .._effects.model import Effects
from .._effects.validation import ALPHAS, SHARES, Gains, Verdict, combine
from .._errors import DataError
from .._estimation.contrasts import Contrast, tidy
from .._limits import MAGNITUDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How a learner trained on half of the data predicts the effects measured in the other."""

    _halvings: list[Verdict]
    _effects: Effects

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open an earlier release's pickle, which holds the verdict of its one halving."""
        self.__dict__.update({"_halvings": [state.get("_verdict")], **state})

    @functools.cached_property
    def _verdict(self) -> Verdict:
        return combine(self._halvings)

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
        tables = {self._effects.kind: self.tidy(alpha)}
        if not self._effects.allows_drift and (robust := self._robust()) is not None:
            tables["Robust"] = _fifths(robust, alpha)
        return learner_plots.calibration(tables, self._effects.outcome, alpha, ax)

    @working("validating")
    def targeting(
        self, cost: Any = 0.0, *, alpha: float = 0.05, goal: str = "higher"
    ) -> pd.DataFrame:
        """The net gain from treating only the top share of the held-out rows, by predicted gain.

        Gains are per row of the whole group, treated or not. The intervals allow for drift
        under every method, and all hold at once, so they hold for a share that you pick after
        looking.

        Args:
            cost: Of treating one row, in the outcome's units: a number, or a column. A saved
                model holds no rows, so it takes only a number.
            alpha: The chance that the band misses anywhere.
            goal: Whether a "higher" or a "lower" outcome is better.

        Returns:
            A row for each ``share`` from 0.1 to 1. ``estimate``, ``conf.low`` and ``conf.high``
            give its net gain over treating nobody, and ``treat.all`` that of treating all.
            ``advantage``, ``advantage.low`` and ``advantage.high`` give the difference.
            ``finding`` is True if both intervals lie above zero: that share then beats treating
            all and treating nobody, which no share can if every row has the same effect.
        """
        check_choice("goal", goal, ("higher", "lower"))
        alpha = check_alpha(alpha)
        if alpha < 2 * ALPHAS[0]:
            raise DataError(
                f"alpha={alpha:g} is too small: the intervals of targeting come from simulation, "
                f"which does not reach below {2 * ALPHAS[0]:g}. Use a larger one."
            )
        each = self._net_gains(cost, 1 if goal == "higher" else -1)
        gain = np.array([gains.top for gains in each])
        both = np.stack([gain, gain - gain[:, -1:]], axis=1)
        reach = np.array([gains.reaches(alpha / min(len(each), 2)) for gains in each])
        estimate, low, high = (np.median(v, axis=0) for v in (gain, both - reach, both + reach))
        return pd.DataFrame(
            {
                "share": SHARES,
                "estimate": estimate,
                "conf.low": low[0],
                "conf.high": high[0],
                "treat.all": estimate[-1],
                "advantage": estimate - estimate[-1],
                "advantage.low": low[1],
                "advantage.high": high[1],
                "finding": (low > 0).all(axis=0),
            }
        )

    def plot_targeting(
        self,
        cost: Any = 0.0,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        goal: str = "higher",
    ) -> "Axes":
        """Plot ``targeting``: the net gain over treating nobody, and over treating all."""
        table = self.targeting(cost, alpha=alpha, goal=goal)
        shown = None if _is_column(cost) else float(cost)
        return learner_plots.targeting(table, self._effects.outcome, shown, goal, alpha, ax)

    def _net_gains(self, cost: Any, direction: int) -> list[Gains]:
        """Each halving's gains, less the cost. ``direction`` is -1 if lower outcomes are better."""
        if _is_column(cost):
            if self._effects.net_gains is None:
                raise DataError(
                    "This model was saved, and holds no rows to read a column of costs from. Give "
                    "cost as one number, or train the model again."
                )
            return self._effects.net_gains(len(self._halvings), cost, direction)
        cost, found = check_cost(cost), []
        for verdict in self._halvings:
            if isinstance(verdict.gains, str):
                raise DataError(verdict.gains)
            gains = verdict.gains if direction == 1 else verdict.gains.from_the_bottom()
            found.append(gains._replace(top=gains.top - cost * SHARES))
        return found

    @working("validating")
    def _robust(self) -> Verdict | None:
        """The validation that allows for drift, where it can be had."""
        try:
            model = self._effects.with_drift()
            return None if model is None else combine(model.validate(len(self._halvings)))
        except DataError:
            return None

    def __repr__(self) -> str:
        return self._describe(0.05)

    def _describe(self, alpha: float) -> str:
        low, high = self.calibration.confint(alpha)
        table = self.tidy(alpha).rename(columns={"term": "fifth", "estimate": "measured"})
        shown = table[["fifth", "n.rows", "predicted", "measured", "conf.low", "conf.high"]]
        robust, test = self._robust(), f"p = {self.p_value:.3g}"
        if self._effects.allows_drift:
            test += ", allowing for drift"
        elif robust is not None:
            test += f" if the model is exact; robust p = {robust.p_value:.3g}, allowing for drift"
        if len(self._halvings) > 1:
            test += f", from {len(self._halvings)} halvings"
        return (
            f"{_in_words(self._verdict, robust, alpha)}\n"
            f"Test that the effects vary: {test}\n"
            f"Calibration slope: {self.slope:.2f} ({level(alpha)} interval {low:.2f} to "
            f"{high:.2f})\n\n{shown.to_string(index=False, float_format='{:.4g}'.format)}"
        )


def check_cost(cost: object) -> float:
    """The cost of treating one row, as a float."""
    if abs(number := as_real(cost)) <= MAGNITUDE:
        return number
    raise DataError(
        f"cost={reprlib.repr(cost)} cannot be used. Give what treating one row costs, in the "
        f"outcome's units: a finite number up to the limit of {MAGNITUDE:g}, or a column."
    )


def _is_column(cost: Any) -> bool:
    return isinstance(cost, str) or bool(np.ndim(cost))


def _fifths(verdict: Verdict, alpha: float) -> pd.DataFrame:
    table = tidy(verdict.groups, alpha)
    return table.assign(predicted=verdict.predicted, **{"n.rows": verdict.sizes})


def _in_words(own: Verdict, robust: Verdict | None, alpha: float) -> str:
    """The verdict at this level. It rests on the test that allows for drift."""
    if robust is None:
        return (
            "No verdict: this test takes the model as exactly right, and drift can pass for "
            "effects that vary. Train again from a fit with method='anchored'."
        )
    if robust.p_value < alpha:
        return "The effects vary, by more than drift could explain."
    if own.p_value < alpha:
        return "No evidence that the effects vary: drift could explain what the learner found."
    return "No evidence that the effects vary."

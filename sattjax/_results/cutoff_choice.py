"""The result of ``Fit.best_cutoff``."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._data.settings import Settings
from .._display import effect_plots
from .._display.axes import level
from .._display.escapes import plain
from .._errors import plural
from .._estimation.best_cutoff import Choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CutoffChoice:
    """The cutoff whose net gain has the highest lower bound. Printed, it says what to do."""

    _choice: Choice
    _settings: Settings

    @property
    def cutoff(self) -> Any:
        """The chosen cutoff, as ``move_cutoff`` takes it. It is the present one if none gains.

        With cutoffs by row it is a shift of them all, as ``shift_cutoff`` takes it.
        """
        cutoff = self._chosen["cutoff"]
        return cutoff if isinstance(cutoff, pd.Timestamp) else float(cutoff)

    @property
    def gain(self) -> float:
        """The chosen cutoff's estimated net gain over the present one, in the outcome's units."""
        return float(self._chosen["gain"])

    def confint(self) -> tuple[float, float]:
        """The gain's interval (low, high), which allows for the search over cutoffs."""
        return float(self._chosen["conf.low"]), float(self._chosen["conf.high"])

    def tidy(self) -> pd.DataFrame:
        """A row for each candidate: cutoff, shift, n.rows, gain, conf.low, conf.high and chosen.

        The present cutoff is among them. The intervals hold for all the rows at once.
        """
        return self._choice.table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the net gain against the cutoff, with its band and the choice."""
        return effect_plots.net_gain(self._settings, self._choice, ax)

    @property
    def _chosen(self) -> pd.Series:
        return self._choice.table[self._choice.table["chosen"]].iloc[0]

    def __repr__(self) -> str:
        settings, choice, chosen = self._settings, self._choice, self._chosen
        confidence, notes = f"with {level(choice.alpha)} confidence", list(choice.notes)
        if chosen["shift"] == 0:
            advice = (
                f"Keep the rule {settings.rule}: no other cutoff brings a net gain {confidence}."
            )
        else:
            place = (
                f"{self.cutoff}" if isinstance(self.cutoff, pd.Timestamp) else f"{self.cutoff:.12g}"
            )
            move = f"Move the cutoff of {settings.score} to {place}"
            if isinstance(settings.cutoff, str):
                move = f"Shift every cutoff of {settings.score} by {place}"
            change = "fewer" if settings.sign * chosen["shift"] > 0 else "more"
            low, high = map(_amount, self.confint())
            advice = (
                f"{move}: {chosen['n.rows']:,} {change} rows would be "
                f"{'eligible' if settings.fuzzy else 'treated'}, for a net gain of about "
                f"{_amount(self.gain)} in {settings.outcome} ({low} to {high}, {confidence})."
            )
        if choice.n_left_out != 0:
            rows = plural(choice.n_left_out, "more row") if choice.n_left_out else "Some rows"
            notes.append(
                f"{rows} outside the estimate may change arm too. The gain leaves them out."
            )
        return "\n".join(textwrap.fill(plain(line), 100) for line in [advice, *notes])


def _amount(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"

"""The result of ``Fit.ite``."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import learner_plots
from .._effects.model import Effects, curve
from .._storage import saving
from .validation import Validation
from .working import working

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EffectModel:
    """The effect as a function of a row's features. ``Fit.ite`` and ``load`` make these."""

    _effects: Effects

    @working("predicting")
    def effect(self, frame: Any) -> np.ndarray:
        """One effect for each row of a frame, and NaN for a row with a missing value.

        Warns where rows lie outside what the treated cover.
        """
        return self._effects.effect(frame)

    @working("finding intervals")
    def effect_interval(self, frame: Any, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds (low, high) on the expected effect at each row's features.

        They count the treated rows' noise, shared controls, the first steps, and the bias that
        held-out rows show in the learner. Only under the robust method do they count drift too.
        The first call refits the learner on bootstrap draws, which takes several times the fit.
        """
        return self._effects.interval(frame, alpha)

    @working("finding intervals")
    def plot(
        self,
        feature: str,
        ax: "Axes | None" = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Plot the effect along a column, or along "residual", with its band.

        The other features stay at the treated rows' median or commonest level, unless
        ``at`` gives them values. If the fit's method is not "robust", the learner is trained
        again allowing for drift, and both curves are drawn.
        """
        found = curve(self._effects, feature, at or {}, alpha)
        return learner_plots.effect_curve(found, self._effects.outcome, alpha, ax)

    @working("validating")
    def validate(self) -> Validation:
        """Test whether the effects vary, and whether the predictions are calibrated.

        The learner is trained again on a random half of the data, and its predictions are
        compared with effects measured in the other half. This holds whatever the learner.
        Under the robust method it allows for drift. Under another, the printed result gives the
        robust p-value too, and rests its verdict on that.
        """
        return Validation(self._effects.validate(), self._effects)

    @working("finding intervals")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for ``load``, with intervals and validation, and no rows of the data."""
        saving.save_effects(self._effects, path)

    def __repr__(self) -> str:
        effects = self._effects
        names = [effects.features.names[j] for j in effects.features.inputs]
        return (
            f"EffectModel(learner={effects.learner!r}, features={names}, "
            f"treated_rows={effects.n_treated})"
        )

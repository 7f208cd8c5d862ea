"""The result of ``Fit.ite``."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_count
from .._display import learner_plots
from .._display.progress import working
from .._effects.model import Effects, curve
from .._errors import DataError
from .._storage import saving
from .validation import Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EffectModel:
    """The effect as a function of a row's features. ``Fit.ite`` and ``load`` make these."""

    _effects: Effects

    @working("predicting")
    def effect(self, frame: Any) -> np.ndarray:
        """One effect for each row of a frame, and NaN for a row with a missing value.

        Anchored and adaptive fits shrink what noise and drift could explain towards the mean.
        Warns where rows lie outside what the treated cover.
        """
        return self._effects.effect(frame)

    @working("finding intervals")
    def effect_interval(self, frame: Any, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds (low, high) on the expected effect at each row's features.

        They count the treated rows' noise, shared controls, the first steps, and the bias that
        held-out rows show in the learner. Anchored, adaptive and robust fits count drift too.
        The first call refits the learner on bootstrap draws, which takes several times the fit.
        """
        return self._effects.interval(frame, alpha)

    @working("predicting")
    def inputs(self, frame: Any) -> np.ndarray:
        """What the learner takes for each row of a frame, with shape (rows, features).

        The columns are those that the printed model lists. Each is standardised over the training
        rows, but for a factor's codes. A row with a missing value is NaN.
        """
        return self._effects.inputs(frame)

    def function(self) -> tuple[Callable[[Any, Any], Any], Any]:
        """The effect as a pure JAX function, for ``jit``, ``vmap`` and ``grad``.

        Returns:
            ``apply`` and a pytree ``params``, such that ``apply(params, model.inputs(frame))`` is
            ``model.effect(frame)`` in JAX's precision, shrinkage included. ``apply`` takes one row
            too, and then gives a scalar. A scikit-learn style learner has no such function.
        """
        return self._effects.function()

    @property
    def network(self) -> Any:
        """Copies of the trained flax modules, as a tuple, since several are averaged.

        Each takes ``inputs``, and predicts the standardised effect before any shrinkage.
        """
        if not (modules := self._effects.fitted.modules()):
            raise DataError(
                f"This model's learner ({self._effects.learner}) is not a network. Train with "
                "learner='mlp' or a flax module."
            )
        return modules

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
        ``at`` gives them values. If the fit's method does not allow for drift, the learner is
        trained again under "robust", and both curves are drawn.
        """
        found = curve(self._effects, feature, at or {}, alpha)
        return learner_plots.effect_curve(found, self._effects.outcome, alpha, ax)

    @working("measuring importance")
    def importance(self) -> pd.DataFrame:
        """How much of the variation in the predicted effects each feature carries, most first.

        A feature is a column of the data, so a factor's dummies count together. ``std.dev`` is the
        spread that it gives to the effects when the others are held fixed, in the outcome's units.
        ``importance`` is its share of the sum of those variances, or 0 if the effects are flat.
        This describes the predictions: ``validate`` says whether to believe them.
        """
        variances = pd.Series(self._effects.importance(), dtype=float)
        variances = variances.sort_values(ascending=False, kind="stable")
        is_flat = variances.sum() <= (1e-9 * self._effects.scale) ** 2
        shares = 0 * variances if is_flat else variances / variances.sum()
        table = pd.DataFrame({"importance": shares, "std.dev": variances**0.5})
        return table.rename_axis("term").reset_index()

    @working("validating")
    def validate(self, *, splits: int = 1) -> Validation:
        """Test whether the effects vary, and whether the predictions are calibrated.

        The learner is trained again on a random half of the data, and its predictions are
        compared with effects measured in the other half. This holds whatever the learner.
        Anchored, adaptive and robust fits allow for drift. Otherwise the printed result gives
        the robust p-value too, and rests its verdict on that.

        Args:
            splits: How many halvings to make. With several, each figure is their median, the
                p-value is doubled and the intervals are widened to match. The verdict then
                hangs less on the seed. A saved model has those made before it was saved.
        """
        splits = check_count("splits", splits, 1, 1000)
        return Validation(self._effects.validate(splits), self._effects)

    @working("finding intervals")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for ``load``, with intervals, importance and validation, and no rows."""
        saving.save_effects(self._effects, path)

    def __repr__(self) -> str:
        effects, shrinkage = self._effects, self._effects.shrinkage
        text = (
            f"EffectModel(learner={effects.learner!r}, features={effects.features.input_names}, "
            f"treated_rows={effects.n_treated})"
        )
        if shrinkage is None:
            return text
        mean = f"the {effects.features.estimand.upper()} of {effects.centre:.3g}"
        if shrinkage.before < 1e-9:
            return f"{text}\nThere is nothing to shrink. The learner gives every row {mean}."
        before, after = effects.scale * shrinkage.before, effects.scale * shrinkage.after
        return (
            f"{text}\nIt is shrunk by {max(1 - after / before, 0):.0%} towards {mean}, for "
            f"noise and drift.\nThe effects' standard deviation is {after:.3g}; the learner's own "
            f"was {before:.3g}."
        )

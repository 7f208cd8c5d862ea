"""What a learner of individual effects must do, and any scikit-learn style regressor as one.

Features and targets arrive standardised.
"""

import copy
import dataclasses
import inspect
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._errors import DataError

#: Rows are dealt to this many subfolds, which divide evenly into 4 folds or 6.
SUBFOLDS = 12
#: The most rows to predict at once.
BLOCK = 4096


class Training(NamedTuple):
    """The treated rows, in stored order."""

    features: np.ndarray
    weight: np.ndarray
    #: A random subfold for each row, the same within a cluster, for cross-validation.
    subfold: np.ndarray


class Ensemble(Protocol):
    """Several fitted models."""

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The predictions, with shape (models, rows)."""


class Learner(Protocol):
    """A regression method."""

    @property
    def draws(self) -> int:
        """The number of refits behind the learner's intervals."""

    @property
    def folds(self) -> int:
        """The number of folds that the subfolds are dealt to. With 1, a row is held out alone."""

    def fit(self, rows: Training, target: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """Models whose mean is the estimate, and each row's prediction when it was held out."""

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One model for each set of ``targets``."""


def mean_prediction(fitted: Ensemble, features: np.ndarray) -> np.ndarray:
    """The mean of the models' predictions, found for a few rows at a time."""
    blocks = np.array_split(features, -(-len(features) // BLOCK))
    return np.concatenate([fitted.predict(block).mean(axis=0) for block in blocks])


@dataclasses.dataclass(frozen=True)
class Regressors:
    """Fitted copies of the user's regressor."""

    models: list[Any]

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The predictions, with shape (copies, rows)."""
        return np.stack([np.reshape(m.predict(features), len(features)) for m in self.models])


@dataclasses.dataclass(frozen=True)
class RegressorLearner:
    """A scikit-learn style regressor as a learner. It fits copies, never the user's own object."""

    template: Any
    seed: int
    draws, folds = 24, 4

    def fit(self, rows: Training, target: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """A copy fitted to all the rows, and each row's cross-validated prediction."""
        held_out = np.empty(len(target))
        for fold in np.unique(rows.subfold % self.folds):
            held = rows.subfold % self.folds == fold
            model = self._fit(rows.features[~held], target[~held], rows.weight[~held], 0)
            held_out[held] = Regressors([model]).predict(rows.features[held])[0]
        return Regressors([self._fit(rows.features, target, rows.weight, 0)]), held_out

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One copy for each set of targets."""
        return Regressors(
            [self._fit(rows.features, each, rows.weight, i) for i, each in enumerate(targets, 1)]
        )

    def _fit(self, features: np.ndarray, target: np.ndarray, weight: np.ndarray, draw: int) -> Any:
        model = copy.deepcopy(self.template)
        if hasattr(model, "get_params") and hasattr(model, "set_params"):
            unseeded = [
                k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
            ]
            model.set_params(**dict.fromkeys(unseeded, (self.seed + draw) % 2**32))
        if np.ptp(weight) == 0:
            model.fit(features, target)
        elif "sample_weight" in inspect.signature(model.fit).parameters:
            model.fit(features, target, sample_weight=weight)
        else:
            raise DataError(
                f"The fit has sampling weights, but {type(model).__name__}.fit takes no "
                "sample_weight. Use a regressor that does."
            )
        return model

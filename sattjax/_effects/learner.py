"""What a learner of individual effects must do, and any scikit-learn style regressor as one.

Features and targets arrive standardised, but for a factor's codes.
"""

import contextlib
import copy
import dataclasses
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from .sample_weights import fit_weighted

#: Rows are dealt to this many subfolds, which divide evenly into 4 folds or 6.
SUBFOLDS = 12
#: The most rows to predict at once.
BLOCK = 4096

#: A pure JAX function of (parameters, features), and those parameters.
Function = tuple[Callable[[Any, Any], Any], Any]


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

    def function(self) -> Function:
        """The models' mean prediction in JAX, from (rows, features) to (rows,)."""

    def modules(self) -> tuple[Any, ...]:
        """Each model as a flax module. It is empty if they are not networks."""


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


def fingerprints(features: np.ndarray) -> np.ndarray:
    """A number for each column that only its values decide, and that changes sign with them.

    Random numbers that are dealt to the columns in this order do not depend on their names.
    """
    probe = np.random.default_rng(0).random(len(features))
    return np.asarray((probe - probe.mean()) @ features)


def mean_prediction(fitted: Ensemble, features: np.ndarray) -> np.ndarray:
    """The mean of the models' predictions, found for a few rows at a time."""
    blocks = np.array_split(features, -(-len(features) // BLOCK))
    return np.concatenate([fitted.predict(block).mean(axis=0) for block in blocks])


def require_finite(predictions: np.ndarray, learner: str) -> np.ndarray:
    """Refuse predictions of the user's own learner that are not numbers."""
    if not np.isfinite(predictions).all():
        raise DataError(
            f"The learner ({learner}) predicts NaN or infinity for some rows. Use one that gives "
            "a number for any row, even for one unlike those that it was trained on."
        )
    return predictions


@dataclasses.dataclass(frozen=True)
class Regressors:
    """Fitted copies of the user's regressor."""

    models: list[Any]
    #: The features' names, if the regressor needs them in a frame.
    names: list[str] | None = None

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The predictions, with shape (copies, rows)."""
        given, name = _named(features, self.names), type(self.models[0]).__name__
        found = np.array([model.predict(given) for model in self.models], float)
        if found[0].size != len(features):
            raise DataError(
                f"The learner ({name}) must predict one number for each row, but gives shape "
                f"{found[0].shape} for {len(features):,} rows."
            )
        return require_finite(found.reshape(len(found), -1), name)

    def function(self) -> Function:
        """Refuse, since a regressor's code is not JAX's."""
        raise DataError(
            f"This model's learner ({type(self.models[0]).__name__}) is not written in JAX. Use "
            "effect(), or train with learner='mlp', 'spline' or a flax module."
        )

    def modules(self) -> tuple[Any, ...]:
        """None of the copies is a flax module."""
        return ()


@dataclasses.dataclass(frozen=True)
class RegressorLearner:
    """A scikit-learn style regressor as a learner. It fits copies, never the user's own object."""

    template: Any
    seed: int
    #: Those of the features.
    names: list[str]
    draws, folds = 24, 4

    def __post_init__(self) -> None:
        if not hasattr(self.template, "predict") or _is_classifier(self.template):
            raise DataError(
                f"The learner ({type(self.template).__name__}) is not a regressor. It must predict "
                "each row's effect, which is a real number even if the outcome is binary. Use a "
                "regressor, such as HistGradientBoostingRegressor()."
            )

    def fit(self, rows: Training, target: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """A copy fitted to all the rows, and each row's cross-validated prediction."""
        held_out = np.empty(len(target))
        for fold in np.unique(rows.subfold % self.folds):
            held = rows.subfold % self.folds == fold
            others = self._fit(Training(*(part[~held] for part in rows)), target[~held], 0)
            held_out[held] = others.predict(rows.features[held])[0]
        return self._fit(rows, target, 0), held_out

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One copy for each set of targets."""
        copies = [self._fit(rows, each, draw) for draw, each in enumerate(targets, 1)]
        return Regressors([each.models[0] for each in copies], copies[0].names)

    def _fit(self, rows: Training, target: np.ndarray, draw: int) -> Regressors:
        """One copy, fitted to an array or, if it cannot take that, to a frame with the names."""
        errors = []
        for names in (None, self.names):
            model, features = self._copy(draw), _named(rows.features, names)
            try:
                if np.ptp(rows.weight) == 0:
                    model.fit(features, target)
                else:
                    fit_weighted(model, features, target, rows.weight)
            except (DataError, MemoryError):
                raise
            except Exception as error:  # It is the user's own code, and may raise anything.
                errors.append(error)
            else:
                return Regressors([model], names)
        reasons = dict.fromkeys(str(error).strip().rstrip(".") for error in errors)
        raise DataError(
            f"The learner ({type(self.template).__name__}) could not be trained: "
            f"{'. Given a frame: '.join(reasons)}. It gets the standardised features "
            f"{listing(self.names)}. Its target is each row's effect plus noise, which takes both "
            "signs, so use a loss such as squared error, and not one for counts or classes."
        ) from errors[-1]

    def _copy(self, draw: int) -> Any:
        model = copy.deepcopy(self.template)
        if hasattr(model, "get_params") and hasattr(model, "set_params"):
            unseeded = [
                k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
            ]
            model.set_params(**dict.fromkeys(unseeded, (self.seed + draw) % 2**32))
        return model


def _named(features: np.ndarray, names: list[str] | None) -> Any:
    return features if names is None else pd.DataFrame(features, columns=names)


def _is_classifier(model: Any) -> bool:
    with contextlib.suppress(AttributeError, KeyError):  # It need not be one of scikit-learn's.
        return bool(sys.modules["sklearn.base"].is_classifier(model))
    return False

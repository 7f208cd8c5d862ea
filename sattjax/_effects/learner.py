"""What a learner of individual effects must do. Features and targets arrive standardised."""

from typing import NamedTuple, Protocol

import numpy as np

#: Rows are dealt to this many subfolds, which divide evenly into 4 folds or 6.
SUBFOLDS = 12


class Training(NamedTuple):
    """The treated rows, in canonical order."""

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
        """How many refits its intervals rest on."""

    @property
    def folds(self) -> int:
        """Rows whose subfolds are equal modulo this are held out together. With 1, each alone."""

    def fit(self, rows: Training, target: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """Models whose mean is the estimate, and each row's prediction when it was held out."""

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One model for each set of ``targets``."""

"""Each row's effect plus noise, allowing for drift, and what is unknown of the drift in it."""

import dataclasses

import numpy as np

from .._estimation.workspace import Workspace
from ..core._stages import Drift

#: The spread of the drift over some rows is measured on at most this many of them.
_MOST_ROWS = 20_000
_SPREAD_DRAWS = 4000


@dataclasses.dataclass(frozen=True)
class DriftingArm:
    """One arm under the robust method, with the larger model in which slopes drift too.

    Arrays of rows are in stored order.
    """

    workspace: Workspace
    larger: Drift
    #: The posterior mean over tau of the inverse of the larger model's penalised Gram matrix.
    inverse: np.ndarray
    #: The outcome weights of the robust mean effect.
    mean_weight: np.ndarray

    @classmethod
    def of(cls, workspace: Workspace) -> "DriftingArm":
        """From a workspace of any method."""
        workspace = workspace.robust
        larger = workspace.side.drifting_slopes()
        return cls(workspace, larger, larger.mean_inverse(), workspace.weigh().outcome_weight[0])

    def differences(self, outcomes: np.ndarray) -> np.ndarray:
        """Each outcome less what the controls predict of it, drift included, at every row.

        The larger model gives only each row's departure from the mean effect.
        """
        regression, terms = self.larger.regression, self.larger.terms
        errors = regression.errors(outcomes)
        coefficients = terms.totals(self.larger.scale * regression.weight * errors) @ self.inverse
        errors -= regression.errors(terms.curves(coefficients))
        target = self.workspace.sample.rows.target
        return errors + (outcomes @ self.mean_weight - errors @ target / target.sum())[:, None]

    def effects(self) -> np.ndarray:
        """Each averaged row's effect plus noise, in the user's order, and NaN at other rows."""
        rows, sign = self.workspace.sample.rows, self.workspace.study.sign
        (found,) = self.differences(rows.y[None])
        return self.workspace.restore(np.where(rows.target > 0, sign * found, np.nan))

    def draw_coefficients(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Coefficients of the terms: tau from its posterior, and then each from its prior.

        The draws are spread evenly over tau's quantiles, so that a few represent it well.
        """
        larger, multiple = self.larger, self.workspace.side.multiple
        quantiles = generator.permutation(np.arange(count) + 0.5) / count
        index = np.searchsorted(np.cumsum(larger.posterior), quantiles)
        variances = larger.ridges.variances[index] * np.maximum(larger.noise[index, 0], 0)
        spread = np.sqrt(variances) * np.where(larger.terms.unseen, multiple, 1)
        return np.asarray(spread * generator.standard_normal(spread.shape))

    def terms_left(self, rows: np.ndarray) -> np.ndarray:
        """What the estimator leaves of each term at these stored rows, as (terms, rows)."""
        larger, eye = self.larger, np.eye(len(self.inverse))
        together = max(3_000_000 // self.workspace.size, 1)
        blocks = (eye[start : start + together] for start in range(0, len(eye), together))
        net = np.vstack([larger.regression.errors(larger.terms.curves(b))[:, rows] for b in blocks])
        return np.asarray((eye - larger.ridges.gram @ self.inverse) @ net)


def draw_spreads(arms: list[DriftingArm], members: np.ndarray, seed: int) -> np.ndarray:
    """Draws of the standard deviation, over these used rows, of the drift left in their errors."""
    generator, total = np.random.default_rng([seed, 5]), 0.0
    sums, squares = np.zeros((2, _SPREAD_DRAWS))
    for arm in arms:
        weight = arm.workspace.store(members) * arm.workspace.sample.rows.target
        rows = np.flatnonzero(weight)
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        share = weight[rows] * (weight.sum() / max(weight[rows].sum(), np.finfo(float).tiny))
        left, drawn = arm.terms_left(rows), arm.draw_coefficients(_SPREAD_DRAWS, generator)
        sums += drawn @ (left @ share)
        squares += np.sum(drawn @ ((left * share) @ left.T) * drawn, axis=1)
        total += weight.sum()
    return np.asarray(np.sqrt(np.maximum(squares / total - (sums / total) ** 2, 0)))

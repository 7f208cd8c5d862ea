"""Each row's effect plus noise, allowing for drift, and what is unknown of the drift in it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._estimation.workspace import Workspace
from ...core._stages import Drift

#: The drift's slope on a prediction is bounded from at most so many rows, and so many draws.
_MOST_ROWS, _DRAWS = 20_000, 4000


class DriftCoefficients(NamedTuple):
    """Draws of the terms' coefficients, and of the part that the estimator would miss."""

    drawn: np.ndarray
    missed: np.ndarray

    def part(self, draws: slice) -> "DriftCoefficients":
        """Some of the draws."""
        return DriftCoefficients(self.drawn[draws], self.missed[draws])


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
    def of(cls, workspace: Workspace, traits: np.ndarray) -> "DriftingArm":
        """From a workspace of any method, and the features that its covariates lack."""
        workspace = workspace.robust
        larger = workspace.side.drifting_slopes(workspace.store(traits))
        return cls(workspace, larger, larger.mean_inverse(), workspace.weigh().outcome_weight[0])

    def differences(self, outcomes: np.ndarray) -> np.ndarray:
        """Each outcome less what the controls predict of it, drift included, at every row.

        The larger model gives only each row's departure from the mean effect.
        """
        regression, terms = self.larger.regression, self.larger.terms
        errors = regression.errors(outcomes)
        coefficients = terms.totals(self.larger.scale * regression.weight * errors) @ self.inverse
        return self._with_mean(errors - self.net_curves(coefficients), outcomes @ self.mean_weight)

    def effects(self) -> np.ndarray:
        """Each averaged row's effect plus noise, in the user's order, and NaN at other rows."""
        rows, sign = self.workspace.sample.rows, self.workspace.study.sign
        (found,) = self.differences(rows.y[None])
        return self.workspace.restore(np.where(rows.treated_weight > 0, sign * found, np.nan))

    def draw_drifts(self, count: int, generator: np.random.Generator) -> DriftCoefficients:
        """Draw tau from its posterior, and then each term's coefficient from its prior.

        The draws are spread evenly over tau's quantiles, so that a few represent it well.
        """
        larger, multiple = self.larger, self.workspace.side.multiple
        quantiles = generator.permutation(np.arange(count) + 0.5) / count
        index, variances = (
            np.searchsorted(np.cumsum(larger.posterior), quantiles),
            larger.ridges.variances,
        )
        spread = np.sqrt(variances[index] * np.maximum(larger.sigma2[index, 0], 0))
        spread *= np.where(larger.terms.unseen, multiple, 1)
        drawn = spread * generator.standard_normal(spread.shape)
        # The ridge regression at each tau misses part of the drift. The estimate also takes the
        # mean of those regressions in place of the right one.
        fitted = larger.coefficients[:, 0]
        missed = fitted[index] - larger.posterior @ fitted
        for point in np.unique(index):
            penalised = larger.ridges.gram + np.diag(1 / variances[point])
            here = index == point
            missed[here] += np.linalg.solve(penalised, (drawn[here] / variances[point]).T).T
        return DriftCoefficients(drawn, missed)

    def drift_errors(self, drifts: DriftCoefficients) -> np.ndarray:
        """What each drawn drift adds to the differences, at every row."""
        in_the_mean = drifts.drawn @ self.larger.terms.totals(self.mean_weight[None])[0]
        return self._with_mean(self.net_curves(drifts.missed), in_the_mean)

    def net_curves(self, coefficients: np.ndarray) -> np.ndarray:
        """The drift with each set of coefficients, less its fit on the free terms."""
        return np.asarray(self.larger.regression.errors(self.larger.terms.curves(coefficients)))

    def terms_at(self, rows: np.ndarray) -> np.ndarray:
        """Each term less its fit on the free terms, at these stored rows, as (terms, rows)."""
        eye, together = np.eye(len(self.inverse)), max(3_000_000 // self.workspace.size, 1)
        blocks = (eye[start : start + together] for start in range(0, len(eye), together))
        return np.vstack([self.net_curves(block)[:, rows] for block in blocks])

    def _with_mean(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each set of values, moved so that its mean over the averaged rows is the one given."""
        weight = self.workspace.sample.rows.treated_weight
        return np.asarray(values + (means - values @ weight / weight.sum())[:, None])


def steepest_slopes(
    arms: list[DriftingArm], members: np.ndarray, predicted: np.ndarray, seed: int
) -> np.ndarray:
    """Draws of a bound on the slope of the drift d on the prediction f, over these used rows.

    A learner chose f after seeing d, so the bound must hold for every f at once. With V the
    drift's covariance between rows, Cauchy and Schwarz give f'd <= |V^(1/4) f| |V^(-1/4) d|. The
    first factor is small if drift could hardly take the shape of f, and the second is drawn.
    """
    from scipy.linalg import block_diag

    generator, parts = np.random.default_rng([seed, 5]), []
    for arm in arms:
        weight = arm.workspace.store(members) * arm.workspace.sample.rows.treated_weight
        rows = np.flatnonzero(weight)[:: int(members.sum()) // _MOST_ROWS + 1]
        drawn = arm.draw_drifts(_DRAWS, generator).missed
        parts.append(
            (arm.terms_at(rows), drawn, weight[rows], arm.workspace.store(predicted)[rows])
        )
    terms, drawn, weight, prediction = zip(*parts, strict=True)
    share, coefficients = np.concatenate(weight) / np.concatenate(weight).sum(), np.hstack(drawn)

    def centred(values: np.ndarray) -> np.ndarray:
        return np.asarray((values - (values @ share)[..., None]) * np.sqrt(share))

    # V has no more dimensions than there are terms, so work in an orthonormal basis of them.
    basis, triangle = np.linalg.qr(centred(block_diag(*terms)).T)
    f, d = centred(np.concatenate(prediction)), coefficients @ triangle.T
    variances, axes = np.linalg.eigh(d.T @ d / _DRAWS)
    kept = variances > 1e-12 * variances.max()
    roots, axes = variances[kept] ** 0.25, axes[:, kept]
    of_prediction = np.linalg.norm(f @ basis @ axes * roots)
    return np.asarray(of_prediction * np.linalg.norm(d @ axes / roots, axis=1) / (f @ f))

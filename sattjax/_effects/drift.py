"""Each row's effect plus noise, allowing for drift, and what is unknown of the drift in it."""

import dataclasses
import functools
from typing import NamedTuple, cast

import numpy as np

from .._estimation.arm import Arm, checked
from ..core._drift.posterior import Drift
from ..core._kernels.arrays import Array
from ..core._methods.drifting import DriftingFit

#: The drift's slope on a prediction is bounded from at most so many rows, and so many draws.
_MOST_ROWS, _DRAWS = 20_000, 4000


class DriftCoefficients(NamedTuple):
    """Draws of the drift."""

    #: The part of each term's coefficient that the estimator would miss, and then the coefficients
    #: of any late bends, all of which it misses.
    missed: np.ndarray
    #: What each draw adds to the mean effect.
    in_the_mean: np.ndarray

    def part(self, draws: slice) -> "DriftCoefficients":
        """Some of the draws."""
        return DriftCoefficients(self.missed[draws], self.in_the_mean[draws])


@dataclasses.dataclass(frozen=True)
class DriftingArm:
    """One arm under a method that allows for drift, with the model in which slopes drift too.

    Arrays of rows are in stored order.
    """

    arm: Arm
    varying_slopes: Drift
    #: The outcome weights of the mean effect.
    mean_weight: np.ndarray

    @classmethod
    def of(cls, arm: Arm, moderators: np.ndarray) -> "DriftingArm":
        """From an arm that allows for drift, and the features that its covariates lack."""
        by_controls = arm.with_fit(cast(DriftingFit, arm.fit).by_controls())
        fit = cast(DriftingFit, by_controls.comparing(moderators).fit)
        mean_weight = np.asarray(checked(arm.fit.weigh()).outcome_weight[0])
        return cls(arm.with_fit(fit), cast(Drift, fit.varying_slopes), mean_weight)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """From an outcome's weighted totals on that model's columns, to its fit on them."""
        net, penalised = (
            self.varying_slopes.partialled,
            self.varying_slopes.posterior.mean_inverse(),
        )
        return np.asarray(net.free_inverse + net.scale * net.terms.T @ penalised @ net.terms)

    @property
    def n_terms(self) -> int:
        """The number of terms with a prior, and of any late bends."""
        late = self.varying_slopes.design.terms.late
        return len(self.varying_slopes.unseen) + (0 if late is None else len(late.unseen))

    def differences(self, outcomes: np.ndarray) -> np.ndarray:
        """Each outcome less what the controls predict of it, drift included, at every row.

        The model with varying slopes gives only each row's departure from the mean effect.
        """
        design = self.varying_slopes.design
        errors = design.regression.net(outcomes)
        fitted = design.values(
            design.totals(self.varying_slopes.partialled.weighted(errors)) @ self.inverse
        )
        return self._with_mean(errors - fitted, outcomes @ self.mean_weight)

    def effects(self) -> np.ndarray:
        """Each averaged row's effect plus noise, in the user's order, and NaN at other rows."""
        rows, sign = self.arm.sample.rows, self.arm.study.sign
        (found,) = self._with_mean(
            self.varying_slopes.errors()[None], rows.y[None] @ self.mean_weight
        )
        return self.arm.restore(np.where(rows.treated_weight > 0, sign * found, np.nan))

    def errors(self) -> np.ndarray:
        """Each used row's outcome less its fit, in the user's order, and signed as an effect is."""
        return self.arm.study.sign * self.arm.restore(self.varying_slopes.errors())

    def draw_drifts(self, count: int, generator: np.random.Generator) -> DriftCoefficients:
        """Draw tau from its posterior, and then each term's coefficient from its prior.

        The draws are spread evenly over tau's quantiles, so that a few represent it well.
        """
        slopes, multiple = self.varying_slopes, self.arm.fit.options.multiple
        posterior = slopes.posterior

        def evenly(chances: Array) -> np.ndarray:
            quantiles = generator.permutation(np.arange(count) + 0.5) / count
            return np.searchsorted(np.cumsum(chances), quantiles)

        index, variances = evenly(posterior.probability), posterior.ridges.variances
        sigma = np.sqrt(posterior.sigma2[index])[:, None]
        spread = sigma * np.sqrt(variances[index]) * np.where(slopes.unseen, multiple, 1)
        # The terms follow the columns' names, so their values deal out the random numbers.
        used = self.arm.sample.rows.weight > 0
        probe = np.random.default_rng(0).random((1, len(used))) * used
        key = slopes.design.free_and_shrunk()[1] @ slopes.design.totals(probe)[0]
        normal = generator.standard_normal(spread.shape)[:, np.abs(key).argsort().argsort()]
        drawn = spread * np.where(key < 0, -normal, normal)
        # The ridge regression at each tau misses part of the drift. The estimate also takes the
        # mean of those regressions in place of the right one.
        missed = posterior.coefficients[index] - posterior.mean(posterior.coefficients)
        for point in np.unique(index):
            penalised = posterior.ridges.gram + np.diag(1 / variances[point])
            here = index == point
            missed[here] += np.linalg.solve(penalised, (drawn[here] / variances[point]).T).T
        mean_weight, terms = self.mean_weight[None], slopes.design.terms
        in_the_mean = drawn @ slopes.exposure(mean_weight)[0]
        if terms.late is not None and terms.model.late is not None:
            taus, chances = terms.model.late.grid()
            late = generator.standard_normal((count, len(terms.late.unseen)))
            late *= multiple * sigma * taus[evenly(chances), None]
            missed, in_the_mean = (
                np.hstack([missed, late]),
                in_the_mean + late @ terms.late.totals(mean_weight)[0],
            )
        if (shocks := slopes.partialled.shocks) is not None and shocks.uncounted > 0:
            size = np.linalg.norm(shocks.loadings(mean_weight))
            in_the_mean += size * sigma[:, 0] * generator.standard_normal(count)
        return DriftCoefficients(np.asarray(missed), in_the_mean)

    def drift_errors(self, drifts: DriftCoefficients) -> np.ndarray:
        """What each drawn drift adds to the differences, at every row."""
        return self._with_mean(self.net_curves(drifts.missed), drifts.in_the_mean)

    def net_curves(self, coefficients: np.ndarray) -> np.ndarray:
        """The drift with each set of coefficients, less its fit on the free terms."""
        design, terms = self.varying_slopes.design, self.varying_slopes.partialled.terms
        curves = design.values(coefficients[:, : len(terms)] @ terms)
        if design.terms.late is not None:
            curves += design.terms.late.curves(coefficients[:, len(terms) :])
        return np.asarray(curves)

    def terms_at(self, rows: np.ndarray) -> np.ndarray:
        """Each term less its fit on the free terms, at these stored rows, as (terms, rows)."""
        eye, together = np.eye(self.n_terms), max(3_000_000 // self.arm.size, 1)
        blocks = (eye[start : start + together] for start in range(0, len(eye), together))
        return np.vstack([self.net_curves(block)[:, rows] for block in blocks])

    def _with_mean(self, values: Array, means: Array) -> np.ndarray:
        """Each set of values, moved so that its mean over the averaged rows is the one given."""
        weight = self.arm.sample.rows.treated_weight
        return np.asarray(values + (means - values @ weight / weight.sum())[:, None])


class DriftBound(NamedTuple):
    """Draws of a bound on the covariance of the drift d with a prediction f, over some rows.

    A learner chose f after seeing d, so the bound must hold for every f at once. With V the
    drift's covariance between rows, Cauchy and Schwarz give f'd <= |V^(1/4) f| |V^(-1/4) d|. The
    first factor is small if drift could hardly take the shape of f, and the second is drawn.
    """

    #: The used rows that stand for those rows, and the share of each.
    rows: np.ndarray
    share: np.ndarray
    #: V^(1/4) along each of its eigenvectors, with shape (rows, eigenvectors).
    root: np.ndarray
    #: For each draw: the second factor, and what the drift adds to the mean effect.
    size: np.ndarray
    in_the_mean: np.ndarray

    @classmethod
    def of(
        cls, arms: list[DriftingArm], members: np.ndarray, generator: np.random.Generator
    ) -> "DriftBound":
        """Over these used rows."""
        from scipy.linalg import block_diag

        parts, stride = [], int(members.sum()) // _MOST_ROWS + 1
        for each in arms:
            weight = each.arm.store(members) * each.arm.sample.rows.treated_weight
            rows, drawn = np.flatnonzero(weight)[::stride], each.draw_drifts(_DRAWS, generator)
            parts.append((each.arm.order[rows], weight[rows], each.terms_at(rows), *drawn))
        used, weights, terms, missed, in_the_mean = zip(*parts, strict=True)
        masses = np.array([weight.sum() for weight in weights])
        share = np.concatenate(weights) / masses.sum()

        # V has no more dimensions than there are terms, so work in an orthonormal basis of them.
        basis, triangle = np.linalg.qr(_centred(block_diag(*terms), share).T)
        d = np.hstack(missed) @ triangle.T
        variances, axes = np.linalg.eigh(d.T @ d / _DRAWS)
        kept = variances > 1e-12 * variances.max()
        roots, axes = variances[kept] ** 0.25, axes[:, kept]
        return cls(
            rows=np.concatenate(used),
            share=share,
            root=basis @ axes * roots,
            size=np.linalg.norm(d @ axes / roots, axis=1),
            in_the_mean=masses @ np.array(in_the_mean) / masses.sum(),
        )

    def covariance(self, predicted: np.ndarray) -> np.ndarray:
        """The draws, for these values at every used row."""
        f = _centred(predicted[self.rows], self.share)
        return np.asarray(np.linalg.norm(f @ self.root) * self.size)

    def slope(self, predicted: np.ndarray) -> np.ndarray:
        """Draws of a bound on the slope of the drift on these values."""
        f = _centred(predicted[self.rows], self.share)
        return np.asarray(self.covariance(predicted) / (f @ f))


def _centred(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Scaled so that the products of two sets add up to their covariance."""
    return np.asarray((values - (values @ share)[..., None]) * np.sqrt(share))

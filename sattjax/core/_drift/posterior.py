"""Steps 3 and 4: what the controls say of the drift, and what that does to an estimate.

Among the controls, Y = (free terms) b + H c + noise. Each of c is normal, with mean zero and
standard deviation tau sigma. A hinge that no control reaches keeps that prior, so the drift is
taken to go on bending about as much as it did before the cutoff. See docs/drift.md.
"""

from typing import NamedTuple

import numpy as np

from .._inference.drift_error import DriftError
from .._inference.estimands import Measured
from .._inference.variance import control_influence, influence
from .._kernels.arrays import Array, fixed, namespace
from .._kernels.linalg import Ridges, dot, grid_points, mean, ratio, root
from .._regression import Model, Regression, fit_model, regress
from .._sample.sample import Sample, Status
from .design import DriftDesign, Partialled
from .priors import ADAPTIVE_DRIFT, POOLED_PRIORS
from .shocks import Shocks, list_groupings
from .terms import BlockPrior, DriftTerms, rank_scores


class Posterior(NamedTuple):
    """A ridge regression for each tau, which is each combination of the blocks' taus."""

    ridges: Ridges
    #: For each tau: its probability, the mean of c, and sigma squared.
    probability: Array
    coefficients: Array
    sigma2: Array

    @classmethod
    def of(cls, moments: Array, freedom: Array, priors: list[BlockPrior]) -> "Posterior":
        """Step 3: weight each tau by its prior and its likelihood.

        ``moments`` is the Gram matrix of the terms and then the outcome. The likelihood is the
        restricted one, with sigma profiled out.
        """
        xp, dtype, products, squares = (
            namespace(moments),
            moments.dtype,
            moments[-1:, :-1],
            moments[-1, -1],
        )
        ridges = Ridges.of(moments[:-1, :-1], [(p.size, p.taus**2) for p in priors])
        coefficients = ridges.solve(products)[:, 0]
        unexplained = xp.maximum(squares - dot(coefficients, products[0]), 0)
        share_left = xp.maximum(ratio(unexplained, squares), np.finfo(dtype).eps)
        evidence = -0.5 * (ridges.log_determinants() + freedom * xp.log(share_left))
        for prior, values in zip(priors, grid_points([len(p.taus) for p in priors]), strict=True):
            evidence = evidence + xp.log(xp.asarray(prior.chances, dtype))[values]
        probability = xp.exp(evidence - fixed(evidence.max()))
        return cls(ridges, probability / probability.sum(), coefficients, unexplained / freedom)

    def mean(self, values: Array) -> Array:
        """The mean over tau, which runs along the first axis."""
        return dot(self.probability, values.reshape(len(values), -1)).reshape(values.shape[1:])

    def correct(self, imbalance: Array, untouched: Array | None = None) -> tuple[Array, ...]:
        """Step 4, for estimates that leave ``imbalance`` = a'H of the terms.

        Returns the mean over tau of the correction k = (G + 1 / tau^2)^-1 H'a, whose product with
        H'Y is the bias to take out. Then, for each tau, come that tau's estimate less the mean one,
        and what each term still adds to its error. Imbalance in ``untouched`` is not corrected.
        """
        correction = self.ridges.solve(imbalance)
        # A tau's own weights leave H'a - G k = k / tau^2 of the terms, whose sd is tau sigma.
        tau = root(self.ridges.variances)[:, None, :]
        leftover = (
            correction / tau if untouched is None else correction / tau + tau * untouched[None]
        )
        bias = dot(self.coefficients, imbalance.T)
        shift = self.mean(bias)[None] - bias
        return self.mean(correction), shift, root(self.sigma2)[:, None, None] * leftover

    def mean_inverse(self) -> Array:
        """The mean over tau of the inverse of the penalised Gram matrix."""
        eye = namespace(self.sigma2).eye(len(self.ridges.gram), dtype=self.sigma2.dtype)
        blocks = (eye[start : start + 32] for start in range(0, len(eye), 32))  # To bound memory.
        return namespace(eye).concatenate([self.mean(self.ridges.solve(block)) for block in blocks])


class Drift(NamedTuple):
    """The fitted model of one outcome's drift. Sets of weights have shape (sets, stored rows)."""

    model: Model
    partialled: Partialled
    posterior: Posterior

    @classmethod
    def of(cls, design: DriftDesign, model: Model, shocks: Shocks | None) -> "Drift":
        """From the controls' spline regression of that outcome."""
        partialled, terms = Partialled.of(design, model, shocks), design.terms
        priors = terms.priors
        if (curve := terms.model.curve) is not None:
            size = len(partialled.terms) - len(terms.unseen)
            priors = [BlockPrior(size, *curve.grid(terms.added_blocks)), *priors]
        return cls(model, partialled, Posterior.of(partialled.moments, partialled.freedom, priors))

    @property
    def design(self) -> DriftDesign:
        """What does not depend on the outcome."""
        return self.partialled.design

    @property
    def unseen(self) -> Array:
        """For each term that has a prior, whether it is a hinge that no control reaches."""
        unseen = self.design.terms.unseen
        return namespace(unseen).pad(unseen, (len(self.partialled.terms) - len(unseen), 0))

    def mean_errors(
        self, shares: Array, added: Array | None = None
    ) -> tuple[Array, list[DriftError]]:
        """The outcome weights of ``shares @ (Y less its fit)``, and the error that drift adds.

        Each set of weights in ``added`` joins its estimate as it is.
        """
        design, totals = self.design, self.design.totals(shares)
        untouched = None if added is None else self.exposure(added)
        fit, shift, leftover = self._fit(totals, untouched)
        weights = design.regression.balanced(shares) - fit
        weights = weights if added is None else weights + added
        return weights, self._errors(weights, shift, leftover)

    def slope_weights(self, combinations: Array) -> tuple[Array, list[DriftError]]:
        """The same for combinations of the slopes of the whitened x."""
        totals = namespace(combinations).pad(
            combinations, ((0, 0), (0, len(self.design.gram) - combinations.shape[1]))
        )
        weights, shift, leftover = self._fit(totals, None)
        return weights, self._errors(weights, -shift, -leftover)

    def uncorrected(self, shares: Array) -> tuple[Array, Array, list[DriftError]]:
        """For errors from the free terms alone: the weights, the expected drift and its error."""
        partialled, posterior, totals = self.partialled, self.posterior, self.design.totals(shares)
        imbalance = dot(totals, partialled.terms.T)
        weights = self.design.regression.balanced(shares) - partialled.fit_weights(
            totals, 0 * imbalance
        )
        _, shift, leftover = posterior.correct(imbalance)
        # The controls' noise is part of what is not known of the drift, and belongs to no one term.
        variance = (posterior.ridges.solve(imbalance) * imbalance[None]).sum(axis=2)
        rest = root(posterior.sigma2[:, None] * variance - (leftover**2).sum(axis=2))
        errors = [
            error.with_variance(rest[:, i])
            for i, error in enumerate(self._errors(weights, -shift, leftover))
        ]
        return weights, dot(imbalance, posterior.mean(posterior.coefficients)), errors

    def exposure(self, weights: Array) -> Array:
        """What each term adds to estimates with these weights, which are not corrected for it.

        Levels that differ under the rule are left out. Their prior is wide only so as not to
        shrink them, and says nothing of their size.
        """
        design, xp = self.design, namespace(weights)
        found, levels = (
            dot(design.totals(weights), design.free_and_shrunk()[1].T),
            design.terms.own_levels,
        )
        n_levels = 0 if levels is None else len(levels.unseen)
        return xp.pad(found[:, : found.shape[1] - n_levels], ((0, 0), (0, n_levels)))

    def errors(self) -> Array:
        """Each row's outcome less its fit, the expected drift included."""
        return self.model.error + self.design.values(self._left()[None])[0]

    def beta(self) -> Array:
        """The slopes of the whitened x."""
        return self.model.beta - self._left()[: len(self.model.beta)]

    def _left(self) -> Array:
        """The combination of columns that turns the spline regression's errors into this one's."""
        expected = self.posterior.mean(self.posterior.coefficients)
        return self.partialled.outcome - dot(expected, self.partialled.terms)

    def _fit(self, totals: Array, untouched: Array | None) -> tuple[Array, Array, Array]:
        imbalance = dot(totals, self.partialled.terms.T)
        correction, shift, leftover = self.posterior.correct(imbalance, untouched)
        return self.partialled.fit_weights(totals, correction), shift, leftover

    def _errors(self, weights: Array, shift: Array, leftover: Array) -> list[DriftError]:
        """With what no control shows: bends that start past the cutoff, and shocks at a score."""
        xp, posterior, terms = namespace(weights), self.posterior, self.design.terms
        sigma, shocks = root(posterior.sigma2), self.partialled.shocks
        errors = [
            DriftError.of(posterior.probability, shift[:, i], leftover[:, i], self.unseen)
            for i in range(len(weights))
        ]
        if terms.late is not None and terms.model.late is not None:
            taus, chances = (xp.asarray(part, sigma.dtype) for part in terms.model.late.grid())
            errors = [
                error._replace(
                    late=sigma[:, None, None] * totals[None, None],
                    late_taus=taus,
                    late_chances=chances,
                )
                for error, totals in zip(errors, terms.late.totals(weights), strict=True)
            ]
        if shocks is not None:
            loadings = posterior.mean(sigma) * shocks.loadings(weights)
            errors = [e._replace(shocks=own[None]) for e, own in zip(errors, loadings, strict=True)]
        return errors


# The pooled estimate: the ATT if the effect varies smoothly with the score. See docs/drift.md.
# The treated rows' outcomes bend with the drift plus the effect. Here both arms are fitted at once,
# and the effect's variation is one more block of terms. If the treated run parallel to the
# controls' prediction, then both that block and the drift past the cutoff are probably small. Each
# arm has its own level, slopes of x and fixed effects, so the effect may vary freely with those.
# This is for NumPy arrays.


#: An arm's noise is taken to have at least this share of the other's variance. One with none, as
#: where a binary outcome never varies in it, would decide the drift alone.
_LEAST_NOISE = 0.01
#: The size of the effect's slope in the residual, beside that in the score.
_EFFECT_IN_RESIDUAL = 0.5


def pooled_estimate(controls: Model, multiple: float) -> Measured:
    """From the controls' spline regression. ``multiple`` scales the late bends."""
    sample, ranking = controls.sample, rank_scores(controls.sample)
    rows, terms = sample.rows, DriftTerms.of(sample, ADAPTIVE_DRIFT, ranking).with_late_seen()

    def on_treated(sample: Sample, residual: np.ndarray) -> tuple[Regression, np.ndarray]:
        knots = controls.regression.knots
        return regress(sample, rows.x, residual, rows.treated_weight, knots=knots)

    models, arms = (controls, fit_model(sample, on_treated)), []
    for model in models:
        groupings = list_groupings(sample, model.regression.weight > 0, ADAPTIVE_DRIFT, ranking)
        design = DriftDesign.with_terms(sample, model.regression, terms, groupings)
        free, blocks = _terms(design, controls, multiple, is_treated=model is not controls)
        arms.append(Partialled.of(design, model, design.shocks(model), (free, np.vstack(blocks))))

    # The treated rows' weights are scaled so that their noise, too, has variance sigma squared.
    before, after = arms
    noise = np.array([_noise(arm) for arm in arms])
    noise = np.maximum(noise, _LEAST_NOISE * noise.max() + np.finfo(float).tiny ** 0.5)
    after = after._replace(scale=after.scale * (precision := noise[0] / noise[1]))
    priors = [BlockPrior(len(b), *p.grid()) for b, p in zip(blocks, POOLED_PRIORS, strict=True)]
    moments, freedom = before.moments + precision * after.moments, before.freedom + after.freedom
    posterior = Posterior.of(moments, freedom, priors)

    # The treated rows' mean error from the controls' free terms, less the drift that both show.
    share = (rows.treated_weight / rows.treated_weight.sum())[None]
    totals = before.design.totals(share)
    correction, shift, leftover = posterior.correct(totals @ before.terms.T)
    (first,) = controls.regression.balanced(share) - before.fit_weights(totals, correction)
    (second,) = -after.fit_weights(0 * totals, correction)
    weight, values = (
        first + second,
        influence(controls, first) + control_influence(models[1], second),
    )

    shocks = [
        arm.shocks.loadings(weight[None] * (arm.design.regression.weight > 0)) * root(variance)
        for arm, variance in zip((before, after), noise, strict=True)
        if arm.shocks is not None
    ]
    error = DriftError.of(
        posterior.probability, shift[:, 0], leftover[:, 0], np.zeros(leftover.shape[2], bool)
    )._replace(shocks=np.hstack([np.zeros((1, 0)), *shocks]))
    return Measured(
        parts=np.array([weight @ rows.y]),
        influences=sample.restore(values[None]),
        weight=sample.restore(weight),
        members=sample.restore(rows.treated_weight),
        code=np.int32(Status.OK),
        drift=(error,),
    )


def _terms(
    design: DriftDesign, controls: Model, multiple: float, *, is_treated: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """One arm's free terms, and its blocks in the order of ``POOLED_PRIORS``."""
    (free, shrunk), late_bends = design.free_and_shrunk(), design.terms.seen_late
    assert late_bends is not None
    n_shared, n_late = len(design.terms.shared.unseen), len(late_bends.unseen)
    curve, shared, late = np.split(shrunk, [-n_shared - n_late, -n_late])
    # The line in the residual is common to the arms, and so is not free in each.
    spread = root(mean(controls.residual**2, controls.sample.rows.weight))
    free, line = free[:-1], free[-1:] * ratio(controls.regression.knots.unit, spread)
    # The effect may bend, and have slopes in the distance past the cutoff and in the residual.
    distance = ratio(late[:1], late_bends.hinges.scales[0])
    effect = is_treated * np.vstack([distance, late, _EFFECT_IN_RESIDUAL * line])
    return free, [line, curve, multiple * late, effect, shared]


def _noise(arm: Partialled) -> float:
    """Sigma squared in one arm, from its regression on the terms with a tau of one."""
    gram, products = arm.moments[:-1, :-1], arm.moments[:-1, -1]
    solved = np.linalg.solve(gram + np.eye(len(gram)), np.column_stack([products, gram]))
    left = arm.moments[-1, -1] - products @ solved[:, 0] - solved[:, 0] @ solved[:, 0]
    return float(max(left, 0) / max(arm.freedom - np.trace(solved[:, 1:]), 1))

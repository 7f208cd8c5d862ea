"""The regression on both arms, behind the anchored method and ``pooled()``. See docs/drift.md.

The treated rows' outcomes bend with the drift plus the effect, so the effect's variation along the
score is one more block of terms. If that block is small, the treated show the drift past the
cutoff, and the effect is anchored to the jump there. Each arm has its own level, slopes of x and
fixed effects, so the effect may vary freely with those. In each pair, the controls come first.
"""

from typing import NamedTuple

import numpy as np

from .._inference.drift_error import DriftError
from .._inference.variance import control_influence, influence
from .._kernels.arrays import Array, add_up, namespace, normal_below
from .._kernels.linalg import dot, grid_points, invert, mean, ratio, root
from .._regression import Leverage, Model, regress
from .._sample.sample import Sample
from .design import DriftDesign, Partialled
from .posterior import Drift, Posterior
from .priors import WIDE, BothArmsPriors, Prior
from .random_effects import RandomEffects, list_groupings
from .terms import Bends, BlockPrior, DriftTerms, SlopeColumns

#: The size of the effect's slope in the residual, beside that in the score.
_EFFECT_IN_RESIDUAL = 0.5
#: The place of the effect's variation among the blocks.
_EFFECT = 2


class BothDesigns(NamedTuple):
    """All of the regression that does not depend on the outcome."""

    priors: BothArmsPriors
    designs: tuple[DriftDesign, DriftDesign]
    #: The correction for leverage in the treated rows' own regression.
    leverage: Leverage

    @classmethod
    def of(cls, controls: Model, design: DriftDesign, priors: BothArmsPriors) -> "BothDesigns":
        """From the controls' spline regression, and their design under the adaptive model."""
        sample, rows, model = controls.sample, controls.sample.rows, design.terms.model
        terms = design.terms.for_both_arms(sample, controls.residual, priors.index_size)
        knots, basis = controls.regression.knots, controls.regression.basis
        own, _ = regress(sample, rows.x, controls.residual, rows.treated_weight, None, knots, basis)
        groupings = list_groupings(sample, own.weight > 0, model, design.terms.ranking)
        designs = design.extended(terms), DriftDesign.with_terms(sample, own, terms, groupings)
        leverage = Leverage.of(sample, own.weight, own.inverse, own.design, *own.inputs)
        return cls(priors, designs, leverage)

    @property
    def terms(self) -> DriftTerms:
        """The terms, which both arms have."""
        return self.designs[0].terms

    @property
    def late(self) -> Bends:
        """The hinges in the distance past the cutoff."""
        assert self.terms.seen_late is not None
        return self.terms.seen_late

    def with_slopes(self, sample: Sample, columns: SlopeColumns) -> "BothDesigns":
        """The designs in which the slopes of the covariates, and of these terms, drift too."""
        terms = self.terms.with_slopes(sample, columns)
        first, second = (
            DriftDesign.with_terms(sample, each.regression, terms, ()) for each in self.designs
        )
        return self._replace(designs=(first, second))

    def treated_model(self, controls: Model) -> Model:
        """The treated rows' own spline regression of the same outcome."""
        own = controls._replace(regression=self.designs[1].regression, leverage=self.leverage)
        return own.of_outcome(controls.sample)

    def blocks(self, arm: int, controls: Model, sizes: "Sizes") -> tuple[Array, list["_Block"]]:
        """One arm's free terms, and its blocks. Each row of them combines the design's columns."""
        design, terms, priors = self.designs[arm], self.terms, self.priors
        (free, shrunk), xp = design.free_and_shrunk(), namespace(design.gram)
        n_curve = len(shrunk) - len(terms.unseen)
        own = terms.by_block(shrunk[n_curve:])
        late, added = own["seen_late"], terms.added_blocks

        # The line in the residual is common to the arms, and so is not free in each.
        spread = root(mean(controls.residual**2, controls.sample.rows.weight))
        free, line = free[:-1], free[-1:] * ratio(controls.regression.knots.unit, spread)
        curve = xp.concatenate([shrunk[:n_curve], own.get("index_curve", late[:0])])
        # The effect may bend, and have slopes in the distance past the cutoff and in the residual.
        distance = ratio(late[:1], self.late.hinges.scales[0])
        effect = xp.concatenate([distance, late, _EFFECT_IN_RESIDUAL * line])

        def block(rows: Array, prior: Prior) -> _Block:
            return _Block(rows, BlockPrior(len(rows), *prior.grid(added)))

        def drifting(name: str, prior: Prior) -> _Block:
            """A block whose bends past the last control are scaled, as the late ones are."""
            unseen = getattr(terms, name).unseen & priors.scales_unseen
            return block(own[name] * xp.where(unseen, sizes.drift, 1)[:, None], prior)

        found = [
            block(line, WIDE),
            block(curve, priors.curve),
            block(arm * sizes.variation * effect, priors.effect),
        ]
        if terms.own is None:
            found.append(block(sizes.drift * late, priors.late))
        else:  # Comparison rows show the late bends, as part of the shared drift.
            rows, prior = drifting("own", priors.own)
            _, without = priors.own_without_covariates.grid(added)
            chances = xp.where(terms.has_residual, prior.chances, without)
            found += [
                block(own["step"], priors.step),
                _Block(rows, prior._replace(chances=chances)),
            ]
        found.append(drifting("shared", priors.shared))
        if terms.slopes is not None:
            # The effect is as free to vary with the moderators as with the covariates.
            levels = own["slopes"][len(own["slopes"]) - len(terms.slopes.moderators) :]
            levels = xp.concatenate([arm * levels, own.get("own_levels", late[:0])])
            found += [block(levels, WIDE), drifting("slopes", priors.slopes)]
        return free, found


class _Block(NamedTuple):
    rows: Array
    prior: BlockPrior


class Sizes(NamedTuple):
    """The user's multiples of two priors."""

    #: Of the drift's bends past the cutoff, and of the effect's variation along the score.
    drift: Array | float = 1.0
    variation: Array | float = 1.0


class BothArms(NamedTuple):
    """The fitted model of one outcome. Sets of weights have shape (sets, stored rows)."""

    designs: BothDesigns
    sizes: Sizes
    models: tuple[Model, Model]
    #: The treated rows' weights are scaled so that their noise, too, has variance sigma squared.
    partialled: tuple[Partialled, Partialled]
    #: The variance of each arm's noise.
    noise: Array
    #: Each arm's free terms, and its terms with a prior, as combinations of its columns.
    free: Array
    shrunk: tuple[Array, Array]
    priors: list[BlockPrior]
    posterior: Posterior
    #: The size of the effect, in units of the noise, which sets the prior on its variation.
    effect_size: Array

    @classmethod
    def of(
        cls, designs: BothDesigns, controls: Model, sizes: Sizes, removed: Array | float = 0.0
    ) -> "BothArms":
        """Fit an outcome. ``removed`` is any mean effect that has been taken out of it."""
        models = controls, designs.treated_model(controls)
        shocks = [
            design.shocks(model) for design, model in zip(designs.designs, models, strict=True)
        ]
        first = cls._under_first_prior(designs, sizes, models, shocks)
        return first._anchored(first._size_of_effect(removed))

    def with_slopes(self, columns: SlopeColumns) -> "BothArms":
        """The model for comparing rows. It keeps this one's random effects and size of effect."""
        designs = self.designs.with_slopes(self.model.sample, columns)
        shocks = [arm.shocks for arm in self.partialled]
        first = self._under_first_prior(designs, self.sizes, self.models, shocks)
        return first._anchored(self.effect_size)

    @classmethod
    def _under_first_prior(
        cls,
        designs: BothDesigns,
        sizes: Sizes,
        models: tuple[Model, Model],
        shocks: list[RandomEffects | None],
    ) -> "BothArms":
        xp, arms, shrunk = namespace(models[0].error), [], []
        for arm, (design, model) in enumerate(zip(designs.designs, models, strict=True)):
            free, blocks = designs.blocks(arm, models[0], sizes)
            shrunk.append(xp.concatenate([block.rows for block in blocks]))
            arms.append(Partialled.of(design, model, shocks[arm], (free, shrunk[arm])))
        (before, after), noise = arms, _noise(arms, designs.priors)
        precision = xp.where(noise[1] > 0, ratio(noise[0], noise[1]), 1)
        after = after._replace(scale=precision * after.scale, moments=precision * after.moments)
        priors = [block.prior for block in blocks]
        posterior = Posterior.of(before.moments + after.moments, before.dof + after.dof, priors)
        return cls(
            designs=designs,
            sizes=sizes,
            models=models,
            partialled=(before, after),
            noise=noise,
            free=free,
            shrunk=(shrunk[0], shrunk[1]),
            priors=priors,
            posterior=posterior,
            effect_size=0 * precision,
        )

    # Effects vary in proportion to their size, so the prior on their variation takes two passes.

    def _size_of_effect(self, removed: Array | float) -> Array:
        """The root mean square of the mean effect under the present prior, over sigma."""
        (before, after), posterior, whole = self.partialled, self.posterior, self._whole()
        totals = before.design.totals(whole)[0]
        imbalance = dot(before.terms, totals)
        raw = dot(whole[0], self.model.error) + dot(totals, before.outcome) + removed
        centre = raw - dot(posterior.coefficients, imbalance)
        of_controls = ratio(dot(totals, dot(before.free_inverse, totals)), before.scale)
        of_treated = ratio(whole.sum(), after.scale * after.design.regression.weight.sum())
        of_terms = dot(posterior.ridges.solve(imbalance[None])[:, 0], imbalance)
        square = centre**2 + posterior.sigma2 * (of_controls + of_treated + of_terms)
        return root(ratio(posterior.mean(square), posterior.mean(posterior.sigma2)))

    def _anchored(self, effect_size: Array) -> "BothArms":
        """The posterior under the second prior, which differs only in the taus' chances."""
        sized = self._replace(effect_size=effect_size)
        first = namespace(effect_size).asarray(self.priors[_EFFECT].chances, effect_size.dtype)
        factors = sized._effect_prior() / first
        probability = self.posterior.probability * factors[self._effect_index()]
        posterior = self.posterior._replace(probability=probability / probability.sum())
        return sized._replace(posterior=posterior)

    def _effect_prior(self) -> Array:
        """The chance of each of the effect's taus, given its size."""
        anchor, (_, taus, chances) = self.designs.priors.anchor, self.priors[_EFFECT]
        xp, dtype = namespace(self.effect_size), self.effect_size.dtype
        if anchor is None:
            return xp.asarray(chances, dtype)
        edges = xp.asarray(np.log(taus[1:] * taus[:-1]) / 2, dtype)
        below = normal_below((edges - xp.log(anchor.median(self.effect_size))) / anchor.log_sd)
        usual = xp.diff(xp.concatenate([xp.zeros(1, dtype), below, xp.ones(1, dtype)]))
        _, vague = anchor.otherwise.grid(self.designs.terms.added_blocks)
        return (1 - anchor.doubt) * usual + anchor.doubt * xp.asarray(vague, dtype)

    def _effect_index(self) -> np.ndarray:
        return np.asarray(grid_points([len(prior.taus) for prior in self.priors])[_EFFECT])

    def chance_of_unusual_variation(self) -> Array:
        """The posterior chance that the effect varies more than 95% of real ones, in NumPy."""
        anchor, taus = self.designs.priors.anchor, self.priors[_EFFECT].taus
        assert anchor is not None
        beyond = self.sizes.variation * taus / (anchor.unusual * anchor.median(self.effect_size))
        # Each tau stands for those up to half a step away, in logs.
        share = np.clip(0.5 + np.log(beyond + 1e-300) / np.log(taus[1] / taus[0]), 0, 1)
        return self.posterior.mean(share[self._effect_index()])

    # Estimates. Those that ``Drift`` has too mean the same here.

    @property
    def model(self) -> Model:
        """The controls' spline regression."""
        return self.models[0]

    @property
    def untreated(self) -> Drift:
        """The model of the outcome without treatment."""
        return Drift(self.model, self.partialled[0], self.posterior)

    def fitted_terms(self) -> tuple[Array, list[tuple[Partialled, Array]]]:
        """The free terms; and for each arm, its fit and its terms with a prior."""
        return self.free, list(zip(self.partialled, self.shrunk, strict=True))

    def errors(self) -> Array:
        """Each row's outcome less its fit without treatment."""
        return self.untreated.errors()

    def beta(self) -> Array:
        """The slopes of the whitened x without treatment."""
        return self.untreated.beta()

    def mean_errors(
        self, shares: Array, added: Array | None = None
    ) -> tuple[Array, list[DriftError]]:
        """The outcome weights of ``shares @ errors()``, and the error that the terms add.

        Each set of weights in ``added`` is of a multiple of the mean effect, and joins as it is.
        """
        design = self.partialled[0].design
        direct, totals = design.regression.balanced(shares), design.totals(shares)
        if added is None:
            return self._estimate(direct, (totals, 0 * totals))
        return self._estimate(direct + added, (totals, 0 * totals), untouched=self._exposure(added))

    def jump(self, shares: Array, distance: Array) -> tuple[Array, list[DriftError]]:
        """The effect at the cutoff, at the covariates' means under each set of shares of the rows.

        ``distance`` is the cutoff's own on the scale of the late bends.
        """
        xp, late = namespace(shares), self.designs.late
        before, after = (arm.design for arm in self.partialled)
        direct = before.regression.balanced(shares) - after.regression.balanced(shares)
        # The effect's terms are moved from the rows' own distances to that of the cutoff.
        moved = late.totals(shares) - late.hinges.at(distance[None]).T
        columns = before.terms.by_block(xp.arange(before.n_first, len(before.gram)))["seen_late"]
        extra = dot(moved, (self.shrunk[1] - self.shrunk[0])[:, columns].T)
        return self._estimate(direct, (before.totals(shares), -after.totals(shares)), extra)

    def influence(self, model: Model, weight: Array, shares: Array, centred: Array | None) -> Array:
        """The influence values of ``mean_errors``, for any outcome of the controls' model."""
        treated = self._treated_model(model)
        of_fit = namespace(weight).where(treated.regression.weight > 0, weight - shares, 0)
        own = influence(model, weight - of_fit, centred=centred)
        return own + control_influence(treated, of_fit)

    def jump_influence(self, model: Model, weight: Array, shares: Array, slope: Array) -> Array:
        """The influence values of ``jump``. The covariates' means there have noise too.

        ``slope`` is that of the arms' common curve. An arm's own spline can be wild at its ends.
        """
        xp, treated, x = namespace(weight), self._treated_model(model), model.sample.rows.x
        by_row = dot(treated.beta - model.beta, x - dot(x, shares)[:, None])
        errors = xp.where(
            treated.regression.weight > 0, treated.corrected_error, model.corrected_error
        )
        both = model._replace(corrected_error=errors, slope=slope)
        return shares * by_row + control_influence(both, weight)

    def _treated_model(self, model: Model) -> Model:
        return self.models[1] if model is self.model else self.designs.treated_model(model)

    def _whole(self) -> Array:
        counted = self.model.sample.rows.treated_weight
        return ratio(counted, counted.sum())[None]

    def _estimate(
        self,
        direct: Array,
        totals: tuple[Array, Array],
        extra: Array | float = 0.0,
        untouched: Array | None = None,
    ) -> tuple[Array, list[DriftError]]:
        """``direct`` less each arm's fit at its totals, and less ``extra`` of the terms."""
        xp, arms = namespace(direct), list(zip(self.partialled, totals, strict=True))
        imbalance = add_up(dot(own, arm.terms.T) for arm, own in arms) + extra
        correction, shift, leftover = self.posterior.correct(imbalance, untouched)
        weights = direct - add_up(arm.fit_weights(own, correction) for arm, own in arms)
        loadings = [
            arm.shocks.loadings(weights * (arm.design.regression.weight > 0)[None]) * root(variance)
            for arm, variance in zip(self.partialled, self.noise, strict=True)
            if arm.shocks is not None
        ]
        shocks = xp.concatenate([weights[:, :0], *loadings], axis=1)
        seen, probability = xp.zeros(leftover.shape[2], bool), self.posterior.probability
        return weights, [
            DriftError.of(probability, shift[:, i], leftover[:, i], seen)._replace(shocks=own[None])
            for i, own in enumerate(shocks)
        ]

    def _exposure(self, weights: Array) -> Array:
        """What each term adds to the error of estimates of multiples of the mean effect.

        Levels with a wide prior are left out: it only keeps them from being shrunk.
        """
        xp, whole = namespace(weights), self._whole()
        on_treated = weights * (whole > 0)
        of_fit = on_treated - on_treated.sum(axis=1, keepdims=True) * whole
        arms = zip(self.partialled, self.shrunk, (weights - of_fit, of_fit), strict=True)
        found = add_up(dot(arm.design.totals(own), terms.T) for arm, terms, own in arms)
        counts = [np.full(p.size, i == 0 or len(p.taus) > 1) for i, p in enumerate(self.priors)]
        return xp.where(np.concatenate(counts)[None], found, 0)


def _noise(arms: list[Partialled], priors: BothArmsPriors) -> Array:
    """Sigma squared in each arm, from its regression on the terms with a tau of one."""
    xp, squares, dofs = namespace(arms[0].moments), [], []
    for arm in arms:
        gram, products = arm.moments[:-1, :-1], arm.moments[:-1, -1]
        ones = xp.ones(len(gram), gram.dtype)
        inverse = invert(gram + xp.diag(ones), ones, ones[0])
        solved = dot(inverse, products)
        left = arm.moments[-1, -1] - dot(products, solved) - dot(solved, solved)
        squares.append(xp.maximum(left, 0))
        dofs.append(xp.maximum(arm.dof - (inverse * gram).sum(), 1))
    squares, dofs = xp.stack(squares), xp.stack(dofs)
    borrowed = priors.borrowed_dof
    noise = (squares + borrowed * squares.sum() / dofs.sum()) / (dofs + borrowed)
    return xp.maximum(noise, priors.least_noise * noise.max())

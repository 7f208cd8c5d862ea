"""The paper's estimator: Algorithm 1, averaged over splits.

It runs on the outcome less the linear part and fixed effects of the controls' regression. A
direction of x that does not vary in a fold gets coefficient zero there, which for that outcome is
the whole sample's. Where x varies, nothing changes.
"""

import dataclasses
from typing import ClassVar, Self, cast

import jax.numpy as jnp

from .._inference.estimands import LinearEstimate
from .._inference.variance import influence
from .._kernels.arrays import Array, cond, map_in_turn, namespace
from .._kernels.indexing import add_at, positions, take
from .._kernels.linalg import dot, ratio
from .._kernels.words import child_keys
from .._regression import Model, fit_model
from .._sample.folds import SplitPlan, resample, resampled_folds, shuffle_and_deal, unit_rows
from .._sample.sample import Sample
from .._splits import DrawInputs, KeptSplits, SplitMeans
from .._tuned.draw import split_estimate, tabulate
from .method import (
    ArmFit,
    Drawn,
    Feature,
    OutcomeWeights,
    effect_in_fitted_outcome,
    residualised_inputs,
)


def net_sample(model: Model) -> Sample:
    """What the splits read: y less its linear part, and x and y net of any fixed effects."""
    fit, x = model.regression, model.sample.rows.x
    if fit.factors is not None:
        x = x - fit.centre[: len(x), None] - fit.factors.spread(fit.effects[: len(x)])
    return model.sample.with_rows(x=x, y=model.error + model.spline_fit)


@dataclasses.dataclass(frozen=True)
class MatchingFit(ArmFit):
    """Differencing and matching. Its regression serves only the standard error."""

    #: The means over the splits for all the treated, if they were found with other outcomes'.
    means: SplitMeans | None = None

    name = "matching"
    title = "differencing and matching"
    features: ClassVar = ArmFit.features | {Feature.SPLITS}
    inapplicable: ClassVar[tuple[str, ...]] = ()
    overlap_risk: ClassVar = "The estimate may be biased and its interval too narrow."
    balancing: ClassVar = "matching", "only the residual is meant to balance"

    @classmethod
    def split_kind(cls, wanted: str) -> str:
        """The kind that the user asked for."""
        return wanted

    def with_outcome(self, y: Array) -> Self:
        """The fit of another outcome, which has the same matches."""
        return dataclasses.replace(super().with_outcome(y), means=None)

    @classmethod
    def sharing_work(cls, fits: list[Self]) -> list[Self]:
        """Apply the matches to all the outcomes in one pass."""
        found = fits[0]._kept.means_of_each([net_sample(fit.model) for fit in fits])
        return [dataclasses.replace(fit, means=own) for fit, own in zip(fits, found, strict=True)]

    def outcome_weights(self, targets: Array | None) -> OutcomeWeights:
        """The mean over the splits of Algorithm 1's weights."""
        model, means = self.model, self.means
        if means is None or targets is not None:
            means = self.options.splits.means(net_sample(model), targets)
        return OutcomeWeights(
            outcome_weight=_on_the_outcome(model, means.compared + means.differenced),
            compared=means.compared,
            difference=ratio(means.weighted_difference, self.averaged_shares(means.compared[0])),
            beta=model.beta + means.beta,
            split_estimates=means.estimates,
            score_share=means.score_share,
            status=means.status,
        )

    def averaged_shares(self, compared: Array | None) -> Array:
        """A row's share depends on the splits."""
        compared = self.weigh().compared[0] if compared is None else compared
        return namespace(compared).where(self.sample.rows.treated_weight > 0, compared, 0)

    def weigh_means(self, targets: Array) -> OutcomeWeights:
        """The weights of the sums, over the shares that the splits gave their rows."""
        found, counted = self.weigh(targets), self.sample.rows.treated_weight > 0
        total = dot(found.compared, counted.astype(targets.dtype))[:, None]
        return found._replace(
            outcome_weight=ratio(found.outcome_weight, total), compared=ratio(found.compared, total)
        )

    def beta_weights(self) -> Array:
        """The weights of the differenced regression."""
        weight = self._kept.beta_weights(net_sample(self.model))
        anchor = super().beta_weights()
        return anchor + weight - self.model.regression.reproduce(weight, spline=False)

    def influence(
        self, model: Model, weight: Array, found: OutcomeWeights, index: int, centred: Array | None
    ) -> Array:
        """The influence values, with what differencing leaves of the curve in the residual."""
        return influence(model, weight, found.score_share, found.compared[index], centred)

    def slope(self, combination: Array, beta_weights: Array) -> LinearEstimate:
        """A combination of the slopes, all of whose weights come from differencing."""
        weight = dot(combination, beta_weights)
        return self._slope(weight, influence(self.model, weight, self.score_share(), 0 * weight))

    def bias(self, found: OutcomeWeights) -> float:
        """The bias from imperfect matches."""
        return effect_in_fitted_outcome(self.model, found)

    def differences_in(self, outcomes: Array, compared: Array) -> Array:
        """The matched differences of other outcomes."""
        regression = self.model.regression
        outcomes = outcomes - regression.linear_part(regression.solve(outcomes), outcomes)
        weighted = self._kept.weighted_differences(net_sample(self.model), outcomes)
        return ratio(weighted, self.averaged_shares(compared)[None])

    def score_share(self) -> Array | float:
        """A single split, or the user's folds, count some rows for more than others."""
        return self._kept.score_share(net_sample(self.model))

    def draw_inputs(self) -> list[DrawInputs]:
        """Fixed effects are estimated again in each resample, so the tables must wait for them."""
        if self.sample.factors is None:
            return [tabulate(net_sample(model)) for model in self.models]
        return list(map(residualised_inputs, self.models))

    @classmethod
    def draw(cls, key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
        """Resample the rows or clusters, and rerun every step."""
        sample, n_units = inputs.sample, inputs.sample.n_units

        def run(units: Array) -> Drawn:
            folds = unit_rows(sample, units, plan.capacity)
            mass = jnp.where(folds.rows >= 0, take(sample.rows.treated_weight, folds.rows), 0).sum()
            filled = inputs if sample.factors is None else _refitted(sample, folds.rows)
            return Drawn(*split_estimate(filled, folds, plan), mass)

        if plan.repeats == 1 or plan.n_folds == 1:
            return run(resampled_folds(key, sample, plan.n_folds))
        drawn, strata = resample(key, sample.strata, positions(n_units))

        def again(key: Array) -> Drawn:
            slots = shuffle_and_deal(key, strata, n_units, plan.n_folds)
            return run(jnp.where(slots >= 0, take(drawn, slots), -1))

        # Positions below n_units were used for the resample; these keys come from the far end.
        estimates, codes, masses = map_in_turn(again, child_keys(key, ~positions(plan.repeats)))
        return Drawn(estimates.mean(), codes.max(), masses[0])

    @classmethod
    def pairs_caveats(cls, split: str) -> list[str]:
        """Resampling is not consistent for matching, and is furthest off with no folds."""
        note = "Without splitting, the pairs bootstrap overstates matching's variance."
        return [note] if split == "none" else []

    @property
    def _kept(self) -> KeptSplits:
        return cast(KeptSplits, self.options.splits)


def _refitted(sample: Sample, rows: Array) -> DrawInputs:
    """With the fixed effects of the resample that holds these rows."""
    drawn = (rows >= 0).reshape(-1).astype(sample.rows.q.dtype)
    times = add_at(jnp.zeros_like(sample.rows.q), rows.reshape(-1), drawn)
    net = net_sample(fit_model(sample.reweighted(times))).rows
    return tabulate(sample.with_rows(y=net.y, x=net.x, z=net.z, q=net.q))


def _on_the_outcome(model: Model, weight: Array) -> Array:
    """Weights on the outcome less its linear part, as weights on the outcome itself."""
    balanced = (namespace(weight).abs(dot(weight, model.sample.rows.x.T)) < 1e-13).all()
    balanced &= model.sample.factors is None
    return weight - cond(
        balanced, lambda: 0 * weight, lambda: model.regression.reproduce(weight, spline=False)
    )


def match_distances(fit: ArmFit) -> Array:
    """Each treated row's share of the mean times its distance in residual to its match."""
    return cast(KeptSplits, fit.options.splits).weighted_distances(net_sample(fit.model))

"""The paper's estimator: Algorithm 1, averaged over splits.

It runs on the outcome less the linear part and fixed effects of the controls' regression. A
direction of x that does not vary in a fold gets coefficient zero there, which for that outcome is
the whole sample's. Where x varies, nothing changes.
"""

import jax.numpy as jnp

from .._kernels.arrays import Array, cond, map_in_turn, namespace
from .._kernels.indexing import add_at, positions, take
from .._kernels.linalg import dot, ratio
from .._kernels.words import child_keys
from .._regression import Model, fit_model
from .._sample.folds import SplitPlan, resample, resampled_folds, shuffle_and_deal, unit_rows
from .._sample.sample import Sample
from .._splits import DrawInputs, KeptSplits, Splits
from .._tuned.draw import split_estimate, tabulate
from .method import Drawn, Method, OutcomeWeights, regression_beta, residualised_inputs


def net_sample(model: Model) -> Sample:
    """What the splits read: y less its linear part, and x and y net of any fixed effects."""
    fit, x = model.regression, model.sample.rows.x
    if fit.factors is not None:
        x = x - fit.centre[: len(x), None] - fit.factors.spread(fit.effects[: len(x)])
    return model.sample.with_rows(x=x, y=model.error + model.spline_fit)


def _draw_inputs(model: Model) -> DrawInputs:
    """Fixed effects are estimated again in each resample, so the tables must wait for them."""
    return (
        tabulate(net_sample(model)) if model.sample.factors is None else residualised_inputs(model)
    )


def _refitted(sample: Sample, rows: Array) -> DrawInputs:
    """With the fixed effects of the resample that holds these rows."""
    drawn = (rows >= 0).reshape(-1).astype(sample.rows.q.dtype)
    times = add_at(jnp.zeros_like(sample.rows.q), rows.reshape(-1), drawn)
    net = net_sample(fit_model(sample.reweighted(times))).rows
    return tabulate(sample.with_rows(y=net.y, x=net.x, z=net.z, q=net.q))


def _on_the_outcome(model: Model, weight: Array) -> Array:
    """Weights on the outcome less its linear part, as weights on the outcome itself."""
    balanced = (abs(dot(weight, model.sample.rows.x.T)) < 1e-13).all()
    balanced &= model.sample.factors is None
    return weight - cond(
        balanced, lambda: 0 * weight, lambda: model.regression.reproduce(weight, spline=False)
    )


def _treated_share(model: Model, compared: Array) -> Array:
    return namespace(compared).where(model.sample.rows.treated_weight > 0, compared, 0)


def _weigh(model: Model, targets: Array | None, splits: Splits) -> OutcomeWeights:
    means = splits.means(net_sample(model), targets)
    return OutcomeWeights(
        outcome_weight=_on_the_outcome(model, means.compared + means.differenced),
        compared=means.compared,
        difference=ratio(means.weighted_difference, _treated_share(model, means.compared[0])),
        beta=model.beta + means.beta,
        split_estimates=means.estimates,
        score_share=means.score_share,
        status=means.status,
    )


def _differences(model: Model, outcomes: Array, splits: KeptSplits, compared: Array) -> Array:
    outcomes = outcomes - model.regression.linear_part(model.regression.solve(outcomes), outcomes)
    weighted = splits.weighted_differences(net_sample(model), outcomes)
    return ratio(weighted, _treated_share(model, compared)[None])


def _beta_weights(model: Model, splits: KeptSplits) -> Array:
    weight = splits.beta_weights(net_sample(model))
    return regression_beta(model) + weight - model.regression.reproduce(weight, spline=False)


def match_distances(model: Model, splits: KeptSplits) -> Array:
    """Each treated row's share of the mean times its distance in residual to its match."""
    return splits.weighted_distances(net_sample(model))


def _draw(_: Method, key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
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


MATCHING = Method(
    "differencing and matching",
    _weigh,
    splits=True,
    differences=_differences,
    beta_weights=_beta_weights,
    inputs=_draw_inputs,
    draw=_draw,
)

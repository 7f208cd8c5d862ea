"""The paper's estimator: Algorithm 1, averaged over splits.

It runs on the outcome less the linear part and fixed effects of the controls' regression. A
direction of x that does not vary in a fold gets coefficient zero there, which for that outcome is
the whole sample's. Where x varies, nothing changes.
"""

import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import Array, each, either, namespace
from .._kernels.indexing import add_at, positions, take
from .._kernels.linalg import dot, ratio
from .._kernels.words import child_keys
from .._matching import tallies
from .._matching.algorithm import Inputs, mean_of_rotations
from .._matching.splits import Splits, fill_inputs
from .._regression.outcome import Model, fit_model
from .._sample.folds import SplitPlan, resample, resampled_folds, shuffle_and_deal, unit_rows
from .._sample.sample import Sample
from .method import Drawn, Method, Weighed, anchored_inputs, regression_beta


def split_inputs(model: Model) -> Inputs:
    """What the splits read. With fixed effects, x and y are net of the controls' own."""
    fit, x = model.regression, model.sample.rows.x
    x = (
        x
        if fit.factors is None
        else x - fit.centre[:, None] - fit.factors.spread(fit.effects[: len(x)])
    )
    return fill_inputs(model.sample, x, model.error + model.level)


def _draw_inputs(model: Model) -> Inputs:
    """Fixed effects are estimated again in each resample, so the table must wait for them."""
    return split_inputs(model) if model.sample.factors is None else anchored_inputs(model)


def _refitted(sample: Sample, rows: Array) -> Inputs:
    """With the fixed effects of the resample that holds these rows."""
    times = add_at(
        jnp.zeros_like(sample.rows.q),
        rows.reshape(-1),
        (rows >= 0).reshape(-1).astype(sample.rows.q.dtype),
    )
    again, table, _ = split_inputs(fit_model(sample.reweighted(times)))
    return Inputs(sample.with_rows(z=again.rows.z, q=again.rows.q), table)


def _on_the_outcome(model: Model, weight: Array) -> Array:
    """Weights on the outcome less its linear part, as weights on the outcome itself."""
    balanced = (abs(dot(weight, model.sample.rows.x.T)) < 1e-13).all()
    balanced &= model.sample.factors is None
    return weight - either(
        balanced, lambda: 0 * weight, lambda: model.regression.reproduce(weight, spline=False)
    )


def _lead(model: Model, compared: Array) -> Array:
    return namespace(compared).where(model.sample.rows.target > 0, compared, 0)


def _weigh(model: Model, emphasis: Array | None, splits: Splits) -> Weighed:
    tally = tallies.uneven_weights if splits.uneven else tallies.effect_weights
    (beta, third, second, *share), estimates, status = splits.mean(
        tally, split_inputs(model), emphasis
    )
    compared = third[1:]
    return Weighed(
        outcome_weight=_on_the_outcome(model, compared + second),
        compared=compared,
        difference=ratio(third[0], _lead(model, compared[0])),
        beta=model.beta + beta,
        split_estimates=estimates,
        score_share=share[0] if share else 1.0,
        status=status,
    )


def _differences(model: Model, outcomes: Array, splits: Splits, compared: Array) -> Array:
    outcomes = outcomes - model.regression.linear_part(model.regression.solve(outcomes), outcomes)
    outcomes = np.asfortranarray(outcomes)
    (weighted,), _, _ = splits.mean(tallies.weighted_differences, split_inputs(model), outcomes)
    return ratio(weighted, _lead(model, compared)[None])


def _beta_weights(model: Model, splits: Splits) -> Array:
    (weight,), _, _ = splits.mean(tallies.beta_weights, split_inputs(model))
    return regression_beta(model) + weight - model.regression.reproduce(weight, spline=False)


def match_distances(model: Model, splits: Splits) -> Array:
    """Each treated row's share of the mean times its distance in residual to its match."""
    return splits.mean(tallies.weighted_distances, split_inputs(model))[0][0]


def _draw(_: Method, key: Array, inputs: Inputs, plan: SplitPlan) -> Drawn:
    """Resample the rows or clusters, and rerun every step."""
    sample, n_units = inputs.sample, inputs.sample.n_units

    def run(units: Array) -> Drawn:
        folds = unit_rows(sample, units, plan.capacity)
        mass = jnp.where(folds.rows >= 0, take(sample.rows.target, folds.rows), 0).sum()
        filled = inputs if sample.factors is None else _refitted(sample, folds.rows)
        return Drawn(*mean_of_rotations(filled, folds, plan), mass)

    if plan.repeats == 1 or plan.n_folds == 1:
        return run(resampled_folds(key, sample, plan.n_folds))
    drawn, strata = resample(key, sample.strata, positions(n_units))

    def again(key: Array) -> Drawn:
        slots = shuffle_and_deal(key, strata, n_units, plan.n_folds)
        return run(jnp.where(slots >= 0, take(drawn, slots), -1))

    # Positions below n_units were used for the resample; these keys come from the far end.
    estimates, codes, masses = each(again, child_keys(key, ~positions(plan.repeats)))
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

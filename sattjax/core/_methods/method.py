"""The one shape that every method has: what it computes, and what it supports."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._drift.priors import DriftModel
from .._inference.drift_error import DriftError
from .._kernels.arrays import Array, namespace
from .._kernels.indexing import count
from .._kernels.linalg import dot, ratio
from .._regression import Model, Regress, fit_controls, fit_model
from .._sample.folds import SplitPlan, resample_counts
from .._sample.sample import Sample, Status, unless
from .._splits import DrawInputs, KeptSplits, Splits


class OutcomeWeights(NamedTuple):
    """An estimate as a weighted sum of outcomes, in stored order."""

    #: A vector for each vector of target weights, or a single one for all the treated.
    outcome_weight: Array
    #: The same without any differencing: positive if treated, negative for controls.
    compared: Array
    #: Each treated row's outcome less its comparison, which is its effect plus noise.
    difference: Array
    #: For the whitened x.
    beta: Array
    #: The estimate of each split, or None.
    split_estimates: Array | None = None
    #: Each row's weight in the score regressions, beside an even share.
    score_share: Array | float = 1.0
    status: Array = np.int32(0)
    #: The models behind the influence values, if the method fits less than its regression does.
    models: tuple[Model, ...] = ()
    #: Filled in by the driver: the emphasis and, where drift is allowed for, the weights of any
    #: take-up and each estimate's error from drift.
    targets: Array | None = None
    take_up_weight: Array | None = None
    drift_errors: Sequence[DriftError] = ()


class Drawn(NamedTuple):
    """One resample's estimate, with the total weight of the rows that it averages over."""

    estimate: Array
    status: Array
    mass: Array


#: ``weigh(model, emphasis, splits)``. Each vector of target weights multiplies the treated rows'
#: shares, so a vector of 0 and 1 picks a group. None stands for one vector of ones.
Weigh = Callable[[Model, Array | None, Splits], OutcomeWeights]


def at_once(weights: Callable[[Model, Array], Array]) -> Weigh:
    """For a method that does not split, from ``weights(model, shares)``.

    That takes vectors of shares of the treated rows, and gives the outcome weights of each.
    """

    def weigh(model: Model, targets: Array | None, _: Splits) -> OutcomeWeights:
        treated_weight = model.sample.rows.treated_weight
        shares = ratio(treated_weight, treated_weight.sum())[None]
        found = weights(model, shares if targets is None else shares * targets)
        return OutcomeWeights(found, found, model.error, model.beta)

    return weigh


def residualised_inputs(model: Model) -> DrawInputs:
    """The sample with X beta and any fixed effects taken from y.

    A direction of x that does not vary in a resample gets coefficient zero there, which
    for this outcome is the whole sample's. Where x varies, nothing changes.
    """
    rows = model.sample.rows
    absorbed = model.regression.absorbed(model.coefficients, rows.y)
    return DrawInputs(model.sample.with_rows(y=rows.y - dot(model.beta, rows.x) - absorbed))


def reweighted_draw(method: "Method", key: Array, inputs: DrawInputs, plan: SplitPlan) -> Drawn:
    """A resample is the sample weighted by how often it drew each row."""
    sample = inputs.sample.reweighted(resample_counts(key, inputs.sample))
    value = method.value(method, fit_model(sample, method.regress))
    return Drawn(value, has_both_arms(sample), sample.rows.treated_weight.sum())


def has_both_arms(resample: Sample) -> Array:
    """The status of a resample, which fails without a treated row or without two controls."""
    rows = resample.rows
    return unless(
        (count(rows.treated_weight > 0) >= 1) & (count(rows.control) >= 2), Status.EMPTY_ARM
    )


def _weighted_sum(method: "Method", model: Model) -> Array:
    weighed = method.weigh(model, None, None)  # type: ignore[arg-type]
    return dot(weighed.outcome_weight[0], model.sample.rows.y)


def _errors(model: Model, outcomes: Array, *_: object) -> Array:
    return model.regression.errors(outcomes)


def regression_beta(model: Model, *_: object) -> Array:
    """The outcome weights of the regression's own beta."""
    xp, d = namespace(model.error), len(model.beta)
    return model.regression.outcome_weight(
        xp.eye(d, len(model.coefficients), dtype=model.error.dtype)
    )


class Method(NamedTuple):
    """A method needs only a title and its weights. The rest has defaults."""

    #: As a summary names it.
    title: str
    weigh: Weigh
    #: The whole-sample regression behind its influence values.
    regress: Regress = fit_controls
    #: Whether it splits the rows and matches them, so that ``split`` and ``repeats`` apply.
    splits: bool = False
    #: Whether effects may differ between rows, so that there are group and individual effects.
    varies: bool = True
    #: Whether a user's function predicts the untreated outcomes. It reads ``Sample.given``.
    imputes: bool = False
    #: Its model of the drift. Without one, it takes the outcome model as exactly right.
    drift: DriftModel | None = None
    #: ``differences(model, outcomes, splits, compared)``: the differences of other outcomes.
    differences: Callable[[Model, Array, KeptSplits, Array], Array] = _errors
    #: ``beta_weights(model, splits)``: a vector of outcome weights for each coefficient.
    beta_weights: Callable[[Model, KeptSplits], Array] = regression_beta
    #: For the pairs bootstrap: what its draws share, one draw, and for the
    #: default draw, the estimate alone.
    inputs: Callable[[Model], DrawInputs] = residualised_inputs
    draw: Callable[["Method", Array, DrawInputs, SplitPlan], Drawn] = reweighted_draw
    value: Callable[["Method", Model], Array] = _weighted_sum
    #: Whether ``tiled.py`` gives the same draws, as it does for the spline regression.
    is_tiled: bool = False

    @property
    def reproduces_model(self) -> bool:
        """Whether its weights balance every term of the outcome's regression exactly."""
        return not (self.splits or self.imputes)

    def needs_covariates(self, has_comparison_rows: bool) -> bool:
        """Whether something must explain part of the score."""
        return self.drift is None or (self.drift.needs_covariates and not has_comparison_rows)

"""Keep of a learner's predictions what noise and drift could hardly explain.

The predictions are split into parts: a line in each feature, and the rest, which is all that is
not linear. The parts differ greatly in how well they can be measured. A line in the score is much
like drift, whereas a feature that is unrelated to the score may have very little. So each part is
shrunk by its own evidence, in a small Bayesian regression of the differences on the parts.
Everything here is in the learner's standardised units.
"""

from typing import NamedTuple

import numpy as np

from .._estimation.analysis import Analysis
from ..core._drift.priors import Prior
from ..core._inference.drift_error import DriftError, drift_covariance
from .drift import DriftingArm
from .features import Features
from .learner import Ensemble, Training, mean_prediction
from .levels import errors_of_levels
from .uncertainty import ErrorSource, draw_errors, drifting_errors

#: The standard deviation of the effects along each part. The prior is half-Cauchy, so most effects
#: vary little, and large ones are left alone. One part, which may be any, has ten times as much.
_EFFECT_SIZE, _LEADING = Prior(0.01, ends=(0.002, 10), sizes=(24,)), 10
#: The drift's standard deviation, as a multiple of its root mean square. Its tau is uncertain, so
#: it is mostly smaller than that, and at times much slopes.
_DRIFT_SIZE = Prior(0.6, 0.7, ends=(0.3, 5), sizes=(5,))
#: The rest is compared with the errors of at most so many controls.
_MOST_CONTROLS = 20_000
#: The errors that the rows of a factor's level share are found from so many draws.
_DRAWS = 24
#: A part with less variance than this is rounding error.
NEGLIGIBLE = 1e-10


class Shrinkage(NamedTuple):
    """The shrunk prediction is ``factor`` times the learner's, plus a line in the features."""

    factor: float
    level: float
    slopes: np.ndarray
    #: The predictions' standard deviation over the training rows, before and after.
    before: float
    after: float

    def apply(self, inputs: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """At any rows, from their inputs and the learner's predictions."""
        return np.asarray(self.factor * predicted + self.level + inputs @ self.slopes)


class Learnt(NamedTuple):
    """A learner's fit to some rows. The target is their differences, less the mean, over scale."""

    rows: np.ndarray
    training: Training
    target: np.ndarray
    scale: float
    fitted: Ensemble
    held_out: np.ndarray


def shrink(
    analysis: Analysis, arms: list[DriftingArm], features: Features, learnt: Learnt
) -> Shrinkage:
    """The shrinkage that makes the best prediction. It averages to the target's mean of zero."""
    inputs, share = learnt.training.features, learnt.training.weight / learnt.training.weight.sum()
    predicted = mean_prediction(learnt.fitted, inputs)
    lines = inputs[:, features.numeric_inputs]
    slopes, rest = split_line(predicted, lines, share)
    # The learner fitted the rest to these rows' noise, so it is judged by its held-out version.
    held_rest = split_line(learnt.held_out, lines, share)[1]
    size, held_size = np.sqrt(share @ rest**2), np.sqrt(share @ held_rest**2)
    has_rest = min(size, held_size) ** 2 > NEGLIGIBLE
    parts = np.vstack([(lines - share @ lines).T, held_rest / held_size if has_rest else 0 * rest])

    gram, measured = (parts * share) @ parts.T, parts @ (share * learnt.target)
    noise, drift = _errors(analysis, arms, learnt, parts, gram)
    # The model of the drift has only lines in the features. The rest is given as much drift again
    # as a typical one of those, and loses what it would predict of the controls' errors too.
    drift[-1, -1] += np.median(np.diag(drift)[: max(len(slopes), 1)])
    if has_rest:
        untreated, variance = _among_controls(analysis, arms, features, learnt, size)
        measured[-1] -= untreated
        noise[-1, -1] += variance
        if features.coded_inputs:
            measured[-1] -= (share * parts[-1]) @ _shared_by_level(arms, features, learnt)

    # The lines are the learner's own, so that nothing is predicted that it did not find.
    own = np.append(gram[:-1, :-1] @ slopes, measured[-1])
    kept = _posterior_mean(gram, noise, drift, measured, own)
    factor = float(np.clip(kept[-1] / held_size, 0, 1)) if has_rest else 0.0
    added = np.zeros(inputs.shape[1])
    added[features.numeric_inputs] = kept[:-1] - factor * slopes
    shrunk = factor * predicted + inputs @ added
    before, after = (np.sqrt(np.cov(each, aweights=share, ddof=0)) for each in (predicted, shrunk))
    return Shrinkage(factor, -float(share @ shrunk), added, float(before), float(after))


def split_line(
    values: np.ndarray, inputs: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of a weighted regression on the inputs, and what it leaves."""
    inputs, values = inputs - share @ inputs, values - share @ values
    variances, axes = np.linalg.eigh((inputs.T * share) @ inputs)
    variances, axes = variances[variances > NEGLIGIBLE], axes[:, variances > NEGLIGIBLE]
    slopes = axes @ ((share * values) @ inputs @ axes / variances)
    return slopes, values - inputs @ slopes


def _errors(
    analysis: Analysis, arms: list[DriftingArm], learnt: Learnt, parts: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances that noise and drift give to the parts' mean products with the target."""
    n, left = analysis.study.n, learnt.target - learnt.held_out
    influences, drift = np.zeros((len(parts), analysis.estimator.size)), np.zeros_like(gram)
    masses = np.array([each.arm.sample.rows.treated_weight.sum() for each in arms])
    together = max(4_000_000 // analysis.estimator.size, 1)
    for each, arm_share in zip(arms, masses / masses.sum(), strict=True):
        arm = each.arm
        drift_errors: list[DriftError] = []
        is_averaged = arm.restore(arm.sample.rows.treated_weight)[learnt.rows] > 0
        errors = each.errors() / learnt.scale
        errors[learnt.rows[is_averaged]] = left[is_averaged]
        for start in range(0, len(parts), together):
            these = slice(start, start + together)
            targets = np.zeros((len(parts[these]), n))
            targets[:, learnt.rows] = parts[these]
            weighed = arm.fit.weigh(arm.store(targets))
            influences[these, :n] += arm_share * arm.restore(weighed.outcome_weight) * errors
            drift_errors += weighed.drift_errors
        multiple = float(arm.fit.options.multiple)
        drift += drift_covariance(drift_errors, multiple) * (arm_share / learnt.scale) ** 2

    # Few clusters, or a rare dummy, can hide the noise of some combination of the parts. None is
    # taken to have less than the rows' own errors would give it if they were independent and alike.
    share = learnt.training.weight / learnt.training.weight.sum()
    variances, axes = np.linalg.eigh(gram)
    root = axes * np.sqrt(np.where(variances > NEGLIGIBLE, variances, 0))
    inverse = np.linalg.pinv(root)
    variances, axes = np.linalg.eigh(
        inverse @ analysis.estimator.units.covariance(influences) @ inverse.T
    )
    least = max((share @ share) * (share @ left**2), NEGLIGIBLE)
    return (root @ axes * np.maximum(variances, least)) @ (root @ axes).T, drift


def _among_controls(
    analysis: Analysis, arms: list[DriftingArm], features: Features, learnt: Learnt, size: float
) -> tuple[float, float]:
    """The slope of the controls' errors on the rest, in units of its ``size``, and its variance.

    If the outcome curves in a covariate, the controls' linear regression leaves that curve in every
    row's error. The learner takes it for an effect, but the controls have it too.
    """
    products, squares = np.zeros(analysis.estimator.size), 0.0
    for each in arms:
        arm = each.arm
        rows = arm.order[np.flatnonzero(arm.sample.rows.control)]
        rows = rows[:: len(rows) // _MOST_CONTROLS + 1]
        inputs = features.inputs_at(analysis, rows)
        if not (known := ~np.isnan(inputs).any(axis=1)).any():
            continue
        rows, inputs = rows[known], inputs[known]
        share = analysis.study.weight[rows] / analysis.study.weight[rows].sum()
        lines = inputs[:, features.numeric_inputs]
        rest = split_line(mean_prediction(learnt.fitted, inputs), lines, share)[1] / size
        products[rows] += share * rest * each.errors()[rows] / learnt.scale
        squares += share @ rest**2
    if squares < NEGLIGIBLE:
        return 0.0, 0.0
    slope, error = (
        products.sum() / squares,
        float(analysis.estimator.units.std_error(products)) / squares,
    )
    # James and Stein's factor, so that controls that show the rest poorly count for nothing.
    credit = 1 - (error / slope) ** 2 if slope > error else 0.0
    return credit * slope, credit * error**2


def _shared_by_level(arms: list[DriftingArm], features: Features, learnt: Learnt) -> np.ndarray:
    """The error that each row is expected to share with its levels of the coded factors."""
    inputs, weight, _ = learnt.training
    share, lines = weight / weight.sum(), inputs[:, features.numeric_inputs]

    def sources(draws: int, generator: np.random.Generator) -> list[ErrorSource]:
        return [drifting_errors(arm, arm.draw_drifts(draws, generator)) for arm in arms]

    draws = draw_errors(arms[0].arm, sources, learnt.rows, np.zeros(len(share)), _DRAWS, seed=0)
    left, *errors = (split_line(v, lines, share)[1] for v in (learnt.target, *draws / learnt.scale))
    factors = inputs[:, list(features.coded_inputs)].astype(int).T
    return np.asarray(sum(errors_of_levels(codes, weight, left, errors) for codes in factors))


def _posterior_mean(
    gram: np.ndarray, noise: np.ndarray, drift: np.ndarray, measured: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Of the parts' coefficients b, where ``measured = gram @ b + noise + drift``.

    Given the effects' size s, the drift's size and the leading part j, b is normal with variance
    s^2 I + t e_j e_j'. Each such case is weighted by its prior and by the likelihood of
    ``measured``. Its posterior mean is linear in the data, and is applied to ``own``.
    """
    variances, axes = np.linalg.eigh(gram)
    axes = axes[:, variances > NEGLIGIBLE]  # Features may be collinear in these rows.
    design, measured, own = axes.T @ gram, measured @ axes, own @ axes
    noise, drift = axes.T @ noise @ axes, axes.T @ drift @ axes
    evidence, means = [], []
    for size, size_chance in zip(*_EFFECT_SIZE.grid(), strict=True):
        spread, t = size**2 * design @ design.T + noise, (_LEADING * size) ** 2
        for multiple, chance in zip(*_DRIFT_SIZE.grid(), strict=True):
            covariance = spread + multiple**2 * drift
            solved = np.linalg.solve(covariance, np.column_stack([design, measured]))
            solved, misfit = solved[:, :-1], measured @ solved[:, -1]
            level = np.log(size_chance * chance) - (np.linalg.slogdet(covariance)[1] + misfit) / 2
            # The leading part changes the covariance by rank one (Sherman and Morrison).
            information = design.T @ solved
            widening = 1 + t * np.diag(information)
            evidence.append(
                level + (t * (measured @ solved) ** 2 / widening - np.log(widening)) / 2
            )
            leads = np.exp(evidence[-1] - evidence[-1].max())
            leading = leads / leads.sum() * t * (own @ solved) / widening
            means.append(size**2 * (own @ solved - information @ leading) + leading)
    weights = np.exp(np.array(evidence) - np.max(evidence)).sum(axis=1)
    return np.asarray(weights @ np.array(means) / weights.sum())

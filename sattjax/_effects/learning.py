"""Algorithm 2: regress the matched differences on the covariates and the residual."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, check_seed
from .._data.study import Study
from .._errors import DataError, ModelWarning, filter_warnings, plural, warn
from .._estimation.analysis import Analysis
from .._estimation.estimator import Estimator
from .._screening.adequacy import bound_note, largest_effect
from .differences import differences_type
from .features import Features, other_features
from .learner import SUBFOLDS, Learner, RegressorLearner, Training, fingerprints
from .levels import warn_if_levels_differ
from .model import Effects, carried_variances
from .networks import Shape
from .shrinkage import Learnt
from .spline import SplineLearner
from .training import NetworkLearner, check_optimizer, is_network
from .uncertainty import Misfit, Uncertainty, draw_errors, measure_misfit, squared_bias
from .validation import Halvings, Task

_FEWEST_UNITS = 30
#: It brings a warning if it is this clear, and this share of all the variation in the effects.
_CLEAR, _POOR = 4.0, 0.1


def learn_effects(
    analysis: Analysis,
    choice: Any,
    terms: Any,
    residual: bool,
    factors: str,
    seed: int,
    **network: Any,
) -> Effects:
    """Fit the effect function. ``choice`` and ``terms`` are ``ite``'s learner and features."""
    check_choice("factors", factors, ("dummies", "codes"))
    seed = check_seed(seed)

    def learn(estimator: Estimator) -> Effects:
        averaged, kind = estimator.averaged, differences_type(estimator)
        _check_rows(analysis, averaged)
        spline = SplineLearner(kind.cluster_folds if analysis.study.cluster_labels else 1)
        features, values = Features.of(
            analysis, terms, bool(residual), averaged, factors == "codes"
        )
        learner, name = _choose_learner(choice, spline, features, seed, len(values), **network)
        rows, training = _training_rows(analysis, averaged, features.standardise(values), seed)
        task = Task(
            analysis=analysis,
            learner=learner,
            features=features,
            rows=rows,
            training=training,
            seed=seed,
            differences=kind(estimator, other_features(analysis, terms, features, averaged)),
        )
        for factor in features.large_factors:
            warn_if_levels_differ(analysis, factor)
        effects = algorithm_2(task, name)
        _warn_if_impossible(analysis.study, effects, values)
        return effects

    def cross_check() -> Effects:
        with filter_warnings("ignore"):  # They would repeat the first model's.
            return learn(analysis.estimator.robust)

    return dataclasses.replace(learn(analysis.estimator), robust=functools.cache(cross_check))


def algorithm_2(task: Task, name: str) -> Effects:
    """Learn the effects. Intervals, importance and validation wait until they are wanted."""
    analysis, learner, rows, training = task.analysis, task.learner, task.rows, task.training
    study, seed, differences = analysis.study, task.seed, task.differences

    # Step 1: each treated row's difference from its comparison, which is its effect plus noise.
    # The intervals need that noise without the matched control's share, so they take it from the
    # row's error in the controls' regression. Where drift is allowed for, the two are the same.
    difference, error = differences.values()[rows], differences.with_own_noise()[rows]

    # Step 2: regress the standardised differences on the features.
    centre = float(np.average(difference, weights=training.weight))
    scale = float(difference.std()) or 1.0
    target = (difference - centre) / scale
    fitted, held_out = learner.fit(training, target)

    # The paper stops here. What the learner leaves of the errors shows its bias and its noise.
    left = error - centre - scale * held_out
    subfold = training.subfold % learner.folds
    shared = [*study.cluster_labels, *([] if study.scored.levels is None else study.scored.levels)]
    labels = [each[rows] for each in shared]
    key = fingerprints(training.features)
    places = (training.features * np.where(key < 0, -1, 1))[:, np.argsort(np.abs(key))]
    misfit = measure_misfit(places, subfold, left / scale, labels, seed)
    _warn_if_poor(misfit, float(held_out.var()), scale, name)

    @functools.cache
    def uncertainty() -> Uncertainty:
        first = differences.estimator.arms[0]
        errors = draw_errors(first, differences.error_sources, rows, left, learner.draws, seed)
        refits = learner.refit(training, fitted, target + errors / scale)
        return Uncertainty(refits, squared_bias(misfit, fitted, refits, training.features))

    learnt = Learnt(rows, training, target, scale, fitted, held_out)
    shrinkage = differences.shrinkage(analysis, task.features, learnt)
    n_units = study.count_units(differences.estimator.averaged)
    halvings = Halvings(task)
    effects = Effects(
        learner=name,
        outcome=study.settings.outcome,
        n_treated=len(rows),
        features=task.features,
        centre=centre,
        scale=scale,
        fitted=fitted,
        degrees_of_freedom=1 / (1 / learner.draws + 1 / (n_units - 1)),
        uncertainty=uncertainty,
        verdict=functools.cache(halvings.verdict),
        net_gains=halvings.net_gains,
        allows_drift=differences.allows_drift,
        shrinkage=shrinkage,
        mean_error=0.0 if shrinkage is None else analysis.std_error,
    )
    variances = functools.partial(carried_variances, effects, analysis, rows, seed)
    return dataclasses.replace(effects, variances=functools.cache(variances))


def _choose_learner(
    learner: Any,
    spline: SplineLearner,
    features: Features,
    seed: int,
    n_rows: int,
    width: int | None,
    depth: int | None,
    optimizer: Any,
    steps: int | None,
) -> tuple[Learner, str]:
    """The learner and its name. An option that does not apply to it is refused."""
    name = (
        learner
        if isinstance(learner, str)
        else getattr(learner, "__name__", type(learner).__name__)
    )
    if isinstance(learner, str):
        check_choice("learner", learner, ("mlp", "spline"))
    is_default = isinstance(learner, str) and learner == "mlp"
    if not is_default and (width, depth) != (None, None):
        raise DataError("width and depth apply only to learner='mlp'. Leave them out.")
    if isinstance(learner, type) and hasattr(learner, "fit"):
        raise DataError(f"Pass an instance as the learner: {name}(), not {name}.")
    if not is_default and (isinstance(learner, str) or hasattr(learner, "fit")):
        if optimizer is not None or steps is not None:
            raise DataError("optimizer and steps apply only to networks. Leave them out.")
        if not isinstance(learner, str):
            return RegressorLearner(learner, seed, features.input_names), name
        if features.coded_inputs:
            raise DataError(
                "A spline would take a factor's codes for amounts. Use factors='dummies', or "
                "learner='mlp', which embeds them."
            )
        return spline, name

    if is_default:
        learner = Shape(
            check_count("width", 32 if width is None else width, 1, 4096),
            check_count("depth", 2 if depth is None else depth, 1, 64),
            tuple(features.coded_inputs.items()),
        )
    elif not is_network(learner):
        raise DataError(
            "learner must be 'mlp', 'spline', a flax NNX module, a function of (n_features, rngs) "
            f"that builds one, or a regressor with fit and predict; not {name}."
        )
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise DataError("optimizer must be an optax transformation, such as optax.adam(1e-3).")
    if optimizer is not None:
        check_optimizer(optimizer)
    steps = None if steps is None else check_count("steps", steps, 1, 10**8)
    return NetworkLearner(learner, optimizer, steps, seed, n_rows), name


def _training_rows(
    analysis: Analysis, averaged: np.ndarray, features: np.ndarray, seed: int
) -> tuple[np.ndarray, Training]:
    """The averaged rows' numbers, and their features, weights and random subfolds.

    They are in stored order, so that the model does not depend on the order of the user's rows.
    """
    study, arm = analysis.study, analysis.estimator.arms[0]
    rows = arm.order[np.flatnonzero(arm.store(averaged))]
    clusters = study.scored.coarsest_clusters
    unit = np.arange(len(rows)) if clusters is None else pd.factorize(clusters[rows])[0]
    subfold = np.random.default_rng([seed, 0]).permutation(unit.max() + 1)[unit] % SUBFOLDS
    weight = study.weight[rows] / study.weight[rows].mean()
    return rows, Training(features[(np.cumsum(averaged) - 1)[rows]], weight, subfold)


def _check_rows(analysis: Analysis, averaged: np.ndarray) -> None:
    """Refuse a fit from which individual effects cannot be learnt."""
    study, units = analysis.study, analysis.study.count_units(averaged)
    study.settings.require_varying_effect("individual effects")
    if study.settings.fuzzy:
        raise DataError(
            "A fuzzy fit has no individual effects: the data do not show which rows would comply. "
            "Use effect_by for groups, or fit without fuzzy and treatment for each row's effect "
            "of being eligible."
        )
    if units < (SUBFOLDS if study.cluster_labels else _FEWEST_UNITS):
        raise DataError(
            f"Individual effects need {_FEWEST_UNITS} matched {study.averaged}s, or {SUBFOLDS} "
            f"clusters; there are {units}. Use effect_by for a few groups instead."
        )


def _warn_if_impossible(study: Study, effects: Effects, values: np.ndarray) -> None:
    """Warn if the effects at these raw features pass the bound that a binary outcome sets."""
    largest = largest_effect(study) * (1 + 1e-9)
    if np.isfinite(largest) and (count := int(np.sum(np.abs(effects.at(values)) > largest))):
        what = f"its estimates for {plural(count, study.averaged)} lie"
        warn(bound_note(study, what), ModelWarning)


def _warn_if_poor(misfit: Misfit, explained: float, scale: float, name: str) -> None:
    if misfit.evidence > _CLEAR and misfit.size > _POOR * (misfit.size + explained):
        other = "learner='mlp'" if name == "spline" else "a wider network or another learner"
        warn(
            f"The learner ({name}) fits the effects poorly: on held-out rows it misses them by "
            f"about {scale * misfit.size**0.5:.2g}, in a pattern that noise does not explain. The "
            f"intervals are widened for that on average, but not row by row. Try {other}.",
            ModelWarning,
        )

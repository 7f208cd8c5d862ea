"""Algorithm 2: regress the matched differences on the covariates and the residual."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, check_seed
from .._errors import DataError, ModelWarning, filter_warnings, warn
from .._estimation.analysis import Analysis
from .._estimation.groups.measuring import averaged_rows, require_varying_effect
from .drift import DriftingArm
from .features import Features
from .learner import SUBFOLDS, Learner, Training
from .misfit import Misfit, measure_misfit, smoothing_bias
from .model import Effects, Uncertainty, noise_of
from .noise import draw_errors, own_errors
from .regressor import RegressorLearner
from .spline import SplineLearner
from .validation import validate

_FEWEST_UNITS = 30
#: A misfit widens the intervals from this many standard errors, and fully from one more.
_SEEN = 2.5
#: It brings a warning if it is this clear, and this share of all the variation in the effects.
_CLEAR, _POOR = 4.0, 0.1


def learn_effects(
    analysis: Analysis, learner: Any, wanted: Any, residual: bool, seed: int, **network: Any
) -> Effects:
    """Fit the effect function. Its intervals and its validation wait until they are wanted."""
    learn = functools.partial(
        _learn, analysis, learner, wanted, residual, check_seed(seed), network
    )
    if analysis.study.settings.robust:
        return learn(allows_drift=True)

    @functools.cache
    def robust() -> Effects:
        with filter_warnings("ignore"):  # They would repeat the first model's.
            return learn(allows_drift=True)

    return dataclasses.replace(learn(allows_drift=False), robust=robust)


def _learn(
    analysis: Analysis,
    learner: Any,
    wanted: Any,
    residual: bool,
    seed: int,
    network: dict[str, Any],
    *,
    allows_drift: bool,
) -> Effects:
    study, matched = analysis.study, averaged_rows(analysis, allows_drift)
    units = _check_rows(analysis, matched)
    method, name = _choose(learner, seed, int(matched.sum()), **network)
    features, raw = Features.of(analysis, wanted, bool(residual), matched)

    # Step 1: each treated row's difference from its comparison, which is its effect plus noise.
    # Its error from the other arm's regression is that too, and shares no match's noise.
    drifting = [DriftingArm.of(arm) for arm in analysis.workspaces] if allows_drift else None
    if drifting is None:
        difference, error = analysis.difference, own_errors(analysis)
    else:
        difference = error = np.fmax.reduce([arm.effects() for arm in drifting])

    # Step 2: regress the differences on the features.
    # In canonical order, so that the model does not depend on the order of the user's rows.
    rows = analysis.workspace.order[np.flatnonzero(analysis.workspace.store(matched))]
    inputs = features.standardise(raw)[(np.cumsum(matched) - 1)[rows]]
    clusters = study.scored.coarsest_clusters
    unit = np.arange(len(rows)) if clusters is None else pd.factorize(clusters[rows])[0]
    subfold = np.random.default_rng([seed, 0]).permutation(unit.max() + 1)[unit] % SUBFOLDS
    training = Training(inputs, study.weight[rows] / study.weight[rows].mean(), subfold)
    target = difference[rows]
    centre, scale = float(np.average(target, weights=training.weight)), float(target.std()) or 1.0
    target = (target - centre) / scale
    fitted, held_out = method.fit(training, target)

    own = error[rows] - centre - scale * held_out
    shared = [*study.cluster_lines, *([] if study.scored.levels is None else study.scored.levels)]
    misfit = measure_misfit(
        inputs, subfold % method.folds, own / scale, [labels[rows] for labels in shared], seed
    )
    _warn_if_poor(misfit, float(held_out.var()), scale, name)

    @functools.cache
    def uncertainty() -> Uncertainty:
        errors = draw_errors(analysis, rows, own, method.draws, seed, drifting)
        refits = method.refit(training, fitted, target + errors / scale)
        some = inputs[:: -(-len(rows) // 4096)]
        seen = float(np.clip(misfit.evidence - _SEEN, 0, 1))
        missed = seen * (misfit.size - float(noise_of(fitted, refits, some).mean()))
        return Uncertainty(refits, max(missed, smoothing_bias(fitted, refits, some)))

    verdict = functools.cache(
        lambda: validate(analysis, method, training, rows, seed, allows_drift)
    )
    freedom, outcome = 1 / (1 / method.draws + 1 / (units - 1)), study.settings.outcome
    return Effects(
        name,
        outcome,
        len(rows),
        features,
        centre,
        scale,
        fitted,
        freedom,
        uncertainty,
        verdict,
        allows_drift,
    )


def _check_rows(analysis: Analysis, matched: np.ndarray) -> int:
    """How many matched rows or clusters there are, if individual effects can be learnt."""
    study, units = analysis.study, analysis.study.count_units(matched)
    require_varying_effect(analysis, "individual effects")
    if study.settings.fuzzy:
        raise DataError(
            "A fuzzy fit has no individual effects: the data do not show which rows would comply. "
            "Use effect_by for groups, or fit without fuzzy and treatment for each row's effect "
            "of being eligible."
        )
    if units < (SUBFOLDS if study.cluster_lines else _FEWEST_UNITS):
        raise DataError(
            f"Individual effects need {_FEWEST_UNITS} matched {study.averaged}s, or {SUBFOLDS} "
            f"clusters; there are {units}. Use effect_by for a few groups instead."
        )
    return units


def _warn_if_poor(misfit: Misfit, explained: float, scale: float, name: str) -> None:
    if misfit.evidence > _CLEAR and misfit.size > _POOR * (misfit.size + explained):
        other = "learner='mlp'" if name == "spline" else "a wider network or another learner"
        warn(
            f"The learner ({name}) fits the effects poorly: on held-out rows it misses them by "
            f"about {scale * misfit.size**0.5:.2g}, in a pattern that noise does not explain. The "
            f"intervals are widened for that on average, but not row by row. Try {other}.",
            ModelWarning,
        )


def _choose(
    learner: Any, seed: int, n_rows: int, width: int | None, depth: int | None, optimizer: Any,
    steps: int | None,
) -> tuple[Learner, str]:  # fmt: skip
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
        if isinstance(learner, str):
            return SplineLearner(), name
        return RegressorLearner(learner, seed), name

    from .training import NetworkLearner, Shape, check_optimizer, is_network

    if is_default:
        learner = Shape(
            check_count("width", 32 if width is None else width, 1, 4096),
            check_count("depth", 2 if depth is None else depth, 1, 64),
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

"""Algorithm 2: regress the matched differences on the covariates and the residual."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, check_seed
from .._data.table import Table
from .._errors import DataError, warn
from .._estimation.analysis import Analysis
from .._estimation.contrasts import critical_value
from .._estimation.groups import require_varying_effect
from .._phrases import listing, plural, suggest
from .._runtime import host
from .features import RESIDUAL, Features
from .learner import LOTS, Ensemble, Learner, Training
from .noise import draw_errors
from .regressor import RegressorLearner
from .spline import SplineLearner

_FEWEST_UNITS = 30
_BLOCK = 4096


@dataclasses.dataclass(frozen=True)
class Effects:
    """A fitted effect function. It holds no rows once its refits are made."""

    learner: str
    outcome: str
    n_treated: int
    features: Features
    centre: float
    scale: float
    fitted: Ensemble
    degrees_of_freedom: float
    #: The refits behind the intervals, or the means to make them when first wanted.
    refits: Ensemble | Callable[[], Ensemble]

    def complete(self) -> "Effects":
        """The same model with its refits made."""
        return dataclasses.replace(self, refits=self.refits()) if callable(self.refits) else self

    def __reduce__(self) -> tuple[Any, ...]:
        done = self.complete()
        return Effects, tuple(getattr(done, field.name) for field in dataclasses.fields(done))

    def effect(self, data: Any) -> np.ndarray:
        """The effect at each row of a frame."""
        return self._by_block(self._mean, self._read(data)[0])

    def interval(self, data: Any, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds at each row of a frame."""
        critical = critical_value(alpha, self.degrees_of_freedom)
        raw, residual_error = self._read(data)
        effect, reach = self._by_block(self._mean, raw), critical * self._error(raw, residual_error)
        return effect - reach, effect + reach

    def curve(self, feature: str, at: Mapping[str, Any], alpha: float) -> pd.DataFrame:
        """The effect along one feature, with the others typical or as given in ``at``."""
        features, critical = self.features, critical_value(alpha, self.degrees_of_freedom)
        # A column that is itself called "residual" keeps its name.
        residual = f"({RESIDUAL})" if RESIDUAL in features.typical else RESIDUAL
        row: dict[str, Any] = dict(features.typical)
        spans = dict(features.span)
        if features.score:
            row[residual], *spans[residual] = features.typical_residual
        for name in (feature, *at):
            if name not in row:
                raise DataError(f"{name!r} is not a feature of this model. {suggest(name, row)}")
        grid = features.terms.levels.get(feature) or np.linspace(
            spans[feature][0], spans[feature][1], 101
        )
        frame = pd.DataFrame({**row, **at, feature: grid})
        raw = features.terms.matrix(features.terms.read(Table(frame)), len(frame))
        raw = np.column_stack([raw, frame[residual]]) if features.score else raw
        effect, reach = self._by_block(self._mean, raw), critical * self._error(raw, np.zeros(1))
        return pd.DataFrame(
            {"value": grid, "effect": effect, "low": effect - reach, "high": effect + reach}
        )

    def _read(self, data: Any) -> tuple[np.ndarray, np.ndarray]:
        raw, residual_error, outside = self.features.read(data)
        if outside:
            arm = {"att": "treated", "atu": "untreated", "ate": "data"}[self.features.estimand]
            count = int(np.logical_or.reduce(list(outside.values())).sum())
            warn(
                f"{count:,} of {plural(len(raw), 'row')} lie outside what the {arm} cover, in "
                f"{listing(outside)}. Their effects are extrapolations, and their intervals do "
                "not allow for that."
            )
        return raw, residual_error

    def _by_block(
        self, function: Callable[[np.ndarray], np.ndarray], raw: np.ndarray
    ) -> np.ndarray:
        """Apply to the complete rows, a few at a time. A row with a gap gives NaN."""
        result, whole = np.full(len(raw), np.nan), np.flatnonzero(~np.isnan(raw).any(axis=1))
        for start in range(0, len(whole), _BLOCK):
            rows = whole[start : start + _BLOCK]
            result[rows] = function(self.features.standardise(raw[rows]))
        return result

    def _mean(self, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + self.scale * self.fitted.predict(inputs).mean(axis=0))

    def _error(self, raw: np.ndarray, residual_error: np.ndarray) -> np.ndarray:
        refits = self.refits() if callable(self.refits) else self.refits

        def spread(inputs: np.ndarray) -> np.ndarray:
            members = self.fitted.predict(inputs)
            total = np.mean((refits.predict(inputs) - members.mean(axis=0)) ** 2, axis=0)
            # A refit is one model. The estimate averages several, which removes most of the
            # noise of training; the floor guards against a poor measure of that noise.
            return np.asarray(self.scale**2 * np.maximum(total - members.var(axis=0), total / 3))

        variance = self._by_block(spread, raw)
        if residual_error.any():
            # A row's own residual is estimated too.
            step = np.zeros_like(raw)
            step[:, -1] = residual_error
            up, down = (self._by_block(self._mean, raw + side * step) for side in (1, -1))
            variance += ((up - down) / 2) ** 2
        return np.sqrt(variance)


def learn_effects(
    analysis: Analysis, learner: Any, wanted: Any, residual: bool, seed: int, **network: Any
) -> Effects:
    """Fit the effect function. The refits for intervals wait until they are wanted."""
    require_varying_effect(analysis, "individual effects")
    if analysis.study.settings.fuzzy:
        raise DataError(
            "A fuzzy fit has no individual effects: the data do not show which rows would comply. "
            "Use effect_by for groups, or fit without fuzzy and treatment for each row's effect "
            "of being eligible."
        )
    seed = check_seed(seed)
    method, name = _choose(learner, seed, **network)
    study, workspace = analysis.study, analysis.workspace
    difference = analysis.difference
    matched = ~np.isnan(difference)
    units = study.count_units(matched)
    if units < (LOTS if study.cluster_lines else _FEWEST_UNITS):
        raise DataError(
            f"Individual effects need {_FEWEST_UNITS} matched {study.averaged}s, or {LOTS} "
            f"clusters; there are {units}. Use effect_by for a few groups instead."
        )
    features, raw = Features.of(analysis, wanted, bool(residual), matched)

    # In canonical order, so that the model does not depend on the order of the user's rows.
    places = np.flatnonzero(workspace.store(matched))
    rows = workspace.order[places]
    inputs = features.standardise(raw)[(np.cumsum(matched) - 1)[rows]]
    clusters = study.scored.coarsest_clusters
    unit = np.arange(len(rows)) if clusters is None else pd.factorize(clusters[rows])[0]
    lot = np.random.default_rng([seed, 0]).permutation(unit.max() + 1)[unit] % LOTS
    training = Training(inputs, study.weight[rows] / study.weight[rows].mean(), lot)
    target = difference[rows]
    centre, scale = float(np.average(target, weights=training.weight)), float(target.std()) or 1.0
    target = (target - centre) / scale
    fitted, held_out = method.fit(training, target)

    @functools.cache
    @host.scope()
    def refits() -> Ensemble:
        errors = draw_errors(analysis, rows, centre + scale * held_out, method.draws, seed)
        return method.refit(training, fitted, target + errors / scale)

    freedom = 1 / (1 / method.draws + 1 / (units - 1))
    outcome = study.settings.outcome
    return Effects(name, outcome, len(rows), features, centre, scale, fitted, freedom, refits)


def _choose(
    learner: Any, seed: int, width: int | None, depth: int | None, optimizer: Any, steps: int | None
) -> tuple[Learner, str]:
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
    return NetworkLearner(learner, optimizer, steps, seed), name

"""A fitted effect function, with its intervals, its curves and its features' importance."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._errors import DataError, listing, plural, suggest, warn
from .._estimation.analysis import Analysis
from .._estimation.contrasts import critical_value
from .._runtime import backend
from .features import Features
from .learner import BLOCK, Ensemble, Function
from .shrinkage import Shrinkage
from .uncertainty import Uncertainty, noise_of
from .validation import Gains, Verdict

T = TypeVar("T")

#: Importance is measured on this many pairs of rows.
_PAIRS = 5000
BEFORE_IMPORTANCE = "This model was saved before importance() existed. Train it again."


#: Its name in pickles, which are how users keep models with their own learners.
Doubt = Uncertainty


@dataclasses.dataclass(frozen=True)
class Effects:
    """A fitted effect function. Once it is complete, it holds no rows of the data."""

    learner: str
    outcome: str
    n_treated: int
    features: Features
    centre: float
    scale: float
    fitted: Ensemble
    degrees_of_freedom: float
    #: Each of these is at first the means to make it, when it is first wanted.
    uncertainty: Uncertainty | Callable[[], Uncertainty]
    #: That of the first halving, or the means to make a numbered one's. Text says why there is
    #: none.
    verdict: Verdict | str | Callable[[int], Verdict]
    #: Whether the effects, their intervals and their validation allow for drift.
    allows_drift: bool = False
    #: If they do not: the same learner's effects that do, to show beside them.
    robust: "Effects | Callable[[], Effects] | None" = None
    #: On an adaptive fit: what is kept of the learner's predictions, and the standard error of
    #: the mean effect that they are shrunk towards.
    shrinkage: Shrinkage | None = None
    mean_error: float = 0.0
    #: The variance of the effects that each feature carries, or why that is not known.
    variances: dict[str, float] | str | Callable[[], dict[str, float]] = BEFORE_IMPORTANCE
    #: The verdicts of the further halvings that have been made, by their numbers from 1.
    further: dict[int, Verdict] = dataclasses.field(default_factory=dict)
    #: The means to find so many halvings' net gains under a column of costs and a direction. It
    #: needs the rows, so a complete model has none.
    net_gains: Callable[[int, Any, int], list[Gains]] | None = None

    @backend.host_scope()
    def complete(self) -> "Effects":
        """A copy of the model in which every part that needs the rows has been made."""
        robust = self.with_drift()
        return dataclasses.replace(
            self,
            uncertainty=self._uncertainty,
            verdict=_or_reason(lambda: self.validate(1)[0]),
            robust=None if robust is None or robust is self else robust.complete(),
            variances=_or_reason(self.importance),
            further=dict(self.further),
            net_gains=None,
        )

    @property
    def kind(self) -> str:
        """The name that plots give these effects."""
        if not self.allows_drift:
            return "Conventional"
        return "Robust" if self.shrinkage is None else "Allowing for drift"

    def with_drift(self) -> "Effects | None":
        """The effects that allow for drift. A model saved before there were any has none."""
        if self.allows_drift:
            return self
        return self.robust() if callable(self.robust) else self.robust

    def __reduce__(self) -> tuple[Any, ...]:
        done = self.complete()
        return Effects, tuple(getattr(done, field.name) for field in dataclasses.fields(done))

    def effect(self, data: Any) -> np.ndarray:
        """The effect at each row of a frame."""
        return self.at(self._read(data)[0])

    def inputs(self, data: Any) -> np.ndarray:
        """The learner's inputs at each row of a frame. An incomplete row is all NaN."""
        raw = self._read(data)[0]
        return np.where(np.isnan(raw).any(axis=1)[:, None], np.nan, self.features.standardise(raw))

    def function(self) -> Function:
        """The effect in JAX: a multiple of the learner's prediction, plus a line in the inputs."""
        (predict, learnt), names = self.fitted.function(), self.features.input_names
        factor, level, slopes, *_ = self.shrinkage or (1.0, 0.0, np.zeros(len(names)))
        line = {
            "factor": self.scale * factor,
            "level": self.centre + self.scale * level,
            "slopes": self.scale * slopes,
        }

        def apply(params: dict[str, Any], inputs: Any) -> Any:
            inputs = jnp.asarray(inputs)
            if inputs.shape[-1:] != (len(names),):
                raise DataError(
                    f"The last axis of the inputs must hold {listing(names)}, but their shape is "
                    f"{inputs.shape}. Make them with model.inputs(frame)."
                )
            rows = inputs.reshape(-1, len(names))
            effects = params["factor"] * predict(params["learner"], rows) + params["level"]
            effects += jnp.matmul(rows, params["slopes"], precision="highest")
            return effects.reshape(inputs.shape[:-1])

        return apply, {"learner": learnt, **{k: jnp.array(np.array(v)) for k, v in line.items()}}

    def interval(self, data: Any, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds at each row of a frame."""
        return self.band(*self._read(data), alpha)[1:]

    def validate(self, splits: int) -> list[Verdict]:
        """What held-out rows say of the learner, in each of so many halvings."""
        if isinstance(self.verdict, str):
            raise DataError(self.verdict)
        if callable(self.verdict):
            first = self.verdict(0)
            self.further.update({number: self.verdict(number) for number in range(1, splits)})
        elif splits <= (most := len(self.further) + 1):
            first = self.verdict
        else:
            raise DataError(
                f"This model was saved with {plural(most, 'halving')}, and holds no rows to halve "
                f"again. Train it again, and call validate(splits={splits}) before you save it."
            )
        return [first, *(self.further[number] for number in range(1, splits))]

    def importance(self) -> dict[str, float]:
        """The variance of the effects that each feature carries."""
        if isinstance(self.variances, str):
            raise DataError(self.variances)
        return self.variances() if callable(self.variances) else self.variances

    def at(self, raw: np.ndarray) -> np.ndarray:
        """The effect at raw features."""
        return self._by_block(self._shrunk, raw)

    def band(
        self, raw: np.ndarray, residual_error: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effect at raw features, with the two ends of its interval."""
        critical, uncertainty = critical_value(alpha, self.degrees_of_freedom), self._uncertainty
        noise = self._by_block(
            lambda inputs: noise_of(self.fitted, uncertainty.refits, inputs), raw
        )
        variance = self.scale**2 * (noise + uncertainty.squared_bias)
        if residual_error.any():
            # A row's own residual is estimated too.
            step = np.zeros_like(raw)
            step[:, -1] = residual_error
            up, down = (self._by_block(self._unshrunk, raw + side * step) for side in (1, -1))
            variance += ((up - down) / 2) ** 2
        learnt, reach = self._by_block(self._unshrunk, raw), critical * np.sqrt(variance)
        if self.shrinkage is None:
            return learnt, learnt - reach, learnt + reach
        # What was shrunk away may yet be real, so the learner's own interval stands. It is
        # stretched to hold the prediction too, which is no surer than the mean effect.
        effect, least = self.at(raw), critical_value(alpha, np.inf) * self.mean_error
        low = np.minimum(learnt - reach, effect - least)
        return effect, low, np.maximum(learnt + reach, effect + least)

    @property
    def _uncertainty(self) -> Uncertainty:
        return self.uncertainty if isinstance(self.uncertainty, Uncertainty) else self.uncertainty()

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
        """Apply a function of the inputs to a few rows at a time. An incomplete row gives NaN."""
        result, whole = np.full(len(raw), np.nan), np.flatnonzero(~np.isnan(raw).any(axis=1))
        for start in range(0, len(whole), BLOCK):
            rows = whole[start : start + BLOCK]
            result[rows] = function(self.features.standardise(raw[rows]))
        return result

    def _unshrunk(self, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + self.scale * self.fitted.predict(inputs).mean(axis=0))

    def _shrunk(self, inputs: np.ndarray) -> np.ndarray:
        if self.shrinkage is None:
            return self._unshrunk(inputs)
        predicted = self.fitted.predict(inputs).mean(axis=0)
        return np.asarray(self.centre + self.scale * self.shrinkage.apply(inputs, predicted))


def _or_reason(make: Callable[[], T]) -> T | str:
    try:
        return make()
    except DataError as error:
        return str(error)


def carried_variances(
    effects: Effects, analysis: Analysis, rows: np.ndarray, seed: int
) -> dict[str, float]:
    """For each feature, Sobol's total effect over these used rows.

    That is half the mean squared change in a row's effect when the feature takes its value from
    another row. A feature is a column of the data, so its dummies and transforms change together.
    """
    features, weight = effects.features, analysis.study.weight[rows]
    # A little less than the whole, so that rounding does not pick a row at the very end of one.
    evenly = (np.arange(_PAIRS) + 0.5) / _PAIRS * weight.sum() * (1 - 1e-12)
    columns, residual = features.sources(analysis, rows[np.searchsorted(weight.cumsum(), evenly)])
    other = np.random.default_rng([seed, 6]).permutation(_PAIRS)
    effect = effects.at(features.build(columns, residual))

    def carried(columns: pd.DataFrame, residual: np.ndarray) -> float:
        changes = effects.at(features.build(columns, residual)) - effect
        return float(np.nanmean(changes**2) / 2)  # A term may fail at a new mix of values.

    found = {}
    for name in columns:
        swapped = columns.copy()
        swapped[name] = columns[name].iloc[other].reset_index(drop=True)
        found[name] = carried(swapped, residual)
    if features.score:
        found[features.residual_name] = carried(columns, residual[other])
    return found


class Curve(NamedTuple):
    """The effect along one feature, with all that its plot shows."""

    feature: str
    #: The columns value, effect, low and high, for each kind of model. The fit's own is first.
    tables: dict[str, pd.DataFrame]
    is_discrete: bool
    held: dict[str, Any]
    #: Quantiles of the feature, and the stretches of it that lack overlap, by their two ends.
    #: A discrete feature is counted by position.
    rug: np.ndarray
    weak: np.ndarray
    #: How many of a factor's rarer levels are not shown.
    n_left_out: int


def curve(effects: Effects, feature: str, at: Mapping[str, Any], alpha: float) -> Curve:
    """The effect along one feature. The others are at typical values, unless ``at`` gives them."""
    features, residual = effects.features, effects.features.residual_name
    row: dict[str, Any] = dict(features.typical)
    spans = dict(features.span)
    if features.score:
        row[residual], *spans[residual] = features.typical_residual
    for name in (feature, *at):
        if name not in row:
            raise DataError(f"{name!r} is not a feature of this model. {suggest(name, row)}")
    every = features.levels.get(feature)
    levels = features.shown_levels.get(feature) or every or features.two_values.get(feature)
    grid = levels or np.linspace(spans[feature][0], spans[feature][1], 101)
    frame = pd.DataFrame({**row, **at, feature: grid})

    def along(model: Effects) -> pd.DataFrame:
        raw = model.features.build(frame, frame.get(residual))
        effect, low, high = model.band(raw, np.zeros(1), alpha)
        return pd.DataFrame({"value": grid, "effect": effect, "low": low, "high": high})

    models = {model.kind: model for model in (effects, effects.with_drift()) if model is not None}
    return Curve(
        feature=feature,
        tables={kind: along(model) for kind, model in models.items()},
        is_discrete=levels is not None,
        held={name: value for name, value in {**row, **at}.items() if name != feature},
        rug=features.rugs.get(feature, np.empty(0)),
        weak=features.weak.get(feature, np.empty((0, 2))),
        n_left_out=len(every) - len(grid) if every else 0,
    )

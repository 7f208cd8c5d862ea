"""A fitted effect function, with its intervals and its curves."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.table import Table
from .._errors import DataError, warn
from .._estimation.contrasts import critical_value
from .._phrases import listing, plural, suggest
from .._runtime import backend
from .features import Features
from .learner import Ensemble
from .uncertainty import Uncertainty, noise_of
from .validation import Verdict

_BLOCK = 4096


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
    #: Text is the reason that there is none.
    verdict: Verdict | str | Callable[[], Verdict]
    #: Whether the effects, their intervals and their validation allow for drift.
    allows_drift: bool = False
    #: If they do not: the same learner's effects that do, to show beside them.
    robust: "Effects | Callable[[], Effects] | None" = None

    @backend.host_scope()
    def complete(self) -> "Effects":
        """The same model, with all that needs the rows made."""
        try:
            verdict: Verdict | str = self.validate()
        except DataError as error:
            verdict = str(error)
        robust = self.with_drift()
        robust = None if robust is None or robust is self else robust.complete()
        return dataclasses.replace(
            self, uncertainty=self._uncertainty, verdict=verdict, robust=robust
        )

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
        return self._by_block(self._mean, self._read(data)[0])

    def interval(self, data: Any, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds at each row of a frame."""
        effect, reach = self.band(*self._read(data), alpha)
        return effect - reach, effect + reach

    def validate(self) -> Verdict:
        """What held-out rows say of the learner."""
        if isinstance(self.verdict, str):
            raise DataError(self.verdict)
        return self.verdict() if callable(self.verdict) else self.verdict

    def band(
        self, raw: np.ndarray, residual_error: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The effect at raw features, and how far its interval reaches on each side."""
        critical, uncertainty = critical_value(alpha, self.degrees_of_freedom), self._uncertainty
        noise = self._by_block(
            lambda inputs: noise_of(self.fitted, uncertainty.refits, inputs), raw
        )
        variance = self.scale**2 * (noise + uncertainty.squared_bias)
        if residual_error.any():
            # A row's own residual is estimated too.
            step = np.zeros_like(raw)
            step[:, -1] = residual_error
            up, down = (self._by_block(self._mean, raw + side * step) for side in (1, -1))
            variance += ((up - down) / 2) ** 2
        return self._by_block(self._mean, raw), critical * np.sqrt(variance)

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
        """Apply to the complete rows, a few at a time. One with a missing value gives NaN."""
        result, whole = np.full(len(raw), np.nan), np.flatnonzero(~np.isnan(raw).any(axis=1))
        for start in range(0, len(whole), _BLOCK):
            rows = whole[start : start + _BLOCK]
            result[rows] = function(self.features.standardise(raw[rows]))
        return result

    def _mean(self, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + self.scale * self.fitted.predict(inputs).mean(axis=0))


class Curve(NamedTuple):
    """What a plot of it shows."""

    feature: str
    #: The columns value, effect, low and high: if the model is exact, and allowing for drift.
    #: Either may be absent.
    conventional: pd.DataFrame | None
    robust: pd.DataFrame | None
    is_discrete: bool
    held: dict[str, Any]
    #: Quantiles of the feature, and the stretches of it that lack overlap, by their two ends.
    #: A discrete feature is counted by position.
    rug: np.ndarray
    weak: np.ndarray


def curve(effects: Effects, feature: str, at: Mapping[str, Any], alpha: float) -> Curve:
    """The others stay at their typical values, unless ``at`` gives them."""
    features, residual = effects.features, effects.features.residual_name
    row: dict[str, Any] = dict(features.typical)
    spans = dict(features.span)
    if features.score:
        row[residual], *spans[residual] = features.typical_residual
    for name in (feature, *at):
        if name not in row:
            raise DataError(f"{name!r} is not a feature of this model. {suggest(name, row)}")
    levels = features.terms.levels.get(feature) or features.two_values.get(feature)
    grid = levels or np.linspace(spans[feature][0], spans[feature][1], 101)
    frame = pd.DataFrame({**row, **at, feature: grid})

    def along(model: Effects) -> pd.DataFrame:
        terms = model.features.terms
        raw = terms.matrix(terms.read(Table(frame)), len(frame))
        raw = np.column_stack([raw, frame[residual]]) if features.score else raw
        effect, reach = model.band(raw, np.zeros(1), alpha)
        ends = {"low": effect - reach, "high": effect + reach}
        return pd.DataFrame({"value": grid, "effect": effect, **ends})

    robust = effects.with_drift()
    return Curve(
        feature,
        None if effects.allows_drift else along(effects),
        None if robust is None else along(robust),
        levels is not None,
        {name: value for name, value in {**row, **at}.items() if name != feature},
        features.rugs.get(feature, np.empty(0)),
        features.weak.get(feature, np.empty((0, 2))),
    )

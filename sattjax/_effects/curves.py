"""The effect along one feature, with the others held fixed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.table import Table
from .._errors import DataError
from .._phrases import suggest
from .model import Effects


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

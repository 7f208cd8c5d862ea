"""Handing sampling weights to a regressor, through any pipelines, searches and ensembles."""

import inspect
import sys
from typing import Any

import numpy as np

from .._errors import DataError

_WEIGHT = "sample_weight"


def fit_weighted(model: Any, features: Any, target: np.ndarray, weight: np.ndarray) -> None:
    """Fit a regressor so that the weights reach every part of it that learns the target."""
    keyword, sklearn = _keyword(model), sys.modules.get("sklearn")
    is_routing = sklearn is not None and sklearn.get_config().get("enable_metadata_routing")
    if sklearn is None or (keyword is not None and not is_routing):
        model.fit(features, target, **{keyword or _WEIGHT: weight})
        return
    # scikit-learn's routing reaches parts that no keyword can. Its setting is for one thread.
    with sklearn.config_context(enable_metadata_routing=True):
        for part in _every_part(model):
            for name in ("fit", "score"):
                request = getattr(part, f"set_{name}_request", None)
                if request is not None and _takes_weights(getattr(part, name)):
                    request(sample_weight=True)
        model.fit(features, target, sample_weight=weight)


def _keyword(model: Any) -> str | None:
    """The argument of ``fit`` that takes the weights, or None if they have to be routed."""
    if isinstance(steps := getattr(model, "steps", None), list):
        name, last = steps[-1]
        return (inner := _keyword(last)) and f"{name}__{inner}"
    if members := _members(model):
        return _WEIGHT if {_keyword(member) for member in members} == {_WEIGHT} else None
    if _takes_weights(model.fit):
        return _WEIGHT
    kinds = [each.kind for each in inspect.signature(model.fit).parameters.values()]
    for name in ("estimator", "regressor") if inspect.Parameter.VAR_KEYWORD in kinds else ():
        if hasattr(model, name):  # None stands for a linear regression.
            return _WEIGHT if (wrapped := getattr(model, name)) is None else _keyword(wrapped)
    raise DataError(
        f"The fit has sampling weights, but {type(model).__name__}.fit takes no sample_weight. "
        "Use a regressor that does."
    )


def _members(model: Any) -> list[Any]:
    """The regressors of a voting or a stacking ensemble."""
    named = getattr(model, "estimators", None)
    if not isinstance(named, list) or not all(isinstance(each, tuple) for each in named):
        return []
    members = [*(each[1] for each in named), getattr(model, "final_estimator", None)]
    return [member for member in members if hasattr(member, "fit")]


def _every_part(model: Any) -> list[Any]:
    parts = [model, *(model.get_params().values() if hasattr(model, "get_params") else ())]
    return [part for part in parts if not isinstance(part, type)]


def _takes_weights(method: Any) -> bool:
    return _WEIGHT in inspect.signature(method).parameters

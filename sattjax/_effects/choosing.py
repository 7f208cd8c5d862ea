"""From the arguments of ``ite`` to a learner."""

from typing import Any

from .._checks import check_choice, check_count
from .._errors import DataError
from .learner import Learner
from .regressor import RegressorLearner
from .spline import SplineLearner


def choose_learner(
    learner: Any,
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

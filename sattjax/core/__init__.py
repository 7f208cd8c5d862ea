"""Pure JAX functions on arrays: explicit keys, fixed shapes, results as pytrees.

Everything here works under ``jit``, ``vmap`` and ``grad``, in the float type it is
given. A failure is a ``Status`` code beside a NaN estimate. See docs/core.md.
"""

from typing import TYPE_CHECKING, Any

from ._bootstrap import Draws, bootstrap, pairs_bootstrap, prepare, wild_bootstrap
from ._designs import Simulated, simulate
from ._estimate import Estimate, RobustEstimate, estimate_att, fuzzy_interval, robust_att
from ._kernels.words import draw_keys
from ._sample.folds import Capacity
from ._sample.sample import Sample, Status
from ._steps import (
    Matches,
    ScoreFit,
    difference_regression,
    influence_values,
    match_residuals,
    score_regression,
    standard_error,
)

if TYPE_CHECKING:
    from ._network import MLP, Trained, train_network

__all__ = [
    "MLP",
    "Capacity",
    "Draws",
    "Estimate",
    "Matches",
    "RobustEstimate",
    "Sample",
    "ScoreFit",
    "Simulated",
    "Status",
    "Trained",
    "bootstrap",
    "difference_regression",
    "draw_keys",
    "estimate_att",
    "fuzzy_interval",
    "influence_values",
    "match_residuals",
    "pairs_bootstrap",
    "prepare",
    "robust_att",
    "score_regression",
    "simulate",
    "standard_error",
    "train_network",
    "wild_bootstrap",
]


def __getattr__(name: str) -> Any:
    # Importing flax takes about a second, so it waits until a network is wanted.
    if name in ("MLP", "Trained", "train_network"):
        from . import _network

        return getattr(_network, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Pure JAX functions on arrays: explicit keys, fixed shapes, results as pytrees.

Everything here works under ``jit``, ``vmap`` and ``grad``, in the float type it is
given. A failure is a ``Status`` code beside a NaN estimate. See docs/core.md.
"""

from typing import TYPE_CHECKING, Any

from . import _bootstrap, _estimate, _steps
from ._bootstrap import Draws
from ._designs import Simulated, simulate
from ._estimate import Estimate, RobustEstimate
from ._kernels.meshes import F, on_any_mesh
from ._kernels.words import draw_keys
from ._sample.folds import Capacity
from ._sample.sample import Sample, Status
from ._steps import Matches, ScoreFit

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


def _public(function: F) -> F:
    """The function as users get it: ready for any mesh of devices, and pickled under this name."""
    ready = on_any_mesh(function)
    ready.__module__ = __name__
    return ready


bootstrap = _public(_bootstrap.bootstrap)
pairs_bootstrap = _public(_bootstrap.pairs_bootstrap)
prepare = _public(_bootstrap.prepare)
wild_bootstrap = _public(_bootstrap.wild_bootstrap)
estimate_att = _public(_estimate.estimate_att)
fuzzy_interval = _public(_estimate.fuzzy_interval)
robust_att = _public(_estimate.robust_att)
difference_regression = _public(_steps.difference_regression)
influence_values = _public(_steps.influence_values)
match_residuals = _public(_steps.match_residuals)
score_regression = _public(_steps.score_regression)
standard_error = _public(_steps.standard_error)


def __getattr__(name: str) -> Any:
    # Importing flax takes about a second, so it waits until a network is wanted.
    if name in ("MLP", "Trained", "train_network"):
        from . import _network

        found = getattr(_network, name)
        return globals().setdefault(name, _public(found) if name == "train_network" else found)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

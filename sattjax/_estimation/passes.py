"""The core's passes over a whole sample, compiled for the front."""

from typing import Any

from jax import Array

from .._runtime.compiling import as_key, compiled
from ..core import Capacity, Sample
from ..core._estimate import fit_unsplit
from ..core._inference import influence
from ..core._kernels.shortcuts import Shortcuts
from ..core._matching import splits
from ..core._matching.splits import Sums
from ..core._regression.outcome import Model, anchor_weights, anchored, control_model, fit_controls
from ..core._sample import preparing
from ..core._sample.folds import Folds

#: The most splits in one call of ``sum_splits``.
SLOTS = 64


@compiled("n_clusters", large="alone")
def prepare(*arrays: Any, n_clusters: int | None) -> Sample:
    """``core.prepare``. A z of None stands for x, which is then whitened once."""
    y, x, z, q, weights, treated, clusters, trim, subset = arrays
    return preparing.prepare(
        y, x, x if z is None else z, q, 0.0, weights, treated=treated, clusters=clusters,
        n_clusters=n_clusters, trim=trim, subset=subset,
    )  # fmt: skip


@compiled("split", "capacity")
def split_folds(
    sample: Sample, words: Array, index: Array, labels: Array | None, split: str, capacity: Capacity
) -> Folds:
    """The folds of one split."""
    return splits.split_folds(as_key(words), index, sample, labels, split, capacity)


@compiled("split", "capacity", "shortcuts")
def sum_splits(
    sample: Sample, words: Array, *rest: Any, split: str, capacity: Capacity, shortcuts: Shortcuts
) -> Sums:
    """Algorithm 1 on a run of splits."""
    labels, emphasis, first, count = rest
    return splits.sum_splits(
        as_key(words), sample, labels, emphasis, first, count, SLOTS, split, capacity, shortcuts
    )


@compiled("method")
def unsplit(sample: Sample, method: str) -> tuple[Model, Any]:
    """The outcome model, with the estimate that comes with it, or else beta and the anchored y."""
    if method == "matching":
        model, fit = control_model(sample)
        beta = fit.coefficients[: sample.rows.x.shape[1]]
        return model, (beta, anchored(sample, beta).rows.y)
    model, _, part = fit_unsplit(sample, method)
    return model, part


@compiled()
def unanchor(sample: Sample, residual: Array, weight: Array) -> Array:
    """Weights on the anchored outcome, as weights on the outcome."""
    return weight + anchor_weights(fit_controls(sample, residual), weight)


infer = compiled(large="alone")(influence.infer)

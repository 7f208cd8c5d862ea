"""What every further question is made of: the mean effect under other weights on the rows.

Such a weight for each row is an emphasis. A group, or a band of scores, is one of 0 and 1.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .._errors import DataError
from .._runtime import memory
from ..core._drift.posterior import Drift
from ..core._inference.estimands import LinearEstimate, pool_arms
from .analysis import Analysis
from .workspace import Workspace


def require_varying_effect(analysis: Analysis, what: str) -> None:
    """Refuse to describe heterogeneity with a method that assumes there is none."""
    if not (settings := analysis.study.settings).estimator.varies:
        raise DataError(
            f"method={settings.method!r} assumes one effect for everyone, so it has no {what}. "
            "Fit with method='adaptive' or method='matching'."
        )


def averaged_rows(analysis: Analysis, robust: bool) -> np.ndarray:
    """The rows behind the estimate. A single split matches only some; the robust one has all."""
    if robust:
        return np.asarray(np.any([c.counted for c in analysis.arms], axis=0))
    return np.asarray(~np.isnan(analysis.difference))


def measure_bands(
    workspaces: Sequence[Workspace], bands: Sequence[np.ndarray]
) -> Iterator[LinearEstimate]:
    """The mean effect in each band of scores. Where drift is allowed for, they share one."""
    return measure_under(workspaces, bands, [()] * len(workspaces))


def measure_groups(
    workspaces: Sequence[Workspace], groups: Sequence[np.ndarray]
) -> Iterator[LinearEstimate]:
    """The mean effect in each group. Where drift is allowed for, the covariates' slopes drift too.

    A group may hold controls. They show its level, in case the covariates do not. The groups share
    one model, so each estimate depends a little on which others are asked for with it.
    """
    masks = np.array(groups)
    if all(w.side.are_bands(w.store(masks)) for w in workspaces if w.method.drift):
        return measure_bands(workspaces, groups)
    return measure_emphases(workspaces, groups, moderators=masks)


def measure_emphases(
    workspaces: Sequence[Workspace], targets: Sequence[np.ndarray], moderators: np.ndarray
) -> Iterator[LinearEstimate]:
    """The mean effect, weighted by each emphasis, which has a number for each used row.

    ``moderators`` has a row for each column that the weights follow, beyond the covariates.
    It must be a mask or be standardised, since its scale sets the prior on its drift.
    """
    larger = [
        w.side.drifting_slopes(w.store(moderators)) if w.method.drift else () for w in workspaces
    ]
    return measure_under(workspaces, targets, larger)


def measure_under(
    workspaces: Sequence[Workspace],
    targets: Sequence[np.ndarray],
    larger: Sequence[tuple[Drift, ...]],
) -> Iterator[LinearEstimate]:
    """The same, under each arm's larger model of the drift if it has one.

    Several emphases share each pass over the rows, as far as memory allows.
    """
    together = min(max(2_000_000 // workspaces[0].size, 1), 32)
    for start in range(0, len(targets), together):
        chosen, arms = np.array(targets[start : start + together]), []
        for workspace, drift in zip(workspaces, larger, strict=True):
            weighed = workspace.weigh(workspace.store(chosen).astype(float), drift)
            arms.append([workspace.side.measure(weighed, i) for i in range(len(chosen))])
        yield from (pool_arms(list(parts)) for parts in zip(*arms, strict=True))


def require_memory(analysis: Analysis, count: int, what: str) -> None:
    """Refuse so many estimates if the host cannot hold their weights and influence values."""
    copies = 3 + analysis.study.settings.fuzzy + 3 * bool(analysis.study.cluster_labels)
    size = analysis.workspace.size
    memory.require(8 * size * (copies * count + 40), f"A table of {count:,} {what}")

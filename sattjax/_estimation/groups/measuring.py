"""The mean effect in each of several groups of rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._errors import DataError
from ...core._stages import Drift, Measured, pool
from ..analysis import Analysis
from ..workspace import Workspace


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
        return np.asarray(np.any([c.counted for c in analysis.result.comparisons], axis=0))
    return np.asarray(~np.isnan(analysis.difference))


def measure_bands(
    workspaces: Sequence[Workspace], bands: Sequence[np.ndarray]
) -> Iterator[Measured]:
    """The mean effect in each band of scores. Under the robust method they share one drift."""
    return measure_under(workspaces, bands, [()] * len(workspaces))


def measure_groups(
    workspaces: Sequence[Workspace], groups: Sequence[np.ndarray]
) -> Iterator[Measured]:
    """The mean effect in each group. Under the robust method the covariates' slopes drift too.

    A group may hold controls. They show its level, in case the covariates do not.
    """
    if not workspaces[0].method.drift:
        return measure_bands(workspaces, groups)
    members = [workspace.store(np.array(groups)) for workspace in workspaces]
    pairs = list(zip(workspaces, members, strict=True))
    if all(workspace.side.are_bands(stored) for workspace, stored in pairs):
        return measure_bands(workspaces, groups)
    return measure_under(
        workspaces, groups, [w.side.drifting_slopes(stored) for w, stored in pairs]
    )


def measure_under(
    workspaces: Sequence[Workspace],
    groups: Sequence[np.ndarray],
    larger: Sequence[tuple[Drift, ...]],
) -> Iterator[Measured]:
    """The mean effect in each group, under each arm's larger model of the drift if it has one.

    Several groups share each pass over the rows, as far as memory allows.
    """
    together = min(max(4_000_000 // workspaces[0].size, 1), 32)
    for start in range(0, len(groups), together):
        members, arms = np.array(groups[start : start + together], float), []
        for workspace, drift in zip(workspaces, larger, strict=True):
            weighed = workspace.weigh(workspace.store(members), drift)
            arms.append([workspace.side.measure(weighed, i) for i in range(len(members))])
        yield from (pool(list(parts)) for parts in zip(*arms, strict=True))

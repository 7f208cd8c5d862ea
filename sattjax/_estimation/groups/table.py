"""A table of groups' effects, with the test that they are all equal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import check_alpha
from ..._errors import ModelWarning, warn
from ..._phrases import listing
from ..._screening.bounds import bound_note, largest_effect
from ...core._stages import Measured, drift_covariance
from .. import joint_tests
from ..analysis import Analysis
from ..contrasts import Contrast, contrast, tidy
from .measuring import averaged_rows, measure_bands, measure_groups


class GroupEffects(NamedTuple):
    """The effect in each group."""

    contrasts: list[Contrast]
    #: The averaged rows of each group.
    members: list[np.ndarray]
    #: For the groups that have a standard error, what a joint test needs.
    testable: list[tuple[Contrast, Measured]]
    #: The labels of the groups whose take-up the rule does not move.
    without_first_stage: list[Any]


def estimate_groups(
    analysis: Analysis,
    labels: Sequence[Any],
    groups: Sequence[np.ndarray],
    robust: bool,
    *,
    bands: bool = False,
) -> GroupEffects:
    """``robust`` allows for drift although the method does not. ``bands`` are of the score."""
    averaged, workspaces = averaged_rows(analysis, robust), analysis.workspaces_for(robust)
    effects = GroupEffects([], [group & averaged for group in groups], [], [])
    # Only the robust method reads a group's controls, for their level.
    measured = (measure_bands if bands else measure_groups)(
        workspaces, groups if workspaces[0].method.drift else effects.members
    )
    for label, members, found in zip(labels, effects.members, measured, strict=True):
        if len(found.parts) == 2 and found.parts[1] == 0:
            effects.without_first_stage.append(label)
            effects.contrasts.append(Contrast(label, np.nan, np.nan, np.nan))
            continue
        effect = contrast(label, found, analysis.units, analysis.study.count_units(members) - 1)
        effects.contrasts.append(effect)
        if np.isfinite(effect.std_error):
            effects.testable.append((effect, found))
    return effects


def tidy_groups(analysis: Analysis, effects: GroupEffects, alpha: float) -> pd.DataFrame:
    """One row for each group, with its counts. Warns of the groups that lack a figure."""
    study, absent = analysis.study, effects.without_first_stage
    if absent:
        warn(
            f"The rule does not move {study.settings.treatment!r} in these groups, so they have no "
            f"compliers, get no effect and stay out of the test: {listing(absent)}."
        )
    alone = [
        c.term for c in effects.contrasts if np.isfinite(c.estimate) > np.isfinite(c.std_error)
    ]
    if alone:
        unit = "treated cluster" if study.cluster_labels else study.averaged
        warn(
            f"These groups have one {unit}, so they get no standard error and stay out of the "
            f"test: {listing(alone)}."
        )
    largest = largest_effect(study) * (1 + 1e-9)
    if beyond := [c.term for c in effects.contrasts if abs(c.estimate) > largest]:
        warn(bound_note(study, f"its estimates for {listing(beyond)} lie"), ModelWarning)
    table = tidy(effects.contrasts, check_alpha(alpha))
    table["n.treated"] = [int(np.sum(rows & study.treated)) for rows in effects.members]
    if study.settings.estimand != "att":
        table["n.untreated"] = [int(np.sum(rows & ~study.treated)) for rows in effects.members]
    return table


def compare_groups(
    analysis: Analysis,
    labels: Sequence[Any],
    groups: Sequence[np.ndarray],
    alpha: float,
    robust: bool,
) -> pd.DataFrame:
    """The table with ``p.equal``. Warns if the groups differ only when the model is exact."""
    alpha, effects = check_alpha(alpha), estimate_groups(analysis, labels, groups, robust)
    table = tidy_groups(analysis, effects, alpha)
    p_value = table["p.equal"] = _equality(analysis, effects)
    if len(effects.testable) > 1 and np.isnan(p_value):
        units = "clusters" if analysis.study.cluster_labels else "rows that vary"
        warn(
            f"There are too few {units} to test whether {len(effects.testable)} groups have the "
            "same effect, so p.equal is NaN. Merge some of the groups."
        )
    if p_value < alpha and not (robust or analysis.study.settings.estimator.drift):
        robust_p_value = _equality(analysis, estimate_groups(analysis, labels, groups, True))
        if not robust_p_value < alpha:
            warn(
                f"These groups differ only if the outcome model is exactly right: p.equal is "
                f"{p_value:.2g}, but {robust_p_value:.2g} when drift is allowed for. Report the "
                "table from robust=True, or fit with method='adaptive'.",
                ModelWarning,
            )
    return table


def _equality(analysis: Analysis, effects: GroupEffects) -> float:
    if len(effects.testable) < 2:
        return np.nan
    contrasts, measured = zip(*effects.testable, strict=True)
    units, estimates = analysis.units, np.array([c.estimate for c in contrasts])
    sampling = units.covariance(np.array([found.influence for found in measured]))
    arms = zip(*(found.linearised().drift for found in measured), strict=True)
    covariance = sampling + sum(drift_covariance(arm, measured[0].multiple) for arm in arms)
    steps = np.eye(len(estimates))[1:] - np.eye(len(estimates))[0]
    differences, spread = steps @ estimates, steps @ covariance @ steps.T
    if np.linalg.matrix_rank(spread) < len(steps):
        return np.nan
    wald = differences @ np.linalg.solve(spread, differences)
    freedom = np.array([c.degrees_of_freedom for c in contrasts])
    estimated_share = np.trace(np.linalg.solve(spread, steps @ sampling @ steps.T)) / len(steps)
    if joint_tests.too_noisy(freedom / estimated_share**2):
        return np.nan
    if not analysis.study.cluster_labels:
        return joint_tests.welch(wald, np.diagonal(covariance), freedom)
    weights = steps @ np.array([found.outcome_weight for found in measured])
    return joint_tests.hotelling(wald, weights, units, estimated_share)

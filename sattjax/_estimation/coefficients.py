"""Beta and gamma, with standard errors, in the user's units."""

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._runtime import memory
from ..core._inference.drift_error import DriftError
from ..core._inference.estimands import LinearEstimate
from ..core._inference.variance import SamplingUnits, influence
from .contrasts import Contrast, contrast, tidy
from .workspace import Workspace


def coefficients(workspace: Workspace, alpha: float) -> pd.DataFrame:
    """The outcome's slopes as the method estimates them, and the whole-sample score regression."""
    study = workspace.study
    check_alpha(alpha)
    # A user's function reports no slopes, and those of our own regression are not its.
    betas = [] if workspace.method.imputes else _beta(workspace)
    terms = [f"beta[{name}]" for name in study.x.names[: len(betas)]]
    terms += [f"gamma[{name}]" for name in ["Intercept", *study.z.names]]
    found = [*betas, *(Contrast("", *row) for row in _gamma(workspace).tolist())]
    return tidy(found, alpha).assign(term=terms)


def _beta(workspace: Workspace) -> list[Contrast]:
    sample, design, method = workspace.sample, workspace.study.x, workspace.method
    d, x = len(design.kept), sample.rows.x
    if d == 0:
        return []
    memory.require(8 * 8 * x.size, "The table of coefficients")
    weights = method.beta_weights(workspace.model, workspace.splits)
    # The projection shows what the controls do not identify.
    projection = weights @ x.T
    undo = np.linalg.pinv(projection, rtol=1e-8)
    to_raw = design.reporting() @ sample.x_basis.matrix
    lost = np.linalg.norm(to_raw @ (np.eye(d) - undo @ projection), axis=1)
    slopes = [Contrast("", np.nan, np.nan, np.nan)] * d
    for j in np.flatnonzero(lost < 1e-6 * np.linalg.norm(to_raw, axis=1)):
        slopes[j] = _slope(workspace, to_raw[j] @ undo, weights)
    return slopes


def _slope(workspace: Workspace, combination: np.ndarray, weights: np.ndarray) -> Contrast:
    """A combination of the whitened slopes. Without drift, they have these outcome weights."""
    side, units, weight = (
        workspace.side,
        SamplingUnits.stored(workspace.sample),
        combination @ weights,
    )
    errors: list[DriftError] = []
    if side.drifts:
        (weight,), errors = side.drifts[0].slope_weights(combination[None])
    values = influence(side.model, weight, workspace.score_share, 0 if side.method.splits else None)
    estimate = np.array([weight @ workspace.sample.rows.y])
    found = LinearEstimate(estimate, values[None], weight, None, None, tuple(errors), side.multiple)
    return contrast("", found, units)


def _gamma(workspace: Workspace) -> np.ndarray:
    study, model, sample = workspace.study, workspace.model, workspace.sample
    weight, z = sample.rows.weight, workspace.centred_z()
    to_raw = study.z.reporting() @ sample.z_basis.matrix
    centre = np.average(study.z.values, axis=0, weights=study.scored.weight)[study.z.kept]
    slopes = to_raw @ model.score.gamma
    intercept = np.average(study.scored.margin, weights=study.scored.weight) - centre @ slopes
    errors = [
        SamplingUnits.stored(sample).std_error((base + loading @ z) * model.corrected_residual)
        for base, loading in [
            (1 / weight.sum(), -centre @ to_raw @ model.score.inverse),
            *((0.0, loading) for loading in to_raw @ model.score.inverse),
        ]
    ]
    values = study.settings.sign * np.array([intercept, *slopes])
    if not isinstance(study.settings.cutoff, str):
        values[0] += study.settings.cutoff
    dof = (study.scored.n_clusters or study.n_clusters or study.scored.n - len(values) + 1) - 1
    table = np.stack([values, np.array(errors), np.full(len(values), dof)], axis=1)
    if study.settings.absorb:  # The fixed effects take the intercept, and any column like it.
        lost = to_raw @ (np.eye(len(z)) - model.score.inverse @ (z * weight) @ z.T)
        table[[True, *(np.linalg.norm(lost, axis=1) > 1e-6 * np.linalg.norm(to_raw, axis=1))]] = (
            np.nan
        )
    return table

"""Beta and gamma, with standard errors, in the user's units."""

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._runtime import memory
from ..core._stages import Units, influence
from .contrasts import Contrast, tidy
from .workspace import Workspace


def coefficients(workspace: Workspace, alpha: float) -> pd.DataFrame:
    """The outcome's slopes as the method estimates them, and the whole-sample score regression."""
    study = workspace.study
    check_alpha(alpha)
    terms = [f"beta[{name}]" for name in study.x.names]
    terms += [f"gamma[{name}]" for name in ["Intercept", *study.z.names]]
    figures = np.concatenate([_beta(workspace), _gamma(workspace)]).tolist()
    return tidy([Contrast(term, *row) for term, row in zip(terms, figures, strict=True)], alpha)


def _beta(workspace: Workspace) -> np.ndarray:
    sample, design, method = workspace.sample, workspace.study.x, workspace.method
    d, x, units = len(design.kept), sample.rows.x, Units.stored(sample)
    if d == 0:
        return np.empty((0, 3))
    memory.require(8 * 8 * x.size, "The table of coefficients")
    weights = method.beta_weights(workspace.model, workspace.splits)
    # The projection shows what the controls do not identify.
    projection = weights @ x.T
    undo = np.linalg.pinv(projection, rtol=1e-8)
    to_raw = design.reporting() @ sample.x_basis.matrix
    lost = np.linalg.norm(to_raw @ (np.eye(d) - undo @ projection), axis=1)
    rows, share = np.full((d, 3), np.nan), workspace.score_share
    for j in np.flatnonzero(lost < 1e-6 * np.linalg.norm(to_raw, axis=1)):
        weight = to_raw[j] @ undo @ weights
        values = influence(workspace.model, weight, share, 0 if method.splits else None)
        rows[j] = weight @ sample.rows.y, units.std_error(values), units.freedom(weight)
    return rows


def _gamma(workspace: Workspace) -> np.ndarray:
    study, model, sample = workspace.study, workspace.model, workspace.sample
    weight, z = sample.rows.weight, workspace.centred_z()
    to_raw = study.z.reporting() @ sample.z_basis.matrix
    centre = np.average(study.z.values, axis=0, weights=study.scored.weight)[study.z.kept]
    slopes = to_raw @ model.score.gamma
    intercept = np.average(study.scored.margin, weights=study.scored.weight) - centre @ slopes
    errors = [
        Units.stored(sample).std_error((base + line @ z) * model.score_noise)
        for base, line in [
            (1 / weight.sum(), -centre @ to_raw @ model.score.inverse),
            *((0.0, line) for line in to_raw @ model.score.inverse),
        ]
    ]
    values = study.settings.sign * np.array([intercept, *slopes])
    if not isinstance(study.settings.cutoff, str):
        values[0] += study.settings.cutoff
    freedom = (study.scored.n_clusters or study.n_clusters or study.scored.n - len(values) + 1) - 1
    table = np.stack([values, np.array(errors), np.full(len(values), freedom)], axis=1)
    if study.settings.absorb:  # The fixed effects take the intercept, and any column like it.
        lost = to_raw @ (np.eye(len(z)) - model.score.inverse @ (z * weight) @ z.T)
        table[[True, *(np.linalg.norm(lost, axis=1) > 1e-6 * np.linalg.norm(to_raw, axis=1))]] = (
            np.nan
        )
    return table

"""Beta and gamma, with standard errors, in the user's units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._runtime import memory
from .._runtime.compiling import compiled
from ..core._estimate import fit_unsplit
from ..core._matching.tallies import beta_weights
from ..core._sample.preparing import Sample
from . import contrasts
from .workspace import Workspace


def coefficients(workspace: Workspace, alpha: float) -> pd.DataFrame:
    """The outcome's slopes as the method estimates them, and the whole-sample score regression."""
    study = workspace.study
    check_alpha(alpha)
    terms = [f"beta[{name}]" for name in study.x.names]
    terms += [f"gamma[{name}]" for name in ["Intercept", *study.z.names]]
    estimate, std_error, freedom = np.concatenate([_beta(workspace), _gamma(workspace)]).T
    return contrasts.tidy(terms, estimate, std_error, freedom, alpha)


def _beta(workspace: Workspace) -> np.ndarray:
    sample, design = workspace.sample, workspace.study.x
    d, x = len(design.kept), np.asarray(sample.rows.x)
    if d == 0:
        return np.empty((0, 3))
    memory.require(8 * 8 * x.size, "The table of coefficients")
    if workspace.method == "matching":
        weights = workspace.mean_by_row(_split_weights).T
        # A fold in which a direction does not vary takes the whole sample's coefficient.
        if np.abs(lacking := np.eye(d) - weights @ x).max() > 1e-9:
            weights = weights + lacking @ np.asarray(_regression_weights(sample, method="smooth"))
    else:
        weights = np.asarray(_regression_weights(sample, method=workspace.method))
    # The projection shows what the controls do not identify.
    projection = weights @ x
    undo = np.linalg.pinv(projection, rtol=1e-8)
    to_raw = design.reporting() @ np.asarray(sample.x_basis.matrix)
    lost = np.linalg.norm(to_raw @ (np.eye(d) - undo @ projection), axis=1)
    rows = np.full((d, 3), np.nan)
    for j in np.flatnonzero(lost < 1e-6 * np.linalg.norm(to_raw, axis=1)):
        weight = to_raw[j] @ undo @ weights
        found = workspace.infer(weight, 0 if workspace.method == "matching" else None)
        rows[j] = weight @ np.asarray(sample.rows.y), found.std_error, found.degrees_of_freedom
    return rows


def _gamma(workspace: Workspace) -> np.ndarray:
    study, model, sample = workspace.study, workspace.model, workspace.sample
    weight, z = np.asarray(sample.rows.weight), workspace.centred_z()
    to_raw = study.z.reporting() @ np.asarray(sample.z_basis.matrix)
    centre = np.average(study.z.values, axis=0, weights=study.scored.weight)[study.z.kept]
    slopes = to_raw @ model.score.gamma
    intercept = np.average(study.scored.margin, weights=study.scored.weight) - centre @ slopes
    errors = [
        np.linalg.norm(workspace.unit_sums((base + z @ line) * model.score_noise))
        for base, line in [
            (1 / weight.sum(), -centre @ to_raw @ model.score.inverse),
            *((0.0, line) for line in to_raw @ model.score.inverse),
        ]
    ]
    values = study.settings.sign * np.array([intercept, *slopes])
    if not isinstance(study.settings.cutoff, str):
        values[0] += study.settings.cutoff
    freedom = (study.scored.n_clusters or study.scored.n - len(values) + 1) - 1
    return np.stack([values, np.array(errors), np.full(len(values), freedom)], axis=1)


_split_weights = compiled("capacity")(beta_weights)


@compiled("method")
def _regression_weights(sample: Sample, method: str) -> jax.Array:
    fit, first = fit_unsplit(sample, method)[1], int(method == "constant")
    contrasts = jnp.eye(len(fit.coefficients))[first : first + sample.rows.x.shape[1]]
    weights: jax.Array = jax.lax.map(fit.outcome_weight, contrasts)
    return weights

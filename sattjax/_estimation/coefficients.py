"""Beta and gamma, with standard errors, in the user's units."""

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._runtime import memory
from ..core._inference.variance import SamplingUnits
from .arm import Arm
from .contrasts import Contrast, contrast, tidy


def coefficients(arm: Arm, alpha: float) -> pd.DataFrame:
    """The outcome's slopes as the method estimates them, and the whole-sample score regression."""
    study = arm.study
    check_alpha(alpha)
    betas = _beta(arm)
    terms = [f"beta[{name}]" for name in study.x.names[: len(betas)]]
    terms += [f"gamma[{name}]" for name in ["Intercept", *study.z.names]]
    found = [*betas, *(Contrast("", *row) for row in _gamma(arm).tolist())]
    return tidy(found, alpha).assign(term=terms)


def _beta(arm: Arm) -> list[Contrast]:
    sample, design = arm.sample, arm.study.x
    d, x = len(design.kept), sample.rows.x
    memory.require(8 * 8 * x.size, "The table of coefficients")
    if d == 0 or len(weights := arm.fit.beta_weights()) == 0:
        return []
    # The projection shows what the controls do not identify.
    projection = weights @ x.T
    undo = np.linalg.pinv(projection, rtol=1e-8)
    to_raw = design.reporting() @ sample.x_basis.matrix
    lost = np.linalg.norm(to_raw @ (np.eye(d) - undo @ projection), axis=1)
    slopes = [Contrast("", np.nan, np.nan, np.nan)] * d
    for j in np.flatnonzero(lost < 1e-6 * np.linalg.norm(to_raw, axis=1)):
        found = arm.fit.slope(to_raw[j] @ undo, weights)
        slopes[j] = contrast("", found, SamplingUnits.stored(sample))
    return slopes


def _gamma(arm: Arm) -> np.ndarray:
    study, model, sample = arm.study, arm.model, arm.sample
    weight, z = sample.rows.weight, arm.centred_z()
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
    n_rows = study.scored.copies.sum()
    dof = (study.scored.n_clusters or study.n_clusters or n_rows - len(values) + 1) - 1
    table = np.stack([values, np.array(errors), np.full(len(values), dof)], axis=1)
    if study.settings.absorb:  # The fixed effects take the intercept, and any column like it.
        lost = to_raw @ (np.eye(len(z)) - model.score.inverse @ (z * weight) @ z.T)
        table[[True, *(np.linalg.norm(lost, axis=1) > 1e-6 * np.linalg.norm(to_raw, axis=1))]] = (
            np.nan
        )
    return table

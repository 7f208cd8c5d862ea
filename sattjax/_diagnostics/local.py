"""The effect at the cutoff, from rdrobust, which is optional because of its licence."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np

from .._errors import DataError, warn
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast, Student


def local(analysis: Analysis) -> Contrast:
    """The conventional estimate and error, with the bias-corrected interval, as it reports them."""
    try:
        from rdrobust import rdrobust
    except ImportError:
        raise DataError(
            "local() needs the rdrobust package, which is under the GPL: run "
            "`pip install rdrobust`, or install sattjax with its extra, `local`."
        ) from None
    study, settings = analysis.study, analysis.study.settings
    if study.scored.ways is not None:
        raise DataError("rdrobust has no two-way clusters. For local(), fit with one of the two.")
    if settings.absorb:
        warn(
            "rdrobust cannot absorb fixed effects, so local() leaves them out. At the cutoff it "
            "does not need them."
        )
    # rdrobust treats a row at the cutoff, which a strict rule does not.
    hair = 1e-9 * np.abs(study.margin[study.margin != 0]).min()
    margin = np.where((study.margin == 0) & ~study.treated, -hair, study.margin)
    options: dict[str, Any] = {
        "covs": study.x.values[:, study.x.kept] if study.x.kept else None,
        "weights": None if settings.weights is None else study.weight,
        "cluster": study.clusters,
        "fuzzy": study.take_up,
    }
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = rdrobust(study.y, margin, c=0, **options)
        estimates, errors = (np.asarray(part, float).ravel() for part in (found.coef, found.se))
        if not np.isfinite([*estimates, *errors]).all():
            raise ValueError("its estimate is not finite")
    except Exception as error:  # It raises plain exceptions.
        raise DataError(
            f"rdrobust could not estimate the effect at the cutoff ({error}). It needs many "
            "distinct scores near the cutoff on both sides; try fewer covariates."
        ) from error
    # It adjusts for ties in the score by itself, and says so whenever there are any.
    for line in said.getvalue().splitlines():
        if line.strip() and "Mass points" not in line:
            warn(f"rdrobust says: {line.strip()}")
    law = Student(float(estimates[2]), float(errors[2]), np.inf)
    return Contrast("Effect at the cutoff", float(estimates[0]), float(errors[0]), np.inf, law)

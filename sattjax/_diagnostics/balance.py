"""Tables that describe a fit: by covariate, and by row."""

import math

import numpy as np
import pandas as pd

from .._data.assembly import without_indicator
from .._errors import DataError
from .._estimation.analysis import Analysis


def balance(analysis: Analysis) -> pd.DataFrame:
    """Means in each arm, and standardised differences before and after matching or weighting.

    Comparison rows count among the controls, and ``mean.comparison`` gives their own means.
    """
    study, result = analysis.study, analysis.result
    if not study.has_residual and not without_indicator(study.x).kept:
        raise DataError(
            "This fit has no covariates, so there is nothing to balance. plot_drift() shows "
            "whether the comparison rows run parallel to the others."
        )
    residual = study.settings.sign * result.residual[: study.n]
    columns = [("(residual)", residual)] if study.has_residual else []
    covariates = {
        design.terms.names[i]: design.values[: study.n, i]
        for design in (study.x, study.z)
        for i in design.kept
    }
    columns += covariates.items()
    treated, control = study.weight * study.treated, study.weight * ~study.treated
    signed = analysis.shares @ [side.sign * c.match_weight for side, c in analysis.sides]
    after = signed * study.treated, -signed * ~study.treated
    matched = 2 if study.settings.estimand == "atu" else 3
    rows = []
    for name, values in columns:
        means = [np.average(values, weights=weight) for weight in (treated, control, *after)]
        variances = [
            np.average((values - mean) ** 2, weights=weight)
            for mean, weight in zip(means, (treated, control), strict=False)
        ]
        scale = math.sqrt(np.mean(variances)) or math.nan
        differences = (means[0] - means[1]) / scale, (means[2] - means[3]) / scale
        rows.append((name, means[0], means[1], means[matched], *differences))
    names = ["term", "mean.treated", "mean.control", "mean.matched", "smd.before", "smd.after"]
    table = pd.DataFrame(rows, columns=names)
    if study.comparison is not None:
        weight = study.weight * study.comparison
        table["mean.comparison"] = [np.average(values, weights=weight) for _, values in columns]
    return table


def per_row_table(analysis: Analysis) -> pd.DataFrame:
    """What each used row contributed, under the user's index."""
    study, result = analysis.study, analysis.result
    return pd.DataFrame(
        {
            "treated": study.treated,
            "residual": study.settings.sign * result.residual[: study.n],
            "matched_difference": analysis.difference,
            "weight": result.outcome_weight,
            "influence": result.influence[: study.n],
        },
        index=study.index,
        copy=True,
    )

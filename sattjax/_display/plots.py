"""A fit's figures: each function finds the numbers for one, and has them drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_alpha, check_choice, check_flag
from .._diagnostics import balance as balance_tables
from .._diagnostics.drift import drift_table
from .._errors import DataError
from .._estimation import drift as allowing
from .._estimation.analysis import Analysis
from .._estimation.cutoffs import cutoff_curves
from .._estimation.groups import by_score
from ..core._stages import METHODS
from . import cutoff_plots, drift_plots, fit_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overlap(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The residuals of the score in each arm."""
    if not analysis.study.has_residual:
        raise DataError(
            "The score has no covariates in this fit, so it has no residuals whose overlap could "
            "be plotted. plot_drift() shows how far the comparison rows reach."
        )
    return fit_plots.overlap(analysis, ax)


def balance(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The standardised differences of the covariates."""
    study, table = analysis.study, balance_tables.balance(analysis)
    return fit_plots.balance(table, study.has_residual, METHODS[study.settings.method].splits, ax)


def effect_by_score(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, cumulative: bool
) -> "Axes":
    """The effect in bins of the score."""
    cumulative = check_flag("cumulative", cumulative)
    kinds = ["Robust"] if analysis.study.settings.robust else ["Conventional", "Robust"]
    tables = {
        kind: by_score.effect_by_score(
            analysis, bins, alpha, cumulative, kind == "Robust", test=False
        )
        for kind in kinds
    }
    return fit_plots.effect_by_score(analysis, tables, alpha, cumulative, ax)


def drift(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, estimand: str | None
) -> "Axes":
    """The errors of one arm's outcome model along the score."""
    workspace = analysis.workspace
    if estimand is not None:
        check_choice("estimand", estimand, ("att", "atu"))
        if estimand == "atu" and analysis.study.comparison is not None:
            raise DataError(
                "A fit with comparison rows has no model of treated outcomes, which "
                "estimand='atu' would plot. Leave estimand out, or fit without those rows."
            )
        workspace = analysis.workspace_for(1 if estimand == "att" else -1)
    return drift_plots.drift(workspace.study, drift_table(workspace, bins, alpha), alpha, ax)


def sensitivity(analysis: Analysis, ax: "Axes | None", alpha: float) -> "Axes":
    """The robust interval against the drift that it allows."""
    settings = analysis.study.settings
    table = allowing.sensitivity(analysis, None, alpha)
    if settings.drift_multiple > (most := table["drift"].max()):
        drifts = table["drift"] * settings.drift_multiple / most
        table = allowing.sensitivity(analysis, list(drifts), alpha)
    if np.isinf(table["conf.low"]).any():  # A finer grid shows where it becomes unbounded.
        table = allowing.sensitivity(
            analysis, list(np.linspace(0, table["drift"].max(), 51)), alpha
        )
    conventional, breakdown = allowing.conventional(analysis), allowing.breakdown(analysis, alpha)
    return drift_plots.sensitivity(settings, table, conventional, breakdown, alpha, ax)


def cutoffs(
    analysis: Analysis, ax: "Axes | None", new: Sequence[Any] | None, alpha: float
) -> "Axes":
    """What other cutoffs would change."""
    alpha = check_alpha(alpha)
    shifts, moves = cutoff_curves(analysis, new)
    return cutoff_plots.cutoffs(analysis.study.settings, shifts, moves, alpha, ax)

"""A fit's figures: each function finds the numbers for one, and has them drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._checks import check_choice, check_flag
from .._diagnostics import balance as balance_tables
from .._diagnostics.drift import drift_table
from .._estimation import drift as allowing
from .._estimation.analysis import Analysis
from .._estimation.cutoffs import cutoff_curve
from .._estimation.groups import by_score
from . import drift_plots, fit_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overlap(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The residuals of the score in each arm."""
    return fit_plots.overlap(analysis, ax)


def balance(analysis: Analysis, ax: "Axes | None") -> "Axes":
    """The standardised differences of the covariates."""
    return fit_plots.balance(balance_tables.balance(analysis), ax)


def effect_by_score(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, cumulative: bool
) -> "Axes":
    """The effect in bins of the score."""
    cumulative = check_flag("cumulative", cumulative)
    table = by_score.effect_by_score(analysis, bins, alpha, cumulative, False, test=False)
    return fit_plots.effect_by_score(analysis, table, alpha, ax)


def drift(
    analysis: Analysis, ax: "Axes | None", bins: int, alpha: float, estimand: str | None
) -> "Axes":
    """The errors of one arm's outcome model along the score."""
    workspace = analysis.workspace
    if estimand is not None:
        check_choice("estimand", estimand, ("att", "atu"))
        workspace = analysis.workspace_for(1 if estimand == "att" else -1)
    return drift_plots.drift(workspace.study, drift_table(workspace, bins, alpha), alpha, ax)


def sensitivity(analysis: Analysis, ax: "Axes | None", alpha: float) -> "Axes":
    """The robust interval against the drift that it allows."""
    table, breakdown = (
        allowing.sensitivity(analysis, None, alpha),
        allowing.breakdown(analysis, alpha),
    )
    outcome = analysis.study.settings.outcome
    return drift_plots.sensitivity(table, analysis.contrast, breakdown, outcome, alpha, ax)


def cutoffs(
    analysis: Analysis, ax: "Axes | None", new: Sequence[Any] | None, alpha: float
) -> "Axes":
    """What other cutoffs would change."""
    return drift_plots.cutoffs(analysis.study, cutoff_curve(analysis, new, alpha), alpha, ax)

"""The functions that start an analysis: ``plot_data``, ``fit``, ``load`` and ``simulate``."""

import datetime
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from . import _limits
from ._checks import check_choice, check_count, check_seed
from ._data.settings import Settings, list_outcomes
from ._display.data_plot import draw_data
from ._display.progress import working
from ._errors import DataError
from ._estimation.analysis import Analysis
from ._estimation.fitting import analyse
from ._estimation.outcomes import analyse_outcomes
from ._results.effect_model import EffectModel
from ._results.fit import Fit
from ._results.fits import Fits, gather
from ._runtime import memory
from ._storage import saving
from .core._designs import DESIGNS, assemble, comparison_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@working("plotting")
def plot_data(
    data: Any,
    outcome: str,
    score: str,
    *,
    cutoff: float | str | datetime.date = 0.0,
    treated: str = ">=",
    treatment: str | None = None,
    comparison: Any = None,
    subset: Any = None,
    weights: str | None = None,
    counts: str | None = None,
    sd: str | float | None = None,
    bins: int | None = None,
) -> "Axes":
    """Plot the outcome against the score, with the score's density below. It needs no fit.

    Each point is the mean in a bin of the score, and is larger if it holds more of the rows. The
    curve on each side is a local linear regression, as a guide to the eye. The arguments are
    those of ``fit``. Each panel shows all the rows that have what it needs, so a row that lacks
    only its outcome is still in the density.

    Args:
        data: A pandas or polars frame, an Arrow table, or a dict of arrays.
        outcome: A column or an expression.
        score: The column, or expression, that was compared with the cutoff.
        cutoff: A number, a date, or a column of cutoffs for each row. With a date or a column,
            scores are counted from the cutoff.
        treated: The treated rows' score relative to the cutoff: ">=", ">", "<=" or "<".
        treatment: A column of take-up or of a dose, which gets a panel of its own. Here it may
            disagree with the rule.
        comparison: Rows that the rule did not apply to, which are drawn apart.
        subset: The rows to draw.
        weights: A column of sampling weights.
        counts: Where each row is a mean, a column of how many outcomes it is of.
        sd: Their standard deviation. Each point then gets a bar for its 95% interval.
        bins: The most bins on each side, evenly spaced along the axis. None chooses from the
            rows, and gives a discrete score a point for each value.

    Returns:
        The axes that hold the outcome. Their ``figure`` holds the other panels too.

    >>> import sattjax as sj
    >>> sj.plot_data(sj.simulate(3000), "y", "q").get_ylabel()
    'Mean of y'
    """
    if list_outcomes(outcome) is not None:
        raise DataError("plot_data draws one outcome. Call it once for each.")
    settings = Settings.checked(
        outcome=outcome, score=score, cutoff=cutoff, treated=treated, treatment=treatment,
        comparison=comparison, subset=subset, weights=weights, counts=counts, sd=sd,
        # The rest concern only a fit.
        method="matching", split="crossfit", repeats=None, cluster=None, absorb=None, trim=None,
        fuzzy=False, estimand="att", seed=0, drift=None, has_folds=False,
    )  # fmt: skip
    return draw_data(data, settings, subset, comparison, bins)


@overload
def fit(
    data: Any,
    outcome: str,
    score: str,
    covariates: str | Sequence[str] | None = ...,
    *,
    score_covariates: str | Sequence[str] | None = ...,
    cutoff: float | str | datetime.date = ...,
    treated: str = ...,
    treatment: str | None = ...,
    method: str | Callable[..., Any] = ...,
    split: str = ...,
    repeats: int | None = ...,
    folds: Any = ...,
    weights: str | None = ...,
    cluster: str | Sequence[str] | None = ...,
    absorb: str | Sequence[str] | None = ...,
    trim: float | None = ...,
    subset: Any = ...,
    fuzzy: bool = ...,
    estimand: str = ...,
    seed: int = ...,
    drift: float | None = ...,
    comparison: Any = ...,
    variation: float | None = ...,
    counts: str | None = ...,
    sd: str | float | None = ...,
) -> Fit: ...
@overload
def fit(
    data: Any,
    outcome: list[str] | tuple[str, ...],
    score: str,
    covariates: str | Sequence[str] | None = ...,
    *,
    score_covariates: str | Sequence[str] | None = ...,
    cutoff: float | str | datetime.date = ...,
    treated: str = ...,
    treatment: str | None = ...,
    method: str | Callable[..., Any] = ...,
    split: str = ...,
    repeats: int | None = ...,
    folds: Any = ...,
    weights: str | None = ...,
    cluster: str | Sequence[str] | None = ...,
    absorb: str | Sequence[str] | None = ...,
    trim: float | None = ...,
    subset: Any = ...,
    fuzzy: bool = ...,
    estimand: str = ...,
    seed: int = ...,
    drift: float | None = ...,
    comparison: Any = ...,
    variation: float | None = ...,
    counts: str | None = ...,
    sd: Sequence[str | float | None] | float | None = ...,
) -> Fits: ...
@working("fitting")
def fit(
    data: Any,
    outcome: str | Sequence[str],
    score: str,
    covariates: str | Sequence[str] | None = None,
    *,
    score_covariates: str | Sequence[str] | None = None,
    cutoff: float | str | datetime.date = 0.0,
    treated: str = ">=",
    treatment: str | None = None,
    method: str | Callable[..., Any] = "matching",
    split: str = "crossfit",
    repeats: int | None = None,
    folds: Any = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    absorb: str | Sequence[str] | None = None,
    trim: float | None = None,
    subset: Any = None,
    fuzzy: bool = False,
    estimand: str = "att",
    seed: int = 0,
    drift: float | None = None,
    comparison: Any = None,
    variation: float | None = None,
    counts: str | None = None,
    sd: Sequence[str | float | None] | float | None = None,
) -> Fit | Fits:
    """Estimate the average effect on the treated, where a score and a cutoff decided treatment.

    Rows with a missing value in any column that is used are dropped, and counted in the summary.
    Those that have a score and its covariates still inform the score regression.

    Args:
        data: A pandas or polars frame, an Arrow table, or a dict of arrays.
        outcome: A column, or else an expression such as ``"I(women - men)"``. With a list of
            them the result is a ``Fits``, in which each outcome keeps its own complete rows.
        score: The column, or expression, that was compared with the cutoff.
        covariates: The outcome's covariates X: column names, or a formula's right side
            such as ``"x1 + C(region) + I(age**2)"``.
        score_covariates: The score's covariates Z, in the same forms. None means X.
        cutoff: A number, a date, or a column of cutoffs for each row.
        treated: The treated rows' score relative to the cutoff: ">=", ">", "<=" or "<".
        treatment: A column of 0 and 1, which is checked against that rule.
        method: "anchored", "matching" (the paper's), "adaptive", "robust", "smooth" or "constant".
            We recommend "anchored", which needs no covariates. With it, "adaptive" and "robust",
            the estimate and every later answer allow for the model to be wrong. It may also be
            your own JAX function ``impute(y, x, q, residual, controls)``, as in docs/core.md.
        split: "crossfit", "single" or "none". Matching only.
        repeats: Random splits to average. None takes 100 up to 10,000 rows, falling to 10
            by a million; for ``split="single"`` it takes one.
        folds: Your own split instead: 0, 1 or 2 for each row, or a column of them.
        weights: A column of sampling weights. A row of weight zero is dropped.
        cluster: A column of cluster labels, or a list of two for two-way clusters.
            ``"state^year"`` has a label for each pair, here and in ``absorb``.
        absorb: A column, or a list of them, whose levels get fixed effects in both regressions.
        trim: Leave out treated rows beyond the ``trim`` and ``1 - trim`` quantiles of the
            controls' residuals; 0 means their range. This changes the estimand.
        subset: The rows to estimate on: a boolean column, an expression such as
            ``"abs(q) > 0.5"``, or a boolean for each row. The others inform only the score
            regression, which filtering the data on the score would bias.
        fuzzy: Whether ``treatment`` is take-up or a dose, which may disagree with the rule.
            The estimate is then the effect on those whom the rule moved to take it up.
        estimand: The mean over the treated ("att"), the untreated ("atu") or everyone ("ate").
        seed: Draws the splits.
        drift: Where drift is allowed for: how many times as much the model's error may bend past
            the cutoff as it does before it. None means 1.
        comparison: Rows that the rule did not apply to, such as an earlier cohort, given as
            ``subset`` is. They are controls at any score, and so show the drift past the cutoff.
        variation: For "anchored": the multiple of its prior on how much the effect varies along
            the score. None means 1, and 0 makes the effect the same at every score.
        counts: Where each row is a mean, a column of how many outcomes it is of. The results are
            those of the outcomes themselves.
        sd: Their sample standard deviation: a column or a number, or a list of those for several
            outcomes. Zero makes ``counts`` frequency weights. None works it out for a share, and
            otherwise estimates it.

    Raises:
        DataError: The data or an option cannot be used.

    Warns:
        OverlapWarning: Some treated rows have no comparable controls.
        ModelWarning: The controls contradict the outcome model.
        DataWarning: Something else needs checking. The summary repeats every warning.

    >>> import sattjax as sj
    >>> data = sj.simulate(3000, "constant")
    >>> result = sj.fit(data, "y", "q", "x1 + x2 + x3", score_covariates="x1 + x2 + x3 + x4")
    >>> low, high = result.confint()
    >>> low < 1.0 < high
    True
    """
    outcomes = list_outcomes(outcome)
    settings = Settings.checked(
        outcome=outcome if outcomes is None else outcomes[0],
        score=score,
        cutoff=cutoff,
        treated=treated,
        treatment=treatment,
        method=method,
        split=split,
        repeats=repeats,
        weights=weights,
        cluster=cluster,
        absorb=absorb,
        trim=trim,
        subset=subset,
        fuzzy=fuzzy,
        estimand=estimand,
        seed=seed,
        drift=drift,
        variation=variation,
        comparison=comparison,
        counts=counts,
        sd=sd if outcomes is None else None,
        has_folds=folds is not None,
    )
    given = covariates, score_covariates, folds, subset, comparison
    if outcomes is None:
        return Fit(analyse(data, settings, *given))
    return gather(analyse_outcomes(data, settings.of_outcomes(outcomes, sd), *given))


@memory.refusing_exhaustion()
def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Fit | Fits | EffectModel:
    """Open a file written by ``Fit.save``, ``Fits.save`` or ``EffectModel.save``.

    Args:
        path: The file.
        trusted: Formulas are Python code, so a file whose formulas go beyond the known
            transforms is refused unless you say that you trust it.

    Raises:
        DataError: The file is damaged, too large, from a newer version, or not trusted.
    """
    record = saving.load(path, trusted)
    if isinstance(record, list):
        return gather(record)
    return Fit(record) if isinstance(record, Analysis) else EffectModel(record)


def simulate(n: int, design: str = "paper", seed: int = 0) -> pd.DataFrame:
    """Draw a data set in which the rows with ``q >= 0`` are treated.

    Args:
        n: The number of rows.
        design: "paper", "paper_cate", "constant", "few_treated", "many_treated",
            "nonlinear", "weak_overlap", "curved" or "comparison"; docs/simulations.md defines
            them. The last has a column ``comparison``, of rows that the rule does not apply to.
        seed: The same seed gives the same frame.

    Returns:
        The columns y, q, x1 to x4, and each row's true ``effect``. ``attrs`` holds the
        population's ``att`` and the design's ``covariates`` and ``score_covariates``.

    >>> frame = simulate(500)
    >>> list(frame.columns), frame.attrs["covariates"]
    (['y', 'q', 'x1', 'x2', 'x3', 'x4', 'effect'], ['x1', 'x2', 'x3'])
    """
    n = check_count("n", n, 1, _limits.ROWS)
    check_choice("design", design, DESIGNS)
    memory.require(160 * n, f"Simulating {n:,} rows")
    generator = np.random.default_rng(check_seed(seed))
    data = assemble(design, generator.standard_normal((6, n)).T, generator.random(n))
    names = ["x1", "x2", "x3", "x4"]
    columns = {"y": data.y, "q": data.q, **dict(zip(names, data.z.T, strict=True))}
    frame = pd.DataFrame({**columns, "effect": data.effect})
    if design == "comparison":
        frame["comparison"] = comparison_rows(n, np)
    frame.attrs = {
        "att": float(data.att),
        "covariates": names[: data.x.shape[1]],
        "score_covariates": names,
    }
    return frame

"""Individual effects for ``sattjax fit``: each row's, and whether to believe them."""

import argparse
import contextlib
import functools
from collections.abc import Iterator

import pandas as pd

from .. import DataError, EffectModel, Fit, Validation
from .._errors import warn
from .output import (
    Figures,
    Report,
    as_text,
    json_estimate,
    json_rows,
    show,
)


def each_row(result: Fit, model: EffectModel, data: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The treated rows, with their number in the table (from 1), effect and interval."""
    rows = result.rows()
    treated = data.loc[rows.index[rows["matched_difference"].notna()]]
    low, high = model.effect_interval(treated, alpha)
    found = {
        "row": treated.index + 1,
        "effect": model.effect(treated),
        "conf_low": low,
        "conf_high": high,
    }
    table = pd.DataFrame(found, index=treated.index)
    own = treated.rename(columns=lambda name: f"{name} (data)" if name in found else name)
    return pd.concat([table, own], axis=1)


def judge(model: EffectModel, options: argparse.Namespace, heading: str, plots: Figures) -> Report:
    """Their importance, validation and any targeting. Their figures join ``plots``."""
    alpha, cost = options.alpha, options.cost
    report: Report = dict.fromkeys(
        ["importance", "validation", *["targeting"] * (cost is not None)]
    )
    show(repr(model), options, heading)
    with _warn_if_refused("The features' importance is not known."):
        table = model.importance()
        report["importance"] = json_rows(table)
        show(f"Importance of each feature\n{as_text(table)}", options, heading)
        plots["effect_curve"] = functools.partial(model.plot, table["term"][0], alpha=alpha)
    with _warn_if_refused("The effects are not validated, so they may be only noise."):
        check = model.validate()
        report["validation"] = _json_validation(check, alpha)
        show(check._describe(alpha), options, heading)
        plots["validation"] = functools.partial(check.plot, alpha=alpha)
        with _warn_if_refused("Whom to treat is not known."):
            if cost is not None and options.goal == "lower":
                raise DataError("Targeting takes higher outcomes as better. Negate the outcome.")
            if cost is not None or (options.plots and options.goal != "lower"):
                table = check.targeting(cost or 0.0, alpha=alpha)
                plots["targeting"] = functools.partial(check.plot_targeting, cost or 0, alpha=alpha)
            if cost is not None:
                report["targeting"] = {"cost": cost, "shares": json_rows(table)}
                show(_describe_targeting(table, cost), options, heading)
    return report


@contextlib.contextmanager
def _warn_if_refused(consequence: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        warn(f"{consequence} {error}")


def _json_validation(check: Validation, alpha: float) -> Report:
    robust = check._robust()
    return {
        "verdict": check._describe(alpha).partition("\n")[0],
        "p_value": check.p_value,
        "p_value_robust": robust and robust.p_value,
        "slope": json_estimate(check.calibration, alpha),
        "fifths": json_rows(check.tidy(alpha)),
    }


def _describe_targeting(table: pd.DataFrame, cost: float) -> str:
    verdict = "No share is shown to beat both treating all and treating nobody."
    if len(found := table[table["finding"]]):
        share = found["share"][found["estimate"].idxmax()]
        verdict = f"Treating the top {share:.0%} beats both treating all and treating nobody."
    title = f"Net gain per row from treating the top share, at a cost of {cost:g}"
    return f"{title}\n{as_text(table)}\n{verdict}"

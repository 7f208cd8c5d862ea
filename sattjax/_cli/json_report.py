"""What ``--json`` prints. A key that was released stays."""

import json
import math
from typing import Any

import pandas as pd

from .. import Bootstrap, Contrast, CutoffMove, Fit
from .._diagnostics.local import LocalEffect
from .._display.reports.checks import score_r_squared
from .._estimation import drift
from .._results.working import working

Report = dict[str, Any]


def figures(found: Fit | Contrast, alpha: float) -> Report:
    """An estimate with its interval, and whatever else its kind has."""
    low, high = found.confint(alpha)
    report: Report = {
        "estimate": found.estimate,
        "std_error": found.std_error,
        "conf_low": low,
        "conf_high": high,
    }
    if isinstance(found, CutoffMove):
        low, high = found.total_confint(alpha)
        report |= {
            "n_rows": found.n_rows,
            "n_left_out": found.n_left_out,
            "total": found.total,
            "total_low": low,
            "total_high": high,
        }
    if isinstance(found, LocalEffect):
        report |= {"bandwidth": found.bandwidth, "n_obs": found.n_obs}
    return {**report, "p_value": found.p_value}


@working("summarising")
def headline(result: Fit, alpha: float) -> Report:
    """The method's estimate, the counts, and the robust and the conventional estimate."""
    analysis = result._analysis
    study, settings = analysis.study, analysis.study.settings
    names = ("degrees_of_freedom", "n_obs", "n_treated", "n_dropped", "n_trimmed")
    stages = ("first_stage", "intention_to_treat") * settings.fuzzy
    conventional = drift.conventional(analysis)
    return {
        **figures(result, alpha),
        "alpha": alpha,
        "method": settings.method,
        "estimand": settings.estimand,
        **{name: getattr(result, name) for name in names},
        "n_kept": analysis.n_counted,
        "n_comparison": int((~study.under_rule).sum()),
        "n_without_comparison": study.omissions.without_comparison,
        "score_r2": score_r_squared(analysis),
        "robust": {
            **figures(result.robust(settings.drift_multiple), alpha),
            "drift": settings.drift_multiple,
        },
        "conventional": conventional and figures(conventional, alpha),
        **{name: figures(getattr(result, name)(), alpha) for name in stages},
    }


def records(table: pd.DataFrame) -> list[Report]:
    """A tidy frame's rows, with keys such as ``conf_low``."""
    renamed = table.rename(columns=lambda name: name.replace(".", "_"))
    return [{str(key): value for key, value in row.items()} for row in renamed.to_dict("records")]


def bootstrap(boot: Bootstrap, alpha: float) -> Report:
    """Its interval, without the draws."""
    low, high = boot.confint(alpha)
    return {
        "kind": boot.kind,
        "draws": len(boot.estimates),
        "n_failed": boot.n_failed,
        "std_error": boot.std_error,
        "conf_low": low,
        "conf_high": high,
    }


def print_json(report: Report) -> None:
    """Print strict JSON, in which a number that is not finite is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(part) for key, part in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(report), indent=2, allow_nan=False))

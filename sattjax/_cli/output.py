"""How the commands print and write: text, JSON, CSV files and figures."""

import argparse
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from .. import Contrast, CutoffMove, Fit
from .._diagnostics.local import LocalEffect
from .._display.escapes import csv_cell, plain
from .._storage.archive import replacing

#: What ``--json`` prints. A key that was released stays.
Report = dict[str, Any]
#: For the name of each file, the call that draws it.
Figures = dict[str, Callable[[], object]]


def show(part: object, options: argparse.Namespace, heading: str = "") -> None:
    """Print a part of the report at once, unless the report is JSON."""
    if not options.json:
        lines = [heading] * bool(heading) + str(part).split("\n")
        print("\n".join(map(plain, lines)), end="\n\n", flush=True)


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="%.4g")


def json_estimate(found: Fit | Contrast, alpha: float) -> Report:
    """An estimate with its interval, and whatever else its kind has."""
    low, high = found.confint(alpha)
    report: Report = {
        "estimate": found.estimate,
        "std_error": found.std_error,
        "conf_low": low,
        "conf_high": high,
    }
    if math.isinf(low) and "excluded.low" in (row := found.tidy(alpha).iloc[0]):
        report |= {"excluded_low": row["excluded.low"], "excluded_high": row["excluded.high"]}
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


def json_rows(table: pd.DataFrame) -> list[Report]:
    """A tidy frame's rows, with keys such as ``conf_low``."""
    renamed = table.rename(columns=lambda name: name.replace(".", "_"))
    return [{str(key): value for key, value in row.items()} for row in renamed.to_dict("records")]


def print_json(report: Report) -> None:
    """Print strict JSON, in which a number that is not finite is null, and a date is text."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(part) for key, part in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(report), indent=2, allow_nan=False, default=str))


def write_csv(table: pd.DataFrame, path: str) -> None:
    """Write a table whose text a spreadsheet will not run."""
    safe = table.apply(lambda c: c if c.dtype.kind in "biuf" else c.astype(object).map(csv_cell))
    with replacing(path) as draft:
        safe.rename(columns=csv_cell).to_csv(draft, index=False)


def write_figures(plots: Figures, folder: str) -> None:
    place = Path(folder).expanduser()
    place.mkdir(parents=True, exist_ok=True)
    for name, plot in plots.items():
        write_figure(plot, place / f"{name}.png")


def write_figure(plot: Callable[[], object], path: str | Path) -> None:
    """Draw it, and write it in the format that the file's name ends with."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    plot()
    with replacing(path) as draft:
        plt.savefig(draft, format=str(path).rpartition(".")[2], dpi=200)
    plt.close()

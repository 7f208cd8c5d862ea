"""The files that the command writes."""

import argparse
import functools
import os
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .. import Bootstrap, DataError, EffectModel, Fit
from .._display.escapes import csv_cell
from .._storage.atomic import replacing
from ..core._stages import METHODS

_FILES = ("checkpoint", "draws", "effects", "save_effects", "diagnostics", "save")
#: For the name of each file, the call that draws it.
Figures = dict[str, Callable[[], object]]


def check_paths(options: argparse.Namespace) -> None:
    """Refuse, before any work, a path that cannot be written or that would overwrite another."""
    taken = {os.path.realpath(os.path.expanduser(options.file)): "the data file"}
    for name in _FILES:
        if not (given := getattr(options, name)):
            continue
        flag, path = f"--{name.replace('_', '-')}", os.path.realpath(os.path.expanduser(given))
        if path in taken:
            raise DataError(f"{flag} {given!r} would overwrite {taken[path]}. Give another name.")
        if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path)):
            raise DataError(
                f"{flag} {given!r} cannot be written. Name a file in an existing folder."
            )
        taken[path] = f"the file of {flag}"
    if options.plots and os.path.isfile(options.plots):
        raise DataError(f"--plots {options.plots!r} is a file. Name a folder.")


def write_csv(table: pd.DataFrame, path: str) -> None:
    """Write a table whose text a spreadsheet will not run."""
    safe = table.apply(lambda c: c if c.dtype.kind in "biuf" else c.astype(object).map(csv_cell))
    with replacing(path) as draft:
        safe.rename(columns=csv_cell).to_csv(draft, index=False)


def with_outcome(table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """The table with a first column that names its outcome."""
    table = table.rename(columns={"outcome": "outcome (data)"})
    table.insert(0, "outcome", outcome)
    return table


def effects(result: Fit, model: EffectModel, data: pd.DataFrame, alpha: float) -> pd.DataFrame:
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


def figures(result: Fit, boot: Bootstrap | None, options: argparse.Namespace) -> Figures:
    """Every figure that applies to a fit."""
    study, alpha = result._analysis.study, options.alpha
    plots: Figures = {}
    if study.has_residual:
        plots |= {"overlap": result.plot_overlap, "balance": result.plot_balance}
    plots["drift"] = functools.partial(result.plot_drift, alpha=alpha)
    plots["sensitivity"] = functools.partial(result.plot_sensitivity, alpha=alpha)
    if METHODS[study.settings.method].varies or options.cumulative:
        bins = {} if options.effect_by_score is None else {"bins": options.effect_by_score}
        plots["effect_by_score"] = functools.partial(
            result.plot_effect_by_score, alpha=alpha, cumulative=options.cumulative, **bins
        )
    if options.move_cutoff is not None or options.shift_cutoff is not None:
        plots["cutoffs"] = functools.partial(result.plot_cutoffs, alpha=alpha)
    if boot is not None:
        plots["bootstrap"] = functools.partial(boot.plot, alpha=alpha)
    return plots


def outcome_folder(folder: str, number: int, outcome: str) -> str:
    """Where one of several outcomes' figures go. Its name cannot lead out of the folder."""
    name = re.sub(r"\W+", "_", outcome)[:40].strip("_")
    return os.path.join(folder, f"{number}-{name}")


def write_figures(plots: Figures, folder: str) -> None:
    """Draw each, and write it as PNG."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    place = Path(folder).expanduser()
    place.mkdir(parents=True, exist_ok=True)
    for name, plot in plots.items():
        plot()
        with replacing(place / f"{name}.png") as draft:
            plt.savefig(draft, format="png", dpi=200)
        plt.close()

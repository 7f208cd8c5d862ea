"""The files that the command writes."""

import argparse
import functools
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .. import Bootstrap, DataError, EffectModel, Fit
from .._display.escapes import csv_cell
from .._storage.atomic import replacing

_FILES = ("checkpoint", "draws", "effects", "save_effects", "diagnostics", "save")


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


def write_effects(
    result: Fit, model: EffectModel, data: pd.DataFrame, alpha: float, path: str
) -> None:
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
    write_csv(pd.concat([table, own], axis=1), path)


def write_plots(
    result: Fit, boot: Bootstrap | None, effect_varies: bool, moves: bool, alpha: float, folder: str
) -> None:
    """Every figure that applies, as PNG."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    plots: dict[str, Callable[[], object]] = {
        "overlap": result.plot_overlap,
        "balance": result.plot_balance,
        "drift": functools.partial(result.plot_drift, alpha=alpha),
        "sensitivity": functools.partial(result.plot_sensitivity, alpha=alpha),
    }
    if effect_varies:
        plots["effect_by_score"] = functools.partial(result.plot_effect_by_score, alpha=alpha)
    if moves:
        plots["cutoffs"] = functools.partial(result.plot_cutoffs, alpha=alpha)
    if boot is not None:
        plots["bootstrap"] = functools.partial(boot.plot, alpha=alpha)
    place = Path(folder).expanduser()
    place.mkdir(parents=True, exist_ok=True)
    for name, plot in plots.items():
        plot()
        with replacing(place / f"{name}.png") as draft:
            plt.savefig(draft, format="png", dpi=200)
        plt.close()

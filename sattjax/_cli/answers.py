"""What ``sattjax fit`` asks of a fit beyond its summary, as text, as JSON and in files."""

import argparse
import contextlib
import dataclasses
import functools
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .. import Bootstrap, Contrast, CutoffMove, DataError, EffectModel, Fit, Fits
from .._diagnostics.local import LocalEffect
from .._display.escapes import csv_cell, plain
from .._display.reports.checks import score_r_squared
from .._errors import warn
from .._estimation import drift
from .._estimation.outcomes.warning import Notice, joined
from .._results.working import working
from .._storage.atomic import replacing
from ..core._stages import METHODS

#: What ``--json`` prints. A key that was released stays.
Report = dict[str, Any]
#: For the name of each file, the call that draws it.
Figures = dict[str, Callable[[], object]]
_BOOTSTRAP = ("kind", "batch_size", "dtype", "checkpoint", "progress")


class Destination(NamedTuple):
    """Where one outcome's answers go."""

    #: Printed above each answer, if there are several outcomes.
    heading: str
    #: Takes a table, and the path of the CSV file that it belongs in.
    write_csv: Callable[[pd.DataFrame, str], None]
    plots_folder: str | None


def given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of these options that were given."""
    return {name: vars(options)[name] for name in names if vars(options).get(name) is not None}


def allows_drift(options: argparse.Namespace) -> bool:
    """Whether the method allows for drift."""
    return options.method in METHODS and METHODS[options.method].drift is not None


def show(part: object, options: argparse.Namespace, heading: str = "") -> None:
    """Print a part of the report at once, unless the report is JSON."""
    if not options.json:
        lines = [heading] * bool(heading) + str(part).split("\n")
        print("\n".join(map(plain, lines)), end="\n\n", flush=True)


def answer(
    result: Fit,
    data: pd.DataFrame,
    options: argparse.Namespace,
    destination: Destination | None = None,
) -> Report:
    """Print and write what was asked for. Returns the same for ``--json``."""
    destination = destination or Destination("", _write_csv, options.plots)
    alpha, heading = options.alpha, destination.heading
    report = headline(result, alpha) if options.json else {}
    for keys, found in _contrasts(result, options):
        report |= dict.fromkeys(keys, _json_estimate(found, alpha))
        show(repr(found), options, heading)
    if options.effect_by_score is not None:
        for keys, robust in _versions("effect_by_score", options):
            bins, cumulative = options.effect_by_score, options.cumulative
            table = result.effect_by_score(bins, alpha, cumulative=cumulative, robust=robust)
            report |= dict.fromkeys(keys, _json_rows(table))
            show(_describe_bins(table, _kind(result, robust), cumulative), options, heading)
    boot = None
    if options.bootstrap is not None:
        boot = _bootstrap(result, options)
        report["bootstrap"] = _json_bootstrap(boot, alpha)
        show(boot.summary(alpha), options, heading)
        if options.draws:
            draws = pd.DataFrame({"draw": range(len(boot.estimates)), "estimate": boot.estimates})
            destination.write_csv(draws, options.draws)
    if options.diagnostics is not None:
        table = _diagnostics(result)
        report["diagnostics"] = dict(zip(table["term"], table["value"], strict=True))
        width = table["description"].str.len().max()
        lines = (f"{row.description:<{width}}  {row.value:.4g}" for row in table.itertuples())
        show("\n".join(lines), options, heading)
        if options.diagnostics:
            destination.write_csv(table, options.diagnostics)
    if options.effects or options.save_effects:
        model = result.ite(
            options.learner or "mlp",
            features=options.features,
            residual=not options.no_residual,
            seed=options.seed,
        )
        if options.effects:
            destination.write_csv(_effects(result, model, data, alpha), options.effects)
        if options.save_effects:
            model.save(options.save_effects)
    if destination.plots_folder:
        _write_figures(_plots(result, boot, options), destination.plots_folder)
    return report


def answer_each(fits: Fits, data: pd.DataFrame, options: argparse.Namespace) -> Report:
    """The further questions, for each outcome. A CSV file holds them all, under ``outcome``."""
    tables: dict[str, list[pd.DataFrame]] = {}
    held: dict[str, list[Notice]] = {}
    reports = {}
    if options.plots:
        _write_figures({"outcomes": lambda: fits.plot(alpha=options.alpha)}, options.plots)
    for number, (outcome, result) in enumerate(fits.items(), start=1):

        def keep(table: pd.DataFrame, path: str, outcome: str = outcome) -> None:
            tables.setdefault(path, []).append(_with_outcome(table, outcome))

        folder = options.plots and _outcome_folder(options.plots, number, outcome)
        destination = Destination(f"For {outcome!r}:", keep, folder)
        with _asking_about(outcome, held):
            reports[outcome] = answer(result, data, options, destination)
    for notice in joined(held):
        warn(*notice)
    for path, parts in tables.items():
        _write_csv(pd.concat(parts), path)
    for row in fits.tidy(options.alpha).to_dict("records") if options.json else ():
        report = reports[row["outcome"]]
        report["p_adjusted"] = row["p.adjusted"]
        report["robust"]["p_adjusted"] = row.get("robust.p.adjusted", row["p.adjusted"])
    return {"outcomes": reports}


@contextlib.contextmanager
def _asking_about(outcome: str, held: dict[str, list[Notice]]) -> Iterator[None]:
    """Hold an outcome's warnings back, and name it in an error. The command owns its process."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        except DataError as error:
            raise DataError(f"For the outcome {outcome!r}: {error}") from None
    held[outcome] = list(dict.fromkeys(Notice(str(w.message), w.category) for w in caught))


def _versions(key: str, options: argparse.Namespace) -> list[tuple[list[str], bool]]:
    """The keys of an answer by the method and of the robust one, which may be the same answer."""
    if allows_drift(options):
        return [([key, f"{key}_robust"], True)]
    return [([key], False), ([f"{key}_robust"], True)]


def _contrasts(result: Fit, options: argparse.Namespace) -> Iterator[tuple[list[str], Contrast]]:
    """Each further estimate, with its keys in the JSON."""
    if options.drift is not None and not allows_drift(options):
        found = result.robust(options.drift)
        term = f"{found.term}, drift {options.drift:g}"
        yield ["robust_at_drift"], dataclasses.replace(found, term=term)
    if options.move_cutoff is not None:
        for keys, robust in _versions("move_cutoff", options):
            yield keys, result.move_cutoff(options.move_cutoff, robust)
    if options.shift_cutoff is not None:
        for keys, robust in _versions("shift_cutoff", options):
            yield keys, result.shift_cutoff(options.shift_cutoff, robust)
    if options.pooled:
        yield ["pooled"], result.pooled()
    if options.local:
        chosen = given(options, ("bandwidth", "kernel", "order"))
        yield ["local"], result.local(covariates=not options.no_local_covariates, **chosen)


def _kind(result: Fit, robust: bool) -> str:
    return result._analysis.study.settings.drifting_name if robust else "conventional"


def _describe_bins(table: pd.DataFrame, kind: str, cumulative: bool) -> str:
    kind += ", cumulative" * cumulative
    left_out = ["statistic", "score.low", "score.high", "score.mean", "p.equal"]
    shown = table.drop(columns=left_out, errors="ignore").rename(columns={"term": "scores"})
    lines = [f"Effect by score ({kind})", shown.to_string(index=False, float_format="%.4g")]
    if "p.equal" in table:
        lines.append(f"Test that every bin has the same effect: p = {table['p.equal'].iloc[0]:.3g}")
    return "\n".join(lines)


def _bootstrap(result: Fit, options: argparse.Namespace) -> Bootstrap:
    more = {} if options.bootstrap_repeats is None else {"repeats": options.bootstrap_repeats}
    more |= given(options, _BOOTSTRAP)
    return result.bootstrap(options.bootstrap, seed=options.seed, **more)


def _diagnostics(result: Fit) -> pd.DataFrame:
    table = result.diagnostics().tidy()
    try:
        placebo = result.placebo()
    except DataError as error:
        warn(str(error))
        return table
    table.loc[len(table)] = "placebo_estimate", placebo.estimate, "Effect of a false cutoff"
    table.loc[len(table)] = "placebo_p_value", placebo.p_value, "Its p-value"
    return table


def _json_estimate(found: Fit | Contrast, alpha: float) -> Report:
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
        **_json_estimate(result, alpha),
        "alpha": alpha,
        "method": settings.method,
        "estimand": settings.estimand,
        **{name: getattr(result, name) for name in names},
        "n_kept": analysis.n_counted,
        "n_comparison": int((~study.under_rule).sum()),
        "n_without_comparison": study.omissions.without_comparison,
        "score_r2": score_r_squared(analysis),
        "robust": {
            **_json_estimate(result.robust(settings.drift_multiple), alpha),
            "drift": settings.drift_multiple,
        },
        "conventional": conventional and _json_estimate(conventional, alpha),
        **{name: _json_estimate(getattr(result, name)(), alpha) for name in stages},
    }


def _json_rows(table: pd.DataFrame) -> list[Report]:
    """A tidy frame's rows, with keys such as ``conf_low``."""
    renamed = table.rename(columns=lambda name: name.replace(".", "_"))
    return [{str(key): value for key, value in row.items()} for row in renamed.to_dict("records")]


def _json_bootstrap(boot: Bootstrap, alpha: float) -> Report:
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


def _write_csv(table: pd.DataFrame, path: str) -> None:
    """Write a table whose text a spreadsheet will not run."""
    safe = table.apply(lambda c: c if c.dtype.kind in "biuf" else c.astype(object).map(csv_cell))
    with replacing(path) as draft:
        safe.rename(columns=csv_cell).to_csv(draft, index=False)


def _with_outcome(table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """The table with a first column that names its outcome."""
    table = table.rename(columns={"outcome": "outcome (data)"})
    table.insert(0, "outcome", outcome)
    return table


def _effects(result: Fit, model: EffectModel, data: pd.DataFrame, alpha: float) -> pd.DataFrame:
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


def _plots(result: Fit, boot: Bootstrap | None, options: argparse.Namespace) -> Figures:
    """Every figure that applies to a fit."""
    study, alpha = result._analysis.study, options.alpha
    plots: Figures = {}
    if study.has_residual:
        plots |= {"overlap": result.plot_overlap, "balance": result.plot_balance}
    plots["drift"] = functools.partial(result.plot_drift, alpha=alpha)
    plots["sensitivity"] = functools.partial(result.plot_sensitivity, alpha=alpha)
    if study.settings.estimator.varies or options.cumulative:
        bins = {} if options.effect_by_score is None else {"bins": options.effect_by_score}
        plots["effect_by_score"] = functools.partial(
            result.plot_effect_by_score, alpha=alpha, cumulative=options.cumulative, **bins
        )
    if options.move_cutoff is not None or options.shift_cutoff is not None:
        plots["cutoffs"] = functools.partial(result.plot_cutoffs, alpha=alpha)
    if boot is not None:
        plots["bootstrap"] = functools.partial(boot.plot, alpha=alpha)
    return plots


def _outcome_folder(folder: str, number: int, outcome: str) -> str:
    """Where one of several outcomes' figures go. Its name cannot lead out of the folder."""
    name = re.sub(r"\W+", "_", outcome)[:40].strip("_")
    return os.path.join(folder, f"{number}-{name}")


def _write_figures(plots: Figures, folder: str) -> None:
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

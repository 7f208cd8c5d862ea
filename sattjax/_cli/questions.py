"""What ``sattjax fit`` asks of one outcome's fit, beyond its summary."""

import argparse
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd

from .. import Bootstrap, Contrast, DataError, Fit
from .._display.escapes import plain
from .._errors import warn
from . import arguments, json_report, outputs
from .json_report import Report

_BOOTSTRAP = ("kind", "batch_size", "dtype", "checkpoint", "progress")


class Destination(NamedTuple):
    """Where one outcome's answers go."""

    #: Printed above each answer, if there are several outcomes.
    heading: str
    #: Takes a table, and the path of the CSV file that it belongs in.
    write_csv: Callable[[pd.DataFrame, str], None]
    plots_folder: str | None


def show(part: object, options: argparse.Namespace, heading: str = "") -> None:
    """Print a part of the report at once, unless the report is JSON."""
    if not options.json:
        lines = [heading] * bool(heading) + str(part).split("\n")
        print("\n".join(map(plain, lines)), end="\n\n", flush=True)


def answer(
    result: Fit, data: pd.DataFrame, options: argparse.Namespace, destination: Destination
) -> Report:
    """Print and write what was asked for. Returns the same for ``--json``."""
    alpha, heading = options.alpha, destination.heading
    report = json_report.headline(result, alpha) if options.json else {}
    for keys, found in _contrasts(result, options):
        report |= dict.fromkeys(keys, json_report.figures(found, alpha))
        show(repr(found), options, heading)
    if options.effect_by_score is not None:
        for keys, robust in _versions("effect_by_score", options):
            bins, cumulative = options.effect_by_score, options.cumulative
            table = result.effect_by_score(bins, alpha, cumulative=cumulative, robust=robust)
            report |= dict.fromkeys(keys, json_report.records(table))
            show(_describe_bins(table, robust, cumulative), options, heading)
    boot = None
    if options.bootstrap is not None:
        boot = _bootstrap(result, options)
        report["bootstrap"] = json_report.bootstrap(boot, alpha)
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
            features=arguments.columns(options.features, data),
            residual=not options.no_residual,
            seed=options.seed,
        )
        if options.effects:
            destination.write_csv(outputs.effects(result, model, data, alpha), options.effects)
        if options.save_effects:
            model.save(options.save_effects)
    if destination.plots_folder:
        outputs.write_figures(outputs.figures(result, boot, options), destination.plots_folder)
    return report


def _versions(key: str, options: argparse.Namespace) -> list[tuple[list[str], bool]]:
    """The keys of an answer by the method and of the robust one, which may be the same answer."""
    if arguments.is_robust(options):
        return [([key, f"{key}_robust"], True)]
    return [([key], False), ([f"{key}_robust"], True)]


def _contrasts(result: Fit, options: argparse.Namespace) -> Iterator[tuple[list[str], Contrast]]:
    """Each further estimate, with its keys in the JSON."""
    if options.drift is not None and not arguments.is_robust(options):
        found = result.robust(options.drift)
        term = f"{found.term}, drift {options.drift:g}"
        yield ["robust_at_drift"], dataclasses.replace(found, term=term)
    if options.move_cutoff is not None:
        for keys, robust in _versions("move_cutoff", options):
            yield keys, result.move_cutoff(arguments.cutoff(options.move_cutoff), robust)
    if options.shift_cutoff is not None:
        for keys, robust in _versions("shift_cutoff", options):
            yield keys, result.shift_cutoff(options.shift_cutoff, robust)
    if options.local:
        yield ["local"], result.local(bandwidth=options.bandwidth)


def _describe_bins(table: pd.DataFrame, robust: bool, cumulative: bool) -> str:
    kind = ("robust" if robust else "conventional") + ", cumulative" * cumulative
    left_out = ["statistic", "score.low", "score.high", "score.mean", "p.equal"]
    shown = table.drop(columns=left_out, errors="ignore").rename(columns={"term": "scores"})
    lines = [f"Effect by score ({kind})", shown.to_string(index=False, float_format="%.4g")]
    if "p.equal" in table:
        lines.append(f"Test that every bin has the same effect: p = {table['p.equal'].iloc[0]:.3g}")
    return "\n".join(lines)


def _bootstrap(result: Fit, options: argparse.Namespace) -> Bootstrap:
    more = {} if options.bootstrap_repeats is None else {"repeats": options.bootstrap_repeats}
    more |= arguments.given(options, _BOOTSTRAP)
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

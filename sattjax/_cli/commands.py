"""What ``sattjax demo`` and ``sattjax fit`` do."""

import argparse
import contextlib
import warnings
from collections.abc import Iterator

import pandas as pd

from .. import DataError, Fits, read_table, simulate
from .. import fit as fit_data
from .._checks import check_alpha
from .._errors import warn
from .._estimation.outcomes.warning import Notice, joined
from . import arguments, json_report, outputs
from .json_report import Report
from .questions import Destination, answer, show

_READING = ("delimiter", "encoding", "decimal", "header_row", "footer_rows", "sheet", "missing")


def demo(options: argparse.Namespace, messages: list[str]) -> None:
    """Fit the paper's simulated design, and show the truth beside the estimate."""
    data = simulate(options.rows, "paper", options.seed)
    covariates = {name: data.attrs[name] for name in ("covariates", "score_covariates")}
    result, truth = fit_data(data, "y", "q", **covariates, seed=options.seed), data.attrs["att"]
    if options.json:
        report = json_report.headline(result, 0.05)
        json_report.print_json({**report, "true_effect": truth, "warnings": messages})
    else:
        print(f"Simulated data, in which the true effect on the treated is {truth:.3f}.\n")
        print(result.summary())
        print("\nFor your own data, see: sattjax fit --help")


def fit(options: argparse.Namespace, messages: list[str]) -> None:
    """Fit a file, and write whatever else was asked for."""
    options.alpha = check_alpha(options.alpha)
    arguments.check_unused(options)
    options.bandwidth = arguments.bandwidth(options.bandwidth)
    outputs.check_paths(options)
    data = read_table(options.file, **arguments.given(options, _READING)).reset_index(drop=True)
    arguments.match_case(options, data)
    outcomes = arguments.outcomes(options.outcome, data)
    if outcomes is not None:
        arguments.check_several_outcomes(options)
    outcome = options.outcome if outcomes is None else outcomes
    result = fit_data(data, outcome, **arguments.fit_arguments(options, data))
    if not options.json:
        show(result.summary(options.alpha), options)
    if options.save:
        result.save(options.save)
    if isinstance(result, Fits):
        report = _answer_each(result, data, options)
    else:
        report = answer(result, data, options, Destination("", outputs.write_csv, options.plots))
    if options.json:
        json_report.print_json({**report, "warnings": messages})


def _answer_each(fits: Fits, data: pd.DataFrame, options: argparse.Namespace) -> Report:
    """The further questions, for each outcome. A CSV file holds them all, under ``outcome``."""
    tables: dict[str, list[pd.DataFrame]] = {}
    held: dict[str, list[Notice]] = {}
    reports = {}
    if options.plots:
        outputs.write_figures({"outcomes": lambda: fits.plot(alpha=options.alpha)}, options.plots)
    for number, (outcome, result) in enumerate(fits.items(), start=1):

        def keep(table: pd.DataFrame, path: str, outcome: str = outcome) -> None:
            tables.setdefault(path, []).append(outputs.with_outcome(table, outcome))

        folder = options.plots and outputs.outcome_folder(options.plots, number, outcome)
        destination = Destination(f"For {outcome!r}:", keep, folder)
        with _asking_about(outcome, held):
            reports[outcome] = answer(result, data, options, destination)
    for notice in joined(held):
        warn(*notice)
    for path, parts in tables.items():
        outputs.write_csv(pd.concat(parts), path)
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

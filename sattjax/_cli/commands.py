"""What ``sattjax demo`` and ``sattjax fit`` do."""

import argparse
import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from .. import Bootstrap, Contrast, CutoffMove, DataError, Fit, read_table, simulate
from .. import fit as fit_data
from .._checks import check_alpha
from .._display.escapes import plain
from .._errors import warn
from ..core._stages import METHODS
from . import outputs

_MODEL = (
    "outcome", "score", "treated", "treatment", "method", "split", "repeats", "folds", "weights",
    "trim", "subset", "fuzzy", "estimand", "seed",
)  # fmt: skip
_NAMING = (
    "outcome", "score", "covariates", "score_covariates", "cutoff", "treatment", "folds", "weights",
    "cluster", "absorb", "subset", "features",
)  # fmt: skip
_READING = ("delimiter", "encoding", "decimal", "header_row", "footer_rows", "sheet", "missing")
_BOOTSTRAP = ("kind", "batch_size", "dtype", "checkpoint", "progress")


def demo(options: argparse.Namespace, messages: list[str]) -> None:
    """Fit the paper's simulated design, and show the truth beside the estimate."""
    data = simulate(options.rows, "paper", options.seed)
    covariates = {name: data.attrs[name] for name in ("covariates", "score_covariates")}
    result, truth = fit_data(data, "y", "q", **covariates, seed=options.seed), data.attrs["att"]
    if options.json:
        _print_json({**_headline(result, 0.05), "true_effect": truth, "warnings": messages})
    else:
        print(f"Simulated data, in which the true effect on the treated is {truth:.3f}.\n")
        print(result.summary())
        print("\nFor your own data, see: sattjax fit --help")


def fit(options: argparse.Namespace, messages: list[str]) -> None:
    """Fit a file, and write whatever else was asked for."""
    alpha = check_alpha(options.alpha)
    _check_unused(options)
    outputs.check_paths(options)
    data = read_table(options.file, **_given(options, _READING)).reset_index(drop=True)
    _match_case(options, data)
    result = fit_data(
        data,
        covariates=_columns(options.covariates, data),
        score_covariates=_columns(options.score_covariates, data),
        cluster=_columns(options.cluster, data),
        absorb=_columns(options.absorb, data),
        cutoff=_cutoff(options.cutoff),
        **_given(options, _MODEL),
    )
    report = _headline(result, alpha)

    def show(part: object) -> None:
        if not options.json:
            print(f"{part}\n", flush=True)

    show(result.summary(alpha))
    if options.save:
        result.save(options.save)
    for name, found in _further(result, options):
        report[name] = _figures(found, alpha)
        show("\n".join(map(plain, repr(found).splitlines())))
    boot = None
    if options.bootstrap is not None:
        more = {} if options.bootstrap_repeats is None else {"repeats": options.bootstrap_repeats}
        more |= _given(options, _BOOTSTRAP)
        boot = result.bootstrap(options.bootstrap, seed=options.seed, **more)
        report["bootstrap"] = _bootstrap_report(boot, alpha)
        show(boot.summary(alpha))
        if options.draws:
            draws = pd.DataFrame({"draw": range(len(boot.estimates)), "estimate": boot.estimates})
            outputs.write_csv(draws, options.draws)
    if options.diagnostics is not None:
        table = _diagnostics(result)
        report["diagnostics"] = dict(zip(table["term"], table["value"], strict=True))
        width = table["description"].str.len().max()
        show(
            "\n".join(f"{plain(r.description):<{width}}  {r.value:.4g}" for r in table.itertuples())
        )
        if options.diagnostics:
            outputs.write_csv(table, options.diagnostics)
    if options.effects or options.save_effects:
        model = result.ite(
            options.learner or "mlp",
            features=_columns(options.features, data),
            residual=not options.no_residual,
            seed=options.seed,
        )
        if options.effects:
            outputs.write_effects(result, model, data, alpha, options.effects)
        if options.save_effects:
            model.save(options.save_effects)
    if options.plots:
        outputs.write_plots(
            result,
            boot,
            METHODS[options.method or "matching"].varies,
            options.move_cutoff is not None,
            alpha,
            options.plots,
        )
    if options.json:
        _print_json({**report, "warnings": messages})


def _given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _check_unused(options: argparse.Namespace) -> None:
    """An option that would do nothing is more likely a slip than a wish."""
    needs = {
        "--bootstrap DRAWS": (
            options.bootstrap is not None,
            ("kind", "bootstrap_repeats", "batch_size", "dtype", "checkpoint", "draws"),
        ),
        "--effects FILE": (
            options.effects or options.save_effects,
            ("learner", "features", "no_residual"),
        ),
    }
    for needed, (present, names) in needs.items():
        for name in names:
            if getattr(options, name) and not present:
                raise DataError(
                    f"--{name.replace('_', '-')} does nothing without {needed}. Add it."
                )


def _match_case(options: argparse.Namespace, data: pd.DataFrame) -> None:
    """Exports often change the case of names, so take a column that differs in nothing else."""

    def spelling(name: str) -> str:
        found = [c for c in map(str, data.columns) if c.casefold() == name.strip().casefold()]
        if len(found) != 1 or found[0] == name.strip():
            return name
        warn(f"There is no column {name.strip()!r}, so {found[0]!r} was used.")
        return found[0]

    for option, text in _given(options, _NAMING).items():
        setattr(options, option, ",".join(map(spelling, text.split(","))))


def _columns(text: str | None, data: pd.DataFrame) -> str | list[str] | None:
    """A list of names if it reads as one, and otherwise a formula."""
    if text is None or text in data.columns:
        return text
    names = [name.strip() for name in text.split(",") if name.strip()]
    unknown = "".join(name for name in names if name not in data.columns)
    return text if any(sign in unknown for sign in "+*:(){}`~") else names


def _cutoff(text: str | None) -> float | str:
    if text is None:
        return 0.0
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _further(result: Fit, options: argparse.Namespace) -> Iterator[tuple[str, Contrast]]:
    if options.drift is not None:
        found = result.robust(options.drift)
        yield (
            "robust_at_drift",
            dataclasses.replace(found, term=f"{found.term}, drift {options.drift:g}"),
        )
    if options.move_cutoff is not None:
        yield "move_cutoff", result.move_cutoff(_cutoff(options.move_cutoff))
        yield "move_cutoff_robust", result.move_cutoff(_cutoff(options.move_cutoff), robust=True)
    if options.local:
        yield "local", result.local()


def _figures(found: Fit | Contrast, alpha: float) -> dict[str, Any]:
    low, high = found.confint(alpha)
    figures = {
        "estimate": found.estimate,
        "std_error": found.std_error,
        "conf_low": low,
        "conf_high": high,
    }
    if isinstance(found, CutoffMove):
        low, high = found.total_confint(alpha)
        figures |= {
            "n_rows": found.n_rows,
            "total": found.total,
            "total_low": low,
            "total_high": high,
        }
    return {**figures, "p_value": found.p_value}


def _headline(result: Fit, alpha: float) -> dict[str, Any]:
    analysis = result._analysis
    names = ("degrees_of_freedom", "n_obs", "n_treated", "n_dropped", "n_trimmed")
    stages = ("first_stage", "intention_to_treat") * analysis.study.settings.fuzzy
    return {
        **_figures(result, alpha),
        "alpha": alpha,
        "estimand": analysis.study.settings.estimand,
        **{name: getattr(result, name) for name in names},
        "n_kept": analysis.n_counted,
        **{name: _figures(getattr(result, name)(), alpha) for name in ("robust", *stages)},
    }


def _bootstrap_report(boot: Bootstrap, alpha: float) -> dict[str, Any]:
    low, high = boot.confint(alpha)
    return {
        "kind": boot.kind,
        "draws": len(boot.estimates),
        "n_failed": boot.n_failed,
        "std_error": boot.std_error,
        "conf_low": low,
        "conf_high": high,
    }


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


def _print_json(report: dict[str, Any]) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(part) for key, part in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(report), indent=2, allow_nan=False))

"""What ``sattjax fit`` asks of a fit beyond its summary, as text, as JSON and in files."""

import argparse
import contextlib
import dataclasses
import functools
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from .. import (
    Bootstrap,
    Contrast,
    CutoffChoice,
    DataError,
    EffectModel,
    Fit,
    Fits,
    Validation,
)
from .._display.progress import working
from .._display.verdicts import score_r_squared
from .._errors import warn
from .._estimation import drift
from .._estimation.outcomes import Notice, joined
from ..core._methods import METHODS
from ..core._methods.method import Feature
from .output import (
    Figures,
    Report,
    as_text,
    json_estimate,
    json_rows,
    show,
    write_csv,
    write_figures,
)

# Individual effects for ``sattjax fit``: each row's, and whether to believe them.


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
            asked = {"cost": cost or 0.0, "alpha": alpha, **given(options, ("goal",))}
            if cost is not None or options.plots:
                table = check.targeting(**asked)
                plots["targeting"] = functools.partial(check.plot_targeting, **asked)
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


def _describe_targeting(table: pd.DataFrame, cost: float | str) -> str:
    verdict = "No share is shown to beat both treating all and treating nobody."
    if len(found := table[table["finding"]]):
        share = found["share"][found["estimate"].idxmax()]
        verdict = f"Treating the top {share:.0%} beats both treating all and treating nobody."
    price = f"the costs in {cost!r}" if isinstance(cost, str) else f"a cost of {cost:g}"
    title = f"Net gain per row from treating the top share, at {price}"
    return f"{title}\n{as_text(table)}\n{verdict}"


# The other questions, and the files.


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


def drift_of_fit(options: argparse.Namespace) -> float | None:
    """The ``drift`` to fit with. Under other methods, the option asks for ``robust(drift)``."""
    return options.drift if _allows_drift(options) else None


def _allows_drift(options: argparse.Namespace) -> bool:
    """Whether the method allows for drift."""
    return options.method in METHODS and Feature.DRIFT in METHODS[options.method].features


def answer(
    result: Fit,
    data: pd.DataFrame,
    options: argparse.Namespace,
    destination: Destination | None = None,
) -> Report:
    """Print and write what was asked for. Returns the same for ``--json``."""
    destination = destination or Destination("", write_csv, options.plots)
    alpha, heading = options.alpha, destination.heading
    report = headline(result, alpha) if options.json else {}
    for keys, found in _contrasts(result, options):
        report |= dict.fromkeys(keys, json_estimate(found, alpha))
        show(repr(found), options, heading)
    for keys, table, text in _tables(result, options):
        report |= dict.fromkeys(keys, json_rows(table))
        show(text, options, heading)
    choices: Figures = {}
    for keys, robust in _versions("best_cutoff", options) if options.best_cutoff else ():
        choice = result.best_cutoff(alpha=alpha, robust=robust, **given(options, ("cost", "goal")))
        report |= dict.fromkeys(keys, _json_choice(choice))
        show(f"Best cutoff ({_kind(result, robust)})\n{choice!r}", options, heading)
        choices["best_cutoff"] = choice.plot  # The last allows for drift.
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
    plots = _plots(result, boot, options) | choices if destination.plots_folder else {}
    if options.effects or options.save_effects:
        model = result.ite(
            options.learner or "mlp",
            features=options.features,
            residual=not options.no_residual,
            seed=options.seed,
        )
        if options.effects:
            destination.write_csv(each_row(result, model, data, alpha), options.effects)
        if options.save_effects:
            model.save(options.save_effects)
        report |= judge(model, options, heading, plots)
    if destination.plots_folder:
        write_figures(plots, destination.plots_folder)
    return report


def answer_each(fits: Fits, data: pd.DataFrame, options: argparse.Namespace) -> Report:
    """The further questions, for each outcome. A CSV file holds them all, under ``outcome``."""
    tables: dict[str, list[pd.DataFrame]] = {}
    held: dict[str, list[Notice]] = {}
    reports = {}
    if options.plots:
        write_figures({"outcomes": lambda: fits.plot(alpha=options.alpha)}, options.plots)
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
        write_csv(pd.concat(parts), path)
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
    if _allows_drift(options):
        return [([key, f"{key}_robust"], True)]
    return [([key], False), ([f"{key}_robust"], True)]


def _contrasts(result: Fit, options: argparse.Namespace) -> Iterator[tuple[list[str], Contrast]]:
    """Each further estimate, with its keys in the JSON."""
    if options.drift is not None and not _allows_drift(options):
        found = result.robust(options.drift)
        term = f"{found.term}, drift {options.drift:g}"
        yield ["robust_at_drift"], dataclasses.replace(found, term=term)
    if options.move_cutoff is not None:
        for keys, robust in _versions("move_cutoff", options):
            yield keys, result.move_cutoff(options.move_cutoff, robust)
    if options.shift_cutoff is not None:
        for keys, robust in _versions("shift_cutoff", options):
            yield keys, result.shift_cutoff(options.shift_cutoff, robust)
    if options.at_cutoff:
        yield ["at_cutoff"], result.at_cutoff()
    if options.pooled:
        yield ["pooled"], result.pooled()
    if options.local:
        chosen = given(options, ("bandwidth", "kernel", "order"))
        yield ["local"], result.local(covariates=not options.no_local_covariates, **chosen)


def _kind(result: Fit, robust: bool) -> str:
    return result._analysis.study.settings.drifting_name if robust else "conventional"


def _tables(
    result: Fit, options: argparse.Namespace
) -> Iterator[tuple[list[str], pd.DataFrame, str]]:
    """Each table of groups or of bins, with its keys in the JSON and its text."""
    alpha, joint = options.alpha, options.joint

    def describe(table: pd.DataFrame, title: str, kind: str, noun: str, term: str) -> str:
        left_out = ["statistic", "score.low", "score.high", "score.mean", "p.equal"]
        shown = table.drop(columns=left_out, errors="ignore").rename(columns={"term": term})
        lines = [f"{title} ({kind}{', joint intervals' * joint})", as_text(shown)]
        if "p.equal" in table:
            p_value = table["p.equal"].iloc[0]
            lines.append(f"Test that every {noun} has the same effect: p = {p_value:.3g}")
        return "\n".join(lines)

    if (column := options.effect_by) is not None:
        title = f"Effect by {column}"
        title += "" if options.versus is None else f", less that of {options.versus}"
        for keys, robust in _versions("effect_by", options):
            table = result.effect_by(
                column, alpha, robust=robust, versus=options.versus, joint=joint
            )
            yield keys, table, describe(table, title, _kind(result, robust), "group", "group")
    if (bins := options.effect_by_score) is not None:
        for keys, robust in _versions("effect_by_score", options):
            table = result.effect_by_score(
                bins, alpha, cumulative=options.cumulative, robust=robust, joint=joint
            )
            kind = _kind(result, robust) + ", cumulative" * options.cumulative
            yield keys, table, describe(table, "Effect by score", kind, "bin", "scores")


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


@working("summarising")
def headline(result: Fit, alpha: float) -> Report:
    """The method's estimate, the counts, and the robust and the conventional estimate."""
    analysis = result._analysis
    study, settings = analysis.study, analysis.study.settings
    names = ("degrees_of_freedom", "n_obs", "n_treated", "n_dropped", "n_trimmed")
    stages = ("first_stage", "intention_to_treat") * settings.fuzzy
    exact = (json_estimate(each, alpha) for each in drift.conventional(analysis))
    return {
        **json_estimate(result, alpha),
        "alpha": alpha,
        "method": settings.method,
        "estimand": settings.estimand,
        **{name: getattr(result, name) for name in names},
        "n_kept": analysis.n_counted,
        "n_comparison": study.tally(~study.under_rule),
        "n_without_comparison": study.omissions.without_comparison,
        "score_r2": score_r_squared(analysis),
        "robust": {
            **json_estimate(result.robust(settings.drift_multiple), alpha),
            "drift": settings.drift_multiple,
        },
        "conventional": next(exact, None),
        **{name: json_estimate(getattr(result, name)(), alpha) for name in stages},
    }


def _json_choice(choice: CutoffChoice) -> Report:
    """The chosen cutoff, its net gain, and every candidate."""
    low, high = choice.confint()
    return {
        "cutoff": choice.cutoff,
        "gain": choice.gain,
        "conf_low": low,
        "conf_high": high,
        "advice": " ".join(repr(choice).splitlines()),
        "candidates": json_rows(choice.tidy()),
    }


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


def _with_outcome(table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """The table with a first column that names its outcome."""
    table = table.rename(columns={"outcome": "outcome (data)"})
    table.insert(0, "outcome", outcome)
    return table


def _plots(result: Fit, boot: Bootstrap | None, options: argparse.Namespace) -> Figures:
    """Every figure that applies to a fit."""
    study, alpha = result._analysis.study, options.alpha
    plots: Figures = {}
    if study.has_residual:
        plots |= {"overlap": result.plot_overlap, "balance": result.plot_balance}
    plots["drift"] = functools.partial(result.plot_drift, alpha=alpha)
    plots["sensitivity"] = functools.partial(result.plot_sensitivity, alpha=alpha)
    if Feature.VARYING_EFFECTS in study.settings.method_type.features or options.cumulative:
        bins = {} if options.effect_by_score is None else {"bins": options.effect_by_score}
        plots["effect_by_score"] = functools.partial(
            result.plot_effect_by_score,
            alpha=alpha,
            cumulative=options.cumulative,
            joint=options.joint,
            **bins,
        )
    if options.effect_by is not None:
        plots["effect_by"] = functools.partial(
            result.plot_effect_by,
            options.effect_by,
            alpha=alpha,
            versus=options.versus,
            joint=options.joint,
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

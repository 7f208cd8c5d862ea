"""What the commands do, from their flags to the library's arguments."""

import argparse
import os
import re
from typing import Any

import pandas as pd

from .. import DataError, Fit, Fits, load, plot_data, read_table, simulate
from .. import fit as fit_data
from .._checks import check_alpha, check_choice
from .._data.table import Table
from .._display.escapes import plain
from .._errors import warn
from .._results.validation import check_cost
from .._storage.archive import is_saved
from . import answers, output

_RULE = ("score", "treated", "treatment", "comparison", "subset", "weights", "counts")
_MODEL = (*_RULE, "method", "split", "repeats", "folds", "trim", "fuzzy", "estimand", "seed")
_NAMING = (
    "outcome", "score", "covariates", "score_covariates", "cutoff", "treatment", "folds", "weights",
    "counts", "sd", "cluster", "absorb", "subset", "features", "comparison", "effect_by", "cost",
    "placebo_outcomes", "groups",
)  # fmt: skip
_READING = ("delimiter", "encoding", "decimal", "header_row", "footer_rows", "sheet", "missing")
_FILES = ("checkpoint", "draws", "effects", "save_effects", "diagnostics", "save", "output")


def demo(options: argparse.Namespace, messages: list[str]) -> None:
    """Fit the paper's simulated design, and show the truth beside the estimate."""
    data = simulate(options.rows, "paper", options.seed)
    covariates = {name: data.attrs[name] for name in ("covariates", "score_covariates")}
    result = fit_data(data, "y", "q", **covariates, method="anchored", seed=options.seed)
    truth = data.attrs["att"]
    if options.json:
        report = answers.headline(result, 0.05)
        output.print_json({**report, "true_effect": truth, "warnings": messages})
    else:
        print(f"Simulated data, in which the true effect on the treated is {truth:.3f}.\n")
        print(result.summary())
        print("\nFor your own data, see: sattjax fit --help")


def plot(options: argparse.Namespace, _: list[str]) -> None:
    """Draw a file's outcome against its score."""
    if not options.output.lower().endswith((".png", ".pdf", ".svg")):
        raise DataError(f"--output {options.output!r} must end in .png, .pdf or .svg.")
    _check_paths(options)
    data = _read(options)
    if _outcomes(options.outcome, data) is not None:
        raise DataError("sattjax plot draws one outcome. Run it once for each.")
    given = {**answers.given(options, (*_RULE, "outcome", "bins")), "sd": _sd(options.sd, data)}
    output.write_figure(
        lambda: plot_data(data, cutoff=_cutoff(options.cutoff), **given), options.output
    )
    print(f"Wrote {plain(options.output)}")


def fit(options: argparse.Namespace, messages: list[str]) -> None:
    """Fit a file, and write whatever else was asked for."""
    options.alpha = check_alpha(options.alpha)
    _check_unused(options)
    options.bandwidth = _bandwidth(options.bandwidth)
    _check_paths(options)
    data = _read(options)
    outcomes = _outcomes(options.outcome, data)
    if outcomes is not None:
        _check_several_outcomes(options)
    options.cost = _cost(options, data)
    if options.goal is not None:
        check_choice("goal", options.goal, ("higher", "lower"))
    options.features = _columns(options.features, data)
    if options.move_cutoff is not None:
        options.move_cutoff = _cutoff(options.move_cutoff)
    outcome = options.outcome if outcomes is None else outcomes
    result = fit_data(data, outcome, **_fit_arguments(options, data))
    if not options.json:
        output.show(result.summary(options.alpha), options)
    if options.save:
        result.save(options.save)
    if isinstance(result, Fits):
        report = answers.answer_each(result, data, options)
    else:
        report = answers.answer(result, data, options)
    if options.json:
        output.print_json({**report, "warnings": messages})


def report(options: argparse.Namespace, _: list[str]) -> None:
    """Fit a data file or open a saved fit, and write its report."""
    options.alpha = check_alpha(options.alpha)
    _check_paths(options)
    if is_saved(options.file):
        result, data = _saved_fit(options), pd.DataFrame()
    elif options.outcome is None or options.score is None:
        raise DataError(
            f"{options.file!r} is not a saved fit, so the report needs --outcome and --score."
        )
    else:
        data = _read(options)
        arguments = {"method": "anchored", **_fit_arguments(options, data), "drift": options.drift}
        result = fit_data(data, _outcomes(options.outcome, data) or options.outcome, **arguments)
    lists = answers.given(options, ("placebo_outcomes", "groups"))
    lists = {name: _labels(text, data) for name, text in lists.items()}
    result.report(options.output, alpha=options.alpha, **lists)
    print(f"Wrote {plain(options.output)}")


def _saved_fit(options: argparse.Namespace) -> Fit | Fits:
    own = ("command", "file", "output", "alpha", "placebo_outcomes", "groups")
    for name, value in vars(options).items():
        is_given = value is not None and value is not False and (name, value) != ("seed", 0)
        if is_given and name not in own:
            raise DataError(
                f"--{name.replace('_', '-')} cannot change a saved fit. Leave it out, or give the "
                "data file."
            )
    if not isinstance(result := load(options.file), Fit | Fits):
        raise DataError(f"{options.file!r} holds an effect model. Give a saved fit, or the data.")
    return result


def _read(options: argparse.Namespace) -> pd.DataFrame:
    data = read_table(options.file, **answers.given(options, _READING)).reset_index(drop=True)
    _match_case(options, data)
    return data


def _fit_arguments(options: argparse.Namespace, data: pd.DataFrame) -> dict[str, Any]:
    """The arguments of ``fit``, but for the outcome."""
    return {
        "covariates": _columns(options.covariates, data),
        "score_covariates": _columns(options.score_covariates, data),
        "cluster": _labels(options.cluster, data),
        "absorb": _labels(options.absorb, data),
        "cutoff": _cutoff(options.cutoff),
        "sd": _sd(options.sd, data),
        "drift": answers.drift_of_fit(options),
        "variation": options.variation,
        **answers.given(options, _MODEL),
    }


def _check_unused(options: argparse.Namespace) -> None:
    """Refuse an option that would do nothing, which is more likely a slip than a wish."""
    needs = {
        "--bootstrap DRAWS": (
            options.bootstrap is not None,
            ("kind", "bootstrap_repeats", "batch_size", "dtype", "checkpoint", "draws"),
        ),
        "--effects FILE": (
            options.effects or options.save_effects,
            ("learner", "features", "no_residual"),
        ),
        "--best-cutoff or --effects FILE": (
            options.best_cutoff or options.effects or options.save_effects,
            ("cost", "goal"),
        ),
        "--effect-by COLUMN": (options.effect_by is not None, ("versus",)),
        "--effect-by COLUMN or --effect-by-score": (
            options.effect_by is not None or options.effect_by_score is not None or options.plots,
            ("joint",),
        ),
        "--local": (options.local, ("bandwidth", "kernel", "order", "no_local_covariates")),
        "--effect-by-score": (
            options.effect_by_score is not None or options.plots,
            ("cumulative",),
        ),
    }
    for needed, (present, names) in needs.items():
        for name in names:
            value = getattr(options, name)
            if value is not None and value is not False and not present:
                raise DataError(
                    f"--{name.replace('_', '-')} does nothing without {needed}. Add it."
                )


def _check_several_outcomes(options: argparse.Namespace) -> None:
    """Refuse the options whose file has room for one outcome only."""
    holdings = {"checkpoint": "the draws", "save_effects": "the effect model"}
    for name, holding in holdings.items():
        if getattr(options, name):
            raise DataError(
                f"--{name.replace('_', '-')} holds {holding} of one outcome, so it cannot be used "
                "with a list of them. Run the command once for each outcome."
            )


def _check_paths(options: argparse.Namespace) -> None:
    """Refuse, before any work, a path that cannot be written or that would overwrite another."""
    taken = {os.path.realpath(os.path.expanduser(options.file)): "the data file"}
    for name in _FILES:
        if not (given := getattr(options, name, None)):
            continue
        flag, path = f"--{name.replace('_', '-')}", os.path.realpath(os.path.expanduser(given))
        if path in taken:
            raise DataError(f"{flag} {given!r} would overwrite {taken[path]}. Give another name.")
        if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path)):
            raise DataError(
                f"{flag} {given!r} cannot be written. Name a file in an existing folder."
            )
        taken[path] = f"the file of {flag}"
    if getattr(options, "plots", None) and os.path.isfile(options.plots):
        raise DataError(f"--plots {options.plots!r} is a file. Name a folder.")


def _match_case(options: argparse.Namespace, data: pd.DataFrame) -> None:
    """Exports often change the case of names, so take a column that differs in nothing else."""

    def spelling(name: str) -> str:
        found = [c for c in map(str, data.columns) if c.casefold() == name.strip().casefold()]
        if len(found) != 1 or found[0] == name.strip():
            return name
        warn(f"There is no column {name.strip()!r}, so {found[0]!r} was used.")
        return found[0]

    def spelling_of_parts(name: str) -> str:
        whole = spelling(name)
        return whole if whole.strip() in data.columns else re.sub(r"[^^]+", part_spelling, name)

    def part_spelling(part: re.Match[str]) -> str:
        return spelling(part[0])

    for option, text in answers.given(options, _NAMING).items():
        spell = spelling_of_parts if option in ("cluster", "absorb") else spelling
        if text not in data.columns:
            setattr(options, option, ",".join(map(spell, text.split(","))))


def _outcomes(text: str, data: pd.DataFrame) -> list[str] | None:
    """The outcomes in a list, or None if the text is one column or one expression."""
    if text in data.columns:
        return None
    parts = _split(text, data)
    return [part for part in parts if part] if len(parts) > 1 else None


def _columns(text: str | None, data: pd.DataFrame) -> str | list[str] | None:
    """A list of names if it reads as one, and otherwise a formula."""
    if text is None or text in data.columns:
        return text
    names = [name.strip() for name in text.split(",") if name.strip()]
    unknown = "".join(name for name in names if name not in data.columns)
    return text if any(sign in unknown for sign in "+*:(){}`~") else names


def _cutoff(text: str | None) -> float | str:
    """A number if it reads as one, and otherwise a date or a column."""
    if text is None:
        return 0.0
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _sd(text: str | None, data: pd.DataFrame) -> Any:
    """A column or a number, or a list of them."""
    if text is None or text in data.columns:
        return text
    each = [part if part in data.columns else _cutoff(part) for part in _split(text, data)]
    return each if len(each) > 1 else each[0]


def _cost(options: argparse.Namespace, data: pd.DataFrame) -> float | str | None:
    """The cost of treating a row: a number, or the name of a column."""
    if options.cost is None:
        return None
    try:
        cost = float(options.cost)
    except ValueError:
        Table(data).require(options.cost)
        return str(options.cost)
    return check_cost(cost)


def _bandwidth(text: str | None) -> float | tuple[float, float] | None:
    """One number, or two."""
    if text is None:
        return None
    try:
        below, comma, above = text.partition(",")
        return (float(below), float(above)) if comma else float(below)
    except ValueError:
        raise DataError(
            f"--bandwidth {text!r} cannot be read. Give one number, or two as below,above."
        ) from None


def _labels(text: str | None, data: pd.DataFrame) -> str | list[str] | None:
    """Columns of labels, each of which may be a combination such as ``a^b``."""
    if text is None or text in data.columns:
        return text
    return [part for part in _split(text, data) if part]


def _split(text: str, data: pd.DataFrame) -> list[str]:
    """At each comma that is outside brackets, quotes and backticks."""
    names = [name.strip() for name in text.split(",")]
    if all(name in data.columns for name in names):
        return names
    parts, start, depth = [], 0, 0
    for token in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){},]""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "," and depth <= 0:
            parts.append(text[start : token.start()])
            start = token.end()
    return [part.strip() for part in (*parts, text[start:])]

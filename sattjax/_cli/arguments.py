"""From the command's flags to the library's arguments."""

import argparse
import re
from typing import Any

import pandas as pd

from .._errors import DataError, warn

_MODEL = (
    "score", "treated", "treatment", "method", "split", "repeats", "folds", "weights", "trim",
    "subset", "fuzzy", "estimand", "seed", "comparison",
)  # fmt: skip
_NAMING = (
    "outcome", "score", "covariates", "score_covariates", "cutoff", "treatment", "folds", "weights",
    "cluster", "absorb", "subset", "features", "comparison",
)  # fmt: skip


def given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of these options that were given."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def fit_arguments(options: argparse.Namespace, data: pd.DataFrame) -> dict[str, Any]:
    """The arguments of ``fit``, but for the outcome."""
    return {
        "covariates": columns(options.covariates, data),
        "score_covariates": columns(options.score_covariates, data),
        "cluster": _labels(options.cluster, data),
        "absorb": _labels(options.absorb, data),
        "cutoff": cutoff(options.cutoff),
        "drift": options.drift if is_robust(options) else None,
        **given(options, _MODEL),
    }


def is_robust(options: argparse.Namespace) -> bool:
    """Whether the method allows for drift."""
    return bool(options.method == "robust")


def check_unused(options: argparse.Namespace) -> None:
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
        "--local": (options.local, ("bandwidth",)),
        "--effect-by-score": (
            options.effect_by_score is not None or options.plots,
            ("cumulative",),
        ),
    }
    for needed, (present, names) in needs.items():
        for name in names:
            if getattr(options, name) and not present:
                raise DataError(
                    f"--{name.replace('_', '-')} does nothing without {needed}. Add it."
                )


def check_several_outcomes(options: argparse.Namespace) -> None:
    """Refuse the options whose file has room for one outcome only."""
    holdings = {"checkpoint": "the draws", "save_effects": "the effect model"}
    for name, holding in holdings.items():
        if getattr(options, name):
            raise DataError(
                f"--{name.replace('_', '-')} holds {holding} of one outcome, so it cannot be used "
                "with a list of them. Run the command once for each outcome."
            )


def match_case(options: argparse.Namespace, data: pd.DataFrame) -> None:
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

    for option, text in given(options, _NAMING).items():
        spell = spelling_of_parts if option in ("cluster", "absorb") else spelling
        if text not in data.columns:
            setattr(options, option, ",".join(map(spell, text.split(","))))


def outcomes(text: str, data: pd.DataFrame) -> list[str] | None:
    """The outcomes in a list, or None if the text is one column or one expression."""
    if text in data.columns:
        return None
    parts = _split(text, data)
    return [part for part in parts if part] if len(parts) > 1 else None


def columns(text: str | None, data: pd.DataFrame) -> str | list[str] | None:
    """A list of names if it reads as one, and otherwise a formula."""
    if text is None or text in data.columns:
        return text
    names = [name.strip() for name in text.split(",") if name.strip()]
    unknown = "".join(name for name in names if name not in data.columns)
    return text if any(sign in unknown for sign in "+*:(){}`~") else names


def cutoff(text: str | None) -> float | str:
    """A number if it reads as one, and otherwise a date or a column."""
    if text is None:
        return 0.0
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def bandwidth(text: str | None) -> float | tuple[float, float] | None:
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

"""The score, the cutoff and the subset, each evaluated on all the rows before any is dropped."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._formulas.parsing import parse
from .._phrases import listing, plural
from . import dates, terms
from .columns import as_numbers
from .settings import Settings, check_cutoff
from .table import Table, per_row
from .terms import Columns, Request, Terms


@dataclasses.dataclass(frozen=True)
class Rule:
    """The score and the cutoff of every row, with NaN where either is unknown."""

    #: With a date as the cutoff resolved to days.
    settings: Settings
    terms: Terms
    score: np.ndarray
    cutoff: np.ndarray
    columns: Columns
    #: The columns of the score alone.
    sources: list[str]


def read_rule(table: Table, settings: Settings) -> Rule:
    """Read the score and the cutoff, as numbers or as dates."""
    request = terms.request_number(table, settings.score, dates=True)
    recipe, score = one_column(request, len(table.index), "score")
    days = dates.as_days(table.column(request.dates[0])) if request.dates else None
    zone, columns, given = days and days.zone, dict(request.columns), settings.cutoff
    if zone is not None:
        recipe.state["zone"] = str(zone)
    if isinstance(given, str) and given not in table and dates.is_date(given):
        settings = dataclasses.replace(settings, cutoff_date=given.strip())
    if settings.cutoff_date is not None:
        settings = dataclasses.replace(settings, cutoff=dates.day_of(settings.cutoff_date, zone))
        cutoff, dated = np.broadcast_to(settings.cutoff, score.shape), True
    elif isinstance(given, str):
        own = dates.as_days(table.column(given))
        if own and days and (own.zone is None) != (zone is None):
            raise DataError(f"Only one of the score and {given!r} has a time zone. Give both one.")
        cutoff = columns[given] = terms.as_score(table.column(given))
        dated = bool(own and own.is_date)
    else:
        cutoff, dated = np.broadcast_to(given, score.shape), False
    # An expression of dates may be a date or a number of days, so either cutoff suits it.
    if dated != bool(days and days.is_date) and not (days and request.formula):
        raise DataError(
            f"The cutoff is a date, but the score {settings.score!r} is not. Convert the score "
            "with pandas.to_datetime."
            if dated
            else f"The score {settings.score!r} holds dates, so the cutoff must be a date too, "
            "such as cutoff='1990-09-01'."
        )
    return Rule(settings, recipe, score, cutoff, columns, list(request.columns))


def read_cutoff(
    settings: Settings, score: Terms, new: Any, column: Callable[[str], pd.Series] | None
) -> Any:
    """Another cutoff for a fit's rows, in the units of its score."""
    dated = dates.is_date(new)
    if isinstance(new, str) and not dated and column is not None:
        values = terms.as_score(column(new))
        if gaps := int(np.isnan(values).sum()):
            raise DataError(f"The new cutoff {new!r} has gaps in {plural(gaps, 'row')}. Fill them.")
        return values
    if (dated and not score.state.get("dates")) or (not dated and settings.cutoff_date is not None):
        kind = "a number" if dated else "a date"
        raise DataError(f"The new cutoff must be {kind}, as in the rule {settings.rule}.")
    if not dated:
        return check_cutoff(math.nan if isinstance(new, str) else new)
    zone = score.state.get("zone")
    return dates.day_of(new, zone and dates.zone_named(zone))


def read_subset(table: Table, wanted: Any) -> np.ndarray:
    """1 for each row in the subset, 0 for each outside it, and NaN at a gap."""
    n = len(table.index)
    if isinstance(wanted, str):
        values = one_column(terms.request_number(table, wanted, dates=True), n, "subset")[1]
    else:
        values = as_numbers(per_row(table, wanted, "subset"))
    other = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    if len(other):
        raise DataError(
            f"subset must be True or False for each row, but has other values in "
            f"{plural(len(other), 'row')}, such as {other[0]:g}. Give a condition, such as "
            "'abs(score) > 0.5'."
        )
    if n and not np.any(values == 1):
        raise DataError(f"subset keeps none of the {n:,} rows. Check its condition.")
    return values


def one_column(request: Request, n: int, option: str) -> tuple[Terms, np.ndarray]:
    """A column or an expression at every row, with NaN where a column that it reads has a gap."""
    whole = ~terms.gaps(request.columns.values(), n)
    # A summary such as q.median() passes over gaps. Free code may not, so it meets none.
    known = request.formula is None or not parse(request.formula).untrusted_part(request.columns)
    rows = np.ones(n, bool) if known else whole
    if not whole.any():
        return Terms(request.formula, {}, [], {}), np.full(n, np.nan)
    recipe, values, _ = terms.build(request, rows)
    check_single(recipe, option)
    result = np.full(n, np.nan)
    result[rows] = values[:, 0]
    result[~whole] = np.nan
    return recipe, result


def check_single(recipe: Terms, option: str) -> None:
    """Refuse an expression that gives several columns, or categories."""
    if len(recipe.names) != 1:
        raise DataError(
            f"The {option} must be one column of numbers, but gives {listing(recipe.names)}."
        )

"""The rule: the score and the cutoff, whom they treat, and which rows it applies to.

Each is evaluated on all the rows, before any is dropped.
"""

import dataclasses
import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing, plural
from .._formulas.kinds import looks_like_a_date
from .._formulas.parsing import parse
from . import terms, ties
from .columns import as_days, as_numbers_or_answers, day_of, is_date, zone_named
from .settings import RULES, Settings, check_cutoff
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
    #: For each column, the rows that its missing values leave without a score or a cutoff.
    missing: dict[str, np.ndarray]

    @property
    def offset(self) -> np.ndarray:
        """The score less the cutoff, with its ties kept."""
        return ties.difference(self.score, self.cutoff)

    def rounding_notes(self, rows: np.ndarray) -> list[str]:
        """A note on those of the rows that miss their cutoff only through storage as float32."""
        if self.terms.state.get("dates"):
            return []
        return rounding_note(self.score[rows], self.cutoff[rows])


def read_rule(table: Table, settings: Settings) -> Rule:
    """Read the score and the cutoff, as numbers or as dates."""
    request = terms.request_number(table, settings.score, dates=True)
    request = dataclasses.replace(request, decides_arm=True)
    recipe, score = _evaluate(request, len(table.index), "score")
    missing = dict(request.missing)
    score[terms.any_of(missing.values(), len(score))] = np.nan
    if request.formula:  # It may subtract the cutoff itself, as "q - c" does.
        numbers = [values for values in request.columns.values() if isinstance(values, np.ndarray)]
        score = ties.retied(score, ties.rounding([score, *numbers]))
    days = as_days(table.column(request.dates[0])) if request.dates else None
    zone, columns, given = days and days.zone, dict(request.columns), settings.cutoff
    if zone is not None:
        recipe.state["zone"] = str(zone)
    if isinstance(given, str) and given not in table and is_date(given):
        settings = dataclasses.replace(settings, cutoff_date=given.strip())
    elif given not in table and looks_like_a_date(given):
        raise DataError(
            f"The cutoff {given!r} looks like a date. Write it with the year first, such as "
            "'1990-09-01'."
        )
    if settings.cutoff_date is not None:
        settings = dataclasses.replace(settings, cutoff=day_of(settings.cutoff_date, zone))
        cutoff, dated = np.broadcast_to(settings.cutoff, score.shape), True
    elif isinstance(given, str):
        own = as_days(table.column(given))
        if own and days and (own.zone is None) != (zone is None):
            raise DataError(f"Only one of the score and {given!r} has a time zone. Give both one.")
        cutoff = columns[given] = terms.as_score(table.column(given))
        missing[given] = np.isnan(cutoff)
        dated = bool(own and own.is_date)
        if days:
            recipe.state["cutoffs are dates"] = dated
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
    return Rule(settings, recipe, score, cutoff, columns, list(request.columns), missing)


def read_cutoff(
    settings: Settings, score: Terms, new: Any, column: Callable[[str], pd.Series] | None
) -> Any:
    """Another cutoff for a fit's rows, in the units of its score."""
    dated, needs_date = is_date(new), _has_dates_as_cutoffs(settings, score, new)
    wants_date = (
        f"The new cutoff must be a date, such as '1990-09-01', as in the rule {settings.rule}. To "
        "move the cutoff by a number of days, use shift_cutoff."
    )
    if isinstance(new, str) and not dated and column is not None:
        stored = column(new)
        days = as_days(stored)
        dated = bool(days and days.is_date)
        # A saved fit holds the columns of its rule in days.
        in_days = new == settings.cutoff or new in score.state.get("dates", ())
        if needs_date and not dated and not in_days:
            raise DataError(f"Column {new!r} does not hold dates. {wants_date}")
        if dated and not _takes_dates(settings, score):
            raise DataError(f"The new cutoff must be a number, as in the rule {settings.rule}.")
        values = terms.as_score(stored)
        if count := int(np.isnan(values).sum()):
            raise DataError(
                f"The new cutoff {new!r} is missing in {plural(count, 'row')}. Fill them."
            )
        return values
    if needs_date and not dated:
        raise DataError(wants_date)
    if dated and not _takes_dates(settings, score):
        raise DataError(f"The new cutoff must be a number, as in the rule {settings.rule}.")
    if not dated:
        return check_cutoff(math.nan if isinstance(new, str) else new)
    zone = score.state.get("zone")
    return day_of(new, zone and zone_named(zone))


def _takes_dates(settings: Settings, score: Terms) -> bool:
    if isinstance(settings.cutoff, str):
        return bool(score.state.get("cutoffs are dates", score.state.get("dates")))
    return settings.cutoff_date is not None


def _has_dates_as_cutoffs(settings: Settings, score: Terms, new: Any) -> bool:
    if isinstance(settings.cutoff, str) and "cutoffs are dates" not in score.state:
        # Formats 1 and 2 do not tell dates from durations, so only a duration is taken for one.
        is_duration = isinstance(new, datetime.timedelta | np.timedelta64)
        return bool(score.state.get("dates")) and score.formula is None and not is_duration
    return _takes_dates(settings, score)


def read_subset(table: Table, wanted: Any, option: str = "subset") -> np.ndarray:
    """1 for each row in the subset, 0 for each outside it, and NaN if a missing value decides.

    A subset has the rows that ``DataFrame.query`` picks, so ``w != 0`` picks a missing ``w``.
    Comparison rows are controls, so there a missing value would decide an arm, and picks none.
    """
    n, decides_arm, lacking = len(table.index), option == "comparison", []
    if isinstance(wanted, str):
        request = terms.request_number(table, wanted, dates=True, answers=True)
        request = dataclasses.replace(request, decides_arm=decides_arm)
        values = _evaluate(request, n, option, is_condition=True)[1]
        values[terms.any_of(request.missing.values(), n) & (decides_arm | (values != 1))] = np.nan
        lacking = [(name, rows) for name, rows in request.missing.items() if rows.any()]
    else:
        values = as_numbers_or_answers(per_row(table, wanted, option))
    other = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    if len(other):
        raise DataError(
            f"{option} must be True or False for each row, but has other values in "
            f"{plural(len(other), 'row')}, such as {other[0]:g}. Give a condition, such as "
            "'year < 2020'. A sum counts conditions: for either of two, write a | b."
        )
    if n and not np.any(values == 1):
        hints = (
            f" {name!r} is missing in {plural(int(rows.sum()), 'row')}: to pick those, say so "
            "with isna() or fillna()."
            for name, rows in lacking
        )
        raise DataError(
            f"{option} {'picks' if decides_arm else 'keeps'} none of the {n:,} rows. Check its "
            f"condition.{''.join(hints)}"
        )
    return values


def _evaluate(
    request: Request, n: int, option: str, *, is_condition: bool = False
) -> tuple[Terms, np.ndarray]:
    """A column or an expression at every row, those with missing values included."""
    whole = ~terms.any_of(request.missing.values(), n)
    if not whole.any():
        return Terms(request.formula, {}, [], {}), np.full(n, np.nan)

    def at(rows: np.ndarray) -> tuple[Terms, np.ndarray]:
        recipe, values, _ = terms.build(request, rows)
        check_single(recipe, option)
        if len(values) == n:
            return recipe, values[:, 0]
        result = np.full(n, np.nan)
        result[rows] = values[:, 0]
        return recipe, result

    everywhere = np.ones(n, bool)
    if (
        whole.all()
        or not request.formula
        or not parse(request.formula).untrusted_part(request.columns)
    ):
        return at(everywhere)
    # Free code may fail on a missing value, or spread it to every row. It then meets none.
    try:
        recipe, result = at(everywhere)
    except DataError:
        return at(whole)
    is_spread = np.isnan(result[whole]).any() or (is_condition and not np.any(result == 1))
    return at(whole) if is_spread else (recipe, result)


def check_single(recipe: Terms, option: str) -> None:
    """Refuse an expression that gives several columns, or categories."""
    levels = (level for known in recipe.state.get("categories", {}).values() for level in known)
    if len(recipe.names) != 1 or any(isinstance(level, str) for level in levels):
        raise DataError(
            f"The {option} must be one column of numbers, but gives {listing(recipe.names)}."
        )


# Who was treated: the rule, and checks that the data follow it.


_COMPARE = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less}


def assign(settings: Settings, score: np.ndarray, cutoff: np.ndarray | float) -> np.ndarray:
    """Apply the rule."""
    treated: np.ndarray = _COMPARE[settings.treated](score, cutoff)
    return treated


def check_take_up_is_filled(settings: Settings, treated: np.ndarray, take_up: np.ndarray) -> None:
    """Refuse take-up in which a blank stands for 0, as dropping those rows leaves no contrast."""
    blank = np.isnan(take_up)
    if not blank.any() or blank.all():
        return
    if (~treated).any() and blank[~treated].all():
        where = f"every row that is not eligible under the rule {settings.rule}"
    elif np.all(take_up[~blank] == 1):
        where = "every row in which it is not 1"
    else:
        return
    name = settings.treatment
    raise DataError(
        f"Column {name!r} is blank in {where} ({plural(int(blank.sum()), 'blank')} in all). If a "
        f"blank means no treatment, fill it with 0, or with No if the column holds words."
    )


def check_assignment(
    settings: Settings, score: np.ndarray, cutoff: np.ndarray | float, treatment: np.ndarray | None
) -> None:
    """Refuse data that contradict the rule or leave an arm empty."""
    treated = assign(settings, score, cutoff)
    if treatment is not None and settings.fuzzy and np.ptp(treatment) == 0:
        raise DataError(
            f"Column {settings.treatment!r} is {treatment[0]:g} in every row, so the rule has no "
            "first stage. Check the column."
        )
    if treatment is not None and not settings.fuzzy:
        _check_treatment(settings, score, cutoff, treatment)
    if treated.all() or not treated.any():
        raise DataError(
            f"{'Every' if treated.all() else 'No'} row is treated under the rule {settings.rule}: "
            f"the score runs from {score.min():.6g} to {score.max():.6g}. Both treated rows and "
            "controls are needed, so check cutoff, treated and any subset."
        )


def rounding_note(score: np.ndarray, cutoff: np.ndarray | float) -> list[str]:
    """A note on scores that miss the cutoff only through storage as float32."""
    with np.errstate(over="ignore"):
        near = (score.astype(np.float32) == np.asarray(cutoff, np.float32)) & (score != cutoff)
    if not near.any():
        return []
    return [
        f"The score differs from the cutoff only by float32 rounding in "
        f"{plural(int(near.sum()), 'row')} (such as {float(score[near][0])!r}), so they may be on "
        "the wrong side. If they are meant to be at the cutoff, round the score first."
    ]


def _check_treatment(
    settings: Settings, score: np.ndarray, cutoff: np.ndarray | float, treatment: np.ndarray
) -> None:
    other = treatment[(treatment != 0) & (treatment != 1)]
    if len(other):
        raise DataError(
            f"Column {settings.treatment!r} must hold 0 and 1, or False and True, but has other "
            f"values in {plural(len(other), 'row')}, such as {other[0]:g}. Recode it, or "
            "for a dose, set fuzzy=True."
        )
    wrong = {rule: int(np.sum(_COMPARE[rule](score, cutoff) != treatment)) for rule in RULES}
    if wrong[settings.treated] == 0:
        return
    problem = (
        f"Column {settings.treatment!r} disagrees with the rule {settings.rule} in "
        f"{wrong[settings.treated]:,} of {len(score):,} rows."
    )
    best = min(RULES, key=wrong.__getitem__)
    if wrong[best] == 0:
        where = "at the cutoff" if best[0] == settings.treated[0] else "on the opposite side"
        raise DataError(f"{problem} The difference lies {where}: treated={best!r} fits every row.")
    margin, chosen = settings.sign * (score - cutoff), treatment == 1
    if 0 < chosen.sum() < len(chosen) and margin[chosen].min() > margin[~chosen].max():
        edges = sorted(settings.sign * v for v in (margin[chosen].min(), margin[~chosen].max()))
        raise DataError(
            f"{problem} Another cutoff fits every row: move it by between {edges[0]:.9g} and "
            f"{edges[1]:.9g}. {' '.join(rounding_note(score, cutoff))}".strip()
        )
    side = f" The opposite side fits better ({best!r})." if best[0] != settings.treated[0] else ""
    raise DataError(
        f"{problem}{side} The design looks fuzzy: the score does not fully decide treatment. "
        "Set fuzzy=True for the effect of taking it up, correct the column, or leave out treatment "
        "for the effect of being eligible."
    )

"""What a column means: numbers, categories or labels, and which of its values are missing."""

import collections
import datetime
import decimal
import numbers
import re
import unicodedata
import zoneinfo
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._checks import as_real
from .._errors import DataError, listing, plural
from .._formulas.kinds import count_days, looks_like_a_date

Level = str | int | float
#: What a missing value becomes when a column is turned to text.
_MISSING_TEXT = frozenset({"", "nan", "NaN", "<NA>", "NaT"})
#: Numbers stored as text with at most this many values are read as codes.
_FEW_CODES = 20
#: Digits with signs and marks, such as 1,5 or 12% or a date: numbers rather than labels.
_FIGURE = re.compile(r"[\W_]*\d[\d\W_eE]*")
#: The usual ways to write 1 and 0 in words, without regard to case.
_PAIRS = (
    ("yes", "no"), ("y", "n"), ("true", "false"), ("t", "f"), ("treated", "control"),
    ("treated", "untreated"), ("treated", "not treated"), ("treatment", "control"), ("ja", "nein"),
    ("ja", "nee"), ("ja", "nej"), ("oui", "non"), ("si", "no"), ("sí", "no"), ("sì", "no"),
    ("sim", "não"), ("sim", "nao"),
)  # fmt: skip


def as_numbers(values: pd.Series) -> np.ndarray:
    """A column as float64, with NaN where a value is missing."""
    if _is_number_type(values):
        result = values.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, distinct = _factorise(values)
        parsed = _parse(distinct)
        _refuse_text(values, codes, distinct, parsed, "Correct them, or mark them as missing.")
        result = np.append(parsed, np.nan)[codes]
    infinite = np.flatnonzero(np.isinf(result))
    if len(infinite):
        raise DataError(
            f"Column {values.name!r} has {plural(len(infinite), 'infinite value')}, such as "
            f"{result[infinite[0]]} in row {infinite[0]} (counting from 0). "
            "Correct them, or set them to NaN to drop those rows."
        )
    return result


def as_numbers_or_answers(values: pd.Series) -> np.ndarray:
    """A column as numbers, in which a pair of words such as Yes and No is read as 1 and 0."""
    if _is_number_type(values):
        return as_numbers(values)
    codes, distinct = _factorise(values)
    words = [str(_level(value)).strip().casefold() for value in distinct]
    for yes, no in _PAIRS:
        if set(words) <= {yes, no, "1", "0"}:
            return np.array([*(float(word in (yes, "1")) for word in words), np.nan])[codes]
    for yes, no in _PAIRS:
        if {yes, no} <= set(words):
            others = [v for v, word in zip(distinct, words, strict=True) if word not in (yes, no)]
            raise DataError(
                f"Column {values.name!r} has {listing(others)} beside {yes!r} and {no!r}. Recode "
                "each as one of the two, or mark it as missing."
            )
    if len(distinct) == 2 and np.isnan(_parse(distinct)).all():
        remedy = "Recode them as 1 and 0, or as Yes and No."
        _refuse_text(values, codes, distinct, _parse(distinct), remedy)
    return as_numbers(values)


def as_combination(parts: list[pd.Series]) -> pd.Categorical:
    """One level for each combination of the columns' labels, missing where any of them is.

    A level quotes its text, as in ``'Ohio'^2001``, so that no two combinations share a name.
    """
    columns = [as_categories(part) for part in parts]
    complete = np.flatnonzero(np.all([column.codes >= 0 for column in columns], axis=0))
    numbered = np.zeros(len(complete), np.int64)
    for column in columns:
        pairs = numbered * len(column.categories) + column.codes[complete]
        _, first, numbered = np.unique(pairs, return_index=True, return_inverse=True)
    spelt = [
        np.array([repr(level) for level in column.categories], object)[
            column.codes[complete[first]]
        ]
        for column in columns
    ]
    codes = np.full(len(parts[0]), -1)
    codes[complete] = numbered
    levels = ["^".join(labels) for labels in zip(*spelt, strict=True)]
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def as_labels(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """A code for each row (-1 if missing) and the labels, in an order that ignores the rows'."""
    codes, distinct = _factorise(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        rank = np.argsort(values.cat.categories.get_indexer(pd.Index(distinct, dtype=object)))
    elif _is_number_type(values):
        rank = np.argsort(np.asarray(distinct))
    else:
        rank = np.array(sorted(range(len(distinct)), key=lambda i: _sort_key(distinct[i])), int)
    recode = np.full(len(distinct) + 1, -1, np.int32)
    recode[rank] = np.arange(len(rank))
    return recode[codes], [distinct[i] for i in rank]


def as_categories(values: pd.Series) -> pd.Categorical:
    """Categories whose levels are plain text or numbers, so that a file can hold them."""
    codes, labels = as_labels(values)
    ordered = bool(getattr(values.dtype, "ordered", False))
    if ordered:  # A comparison may name a level that no row has.
        every = values.cat.categories
        codes = np.append(every.get_indexer(pd.Index(labels, dtype=object)), -1)[codes]
        labels = every.tolist()
    merged, levels = pd.factorize(np.array([_level(label) for label in labels], dtype=object))
    categories = pd.Index(levels, dtype=object)
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], categories, ordered)


def as_covariate(values: pd.Series) -> np.ndarray | pd.Categorical:
    """Numbers where the column holds numbers, and categories where it holds text."""
    if _is_number_type(values):
        return as_numbers(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return as_categories(values)
    codes, distinct = _factorise(values)
    if not any(isinstance(value, str | bytes) for value in distinct):
        return as_numbers(values)
    parsed = _parse(distinct)
    numeric = ~np.isnan(parsed)
    remedy = f"If the values are codes, make the column categorical or write C({values.name})."
    if numeric.all() and len(distinct) > _FEW_CODES:
        raise DataError(
            f"Column {values.name!r} holds numbers stored as text, such as {distinct[0]!r}. "
            f"Convert it with pandas.to_numeric. {remedy}"
        )
    figures = sum(_FIGURE.fullmatch(str(value)) is not None for value in distinct)
    if figures > _FEW_CODES or numeric[codes[codes >= 0]].mean() > 0.5:
        remedy = f"Correct them, or mark them as missing. {remedy}"
        _refuse_text(values, codes, distinct, parsed, remedy)
    return as_categories(values)


def look_alike(labels: list[Any]) -> list[Any]:
    """The labels that differ from another only in type, case, spacing or Unicode form."""
    if all(type(label) in (int, float) for label in labels):
        return []
    keys = [_likeness(label) for label in labels]
    times = collections.Counter(keys)
    return [label for label, key in zip(labels, keys, strict=True) if times[key] > 1]


def label_notes(name: object, labels: list[Any], what: str) -> list[str]:
    """Notes on labels of clusters or groups that may have been split or merged by accident."""
    if alike := look_alike(labels):
        return [
            f"{name!r} has labels that look alike: {listing(alike)}. Each is its own {what}. "
            "If they are slips of typing, correct them."
        ]
    if any(
        type(label) is float and 2**53 <= abs(label) < np.inf for label in labels[:1] + labels[-1:]
    ):
        return [
            f"{name!r} holds long identifiers as floating-point numbers, so different {what}s may "
            "have merged. Read the column as text or as whole numbers."
        ]
    return []


def _likeness(label: Any) -> str:
    text = " ".join(unicodedata.normalize("NFKC", str(_level(label))).casefold().split())
    text = re.sub(r"[\u200b-\u200d\u2060\ufeff]", "", text).rstrip(".")
    return re.sub(r"^(-?)0*(\d+)(\.0*)?$", r"\1\2", text)


def _is_number_type(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf"


def _factorise(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {values.name!r} holds lists or other nested values. "
            "Give one number or label for each row."
        ) from None
    distinct = found.tolist()
    real = np.array([not _is_missing(value) for value in distinct], bool)
    recode = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)
    return recode[codes], [value for value, keep in zip(distinct, real, strict=True) if keep]


def _is_missing(value: Any) -> bool:
    return value.strip() in _MISSING_TEXT if isinstance(value, str) else bool(value != value)


def _parse(distinct: list[Any]) -> np.ndarray:
    def number(value: Any) -> float:
        if isinstance(value, bool | decimal.Decimal | np.bool_ | np.timedelta64):
            return float(cast(Any, value))
        if isinstance(value, numbers.Real):
            return as_real(value)
        try:
            return float(value) if isinstance(value, str) and "_" not in value else np.nan
        except ValueError:
            return np.nan

    return np.array([number(value) for value in distinct], np.float64)


def _refuse_text(
    values: pd.Series, codes: np.ndarray, distinct: list[Any], parsed: np.ndarray, remedy: str
) -> None:
    stray = np.flatnonzero(np.append(np.isnan(parsed), False)[codes])
    if len(stray) == 0:
        return
    examples = [distinct[i] for i in np.flatnonzero(np.isnan(parsed))[:3]]
    if hasattr(examples[0], "year") or hasattr(examples[0], "total_seconds"):
        remedy = "Convert dates and times to a number, such as days since a start."
    elif all(map(looks_like_a_date, examples)):
        remedy = conversion_advice(values.name, examples[0])
        if is_date(examples[0]):
            remedy = "They look like dates. Convert them to a number, such as days since a start."
    raise DataError(
        f"Column {values.name!r} should hold numbers, but has other values in "
        f"{plural(len(stray), 'row')}, such as {listing(examples)} "
        f"(first in row {stray[0]}, counting from 0). {remedy}"
    )


def _level(label: Any) -> Level:
    if isinstance(label, bool | np.bool_ | numbers.Integral):
        return int(label)
    if isinstance(label, numbers.Real | decimal.Decimal):
        return int(cast(Any, label)) if float(label).is_integer() else float(label)
    return str(label)


def _sort_key(label: Any) -> tuple[bool, Level]:
    level = _level(label)
    return isinstance(level, str), level


# Dates as scores and cutoffs, counted in days from 1970.


_ISO = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[-+]\d\d:?\d\d)?)?\s*")


class Days(NamedTuple):
    """A column of dates or durations as numbers, with NaN where one is missing."""

    values: np.ndarray
    is_date: bool
    zone: datetime.tzinfo | None


def is_date(value: Any) -> bool:
    """Whether this is a date, or text that spells one with the year first."""
    if isinstance(value, str):
        return _ISO.fullmatch(value) is not None
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def as_times(values: pd.Series) -> pd.Series | None:
    """A column in pandas' own type for dates or for durations. None unless it holds either."""
    if values.dtype.kind in "biuf":
        return None
    present = values.dropna()
    first = present.iloc[0] if len(present) else None
    try:
        if isinstance(first, datetime.timedelta):
            return pd.Series(pd.to_timedelta(values).to_numpy())
        if not is_date(first):
            return None
        if isinstance(first, pd.Period):
            values = pd.Series(pd.PeriodIndex(values).to_timestamp())
        stored = values if values.dtype.kind == "M" else values.astype(object)
        return pd.Series(pd.DatetimeIndex(pd.to_datetime(stored, format="ISO8601")))
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(
            f"Column {values.name!r} starts with a date but cannot be read as dates "
            f"({str(error).splitlines()[0]}). Convert it with pandas.to_datetime."
        ) from None


def as_days(values: pd.Series) -> Days | None:
    """A column of dates or durations, counted in days. None for any other column."""
    times = as_times(values)
    if times is None:
        return None
    zone = getattr(times.dtype, "tz", None)
    instants = times if zone is None else times.dt.tz_convert(None)
    return Days(count_days(instants.to_numpy()), times.dtype.kind == "M", zone)


def conversion_advice(name: object, example: str) -> str:
    """How to turn a column of text such as 25.03.2019 into dates."""
    call = f"pandas.to_datetime(data[{name!r}]"
    if re.match(r"\s*\d\d?[./-]\d\d?[./-]", example):
        return (
            f"They look like dates. Convert them with {call}, dayfirst=True), or with "
            "dayfirst=False if the month comes first."
        )
    return f"They look like dates. Convert them with {call}, format='mixed')."


def day_of(value: Any, zone: datetime.tzinfo | None) -> float:
    """One date. Without a zone of its own it is read on the score's clock."""
    try:
        time = value.to_timestamp() if isinstance(value, pd.Period) else pd.Timestamp(value)
        if time.tz is not None and zone is None:
            raise ValueError("it has a time zone and the score has none")
        if zone is not None:
            time = (time.tz_localize(zone) if time.tz is None else time).tz_convert(None)
    except ValueError as error:
        raise DataError(f"The cutoff {value} cannot be used: {error}. Correct it.") from None
    return float(count_days(np.array([time.to_datetime64()]))[0])


def zone_named(name: str) -> datetime.tzinfo:
    """The zone that any library's spelling names, looked up only in the standard database."""
    if found := re.fullmatch(r"UTC([-+])(\d\d):(\d\d)", name):
        minutes = int(found[1] + "1") * (60 * int(found[2]) + int(found[3]))
        return datetime.timezone(datetime.timedelta(minutes=minutes))
    if found := re.fullmatch(r"(?:pytz.FixedOffset\(|(tzoffset\(.*, ))(-?\d+)\)", name):
        return datetime.timezone(
            datetime.timedelta(seconds=int(found[2]) * (1 if found[1] else 60))
        )
    key = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", name)
    try:
        return datetime.UTC if key == "UTC" else zoneinfo.ZoneInfo(key)
    except (KeyError, OSError, ValueError):
        return datetime.UTC

"""Dates as scores and cutoffs, counted in days from 1970."""

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .._formulas.kinds import count_days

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
    """In pandas' own type for dates or for durations. None unless the column holds either."""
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
    """None unless the column holds dates or durations."""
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

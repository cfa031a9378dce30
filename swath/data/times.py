"""Times in any calendar or zone: as a numeric axis, in another column's terms, and for files."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import pyarrow as pa

from swath.data.checks import numbers, refuse_rows
from swath.errors import DataWarning, warn

_EPOCH = "1970-01-01"
# These number the days as NumPy does, and name them alike since 1582.
_REAL_CALENDARS = ("standard", "proleptic_gregorian")
_ISO = re.compile(r"(-?\d+)-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d{1,6})\d*)?)?)?")


def first_value(column: pd.Series) -> Any:
    """The first value that is not missing, or None."""
    return next((value for value in column if not pd.isna(value)), None)


def is_dates(column: pd.Series) -> bool:
    """Whether a column holds dates, as datetimes or as text, and not numbers."""
    if column.dtype.kind in "biufmM":
        return column.dtype.kind == "M"
    first = pd.Series([first_value(column)], dtype=object)
    is_duration = isinstance(first[0], datetime.timedelta)
    return not is_duration and bool(pd.to_numeric(first.astype(str), errors="coerce").isna().all())


def holds_times(column: pd.Series) -> bool:
    """Whether a column holds dates or times of any type but text."""
    if column.dtype.kind in "biufm":
        return False
    return isinstance(first_value(column), datetime.date | cftime.datetime | pd.Period)


def calendar_of(column: pd.Series) -> str | None:
    """The calendar of a column of `cftime` dates, and None for any other column."""
    return getattr(first_value(column), "calendar", None) if column.dtype.kind == "O" else None


def calendar_date(parts: list[int], calendar: str) -> Any:
    """A date from its year, month and so on, of the class that xarray uses for the calendar."""
    date_class: Any = type(cftime.num2date(0, f"days since {_EPOCH}", calendar))
    return date_class(*parts)


def zone_of(column: pd.Series) -> str | None:
    """The name of a column's time zone, whichever library made it."""
    zone = getattr(first_value(column), "tzinfo", None) if column.dtype.kind in "MO" else None
    try:
        return pa.timestamp("us", zone).tz
    except (ValueError, TypeError, pa.ArrowException):  # it has no name, as the machine's own
        return "UTC"


def time_label(value: Any) -> str:
    """A date in ISO form, without a time of midnight. Anything else is given as text."""
    is_date = isinstance(value, datetime.date | cftime.datetime)
    return value.isoformat().removesuffix("T00:00:00") if is_date else str(value)


def as_datetimes(column: pd.Series) -> pd.Series:
    """Real dates of any type, or ISO text, as `datetime64` in their zone. The rest are NaT."""
    if isinstance(column.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return column
    codes, distinct = pd.factorize(column)
    labels = [time_label(getattr(value, "start_time", value)) for value in distinct]
    times = pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce")
    times = times.tz_convert(zone_of(column))
    return pd.Series(times.take(codes, allow_fill=True, fill_value=pd.NaT), column.index)


def time_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Numbers as they are, durations in days, and dates in days since 1970 (UTC)."""
    column = frame[name]
    if column.dtype.kind == "m" or isinstance(first_value(column), datetime.timedelta):
        return (pd.to_timedelta(column) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if not is_dates(column):
        values = numbers(frame, name)
        refuse_rows(frame, np.isinf(values), f"The time {name!r} is infinite", "Drop those rows.")
        return values
    if calendar := calendar_of(column):
        codes, distinct = pd.factorize(in_calendar(frame, name, calendar))
        days = cftime.date2num(list(distinct), f"days since {_EPOCH}", calendar)
        return np.append(days, np.nan)[codes]
    dates = as_datetimes(column)
    unread = (dates.isna() & column.notna()).to_numpy()
    if unread.any():
        refuse_rows(
            frame,
            unread,
            f"The time {name!r} is not a date like 2012-05-21 "
            f"(it reads {str(column[unread].iloc[0])!r})",
            "Convert it with pandas.to_datetime, saying whether the day or month comes first.",
        )
    epoch = pd.Timestamp(_EPOCH, tz="UTC" if dates.dt.tz else None)
    return ((dates - epoch) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def times_like(frame: pd.DataFrame, name: str, known: pd.Series) -> pd.Series:
    """A column of dates in the calendar and zone of `known`, so that the two can be compared.

    Between calendars a date keeps its name: 1 March is 1 March, and 30 February may be an error.
    """
    column = frame[name]
    if not is_dates(column):
        return column
    own, calendar = calendar_of(column), calendar_of(known)
    if calendar or own:
        is_real = {own or "standard", calendar or "standard"} <= set(_REAL_CALENDARS)
        return column if is_real else in_calendar(frame, name, calendar or "standard")
    zone = zone_of(known)
    if zone is None or not holds_times(column):
        return column
    times = as_datetimes(column)
    if times.dt.tz is None:
        if zone != "UTC":
            warn(
                f"The times {name!r} have no zone, and were taken as UTC, though the data's are in "
                f"{zone}. If they are local times, mark them with .dt.tz_localize({zone!r}).",
                DataWarning,
            )
        times = times.dt.tz_localize("UTC")
    return times.dt.tz_convert(zone)


def in_calendar(frame: pd.DataFrame, name: str, calendar: str) -> pd.Series:
    """The dates of the same names in a calendar."""

    def convert(value: Any) -> Any:
        if getattr(value, "calendar", None) == calendar:
            return value
        parts = _ISO.fullmatch(time_label(value))
        try:
            *whole, fraction = parts.groups("0")  # type: ignore[union-attr]
            return calendar_date([*map(int, [*whole, fraction.ljust(6, "0")])], calendar)
        except (ValueError, AttributeError):
            return None

    column = frame[name]
    # Dates of two calendars cannot be compared, so they are told apart by their identity.
    keys = column.map(id) if calendar_of(column) else column
    first = ~keys.duplicated().to_numpy()
    dates = np.array([convert(value) for value in column[first]], dtype=object)
    converted = pd.Series(dates[pd.factorize(keys, use_na_sentinel=False)[0]], column.index, object)
    absent = (converted.isna() & column.notna()).to_numpy()
    if absent.any():
        example = time_label(column[absent].iloc[0])
        problem = f"The time {name!r} is no date of the data's {calendar} calendar ({example})"
        refuse_rows(frame, absent, problem, "Drop those rows, or use xarray's convert_calendar.")
    return converted

"""Dates in their usual spellings, with no silent guess between day and month."""

from __future__ import annotations

import re

import pandas as pd

from swath.data.names import fold
from swath.data.readers.cells import MISSING_VALUES, glance
from swath.data.times import first_value, in_calendar
from swath.errors import DataWarning, warn

_CALENDARS = ("noleap", "all_leap", "360_day", "julian", "standard", "proleptic_gregorian")
_CLOCK = r"(?:(?:,? +|t)\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_YEAR_LAST = r"(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d{4}|\d\d)"
_UNAMBIGUOUS = (
    rf"\d{{4}}[-/.](?:\d{{1,2}}|{_MONTH})[-/.]\d{{1,2}}"
    rf"|{_DAY}[-/. ]*{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH} {_DAY},? \d{{4}}"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_ANY_DATE = rf"(?:{_YEAR_LAST}|{_WEEKDAY}(?:{_UNAMBIGUOUS})){_CLOCK}"
# A lenient parser would exchange day and month to rescue such a date.
_BAD_MONTH = r"\d{4}[-/.](?:1[3-9]|[2-9]\d)"
_ORDER_CURE = "dayfirst=True or dayfirst=False (--day-first or --month-first)"


def naive_utc(times: pd.Series) -> pd.Series:
    """Return times in UTC without a zone, as NetCDF and NumPy hold them."""
    if times.dtype == "datetime64[us]":
        return times
    return pd.to_datetime(times, utc=True).dt.tz_localize(None).dt.as_unit("us")


def to_dates(name: str, text: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    """Return the column as times, or None if most of it is something else."""
    first = glance(text)
    if sum(re.fullmatch(_ANY_DATE, cell) is not None for cell in first) <= len(first) / 2:
        return None
    lower = text.dropna().str.lower()
    lower = lower[~lower.isin(MISSING_VALUES)]
    distinct = lower.drop_duplicates()
    spelled = _year_first(name, distinct, dayfirst).str.upper()
    times = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    rest = times.isna() & distinct.str.fullmatch(_ANY_DATE) & ~spelled.str.match(_BAD_MONTH)
    if rest.any():
        others = pd.to_datetime(spelled[rest], format="mixed", errors="coerce", utc=True)
        times = times.fillna(others.dt.as_unit("us"))
    if times.hasnans:
        row = times.isna().idxmax()
        raise ValueError(
            f"Column {name!r} holds dates, but data row {row + 1} has {text[row]!r}, which is not "
            f"one. Correct it, mark it with missing= (--missing), or set {_ORDER_CURE}."
        )
    return lower.map(naive_utc(times).set_axis(distinct)).reindex(text.index)


def stated_calendar(frame: pd.DataFrame) -> str | None:
    """Return the model calendar that a column `calendar` names, as `swath.write` gives one."""
    named = frame["calendar"].dropna().unique() if "calendar" in frame else []
    return str(named[0]) if len(named) == 1 and named[0] in _CALENDARS else None


def to_calendar(name: str, column: pd.Series, calendar: str) -> pd.Series | None:
    """Return a column of ISO dates in a calendar, or None if it holds something else."""
    is_iso = re.match(r"-?\d{4,}-\d\d-\d\d", str(first_value(column)))
    return in_calendar(column.to_frame(name), name, calendar) if is_iso else None


def dates_from_numbers(name: str, numbers: pd.Series) -> pd.Series:
    """Read 20120518 in a column called "date" as a date. Other numbers stay as they are."""
    if fold(name) not in ("date", "datetime", "datum"):
        return numbers
    known = numbers.dropna()
    if len(known) and known.between(18000101, 22001231).all() and (known % 1 == 0).all():
        times = pd.to_datetime(known.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        return numbers if times.hasnans else naive_utc(times).reindex(numbers.index)
    if len(known) and known.between(20_000, 70_000).all():
        warn(
            f"Column {name!r} holds numbers such as {known.iloc[0]:g}, which look like a "
            "spreadsheet's serial dates. They were kept as numbers of days. To get dates, format "
            "the column as dates before saving.",
            DataWarning,
        )
    return numbers


def _year_first(name: str, distinct: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Rewrite dates such as 18/05/2012 as 2012-05-18, all in one order of day and month."""
    parts = distinct.str.extract(f"^{_YEAR_LAST}({_CLOCK})$").dropna(subset=[0])
    if parts.empty:
        return distinct
    first, mark, second, year, clock = (parts[i].fillna("") for i in range(5))
    if dayfirst is None:
        dayfirst = _day_comes_first(name, distinct, first.astype(int), second.astype(int), mark)
    short = year.str.len() == 2
    if short.any():
        year = year.mask(short, year.lt("69").map({True: "20", False: "19"}) + year)
        row = short.idxmax()
        warn(
            f"Column {name!r} has two-digit years: {distinct[row]!r} was read as in {year[row]}. "
            "If that is wrong, save the dates as 2012-05-18.",
            DataWarning,
        )
    day, month = (first, second) if dayfirst else (second, first)
    rewritten = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + clock
    return rewritten.reindex(distinct.index).fillna(distinct)


def _day_comes_first(
    name: str, written: pd.Series, first: pd.Series, second: pd.Series, mark: pd.Series
) -> bool:
    day_first, month_first = first > 12, second > 12
    if day_first.any() and month_first.any():
        raise ValueError(
            f"Column {name!r} mixes day-first dates ({written[day_first.idxmax()]!r}) with "
            f"month-first ones ({written[month_first.idxmax()]!r}). Write them all one way."
        )
    if day_first.any() or month_first.any():
        return bool(day_first.any())
    # No country that writes dates with dots puts the month first.
    if (mark == ".").all() or (first == second).all():
        return True
    raise ValueError(
        f"The dates in column {name!r} are ambiguous: {written[(first != second).idxmax()]!r} "
        f"could have the day or the month first. Say which with {_ORDER_CURE}."
    )

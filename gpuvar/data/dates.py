"""Dates and durations as people write them."""

import re
from datetime import datetime, timedelta

import pandas as pd

from gpuvar.data.numbers import is_number
from gpuvar.data.values import in_utc

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
FIRST_YEAR = 1969
"""Where the hundred years that two digits can stand for begin, by the POSIX rule."""

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d{2})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:[t:]|,? )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _TIME, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d{1,2})(?P=mark)(?P<day>\d{1,2})",
        rf"(?P<first>\d{{1,2}})(?P<mark>[-/])(?P<then>\d{{1,2}})(?P=mark){_YEAR}",
        # With points the day always leads. Short forms such as 1.2.10 are version numbers.
        r"(?P<day>\d{1,2})\. ?(?P<month>\d{1,2})\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"{_DAY}[-/ ]{_MONTH_NAME}[-/, ]+{_YEAR}",
        rf"{_MONTH_NAME} {_DAY},? {_YEAR}",
        rf"(?P<day>\d{{1,2}})(?P<month>[a-z]{{3}}){_YEAR}",  # Stata and SAS
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
    )
]
# A month, a quarter or a week stands for its first day.
_RECENT_YEAR = r"(?P<year>(?:19|20)\d\d)"
_SPELLINGS += [
    re.compile(period, re.IGNORECASE | re.ASCII)
    for period in (
        rf"{_RECENT_YEAR}-(?P<month>0[1-9]|1[0-2])",
        rf"{_RECENT_YEAR}[- ]?m(?P<month>\d\d?)",
        rf"{_RECENT_YEAR}[-/ ]{_MONTH_NAME}",
        rf"(?P<month>\d\d?)/{_RECENT_YEAR}",
        rf"{_MONTH_NAME}(?:[-/]|,? )?{_RECENT_YEAR}",
        r"(?P<month>[a-z]{3,9})[-/](?P<year>\d\d)",  # Excel's Jan-20
        rf"{_RECENT_YEAR}[-/ ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]{_RECENT_YEAR}",
        rf"(?P<quarter>[1-4])q[- ]?{_RECENT_YEAR}",
        rf"{_RECENT_YEAR}[- ]?w(?P<week>\d\d?)",
    )
]
LEADING_WORD = rf"(?:{'|'.join(name[:3] for name in _MONTH_NAMES.split())})[a-z]*[-/.]?\d|q[1-4]"
"""How a date can start with letters and no space after them."""
_FOUR_DIGIT_YEAR = re.compile(r"(?:19|20)\d\d")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DURATION = re.compile(
    r"(?=.)(?:(?P<days>-?\d{1,5}) days?,? ?\+?)?"
    r"(?:(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?))?"
)


def parse_date(text: str, order: str, first_year: int | None = None) -> datetime | None:
    """The moment in a tidied cell, in UTC if it names an offset; None if it holds no date."""
    try:
        moment = _parse_iso(text) or _parse_spelled(text, order, first_year or FIRST_YEAR)
        return moment and in_utc(moment)
    except (ValueError, OverflowError):
        return None


def is_iso_date(text: str) -> bool:
    return _ISO_DATE.match(text) is not None


def _parse_iso(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text) if is_iso_date(text) else None
    except ValueError:
        return None


def has_two_digit_year(text: str) -> bool:
    found = None if _FOUR_DIGIT_YEAR.search(text) else _match(text)
    return found is not None and len(found["year"]) == 2


def _match(text: str) -> re.Match[str] | None:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            return found
    return None


def _parse_spelled(text: str, order: str, first_year: int) -> datetime | None:
    # dateutil is not used: it swaps day and month, cell by cell, whenever that gives a date.
    found = _match(text)
    if found is None:
        return None
    parts = {name: value.lower() for name, value in found.groupdict().items() if value}
    if "first" in parts:
        step = 1 if order == DAY_FIRST else -1
        parts["day"], parts["month"] = (parts["first"], parts["then"])[::step]
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year = first_year + (year - first_year) % 100
    if "quarter" in parts:
        return datetime(year, 3 * int(parts["quarter"]) - 2, 1)
    if "week" in parts:
        return datetime.fromisocalendar(year, int(parts["week"]), 1)
    month = _MONTHS.get(parts["month"]) or int(parts["month"])
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    moment = datetime(year, month, int(parts.get("day", 1)), hour, int(parts.get("minute", 0)))
    moment += timedelta(seconds=float(parts.get("second", "0").replace(",", ".")))
    if "offset" in parts:
        zone = datetime.fromisoformat(f"2000-01-01T00:00{parts['offset']}").tzinfo
        moment = moment.replace(tzinfo=zone)
    return moment


def parse_duration(text: str) -> timedelta | None:
    """The length of "01:30:00", "3 days" or "3 days 01:30:00"; None for anything else."""
    found = _DURATION.fullmatch(text)
    if found is None:
        return None
    return timedelta(**{unit: float(count) for unit, count in found.groupdict("0").items()})


def parse_pandas_duration(text: str) -> timedelta | None:
    """The length of "PT2S" or "90 min". A bare number has none, though pandas would give it one."""
    try:
        return None if is_number(text) else pd.Timedelta(text).to_pytimedelta()
    except (ValueError, OverflowError, AttributeError):
        return None

"""Single cells: their plain Python form, and what a piece of text stands for."""

import math
import re
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Literal, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd

Kind: TypeAlias = Literal["number", "boolean", "date", "duration", "category"]
Level: TypeAlias = str | bool | int | float | datetime | timedelta
"""A distinct value in a form that no frame library owns. Dates are in UTC, without a zone."""

EPOCH = datetime(1970, 1, 1)

# These mean "missing" among numbers and dates only: among words, "NA" may be Namibia.
_MISSING_MARKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none"})
_TRUTH_WORDS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_ISO_DAY = re.compile(r"\d{4}-\d{2}-\d{2}")
_DECORATED_NUMBER = re.compile(
    r"[-+]?[$€£]?\s?(\d{1,3}([,.'\s]\d{3})+|\d+)([.,]\d+)?\s?[%$€£]?",
)


def plain(value: object, subject: str) -> Level:
    """`value`, which is not missing, as a `Level`."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # Before integers, which NumPy's durations inherit from.
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value).to_pytimedelta()
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Real | Decimal):
        return float(value)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, pd.Timestamp):
        value = value.to_pydatetime(warn=False)
    if isinstance(value, datetime):
        return _in_utc(value)
    if isinstance(value, date):
        return datetime.combine(value, time())
    if isinstance(value, time):
        return datetime.combine(EPOCH, value, tzinfo=None) - EPOCH
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, pd.Interval | pd.Period | UUID):
        return str(value)
    if isinstance(value, complex | np.complexfloating):
        raise complex_error(subject)
    raise cell_type_error(subject, type(value).__name__)


def complex_error(subject: str) -> ValueError:
    return ValueError(f"Complex data not supported: {subject} holds complex numbers.")


def cell_type_error(subject: str, found: object) -> TypeError:
    return TypeError(
        f"{subject} holds values of type {found}, but each cell of this argument must be "
        "a string, a number, a boolean, a date or a duration."
    )


def measure(level: Level) -> tuple[Kind, float]:
    """The kind of quantity that `level` is or spells, and its size; a word is ("category", NaN)."""
    if isinstance(level, str):
        return _measure_text(level.strip())
    if isinstance(level, datetime):
        return "date", _seconds(level - EPOCH)
    if isinstance(level, timedelta):
        return "duration", _seconds(level)
    return "boolean" if isinstance(level, bool) else "number", float(level)


def is_missing_mark(level: Level) -> bool:
    return isinstance(level, str) and level.strip().lower() in _MISSING_MARKS


def is_decorated_number(level: Level) -> bool:
    """Whether `level` is like "1,200" or "$3.50": a number, but one that depends on the locale."""
    return isinstance(level, str) and _DECORATED_NUMBER.fullmatch(level.strip()) is not None


def sort_key(level: Level) -> tuple[str, Level]:
    """Orders levels of mixed types."""
    return "" if isinstance(level, int | float) else type(level).__name__, level


def _measure_text(text: str) -> tuple[Kind, float]:
    lowered = text.lower()
    if _NUMBER.fullmatch(lowered):
        return "number", float(lowered)
    if lowered in _TRUTH_WORDS:
        return "boolean", _TRUTH_WORDS[lowered]
    if _ISO_DAY.match(text):
        try:
            return measure(_in_utc(datetime.fromisoformat(text)))
        except (ValueError, OverflowError):
            pass
    return "category", math.nan


def _in_utc(moment: datetime) -> datetime:
    return moment if moment.tzinfo is None else moment.astimezone(UTC).replace(tzinfo=None)


def _seconds(span: timedelta) -> float:
    # Whole seconds plus a fraction, as for typed columns, so that both round alike.
    return span.days * 86_400 + span.seconds + span.microseconds / 1e6

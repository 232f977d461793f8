"""Single cells, in a plain Python form."""

import unicodedata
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
_LONGEST_NORMALIZED = 1000  # Python takes quadratic time to order a run of accents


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
        return in_utc(value)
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


def kind_of_value(level: Level) -> Kind:
    """The kind that the type of `level` gives it, whatever its text may spell."""
    if isinstance(level, (int, float)):
        return "boolean" if isinstance(level, bool) else "number"
    if isinstance(level, str):
        return "category"
    return "date" if isinstance(level, datetime) else "duration"


def size_of(level: Level) -> float:
    """A quantity as a number: dates in seconds since 1970, and durations in seconds."""
    if isinstance(level, datetime):
        level = level - EPOCH
    if isinstance(level, timedelta):
        # Whole seconds plus a fraction, as for typed columns, so that both round alike.
        return level.days * 86_400 + level.seconds + level.microseconds / 1e6
    return float(level)


def tidy(text: str) -> str:
    """Remove differences that a reader cannot see: padding, odd spaces, split accents."""
    if not text.isascii():
        if len(text) <= _LONGEST_NORMALIZED:
            text = unicodedata.normalize("NFC", text)
        text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    return " ".join(text.split())


def sort_key(level: Level) -> tuple[str, Level]:
    """Orders levels of mixed types."""
    return "" if isinstance(level, int | float) else type(level).__name__, level


def in_utc(moment: datetime) -> datetime:
    return moment if moment.tzinfo is None else moment.astimezone(UTC).replace(tzinfo=None)

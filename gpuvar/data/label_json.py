"""Single labels as JSON. A type that JSON lacks becomes {tag: plain data}."""

import math
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_MICROSECOND = timedelta(microseconds=1)


def to_json(label: Any, foreign: set[str]) -> Any:
    """A label whose class only its own code could rebuild becomes text, and joins `foreign`."""
    match label:
        case _ if label is pd.NA:
            return {"missing": "NA"}
        case _ if label is pd.NaT:
            return {"missing": "NaT"}
        case np.datetime64():
            return to_json(pd.Timestamp(label), foreign)
        case np.timedelta64():
            return to_json(pd.Timedelta(label), foreign)
        case np.bool_() | np.integer():
            return label.item()
        case None | bool() | int() | str():
            return label
        case float() | np.floating():
            return float(label) if math.isfinite(label) else {"float": str(float(label))}
        case bytes():
            return {"bytes": label.hex()}
        case tuple():
            return {"tuple": [to_json(part, foreign) for part in label]}
        case datetime():
            tag = "timestamp" if isinstance(label, pd.Timestamp) else "datetime"
            return {tag: [label.isoformat(), zone_to_json(label.tzinfo)]}
        case date():
            return {"date": label.isoformat()}
        case time():
            return {"time": label.isoformat()}
        case pd.Timedelta():
            return {"duration": [int(label.asm8.astype(np.int64)), label.unit]}
        case timedelta():
            return {"microseconds": label // _MICROSECOND}
        case pd.Period():
            return {"period": [label.ordinal, label.freqstr]}
        case pd.Interval():
            ends = [to_json(end, foreign) for end in (label.left, label.right)]
            return {"interval": [*ends, label.closed]}
        case Decimal():
            return {"decimal": str(label)}
        case Fraction():
            return {"fraction": [label.numerator, label.denominator]}
        case UUID():
            return {"uuid": str(label)}
    foreign.add(type(label).__name__)
    return str(label)


def level_to_json(level: Any) -> Any:
    """A category's value. The format has older tags for two of its types."""
    if isinstance(level, datetime):
        return {"date": level.isoformat()}
    if isinstance(level, float) and math.isinf(level):
        return {"infinity": 1 if level > 0 else -1}
    return to_json(level, set())


def from_json(item: Any) -> Any:
    match item:
        case None | bool() | int() | float() | str():
            return item
        case {"missing": "NA"}:
            return pd.NA
        case {"missing": "NaT"}:
            return pd.NaT
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"bytes": str(digits)}:
            return bytes.fromhex(digits)
        case {"tuple": list(parts)}:
            return tuple(map(from_json, parts))
        case {"timestamp": [str(text), zone]}:
            stamp = pd.Timestamp(text)
            return stamp if zone is None else stamp.tz_convert(zone_from_json(zone))
        case {"datetime": [str(text), zone]}:
            moment = datetime.fromisoformat(text)
            return moment if zone is None else moment.astimezone(zone_from_json(zone))
        case {"infinity": 1 | -1 as sign}:
            return sign * math.inf
        case {"date": str(text)}:
            return (datetime if "T" in text else date).fromisoformat(text)
        case {"time": str(text)}:
            return time.fromisoformat(text)
        case {"duration": [int(count), "s" | "ms" | "us" | "ns" as unit]}:
            return pd.Timedelta(np.timedelta64(count, unit))
        case {"microseconds": int(count)}:
            return count * _MICROSECOND
        case {"period": [int(ordinal), str(frequency)]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"interval": [left, right, str(closed)]}:
            return pd.Interval(from_json(left), from_json(right), closed)
        case {"decimal": str(text)}:
            return Decimal(text)
        case {"fraction": [int(numerator), int(denominator)]}:
            return Fraction(numerator, denominator)
        case {"uuid": str(text)}:
            return UUID(text)
    raise ValueError(f"{item!r:.60} is not a label")


def zone_to_json(zone: tzinfo | None) -> str | int | None:
    """An IANA name, or seconds east of UTC. A zone that has neither becomes UTC."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or int((zone.utcoffset(None) or timedelta()).total_seconds())


def zone_from_json(zone: Any) -> tzinfo:
    if not isinstance(zone, str):
        return timezone(timedelta(seconds=zone))
    try:
        # Not pandas' own parser, which opens any path that follows "dateutil/".
        return ZoneInfo(zone)
    except (OSError, KeyError, ValueError):
        raise ValueError(f"the time zone {zone!r:.60} is unknown on this machine") from None

"""Decide from its values what a column holds, whether it comes from a frame or a file."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from gpuvar.data.currencies import currency_of
from gpuvar.data.dates import LEADING_WORD, is_iso_date, parse_date, parse_duration
from gpuvar.data.numbers import is_number, parse_plain_number, unit_of
from gpuvar.data.spelling import PLAIN, STYLES, TRUTH_WORDS, Spelling
from gpuvar.data.values import Kind, Level, kind_of_value, tidy

_QUANTITIES: tuple[Kind, ...] = ("number", "date", "duration")
# Spares most words the parsers: only a date, a currency or "inf" leads with letters.
_MAY_BE_QUANTITY = re.compile(rf"[^a-z]|inf|[a-z]{{3,9}}[.,]? .*\d|{LEADING_WORD}", re.IGNORECASE)


def infer_kind(
    rows: Mapping[Any, int], spelling: Spelling, typed: Mapping[Kind, int] | None = None
) -> Kind:
    """The kind of most rows, given the `rows` of each value and any whose type settles theirs.

    A few stray words do not make a column text: reading it as numbers then reports them, where
    reading it as categories would lose the order of its values without a word.
    """
    kinds = {level: _kind_of(level) for level in rows if not spelling.is_missing(level)}
    tally = +Counter(typed)
    for level, kind in kinds.items():
        tally[kind] += rows[level]
    if set(tally) == {"boolean"}:
        return "boolean"
    if not tally or (set(tally) == {"number", "boolean"} and not spelling.from_file):
        return "number"
    # A file has no types to go by, and a placeholder word may fill most of its rows.
    tallies = [tally, Counter(kinds.values())] if spelling.from_file else [tally]
    for kind in _QUANTITIES:
        if any(2 * counts[kind] > counts.total() for counts in tallies):
            return kind
    if spelling.from_file:
        units = Counter(filter(None, map(unit_of, map(str, kinds))))
        if max(units.values(), default=0) > max(2, len(kinds) / 2):
            return "number"  # "12 kg", "13 kg", ...: to be reported, likewise
    return "category"


def measure(level: Level) -> tuple[Kind, float]:
    """The kind of quantity that `level` plainly is, and its size; a word is ("category", NaN)."""
    kind = _kind_of(level)
    size = None if kind == "category" else PLAIN.read(level, kind)
    return ("category", math.nan) if size is None else (kind, size)


def _kind_of(level: Level) -> Kind:
    """What `level` is, or stands for in some spelling."""
    if not isinstance(level, str):
        return kind_of_value(level)
    if parse_plain_number(level) is not None:
        return "number"
    text = tidy(level)
    if not _MAY_BE_QUANTITY.match(text) and not currency_of(text):
        return "boolean" if text.lower() in TRUTH_WORDS else "category"
    if not is_iso_date(text) and is_number(text):
        return "number"
    if any(parse_date(text, order) for order in STYLES["date"]):
        return "date"
    return "category" if parse_duration(text) is None else "duration"

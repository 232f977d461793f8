"""How a column writes its values as text, and what a cell therefore stands for."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from gpuvar.arrays import Array, namespace
from gpuvar.data.currencies import currency_of
from gpuvar.data.dates import (
    DAY_FIRST,
    MONTH_FIRST,
    has_two_digit_year,
    is_iso_date,
    parse_date,
    parse_duration,
    parse_pandas_duration,
)
from gpuvar.data.numbers import has_percent_sign, is_number, parse_number, parse_plain_number
from gpuvar.data.values import Kind, Level, kind_of_value, size_of, tidy

STYLES: dict[Kind, tuple[str, str]] = {"number": (".", ","), "date": (DAY_FIRST, MONTH_FIRST)}
"""The kinds that can be written two ways, so that 1,234 and 01/02/2024 each have two readings."""

_MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
# A frame's "NA" may be Namibia, as it has its own nulls. "None" or "-" can be a category even in
# a file, but never a number or a date.
_FRAME_MISSING = {"category": frozenset({""}), "quantity": _MISSING_WORDS | {"none"}}
# What a spreadsheet writes where a formula failed, in English, German, French and Spanish. In a
# workbook such a cell has no value.
_FAILED_FORMULAS = {
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"),
    *("#wert!", "#bezug!", "#zahl!", "#nv", "#valeur!", "#nom?", "#nombre!"),
    *("#¡div/0!", "#¡valor!", "#¡ref!", "#¡num!", "#¿nombre?", "#n/d"),
}
_FILE_WORDS = _MISSING_WORDS | _FAILED_FORMULAS | {"\\n"}
FILE_MISSING = {
    "category": _FILE_WORDS,
    "quantity": _FILE_WORDS | {"none", "n.a.", "-nan", "-", "--", "\N{EM DASH}", "?", "."},
}
TRUTH_WORDS = {"true": True, "false": False}
YES_OR_NO = TRUTH_WORDS | {"t": True, "yes": True, "y": True, "f": False, "no": False, "n": False}
ENOUGH_VOTES = 20
IN_DOUBT = "in doubt"
_ZERO_PADDED = re.compile(r"0\d")


@dataclass(frozen=True)
class Spelling:
    """How one column of a table wrote its values. None means that the table did not show.

    Attributes
    ----------
    from_file : bool
        A file has only text to say things with, so its numbers may carry thousands separators,
        currency, brackets or a percent sign, its padding means nothing, and more words mark a
        missing value. A frame has types and nulls, so its numbers are as Python writes them.
    decimal : {".", ","} or None
        The decimal mark. The other mark, a space or an apostrophe separates thousands.
    date_order : {"day-first", "month-first"} or None
    currency : str or None
        The only currency that a number may carry.
    gaps : tuple of str
        Marks for a missing value, beyond the usual ones. A number marks one however it is spelt.
        Stored models fix this name.
    first_year : int or None
        The earliest year that two digits can stand for. None means 1969.
    percent : bool or None
        True if numbers carry a percent sign, and False if some beyond ±1 do not. A bare 5 and 5%
        then cannot both be right, whereas a bare 0.05 may stand beside either.
    """

    from_file: bool = False
    decimal: str | None = None
    date_order: str | None = None
    currency: str | None = None
    gaps: tuple[str, ...] = ()
    first_year: int | None = None
    percent: bool | None = None

    def read(self, level: Level, kind: Kind) -> float | None:
        """`level` as a quantity of `kind`: NaN if it is missing, None if it is something else."""
        if isinstance(level, str):
            return self.read_text(tidy(level), kind)
        if self.is_missing(level):
            return math.nan
        found, size = kind_of_value(level), size_of(level)
        fits = found == kind or ({found, kind} == {"number", "boolean"} and size in (0, 1))
        return size if fits else None

    def read_text(self, text: str, kind: Kind) -> float | None:
        """`read`, for text that is tidy already."""
        if text.lower() in self._marks["quantity"] or text in self.gaps:
            return math.nan
        value = self._parse(text, kind)
        if value is None or (kind == "number" and self.mistakes_percent(text, size_of(value))):
            return math.nan if self._spells_missing_number(text) else None
        return self.read(value, kind) if self.gaps or kind == "boolean" else size_of(value)

    def is_missing(self, level: Level, among_categories: bool = False) -> bool:
        if not isinstance(level, str):
            return not isinstance(level, bool) and level in self._missing_numbers
        text = tidy(level)
        usual = self._marks["category" if among_categories else "quantity"]
        return text.lower() in usual or text in self.gaps or self._spells_missing_number(text)

    def mistakes_percent(self, text: str, number: float) -> bool:
        """Whether a cell is likely to be a hundred times off the column's other numbers."""
        if self.percent is None or self.percent == has_percent_sign(text):
            return False
        return not self.percent or abs(number) > 1

    def with_markers_missing(self, numbers: Array) -> Array:
        """Numbers, with NaN for a mark such as -999."""
        for mark in self._missing_numbers:
            numbers = namespace(numbers).where(numbers == mark, math.nan, numbers)
        return numbers

    def style(self, kind: Kind) -> str | None:
        """Which of `STYLES[kind]` the column uses."""
        return self.decimal if kind == "number" else self.date_order if kind == "date" else None

    def styled(self, kind: Kind, style: str | None) -> "Spelling":
        return replace(self, decimal=style) if kind == "number" else replace(self, date_order=style)

    def votes(self, kind: Kind, rows: Mapping[Any, int]) -> Counter[str]:
        """The rows that prove each style, as 0,5 and 31/01/2024 do, and those `IN_DOUBT`."""
        votes: Counter[str] = Counter()
        for text in rows if kind in STYLES else ():
            if isinstance(text, str) and not _reads_one_way(text) and not self.is_missing(text):
                fits = readings(tidy(text), kind)
                if len(set(fits.values())) > 1:
                    votes[IN_DOUBT] += rows[text]
                elif len(fits) == 1:
                    votes.update(dict.fromkeys(fits, rows[text]))
                    if votes[min(fits)] >= ENOUGH_VOTES:
                        break
        return +votes

    def with_signs_of(self, levels: Iterable[Level]) -> "Spelling":
        """This spelling, with the currency and percent sign of these numbers if it had none."""
        texts = [text for text in levels if isinstance(text, str) and text not in self.gaps]
        currency = self.currency or next(filter(None, map(currency_of, texts)), None)
        percent = self.percent
        if percent is None and any(has_percent_sign(t) and is_number(tidy(t)) for t in texts):
            percent = True
        return replace(self, currency=currency, percent=percent)

    def guessed_years(self, levels: Iterable[Level]) -> set[int]:
        """The years of the dates among `levels` whose century nothing has settled."""
        if self.first_year is not None:
            return set()
        texts = (level for level in levels if isinstance(level, str))
        short = (tidy(text) for text in texts if not is_iso_date(text))
        dates = (self._parse(text, "date") for text in short if has_two_digit_year(text))
        return {date.year for date in dates if isinstance(date, datetime)}

    @cached_property
    def _marks(self) -> dict[str, frozenset[str]]:
        return FILE_MISSING if self.from_file else _FRAME_MISSING

    @cached_property
    def _missing_numbers(self) -> frozenset[float]:
        fits = (readings(each, "number") for each in self.gaps)
        numbers = [each.get(self.decimal or ".", max(each.values())) for each in fits if each]
        with np.errstate(over="ignore"):  # a column of float32 holds -99.9 as another number
            singles = np.array(numbers, np.float32)
        return frozenset(numbers + singles[np.isfinite(singles) & (singles != 0)].tolist())

    def _spells_missing_number(self, text: str) -> bool:
        if not self._missing_numbers or _ZERO_PADDED.match(text):  # 09 is a code, and not 9
            return False
        fits = readings(text, "number")
        meanings = {fits[self.decimal]} if self.decimal in fits else set(fits.values())
        return len(meanings) == 1 and meanings <= self._missing_numbers

    def _parse(self, text: str, kind: Kind) -> Level | None:
        if kind == "boolean":
            return YES_OR_NO.get(text.lower(), parse_plain_number(text))
        if kind == "duration":
            span = parse_duration(text)
            return parse_pandas_duration(text) if span is None and not self.from_file else span
        if kind == "number" and not self.from_file:
            return TRUTH_WORDS.get(text.lower(), parse_plain_number(text))
        if self.currency and currency_of(text) not in (None, self.currency):
            return None
        style = self.style(kind)
        if style or _reads_one_way(text):
            return _parse_styled(text, kind, style or STYLES[kind][0], self.first_year)
        # With no style known, a cell counts only if it can mean one thing.
        values = set(readings(text, kind, self.first_year).values())
        return values.pop() if len(values) == 1 else None


PLAIN = Spelling()


def readings(text: str, kind: Kind, first_year: int | None = None) -> dict[str, Any]:
    """What a tidied cell means in each style that it fits."""
    values = {style: _parse_styled(text, kind, style, first_year) for style in STYLES.get(kind, ())}
    return {style: value for style, value in values.items() if value is not None}


def proved_style(votes: Counter[str]) -> str | None:
    return next((style for style, _ in votes.most_common() if style != IN_DOUBT), None)


def overrules_training(proofs: int, doubts: float) -> bool:
    """A few cells may be slips: one decides for 4 that are in doubt, two for 16, five for 100."""
    return proofs >= ENOUGH_VOTES or doubts <= 4 * proofs**2


def span_of(years: set[int]) -> str:
    return f"{min(years)} to {max(years)}" if len(years) > 1 else str(min(years))


def _reads_one_way(text: str) -> bool:
    """A quick test for the commonest cells that mean the same in either style."""
    return text.isdigit() or is_iso_date(text)


def _parse_styled(
    text: str, kind: Kind, style: str, first_year: int | None
) -> float | datetime | None:
    return parse_number(text, style) if kind == "number" else parse_date(text, style, first_year)

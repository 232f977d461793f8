"""Turn one column, chunk after chunk, into values of one kind."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gpuvar.data.currencies import currency_of
from gpuvar.data.dates import DAY_FIRST, MONTH_FIRST
from gpuvar.data.numbers import has_percent_sign, unit_of
from gpuvar.data.quantities import as_quantity, from_quantity
from gpuvar.data.series import kind_of_dtype, read_series
from gpuvar.data.spelling import FILE_MISSING, PLAIN, Spelling, proved_style, readings, span_of
from gpuvar.data.values import Kind, tidy
from gpuvar.files.swapped_dates import SwappedDates
from gpuvar.messages import quoted
from gpuvar.warn import warn

_ROWS_TO_JUDGE = 1000
_EXPECTED = {
    "number": "a number",
    "boolean": "true or false",
    "date": "a date such as 2024-01-31",
    "duration": "a duration such as 01:30:00",
}
FLAGS = {
    ".": "--decimal point",
    ",": "--decimal comma",
    DAY_FIRST: "--date-order day-first",
    MONTH_FIRST: "--date-order month-first",
}


def distinct_cells(raw: pd.Series) -> tuple[np.ndarray, list[str | float]]:
    """Each row's position among the distinct cells (-1 for none), and those cells.

    They are tidied text, apart from stored fractions, to which no decimal mark applies.
    """
    codes, distinct = pd.factorize(raw)
    cells = distinct.tolist()
    return codes, [cell if isinstance(cell, float) else tidy(str(cell)) for cell in cells]


class ColumnReader:
    """Converts the chunks of one column, and remembers its `spelling` to read them all alike.

    An open style is settled by the first chunk that shows it. If that chunk is in doubt, or goes
    against the training table, `look_ahead` gives the style that the whole file shows.
    """

    def __init__(
        self,
        source_name: str,
        name: str,
        kind: Kind,
        spelling: Spelling,
        *,
        look_ahead: Callable[[], str | None],
        trained: Spelling = PLAIN,
        levels: Sequence[Any] = (),
        inferred: bool = False,
    ) -> None:
        self.kind = kind
        self.spelling = spelling
        self.missing_words: set[str] = set()
        """Text among categories, such as "NA", that was read as missing without being asked."""
        self._source_name = source_name
        self._name = name
        self._look_ahead = look_ahead
        self._trained = trained
        self._inferred = inferred
        self._levels = {tidy(level): level for level in levels if isinstance(level, str)}
        self._guessed_years: set[int] = set()
        self._has_bare_shares = False
        self._swapped = SwappedDates()

    def warn_of_guesses(self) -> None:
        self._swapped.warn_if_likely(f"{self._source_name}, column {quoted(self._name)}")
        if self._guessed_years:
            warn(
                f"{self._source_name}, column {quoted(self._name)}: two-digit years are read as "
                f"{span_of(self._guessed_years)}. If that is wrong, give the earliest possible "
                "year, as in --first-year 1930."
            )
        if self._has_bare_shares:
            warn(
                f"{self._source_name}, column {quoted(self._name)}: numbers without the percent "
                f"sign of {self._percent_source} are read as shares, so that 0.5 is 50%."
            )

    def __call__(self, raw: pd.Series) -> pd.Series:
        """Convert cells whose index holds their row numbers."""
        stored = "number" if raw.dtype.type is Decimal else kind_of_dtype(raw.dtype)
        if self.kind == "category":
            values = self._categories(raw)
        elif stored != self.kind:
            values = self._parsed(raw)
        elif stored == "number":
            values = as_quantity(read_series(raw, self._name), stored, self._name, self.spelling)
        else:
            values = raw.array
        if self.kind == "number" and (infinite := np.isinf(values)).any():
            self._refuse(raw.index[infinite.argmax()], "the number is infinite.")
        if self.kind == stored == "number":
            self._check_bare_numbers(raw, values)
        dtype = "boolean" if self.kind == "boolean" else None
        return pd.Series(values, raw.index, dtype, copy=False)

    def _check_bare_numbers(self, raw: pd.Series, values: np.ndarray) -> None:
        """Numbers that come already parsed had no percent sign."""
        if not self.spelling.percent:
            if (np.abs(values[:_ROWS_TO_JUDGE]) > 1).any():
                self.spelling = replace(self.spelling, percent=False)
            return
        if (large := np.abs(values) > 1).any():
            first = large.argmax()
            self._refuse(raw.index[first], self._percent_complaint(f"{values[first]:g}"))
        self._has_bare_shares |= bool((np.abs(values) > 0).any())

    def _categories(self, raw: pd.Series) -> Any:
        codes, cells = distinct_cells(raw)
        labels = pd.Series([*map(self._label, map(str, cells)), None], dtype=object)
        return pd.Categorical.from_codes(*pd.factorize(labels)).take(codes)

    def _label(self, cell: str) -> str | None:
        if cell in self._levels or not self.spelling.is_missing(cell, among_categories=True):
            return self._levels.get(cell, cell)
        if cell and cell.lower() in FILE_MISSING["category"] and cell not in self.spelling.gaps:
            self.missing_words.add(cell)
        return None

    def _parsed(self, raw: pd.Series) -> Any:
        codes, cells = distinct_cells(raw)
        if self.kind == "number":
            self.spelling = self.spelling.with_signs_of(cells)
        if not self.spelling.style(self.kind) and (
            votes := self.spelling.votes(self.kind, dict.fromkeys(cells, 1))
        ):
            style = proved_style(votes)
            if style is None or self._trained.style(self.kind) not in (None, style):
                style = self._look_ahead()
            self.spelling = self.spelling.styled(self.kind, style)
        read, read_text, kind = self.spelling.read, self.spelling.read_text, self.kind
        sizes = [read_text(c, kind) if isinstance(c, str) else read(c, kind) for c in cells]
        if None in sizes:
            stray = sizes.index(None)
            self._refuse(raw.index[np.argmax(codes == stray)], self._complaint(str(cells[stray])))
        if self.kind == "date":
            self._swapped.see(cells)
            self._guessed_years |= self.spelling.guessed_years(cells)
        elif self.spelling.percent:
            bare = (s for c, s in zip(cells, sizes, strict=True) if not has_percent_sign(str(c)))
            self._has_bare_shares |= any(abs(size or 0) > 0 for size in bare)
        # The NaN on the end is what code -1, an empty cell, picks.
        distinct = from_quantity(np.array([*sizes, np.nan]), self.kind)
        return (pd.array(distinct, "boolean") if self.kind == "boolean" else distinct).take(codes)

    def _complaint(self, cell: str) -> str:
        fits = readings(cell, self.kind, self.spelling.first_year)
        style = self.spelling.style(self.kind)
        flags = " or ".join(FLAGS[each] for each in fits)
        numbers = fits.values() if self.kind == "number" else ()
        if style is None and len(set(fits.values())) > 1:
            meanings = " or ".join(map(_show, fits.values()))
            return f"{quoted(cell)} could be {meanings}. Say which with {flags}."
        if fits and style and style not in fits:
            return (
                f"{quoted(cell)} does not fit {FLAGS[style]}, by which the column is being read. "
                f"Correct it, or pass {flags}."
            )
        if any(self.spelling.mistakes_percent(cell, number) for number in numbers):
            return self._percent_complaint(cell)
        if fits:
            others = "the training table" if self._trained.currency else "earlier rows"
            return (
                f"{quoted(cell)} is in {currency_of(cell)}, {others} in {self.spelling.currency}."
            )
        unit = unit_of(cell) if self.kind == "number" else None
        fix = f"Remove the unit {quoted(unit)}" if unit else "Correct it"
        advice = f"{fix}, or read it as missing with --na-values"
        if self._inferred:
            advice += ", or name the column in --categorical or --drop"
        return f"{quoted(cell)} is not {_EXPECTED[self.kind]}. {advice}."

    @property
    def _percent_source(self) -> str:
        return "other rows" if self._trained.percent is None else "the training table"

    def _percent_complaint(self, cell: str) -> str:
        has = "no" if self.spelling.percent else "a"
        return (
            f"{quoted(cell)} has {has} percent sign, unlike {self._percent_source}. 5% is read "
            "as 0.05, so write the column one way throughout."
        )

    def _refuse(self, row: int, problem: str) -> NoReturn:
        raise ValueError(f"{self._source_name}, row {row}, column {quoted(self._name)}: {problem}")


def _show(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else f"{value.day} {value:%B %Y}"

"""Turn one column, chunk after chunk, into values of one kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gpuvar.data.dates import DAY_FIRST, MONTH_FIRST
from gpuvar.data.numbers import currency_of, unit_of
from gpuvar.data.quantities import as_quantity, from_quantity
from gpuvar.data.series import kind_of_dtype, read_series
from gpuvar.data.spelling import Spelling, readings
from gpuvar.data.values import Kind, tidy
from gpuvar.files.cells import quoted

_EXPECTED = {
    "number": "a number",
    "boolean": "true or false",
    "date": "a date such as 2024-01-31",
    "duration": "a duration such as 01:30:00",
}
_FLAGS = {
    ".": "--decimal point",
    ",": "--decimal comma",
    DAY_FIRST: "--date-order day-first",
    MONTH_FIRST: "--date-order month-first",
}


def distinct_cells(raw: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's position among the distinct cells (-1 for none), and those cells, tidied."""
    codes, distinct = pd.factorize(raw)
    return codes, [tidy(str(cell)) for cell in distinct.tolist()]


class ColumnReader:
    """Converts the chunks of one column, and remembers its `spelling` to read them all alike.

    What the spelling leaves open is settled by the first chunk that shows it, or from the cells
    that `whole_column` yields if a chunk cannot be read without it.
    """

    def __init__(
        self,
        source_name: str,
        name: str,
        kind: Kind,
        spelling: Spelling,
        *,
        whole_column: Callable[[], Iterable[list[str]]],
        levels: Sequence[Any] = (),
        inferred: bool = False,
    ) -> None:
        self.kind = kind
        self.spelling = spelling
        self._source_name = source_name
        self._name = name
        self._whole_column = whole_column
        self._inferred = inferred
        self._levels = {tidy(level): level for level in levels if isinstance(level, str)}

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
        dtype = "boolean" if self.kind == "boolean" else None
        return pd.Series(values, raw.index, dtype, copy=False)

    def _categories(self, raw: pd.Series) -> Any:
        codes, cells = distinct_cells(raw)
        labels = pd.Series([*map(self._label, cells), None], dtype=object)
        return pd.Categorical.from_codes(*pd.factorize(labels)).take(codes)

    def _label(self, cell: str) -> str | None:
        is_gap = self.spelling.is_gap(cell, among_categories=True)
        return self._levels.get(cell, None if is_gap else cell)

    def _parsed(self, raw: pd.Series) -> Any:
        codes, cells = distinct_cells(raw)
        self.spelling = self.spelling.settled(self.kind, cells)
        sizes = [self.spelling.read_text(cell, self.kind) for cell in cells]
        if None in sizes and self._is_ambiguous(cells[sizes.index(None)]):
            for others in self._whole_column():
                self.spelling = self.spelling.settled(self.kind, others)
                if self.spelling.style(self.kind):
                    return self._parsed(raw)
        if None in sizes:
            stray = sizes.index(None)
            self._refuse(raw.index[np.argmax(codes == stray)], self._complaint(cells[stray]))
        # The NaN on the end is what code -1, an empty cell, picks.
        distinct = from_quantity(np.array([*sizes, np.nan]), self.kind)
        return (pd.array(distinct, "boolean") if self.kind == "boolean" else distinct).take(codes)

    def _is_ambiguous(self, cell: str) -> bool:
        meanings = set(readings(cell, self.kind).values())
        return len(meanings) > 1 and self.spelling.style(self.kind) is None

    def _complaint(self, cell: str) -> str:
        fits, style = readings(cell, self.kind), self.spelling.style(self.kind)
        flags = " or ".join(_FLAGS[each] for each in fits)
        if self._is_ambiguous(cell):
            meanings = " or ".join(map(_show, fits.values()))
            return f"{quoted(cell)} could be {meanings}. Say which with {flags}."
        if fits and style and style not in fits:
            return (
                f"{quoted(cell)} does not fit {_FLAGS[style]}, by which the column is being read. "
                f"Correct it, or pass {flags}."
            )
        if fits:
            earlier = self.spelling.currency
            return f"{quoted(cell)} is in {currency_of(cell)}, earlier rows in {earlier}."
        unit = unit_of(cell) if self.kind == "number" else None
        fix = f"Remove the unit {quoted(unit)}" if unit else "Correct it"
        advice = f"{fix}, or read it as missing with --na-values"
        if self._inferred:
            advice += ", or name the column in --categorical or --drop"
        return f"{quoted(cell)} is not {_EXPECTED[self.kind]}. {advice}."

    def _refuse(self, row: int, problem: str) -> NoReturn:
        raise ValueError(f"{self._source_name}, row {row}, column {quoted(self._name)}: {problem}")


def _show(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else f"{value.day} {value:%B %Y}"

"""Turn one column, chunk after chunk, into values of one kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gpuvar.files.cells import MISSING_TEXT, MISSING_VALUE, quoted, tidy
from gpuvar.files.dates import DAY_FIRST, MONTH_FIRST, date_order, parse_date, parse_duration
from gpuvar.files.kinds import BOOLEAN, CATEGORY, DATE, DURATION, NUMBER
from gpuvar.files.numbers import currency_of, decimal_mark, parse_number, unit_of

_TRUTH = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0", "0.0"], False
)
_DTYPES = {NUMBER: "float64", BOOLEAN: "boolean", DATE: "M8[us]", DURATION: "m8[us]"}
_DTYPE_LETTERS = {NUMBER: "iuf", BOOLEAN: "b", DATE: "M", DURATION: "m"}
_EXPECTED = {
    NUMBER: "a number",
    BOOLEAN: "true or false",
    DATE: "a date such as 2024-01-31",
    DURATION: "a duration such as 01:30:00",
}
# For each kind with two styles of writing: the styles, how cells prove one, and the parser.
_STYLES: dict[str, tuple[tuple[str, str], Callable[..., str | None], Callable[..., Any]]] = {
    NUMBER: ((".", ","), decimal_mark, parse_number),
    DATE: ((DAY_FIRST, MONTH_FIRST), date_order, parse_date),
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
    """Converts the chunks of one column, and remembers enough to read them all the same way.

    `style` is the decimal mark or the date order. Left as None, it is settled by the first chunk
    whose meaning depends on it, from the cells that `whole_column` yields if need be.
    """

    def __init__(
        self,
        source_name: str,
        name: str,
        kind: str,
        *,
        whole_column: Callable[[], Iterable[list[str]]],
        style: str | None = None,
        levels: Sequence[Any] = (),
        na_values: tuple[str, ...] = (),
        inferred: bool = False,
    ) -> None:
        self.kind = kind
        self.style = style
        self._source_name = source_name
        self._name = name
        self._whole_column = whole_column
        self._na_values = na_values
        self._inferred = inferred
        self._currency: str | None = None
        self._levels = {tidy(level): level for level in levels if isinstance(level, str)}

    def __call__(self, raw: pd.Series) -> pd.Series:
        """Convert cells whose index holds their row numbers."""
        if self.kind == CATEGORY:
            return self._categories(raw)
        if raw.dtype.kind in _DTYPE_LETTERS[self.kind]:
            values = self._typed(raw)
        else:
            values = self._parsed(raw)
        if self.kind == NUMBER and (infinite := np.isinf(values.to_numpy())).any():
            self._refuse(raw.index[infinite.argmax()], "the number is infinite.")
        return values

    def _typed(self, raw: pd.Series) -> pd.Series:
        if self.kind == NUMBER:
            numbers = raw.to_numpy("float64", na_value=np.nan)
            return pd.Series(numbers, index=raw.index, copy=False)
        return raw.astype("boolean") if self.kind == BOOLEAN else raw

    def _categories(self, raw: pd.Series) -> pd.Series:
        codes, cells = distinct_cells(raw)
        labels = pd.Series([*map(self._label, cells), None], dtype=object)
        label_codes, categories = pd.factorize(labels)
        values = pd.Categorical.from_codes(label_codes, categories).take(codes)
        return pd.Series(values, index=raw.index, copy=False)

    def _label(self, cell: str) -> str | None:
        if cell in self._levels:
            return self._levels[cell]
        if cell.lower() in MISSING_TEXT or cell in self._na_values:
            return None
        return cell

    def _parsed(self, raw: pd.Series) -> pd.Series:
        codes, cells = distinct_cells(raw)

        def row_of(cell: str) -> int:
            return raw.index[np.argmax(codes == cells.index(cell))]

        filled = [c for c in cells if c.lower() not in MISSING_VALUE and c not in self._na_values]
        if self.kind in _STYLES and self.style is None:
            self._settle_style(filled, row_of)
        values = {cell: self._parse(cell) for cell in filled}
        for cell, value in values.items():
            if value is None:
                self._refuse(row_of(cell), self._complaint(cell))
            if self.kind == NUMBER and (currency := currency_of(cell)):
                self._currency = self._currency or currency
                if currency != self._currency:
                    problem = f"{quoted(cell)} is in {currency}, earlier rows in {self._currency}."
                    self._refuse(row_of(cell), problem)
        # The None on the end is what code -1, an empty cell, picks.
        distinct = pd.array([*map(values.get, cells), None], dtype=_DTYPES[self.kind])
        return pd.Series(distinct.take(codes), index=raw.index, copy=False)

    def _parse(self, cell: str) -> Any:
        if self.kind == BOOLEAN:
            return _TRUTH.get(cell.lower())
        if self.kind == DURATION:
            return parse_duration(cell)
        styles, _, parse = _STYLES[self.kind]
        return parse(cell, self.style or styles[0])

    def _settle_style(self, cells: list[str], row_of: Callable[[str], int]) -> None:
        (one, other), proved_by, parse = _STYLES[self.kind]
        telling = next((cell for cell in cells if parse(cell, one) != parse(cell, other)), None)
        if telling is None:
            return
        self.style = proved_by(cells) or next(
            filter(None, map(proved_by, self._whole_column())), None
        )
        if self.style is None:
            first, second = (_show(parse(telling, style)) for style in (one, other))
            self._refuse(
                row_of(telling),
                f"{quoted(telling)} could be {first} or {second}. "
                f"Say which with {_FLAGS[one]} or {_FLAGS[other]}.",
            )

    def _complaint(self, cell: str) -> str:
        if self.kind in _STYLES and self.style is not None:
            styles, _, parse = _STYLES[self.kind]
            if any(parse(cell, style) is not None for style in styles):
                other = next(style for style in styles if style != self.style)
                return (
                    f"{quoted(cell)} does not fit {_FLAGS[self.style]}, by which the column is "
                    f"being read. Correct it, or pass {_FLAGS[other]}."
                )
        unit = unit_of(cell) if self.kind == NUMBER else None
        fix = f"Remove the unit {quoted(unit)}" if unit else "Correct it"
        advice = f"{fix}, or read it as missing with --na-values"
        if self._inferred:
            advice += ", or name the column in --categorical or --drop"
        return f"{quoted(cell)} is not {_EXPECTED[self.kind]}. {advice}."

    def _refuse(self, row: int, problem: str) -> NoReturn:
        raise ValueError(f"{self._source_name}, row {row}, column {quoted(self._name)}: {problem}")


def _show(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else f"{value.day} {value:%B %Y}"

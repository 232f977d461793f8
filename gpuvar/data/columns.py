"""How one column is encoded: learned from the training rows, applied to any others."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data.kinds import measure
from gpuvar.data.quantities import as_quantity, from_quantity
from gpuvar.data.series import Cells, Coded, Measured
from gpuvar.data.spelling import PLAIN, Spelling
from gpuvar.data.tables import at_row, describe, first_row
from gpuvar.data.values import Kind, Level, tidy

MAX_CODES = 255
POOLED_LABEL = "(other)"


@dataclass(frozen=True)
class Column:
    """One column of the training table.

    Attributes
    ----------
    name : str
        "x0", "x1", ... where the table had no names.
    kind : {"number", "boolean", "date", "duration", "category"}
    levels : tuple
        A category's values; each one's position is its code.
    ordered : bool
        Whether the order of `levels` has a meaning, so that codes split like numbers.
    pooled : tuple
        Rare values, which share the code after the last of `levels`.
    empty : bool
        Whether every training row was missing, which leaves the true kind unknown.
    spelling : Spelling
        How the training table wrote its values, and so how text is read in new rows.
    """

    name: str
    kind: Kind
    levels: tuple[Level, ...] = ()
    ordered: bool = False
    pooled: tuple[Level, ...] = field(default=(), repr=False)
    empty: bool = False
    spelling: Spelling = field(default=PLAIN, repr=False)

    @property
    def n_levels(self) -> int:
        """The number of codes of an unordered category; 0 for any other column."""
        return 0 if self.ordered else len(self.levels) + bool(self.pooled)

    def encode(self, cells: Cells, offset: int = 0) -> tuple[Array, list[Level]]:
        """Float64 values, and the categories among `cells` that training did not have.

        Errors count rows from `offset`, the number that come before these in the whole table.
        """
        subject = describe(self.name)
        if self.empty:
            rows = cells.codes if isinstance(cells, Coded) else cells.values
            if isinstance(cells, Measured) and cells.kind == "number":
                return rows, []
            return namespace(rows).full(len(rows), np.nan), []
        if self.kind != "category":
            return as_quantity(cells, self.kind, subject, self.spelling, self._advice(), offset), []

        coded = cells if isinstance(cells, Coded) else _as_coded(cells)
        _refuse_infinite_levels(coded, subject, offset)
        codes = self._codes_of(coded.levels)
        occurs = coded.counts() > 0
        unknown = np.flatnonzero(np.isnan(codes) & occurs)
        unseen = [coded.levels[i] for i in unknown if not self.spelling.is_missing(coded.levels[i])]
        if unseen and len(unknown) == occurs.sum():
            self._refuse_other_kind(unseen)
        return coded.spread(codes), unseen

    def decode(self, codes: np.ndarray) -> np.ndarray:
        if self.kind != "category":
            return from_quantity(codes, self.kind)
        labels = [*self.levels, *([POOLED_LABEL] if self.pooled else [])]
        missing = np.isnan(codes)
        if not np.isin(codes[~missing], np.arange(len(labels))).all():
            raise ValueError(
                f"{describe(self.name)} has the codes 0 to {len(labels) - 1}, but got {codes}."
            )
        return np.array([*labels, None], dtype=object)[np.where(missing, -1, codes).astype(int)]

    def _advice(self) -> str:
        written = (self.spelling.style(self.kind), self.spelling.currency)
        percent = {True: ["'%'"], False: ["no '%'"], None: []}[self.spelling.percent]
        marks = " and ".join([*(repr(mark) for mark in written if mark), *percent])
        if marks:
            return f" The training table wrote them with {marks}."
        return " Correct the value or, if these are categories, fit with the column in that dtype."

    def _codes_of(self, levels: list[Level]) -> np.ndarray:
        if self.spelling.from_file:
            levels = [tidy(level) if isinstance(level, str) else level for level in levels]
        known: dict[Level, float] = {POOLED_LABEL: len(self.levels)} if self.pooled else {}
        known.update(dict.fromkeys(self.pooled, len(self.levels)))
        known.update({level: code for code, level in enumerate(self.levels)})
        codes = np.array([known.get(level, math.nan) for level in levels], dtype=float)

        # A trip through a file turns 7 into "7" and back. Two texts, "7" and "07", stay distinct.
        respelled = {
            position: (not isinstance(levels[position], str), *measured)
            for position in np.flatnonzero(np.isnan(codes))
            if (measured := measure(levels[position]))[0] != "category"
        }
        if respelled:
            spellings: dict[tuple[bool, Kind, float], list[Level]] = {}
            for level in known:
                spellings.setdefault((isinstance(level, str), *measure(level)), []).append(level)
            for position, key in respelled.items():
                matches = spellings.get(key, [])
                if len(matches) > 1:
                    raise ValueError(
                        f"{describe(self.name)} has {levels[position]!r}, which could be any of "
                        f"the categories {matches}. Pass the column as it was in fit."
                    )
                if matches:
                    codes[position] = known[matches[0]]
        return codes

    def _refuse_other_kind(self, unseen: list[Level]) -> None:
        """Values of a type that the column never held are a mistake, not new categories."""
        known = (*self.levels, *self.pooled)
        if isinstance(unseen[0], str) and any(isinstance(level, str) for level in known):
            return
        if {measure(level)[0] for level in unseen}.isdisjoint(measure(level)[0] for level in known):
            raise ValueError(
                f"{describe(self.name)} held categories such as {known[0]!r} in fit, "
                f"but now holds values such as {unseen[0]!r}."
            )


def infinity_error(subject: str, row: int) -> ValueError:
    return ValueError(
        f"{subject} contains infinity, first {at_row(row)}. Use NaN for a missing value."
    )


def _as_coded(cells: Measured) -> Coded:
    xp = namespace(cells.values)
    missing = xp.isnan(cells.values)
    distinct = xp.unique(cells.values[~missing])
    codes = xp.where(missing, -1, xp.searchsorted(distinct, cells.values))
    return Coded(codes, from_quantity(to_host(distinct), cells.kind).tolist())


def _refuse_infinite_levels(cells: Coded, subject: str, offset: int) -> None:
    infinite = [isinstance(level, float) and math.isinf(level) for level in cells.levels]
    if any(infinite) and (row := first_row(cells.spread(infinite, False))) is not None:
        raise infinity_error(subject, offset + row)

"""How one column is encoded: learned from the training rows, applied to any others."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data.quantities import as_quantity, from_quantity, infer_kind
from gpuvar.data.series import Cells, Coded, Measured
from gpuvar.data.tables import at_row, first_row
from gpuvar.data.values import Kind, Level, is_missing_mark, measure, sort_key
from gpuvar.warn import warn

MAX_CODES = 255
POOLED_LABEL = "(other)"

# Text is taken for an identifier when this share of at least this many rows is distinct.
_IDENTIFIER_SHARE = 0.9
_IDENTIFIER_MIN_ROWS = 20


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
    """

    name: str
    kind: Kind
    levels: tuple[Level, ...] = ()
    ordered: bool = False
    pooled: tuple[Level, ...] = field(default=(), repr=False)
    empty: bool = False

    @property
    def n_levels(self) -> int:
        """The number of codes of an unordered category; 0 for any other column."""
        return 0 if self.ordered else len(self.levels) + bool(self.pooled)

    def encode(self, cells: Cells) -> tuple[Array, list[Level]]:
        """Float64 values, and the categories among `cells` that training did not have."""
        subject = describe(self.name)
        if self.empty:
            rows = cells.codes if isinstance(cells, Coded) else cells.values
            if isinstance(cells, Measured) and cells.kind == "number":
                return rows, []
            return namespace(rows).full(len(rows), np.nan), []
        if self.kind != "category":
            return as_quantity(cells, self.kind, subject, f" It held {self.kind}s in fit."), []

        _refuse_infinite_levels(cells, subject)
        coded = cells if isinstance(cells, Coded) else _as_coded(cells)
        codes = self._codes_of(coded.levels)
        occurs = coded.counts() > 0
        unknown = np.flatnonzero(np.isnan(codes) & occurs)
        unseen = [coded.levels[i] for i in unknown if not is_missing_mark(coded.levels[i])]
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

    def _codes_of(self, levels: list[Level]) -> np.ndarray:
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


def describe(name: str) -> str:
    return f"Column {name!r} of X"


def infinity_error(subject: str, row: int) -> ValueError:
    return ValueError(
        f"{subject} contains infinity, first {at_row(row)}. Use NaN for a missing value."
    )


def learn_column(name: str, cells: Cells) -> tuple[Column, Array]:
    """A column's encoding, and its encoded training values."""
    kind = infer_kind(cells)
    if isinstance(cells, Coded) and kind == "category":
        column = _learn_category(name, cells)
        values, _ = column.encode(cells)
    else:
        advice = " Correct the value or, if these are categories, give the column that dtype."
        values = as_quantity(cells, kind, describe(name), advice)
        column = Column(name, kind)
    if namespace(values).isnan(values).all():
        column = Column(name, "number", empty=True)
    return column, values


def _learn_category(name: str, cells: Coded) -> Column:
    if cells.ordered:
        in_order = dict.fromkeys(cells.levels)
        return Column(name, "category", tuple(in_order), ordered=True)

    rows: Counter[Level] = Counter()
    for level, count in zip(cells.levels, cells.counts().tolist(), strict=True):
        if count and not (isinstance(level, str) and not level.strip()):
            rows[level] += count
    filled = rows.total()
    if filled >= _IDENTIFIER_MIN_ROWS and len(rows) >= _IDENTIFIER_SHARE * filled:
        warn(
            f"{describe(name)} looks like an identifier: {len(rows):,} distinct values in "
            f"{filled:,} rows. A forest can learn little from it; consider dropping it."
        )
    levels = sorted(rows, key=sort_key)
    if len(levels) <= MAX_CODES:
        return Column(name, "category", tuple(levels))
    # The sort is stable, so ties in frequency are settled by value and never by row order.
    kept = set(sorted(levels, key=rows.__getitem__, reverse=True)[: MAX_CODES - 1])
    return Column(
        name,
        "category",
        tuple(level for level in levels if level in kept),
        pooled=tuple(level for level in levels if level not in kept),
    )


def _as_coded(cells: Measured) -> Coded:
    xp = namespace(cells.values)
    missing = xp.isnan(cells.values)
    distinct = xp.unique(cells.values[~missing])
    codes = xp.where(missing, -1, xp.searchsorted(distinct, cells.values))
    return Coded(codes, from_quantity(to_host(distinct), cells.kind).tolist())


def _refuse_infinite_levels(cells: Cells, subject: str) -> None:
    if isinstance(cells, Measured):
        row = first_row(namespace(cells.values).isinf(cells.values))
    else:
        infinite = [isinstance(level, float) and math.isinf(level) for level in cells.levels]
        row = first_row(cells.spread(infinite, False)) if any(infinite) else None
    if row is not None:
        raise infinity_error(subject, row)

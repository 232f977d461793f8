"""Columns as numbers: recognising quantities held as text, and converting between kinds."""

import math

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, namespace
from gpuvar.data.series import Cells, Coded, Measured
from gpuvar.data.tables import at_row, first_row
from gpuvar.data.values import Kind, Level, is_decorated_number, is_missing_mark, measure

_QUANTITIES: tuple[Kind, ...] = ("number", "date", "duration")


def infer_kind(cells: Cells) -> Kind:
    """What a column holds. Text is a quantity if more than half of its filled rows spell one."""
    if isinstance(cells, Measured):
        return cells.kind
    if cells.declared:
        return "category"
    rows = dict.fromkeys((*_QUANTITIES, "boolean", "category"), 0)
    for level, count in zip(cells.levels, cells.counts().tolist(), strict=True):
        if not is_missing_mark(level):
            rows["number" if is_decorated_number(level) else measure(level)[0]] += count
    filled = sum(rows.values())
    if filled == 0:
        return "number"
    if rows["boolean"] == filled:
        return "boolean"
    if rows["number"] + rows["boolean"] == filled:
        return "number"
    return next((kind for kind in _QUANTITIES if 2 * rows[kind] > filled), "category")


def as_quantity(cells: Cells, kind: Kind, subject: str, advice: str = "") -> Array:
    """`cells` as float64 values of `kind`, or an error that names the first cell that is not."""
    if isinstance(cells, Coded):
        sizes = [_size(level, kind) for level in cells.levels]
        strays = np.array([size is None for size in sizes], dtype=bool)
        if strays.any() and (row := first_row(cells.spread(strays, False))) is not None:
            stray = cells.levels[int(cells.codes[row])]
            raise ValueError(
                f"{subject} should hold {kind}s, but has {stray!r} {at_row(row)}.{advice}"
            )
        return cells.spread(np.array(sizes, dtype=float))
    if cells.kind == kind or (cells.kind, kind) == ("boolean", "number"):
        return cells.values
    strays = ~namespace(cells.values).isnan(cells.values)
    if (cells.kind, kind) == ("number", "boolean"):
        strays &= (cells.values != 0) & (cells.values != 1)
    if (row := first_row(strays)) is not None:
        stray = from_quantity(np.array([float(cells.values[row])]), cells.kind)[0]
        raise ValueError(
            f"{subject} should hold {kind}s, but has the {cells.kind} {stray} {at_row(row)}."
            f"{advice}"
        )
    return cells.values


def from_quantity(values: np.ndarray, kind: Kind) -> np.ndarray:
    """Encoded values in their own type again; dates and durations to the microsecond."""
    missing = np.isnan(values)
    if kind == "boolean":
        truth = values > 0.5
        return np.where(missing, np.array(None), truth) if missing.any() else truth
    if kind in ("date", "duration"):
        fraction, whole = np.modf(np.where(missing, 0.0, values))
        ticks = whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
        times = ticks.astype("M8[us]" if kind == "date" else "m8[us]")
        times[missing] = "NaT"
        return times
    return values


def _size(level: Level, kind: Kind) -> float | None:
    """`level` as a quantity of `kind`: NaN if it marks a gap, None if it is something else."""
    found, size = measure(level)
    if found == kind or (found, kind) == ("boolean", "number"):
        return size
    if (found, kind) == ("number", "boolean") and size in (0, 1):
        return size
    if is_missing_mark(level):
        return math.nan
    if (found, kind) == ("category", "duration") and not is_decorated_number(level):
        try:
            return measure(pd.Timedelta(level).to_pytimedelta())[1]
        except (ValueError, OverflowError):
            return None
    return None

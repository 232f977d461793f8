"""Columns as numbers, and those numbers in their own type again."""

import numpy as np

from gpuvar.arrays import Array, namespace
from gpuvar.data.series import Cells, Coded
from gpuvar.data.spelling import IN_DOUBT, PLAIN, Spelling, overrules_training, proved_style
from gpuvar.data.tables import at_row, first_row
from gpuvar.data.values import Kind
from gpuvar.warn import warn


def as_quantity(
    cells: Cells,
    kind: Kind,
    subject: str,
    spelling: Spelling = PLAIN,
    advice: str = "",
    offset: int = 0,
) -> Array:
    """`cells` as float64 values of `kind`, or an error that names the first cell that is not.

    `offset` is the number of rows that come before these in the whole table.
    """
    if isinstance(cells, Coded):
        sizes = [spelling.read(level, kind) for level in cells.levels]
        if None in sizes and spelling.from_file and (trained := spelling.style(kind)):
            rows = zip(cells.levels, cells.counts().tolist(), strict=True)
            votes = spelling.votes(kind, {level: count for level, count in rows if count})
            style = proved_style(votes) or trained
            if style != trained and overrules_training(votes[style], votes[IN_DOUBT]):
                # Other columns and partitions are judged apart, and may not show the change.
                warn(f"{subject} is read with {style!r}, but the training table had {trained!r}.")
                sizes = [spelling.styled(kind, style).read(level, kind) for level in cells.levels]
        row = first_row(cells.spread([s is None for s in sizes], False)) if None in sizes else None
        if row is None:
            return cells.spread(np.array(sizes, dtype=float))
        stray = repr(cells.levels[int(cells.codes[row])])
    else:
        values = (
            spelling.with_markers_missing(cells.values) if cells.kind == "number" else cells.values
        )
        if cells.kind == kind or (cells.kind, kind) == ("boolean", "number"):
            return values
        strays = ~namespace(values).isnan(values)
        if (cells.kind, kind) == ("number", "boolean"):
            strays &= (values != 0) & (values != 1)
        if (row := first_row(strays)) is None:
            return values
        stray = f"the {cells.kind} {from_quantity(np.array([float(values[row])]), cells.kind)[0]}"
    raise ValueError(
        f"{subject} should hold {kind}s, but has {stray} {at_row(offset + row)}.{advice}"
    )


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

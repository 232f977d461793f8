"""Reading right-censored times."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.data.collections import is_lazy
from gpuvar.data.quantities import as_quantity
from gpuvar.data.series import Coded, read_series
from gpuvar.data.tables import InputTable, at_row, first_row, materialize

FORMS = (
    "y must hold an event flag and a time for each row: a frame or array of two columns, a pair "
    "(event, time), or a structured array as in scikit-survival"
)
FLAGS = "1 or True where the event happened, and 0 or False where the time is censored"


def check_survival(y: Any, n_rows: int) -> np.ndarray:
    """Host float64 (rows, 2): the event flag, then the time. y may have them in either order."""
    columns = _two_columns(y)
    for _, series in columns:
        if len(series) != n_rows:
            raise ValueError(
                f"Found inconsistent numbers of samples: X has {n_rows} rows, "
                f"but y has {len(series)}."
            )
    event, time = first, second = [_Column.read(*each) for each in columns]
    if second.likeness_to_flags > first.likeness_to_flags:
        event, time = second, first
    if not event.likeness_to_flags:
        seen = "; ".join(each.first_stray() for each in (first, second))
        raise ValueError(f"One column of y must be {FLAGS}. {seen}.")
    if (row := first_row(time.values < 0)) is not None:
        raise ValueError(
            f"Times cannot be negative. {time.subject} has {time.values[row]:g} {at_row(row)}."
        )
    return np.column_stack([event.values, time.values])


class _Column(NamedTuple):
    subject: str
    values: np.ndarray
    likeness_to_flags: int
    """2 for booleans, 1 for zeros and ones, and otherwise 0."""

    @classmethod
    def read(cls, label: Any, series: Any) -> "_Column":
        subject = f"Column {label!r} of y"
        cells = read_series(series, subject)
        advice = f" Give times as numbers, such as days, and events as {FLAGS}."
        values = to_host(as_quantity(cells, "number", subject, advice=advice))
        if (row := first_row(~np.isfinite(values))) is not None:
            found = "NaN (a missing value)" if np.isnan(values[row]) else "infinity"
            raise ValueError(f"{subject} contains {found}, first {at_row(row)}.")
        is_boolean = not isinstance(cells, Coded) and cells.kind == "boolean"
        return cls(subject, values, int(np.isin(values, (0, 1)).all()) + is_boolean)

    def first_stray(self) -> str:
        row = int(np.isin(self.values, (0, 1)).argmin())
        return f"{self.subject} has {self.values[row]:g} {at_row(row)}"


def _two_columns(y: Any) -> list[tuple[Any, Any]]:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        columns = [(name, y[name]) for name in fields]
    elif isinstance(y, tuple) and len(y) == 2:
        if any(map(is_lazy, y)):
            # Only whole arguments are computed together with X, and so keep its order of rows.
            raise ValueError("Give a Dask y as one frame of two columns, and not as a pair.")
        columns = [(at, materialize(each, "y")) for at, each in enumerate(y)]
    elif len((table := InputTable(materialize(y, "y"))).shape) == 2:
        labels = table.names or range(table.shape[1])
        columns = [(label, table.series(at)) for at, label in enumerate(labels)]
    else:
        raise ValueError(f"{FORMS}; got shape {table.shape}.")
    if len(columns) != 2 or any(len(series.shape) != 1 for _, series in columns):
        raise ValueError(f"{FORMS}; got {len(columns)} column(s) of shape {columns[0][1].shape}.")
    return columns


def check_times(times: Any, last_follow_up: float, argument: str) -> np.ndarray:
    """A number or a list of them, as host float64."""
    values = to_host(times.to_numpy() if hasattr(times, "to_numpy") else times)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise ValueError(
            f"{argument} must be one or more numbers, in the unit of the times in y; "
            f"got {times!r:.80}."
        )
    values = values.astype(np.float64).reshape(-1)
    if (at := first_row(~(values >= 0))) is not None:
        raise ValueError(f"{argument} cannot be negative or missing; got {values[at]:g}.")
    if values.max() > last_follow_up:
        raise ValueError(
            f"{argument} reaches {values.max():.15g}, which is past the last follow-up, at "
            f"{last_follow_up!r}. The training rows say nothing about later times."
        )
    return values

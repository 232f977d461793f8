"""Reading right-censored times."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.data import events
from gpuvar.data.collections import is_lazy
from gpuvar.data.descriptions import Description, percent, range_of
from gpuvar.data.quantities import as_quantity
from gpuvar.data.series import Cells, Coded, read_series
from gpuvar.data.summary import learn_column, summarize
from gpuvar.data.tables import InputTable, at_row, first_row, materialize
from gpuvar.messages import counted
from gpuvar.warn import warn

FORMS = (
    "y must hold an event flag and a time for each row: a frame or array of two columns, a pair "
    "(event, time), or a structured array as in scikit-survival. A start and an end date may stand "
    "for the time"
)
FLAGS = "1 or True where the event happened, and 0 or False where the time is censored"
LATE_ENTRY = (
    "Late entry and features that change over time are not handled, so there cannot be a start "
    "and a stop time. If each row's clock begins at its own start, give stop less start as its time"
)
SECONDS_A_DAY = 86_400


def check_test_rows(y: Any, n_rows: int, event_value: Any, fitted_flag: str) -> np.ndarray:
    """`event_value` was said of the column `fitted_flag`, and may not hold for another."""
    if any(y.dtype[name].kind == "b" and name != fitted_flag for name in _fields(y) or ()):
        event_value = None
    response, (flag, _) = read_survival(y, n_rows, event_value)
    if events.code_of(event_value) == 0 and flag.name not in ("", fitted_flag):
        warn(
            f"{_subject(flag.name)} is read as the fit's flag was: {event_value!r} means that the "
            "event happened. If it is the other way round here, pass its opposite."
        )
    return response


def read_survival(y: Any, n_rows: int, event_value: Any) -> tuple[np.ndarray, list[Description]]:
    """Host float64 (rows, 2): the event flag, then the time. y may have them in any order."""
    if not isinstance(event_value, str | int | float | np.number | np.bool_ | None):
        raise ValueError(f"event_value must be one word or number; got {event_value!r:.80}.")
    given = _columns(y)
    for _, series in given:
        if len(series) != n_rows:
            raise ValueError(
                f"Found inconsistent numbers of samples: X has {n_rows} rows, "
                f"but y has {len(series)}."
            )
    columns = [_Column.read(*each) for each in given]
    event = max(columns, key=lambda column: column.likeness_to_flags(event_value))
    if not event.likeness_to_flags(event_value)[0]:
        seen = "; ".join(each.first_stray() for each in columns)
        raise ValueError(f"One column of y must be {FLAGS}. {seen}.")
    time = _times(clocks := [each for each in columns if each is not event])
    happened = events.meanings(event.distinct, event_value, event.subject, "event_value")
    # A structured array follows scikit-survival, whose flag is the event under any name.
    if event_value is None and not _fields(y):
        events.warn_if_censoring(event.label, event.distinct, event.subject, "event_value")
    flags = np.array(happened, np.float64)[event.places]
    codes = [
        event.shown(value)
        for value, is_event in zip(event.distinct, happened, strict=True)
        if is_event
    ]
    count = f"{counted(int(flags.sum()), 'event')} ({percent(flags.mean())})"
    unit = " days" * (clocks[0].kind in ("date", "duration"))
    described = [
        Description(event.name, "event", count + f", marked {' or '.join(codes)}" * bool(codes)),
        Description(
            ", ".join(filter(None, (c.name for c in clocks))), "time", range_of(time) + unit
        ),
    ]
    return np.column_stack([flags, time]), described


class _Column(NamedTuple):
    label: Any
    cells: Cells
    kind: str
    distinct: list[Any]
    """Its values; or none, if they are too many for a flag."""
    places: np.ndarray
    """Each row's position in those."""

    @classmethod
    def read(cls, label: Any, series: Any) -> "_Column":
        cells = read_series(series, _subject(label))
        is_text = isinstance(cells, Coded)
        values = to_host(cells.codes if isinstance(cells, Coded) else cells.values)
        if (row := first_row(values < 0 if is_text else ~np.isfinite(values))) is not None:
            found = "infinity" if np.isinf(values[row]) else "NaN (a missing value)"
            raise ValueError(f"{_subject(label)} contains {found}, first {at_row(row)}.")
        distinct = np.unique(values[:1000])
        distinct = np.unique(values) if len(distinct) <= events.MOST_CODES else distinct
        if len(distinct) > events.MOST_CODES:
            distinct = distinct[:0]
        places, levels = np.searchsorted(distinct, values), distinct.tolist()
        if not isinstance(cells, Coded):
            return cls(label, cells, cells.kind, levels, places)
        kind = learn_column(str(label), summarize(replace(cells, declared=False))).kind
        return cls(label, cells, kind, [cells.levels[at] for at in levels], places)

    @property
    def subject(self) -> str:
        return _subject(self.label)

    @property
    def name(self) -> str:
        return self.label if isinstance(self.label, str) else ""

    def shown(self, value: Any) -> str:
        if isinstance(value, float):
            return str(bool(value)) if self.kind == "boolean" else f"{value:g}"
        return repr(value)

    def likeness_to_flags(self, event_value: Any) -> tuple[bool, bool, bool, int]:
        """Whether it can be the flag at all; and then what speaks for it, the strongest first."""
        can_be = bool(self.distinct) and self.kind not in ("date", "duration")
        is_known = all(map(events.is_known, self.distinct))
        if event_value is not None:
            is_known = events.code_of(event_value) in map(events.code_of, self.distinct)
            is_known &= len(self.distinct) <= 2 or self.kind != "number"
        return can_be, self.kind != "number", is_known, 0 if is_known else -len(self.distinct)

    def quantities(self) -> np.ndarray:
        """Dates and durations are in days."""
        if self.kind not in ("date", "duration"):
            advice = " Give times as numbers, as durations, or as a start and an end date."
            values = to_host(as_quantity(self.cells, "number", self.subject, advice=advice))
        else:
            cells = self.cells
            cells = replace(cells, declared=False) if isinstance(cells, Coded) else cells
            column = learn_column(str(self.label), summarize(cells))
            values = to_host(column.encode(cells)[0]) / SECONDS_A_DAY
        if (row := first_row(~np.isfinite(values))) is not None:
            found = "infinity" if np.isinf(values[row]) else "NaN (a missing value)"
            raise ValueError(f"{self.subject} contains {found}, first {at_row(row)}.")
        return values

    def first_stray(self) -> str:
        if self.kind in ("date", "duration"):
            return f"{self.subject} holds {self.kind}s"
        values = self.quantities()
        row = int(np.isin(values, (0, 1)).argmin())
        return f"{self.subject} has {values[row]:g} {at_row(row)}"


def _subject(label: Any) -> str:
    return f"Column {label!r} of y"


def _times(columns: list[_Column]) -> np.ndarray:
    are_dates = [each.kind == "date" for each in columns]
    if are_dates == [True, True]:
        # Of the two, the start is the one that comes first in most rows.
        time = columns[1].quantities() - columns[0].quantities()
        start, end = columns if np.sign(time).sum() >= 0 else columns[::-1]
        time = time if start is columns[0] else -time
        if (row := first_row(time < 0)) is not None:
            raise ValueError(f"{end.subject} is before the start, {start.label!r}, {at_row(row)}.")
        return time
    if any(are_dates):
        subject = columns[are_dates.index(True)].subject
        raise ValueError(f"{subject} holds dates. Give both a start and an end date, or one time.")
    if len(columns) > 1:
        raise ValueError(f"{FORMS}; got 3 columns. {LATE_ENTRY}.")
    time = columns[0].quantities()
    if (row := first_row(time < 0)) is not None:
        raise ValueError(
            f"Times cannot be negative. {columns[0].subject} has {time[row]:g} {at_row(row)}."
        )
    return time


def _fields(y: Any) -> Any:
    return getattr(getattr(y, "dtype", None), "names", None)


def _columns(y: Any) -> list[tuple[Any, Any]]:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if fields := _fields(y):
        columns = [(name, y[name]) for name in fields]
    elif isinstance(y, tuple) and len(y) in (2, 3):
        if any(map(is_lazy, y)):
            # Only whole arguments are computed together with X, and so keep its order of rows.
            raise ValueError("Give a Dask y as one frame of two columns, and not as a pair.")
        labels = [getattr(each, "name", None) or at for at, each in enumerate(y)]
        columns = [(label, materialize(each, "y")) for label, each in zip(labels, y, strict=True)]
    elif len((table := InputTable(materialize(y, "y"))).shape) == 2:
        names = table.names or range(table.shape[1])
        columns = [(label, table.series(at)) for at, label in enumerate(names)]
    else:
        raise ValueError(f"{FORMS}; got shape {table.shape}.")
    if len(columns) not in (2, 3) or any(len(series.shape) != 1 for _, series in columns):
        raise ValueError(f"{FORMS}; got {len(columns)} column(s) of shape {columns[0][1].shape}.")
    return columns


def check_times(times: Any, last_follow_up: float, argument: str) -> np.ndarray:
    """A number or a list of them, as host float64."""
    values = to_host(times.to_numpy() if hasattr(times, "to_numpy") else times)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise ValueError(
            f"{argument} must be one or more numbers, in the unit of the times in y, which is days "
            f"for dates and durations; got {times!r:.80}."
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

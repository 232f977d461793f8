"""A survival forest from the shell."""

from argparse import Namespace
from typing import Any

import pandas as pd

from gpuvar.data import events
from gpuvar.data.censored import LATE_ENTRY
from gpuvar.data.series import kind_of_dtype
from gpuvar.forests.base.task import Outcome, Task, require_rows, squeezed
from gpuvar.forests.survival.estimator import MatchedSurvivalForest
from gpuvar.intervals import FIELDS
from gpuvar.messages import say
from gpuvar.warn import warn

_FEWEST_TELLING = 5


class SurvivalTask(Task):
    estimator = MatchedSurvivalForest

    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        event = squeezed(columns["event"])
        event_value = _checked_event_value(source, event, args.event_value)
        start = squeezed(columns["start"]) if "start" in columns else None
        time = _times(source, squeezed(columns["time"]), start)
        return Outcome(pd.concat([event, time], axis=1), {"event_value": event_value})

    def check_dropped(
        self, source: str, dropped: dict[str, pd.DataFrame], kept: Outcome, args: Namespace
    ) -> None:
        flags, lost = kept.y.iloc[:, 0], squeezed(dropped["event"])
        values = flags.unique().tolist()
        meanings = events.meanings(values, args.event_value, "", "--event-value")
        censored = {
            events.code_of(v) for v, is_event in zip(values, meanings, strict=True) if not is_event
        }
        codes = set(map(events.code_of, lost.dropna().unique().tolist()))
        if not censored and (lost.isna().any() or codes - set(map(events.code_of, values))):
            problem = "only events remain"
        elif codes and codes <= censored and lost.notna().sum() >= _FEWEST_TELLING:
            problem = f"the {lost.notna().sum():,} rows that have no time are all censored"
        else:
            return
        advice = (
            "If an empty cell means that the time is censored, fill those cells with 0"
            if lost.isna().all()
            else "Give censored rows the time or date at which they were last seen"
        )
        warn(
            f"{source}, column {lost.name!r}: {problem}, so survival will come out too short. "
            f"{advice} to keep their rows."
        )

    def results(self, forest: Any, new: pd.DataFrame, args: Namespace) -> pd.DataFrame:
        columns = {"risk": forest.predict(new)}
        if args.times or args.horizon is None or args.simultaneous:
            times = args.times or _round_times(forest.times_)
            curves = forest.predict_survival(new, times, args.level, args.simultaneous)
            for at, time in enumerate(times):
                columns |= {f"survival_{time:.15g}_{f}": getattr(curves, f)[:, at] for f in FIELDS}
        if args.horizon is not None:
            means = forest.restricted_mean(new, args.horizon, args.level)
            columns |= {f"restricted_mean_{field}": getattr(means, field) for field in FIELDS}
        return pd.DataFrame(columns)


def _checked_event_value(source: str, column: pd.Series, event_value: str | None) -> str | None:
    """What `fit` would say of the column is said here, with the file's rows and the flag."""
    values, subject = column.unique().tolist(), f"{source}, column {column.name!r}"
    if len(values) > events.MOST_CODES:
        rule = "an event must be 1, true or yes, and a censored time 0, false or no."
        require_rows(source, column.map(events.is_known).astype(bool), rule)
    events.meanings(values, event_value, subject, "--event-value")
    if event_value is None:
        events.warn_if_censoring(column.name, values, subject, "--event-value")
    return (
        "1"
        if event_value is None and events.may_mark_censoring(column.name, values)
        else event_value
    )


def _times(source: str, time: pd.Series, start: pd.Series | None) -> pd.Series:
    kind, subject = kind_of_dtype(time.dtype), f"{source}, column {time.name!r}"
    if start is not None:
        if (kind, kind_of_dtype(start.dtype)) != ("date", "date"):
            raise ValueError(f"With --start, both it and --time must name dates. {LATE_ENTRY}.")
        time = (time - start).rename(time.name)
        require_rows(source, time >= pd.Timedelta(0), f"it is before {start.name!r}.")
        time.name = f"{start.name}, {time.name}"
    elif kind == "date":
        raise ValueError(f"{subject} holds dates. Name the date that they count from with --start.")
    elif kind not in ("number", "duration"):
        raise ValueError(f"{subject}: times must be numbers, durations or, with --start, dates.")
    require_rows(source, time >= 0 * time, "a time cannot be negative.")
    if kind != "number":
        say("Times are counted in days.")
    return time


def _round_times(times: Any) -> list[float]:
    """Near the quartiles of `times`, to two digits, and never past the last."""
    quartiles = [float(times[len(times) * quarter // 4]) for quarter in (1, 2, 3)]
    rounded = (float(f"{time:.2g}") for time in quartiles)
    return sorted({min(time, float(times[-1])) for time in rounded})


TASK = SurvivalTask()

"""A survival forest from the shell."""

from argparse import Namespace
from typing import Any

import pandas as pd

from gpuvar.data.values import Kind
from gpuvar.forests.base.task import Outcome, Task, as_flags, require_rows, squeezed
from gpuvar.forests.survival.estimator import MatchedSurvivalForest
from gpuvar.intervals import FIELDS


class SurvivalTask(Task):
    estimator = MatchedSurvivalForest

    def column_kinds(self, args: Namespace) -> dict[str, Kind]:
        return {"time": "number"}

    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        rule = "an event must be 1, true or yes, and a censored time 0, false or no."
        event, time = as_flags(source, squeezed(columns["event"]), rule), squeezed(columns["time"])
        require_rows(source, time >= 0, "a time cannot be negative.")
        return Outcome(pd.concat([event, time], axis=1))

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


def _round_times(times: Any) -> list[float]:
    """Near the quartiles of `times`, to two digits, and never past the last."""
    quartiles = [float(times[len(times) * quarter // 4]) for quarter in (1, 2, 3)]
    rounded = (float(f"{time:.2g}") for time in quartiles)
    return sorted({min(time, float(times[-1])) for time in rounded})


TASK = SurvivalTask()

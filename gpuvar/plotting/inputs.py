"""What a plot is given, as host arrays and labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import to_host
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.series import is_from
from gpuvar.data.tables import materialize
from gpuvar.intervals import DIFFERENCE, Intervals
from gpuvar.messages import printable


class Output(NamedTuple):
    position: int
    label: str | None
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def outputs_of(intervals: Intervals, output: Any) -> list[Output]:
    if not isinstance(intervals, Intervals):
        raise TypeError(f"intervals must be a gpuvar.Intervals; got {type(intervals).__name__}.")
    if not len(intervals):
        raise ValueError("There are no intervals to draw.")
    fields = (intervals.estimate, intervals.lower, intervals.upper)
    arrays = np.stack([to_host(array).reshape(len(intervals), -1) for array in fields])
    names, of_classes = intervals.outputs or range(arrays.shape[2]), _of_classes(intervals)
    chosen = choose_outputs(names, output, bool(of_classes))
    # The axis names a lone class.
    in_legend = len(names) > 1 and not (of_classes and len(chosen) == 1)
    return [
        Output(at, label_text(names[at]) if in_legend else None, *arrays[:, :, at]) for at in chosen
    ]


def quantity_of(intervals: Intervals, outputs: list[Output]) -> str:
    quantity = _of_classes(intervals)
    if quantity and intervals.outputs and len(outputs) == 1:
        return f"{quantity} of class {label_text(intervals.outputs[outputs[0].position])}"
    return quantity or label_text(intervals.comparison or "Estimate")


def is_effect(intervals: Intervals) -> bool:
    """It is then read against zero."""
    return intervals.comparison is not None


def _of_classes(intervals: Intervals) -> str | None:
    """Class probabilities sum to one, and their contrasts to zero."""
    if intervals.comparison not in (None, DIFFERENCE) or len(intervals.outputs or ()) < 2:
        return None
    values = to_host(intervals.estimate).reshape(len(intervals), -1)
    sums, rounding = values.sum(axis=1), 1e-9 * np.abs(values).max()
    if np.abs(sums - 1).max() <= 1e-9 and values.min() >= -1e-9:
        return "Probability"
    if np.abs(sums).max() <= rounding and np.abs(values).max() <= 1:
        return "Change in probability"
    return None


def choose_outputs(names: Sequence[Any], output: Any, of_classes: bool) -> list[int]:
    """Of two classes, the first only mirrors the second."""
    if output is None and of_classes and len(names) == 2:
        return [1]
    if output is not None and output not in names:
        raise ValueError(f"output must be one of {list(names)}; got output={output!r}.")
    return list(range(len(names))) if output is None else [names.index(output)]


def as_table(values: Any, argument: str, intervals: Intervals) -> pd.DataFrame:
    source, count = materialize(values, argument), len(intervals)
    warn_if_reordered(intervals.index, **{argument: source})
    if len(source.shape) not in (1, 2) or len(source) != count:
        raise ValueError(f"{argument} must have {count} rows, but has shape {source.shape}.")
    if is_from(source, "cudf", "DataFrame", "Series"):
        source = source.to_pandas()
    if isinstance(source, pd.Series):
        return source.to_frame(source.name)
    if isinstance(source, pd.DataFrame):
        return source
    names = getattr(source, "columns", None) or [getattr(source, "name", None)]
    cells = to_host(source).reshape(count, -1)
    return pd.DataFrame(cells, columns=names if len(names) == cells.shape[1] else None)


def single_column(table: pd.DataFrame, argument: str) -> pd.Index:
    if table.shape[1] != 1:
        raise ValueError(f"{argument} must be one column, but has {table.shape[1]}.")
    return pd.Index(table.iloc[:, 0].infer_objects())


def index_of(intervals: Intervals) -> pd.Index:
    return pd.RangeIndex(len(intervals)) if intervals.index is None else intervals.index


def holds_dates(values: pd.Index) -> bool:
    return values.inferred_type in ("datetime64", "datetime", "date", "period")


def label_text(label: Any) -> str:
    parts = label if isinstance(label, tuple) else () if label is None else (label,)
    # Two dollar signs would start a formula.
    return printable(", ".join(map(str, parts))).replace("$", r"\$")

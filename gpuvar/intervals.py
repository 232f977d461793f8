"""The result of every interval method."""

import math
from dataclasses import dataclass, field, replace
from html import escape
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, is_device_array, move, namespace, to_host
from gpuvar.messages import printable

FIELDS = ("estimate", "std", "lower", "upper")
MOST_LINES, LINES_AT_EACH_END = 120, 10
DIFFERENCE = "Difference"
COVERED = {
    "confidence": "the estimate's expected value",
    "prediction": "a new observation",
    "function": "the true function",
}


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Estimates with their standard errors and limits.

    Parameters
    ----------
    estimate, std, lower, upper : array of shape (items,) or (items, outputs)
        CuPy arrays if the input was on a GPU, else NumPy arrays.
    level : float
        The nominal coverage.
    index : pandas.Index or None
        What the items are: the caller's row labels, a grid of values, or feature names.
    outputs : tuple or None
        The names of the outputs or classes, where there are several.
    kind : {"confidence", "prediction", "function"}, default="confidence"
        What the limits cover: the estimate's mean over training sets, a new observation or, from a
        forest with `debias=True`, the true function.
    comparison : str or None
        Of a treatment effect or a contrast, what is compared. Titles and plots show it.

    Notes
    -----
    `intervals[rows]` takes items by position, slice or mask, and gives `Intervals` again.

    Examples
    --------
    >>> import numpy as np
    >>> from gpuvar import u_statistic
    >>> u_statistic(np.mean, np.arange(10.0), k=3).to_frame().round(2)
       estimate   std  lower  upper
    0       4.5  0.96   2.62   6.38
    """

    estimate: Array
    std: Array
    lower: Array
    upper: Array
    level: float
    index: pd.Index | None = field(default=None, kw_only=True)
    outputs: tuple[Any, ...] | None = field(default=None, kw_only=True)
    kind: str = field(default="confidence", kw_only=True)
    comparison: str | None = field(default=None, kw_only=True)

    def to_frame(self) -> pd.DataFrame:
        """The four arrays as a table.

        Returns
        -------
        pandas.DataFrame of shape (items, 4) or (items, 4 * outputs)
            Several outputs give two levels of columns: (output, field).
        """
        arrays = {name: to_host(getattr(self, name)) for name in FIELDS}
        if self.estimate.ndim < 2:
            return pd.DataFrame({k: a.reshape(-1) for k, a in arrays.items()}, index=self.index)
        width = math.prod(self.estimate.shape[1:])
        flat = {name: array.reshape(len(array), width) for name, array in arrays.items()}
        outputs = self.outputs or range(width)
        columns = {
            (output, name): flat[name][:, at]
            for at, output in enumerate(outputs)
            for name in FIELDS
        }
        return pd.DataFrame(columns, index=self.index)

    def __len__(self) -> int:
        return len(self.estimate) if self.estimate.ndim else 1

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """To NumPy it is one object. Each item is an `Intervals`, so unpacking would never end."""
        if dtype is not None and np.dtype(dtype).kind != "O":
            raise TypeError("Intervals hold four arrays. Take .estimate, or to_frame() for all.")
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def __getitem__(self, rows: Any) -> "Intervals":
        if isinstance(rows, str | tuple):
            raise TypeError(
                f"Intervals are taken by position, slice or mask; got {rows!r}. For a label or a "
                "column, use to_frame()."
            )
        index = pd.RangeIndex(len(self)) if self.index is None else self.index
        is_mask = isinstance(rows, pd.Series) and rows.dtype.kind == "b" and self.index is not None
        if is_mask and not rows.index.equals(index):
            if not (rows.index.is_unique and index.isin(rows.index).all()):
                raise ValueError(
                    "The mask's index is not that of the intervals. To take rows by position, "
                    "pass mask.to_numpy()."
                )
            rows = rows.reindex(index)
        if not isinstance(rows, slice):
            rows = to_host(rows) if is_device_array(rows) else np.asarray(rows)
            rows = rows if rows.size else rows.astype(np.int64)
        places = np.arange(len(self))[rows].reshape(-1)
        here = move(places, namespace(self.estimate))
        arrays = {name: getattr(self, name) for name in FIELDS}
        taken = {name: (a if a.ndim else a.reshape(1))[here] for name, a in arrays.items()}
        return replace(self, **taken, index=index[places])

    def __repr__(self) -> str:
        """Several outputs run down the page. Only a long table loses anything: its middle rows."""
        table, width = self.to_frame(), math.prod(self.estimate.shape[1:])
        options: list[Any] = ["display.max_columns", None, "display.max_colwidth", None]
        if self.estimate.ndim > 1 and len(self):
            items = table.index.repeat(width)
            levels = [items.get_level_values(at) for at in range(items.nlevels)]
            outputs = pd.Index(list(self.outputs or range(width)) * len(self), tupleize_cols=False)
            labels = pd.MultiIndex.from_arrays([*levels, outputs])
            table = pd.DataFrame(table.to_numpy().reshape(-1, len(FIELDS)), labels, FIELDS)
            at_each_end = width * max(1, LINES_AT_EACH_END // width)
            most = max(MOST_LINES, 2 * at_each_end)
            options += ["display.max_rows", most, "display.min_rows", 2 * at_each_end]
        with pd.option_context(*options):
            return _printable_lines(f"{self._title}\n{table!r}")

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(max_rows=20, max_cols=None, notebook=True)
        title = "".join(f"<p>{escape(line, quote=False)}</p>" for line in self._title.splitlines())
        return title + _printable_lines(table)

    @property
    def _title(self) -> str:
        covered = COVERED[self.kind]
        if self.comparison and self.kind == "function":
            covered = "its true value"
        limits = f"Intervals at the {100 * self.level:g}% level, for {covered}"
        return f"{printable(self.comparison)}\n{limits}" if self.comparison else limits


def _printable_lines(text: str) -> str:
    """pandas writes out the line breaks in a label, but no other control character."""
    return "\n".join(map(printable, text.split("\n")))


def intervals_from(
    limits: Any, level: float, xp: ModuleType, form: type[Intervals] = Intervals, **about: Any
) -> Intervals:
    """From `Limits`, in the array library `xp`."""
    estimate, std, lower, upper = (move(each, xp) for each in limits)
    return form(estimate, std, lower, upper, float(level), **about)


def flat_frame(intervals: Intervals) -> pd.DataFrame:
    frame = intervals.to_frame()
    if frame.columns.nlevels > 1:
        frame.columns = [f"{output}_{field}" for output, field in frame.columns]
    return frame

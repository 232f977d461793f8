"""The result of every interval method."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gpuvar.arrays import Array, to_host

FIELDS = ("estimate", "std", "lower", "upper")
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
        flat = {name: array.reshape(len(array), -1) for name, array in arrays.items()}
        outputs = self.outputs or range(flat["std"].shape[1])
        columns = {
            (output, name): flat[name][:, at]
            for at, output in enumerate(outputs)
            for name in FIELDS
        }
        return pd.DataFrame(columns, index=self.index)

    def __len__(self) -> int:
        return len(self.estimate) if self.estimate.ndim else 1

    def __repr__(self) -> str:
        return f"{self._title}\n{self.to_frame()!r}"

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(max_rows=20, notebook=True)
        return f"<p>{self._title}</p>{table}"

    @property
    def _title(self) -> str:
        return f"Intervals at the {100 * self.level:g}% level, for {COVERED[self.kind]}"


def flat_frame(intervals: Intervals) -> pd.DataFrame:
    frame = intervals.to_frame()
    if frame.columns.nlevels > 1:
        frame.columns = [f"{output}_{field}" for output, field in frame.columns]
    return frame

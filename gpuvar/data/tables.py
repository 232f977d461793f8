"""Any supported container, seen as a list of columns."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from gpuvar.arrays import Array, is_device_array, namespace
from gpuvar.data.series import is_from
from gpuvar.data.values import complex_error


@dataclass(frozen=True)
class Table:
    """A 2-D array or a frame. `names` is None unless every column is named by a string."""

    source: Any
    names: tuple[str, ...] | None

    @classmethod
    def of(cls, source: Any) -> "Table":
        labels = tuple(getattr(source, "columns", ()))
        named = bool(labels) and all(isinstance(label, str) for label in labels)
        return cls(source, tuple(map(str, labels)) if named else None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def is_numeric_array(self) -> bool:
        return _is_array(self.source) and self.source.dtype.kind in "iuf"

    def series(self, position: int) -> Any:
        if _is_array(self.source):
            return self.source[:, position]
        if is_from(self.source, "polars", "DataFrame"):
            return self.source.to_series(position)
        return self.source.iloc[:, position]

    def as_matrix(self) -> Array:
        """A numeric array as float64 in C order, copied only if it is not that already."""
        return namespace(self.source).ascontiguousarray(self.source, dtype=np.float64)

    def empty_matrix(self, n_columns: int) -> Array:
        xp = sys.modules["cupy"] if lives_on_device(self.source) else np
        return xp.empty((self.shape[0], n_columns), dtype=np.float64)


def lives_on_device(X: object) -> bool:
    """Whether `X` is a CuPy array or a cuDF object."""
    return is_device_array(X) or is_from(X, "cudf", "DataFrame", "Series", "Index")


def row_labels(X: Any) -> pd.Index | None:
    """The index of a pandas or cuDF object, on the host; None for anything else."""
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.index
    if is_from(X, "cudf", "DataFrame", "Series"):
        return X.index.to_pandas()
    return None


def materialize(data: Any, argument: str) -> Any:
    """`data` as a NumPy or CuPy array, or as a pandas, Polars or cuDF frame or series."""
    if issparse(data) or is_from(data, "cupyx.scipy.sparse", "spmatrix", "sparray"):
        raise TypeError(f"Sparse data is not supported: pass {argument}.toarray() instead.")
    if hasattr(type(data), "__dask_graph__"):
        return materialize(data.compute(), argument)
    if is_from(data, "polars", "LazyFrame"):
        return data.collect()
    if is_from(data, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray"):
        return data.to_pandas()
    if isinstance(data, pd.MultiIndex):
        data = data.to_flat_index()
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if is_from(data, "cudf", "Index"):
        return data.to_series()
    if (
        isinstance(data, pd.DataFrame | pd.Series)
        or is_from(data, "polars", "DataFrame", "Series")
        or lives_on_device(data)
    ):
        return data
    return _as_numpy(data, argument)


def read_table(X: Any) -> Table:
    """`X` as a table with at least one row and one column, and no name twice."""
    source = materialize(X, "X")
    shape = tuple(source.shape)
    if len(shape) != 2:
        advice = (
            " Reshape your data: X.reshape(-1, 1) or X.to_frame() for a single feature, "
            "X.reshape(1, -1) for a single row."
        )
        raise ValueError(
            f"X must be a 2-D array or a data frame, but got {type(X).__name__} of shape {shape}."
            + (advice if len(shape) == 1 else "")
        )
    for size, what in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(f"X has 0 {what} (shape={shape}) while a minimum of 1 is required.")
    table = Table.of(source)
    if table.names is not None and len(set(table.names)) < len(table.names):
        names = pd.Index(table.names)
        repeated = names[names.duplicated()].unique().tolist()
        raise ValueError(f"X has duplicated column names: {repeated}. Rename or drop them.")
    return table


def first_row(flags: Array) -> int | None:
    """The position of the first true entry, if there is one."""
    return int(flags.argmax()) if flags.any() else None


def at_row(row: int) -> str:
    return f"at row {row} (counting from 0)"


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray) or is_device_array(value)


def _as_numpy(data: Any, argument: str) -> np.ndarray | pd.DataFrame:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {argument} do not all have the same length.") from error
    if array.dtype.kind == "c":
        raise complex_error(argument)
    if array.dtype.names and array.ndim == 1:
        return pd.DataFrame(array)
    if array.dtype.kind in "US" and isinstance(data, list | tuple):
        # NumPy would turn the numbers and NaNs beside a string into text.
        return np.array(data, dtype=object)
    if np.ma.is_masked(data):
        gap = array.dtype.type("NaT") if array.dtype.kind in "Mm" else np.nan
        fillable = array if array.dtype.kind in "iufMm" else array.astype(object)
        return np.where(np.ma.getmaskarray(data), gap, fillable)
    return array

"""Any supported container, seen as a list of columns."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, is_device_array, namespace
from gpuvar.data.collections import is_lazy
from gpuvar.data.labels import LabelIndex, default_names, listed, names_among, refuse_repeats
from gpuvar.data.series import Cells, is_array, is_from, read_series, with_missing
from gpuvar.data.sparse import densified, is_sparse
from gpuvar.data.values import complex_error
from gpuvar.warn import warn


@dataclass(frozen=True)
class InputTable:
    """A 2-D array or a frame."""

    source: Any

    @property
    def labels(self) -> tuple[Any, ...]:
        """What a frame calls its columns; empty for an array."""
        return tuple(getattr(self.source, "columns", ()))

    @property
    def names(self) -> tuple[str, ...] | None:
        return names_among(self.labels)

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def is_numeric_array(self) -> bool:
        return is_array(self.source) and self.source.dtype.kind in "iuf"

    def series(self, position: int) -> Any:
        if is_array(self.source):
            return self.source[:, position]
        if is_from(self.source, "polars", "DataFrame"):
            return self.source.to_series(position)
        return self.source.iloc[:, position]

    @property
    def column_names(self) -> tuple[str, ...]:
        return self.names or default_names(self.shape[1])

    def read_columns(self) -> Iterator[Cells]:
        """Each column in turn, in the form that no frame library owns."""
        for position, name in enumerate(self.column_names):
            yield read_series(self.series(position), describe(name))

    def as_matrix(self) -> Array:
        """A numeric array as float64 in C order, copied only if it is not that already."""
        return namespace(self.source).ascontiguousarray(self.source, dtype=np.float64)

    def empty_matrix(self, n_columns: int) -> Array:
        xp = sys.modules["cupy"] if lives_on_device(self.source) else np
        return xp.empty((self.shape[0], n_columns), dtype=np.float64)

    def locate(self, wanted: Sequence[Any] | None, count: int, owner: str) -> Sequence[int]:
        """Where the `count` training columns stand: by label if both sides have them."""
        by_name = wanted is not None and names_among(wanted) is not None
        comparable = self.names if by_name else self.labels
        if wanted is not None and (comparable or set(wanted) <= set(self.labels)):
            return self._find(wanted, owner)
        if self.shape[1] != count:
            raise ValueError(
                f"X has {self.shape[1]} features, but {owner} is expecting "
                f"{count} features as input."
            )
        if by_name or self.names:
            # In scikit-learn's words, so that people's existing warning filters apply.
            mismatch = (
                f"X has feature names, but {owner} was fitted without feature names"
                if self.names
                else f"X does not have valid feature names, but {owner} was fitted with "
                "feature names"
            )
            warn(f"{mismatch}. Columns are taken in order.")
        return range(count)

    def _find(self, wanted: Sequence[Any], owner: str) -> list[int]:
        labels, exact = self.labels, set(wanted)
        index = LabelIndex(labels)
        # A training column named "x" may not stand in for a missing "X".
        found = {
            label: [
                at for at in index.matches(label) if labels[at] == label or labels[at] not in exact
            ]
            for label in wanted
        }
        if absent := [label for label in wanted if len(found[label]) != 1]:
            raise ValueError(
                f"X is missing columns that {owner} was fitted with: {listed(absent)}. "
                f"It has {listed(labels)}."
            )
        return [found[label][0] for label in wanted]


def owned(matrix: Array, X: Any) -> Array:
    """`matrix`, which was read from `X`, in memory that the owner of `X` cannot change."""
    if is_sparse(X):
        return matrix
    if is_array(X):
        shared = matrix is X or matrix.base is not None
    else:
        # Frames and lists are always copied in. Whatever else has `__array__` may lend its own.
        libraries = ("pandas", "polars", "cudf", "dask.dataframe")
        is_frame = any(is_from(X, library, "DataFrame", "LazyFrame") for library in libraries)
        shared = not (is_frame or isinstance(X, list | tuple) or is_from(X, "pyarrow", "Table"))
    return matrix.copy() if shared else matrix


def lives_on_device(X: object) -> bool:
    """Whether `X` is a CuPy array or a cuDF object."""
    return is_device_array(X) or is_from(X, "cudf", "DataFrame", "Series", "Index")


def library_of(X: Any) -> ModuleType:
    """The array library that results for `X` are returned in."""
    return sys.modules["cupy"] if lives_on_device(X) else np


def row_labels(X: Any) -> pd.Index | None:
    """A copy of the index of a pandas or cuDF object, on the host; None for anything else."""
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.index.copy(deep=True)
    if is_from(X, "cudf", "DataFrame", "Series"):
        return X.index.to_pandas()
    return None


def joined_labels(parts: Sequence[pd.Index | None]) -> pd.Index | None:
    """From the `row_labels` of a table's partitions."""
    first, *rest = parts
    return first.append(rest) if first is not None and rest else first


def materialize(data: Any, argument: str) -> Any:
    """`data` as a NumPy or CuPy array, or as a pandas, Polars or cuDF frame or series."""
    if is_sparse(data):
        raise TypeError(f"Sparse data is supported only for X: pass {argument}.toarray() instead.")
    if is_lazy(data):
        data = data.compute()
    if is_from(data, "polars", "LazyFrame"):
        return data.collect()
    if is_from(data, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray"):
        return _arrow_as_pandas(data)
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


def read_table(X: Any) -> InputTable:
    """`X` as a table with at least one row and one column, and no name twice."""
    source = densified(X) if is_sparse(X) else materialize(_from_dicts(X), "X")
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
    table = InputTable(source)
    refuse_repeats(table.names or ())
    return table


def first_row(flags: Array) -> int | None:
    """The position of the first true entry, if there is one."""
    return int(flags.argmax()) if flags.any() else None


def describe(name: str) -> str:
    return f"Column {name!r} of X"


def at_row(row: int) -> str:
    return f"at row {row} (counting from 0)"


def _from_dicts(X: Any) -> Any:
    """A dict is one row, or holds columns. A list of dicts is rows."""
    if isinstance(X, dict):
        is_row = not any(map(pd.api.types.is_list_like, X.values()))
        try:
            return pd.DataFrame([X] if is_row else X)
        except ValueError as error:
            raise ValueError(f"The dict X does not hold the columns of a table: {error}") from None
    is_rows = isinstance(X, list) and X and all(isinstance(row, dict) for row in X)
    return pd.DataFrame(X) if is_rows else X


def _arrow_as_pandas(data: Any) -> pd.DataFrame | pd.Series:
    """As Arrow converts it, except that integers and booleans with nulls keep their type."""
    converted = data.to_pandas()
    if isinstance(converted, pd.DataFrame):
        for position, name in enumerate(converted.columns):
            if data.schema.get_field_index(str(name)) >= 0 and data[str(name)].null_count:
                column = pd.arrays.ArrowExtensionArray(data[str(name)])
                if column.dtype.kind in "biu":
                    converted.isetitem(position, with_missing(column, column.dtype.numpy_dtype))
    return converted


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
        missing = array.dtype.type("NaT") if array.dtype.kind in "Mm" else np.nan
        fillable = array if array.dtype.kind in "iufMm" else array.astype(object)
        return np.where(np.ma.getmaskarray(data), missing, fillable)
    return array

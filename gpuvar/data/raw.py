"""Tables kept as they are, for estimators that do their own encoding."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import to_host
from gpuvar.data.columns import Column
from gpuvar.data.labels import find_feature, names_among, refuse_repeats
from gpuvar.data.schema import Schema, learn_schema
from gpuvar.data.series import as_pandas, kind_of_dtype
from gpuvar.data.tables import read_table

_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class RawSchema:
    """The interface of `Schema` over a host matrix of a frame's own values.

    The matrix is float64 if that holds every value exactly, and of objects otherwise.
    """

    labels: tuple[Any, ...]
    dtypes: tuple[Any, ...]
    own_types: bool = False
    """False in the first release's pickles, whose members were fitted on numbers as float64."""

    @property
    def names(self) -> tuple[str, ...] | None:
        return names_among(self.labels)

    @property
    def columns(self) -> tuple[Column, ...]:
        """Only numbers have values between their values, so the rest count as categories."""
        return tuple(
            Column(str(label), "number" if kind_of_dtype(dtype) == "number" else "category")
            for label, dtype in zip(self.labels, self.dtypes, strict=True)
        )

    @property
    def n_levels(self) -> np.ndarray:
        return np.zeros(len(self.labels), np.int32)

    def encode(
        self, X: Any, owner: str = "MatchedBaggingRegressor", *, offset: int = 0
    ) -> np.ndarray:
        """The training columns of `X`, as a new matrix of shape (rows, features)."""
        table = read_table(X)
        sources = table.locate(self.labels if table.labels else self.names, len(self.labels), owner)
        return self._matrix([as_pandas(table.series(source)) for source in sources])

    def as_table(self, matrix: np.ndarray) -> pd.DataFrame:
        """Rows of a matrix as a frame with the training table's labels and types."""
        if all(dtype == matrix.dtype for dtype in self.dtypes):
            return pd.DataFrame(matrix, columns=list(self.labels), dtype=matrix.dtype)
        dtypes = (
            np.dtype(float) if _is_plain_number(dtype) and not self.own_types else dtype
            for dtype in self.dtypes
        )
        frame = pd.DataFrame(dict(enumerate(map(_as_type, matrix.T, dtypes))))
        return frame.set_axis(list(self.labels), axis=1)

    def position(self, feature: str | int) -> int:
        return find_feature(feature, self.labels)

    def encode_values(self, position: int, values: Any) -> np.ndarray:
        return self._matrix([pd.Series(list(values), dtype=object).infer_objects()])[:, 0]

    def decode_values(self, position: int, codes: np.ndarray) -> list[Any]:
        return list(codes)

    def _matrix(self, columns: list[pd.Series]) -> np.ndarray:
        floats = all(map(_is_plain_number, self.dtypes))
        floats &= not (self.own_types and any(map(_has_huge_integers, columns)))
        matrix = np.empty((len(columns[0]), len(columns)), float if floats else object)
        for position, column in enumerate(columns):
            matrix[:, position] = _as_floats(column) if floats else column.to_numpy(object)
        return matrix


def learn_raw_schema(X: Any) -> tuple[RawSchema | Schema, np.ndarray]:
    """A frame keeps its values. A plain array gets the usual checks and encoding."""
    table = read_table(X)
    if not table.labels or isinstance(X, np.ndarray):
        schema, matrix = learn_schema(table.source)
        return schema, to_host(matrix)
    refuse_repeats(table.labels)
    columns = [as_pandas(table.series(position)) for position in range(table.shape[1])]
    raw = RawSchema(table.labels, tuple(column.dtype for column in columns), own_types=True)
    return raw, raw._matrix(columns)


def _is_plain_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and kind_of_dtype(dtype) == "number"


def _has_huge_integers(column: pd.Series) -> bool:
    return column.dtype.kind in "iu" and bool((abs(_as_floats(column)) >= _EXACT_INTEGERS).any())


def _as_floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(float, na_value=np.nan)


def _as_type(values: np.ndarray, dtype: Any) -> pd.Series:
    """`values` in `dtype`, or in a wider type if it cannot hold them all.

    New rows and grids may bring 2.5 to a column of integers, or a null to one of booleans.
    """
    column = pd.Series(values, dtype=values.dtype)
    filled = ~pd.isna(values)
    if isinstance(dtype, pd.CategoricalDtype):
        # New categories go last, so that the others keep their codes.
        unseen = column[filled & ~column.isin(dtype.categories)].unique()
        if len(unseen):
            dtype = pd.CategoricalDtype([*dtype.categories, *unseen], dtype.ordered)
    kind = kind_of_dtype(dtype)
    if kind in (None, "category"):
        return column.astype(dtype)
    with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        typed = column.astype(dtype)
        same_missing = np.array_equal(typed.notna(), filled)
        if same_missing and np.array_equal(typed[filled].to_numpy(values.dtype), values[filled]):
            return typed
    if kind in ("number", "boolean"):
        return pd.Series(_as_floats(column))
    finer = column.infer_objects()
    return finer if kind_of_dtype(finer.dtype) == kind else column.astype(dtype)

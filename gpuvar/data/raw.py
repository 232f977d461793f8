"""Tables kept as they are, for estimators that do their own encoding."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import to_host
from gpuvar.data.schema import Schema, learn_schema
from gpuvar.data.series import is_from
from gpuvar.data.tables import materialize


class RawColumn(NamedTuple):
    name: str
    kind: str


@dataclass(frozen=True)
class RawSchema:
    """The interface of `Schema` over a host matrix of a frame's own values.

    The matrix is float64 if every column is a plain number, and of objects otherwise.
    """

    labels: tuple[Any, ...]
    dtypes: tuple[Any, ...]

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.labels if all(isinstance(label, str) for label in self.labels) else None

    @property
    def columns(self) -> tuple[RawColumn, ...]:
        kinds = ("number" if _is_number(dtype) else "category" for dtype in self.dtypes)
        return tuple(map(RawColumn, map(str, self.labels), kinds))

    @property
    def n_levels(self) -> np.ndarray:
        return np.zeros(len(self.labels), np.int32)

    def encode(self, X: Any, owner: str = "") -> np.ndarray:
        frame = _as_pandas(X)
        if frame is None:
            cells = to_host(materialize(X, "X"))
            if cells.ndim != 2 or cells.shape[1] != len(self.labels):
                raise ValueError(
                    f"X has shape {cells.shape}, but {owner} is expecting {len(self.labels)} "
                    "features as input."
                )
            frame = pd.DataFrame(cells, columns=list(self.labels))
        if absent := [label for label in self.labels if label not in frame.columns]:
            raise ValueError(f"X is missing columns that {owner} was fitted with: {absent}.")
        if not len(frame):
            raise ValueError("X has no rows.")
        cells = frame[list(self.labels)].to_numpy(dtype=self._cell_type)
        return np.array(cells, order="C")

    def as_table(self, matrix: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame(matrix, columns=list(self.labels))
        if matrix.dtype != object:
            return frame
        # Integers become floats, so that a grid value between two of them survives.
        dtypes = (np.float64 if _is_number(dtype) else dtype for dtype in self.dtypes)
        return frame.astype(dict(zip(self.labels, dtypes, strict=True)))

    def position(self, feature: str | int) -> int:
        if feature in self.labels:
            return self.labels.index(feature)
        if isinstance(feature, int | np.integer) and 0 <= int(feature) < len(self.labels):
            return int(feature)
        raise ValueError(f"Unknown feature {feature!r}: the columns are {list(self.labels)}.")

    def encode_values(self, position: int, values: Any) -> np.ndarray:
        return np.array(list(values), dtype=self._cell_type)

    def decode_values(self, position: int, codes: np.ndarray) -> list[Any]:
        return list(codes)

    @property
    def _cell_type(self) -> type:
        return np.float64 if all(map(_is_number, self.dtypes)) else object


def learn_raw_schema(X: Any) -> tuple[RawSchema | Schema, np.ndarray]:
    """A frame keeps its values. A plain array gets the usual checks and encoding."""
    frame = _as_pandas(X)
    if frame is None:
        schema, matrix = learn_schema(X)
        return schema, to_host(matrix)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].tolist()
        raise ValueError(f"X has repeated column names: {repeated}.")
    raw = RawSchema(tuple(frame.columns), tuple(frame.dtypes))
    return raw, raw.encode(frame)


def _is_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def _as_pandas(X: Any) -> pd.DataFrame | None:
    if is_from(X, "dask.dataframe", "DataFrame"):
        X = X.compute()
    if isinstance(X, pd.DataFrame):
        return X
    if is_from(X, "polars", "DataFrame"):
        return pd.DataFrame(X.to_dict(as_series=False))
    return X.to_pandas() if is_from(X, "cudf", "DataFrame") else None

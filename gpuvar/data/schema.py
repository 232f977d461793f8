"""What a training table looked like, and the encoding of tables into float64 matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data.column_json import column_from_json, column_to_json, require, require_fields
from gpuvar.data.columns import Column, describe, infinity_error, learn_column
from gpuvar.data.series import read_series
from gpuvar.data.tables import find_feature, first_row, listed, materialize, read_table
from gpuvar.data.values import Level
from gpuvar.warn import warn


@dataclass(frozen=True)
class Schema:
    """The columns of a training table. `names` is None unless strings named them all."""

    columns: tuple[Column, ...]
    names: tuple[str, ...] | None

    @property
    def n_levels(self) -> np.ndarray:
        """For each column, the number of codes if it is an unordered category, else 0."""
        return np.array([column.n_levels for column in self.columns], dtype=np.int32)

    def encode(self, X: Any, owner: str = "MatchedForestRegressor") -> Array:
        """`X` encoded as the training table was. `owner` is the class that messages name."""
        table = read_table(X)
        sources = table.locate(self.names, len(self.columns), owner)
        if table.is_numeric_array and all(column.kind == "number" for column in self.columns):
            return _without_infinity(table.as_matrix(), self.columns)

        matrix = table.empty_matrix(len(self.columns))
        unseen: dict[str, list[Level]] = {}
        for position, (column, source) in enumerate(zip(self.columns, sources, strict=True)):
            cells = read_series(table.series(source), describe(column.name))
            matrix[:, position], unseen[column.name] = column.encode(cells)
        _without_infinity(matrix, self.columns)
        _warn_of_unseen(unseen)
        return matrix

    def as_table(self, matrix: np.ndarray) -> np.ndarray:
        """Encoded rows as a bagged estimator is given them: unchanged."""
        return matrix

    def position(self, feature: str | int) -> int:
        """The position of a column given by name or by position."""
        return find_feature(feature, [column.name for column in self.columns])

    def encode_values(self, position: int, values: Any) -> np.ndarray:
        """Values of one column, encoded, on the host."""
        column = self.columns[position]
        series = materialize(values, "values")
        if len(series.shape) != 1:
            raise ValueError(
                f"Values for {column.name!r} must be 1-D, but have shape {series.shape}."
            )
        encoded, unseen = column.encode(read_series(series, describe(column.name)))
        _without_infinity(encoded[:, None], [column])
        _warn_of_unseen({column.name: unseen})
        return np.array(to_host(encoded))

    def decode_values(self, position: int, codes: Any) -> np.ndarray:
        """Encoded values of one column in their own type. Pooled levels read "(other)"."""
        return self.columns[position].decode(to_host(codes).astype(np.float64))

    def to_json(self) -> dict[str, Any]:
        return {
            "named": self.names is not None,
            "columns": [column_to_json(column) for column in self.columns],
        }

    @classmethod
    def from_json(cls, record: Any) -> "Schema":
        """The inverse of `to_json`. Raises ValueError on anything inconsistent."""
        require_fields(record, {"named": bool, "columns": list}, "the schema")
        columns = tuple(column_from_json(column) for column in record["columns"])
        names = tuple(column.name for column in columns)
        require(columns, "there are no columns")
        require(len(set(names)) == len(names), "a column name is repeated")
        return cls(columns, names if record["named"] else None)


def learn_schema(X: Any) -> tuple[Schema, Array]:
    """The schema of `X`, and `X` as a C-ordered float64 matrix with NaN where missing.

    The matrix is on the device if `X` is, and may share memory with `X`. Dates become seconds
    since 1970 in UTC (those without a zone are read as UTC), and durations become seconds.
    """
    table = read_table(X)
    names = table.names or tuple(f"x{position}" for position in range(table.shape[1]))
    if table.is_numeric_array:
        columns = [Column(name, "number") for name in names]
        matrix = table.as_matrix()
    else:
        columns = []
        matrix = table.empty_matrix(len(names))
        for position, name in enumerate(names):
            cells = read_series(table.series(position), describe(name))
            column, matrix[:, position] = learn_column(name, cells)
            columns.append(column)
    return Schema(tuple(columns), table.names), _without_infinity(matrix, columns)


def _without_infinity(matrix: Array, columns: Sequence[Column]) -> Array:
    cell = first_row(namespace(matrix).isinf(matrix).ravel())
    if cell is not None:
        row, position = divmod(cell, len(columns))
        raise infinity_error(describe(columns[position].name), row)
    return matrix


def _warn_of_unseen(unseen: dict[str, list[Level]]) -> None:
    found = [f"{listed(levels)} in column {name!r}" for name, levels in unseen.items() if levels]
    if found:
        warn(f"Categories unseen in fit are treated as missing: {'; '.join(found)}.")

"""What a training table looked like, and the encoding of tables into float64 matrices."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data.column_json import column_from_json, column_to_json, require, require_fields
from gpuvar.data.columns import Column, infinity_error
from gpuvar.data.labels import default_names, find_feature, listed
from gpuvar.data.series import Cells, read_series
from gpuvar.data.spelling import Spelling
from gpuvar.data.summary import Summary, learn_column, merge_summaries, summarize
from gpuvar.data.tables import describe, first_row, materialize, read_table
from gpuvar.data.values import Level
from gpuvar.warn import is_news, warn


@dataclass(frozen=True)
class Schema:
    """The columns of a training table. `names` is None unless strings named them all."""

    columns: tuple[Column, ...]
    names: tuple[str, ...] | None

    @property
    def n_levels(self) -> np.ndarray:
        """For each column, the number of codes if it is an unordered category, else 0."""
        return np.array([column.n_levels for column in self.columns], dtype=np.int32)

    def encode(self, X: Any, owner: str = "MatchedForestRegressor", *, offset: int = 0) -> Array:
        """Turn a table into numbers, the way the training table was.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            Columns are matched by name if both tables have names, and others are ignored.
            Otherwise they are taken in order. Text is read as the training table wrote it.
        owner : str, default="MatchedForestRegressor"
            The class that messages name.
        offset : int, default=0
            Where `X` is part of a longer table, the number of rows before it. Errors count
            rows from there.

        Returns
        -------
        matrix : float64 array of shape (rows, features)
            The training columns in their order, on the device if `X` is. Missing values and
            unseen categories are NaN, a category is its position in the column's `levels`,
            dates are seconds since 1970 in UTC, and durations are seconds. It may share memory
            with `X`.
        """
        return self.encode_noting_unseen(X, owner, offset)[0]

    def encode_noting_unseen(self, X: Any, owner: str, offset: int) -> tuple[Array, list[str]]:
        """`encode`, and the names of the columns in which it met unseen categories."""
        table = read_table(X)
        sources = table.locate(self.names, len(self.columns), owner)
        if table.is_numeric_array and all(
            column.kind == "number" and not column.spelling.gaps for column in self.columns
        ):
            return _without_infinity(table.as_matrix(), self.columns, offset), []

        matrix = table.empty_matrix(len(self.columns))
        unseen: dict[str, list[Level]] = {}
        for position, (column, source) in enumerate(zip(self.columns, sources, strict=True)):
            cells = read_series(table.series(source), describe(column.name))
            matrix[:, position], unseen[column.name] = column.encode(cells, offset)
        _without_infinity(matrix, self.columns, offset)
        _warn_of_unseen(unseen)
        return matrix, [name for name, levels in unseen.items() if levels]

    def encode_column(self, position: int, cells: Cells, offset: int = 0) -> Array:
        """One column of `encode`, of shape (rows,), from cells that have been read already."""
        column = self.columns[position]
        values, unseen = column.encode(cells, offset)
        _without_infinity(values[:, None], [column], offset)
        _warn_of_unseen({column.name: unseen})
        return values

    def spelled(self, spellings: Mapping[str, Spelling]) -> "Schema":
        """This schema, told how the file behind its table wrote each column."""
        columns = (replace(column, spelling=spellings[column.name]) for column in self.columns)
        return replace(self, columns=tuple(columns))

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
        cells = read_series(series, describe(column.name))
        return np.array(to_host(self.encode_column(position, cells)))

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
    if table.is_numeric_array:
        columns = [Column(name, "number") for name in table.column_names]
        matrix = table.as_matrix()
    else:
        columns = []
        matrix = table.empty_matrix(table.shape[1])
        # The table is its own one partition. A column at a time, so that it is copied only once.
        for name, cells in zip(table.column_names, table.read_columns(), strict=True):
            column = learn_column(name, summarize(cells))
            matrix[:, len(columns)] = column.encode(cells)[0]
            columns.append(column)
    return Schema(tuple(columns), table.names), _without_infinity(matrix, columns)


def schema_of_partitions(
    names: tuple[str, ...] | None, partitions: Iterable[Sequence[Summary]]
) -> Schema:
    """The schema that `learn_schema` gives a whole frame, from each partition's summaries."""
    by_column = list(zip(*partitions, strict=True))
    columns = (
        learn_column(name, merge_summaries(name, parts))
        for name, parts in zip(names or default_names(len(by_column)), by_column, strict=True)
    )
    return Schema(tuple(columns), names)


def _without_infinity(matrix: Array, columns: Sequence[Column], offset: int = 0) -> Array:
    cell = first_row(namespace(matrix).isinf(matrix).ravel())
    if cell is not None:
        row, position = divmod(cell, len(columns))
        raise infinity_error(describe(columns[position].name), offset + row)
    return matrix


def _warn_of_unseen(unseen: dict[str, list[Level]]) -> None:
    columns = [name for name, levels in unseen.items() if levels and is_news(("unseen", name))]
    found = [f"{listed(unseen[name])} in column {name!r}" for name in columns]
    if found:
        warn(f"Categories unseen in fit are treated as missing: {'; '.join(found)}.")

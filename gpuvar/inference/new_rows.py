"""The rows of one call: encoded in batches, and watched for what the table says nothing about."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, Self

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.data import Schema, row_labels
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.collections import batches_of, computed_together
from gpuvar.data.labels import listed
from gpuvar.data.named import row_as_frame
from gpuvar.data.tables import joined_labels
from gpuvar.inference.extent import Extent
from gpuvar.inference.spans import runs_of_rows
from gpuvar.warn import is_news, warn


class NewRows:
    """It can be gone through once. The warnings come at the end, so that they count all rows."""

    def __init__(self, X: Any, schema: Any, owner: str, client: Any) -> None:
        self._schema, self._owner = schema, owner
        self._extent: Extent | None = None
        self._labels: list[Any] = []
        # An unseen category is encoded as missing, and has had a warning of its own.
        self._with_unseen: set[str] = set()
        batches = batches_of(X, client, self._encode)
        self._batches = chain([next(batches)], batches)  # A fault shows before any long work.

    def watched(self, extent: Extent | None, leans_on: Callable[[int], bool]) -> Self:
        """`leans_on` tells whether the model's predictions turn on a column."""
        self._extent, self._leans_on = extent, leans_on
        return self

    @property
    def labels(self) -> Any:
        """Of the rows so far. Those of a Dask frame are known only as it is computed."""
        return joined_labels(self._labels)

    def __iter__(self) -> Iterator[Array]:
        if (extent := self._extent) is None:
            yield from self._batches
            return
        names = np.array([column.name for column in self._schema.columns], dtype=object)
        is_quantity = [
            column.kind not in ("category", "boolean") for column in self._schema.columns
        ]
        ends = np.where(is_quantity, [extent.floor, extent.ceiling], [[-np.inf], [np.inf]])
        n_rows, counts = 0, np.zeros((2, 1 + len(names)), np.int64)
        later = {at: 0 for at, each in enumerate(self._schema.columns) if each.kind == "date"}
        for points in self._batches:
            for at in later:
                later[at] += int((points[:, at] > float(extent.highest[at])).sum())
            is_whole = ~extent.has_missing & [name not in self._with_unseen for name in names]
            n_rows, counts = n_rows + len(points), counts + _strays(points, ends, is_whole)
            yield points
        (n_far, *far), (n_with_missing, *missing) = counts.tolist()
        if columns := _news("far", names, far):
            warn(
                f"{n_far:,} of {n_rows:,} rows lie far outside the training table, in {columns}. "
                "A forest predicts there as it does at the table's edge, and its intervals do not "
                "allow for that."
            )
        for at, count in later.items():
            if 2 * count > n_rows and self._leans_on(at) and is_news(("later", names[at])):
                warn(
                    f"{count:,} of {n_rows:,} rows are later than every training row in column "
                    f"{names[at]!r}, which the model leans on. They are predicted as if it were "
                    "the last date. Neither the intervals nor the out-of-bag score allow for "
                    "change since then, so validate forward in time."
                )
        if columns := _news("missing", names, missing):
            warn(
                f"{n_with_missing:,} of {n_rows:,} rows lack a value in {columns}, which had "
                "none missing in training. They are predicted as if a common value stood there, so "
                "their intervals are too short. Impute them, or fit on rows with some missing."
            )

    def _encode(self, X: Any, offset: int) -> Array:
        table = row_as_frame(computed_together(X)[0], self._schema.names)
        self._labels.append(row_labels(table))
        if not isinstance(self._schema, Schema):
            return self._schema.encode(table, self._owner, offset=offset)
        points, names = self._schema.encode_noting_unseen(table, self._owner, offset)
        self._with_unseen.update(names)
        return points


def paired_rows(read: Callable[[Any], NewRows], X_a: Any, X_b: Any) -> tuple[Array, Array, Any]:
    """Both encoded, with a single row repeated; and the labels of the pairs."""
    X_a, X_b = computed_together(X_a, X_b)
    tables = read(X_a), read(X_b)
    (first,), (second,) = tables
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise ValueError(
            "X_a and X_b must have the same number of rows, or one of them a single row; "
            f"got {len(first)} and {len(second)}."
        )
    warn_if_reordered(tables[0].labels, X_b=X_b)
    labels, count = tables[len(first) < len(second)].labels, max(len(first), len(second))
    first, second = (
        table if len(table) == count else namespace(table).tile(table, (count, 1))
        for table in (first, second)
    )
    return first, second, labels


def _news(cause: str, names: np.ndarray, counts: list[int]) -> str:
    found = [name for name in names[np.flatnonzero(counts)] if is_news((cause, name))]
    return f"column{'s' * (len(found) > 1)} {listed(found)}" if found else ""


def _strays(points: Array, ends: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Of far and of newly missing values: the rows that have any, then each column's count."""
    xp = namespace(points)
    (floor, ceiling), is_whole = move(ends, xp), move(is_whole, xp)
    counts = xp.zeros((2, 1 + points.shape[1]), dtype=np.int64)
    for run in runs_of_rows(len(points), points):
        part = points[run]
        for at, cells in enumerate([(part < floor) | (part > ceiling), xp.isnan(part) & is_whole]):
            if xp is not np or cells.any():  # Asking a device would wait for it.
                counts[at, :1] += cells.any(axis=1).sum()
                counts[at, 1:] += cells.sum(axis=0)
    return to_host(counts) if counts.any() else np.zeros(counts.shape, np.int64)

"""The `by` and `weights` of an average."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import is_device_array, to_host
from gpuvar.data import check_weights


class Grouping(NamedTuple):
    labels: pd.Index
    order: np.ndarray
    """The rows, group by group."""
    shares: np.ndarray
    """Each one's share of its group, in that order."""
    ends_group: np.ndarray
    of_rows: np.ndarray
    """Each row's group, in the table's own order."""

    @classmethod
    def of(cls, X: Any, n_rows: int, by: Any, weights: Any) -> "Grouping":
        if isinstance(weights, str):
            weights = _column(X, weights, "weights")
        try:
            weights = check_weights(weights, n_rows)
        except ValueError as error:
            raise ValueError(str(error).replace("sample_weight", "weights")) from None
        weights = np.ones(n_rows) if weights is None else weights / weights.max()
        labels, group = pd.Index(["all"]), np.zeros(n_rows, np.int64)
        if by is not None:
            keys = _keys(X, by, n_rows)
            groups = keys[0].groupby(keys, observed=True, dropna=False, sort=True)
            labels, group = groups.size().index, groups.ngroup().to_numpy()
        totals = np.bincount(group, weights)
        if not totals.all():
            raise ValueError(f"The weights of group {labels[totals == 0].tolist()[0]!r} are all 0.")
        order = np.argsort(group, kind="stable")
        ends_group = np.append(np.diff(group[order]) > 0, True)
        return cls(labels, order, (weights / totals[group])[order], ends_group, group)


def _keys(X: Any, by: Any, n_rows: int) -> list[pd.Series]:
    if isinstance(by, str):
        columns = [_column(X, by, "by")]
    elif isinstance(by, list) and by and all(_is_column(X, name) for name in by):
        columns = [_column(X, name, "by") for name in by]
    elif hasattr(by, "columns"):
        columns = [by[name] for name in _names(by)]
    else:
        columns = [by]
    keys = list(map(_series, columns))
    if (count := len(keys[0])) != n_rows:
        raise ValueError(
            f"by must name columns of X, or give a label for each of its {n_rows:,} rows; "
            f"got {count:,} value(s)."
        )
    return keys


def _names(table: Any) -> list[Any]:
    return list(getattr(table, "column_names", getattr(table, "columns", ())))


def _is_column(X: Any, name: Any) -> bool:
    return isinstance(name, str) and name in _names(X)


def _column(X: Any, name: str, argument: str) -> Any:
    if not _is_column(X, name):
        raise ValueError(f"{argument}={name!r} is not a column of X.")
    column = X[name]
    return column if hasattr(column, "name") else column.to_pandas().rename(name)


def _series(labels: Any) -> pd.Series:
    """Matched to the rows by position, as y is."""
    if hasattr(labels, "to_pandas"):
        labels = labels.to_pandas()
    labels = to_host(labels) if is_device_array(labels) else labels
    if np.ndim(labels) != 1:
        raise ValueError(f"by must be one label a row; got {np.ndim(labels)} dimension(s).")
    return pd.Series(labels).reset_index(drop=True)

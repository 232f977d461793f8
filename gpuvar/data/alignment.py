"""Arguments with a value for each row. They are matched to the rows by position, as y is."""

from typing import Any

import pandas as pd

from gpuvar.data.collections import computed_together
from gpuvar.data.named import split_off_named
from gpuvar.data.series import is_from
from gpuvar.data.tables import row_labels
from gpuvar.warn import warn


def read_beside(X: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
    """Test rows and what comes with them, in this process. A string names a column of X."""
    X, named = split_off_named(X, arguments)
    X, *values = computed_together(X, *named.values())
    warn_if_reordered(row_labels(X), **(found := dict(zip(named, values, strict=True))))
    return X, found


def warn_if_reordered(index: pd.Index | None, **arguments: Any) -> None:
    """`index` labels the rows that the `arguments` go with. By default the first one's does."""
    for name, argument in arguments.items():
        indexes = _indexes(argument)
        index = next(iter(indexes), None) if index is None else index
        if any(_is_reordered(own, index) for own in indexes):
            warn(
                f"{name} has the rows' index in another order. Rows are matched by position, not "
                f"by label. If the labels are right, put {name} in their order with .loc."
            )


def _indexes(argument: Any) -> list[Any]:
    """A few columns may come as a tuple or a dict."""
    parts = list(argument.values()) if isinstance(argument, dict) else [argument]
    if isinstance(argument, tuple) and argument and hasattr(argument[0], "shape"):
        parts = list(argument)
    labelled = (
        each
        for each in parts
        if isinstance(each, pd.Series | pd.DataFrame)
        or is_from(each, "cudf", "Series", "DataFrame")
    )
    return list(map(row_labels, labelled))


def _is_reordered(own: pd.Index, index: Any) -> bool:
    if len(own) != len(index) or own.nlevels != index.nlevels or own.equals(index):
        return False
    return bool(own.isin(index).all() and index.isin(own).all())

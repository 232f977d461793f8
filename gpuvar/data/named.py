"""Arguments that name a column of X, and a row that is given by its columns' names."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gpuvar.data.collections import is_partitioned
from gpuvar.data.labels import LabelIndex, listed
from gpuvar.data.tables import read_table


def split_off_named(X: Any, arguments: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A string stands for that column of X, which is then no feature."""
    named = {argument: name for argument, name in arguments.items() if isinstance(name, str)}
    if not named:
        return X, dict(arguments)
    table = X if is_partitioned(X) else read_table(X).source
    labels = list(getattr(table, "columns", ()))
    index = LabelIndex(labels)
    taken: dict[str, Any] = {}
    for argument, name in named.items():
        if len(found := index.matches(name)) != 1:
            has = f"It has {listed(labels)}" if labels else "Only a data frame has names"
            raise ValueError(f"{argument}={name!r} does not name one column of X. {has}.")
        if other := next((key for key in taken if taken[key] == labels[found[0]]), None):
            raise ValueError(f"Column {name!r} is given as both {other} and {argument}.")
        taken[argument] = labels[found[0]]
    if not (features := [label for label in labels if label not in taken.values()]):
        raise ValueError(f"X has no column left to learn from, beside {listed(labels)}.")
    return table[features], {**arguments, **{key: table[label] for key, label in taken.items()}}


def row_as_frame(X: Any, names: tuple[str, ...] | None) -> Any:
    """A Series is one row if its index has any of the training columns' `names`."""
    if not isinstance(X, pd.Series) or X.index.nlevels > 1 or not X.index.isin(names or ()).any():
        return X
    return X.to_frame().T.infer_objects()

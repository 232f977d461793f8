"""Arguments that name a column of X, and a row that is given by its columns' names."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gpuvar.data.collections import is_partitioned
from gpuvar.data.labels import LabelIndex, listed
from gpuvar.data.tables import read_table


def split_off_named(X: Any, arguments: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A string stands for that column of X, which is then no feature. y may name several."""
    named = {key: [name] for key, name in arguments.items() if isinstance(name, str)}
    if isinstance(y := arguments.get("y"), list | tuple) and _are_names(y, X):
        named["y"] = list(y)
    if not named:
        return X, dict(arguments)
    table = X if is_partitioned(X) else read_table(X).source
    labels, found = list(getattr(table, "columns", ())), dict(arguments)
    index = LabelIndex(labels)
    roles: dict[Any, str] = {}
    for argument, names in named.items():
        for name in names:
            if len(places := index.matches(name)) != 1:
                has = f"It has {listed(labels)}" if labels else "Only a data frame has names"
                raise ValueError(f"{argument}={name!r} does not name one column of X. {has}.")
            if (label := labels[places[0]]) in roles:
                raise ValueError(f"Column {name!r} is given as both {roles[label]} and {argument}.")
            roles[label] = argument
        own = [label for label in roles if roles[label] == argument]
        found[argument] = table[own if own[1:] else own[0]]
    if not (features := [label for label in labels if label not in roles]):
        raise ValueError(f"X has no column left to learn from, beside {listed(labels)}.")
    return table[features], found


def in_order_of(names: Sequence[str] | None, y: Any) -> Any:
    """Several outputs of test rows are matched to the fit's by name, if they have those names."""
    own = list(getattr(y, "columns", ()))
    if names is None or len(names) < 2 or len(own) != len(names) or set(own) != set(names):
        return y
    return y[list(names)]


def only_features(X: Any, names: tuple[str, ...] | None, owner: str) -> Any:
    """A frame without the columns that a model was not fitted on."""
    if names is None or (table := read_table(X)).names is None:
        return X
    return table.source[[table.labels[at] for at in table.locate(names, len(names), owner)]]


def _are_names(values: Sequence[Any], X: Any) -> bool:
    """As opposed to a class label for each row."""
    columns = list(X if isinstance(X, dict) else getattr(X, "columns", ()))
    is_text = 0 < len(values) < len(columns) and all(isinstance(each, str) for each in values)
    return is_text and len(set(values)) == len(values) and any(each in columns for each in values)


def row_as_frame(X: Any, names: tuple[str, ...] | None) -> Any:
    """A Series is one row if its index has any of the training columns' `names`."""
    if not isinstance(X, pd.Series) or X.index.nlevels > 1 or not X.index.isin(names or ()).any():
        return X
    return X.to_frame().T.infer_objects()

"""What comes with each row of X: a response or a label, a weight, a cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data.descriptions import Description, range_of
from gpuvar.data.quantities import as_quantity
from gpuvar.data.series import Coded, as_pandas, read_series
from gpuvar.data.tables import InputTable, at_row, first_row, materialize
from gpuvar.data.values import complex_error
from gpuvar.warn import warn

OUTPUTS_DESCRIBED = 20


@dataclass(frozen=True)
class Response:
    """A regression target: finite float64 `values` of shape (rows, outputs)."""

    values: Array
    names: tuple[str, ...] | None

    def described(self, role: str = "target") -> list[Description]:
        names = self.names or [""] * self.values.shape[1]
        shown = enumerate(names[:OUTPUTS_DESCRIBED])
        return [Description(name, role, range_of(self.values[:, at])) for at, name in shown]


def check_response(y: Any, n_rows: int) -> Response:
    """A copy of `y` as numbers, on the device if `y` is."""
    source = _read_target(y, n_rows)
    if len(source.shape) == 1:
        name = getattr(source, "name", None)
        names: tuple[str, ...] | None = (name,) if isinstance(name, str) and name else None
        outputs = [source]
    else:
        table = InputTable(source)
        names = table.names
        outputs = [table.series(position) for position in range(table.shape[1])]

    columns = []
    for position, output in enumerate(outputs):
        label = names[position] if names else position
        subject = f"Column {label!r} of y" if names or len(outputs) > 1 else "y"
        cells = read_series(output, subject)
        is_text = isinstance(cells, Coded)
        advice = (
            " To predict classes, use MatchedForestClassifier." if is_text else " Convert it first."
        )
        values = as_quantity(cells, "number", subject, advice=advice)
        _require_finite(values, subject)
        columns.append(values)
    return Response(namespace(columns[0]).stack(columns, axis=1), names)


def check_labels(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes that occur in `y`, and each row's position among them, on the host."""
    source = _single_column(_read_target(y, n_rows), "y")
    labels = as_pandas(source)
    codes, distinct = _factorize(labels, "y")
    classes = np.asarray(distinct)
    if classes.dtype == object:
        # Nullable and object columns of numbers get a proper dtype, as metrics expect.
        inferred = pd.Series(classes, dtype=object).infer_objects()
        classes = inferred.to_numpy() if inferred.dtype.kind in "biufc" else classes
    if isinstance(source, np.ndarray) and source.dtype.kind in "US":
        classes = classes.astype(source.dtype)
    if classes.dtype.kind == "c":
        raise complex_error("y")
    if classes.dtype.kind == "f" or pd.api.types.infer_dtype(classes) == "decimal":
        values = classes.astype(float)[codes]
        _require_finite(values, "y")
        row = first_row(values != np.floor(values))
        if row is not None and not isinstance(labels.dtype, pd.CategoricalDtype):
            raise ValueError(
                f"Unknown label type: continuous. y has {values[row]} {at_row(row)}. "
                "To predict numbers, use MatchedForestRegressor."
            )
    try:
        classes, ranks = np.unique(classes, return_inverse=True)
    except TypeError as error:
        types = sorted({type(label).__name__ for label in classes})
        raise ValueError(f"Unknown label type: y mixes {types}, which have no order.") from error
    return classes, ranks[codes]


def check_numbers(data: Any, n_rows: int, subject: str, advice: str = "") -> np.ndarray:
    """A float64 copy of a number for each row, on the host. A single number serves all rows."""
    if isinstance(data, int | float | np.number):
        data = np.full(n_rows, data)
    cells = read_series(_single_column(_read_rows(data, n_rows, subject), subject), subject)
    return np.array(to_host(as_quantity(cells, "number", subject, advice=advice)))


def check_weights(sample_weight: Any, n_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = check_numbers(sample_weight, n_rows, "sample_weight")
    if (row := first_row(~np.isfinite(weights) | (weights < 0))) is not None:
        raise ValueError(
            f"sample_weight must be finite and non-negative, but is {weights[row]} {at_row(row)}."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one must be positive.")
    return weights


def check_clusters(clusters: Any, n_rows: int) -> np.ndarray | None:
    """Each row's cluster as 0, 1, ... in order of first appearance, on the host."""
    if clusters is None:
        return None
    if isinstance(clusters, list) and clusters and isinstance(clusters[0], tuple):
        clusters = pd.Series(clusters)  # Compound keys, which NumPy would take for rows.
    series = _single_column(_read_rows(clusters, n_rows, "clusters"), "clusters")
    return _factorize(as_pandas(series), "clusters")[0]


def _read_rows(data: Any, n_rows: int, argument: str) -> Any:
    source = materialize(data, argument)
    shape = tuple(source.shape)
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(
            f"{argument} must have an entry for each row of X, "
            f"but got {type(data).__name__} of shape {shape}."
        )
    if shape[0] != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows, "
            f"but {argument} has {shape[0]}."
        )
    return source


def _read_target(y: Any, n_rows: int) -> Any:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    source = _read_rows(y, n_rows, "y")
    if tuple(source.shape[1:]) == (1,):
        warn(
            "A column-vector y was passed when a 1d array was expected. "
            "It is treated as having shape (n_samples,).",
            DataConversionWarning,
        )
    return source


def _single_column(source: Any, argument: str) -> Any:
    if len(source.shape) == 1:
        return source
    if source.shape[1] != 1:
        raise ValueError(f"{argument} should be a 1d array, but has shape {source.shape}.")
    return InputTable(source).series(0)


def _factorize(labels: pd.Series, argument: str) -> tuple[np.ndarray, Any]:
    try:
        codes, distinct = labels.factorize()
    except TypeError as error:
        raise ValueError(f"Unknown label type in {argument}: {error}.") from error
    if (row := first_row(codes < 0)) is not None:
        raise ValueError(f"{argument} has a missing label (NaN), first {at_row(row)}.")
    return codes, distinct


def _require_finite(values: Array, subject: str) -> None:
    xp = namespace(values)
    if (row := first_row(~xp.isfinite(values))) is not None:
        found = "NaN (a missing value)" if xp.isnan(values[row]) else "infinity"
        raise ValueError(f"{subject} contains {found}, first {at_row(row)}.")

"""The training table, and the calibration that was learned from it."""

from typing import Any

import numpy as np

from gpuvar.data.schema import Schema
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.records import Reader, Writer, field, integer, require
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.calibration import Calibration
from gpuvar.variance.support import USUAL_LEAF_ROWS

CALIBRATION_ARRAYS = (
    *("correlation", "correlation_error", "growth", "spread_ratio"),
    *("low", "span", "balance"),
)
"""Their names in the format, in the order of `Calibration`."""


def write_training(writer: Writer, training: TrainingSet) -> dict[str, Any]:
    units = training.units
    writer.array("training/features", training.features, np.float64)
    writer.array("training/response", training.response, np.float64)
    if training.weights is not None:
        writer.array("training/weights", training.weights, np.float64)
    if units.rows is not None:
        writer.array("training/sampled_rows", units.rows, np.int32)
    if units.starts is not None:
        writer.array("training/cluster_starts", units.starts, np.int64)
    return {
        "n_rows": len(training.features),
        "n_units": int(units.count),
        "has_weights": training.weights is not None,
        "has_sampled_rows": units.rows is not None,
        "has_clusters": units.starts is not None,
    }


def read_training(reader: Reader, record: Any, schema: Schema, n_outputs: int) -> TrainingSet:
    n_rows = integer(record, "n_rows", 2, MAX_UNITS)
    features = reader.array("training/features", np.float64, (n_rows, len(schema.columns)))
    if isinstance(schema, Schema):  # A bagged estimator takes any values.
        _check_features(features, schema)
    response = reader.array("training/response", np.float64, (n_rows, n_outputs))
    require(np.isfinite(response).all(), "the training response is not finite")
    units = _read_units(reader, record, n_rows)
    weights = None
    if field(record, "has_weights", bool):
        weights = reader.array("training/weights", np.float64, (n_rows,))
        require((np.isfinite(weights) & (weights >= 0)).all(), "a weight is negative or not finite")
        require(
            ((weights > 0) == (units.of_rows(n_rows) >= 0)).all(),
            "the sampled rows are not those of positive weight",
        )
    return TrainingSet(
        features=features, response=response, n_levels=schema.n_levels, weights=weights, units=units
    )


def write_calibration(writer: Writer, calibration: Calibration) -> dict[str, float]:
    for name, values in zip(CALIBRATION_ARRAYS, calibration, strict=False):
        writer.array(f"calibration/{name}", values, np.float64)
    choice = {"choice_variance": float(calibration.choice)} if calibration.choice else {}
    return _leaf_rows(calibration) | choice


def _leaf_rows(calibration: Calibration) -> dict[str, float]:
    if not calibration.leaf_rows:
        return {}
    if not calibration.span.all():
        return {"leaf_rows": float(calibration.leaf_rows)}
    # Under that name, version 0.2.0 would narrow the limits of shares by it.
    is_usual = calibration.leaf_rows == USUAL_LEAF_ROWS
    return {} if is_usual else {"share_leaf_rows": float(calibration.leaf_rows)}


def read_calibration(reader: Reader, record: dict[str, Any], n_outputs: int) -> Calibration:
    arrays = []
    for name in CALIBRATION_ARRAYS:
        arrays.append(values := reader.array(f"calibration/{name}", np.float64, (n_outputs,)))
        in_range = np.isfinite(values) & ((values >= 0) | (name in ("low", "balance")))
        require(in_range.all(), f"calibration/{name} is out of range")
    key = next((key for key in ("leaf_rows", "share_leaf_rows") if key in record), None)
    leaf_rows = None if key is None else field(record, key, float)
    require(leaf_rows is None or 1 <= leaf_rows <= MAX_UNITS, "leaf_rows is out of range")
    choice = field(record, "choice_variance", float) if "choice_variance" in record else 0.0
    require(0 <= choice < np.inf, "choice_variance is out of range")
    return Calibration._make([*arrays, leaf_rows, choice])


def _check_features(features: np.ndarray, schema: Schema) -> None:
    """Training rows are scored too, and a category's code indexes the tree's ranks."""
    require(not np.isinf(features).any(), "the training table holds infinity")
    for cells, column in zip(features.T, schema.columns, strict=True):
        if column.kind == "category":
            codes = cells[~np.isnan(cells)]
            n_codes = len(column.levels) + bool(column.pooled)
            require(
                ((codes >= 0) & (codes < n_codes) & (codes % 1 == 0)).all(),
                f"the training table has a code that column {column.name!r} lacks",
            )


def _read_units(reader: Reader, record: Any, n_rows: int) -> Units:
    count = integer(record, "n_units", 2, n_rows)
    has_clusters = field(record, "has_clusters", bool)
    if not field(record, "has_sampled_rows", bool):
        require(count == n_rows and not has_clusters, "the list of sampled rows is missing")
        return Units(count=count)

    rows = reader.array("training/sampled_rows", np.int32, (None if has_clusters else count,))
    require(((rows >= 0) & (rows < n_rows)).all(), "a sampled row is not in the training table")
    require((np.bincount(rows) <= 1).all(), "a sampled row is repeated")
    if not has_clusters:
        return Units(count=count, rows=rows)

    starts = reader.array("training/cluster_starts", np.int64, (count + 1,))
    require(
        starts[0] == 0 and starts[-1] == len(rows) and (starts[1:] > starts[:-1]).all(),
        "the clusters do not partition the sampled rows",
    )
    return Units(count=count, rows=rows, starts=starts)

"""A first stage in a file or a pickle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.arrays import Array
from gpuvar.first_stage.gam.basis import ColumnBasis, Term, n_functions
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.sample import FOLDS
from gpuvar.first_stage.trend import Averaging, Trend
from gpuvar.storage.records import Reader, field, integer, require
from gpuvar.trees.training import TrainingSet

KEY, ERRORS = "debias", "debias_errors"
MOST_KNOTS = 1024


def to_parts(
    trends: list[Trend], folds: np.ndarray, target: Array
) -> tuple[dict[str, Any], dict[str, Array]]:
    """`target` is what the trees were grown on."""
    arrays = {"debias/target": target, "debias/folds": folds}
    for output, trend in enumerate(trends):
        for part, spline in [
            *enumerate(trend.splines),
            *(("segments", s) for s in trend.segments or ()),
        ]:
            curves = [each for term in spline.terms for each in term]
            numbers = [array.ravel() for each in curves for array in (each.knots, each.values)]
            arrays[f"debias/{output}/{part}/curves"] = np.concatenate([np.empty(0), *numbers])
            arrays[f"debias/{output}/{part}/coefficients"] = spline.coefficients
            arrays[f"debias/{output}/{part}/error_root"] = spline.error_root
    record = [
        {
            "on_residuals": trend.on_residuals,
            "forest_weight": trend.forest_weight,
            "splines": [list(map(_describe, spline.terms)) for spline in trend.splines],
        }
        for trend in trends
    ]
    errors = [
        {
            "averaging": trend.averaging._asdict(),
            "segments": [_describe(term) for each in trend.segments or () for term in each.terms],
        }
        for trend in trends
        if trend.averaging
    ]
    return {KEY: record} | ({ERRORS: errors} if errors else {}), arrays


def _describe(term: Term) -> list[dict[str, int]]:
    return [{"column": int(c.column), "knots": len(c.knots), "functions": c.rank} for c in term]


def from_parts(
    reader: Reader, manifest: dict[str, Any], training: TrainingSet
) -> tuple[list[Trend], np.ndarray, np.ndarray]:
    record, response = field(manifest, KEY, list), training.response

    def finite(name: str, *shape: int) -> np.ndarray:
        array = reader.array(f"debias/{name}", np.float64, shape)
        require(np.isfinite(array).all(), f"debias/{name} is not finite")
        return array

    require(len(record) == response.shape[1], "the trends do not match the outputs")
    trends = []
    for output, each in enumerate(record):
        described, weight = field(each, "splines", list), field(each, "forest_weight", float)
        require(len(described) == FOLDS, "a trend has the wrong number of splines")
        require(0 <= weight <= 2, "the forest's weight is out of range")
        splines = [
            _read_spline(terms, finite, f"{output}/{fold}", len(training.n_levels))
            for fold, terms in enumerate(described)
        ]
        trends.append(Trend(Splines(splines), field(each, "on_residuals", bool), weight))
    for output, each in enumerate(field(manifest, ERRORS, list) if ERRORS in manifest else ()):
        averaging = Averaging(
            *(field(field(each, "averaging", dict), f, float) for f in Averaging._fields)
        )
        require(all(0 <= value < np.inf for value in averaging), "an error is out of range")
        trends[output] = trends[output]._replace(averaging=averaging)
        if terms := field(each, "segments", list):
            spline = _read_spline(terms, finite, f"{output}/segments", len(training.n_levels))
            trends[output] = trends[output]._replace(segments=Splines([spline]))
    folds = reader.array("debias/folds", np.int8, response.shape[:1])
    require(((folds >= -1) & (folds < FOLDS)).all(), "a row's fold is out of range")
    return trends, folds, finite("target", *response.shape)


def _read_spline(
    described: list[Any], finite: Callable[..., np.ndarray], name: str, n_columns: int
) -> Spline:
    def sizes(record: Any) -> tuple[int, int, int]:
        counts = (integer(record, key, 1, MOST_KNOTS) for key in ("knots", "functions"))
        return integer(record, "column", 0, n_columns - 1), next(counts), next(counts)

    shapes = [list(map(sizes, term)) for term in described]
    require(all(1 <= len(term) <= 3 for term in shapes), "a term has the wrong number of factors")
    total = sum(knots + rank * (knots + 1) for term in shapes for _, knots, rank in term)
    numbers = finite(f"{name}/curves", total)

    def curves(column: int, n_knots: int, rank: int) -> ColumnBasis:
        nonlocal numbers
        knots, values, numbers = np.split(numbers, [n_knots, n_knots + rank * (n_knots + 1)])
        require((knots[1:] > knots[:-1]).all(), "a curve's knots are out of order")
        return ColumnBasis(column, knots, values.reshape(rank, -1))

    terms = [tuple(curves(*each) for each in term) for term in shapes]
    size = 1 + sum(map(n_functions, terms))
    return Spline(
        terms, finite(f"{name}/coefficients", size), finite(f"{name}/error_root", size, size)
    )

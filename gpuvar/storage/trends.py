"""The first stage of a debiased forest, as a plain record and named arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.ensemble.debiasing import FOLDS, Debiasing, Trend
from gpuvar.storage.records import field, integer, require
from gpuvar.trend.curves import Curves, Term, n_functions
from gpuvar.trend.spline import Spline

Fetch = Callable[[str, Any, tuple[int, ...]], np.ndarray]
"""From an array's name, type and shape to the array."""
MOST_KNOTS = 1024


def trends_to_plain(stage: Debiasing) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    arrays = {"debias/target": stage.target, "debias/folds": stage.fold_of_row}
    for output, trend in enumerate(stage.trends):
        for fold, spline in enumerate(trend.splines):
            curves = [each for term in spline.terms for each in term]
            numbers = [array.ravel() for each in curves for array in (each.knots, each.values)]
            arrays[f"debias/{output}/{fold}/curves"] = np.concatenate([np.empty(0), *numbers])
            arrays[f"debias/{output}/{fold}/coefficients"] = spline.coefficients
            arrays[f"debias/{output}/{fold}/error_root"] = spline.error_root
    record = [
        {
            "on_residuals": trend.on_residuals,
            "forest_weight": trend.forest_weight,
            "splines": [list(map(_describe, spline.terms)) for spline in trend.splines],
        }
        for trend in stage.trends
    ]
    return record, arrays


def _describe(term: Term) -> list[dict[str, int]]:
    return [{"column": int(c.column), "knots": len(c.knots), "functions": c.rank} for c in term]


def trends_from_plain(
    record: list[Any], fetch: Fetch, response_shape: tuple[int, ...], n_columns: int
) -> Debiasing:
    def finite(name: str, *shape: int) -> np.ndarray:
        array = fetch(f"debias/{name}", np.float64, shape)
        require(np.isfinite(array).all(), f"debias/{name} is not finite")
        return array

    require(len(record) == response_shape[1], "the trends do not match the outputs")
    trends = []
    for output, each in enumerate(record):
        described, weight = field(each, "splines", list), field(each, "forest_weight", float)
        require(len(described) == FOLDS, "a trend has the wrong number of splines")
        require(0 <= weight <= 2, "the forest's weight is out of range")
        splines = [
            _read_spline(terms, finite, f"{output}/{fold}", n_columns)
            for fold, terms in enumerate(described)
        ]
        trends.append(Trend(splines, field(each, "on_residuals", bool), weight))
    folds = fetch("debias/folds", np.int8, response_shape[:1])
    require(((folds >= -1) & (folds < FOLDS)).all(), "a row's fold is out of range")
    return Debiasing(trends, finite("target", *response_shape), folds)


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

    def curves(column: int, n_knots: int, rank: int) -> Curves:
        nonlocal numbers
        knots, values, numbers = np.split(numbers, [n_knots, n_knots + rank * (n_knots + 1)])
        require((knots[1:] > knots[:-1]).all(), "a curve's knots are out of order")
        return Curves(column, knots, values.reshape(rank, -1))

    terms = [tuple(curves(*each) for each in term) for term in shapes]
    size = 1 + sum(map(n_functions, terms))
    return Spline(
        terms, finite(f"{name}/coefficients", size), finite(f"{name}/error_root", size, size)
    )

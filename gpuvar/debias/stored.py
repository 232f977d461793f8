"""A debiased model in a file or a pickle, where the training response is y."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.debias.basis import ColumnBasis, Term, n_functions
from gpuvar.debias.evaluation import Splines
from gpuvar.debias.model import Debiased
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS, Trend
from gpuvar.ensemble.grow import EnsembleState, restore, state_of
from gpuvar.storage.ensembles import write_ensemble
from gpuvar.storage.records import Reader, Writer, field, integer, require

MOST_KNOTS = 1024


def write_debiased(writer: Writer, model: Debiased) -> dict[str, Any]:
    state = state_of(model.ensemble)
    as_given = replace(state.training, response=to_host(model.response))
    record = write_ensemble(writer, state._replace(training=as_given))
    arrays = {"debias/target": state.training.response, "debias/folds": model.fold_of_row}
    for output, trend in enumerate(model.trends):
        for fold, spline in enumerate(trend.splines):
            curves = [each for term in spline.terms for each in term]
            numbers = [array.ravel() for each in curves for array in (each.knots, each.values)]
            arrays[f"debias/{output}/{fold}/curves"] = np.concatenate([np.empty(0), *numbers])
            arrays[f"debias/{output}/{fold}/coefficients"] = spline.coefficients
            arrays[f"debias/{output}/{fold}/error_root"] = spline.error_root
    for name, array in arrays.items():
        writer.array(name, array, array.dtype)
    record["debias"] = [
        {
            "on_residuals": trend.on_residuals,
            "forest_weight": trend.forest_weight,
            "splines": [list(map(_describe, spline.terms)) for spline in trend.splines],
        }
        for trend in model.trends
    ]
    return record


def _describe(term: Term) -> list[dict[str, int]]:
    return [{"column": int(c.column), "knots": len(c.knots), "functions": c.rank} for c in term]


def read_debiased(reader: Reader, manifest: dict[str, Any], state: EnsembleState) -> Debiased:
    record, response = field(manifest, "debias", list), state.training.response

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
            _read_spline(terms, finite, f"{output}/{fold}", len(state.training.n_levels))
            for fold, terms in enumerate(described)
        ]
        trends.append(Trend(Splines(splines), field(each, "on_residuals", bool), weight))
    folds = reader.array("debias/folds", np.int8, response.shape[:1])
    require(((folds >= -1) & (folds < FOLDS)).all(), "a row's fold is out of range")
    grown_on = replace(state.training, response=finite("target", *response.shape))
    return Debiased.of(trends, response, folds, restore(state._replace(training=grown_on)))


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

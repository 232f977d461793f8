"""Intervals at points, as a call, one pass and a Dask partition all take them."""

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array
from gpuvar.data.tables import library_of
from gpuvar.ensemble.model import Points
from gpuvar.forests.base.estimator import MatchedEstimator, in_one_pool
from gpuvar.forests.base.parameters import check_choice, check_level
from gpuvar.inference import paper
from gpuvar.inference.new_rows import NewRows
from gpuvar.inference.quantities import AtPoints
from gpuvar.intervals import Intervals
from gpuvar.variance.estimate import Limits
from gpuvar.variance.matched import join

METHODS = ("pooled", "ms", "ms-smooth")
KINDS = ("confidence", "prediction")


class Request(NamedTuple):
    level: float
    method: str
    kind: str
    exposure: Callable[[Any, int], np.ndarray] | None = None
    """From a table and its length to the exposures that its prediction intervals are for."""

    @classmethod
    def checked(cls, estimator: MatchedEstimator, level: Any, method: Any, kind: Any) -> "Request":
        level, method = check_level(level), check_choice("method", method, METHODS)
        advice = estimator._family_type.instead_of_prediction_intervals
        if check_choice("kind", kind, KINDS) == "prediction" and advice:
            raise ValueError(f"kind='prediction' is for regression. {advice}")
        return cls(level, method, kind)


def prepare(estimator: MatchedEstimator, request: Request) -> None:
    """Work out, and warn of, whatever does not depend on the points."""
    model, settings = estimator._fitted(), estimator._settings()
    if request.kind == "prediction":
        estimator._family.prepare_prediction_limits(model, request.level, settings)
    elif request.method == "pooled":
        model.ensemble.pooled_variance(settings)
        estimator._warn_if_too_few_trees()


@in_one_pool
def at_new_rows(estimator: MatchedEstimator, X: Any, new: NewRows, request: Request) -> Intervals:
    batches: Iterable[Array] = new
    exposures: Iterable[Any] = repeat(None)
    if request.exposure is not None:
        ends = np.cumsum(list(map(len, batches := list(new))))
        exposures = np.split(request.exposure(X, int(ends[-1])), ends)
    pairs = zip(batches, exposures, strict=False)
    limits = join([limits_at(estimator, Points(each), request, own) for each, own in pairs])
    return labelled(estimator, limits, request, library_of(X), new.labels)


def limits_at(
    estimator: MatchedEstimator, points: Points, request: Request, exposure: Any = None
) -> Limits:
    model, settings = estimator._fitted(), estimator._settings()
    if request.kind == "prediction":
        return estimator._family.prediction_limits(model, points, request.level, settings, exposure)
    if points.rows is not None:
        return model.out_of_bag(points, settings).limits(request.level)
    estimate = model.estimate(AtPoints(points.features), settings, request.method)
    paper.warn_if_negative(estimate, request.method)
    return estimate.limits(request.level)


def labelled(
    estimator: MatchedEstimator, limits: Limits, request: Request, xp: Any, index: Any
) -> Intervals:
    kind = estimator._fitted().covers if request.kind == "confidence" else request.kind
    return estimator._family.intervals(limits, request.level, "level", xp, index=index, kind=kind)

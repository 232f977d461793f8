"""Predictions with their variances."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, to_host
from gpuvar.ensemble import scoring
from gpuvar.ensemble.functionals import Predictions
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import NEIGHBOURS
from gpuvar.execution.protocol import RunSettings
from gpuvar.memory import require_memory
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.smoothing import N_NEIGHBOURS, neighbourhoods

METHODS = ("pooled", "ms", "ms-smooth")
CONVERGENCE_STEPS = 100


def at_points(ensemble: Ensemble, points: Array, method: str, settings: RunSettings) -> Estimate:
    if method != "pooled":
        ensemble.require_plain(f"{method=}")
    if method == "ms-smooth":
        return _smoothed(ensemble, points, settings)
    variance = ensemble.variance(settings)
    moments = scoring.point_moments(ensemble, points, settings)
    if method == "ms":
        return variance.ms(moments)
    return ensemble.whole_estimate(variance.at_points(moments), Predictions(points))


def out_of_bag(ensemble: Ensemble, settings: RunSettings) -> Estimate:
    variance = ensemble.variance(settings)
    if ensemble.debiasing is None:
        return variance.out_of_bag(scoring.out_of_bag_moments(ensemble, settings))
    tiles = []
    batches = ensemble.training.feature_batches()
    for rows, moments in scoring.out_of_bag_batches(ensemble, batches, settings):
        whole = ensemble.whole_estimate(
            variance.out_of_bag(moments), Predictions(rows), out_of_bag=True
        )
        # The values are the model's already, each from the spline that never saw its row.
        tiles.append((moments.mean, whole.variance, whole.variance_error))
    value, total, error = map(join, zip(*tiles, strict=True))
    return whole._replace(value=value, variance=total, variance_error=error)


class RunningEstimates(NamedTuple):
    n_trees: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    """Both (counts of trees, points, outputs)."""


def running(
    ensemble: Ensemble, points: Array, method: str, settings: RunSettings
) -> RunningEstimates:
    """The estimates from the first few groups, for more and more of them."""
    grouped = []
    for forest in ensemble.forests:
        values = to_host(scoring.tree_values(ensemble, forest, points, settings))
        grouped.append(values.reshape(forest.design.n_groups, -1, *values.shape[1:]))
    own, companion = grouped[0], grouped[-1]
    steps = np.geomspace(min(4, len(own)), len(own), CONVERGENCE_STEPS)
    counts = np.unique(steps.round().astype(int))
    variance = ensemble.variance(settings)
    estimator = variance.at_points if method == "pooled" else variance.ms
    estimates = []
    for count in counts.tolist():
        # A companion forest grows in step.
        in_step = -(-count * len(companion) // len(own))
        moments = ForestMoments(Moments.of(own[:count]), Moments.of(companion[:in_step]))
        estimates.append(estimator(moments))
    values, variances = np.stack([(each.value, each.variance) for each in estimates], axis=1)
    return RunningEstimates(counts * own.shape[1], values, variances)


def _smoothed(ensemble: Ensemble, points: Array, settings: RunSettings) -> Estimate:
    xp, training = ensemble.forest.xp, ensemble.training
    features = training.all_features()
    if features.dtype == object:
        raise ValueError("method='ms-smooth' needs numeric features here; use 'pooled' or 'ms'.")
    count = 1 + N_NEIGHBOURS
    require_memory(3 * count * points.nbytes, "method='ms-smooth'", "Pass fewer points at a time.")
    around = neighbourhoods(
        move(points, xp),
        move(training.sampled(features), xp),
        training.n_levels,
        ensemble.plan.seed(NEIGHBOURS),
    )
    each = at_points(ensemble, around.reshape(-1, points.shape[1]), "ms", settings)
    value, variance, error = (
        array.reshape(len(points), count, -1)
        for array in (each.value, each.variance, each.variance_error)
    )
    # The error is an upper bound: it takes the neighbours' errors to move together.
    return Estimate(value[:, 0], variance.mean(axis=1), error.mean(axis=1))

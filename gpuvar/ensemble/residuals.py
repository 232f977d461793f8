"""Intervals for a new observation, calibrated on out-of-bag residuals.

A small second forest learns the size of the residual from the features, the prediction and the
trees' spread. The quantiles of residual / size, both taken out of bag, give the limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.functionals import Predictions
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import RESIDUALS
from gpuvar.ensemble.scoring import at_points
from gpuvar.ensemble.statistics import MatchedMoments, OutOfBagMoments
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Forest, Job, RunSettings, Statistic
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from gpuvar.variance.estimate import Limits
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.out_of_bag import PartialMoments

MOST_ROWS = 10_000
SIZE_GROUPS = 100
ROWS_PER_LEAF = 25
SUMMARY_STEPS = 61_357.3
LEAST_SIZE = 0.05
"""Of the mean residual. It keeps a region of perfect fits from dividing by zero."""


@dataclass(frozen=True)
class NoiseModel:
    """For one output."""

    sizes: Forest
    floor: float
    scores: np.ndarray
    """Sorted residual / size."""
    response_range: tuple[float, float]

    def limits(
        self, covariates: Array, estimate: Array, level: float, settings: RunSettings
    ) -> Limits:
        xp = namespace(estimate)
        moments = self.sizes.reduce([MatchedMoments(Predictions(covariates))], settings)[0]
        size = xp.maximum(move(moments.mean[:, 0], xp), self.floor)
        # The order statistics of a split-conformal interval, one for each tail.
        outside = max(int((len(self.scores) + 1) * (1 - level) / 2 + 1e-9) - 1, 0)
        below, above = min(self.scores[outside], 0.0), max(self.scores[-1 - outside], 0.0)
        std = size * float(np.sqrt(np.mean(self.scores**2)))
        return Limits(estimate, std, estimate + size * float(below), estimate + size * float(above))


def prediction_limits(
    ensemble: Ensemble, points: Array, level: float, settings: RunSettings
) -> Limits:
    statistics = at_points(ensemble, points)
    tiles: list[Any] = []

    def fit_in_the_same_pass() -> list[NoiseModel]:
        """A forest that is regrown would otherwise grow twice."""
        models, tiles[:] = _fit_noise(ensemble, statistics, settings)
        return models

    models = ensemble.noise.get(fit_in_the_same_pass)
    tiles = tiles or ensemble.forest.reduce(statistics, settings)
    moments = join([tile.moments() for tile in tiles])
    moments = moments._replace(mean=ensemble.whole_mean(moments.mean, points))
    each = [
        model.limits(
            _covariates(ensemble, points, moments, at, model.response_range),
            moments.mean[:, at],
            level,
            settings,
        )
        for at, model in enumerate(models)
    ]
    xp = namespace(moments.mean)
    limits = Limits(*(xp.stack(arrays, axis=1) for arrays in zip(*each, strict=True)))
    return limits.within(ensemble.extremes().shared)


def noise_models(ensemble: Ensemble, settings: RunSettings) -> list[NoiseModel]:
    return ensemble.noise.get(lambda: _fit_noise(ensemble, [], settings)[0])


def _covariates(
    ensemble: Ensemble,
    features: Array,
    moments: Moments | PartialMoments,
    output: int,
    response_range: tuple[float, float],
) -> Array:
    xp, (low, high) = namespace(moments.mean), response_range
    # On a grid tied to y, values that differ only by rounding stay equal when y is rescaled.
    steps = SUMMARY_STEPS / ((high - low) or 1.0)
    mean, spread = moments.mean[:, output], moments.spread[:, output]
    summary = xp.floor(xp.stack([mean - low, xp.sqrt(spread)], axis=1) * steps + 0.5)
    if not ensemble.job.engine.can.grows_trees:
        return summary
    return xp.concatenate([summary, move(features, xp)], axis=1)


def _fit_noise(
    ensemble: Ensemble, others: Sequence[Statistic], settings: RunSettings
) -> tuple[list[NoiseModel], list[Any]]:
    """Also the results of `others`, which share its pass over the forest."""
    training, xp = ensemble.training, ensemble.forest.xp
    rows = training.units.sample_of_rows(MOST_ROWS, ensemble.plan.seed(RESIDUALS))
    units, features = training.units.of_rows(training.n_rows)[rows], training.features_at(rows)
    statistics = [*others, OutOfBagMoments(Predictions(features), units)]
    *results, oob = ensemble.forest.reduce(statistics, settings)
    oob.require_two_trees()
    oob = oob._replace(mean=ensemble.whole_mean(oob.mean, features, rows))
    residuals = move(training.response[move(rows, namespace(training.response))], xp) - oob.mean
    engine: Engine = CpuEngine() if xp is np else ensemble.job.engine
    sampled = Units.of(len(rows), None, None if training.units.starts is None else units)
    design = Design(
        sampled.count, sampled.count // 2, 2, SIZE_GROUPS, ensemble.plan.seed(RESIDUALS)
    )
    models = []
    for at in range(residuals.shape[1]):
        response = training.sampled(training.response[:, at])
        response_range = float(response.min()), float(response.max())
        covariates = _covariates(ensemble, features, oob, at, response_range)
        width = covariates.shape[1]
        n_levels = np.concatenate([[0, 0], training.n_levels])[:width].astype(np.int32)
        table = TrainingSet(covariates, xp.abs(residuals[:, at : at + 1]), n_levels, None, sampled)
        rules = TreeRules(-(-width // 2), 2, ROWS_PER_LEAF, UNLIMITED_DEPTH, MOST_BINS)
        sizes = LocalRunner(Job(engine, table, rules)).keep(design, settings)
        unseen = sizes.reduce(
            [OutOfBagMoments(Predictions(covariates), sampled.of_rows(len(rows)))], settings
        )[0]
        floor = LEAST_SIZE * float(table.response.mean())
        scores = ratio(residuals[:, at], xp.maximum(unseen.mean[:, 0], floor))
        models.append(NoiseModel(sizes, floor, np.sort(to_host(scores)), response_range))
    return models, results

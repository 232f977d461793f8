"""Intervals for a new observation, calibrated on out-of-bag residuals.

A small second forest learns the size of the residual from the features, the prediction and the
trees' spread. The quantiles of residual / size, both taken out of bag, give the limits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.model import Ensemble, Model, Points
from gpuvar.ensemble.plan import RESIDUALS, Plan
from gpuvar.ensemble.score import predict, predict_out_of_bag
from gpuvar.estimands import Mean
from gpuvar.execution.protocol import RunSettings
from gpuvar.sampling.design import Units
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from gpuvar.variance.estimate import Bounds, Limits

MOST_ROWS = 10_000
SIZE_GROUPS = 100
ROWS_PER_LEAF = 25
SUMMARY_STEPS = 61_357.3
LEAST_SIZE = 0.05
"""Of the mean residual. It keeps a region of perfect fits from dividing by zero."""


class NoiseModel(NamedTuple):
    """For one output."""

    sizes: Ensemble
    floor: float
    scores: np.ndarray
    """Sorted residual / size."""
    response_range: tuple[float, float]

    def limits(
        self, covariates: Array, estimate: Array, level: float, settings: RunSettings
    ) -> Limits:
        xp = namespace(estimate)
        size = xp.maximum(move(predict(self.sizes, covariates, settings)[:, 0], xp), self.floor)
        # The order statistics of a split-conformal interval, one for each tail.
        outside = max(int((len(self.scores) + 1) * (1 - level) / 2 + 1e-9) - 1, 0)
        below, above = min(self.scores[outside], 0.0), max(self.scores[-1 - outside], 0.0)
        std = size * float(np.sqrt(np.mean(self.scores**2)))
        return Limits(estimate, std, estimate + size * float(below), estimate + size * float(above))


class Noise(NamedTuple):
    by_output: list[NoiseModel]
    bounds: Bounds


def prediction_limits(model: Model, points: Array, level: float, settings: RunSettings) -> Limits:
    noise, (summary,) = noise_and_means(model, [Points(points)], settings)
    moments, each = summary.moments(), []
    for at, output in enumerate(noise.by_output):
        covariates = _covariates(model.ensemble, points, moments, at, output.response_range)
        each.append(output.limits(covariates, moments.mean[:, at], level, settings))
    xp = namespace(moments.mean)
    limits = Limits(*(xp.stack(arrays, axis=1) for arrays in zip(*each, strict=True)))
    return limits.within(noise.bounds)


def noise_and_means(
    model: Model, asked: Sequence[Points], settings: RunSettings
) -> tuple[Noise, list[Any]]:
    """The noise is fitted on first use, and in the same pass: regrown trees then grow only once."""
    means: list[Any] = []

    def fit() -> Noise:
        training = model.training
        rows = training.units.sample_of_rows(MOST_ROWS, model.ensemble.plan.seed(RESIDUALS))
        (sample,) = Points.of_training(training, rows)
        unseen, *means[:] = model.means([sample, *asked], settings)
        unseen.require_two_trees()
        outputs = range(unseen.mean.shape[1])
        return Noise(
            [_fit_output(model, sample, unseen, at, settings) for at in outputs],
            Bounds.shared_by_many(training.sampled(training.response)),
        )

    noise = model.ensemble.remembered("noise", fit)
    return noise, model.means(asked, settings) if asked and not means else means


def _fit_output(
    model: Model, sample: Points, unseen: Any, at: int, settings: RunSettings
) -> NoiseModel:
    ensemble, training, xp = model.ensemble, model.training, namespace(unseen.mean)
    residuals = move(training.response_at(sample.rows), xp)[:, at] - unseen.mean[:, at]
    response = training.sampled(training.response[:, at])
    response_range = float(response.min()), float(response.max())
    covariates = _covariates(ensemble, sample.features, unseen, at, response_range)
    width, clusters = covariates.shape[1], None if training.units.starts is None else sample.units
    n_levels = np.concatenate([[0, 0], training.n_levels])[:width].astype(np.int32)
    units = Units.of(len(residuals), None, clusters)
    table = TrainingSet(covariates, xp.abs(residuals)[:, None], n_levels, None, units)
    rules = TreeRules(-(-width // 2), 2, ROWS_PER_LEAF, UNLIMITED_DEPTH, MOST_BINS)
    plan = Plan.of_pairs(units.count, units.count, SIZE_GROUPS, ensemble.plan.seed(RESIDUALS))
    engine = CpuEngine() if xp is np else ensemble.job.engine
    sizes = grow(table, rules, plan, Mean(), Compute(engine, settings))
    floor = LEAST_SIZE * float(table.response.mean())
    scores = ratio(residuals, xp.maximum(predict_out_of_bag(sizes, settings).mean[:, 0], floor))
    return NoiseModel(sizes.without_table(), floor, np.sort(to_host(scores)), response_range)


def _covariates(
    ensemble: Ensemble, features: Array, moments: Any, output: int, span: tuple[float, float]
) -> Array:
    xp, (low, high) = namespace(moments.mean), span
    # On a grid tied to y, values that differ only by rounding stay equal when y is rescaled.
    steps = SUMMARY_STEPS / ((high - low) or 1.0)
    mean, spread = moments.mean[:, output], moments.spread[:, output]
    summary = xp.floor(xp.stack([mean - low, xp.sqrt(spread)], axis=1) * steps + 0.5)
    if not ensemble.job.engine.can.grows_trees:
        return summary
    return xp.concatenate([summary, move(features, xp)], axis=1)

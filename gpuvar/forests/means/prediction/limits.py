"""Intervals for a new observation, calibrated out of bag."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.ensemble.model import Model, Points
from gpuvar.ensemble.plan import RESIDUALS
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.means.prediction.calibration_rows import CalibrationRows
from gpuvar.forests.means.prediction.noise import NoiseModel, fit_noise
from gpuvar.sampling import budgets
from gpuvar.variance.estimate import Bounds, Limits
from gpuvar.warn import is_news, warn

LEAST_JUDGED = 0.9
SIZE_GROUPS = 50
"""Pairs of trees in each of the small forests."""


class Noise(NamedTuple):
    rows: CalibrationRows
    by_output: list[NoiseModel]
    bounds: Bounds

    def for_workers(self) -> "Noise":
        return self._replace(by_output=[each.for_workers() for each in self.by_output])

    def warn_if_out_of_reach(self, level: float) -> None:
        """A new row lies beyond all of n others with chance 2 / (n + 1)."""
        n_rows, count = len(self.rows.rows), min(each.count for each in self.by_output)
        highest = (count - 1) / (count + 1)
        if level > highest + 1e-12 and is_news("level out of reach"):
            scale = 10 ** max(1, len(str(round(count))) - 2)
            worth = "" if count == n_rows else f", which count as {count:,.0f} independent ones"
            warn(
                f"level={level:g} is out of reach, and these prediction intervals cover less. "
                f"They are calibrated on {n_rows:,} rows{worth}, so the highest level is "
                f"{math.floor(100 * scale * highest) / scale:g}%."
            )


def prediction_limits(model: Model, points: Points, level: float, settings: RunSettings) -> Limits:
    noise, (summary,) = noise_and_means(model, [points], settings)
    moments = summary.moments()
    if points.rows is not None:
        moments.require_two_trees()
        points = points._replace(units=noise.rows.renumbered(points.units))
    each = [
        output.limits(points, moments, at, level, settings)
        for at, output in enumerate(noise.by_output)
    ]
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
        rows = CalibrationRows.of(
            training, budgets.PREDICTION_INTERVALS, model.ensemble.plan.seed(RESIDUALS)
        )
        (sample,) = Points.of_training(training, rows.rows)
        unseen, *means[:] = model.means([sample, *asked], settings)
        features, is_judged = sample.features, to_host(unseen.n_trees)[:, 0] >= 2
        # Which rows nearly every tree saw is a matter of chance, so the others can stand for them.
        if LEAST_JUDGED <= is_judged.mean() < 1:
            kept = np.flatnonzero(is_judged)
            rows, features = CalibrationRows(*(each[kept] for each in rows)), _take(features, kept)
            unseen = type(unseen)(*(_take(each, kept) for each in unseen))
        unseen.require_two_trees()
        by_output = [
            fit_noise(model, rows, features, unseen, at, SIZE_GROUPS, settings)
            for at in range(unseen.mean.shape[1])
        ]
        return Noise(rows, by_output, Bounds.shared_by_many(training.sampled(training.response)))

    noise = model.ensemble.remembered("noise", fit)
    return noise, model.means(asked, settings) if asked and not means else means


def _take(values: Array, rows: np.ndarray) -> Array:
    return values[move(rows, namespace(values))]

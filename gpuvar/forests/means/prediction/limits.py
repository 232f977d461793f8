"""Intervals for a new observation, calibrated out of bag."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.ensemble.model import Model, Points
from gpuvar.ensemble.plan import RESIDUALS
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.means.exposure import Exposed
from gpuvar.forests.means.prediction.calibration_rows import CalibrationRows
from gpuvar.forests.means.prediction.noise import NoiseModel, fit_noise
from gpuvar.sampling import budgets
from gpuvar.variance.estimate import Bounds, Limits
from gpuvar.variance.out_of_bag import PartialMoments
from gpuvar.warn import is_news, warn

LEAST_JUDGED = 0.9
EXPOSURE_MARGIN = 1.5
SIZE_GROUPS = 50
"""Pairs of trees in each of the small forests."""


class Noise(NamedTuple):
    rows: CalibrationRows
    by_output: list[NoiseModel]
    bounds: Bounds
    exposures: tuple[float, float] | None
    """The least and the most of the rows', if the model predicts rates."""

    def for_workers(self, kind: str) -> "Noise | None":
        if kind != "prediction":
            return None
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


def prediction_limits(
    model: Model,
    known: Exposed | None,
    points: Points,
    exposure: np.ndarray | None,
    level: float,
    settings: RunSettings,
) -> Limits:
    """For a model of rates they are of y over the `exposure`; or for training rows, their own."""
    noise, (summary,) = noise_and_means(model, known, [points], settings)
    moments = summary.moments()
    if points.rows is not None:
        moments.require_two_trees()
        points = points._replace(units=noise.rows.renumbered(points.units))
        exposure = None if known is None else known.exposure[points.rows]
    elif noise.exposures is not None and exposure is not None:
        _check_exposures(exposure, *noise.exposures)
    if noise.exposures is not None and exposure is not None:
        features, moments = _over(exposure, points.features, moments)
        points = points._replace(features=features)
    each = [
        output.limits(points, moments, at, level, settings)
        for at, output in enumerate(noise.by_output)
    ]
    xp = namespace(moments.mean)
    limits = Limits(*(xp.stack(arrays, axis=1) for arrays in zip(*each, strict=True)))
    if noise.exposures is not None and exposure is not None:
        limits = Limits(*(each * move(exposure[:, None] > 0, xp) for each in limits))
    return limits.within(noise.bounds)


def _over(exposure: np.ndarray, features: Array, moments: Any) -> tuple[Array, Any]:
    """The exposure becomes a feature, and rates become expected amounts."""
    xp, factor = namespace(features), move(exposure[:, None], namespace(moments.mean))
    features = xp.concatenate([features, move(factor, xp)], axis=1)
    return features, PartialMoments.like(moments, moments.mean * factor, factor)


def _check_exposures(exposure: np.ndarray, least: float, most: float) -> None:
    known = f"The training rows' run from {least:g} to {most:g}, and the default is 1."
    if (largest := exposure.max()) > EXPOSURE_MARGIN * most:
        raise ValueError(
            f"No prediction interval can be calibrated for an exposure of {largest:g}. {known}"
        )
    count = np.count_nonzero((EXPOSURE_MARGIN * exposure < least) & (exposure > 0))
    if count and is_news("small exposure"):
        warn(
            f"{count:,} of {len(exposure):,} rows have an exposure too small for their prediction "
            f"intervals to be calibrated. {known}"
        )


def noise_and_means(
    model: Model, known: Exposed | None, asked: Sequence[Points], settings: RunSettings
) -> tuple[Noise, list[Any]]:
    """The noise is fitted on first use, and in the same pass: regrown trees then grow only once."""
    means: list[Any] = []

    def fit() -> Noise:
        training, exposures = model.training, None
        if known is not None:
            given = None if training.weights is None else ratio(training.weights, known.exposure)
            response = move(known.amounts, namespace(training.response))
            levels = np.append(training.n_levels, np.int32(0))
            training = replace(training, response=response, weights=given, n_levels=levels)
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
        if known is not None:
            features, unseen = _over(own := known.exposure[rows.rows], features, unseen)
            exposures = float(own.min()), float(own.max())
        by_output = [
            fit_noise(model.ensemble, training, rows, features, unseen, at, SIZE_GROUPS, settings)
            for at in range(unseen.mean.shape[1])
        ]
        if known is not None:
            by_output = [each.with_pooled_std() for each in by_output]
        return Noise(
            rows, by_output, Bounds.shared_by_many(training.sampled(training.response)), exposures
        )

    noise = model.ensemble.remembered("noise", fit)
    return noise, model.means(asked, settings) if asked and not means else means


def _take(values: Array, rows: np.ndarray) -> Array:
    return values[move(rows, namespace(values))]

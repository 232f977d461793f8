"""A model that joins a forest's results with those of the splines that were fitted before it.

With g the mean of the splines and F the forest, the estimate is g + c F if F was grown on y - g,
and (1 - c) g + c F if it was grown on y. docs/method.md explains the variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace
from gpuvar.debias.trend import BETWEEN_SPLINES, FOLDS, Trend
from gpuvar.ensemble.model import Ensemble, Model, Points, Quantity
from gpuvar.execution.protocol import RunSettings
from gpuvar.inference.quantities import AtPoints
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Bounds, Estimate

FOREST_ERROR = 2.5
"""A forest's mean squared error, over its variance."""


@dataclass(frozen=True, eq=False)
class Debiased:
    """An `ensemble.model.Model`."""

    trends: list[Trend]
    bounds: Bounds
    response: Array
    """The training rows' y. The ensemble's own response is what its trees were grown on."""
    fold_of_row: np.ndarray
    """int8. It is -1 for a row that no spline saw."""
    ensemble: Ensemble
    covers = "function"

    @classmethod
    def of(
        cls, trends: list[Trend], response: Array, fold_of_row: np.ndarray, ensemble: Ensemble
    ) -> "Debiased":
        bounds = Bounds.shared_by_many(ensemble.training.sampled(response))
        return cls(trends, bounds, response, fold_of_row, ensemble)

    @property
    def training(self) -> TrainingSet:
        return replace(self.ensemble.training, response=self.response)

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        found = zip(asked, self.ensemble.means(asked, settings), strict=True)
        return [each._replace(mean=self._mean(each.mean, points)) for points, each in found]

    def estimate(self, quantity: Quantity, settings: RunSettings) -> Estimate:
        return self._estimate(self.ensemble.estimate(quantity, settings), quantity)

    def covariance(self, quantity: Quantity, settings: RunSettings) -> tuple[Estimate, Array]:
        forest, matrices = self.ensemble.covariance(quantity, settings)
        xp = namespace(matrices)
        own = xp.stack([each.covariance(move_all(quantity, xp)) for each in self.trends], axis=2)
        return self._estimate(forest, quantity), self._joined(FOREST_ERROR * matrices, own, 2)

    def out_of_bag(self, points: Points, settings: RunSettings) -> Estimate:
        """Each row has the one spline that never saw it, which is noisier than their mean."""
        (moments,) = self.means([points], settings)
        forest = self.ensemble.pooled_variance(settings).out_of_bag(moments)
        estimate = self._estimate(forest, AtPoints(points.features), 1 - 1 / FOLDS)
        return estimate._replace(value=moments.mean)

    def trees_alone(self, what: str, error: type[Exception] = ValueError) -> Ensemble:
        raise error(
            f"{what} does not work with debias=True, where a prediction is made by splines as "
            "well as trees. Fit a forest without debias for it."
        )

    def wrapper(self) -> Callable[[Ensemble], Model]:
        return partial(Debiased, self.trends, self.bounds, None, np.empty(0, np.int8))

    def _mean(self, forest: Array, points: Points) -> Array:
        xp = namespace(forest)
        folds = None if points.rows is None else self.fold_of_row[points.rows]
        own = [trend.predict(move(points.features, xp), folds) for trend in self.trends]
        return self.bounds.clip(self._joined(forest, xp.stack(own, axis=1), 1))

    def _estimate(
        self, forest: Estimate, quantity: Quantity, extra_spread: float = 0.0
    ) -> Estimate:
        xp, between = namespace(forest.value), BETWEEN_SPLINES + extra_spread
        found = [trend.with_error(move_all(quantity, xp), between) for trend in self.trends]
        own, error = (xp.stack(each, axis=1) for each in zip(*found, strict=True))
        value = self._joined(forest.value, own, 1)
        return Estimate(
            self.bounds.clip(value) if quantity.is_level else value,
            self._joined(FOREST_ERROR * forest.variance, error, 2),
            self._joined(FOREST_ERROR * forest.variance_error, 0.0, 2),
            move(np.array(1 / (self.ensemble.plan.forest.n_units - 1)), xp),
            bounds=self.bounds if quantity.is_level else None,
        )

    def _joined(self, forest: Array, own: Array, power: int) -> Array:
        weights = np.array([(each.forest_weight, each.own_weight) for each in self.trends]) ** power
        of_forest, of_own = move(weights.T, namespace(forest))
        return of_forest * forest + of_own * own

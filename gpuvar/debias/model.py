"""A model that joins a forest's results with those of the splines that were fitted before it.

With g the mean of the splines and F the forest, the estimate is g + c F if F was grown on y - g,
and (1 - c) g + c F if it was grown on y. docs/method.md explains the variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import Array, is_device_array, move, move_all, namespace
from gpuvar.debias.trend import BETWEEN_SPLINES, FOLDS, Items, Trend
from gpuvar.ensemble.model import Ensemble, Model, Points, Quantity, heaps_of
from gpuvar.execution.protocol import RunSettings
from gpuvar.inference.quantities import AtPoints
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Bounds, Estimate
from gpuvar.variance.support import Heaps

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
        model = cls(trends, bounds, response, fold_of_row, ensemble)
        model._heaps()  # Now, as y may be on a GPU that is not the current one later.
        return model

    @property
    def training(self) -> TrainingSet:
        return replace(self.ensemble.training, response=self.response)

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        def joined(points: Points, forest: Any) -> Any:
            features = move(points.features, side_of_splines(points.features, forest.mean))
            folds = self._folds(points)
            own = [trend.predict(features, settings.n_threads, folds) for trend in self.trends]
            return self._with_splines(forest, own)

        return list(map(joined, asked, self.ensemble.means(asked, settings)))

    def estimate(self, quantity: Quantity, settings: RunSettings) -> Estimate:
        forest = self.ensemble.estimate(quantity, settings)
        estimate = self._estimate(forest, self._items(quantity, forest.value), quantity.is_level)
        return self._supported(estimate, quantity, settings)

    def covariance(self, quantity: Quantity, settings: RunSettings) -> tuple[Estimate, Array]:
        forest, matrices = self.ensemble.covariance(quantity, settings)
        moved = move_all(quantity, side_of_splines(quantity.rows, matrices))
        items, own = zip(*(trend.covariance(moved) for trend in self.trends), strict=True)
        joined = self._joined(FOREST_ERROR * matrices, stacked_by_output(own, matrices), 2)
        estimate = self._estimate(forest, items, quantity.is_level)
        return self._supported(estimate, quantity, settings), joined

    def out_of_bag(self, points: Points, settings: RunSettings) -> Estimate:
        """Each row has the one spline that never saw it, which is noisier than their mean."""
        (moments,) = self.ensemble.means([points], settings)
        items = self._items(quantity := AtPoints(points.features), moments.mean)
        moments = self._with_splines(moments, [each.value(self._folds(points)) for each in items])
        forest = self.ensemble.pooled_variance(settings).out_of_bag(moments)
        estimate = self._estimate(forest, items, is_level=True, extra_spread=1 - 1 / FOLDS)
        return self._supported(estimate._replace(value=moments.mean), quantity, settings)

    def trees_alone(self, what: str, error: type[Exception] = ValueError) -> Ensemble:
        raise error(
            f"{what} does not work with debias=True, where a prediction is made by splines as "
            "well as trees. Fit a forest without debias for it."
        )

    def wrapper(self) -> Callable[[Ensemble], Model]:
        return partial(Debiased, self.trends, self.bounds, None, np.empty(0, np.int8))

    def _heaps(self) -> Heaps | None:
        job = self.ensemble.job
        if not job.averages_outcome:
            return None
        return self.ensemble.remembered(
            "heaps of y", lambda: heaps_of(replace(job, training=self.training))
        )

    def _folds(self, points: Points) -> np.ndarray | None:
        return None if points.rows is None else self.fold_of_row[points.rows]

    def _items(self, quantity: Quantity, forest: Array) -> list[Items]:
        moved = move_all(quantity, side_of_splines(quantity.rows, forest))
        return [Items.of(trend.splines, moved) for trend in self.trends]

    def _with_splines(self, summary: Any, own: Sequence[Array]) -> Any:
        mean = self._joined(summary.mean, stacked_by_output(own, summary.mean), 1)
        return summary._replace(mean=self.bounds.clip(mean))

    def _estimate(
        self, forest: Estimate, items: Sequence[Items], is_level: bool, extra_spread: float = 0.0
    ) -> Estimate:
        xp, between = namespace(forest.value), BETWEEN_SPLINES + extra_spread
        own = stacked_by_output([each.value() for each in items], forest.value)
        error = stacked_by_output([each.error(between) for each in items], forest.value)
        value = self._joined(forest.value, own, 1)
        return Estimate(
            self.bounds.clip(value) if is_level else value,
            self._joined(FOREST_ERROR * forest.variance, error, 2),
            self._joined(FOREST_ERROR * forest.variance_error, 0.0, 2),
            move(np.array(1 / (self.ensemble.plan.forest.n_units - 1)), xp),
            bounds=self.bounds if is_level else None,
        )

    def _supported(self, estimate: Estimate, quantity: Quantity, settings: RunSettings) -> Estimate:
        """The splines cannot see events that the sample lacks, any more than the trees can."""
        heaps = self._heaps() if quantity.is_level else None
        if heaps is None or (support := self.ensemble.support(heaps, settings)) is None:
            return estimate
        return estimate._replace(least_reach=support.of_means(quantity.n_points).reach(estimate))

    def _joined(self, forest: Array, own: Array, power: int) -> Array:
        weights = np.array([(each.forest_weight, each.own_weight) for each in self.trends]) ** power
        of_forest, of_own = move(weights.T, namespace(forest))
        return of_forest * forest + of_own * own


def side_of_splines(points: Array, forest: Array) -> ModuleType:
    """Splines are evaluated on the device if the points or the trees' results are there."""
    return namespace(points if is_device_array(points) else forest)


def stacked_by_output(own: Sequence[Array], forest: Array) -> Array:
    """Laid out like the trees' results, and where those are."""
    return move(namespace(own[0]).stack(own, axis=own[0].ndim), namespace(forest))

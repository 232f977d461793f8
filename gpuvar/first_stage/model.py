"""The two-stage model: a cross-fitted GAM, stacked with a forest.

With g the mean of the folds' GAMs and F the forest, the estimate is g + c F if F was grown on
y - g, and (1 - c) g + c F if it was grown on y. docs/method.md explains the variance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, is_device_array, move, move_all, namespace, ratio, to_host
from gpuvar.ensemble.auxiliary import smaller_copy
from gpuvar.ensemble.model import Ensemble, Model, Points, point_masses_of
from gpuvar.ensemble.plan import PILOTS
from gpuvar.ensemble.quantity import Quantity
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage import stored
from gpuvar.first_stage.sample import FOLDS
from gpuvar.first_stage.trend import ROWS_FOR_SCALE, Items, Trend, covariance_of
from gpuvar.inference.quantities import AtPoints
from gpuvar.trees.training import TrainingSet
from gpuvar.variance import constants
from gpuvar.variance.estimate import Bounds, Estimate
from gpuvar.variance.support import PointMasses

PAIRS_FOR_SCALE = 3


class VarianceRule(NamedTuple):
    """How the forest's variance counts beside the GAM's error, and what their sum is good for."""

    covers: str
    """The `Intervals.kind`. For the true function the forest's bias counts too."""
    bounds: Bounds
    degrees: int
    """Of freedom, in the data."""
    least_forest_share: float = 0.0
    """Of the forest's variance, which counts however small its stacking weight."""
    adds_forest_degrees: bool = False
    """The noise in the forest's variance lowers the degrees of freedom."""

    def forest_shares(self, weights: np.ndarray) -> np.ndarray:
        if self.covers != "function":
            return weights**2
        return np.maximum(constants.FOREST_ERROR * weights**2, self.least_forest_share)


@dataclass(frozen=True, eq=False)
class TwoStage:
    """An `ensemble.model.Model`, with a trend for each output."""

    trends: list[Trend]
    rule: VarianceRule
    fold_of_row: np.ndarray
    """int8. It is -1 for a row that no GAM saw."""
    response: Array
    """Of the training rows. The ensemble's own response is what its trees were grown on."""
    ensemble: Ensemble

    @classmethod
    def of(
        cls,
        trends: list[Trend],
        fold_of_row: np.ndarray,
        response: Array,
        ensemble: Ensemble,
        rule: VarianceRule | None = None,
    ) -> "TwoStage":
        """The default rule is that of `debias=True`, for the true mean of the response."""
        if rule is None:
            bounds = Bounds.shared_by_many(ensemble.training.sampled(response))
            rule = VarianceRule("function", bounds, ensemble.plan.forest.n_units - 1)
        model = cls(trends, rule, fold_of_row, response, ensemble)
        model._point_masses()  # Now, as y may be on a GPU that is not the current one later.
        return model

    @property
    def covers(self) -> str:
        return self.rule.covers

    @property
    def training(self) -> TrainingSet:
        return replace(self.ensemble.training, response=self.response)

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        return [
            forest._replace(mean=self._joined(forest.mean, own)[0])
            for forest, own in self._stages(asked, settings)
        ]

    def estimate(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> Estimate:
        forest = self.ensemble.estimate(quantity, settings, method)
        return self.from_forest(quantity, forest, settings)

    def from_forest(self, quantity: Quantity, forest: Estimate, settings: RunSettings) -> Estimate:
        return self._estimate(quantity, forest, self._items(quantity, forest.value), settings)

    def covariance(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> tuple[Estimate, Array]:
        forest, matrices = self.ensemble.covariance(quantity, settings, method)
        moved = move_all(quantity, _side_of_splines(quantity.rows, matrices))
        found = (trend.covariance(moved.of_output(at)) for at, trend in enumerate(self.trends))
        items, own = zip(*found, strict=True)
        joined = self._of_forest(matrices) + self._of_splines(own, matrices, power=2)
        xp, places = namespace(joined), np.arange(len(joined))
        pointwise = joined[move(places, xp), move(places, xp)]
        scales = xp.sqrt(ratio(self._averaged(quantity, pointwise, items, forest), pointwise, 1.0))
        joined = joined * scales * scales[:, None]
        for at, trend in enumerate(self.trends):
            if trend.segments is not None:
                joined[:, :, at] += move(covariance_of(trend.segments, moved.of_output(at))[1], xp)
        return self._estimate(quantity, forest, items, settings), joined

    def out_of_bag(self, points: Points, settings: RunSettings) -> Estimate:
        (moments,), folds = self.ensemble.means([points], settings), self._folds(points)
        items = self._items(quantity := AtPoints(points.features), moments.mean)
        value = self.rule.bounds.clip(self._value(moments.mean, [e.value(folds) for e in items]))
        # The variance of a proportion goes by the model's estimate of it.
        forest = self.ensemble.pooled_variance(settings).out_of_bag(moments._replace(mean=value))
        return self._estimate(quantity, forest._replace(value=moments.mean), items, settings, folds)

    def tree_values(self, points: Array, settings: RunSettings) -> Array:
        values = self.ensemble.tree_values(points, settings)
        own = self._of_gams(Points(points), mean := values.mean(axis=0), settings)
        value, slope = self._joined(mean, own)
        values -= mean
        values *= slope * move(self._forest_weights, namespace(values))
        return values + value

    def variance_beside_trees(self, settings: RunSettings) -> float:
        """The GAM's part of the variance, over what a forest of one tree would add to it. It is for
        the output that needs its trees most, and grows a few of its own."""
        shares, ensemble = self.rule.forest_shares(self._forest_weights), self.ensemble
        if not shares.any():
            return np.inf
        rows = ensemble.training.units.sample_of_rows(ROWS_FOR_SCALE, seed=0)
        (points,) = Points.of_training(ensemble.training, rows)
        copy = smaller_copy(ensemble, PAIRS_FOR_SCALE, ensemble.plan.seed(PILOTS))
        spread = copy.means([points], settings)[0].moments().spread
        items = self._items(AtPoints(points.features), spread)
        own = self._of_splines([each.error(constants.BETWEEN_SPLINES) for each in items], spread, 2)
        return float(ratio(to_host(own).mean(0), shares * to_host(spread).mean(0), np.inf).min())

    def trees_alone(self, what: str, error: type[Exception] = ValueError) -> Ensemble:
        raise error(
            f"{what} does not work with debias=True, where a prediction is made by a GAM as well "
            "as by trees. Fit a forest without debias for it."
        )

    def wrapper(self) -> Callable[[Ensemble], Model]:
        return partial(TwoStage, self.trends, self.rule, np.empty(0, np.int8), None)

    def stored_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return stored.to_parts(self.trends, self.fold_of_row, self.ensemble.training.response)

    @property
    def _forest_weights(self) -> np.ndarray:
        return np.array([trend.forest_weight for trend in self.trends])

    def _point_masses(self) -> PointMasses | None:
        job = replace(self.ensemble.job, training=self.training)
        if not job.averages_outcome:
            return None
        return self.ensemble.remembered("point masses of y", partial(point_masses_of, job))

    def _stages(
        self, asked: Sequence[Points], settings: RunSettings
    ) -> Iterator[tuple[Any, list[Array]]]:
        """The summary of the trees, and each output's GAM."""
        pairs = zip(asked, self.ensemble.means(asked, settings), strict=True)
        return ((forest, self._of_gams(points, forest.mean, settings)) for points, forest in pairs)

    def _of_gams(self, points: Points, forest: Array, settings: RunSettings) -> list[Array]:
        features = move(points.features, _side_of_splines(points.features, forest))
        return [t.predict(features, settings.n_threads, self._folds(points)) for t in self.trends]

    def _joined(self, forest: Array, own: Sequence[Array]) -> tuple[Array, Array]:
        """The prediction, and its slope in the weighted sum of the stages."""
        return self.rule.bounds.clip(self._value(forest, own)), 1.0

    def _folds(self, points: Points) -> np.ndarray | None:
        return None if points.rows is None else self.fold_of_row[points.rows]

    def _items(self, quantity: Quantity, forest: Array) -> list[Items]:
        moved = move_all(quantity, _side_of_splines(quantity.rows, forest))
        return [
            Items.of(trend.splines, moved.of_output(at)) for at, trend in enumerate(self.trends)
        ]

    def _averaged(
        self, quantity: Quantity, variance: Array, items: Sequence[Items], forest: Estimate
    ) -> Array:
        """The `variance` by the rule for one point, with that of any means put right."""
        if quantity.set_weights:
            return variance
        xp = namespace(variance)
        slopes, moved = xp.ones_like(variance), move_all(quantity, xp)
        if moved.slopes is not None:
            slopes = moved.of(xp.ones_like(moved.slopes))
        found = [
            trend.of_mean(variance[:, at], items[at], forest.variance[:, at], slopes[:, at])
            for at, trend in enumerate(self.trends)
        ]
        return xp.where(move(np.asarray(quantity.n_points > 1), xp), xp.stack(found, 1), variance)

    def _estimate(
        self,
        quantity: Quantity,
        forest: Estimate,
        items: Sequence[Items],
        settings: RunSettings,
        folds: np.ndarray | None = None,
    ) -> Estimate:
        """Given `folds`, a row has the one GAM that never saw it, which is noisier than all."""
        rule, xp = self.rule, namespace(forest.value)
        between = constants.BETWEEN_SPLINES + (0 if folds is None else 1 - 1 / FOLDS)
        value = self._value(forest.value, [each.value(folds) for each in items])
        of_trees, errors = self._of_forest(forest.variance), [each.error(between) for each in items]
        variance = of_trees + self._of_splines(errors, of_trees, power=2)
        variance = self._averaged(quantity, variance, items, forest)
        for at, trend in enumerate(self.trends):
            if trend.segments is not None:
                moved = move_all(quantity.of_output(at), _side_of_splines(quantity.rows, variance))
                variance[:, at] += move(Items.of(trend.segments, moved).within, xp)
        inverse_df = move(np.array(1 / rule.degrees), xp)
        if rule.adds_forest_degrees and forest.inverse_df is not None:
            inverse_df = inverse_df + forest.inverse_df * ratio(of_trees, variance) ** 2
        estimate = Estimate(value, variance, self._of_forest(forest.variance_error), inverse_df)
        if not quantity.is_level:
            return estimate
        estimate = estimate._replace(value=rule.bounds.clip(value), bounds=rule.bounds)
        # A GAM cannot see events that the sample lacks, any more than the trees can.
        masses = self._point_masses()
        if (support := masses and self.ensemble.support(masses, settings)) is None:
            return estimate
        least = support.of_means(quantity.n_points).half_widths(estimate)
        return estimate._replace(least_half_widths=least)

    def _value(self, forest: Array, own: Sequence[Array]) -> Array:
        weights = move(self._forest_weights, namespace(forest))
        return weights * forest + self._of_splines(own, forest, power=1)

    def _of_forest(self, variance: Array) -> Array:
        return move(self.rule.forest_shares(self._forest_weights), namespace(variance)) * variance

    def _of_splines(self, by_output: Sequence[Array], like: Array, power: int) -> Array:
        """Weighted, laid out like the trees' results, and where those are."""
        pairs = zip(self.trends, by_output, strict=True)
        weighted = [own if t.own_weight == 1 else t.own_weight**power * own for t, own in pairs]
        return move(namespace(weighted[0]).stack(weighted, axis=weighted[0].ndim), namespace(like))


def _side_of_splines(points: Array, forest: Array) -> ModuleType:
    """A GAM is evaluated on the device if the points or the trees' results are there."""
    return namespace(points if is_device_array(points) else forest)

"""The model of the effects: splines, and a share of a forest that was grown on what they left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, ratio, to_host
from gpuvar.debias.evaluation import Splines
from gpuvar.debias.model import FOREST_ERROR, side_of_splines, stacked_by_output
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import BETWEEN_SPLINES, FOLDS, Items, Trend
from gpuvar.ensemble.model import Ensemble, Model, Points, Quantity
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.causal.centring import FirstStage
from gpuvar.forests.causal.shrinkage import DOUBTFUL, TRUSTING, Line
from gpuvar.inference.quantities import AtPoints
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Bounds, Estimate

MOST_ROWS_TO_WEIGH = 50_000


class Terms(NamedTuple):
    """What the intervals of a model need to know."""

    covers: str
    largest: float
    """That an effect can be, either way."""
    degrees: int
    """Of freedom, in the smallest arm."""
    event_size: float
    """What one more event would add to an arm's total. Zero unless the outcome is heaped."""

    @property
    def bounds(self) -> Bounds:
        return Bounds(np.array([-self.largest]), np.array([self.largest]))


@dataclass(frozen=True, eq=False)
class Effects:
    """An `ensemble.model.Model`, with an output for each effect."""

    trends: list[Trend]
    terms: Terms
    response: Array
    """Each row's own estimate. The ensemble's response is that less the splines'."""
    fold_of_row: np.ndarray
    ensemble: Ensemble

    @classmethod
    def fit(
        cls,
        stage: FirstStage,
        terms: Terms,
        grow_on: Callable[[TrainingSet], Ensemble],
        settings: RunSettings,
    ) -> "Effects":
        """Rows that they never saw decide how much to keep of the splines, and of the forest."""
        table, observed = stage.table, to_host(stage.table.response)
        weights, units = np.asarray(table.weights), table.units.of_rows(table.n_rows)
        pairs = zip(stage.effects.T, observed.T, strict=True)
        lines = [Line.through(*pair, weights, units, TRUSTING) for pair in pairs]
        kept = np.stack(list(map(Line.at, lines, stage.effects.T)), axis=1)
        left = (observed - kept) * (units >= 0)[:, None]
        ensemble = grow_on(replace(table, response=move(left, namespace(table.response))))

        rows = table.units.sample_of_rows(MOST_ROWS_TO_WEIGH, ensemble.plan.seed(KINDS_OWN))
        unseen = predict_out_of_bag(ensemble, settings, rows)
        judged = np.where(to_host(unseen.n_trees)[:, 0] > 0, units[rows], -1)
        trends = []
        for at, (splines, line) in enumerate(zip(stage.splines, lines, strict=True)):
            pair = to_host(unseen.mean)[:, at], left[rows, at]
            # Splines seldom leave much, so the forest has to show that they did.
            trees = Line.through(*pair, weights[rows], judged, DOUBTFUL)
            trends.append(Trend(Splines(_along(line, each) for each in splines), True, trees.slope))
        return cls(trends, terms, table.response, stage.folds, ensemble)

    @property
    def covers(self) -> str:
        return self.terms.covers

    @property
    def training(self) -> TrainingSet:
        return replace(self.ensemble.training, response=self.response)

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        def joined(points: Points, forest: Any) -> Any:
            features = move(points.features, side_of_splines(points.features, forest.mean))
            folds = None if points.rows is None else self.fold_of_row[points.rows]
            own = [trend.predict(features, settings.n_threads, folds) for trend in self.trends]
            return forest._replace(mean=self.terms.bounds.clip(self._value(forest.mean, own)))

        return list(map(joined, asked, self.ensemble.means(asked, settings)))

    def estimate(self, quantity: Quantity, settings: RunSettings) -> Estimate:
        return self.with_splines(quantity, self.ensemble.estimate(quantity, settings))

    def covariance(self, quantity: Quantity, settings: RunSettings) -> tuple[Estimate, Array]:
        forest, matrices = self.ensemble.covariance(quantity, settings)
        return self.with_splines(quantity, forest), self.matrices_with_splines(quantity, matrices)

    def out_of_bag(self, points: Points, settings: RunSettings) -> Estimate:
        forest = self.ensemble.out_of_bag(points, settings)
        return self.with_splines(AtPoints(points.features), forest, self.fold_of_row[points.rows])

    def trees_alone(self, what: str, error: type[Exception] = ValueError) -> Ensemble:
        """The estimator adds the splines' part to what it gets from them."""
        if self.covers == "function":
            raise error(f"{what} does not work with debias=True. Fit a forest without it.")
        return self.ensemble

    def wrapper(self) -> Callable[[Ensemble], Model]:
        return partial(Effects, self.trends, self.terms, None, np.empty(0, np.int8))

    def with_splines(
        self, quantity: Quantity, forest: Estimate, folds: np.ndarray | None = None
    ) -> Estimate:
        """A training row has the one spline that left its fold out, which is noisier than all."""
        moved = move_all(quantity, side_of_splines(quantity.rows, forest.value))
        items = [Items.of(trend.splines, moved) for trend in self.trends]
        between = BETWEEN_SPLINES + (0 if folds is None else 1 - 1 / FOLDS)
        value = self._value(forest.value, [each.value(folds) for each in items])
        of_trees = self._scaled(forest.variance)
        variance = of_trees + stacked_by_output([each.error(between) for each in items], of_trees)
        inverse_df = 0 * variance + 1 / self.terms.degrees
        if forest.inverse_df is not None:
            inverse_df = inverse_df + forest.inverse_df * ratio(of_trees, variance) ** 2
        bounds = self.terms.bounds if quantity.is_level else None
        value = value if bounds is None else bounds.clip(value)
        return Estimate(
            value, variance, self._scaled(forest.variance_error), inverse_df, bounds=bounds
        )

    def matrices_with_splines(self, quantity: Quantity, matrices: Array) -> Array:
        moved = move_all(quantity, side_of_splines(quantity.rows, matrices))
        own = [trend.covariance(moved)[1] for trend in self.trends]
        return self._scaled(matrices) + stacked_by_output(own, matrices)

    def _value(self, forest: Array, own: Sequence[Array]) -> Array:
        weights = np.array([trend.forest_weight for trend in self.trends])
        return move(weights, namespace(forest)) * forest + stacked_by_output(own, forest)

    def _scaled(self, variance: Array) -> Array:
        """The forest's part of the variance. Whatever the splines missed and the forest was not
        trusted with is about as large as the forest's noise, so the true effect needs all that."""
        squares = np.array([trend.forest_weight for trend in self.trends]) ** 2
        if self.covers == "function":
            squares = np.maximum(FOREST_ERROR * squares, 1.0)
        return move(squares, namespace(variance)) * variance


def _along(line: Line, spline: Spline) -> Spline:
    """Its error stays whole: an effect that was shrunk away is not thereby known to be absent."""
    coefficients = line.slope * spline.coefficients
    coefficients[0] += line.intercept
    return spline._replace(coefficients=coefficients)

"""A two-stage model of the log of a mean, or of the log odds of each class.

Its trees were grown on the GAM's working response, with its working weights. A sum of its
predictions has the variance of the delta method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, ratio
from gpuvar.ensemble.model import Ensemble, Model, Points
from gpuvar.ensemble.quantity import Quantity
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.gam.evaluation import runs
from gpuvar.first_stage.model import TwoStage, VarianceRule
from gpuvar.first_stage.trend import Items, Trend
from gpuvar.inference.quantities import AtPoints
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Bounds, Estimate
from gpuvar.variance.links import Link
from gpuvar.variance.out_of_bag import PartialMoments

CELLS_IN_A_PASS = 1 << 24


@dataclass(frozen=True, eq=False)
class Linked(TwoStage):
    link: Link
    weights: np.ndarray | None
    """Of the training rows, as they were given."""

    @classmethod
    def on(
        cls,
        trends: list[Trend],
        folds: np.ndarray,
        training: TrainingSet,
        ensemble: Ensemble,
        link: Link,
    ) -> "Linked":
        anywhere = Bounds(np.array(-np.inf), np.array(np.inf))
        rule = VarianceRule("function", anywhere, ensemble.plan.forest.n_units - 1)
        return cls(trends, rule, folds, training.response, ensemble, link, training.weights)

    @property
    def training(self) -> TrainingSet:
        return replace(super().training, weights=self.weights)

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        return [
            PartialMoments.like(forest.moments(), *self._joined(forest.mean, own))
            for forest, own in self._stages(asked, settings)
        ]

    def estimate(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> Estimate:
        if isinstance(quantity, AtPoints):
            return super().estimate(quantity, settings, method)
        value, expanded = self._expanded(quantity, settings)
        return super().estimate(expanded, settings, method)._replace(value=value)

    def covariance(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> tuple[Estimate, Array]:
        if isinstance(quantity, AtPoints):
            estimate, matrices = super().covariance(quantity, settings, method)
            places = move(np.arange(len(matrices)), xp := namespace(matrices))
            slopes = xp.sqrt(ratio(estimate.variance, matrices[places, places]))
            return estimate, matrices * slopes * slopes[:, None]
        value, expanded = self._expanded(quantity, settings)
        estimate, matrices = super().covariance(expanded, settings, method)
        return estimate._replace(value=value), matrices

    def wrapper(self) -> Callable[[Ensemble], Model]:
        parts = self.trends, self.rule, np.empty(0, np.int8), None
        return partial(Linked, *parts, link=self.link, weights=None)

    def stored_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        record, arrays = super().stored_parts()
        weights = {"debias/weights": self.ensemble.training.weights}
        return record | {"link": self.link.name}, arrays | weights

    def _point_masses(self) -> None:
        """On this scale the GAM's own error grows where events are few."""

    def _joined(self, forest: Array, own: Sequence[Array]) -> tuple[Array, Array]:
        """The trees give one step of Newton's method, which overshoots where the link's slope
        rises. There it is taken on the scale of y, where it is exact."""
        xp, link = namespace(forest), self.link
        start, stop = move(namespace(own[0]).stack(own, axis=1), xp), self._value(forest, own)
        before, curved = link.inverse(start), link.inverse(stop)
        straight = before + (slope := link.slope(before)) * (stop - start)
        mean = xp.where(xp.abs(straight - before) < xp.abs(curved - before), straight, curved)
        if mean.shape[1] > 1:  # Each class was fitted against the rest.
            mean = mean / mean.sum(axis=1, keepdims=True)
            slope = link.slope(before / before.sum(axis=1, keepdims=True))
        return mean, xp.minimum(slope, link.slope(mean))

    def _expanded(self, quantity: Quantity, settings: RunSettings) -> tuple[Array, Quantity]:
        """Its value, and its first-order expansion in the linear predictors."""
        found, sets = [], range(quantity.n_sets)
        for run in runs(len(sets), max(1, CELLS_IN_A_PASS // quantity.rows.size)):
            asked = [Points(quantity.points(at, slice(None))) for at in sets[run]]
            found += [self._joined(trees.mean, own) for trees, own in self._stages(asked, settings)]
        means, slopes = map((xp := namespace(found[0][0])).stack, zip(*found, strict=True))
        return move_all(quantity, xp).of(means), replace(quantity, slopes=slopes)

    def _estimate(
        self,
        quantity: Quantity,
        forest: Estimate,
        items: Sequence[Items],
        settings: RunSettings,
        folds: np.ndarray | None = None,
    ) -> Estimate:
        found = super()._estimate(quantity, forest, items, settings, folds)
        found = found._replace(link=self.link if quantity.is_level else None)
        if quantity.slopes is not None:
            return found
        mean, slope = self._joined(forest.value, [each.value(folds) for each in items])
        variance, error = slope**2 * found.variance, slope**2 * found.variance_error
        return found._replace(value=mean, variance=variance, variance_error=error)

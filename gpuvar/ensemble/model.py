"""A fitted ensemble, on encoded matrices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.ensemble.debiasing import Debiasing
from gpuvar.ensemble.extremes import Extremes
from gpuvar.ensemble.pilot import calibrate
from gpuvar.ensemble.plan import Plan
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import Forest, Functional, Job, Runner, RunSettings
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.calibration import Calibration
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.forest import ForestVariance


@dataclass(frozen=True, eq=False)
class Ensemble:
    job: Job
    grown_by: str
    """The name of the engine that grew the trees. After loading, another may be scoring them."""
    training: TrainingSet
    rules: TreeRules | None
    """None where the model was stored without them, having nothing left to grow."""
    plan: Plan
    forests: tuple[Forest, ...]
    """The forest and, where k > n/2, its companion."""
    runner: Runner | None
    """For the trees that are still to be grown, if any."""
    pilot: Once[Calibration]
    noise: Once[list[Any]] = field(default_factory=Once)
    """The models behind prediction intervals."""
    debiasing: Debiasing | None = None
    """The stage before the forest, whose trees were grown on its target."""
    known_extremes: Once[Extremes] = field(default_factory=Once)

    @property
    def forest(self) -> Forest:
        return self.forests[0]

    @property
    def n_outputs(self) -> int:
        return self.job.estimand.n_outputs(self.training.response.shape[1])

    def extremes(self) -> Extremes:
        return self.known_extremes.get(lambda: Extremes.of(self.training))

    def require_plain(self, what: str, error: type[Exception] = ValueError) -> None:
        if self.debiasing is not None:
            raise error(
                f"{what} does not work with debias=True, where a prediction is made by splines as "
                "well as trees. Fit a forest without debias for it."
            )

    def whole_mean(self, mean: Array, points: Array, rows: Any = None) -> Array:
        """The model's prediction, from the forest's. Out of bag, the points are training `rows`."""
        if self.debiasing is None:
            return mean
        return self.extremes().shared.clip(self.debiasing.mean(mean, points, rows))

    def whole_estimate(
        self,
        forest: Estimate,
        functional: Functional,
        is_level: bool = True,
        out_of_bag: bool = False,
    ) -> Estimate:
        """The model's estimate of a linear functional, from the forest's."""
        if self.debiasing is None:
            return forest
        value, variance = self.debiasing.with_error(*forest[:2], functional, out_of_bag)
        inverse_df = move(np.array(1 / (self.plan.forest.n_units - 1)), namespace(value))
        bounds = self.extremes().shared if is_level else None
        value = value if bounds is None else bounds.clip(value)
        error = self.debiasing.forest_part(forest.variance_error)
        return Estimate(value, variance, error, inverse_df, bounds=bounds)

    def whole_covariance(self, forest: Array, functional: Functional) -> Array:
        return forest if self.debiasing is None else self.debiasing.covariance(forest, functional)

    def calibration(self, settings: RunSettings) -> Calibration:
        def grow_pilot() -> Calibration:
            assert self.runner is not None
            return calibrate(self.runner, self.plan, settings)

        return self.pilot.get(grow_pilot)

    def variance(self, settings: RunSettings) -> ForestVariance:
        design, engine, estimand = self.plan.forest, self.job.engine, self.job.estimand
        averages_y = engine.can.grows_trees and estimand.averages_response
        return ForestVariance(
            self.plan.source,
            design.n_trees,
            design.group_size,
            lambda: self.calibration(settings),
            self.extremes().seen if averages_y else None,
        )

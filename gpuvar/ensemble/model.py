"""A fitted ensemble, on encoded matrices."""

from dataclasses import dataclass, field
from typing import Any

from gpuvar.ensemble.pilot import calibrate
from gpuvar.ensemble.plan import Plan
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import Forest, Runner, RunSettings, Scoring
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.calibration import Calibration
from gpuvar.variance.forest import ForestVariance


@dataclass(frozen=True, eq=False)
class Ensemble:
    scoring: Scoring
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

    @property
    def forest(self) -> Forest:
        return self.forests[0]

    @property
    def n_outputs(self) -> int:
        return self.scoring.estimand.n_outputs(self.training.response.shape[1])

    def calibration(self, settings: RunSettings) -> Calibration:
        def grow_pilot() -> Calibration:
            assert self.runner is not None
            return calibrate(self.runner, self.plan, settings)

        return self.pilot.get(grow_pilot)

    def variance(self, settings: RunSettings) -> ForestVariance:
        design = self.plan.forest
        return ForestVariance(
            self.plan.source, design.n_trees, design.group_size, lambda: self.calibration(settings)
        )

"""Conditional means."""

from dataclasses import dataclass
from typing import ClassVar

from gpuvar.arrays import Array, namespace
from gpuvar.estimands.base import Estimand, RatioEstimand, Sample
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import TrainingSet


@dataclass(frozen=True)
class Mean(Estimand):
    """The mean over trees of the leaf's mean response."""

    name: ClassVar[str] = "mean"
    averages_response: ClassVar[bool] = True
    keeps_engine_leaves: ClassVar[bool] = True

    def leaf_values(self, sample: Sample, leaves: Leaves) -> Array:
        return leaves.mean(sample.response, sample.weights)


@dataclass(frozen=True)
class WeightedMean(RatioEstimand):
    """The forest's mean of leaf mean(w y), over its mean of leaf mean(w).

    In a small or pure leaf the weights cancel, so a mean of the leaves' own weighted means would
    nearly ignore them.
    """

    name: ClassVar[str] = "weighted mean"
    averages_response: ClassVar[bool] = True

    def leaf_values(self, sample: Sample, leaves: Leaves) -> Array:
        weights = self.sample_weights(sample)
        parts = [leaves.mean(self.outcome(sample.response), weights), leaves.mean(weights[:, None])]
        return namespace(weights).concatenate(parts, axis=1)


def mean_of(training: TrainingSet) -> Estimand:
    return Mean() if training.weights is None else WeightedMean()

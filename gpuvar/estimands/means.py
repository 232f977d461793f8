"""Conditional means."""

from dataclasses import dataclass
from typing import ClassVar

from gpuvar.arrays import Array, namespace, ratio
from gpuvar.estimands.base import Estimand, RatioEstimand, Sample
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget, TrainingSet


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


class _Standardised(Estimand):
    """Several outputs count alike in a split, whatever their units."""

    splits_on_table: ClassVar[bool] = False
    keeps_engine_leaves: ClassVar[bool] = False

    def split_target(self, sample: Sample) -> SplitTarget:
        """Each output over its standard deviation in the tree's own rows."""
        xp, trees = namespace(sample.response), Leaves.of(sample.tree)
        centred = sample.response - trees.mean(sample.response).take(trees.of_row, axis=0)
        scale = ratio(1.0, xp.sqrt(trees.mean(centred * centred, sample.weights)))
        return SplitTarget(centred * scale.take(trees.of_row, axis=0), sample.weights)


@dataclass(frozen=True)
class StandardisedMean(_Standardised, Mean):
    name: ClassVar[str] = "standardised mean"


@dataclass(frozen=True)
class StandardisedWeightedMean(_Standardised, WeightedMean):
    name: ClassVar[str] = "standardised weighted mean"


MEANS = ((Mean, WeightedMean), (StandardisedMean, StandardisedWeightedMean))


def mean_of(training: TrainingSet) -> Estimand:
    return MEANS[training.response.shape[1] > 1][training.weights is not None]()

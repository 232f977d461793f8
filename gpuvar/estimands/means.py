"""Conditional means and class shares."""

from dataclasses import dataclass
from typing import ClassVar

from gpuvar.arrays import Array, namespace
from gpuvar.estimands.base import Estimand, RatioEstimand, Sample
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget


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
        weights = self.row_weights(sample)
        parts = [leaves.mean(sample.response, weights), leaves.mean(weights[:, None])]
        return namespace(weights).concatenate(parts, axis=1)

    def row_weights(self, sample: Sample) -> Array:
        if sample.weights is None:
            return namespace(sample.response).ones(len(sample.response))
        return sample.weights


@dataclass(frozen=True)
class BalancedShares(WeightedMean):
    """Class shares, with each tree's rows weighted so that its classes weigh the same."""

    name: ClassVar[str] = "balanced shares"
    splits_on_table: ClassVar[bool] = False

    def split_target(self, sample: Sample) -> SplitTarget:
        return SplitTarget(sample.response, self.row_weights(sample))

    def row_weights(self, sample: Sample) -> Array:
        indicators, tree = sample.response, sample.tree
        two_classes = indicators.shape[1] == 1
        label = indicators[:, 0] > 0 if two_classes else indicators.argmax(axis=1)
        cell = tree * max(2, indicators.shape[1]) + label
        classes = Leaves.of(cell)
        weights = super().row_weights(sample)
        totals = classes.mean(weights[:, None])[:, 0] * classes.sizes
        tree_sizes = namespace(tree).bincount(tree)
        return weights / totals[classes.of_row] * tree_sizes[tree]

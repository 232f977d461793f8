"""Moments over a different subset of the trees at each point."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace, ratio
from gpuvar.variance.matched import joint_moment_ratio


class PartialMoments(NamedTuple):
    n_trees: Array
    """(points, 1)."""
    mean: Array
    squares: Array
    moment_ratio: Array
    """As in `Moments`."""

    @classmethod
    def of(cls, values: Array, included: Array) -> "PartialMoments":
        """`values` is (trees, points, outputs) and `included` a (trees, points) mask."""
        xp = namespace(values)
        weights = included[:, :, None].astype(np.float64)
        count = weights.sum(axis=0)
        origin = values[included.argmax(axis=0), xp.arange(values.shape[1])]
        deviations = (values - origin) * weights
        mean = ratio(deviations.sum(axis=0), count)
        deviations -= mean * weights
        powers = deviations * deviations
        squares = powers.sum(axis=0)
        powers *= ratio(1.0, squares)
        powers *= deviations
        return cls(count, (origin + mean) * (count > 0), squares, powers.sum(axis=0))

    @classmethod
    def like(cls, moments: Any, mean: Array, slope: Array) -> "PartialMoments":
        """To first order, those of a function of the trees that have these, or any, `moments`."""
        count = moments.n_trees + namespace(mean).zeros((len(mean), 1))
        squares = moments.spread * (count - 1) * slope * slope
        return cls(count, mean, squares, moments.moment_ratio * slope)

    def merge(self, other: "PartialMoments") -> "PartialMoments":
        count = self.n_trees + other.n_trees
        share, gap = ratio(other.n_trees, count), other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * self.n_trees * share
        moment_ratio = joint_moment_ratio(self, other, 1 - share, gap)
        return PartialMoments(count, self.mean + gap * share, squares, moment_ratio)

    def moments(self) -> "PartialMoments":
        """What `PartialRatioSums` has to work out."""
        return self

    @property
    def spread(self) -> Array:
        return ratio(self.squares, self.n_trees - 1)

    def require_two_trees(self) -> None:
        if lacking := int((self.n_trees < 2).sum()):
            raise ValueError(
                f"{lacking} training rows are out of bag for fewer than 2 trees. "
                "Raise n_estimators or lower max_samples."
            )

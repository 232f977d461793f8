"""The two ways in which leaves make an estimate: as their mean, or as a ratio of their means."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from gpuvar.arrays import Array, namespace
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget
from gpuvar.variance.matched import Moments
from gpuvar.variance.out_of_bag import PartialMoments
from gpuvar.variance.ratio import PartialRatioSums, RatioSums

ESTIMANDS: dict[str, type["Estimand"]] = {}
"""By the name that stored models use."""


def register(known: dict[str, Any], name: str, kind: type) -> None:
    """A stored model names its classes, so two with one name would swap on loading. A class may be
    defined again, as in a notebook."""
    if (other := known.get(name, kind)).__qualname__ != kind.__qualname__:
        raise TypeError(f"{kind.__name__} needs a name of its own: {other.__name__} is {name!r}.")
    known[name] = kind


class Sample(NamedTuple):
    """The rows of a run of trees, tree by tree, in the engine's array library."""

    response: Array
    """(rows, responses)."""
    weights: Array | None
    """Positive, and at most 1."""
    subsamples: Subsamples

    @property
    def tree(self) -> Array:
        """Each row's tree, counted from 0."""
        return self.subsamples.tree_of_rows()


@dataclass(frozen=True)
class Estimand(ABC):
    """An estimate that is the mean over trees of what a point's leaf stores.

    Methods are array code for NumPy and CuPy, and must keep each tree's rows to themselves.
    Fields are numbers, text or tuples of those, and are stored with a model.
    """

    name: ClassVar[str]
    splits_on_table: ClassVar[bool] = True
    """Trees split on the response and weights as they are, and `split_target` is not called."""
    keeps_engine_leaves: ClassVar[bool] = False
    """A leaf stores the weighted mean of what was split on, which engines compute as they grow."""
    averages_response: ClassVar[bool] = False
    """An estimate is a weighted average of `outcome`, so that of a two-valued one is a share."""
    needs_averages: ClassVar[bool] = False
    """`tree_values` needs the whole forest's averages, which take a pass of their own."""

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if hasattr(cls, "name"):
            register(ESTIMANDS, cls.name, cls)

    def n_outputs(self, n_responses: int) -> int:
        """How many numbers are estimated at a point."""
        return n_responses

    def leaf_width(self, n_responses: int) -> int:
        return self.n_outputs(n_responses)

    def outcome(self, response: Array) -> Array:
        """What is averaged, row by row."""
        return response

    def sample_weights(self, sample: Sample) -> Array:
        """How much each row counts in its leaf."""
        if sample.weights is None:
            return namespace(sample.response).ones(len(sample.response))
        return sample.weights

    def split_target(self, sample: Sample) -> SplitTarget:
        """What the trees split on, for each row of `sample`."""
        return SplitTarget(sample.response, sample.weights)

    @abstractmethod
    def leaf_values(self, sample: Sample, leaves: Leaves) -> Array:
        """(leaves, leaf width), from the rows that fill them."""

    def check_leaves(self, values: Array) -> None:  # noqa: B027
        """Raise ValueError if a model file's `Trees.leaf_values` cannot be this estimand's."""

    def summarise(self, stored: Array) -> Moments | RatioSums:
        """Of the (groups, group size, points, leaf width) values in the points' leaves."""
        return Moments.of(stored)

    def summarise_some(self, stored: Array, included: Array) -> PartialMoments | PartialRatioSums:
        """Of (trees, points, leaf width) values, where the (trees, points) mask is set."""
        return PartialMoments.of(stored, included)

    def own_values(self, stored: Array) -> Array:
        """What each tree would estimate if it were the whole forest."""
        return stored

    def tree_values(self, stored: Array, averages: Array) -> Array:
        """The forest's estimate plus each tree's influence on it, so that their mean is the
        estimate and their variances give its variance."""
        return stored


@dataclass(frozen=True)
class RatioEstimand(Estimand):
    """A ratio N/D of forest averages.

    A leaf stores its own ratio n/d for each output and then its positive d. Kept in that form, no
    digit is lost where the ratios are far from zero.
    """

    needs_averages: ClassVar[bool] = True

    def leaf_width(self, n_responses: int) -> int:
        return self.n_outputs(n_responses) + 1

    def check_leaves(self, values: Array) -> None:
        if not (values[:, -1] > 0).all():
            raise ValueError("a leaf's weight is not positive")

    def summarise(self, stored: Array) -> RatioSums:
        return RatioSums.of(stored[..., :-1], stored[..., -1:])

    def summarise_some(self, stored: Array, included: Array) -> PartialRatioSums:
        return PartialRatioSums.of(stored[..., :-1], stored[..., -1:], included)

    def own_values(self, stored: Array) -> Array:
        return stored[..., :-1]

    def tree_values(self, stored: Array, averages: Array) -> Array:
        estimate, mean_weight = averages[..., :-1], averages[..., -1:]
        # The influence is (n - d N/D) / D.
        return estimate + (stored[..., :-1] - estimate) * (stored[..., -1:] / mean_weight)

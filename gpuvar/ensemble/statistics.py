"""The mergeable summaries that runners compute over blocks of trees."""

from typing import NamedTuple

from gpuvar.arrays import Array, namespace
from gpuvar.ensemble.functionals import Functional, Predictions
from gpuvar.execution.protocol import Scorer
from gpuvar.variance.covariance import Covariances
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.out_of_bag import PartialMoments


def _grouped(values: Array, group_size: int) -> Array:
    return values.reshape(-1, group_size, *values.shape[1:])


class MatchedMoments(NamedTuple):
    functional: Functional

    def of_block(self, scorer: Scorer) -> Moments:
        size = scorer.design.group_size
        return join([Moments.of(_grouped(tile, size)) for tile in self.functional.tiles(scorer)])

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        return earlier.merge(later)

    def finish(self, total: Moments) -> Moments:
        return total


class TreeValues(NamedTuple):
    """Every tree's value: (trees, items, outputs) or, given `covariances_of`, their covariances."""

    functional: Functional
    covariances_of: int | None = None
    """The group size."""

    def of_block(self, scorer: Scorer) -> list[Array]:
        tiles = list(self.functional.tiles(scorer))
        return [namespace(tiles[0]).concatenate(tiles, axis=1)]

    def merge(self, earlier: list[Array], later: list[Array]) -> list[Array]:
        return earlier + later

    def finish(self, total: list[Array]) -> Array | Covariances:
        values = namespace(total[0]).concatenate(total)
        if self.covariances_of is None:
            return values
        return Covariances.of(_grouped(values, self.covariances_of))


class OutOfBagMoments(NamedTuple):
    """For training rows, the moments of the trees that never saw them."""

    rows: Array
    units: Array

    def of_block(self, scorer: Scorer) -> PartialMoments:
        unseen = scorer.design.out_of_bag(scorer.groups, self.units)
        predictions = Predictions(self.rows).tiles(scorer)
        parts = zip(scorer.tiles(len(self.rows)), predictions, strict=True)
        tiles = [PartialMoments.of(values, unseen[:, part]) for part, values in parts]
        return PartialMoments(*map(namespace(unseen).concatenate, zip(*tiles, strict=True)))

    def merge(self, earlier: PartialMoments, later: PartialMoments) -> PartialMoments:
        return earlier.merge(later)

    def finish(self, total: PartialMoments) -> PartialMoments:
        return total

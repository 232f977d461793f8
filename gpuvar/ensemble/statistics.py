"""The mergeable summaries that runners compute over blocks of trees.

Each is an `execution.protocol.Statistic`. Where one takes `averages`, those are the whole forest's,
as (sets, rows, leaf width). Without them, a tree's value is its own estimate.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gpuvar.arrays import Array, namespace
from gpuvar.execution.protocol import Functional, Scorer
from gpuvar.variance.covariance import Covariances
from gpuvar.variance.matched import Moments, join


def _grouped(values: Array, group_size: int) -> Array:
    return values.reshape(-1, group_size, *values.shape[1:])


def _tiles(functional: Functional, averages: Array | None, scorer: Scorer) -> Iterator[Array]:
    def values(at: int, part: slice) -> Array:
        stored = scorer.score(functional.points(at, part))
        if averages is None:
            return scorer.estimand.own_values(stored)
        return scorer.estimand.tree_values(stored, averages[at, part])

    return functional.tiles(values, scorer)


class PointSummaries(NamedTuple):
    """The estimand's summary at each of the functional's points, set by set. One pass is enough."""

    functional: Functional

    def of_block(self, scorer: Scorer) -> Any:
        functional, size = self.functional, scorer.design.group_size
        stored = (
            _grouped(scorer.score(functional.points(at, part)), size)
            for at in range(functional.n_sets)
            for part in scorer.tiles(len(functional.rows))
        )
        return join([scorer.summarise(scorer.estimand.summarise, each) for each in stored])

    def merge(self, earlier: Any, later: Any) -> Any:
        return earlier.merge(later)

    def finish(self, total: Any) -> Any:
        return total


class MatchedMoments(NamedTuple):
    functional: Functional
    averages: Array | None = None

    def of_block(self, scorer: Scorer) -> Moments:
        size = scorer.design.group_size
        tiles = _tiles(self.functional, self.averages, scorer)
        return join([scorer.summarise(Moments.of, _grouped(tile, size)) for tile in tiles])

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        return earlier.merge(later)

    def finish(self, total: Moments) -> Moments:
        return total


class TreeValues(NamedTuple):
    """Every tree's value: (trees, items, outputs) or, given `covariances_of`, their covariances."""

    functional: Functional
    averages: Array | None = None
    covariances_of: int | None = None
    """The group size."""

    def of_block(self, scorer: Scorer) -> list[Array]:
        tiles = list(_tiles(self.functional, self.averages, scorer))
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

    functional: Functional
    units: Array

    def of_block(self, scorer: Scorer) -> Any:
        def summarise(stored: Array, unseen: Array) -> Any:
            by_tree = (each.reshape(-1, *each.shape[2:]) for each in (stored, unseen))
            return scorer.estimand.summarise_some(*by_tree)

        def tile(part: slice) -> Any:
            stored = scorer.score(self.functional.points(0, part))
            unseen = scorer.design.out_of_bag(scorer.groups, self.units[part])
            size = scorer.design.group_size
            return scorer.summarise(summarise, _grouped(stored, size), _grouped(unseen, size))

        return join([tile(part) for part in scorer.tiles(len(self.units))])

    def merge(self, earlier: Any, later: Any) -> Any:
        return earlier.merge(later)

    def finish(self, total: Any) -> Any:
        return total.moments()

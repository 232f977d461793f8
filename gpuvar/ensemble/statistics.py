"""The mergeable summaries that runners compute over blocks of trees."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpuvar.arrays import Array, namespace
from gpuvar.execution.protocol import Functional, Scorer, Statistic
from gpuvar.variance.covariance import Covariances
from gpuvar.variance.matched import Moments, join


class Predictions(Functional):
    """The trees' values at `rows`."""


class PointSummaries(Statistic):
    """The estimand's summary at each of the functional's points, set by set. One pass is enough."""

    def of_block(self, scorer: Scorer) -> Any:
        stored = (
            scorer.score(self.functional.points(at, part))
            for at in range(self.functional.n_sets)
            for part in scorer.tiles(len(self.functional.rows))
        )
        return join([scorer.summarise(scorer.estimand.summarise, each) for each in stored])


@dataclass
class MatchedMoments(Statistic):
    averages: Any = None
    """The whole forest's, as (sets, rows, leaf width). Without them, a tree's value is its own."""

    def tiles(self, scorer: Scorer) -> Iterator[Array]:
        def values(at: int, part: slice) -> Array:
            stored = scorer.score(self.functional.points(at, part))
            if self.averages is None:
                return scorer.estimand.own_values(stored)
            return scorer.estimand.tree_values(stored, self.averages[at, part])

        return self.functional.tiles(values, scorer.tiles)

    def of_block(self, scorer: Scorer) -> Any:
        return join([scorer.summarise(Moments.of, tile) for tile in self.tiles(scorer)])


@dataclass
class TreeValues(MatchedMoments):
    """Every tree's value: (trees, items, outputs) or, given the group size, their covariances."""

    group_size: int | None = None

    def of_block(self, scorer: Scorer) -> list[Array]:
        tiles = list(self.tiles(scorer))
        return [namespace(tiles[0]).concatenate(tiles, axis=1)]

    def finish(self, total: list[Array]) -> Array | Covariances:
        values = namespace(total[0]).concatenate(total)
        if self.group_size is None:
            return values
        return Covariances.of(values.reshape(-1, self.group_size, *values.shape[1:]))


@dataclass
class OutOfBagMoments(Statistic):
    """For training rows, the moments of the trees that never saw them."""

    units: Array

    def of_block(self, scorer: Scorer) -> Any:
        def summarise(stored: Array, unseen: Array) -> Any:
            by_tree = (each.reshape(-1, *each.shape[2:]) for each in (stored, unseen))
            return scorer.estimand.summarise_some(*by_tree)

        def tile(part: slice) -> Any:
            unseen = scorer.design.out_of_bag(scorer.groups, self.units[part])
            return scorer.summarise(summarise, scorer.score(self.functional.rows[part]), unseen)

        return join([tile(part) for part in scorer.tiles(len(self.units))])

    def finish(self, total: Any) -> Any:
        return total.moments()

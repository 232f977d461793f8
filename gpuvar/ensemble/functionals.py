"""Quantities that each tree has a value of, so that the forest's is their average.

A functional yields (trees, items, outputs) tiles, in the order of its items.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from gpuvar.arrays import Array, namespace
from gpuvar.execution.protocol import Scorer


class Functional(Protocol):
    def tiles(self, scorer: Scorer) -> Iterator[Array]: ...


class Predictions(NamedTuple):
    points: Array

    def tiles(self, scorer: Scorer) -> Iterator[Array]:
        for part in scorer.tiles(len(self.points)):
            yield scorer.score(self.points[part])


class Differences(NamedTuple):
    """Three blocks of outputs: first - second, first, and second."""

    first: Array
    second: Array

    def tiles(self, scorer: Scorer) -> Iterator[Array]:
        for part in scorer.tiles(len(self.first)):
            first, second = scorer.score(self.first[part]), scorer.score(self.second[part])
            yield namespace(first).concatenate([first - second, first, second], axis=2)


class PartialDependence(NamedTuple):
    """The mean prediction over `rows`, with one column set to each value of `grid`."""

    rows: Array
    column: int
    grid: Array

    def tiles(self, scorer: Scorer) -> Iterator[Array]:
        for at in range(len(self.grid)):
            total: Array = 0.0
            for part in scorer.tiles(len(self.rows)):
                altered = self.rows[part].copy()
                altered[:, self.column] = self.grid[at]
                total = total + scorer.score(altered).sum(axis=1, keepdims=True)
            yield total / len(self.rows)


class PermutationLoss(NamedTuple):
    """The rise in a tree's mean squared error when each column in turn is shuffled.

    Outputs are summed.
    """

    rows: Array
    response: Array
    shuffles: Array
    """(repeats, rows): the row that lends its value to each row."""

    def tiles(self, scorer: Scorer) -> Iterator[Array]:
        xp = namespace(self.rows)
        totals: list[Array] = [0.0] * self.rows.shape[1]
        for part in scorer.tiles(len(self.rows)):
            intact = scorer.score(self.rows[part])
            twice_error = 2 * (intact - self.response[part])
            for column in range(len(totals)):
                for shuffle in self.shuffles:
                    altered = self.rows[part].copy()
                    altered[:, column] = self.rows[shuffle[part], column]
                    change = scorer.score(altered) - intact
                    rise = (change * (change + twice_error)).sum(axis=(1, 2), keepdims=True)
                    totals[column] = totals[column] + rise
        yield xp.concatenate(totals, axis=1) / self.shuffles.size

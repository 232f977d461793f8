"""Quantities that each tree has a value of, so that the forest's is their average.

Each is an `execution.protocol.Functional`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from gpuvar.arrays import Array, namespace
from gpuvar.execution.protocol import Tiling

Values: TypeAlias = Callable[[int, slice], Array]


class Predictions(NamedTuple):
    rows: Array

    @property
    def n_sets(self) -> int:
        return 1

    def points(self, at: int, part: slice) -> Array:
        return self.rows[part]

    def tiles(self, values: Values, scorer: Tiling) -> Iterator[Array]:
        for part in scorer.tiles(len(self.rows)):
            yield values(0, part)


class Differences(NamedTuple):
    """Three blocks of outputs: rows - others, rows, and others."""

    rows: Array
    others: Array

    @property
    def n_sets(self) -> int:
        return 2

    def points(self, at: int, part: slice) -> Array:
        return (self.others if at else self.rows)[part]

    def tiles(self, values: Values, scorer: Tiling) -> Iterator[Array]:
        for part in scorer.tiles(len(self.rows)):
            first, second = values(0, part), values(1, part)
            yield namespace(first).concatenate([first - second, first, second], axis=2)


class GroupMeans(NamedTuple):
    """Weighted mean predictions over successive runs of rows."""

    rows: Array
    shares: Array
    ends_group: Array

    @property
    def n_sets(self) -> int:
        return 1

    def points(self, at: int, part: slice) -> Array:
        return self.rows[part]

    def tiles(self, values: Values, scorer: Tiling) -> Iterator[Array]:
        xp = namespace(self.rows)
        unfinished: Array = 0.0
        for part in scorer.tiles(len(self.rows)):
            sums = unfinished + xp.cumsum(values(0, part) * self.shares[part, None], axis=1)
            unfinished = sums[:, -1:]
            if len(ends := xp.flatnonzero(self.ends_group[part])):
                totals = sums[:, ends]
                unfinished = unfinished - totals[:, -1:]
                yield xp.concatenate([totals[:, :1], totals[:, 1:] - totals[:, :-1]], axis=1)


class PartialDependence(NamedTuple):
    """The mean prediction over `rows`, with one column set to each value of `grid`."""

    rows: Array
    column: int
    grid: Array

    @property
    def n_sets(self) -> int:
        return len(self.grid)

    def points(self, at: int, part: slice) -> Array:
        altered = self.rows[part].copy()
        altered[:, self.column] = self.grid[at]
        return altered

    def tiles(self, values: Values, scorer: Tiling) -> Iterator[Array]:
        for at in range(self.n_sets):
            total: Array = 0.0
            for part in scorer.tiles(len(self.rows)):
                total = total + values(at, part).sum(axis=1, keepdims=True)
            yield total / len(self.rows)


class PermutationLoss(NamedTuple):
    """The rise in a tree's mean squared error when each column in turn is shuffled.

    Outputs are summed. Set 0 is the rows as they are, and the others go column by column.
    """

    rows: Array
    response: Array
    shuffles: Array
    """(repeats, rows): the row that lends its value to each row."""

    @property
    def n_sets(self) -> int:
        return 1 + self.rows.shape[1] * len(self.shuffles)

    def points(self, at: int, part: slice) -> Array:
        if not at:
            return self.rows[part]
        column, repeat = divmod(at - 1, len(self.shuffles))
        altered = self.rows[part].copy()
        altered[:, column] = self.rows[self.shuffles[repeat, part], column]
        return altered

    def rises(self, values: Values, part: slice) -> Iterator[Array]:
        """For each column in turn, (trees, rows)."""
        intact, repeats = values(0, part), len(self.shuffles)
        twice_error = 2 * (intact - self.response[part])
        for first in range(1, self.n_sets, repeats):
            changes = (values(at, part) - intact for at in range(first, first + repeats))
            yield sum((change * (change + twice_error)).sum(axis=2) for change in changes) / repeats

    def tiles(self, values: Values, scorer: Tiling) -> Iterator[Array]:
        total: Array = 0.0
        for part in scorer.tiles(len(self.rows)):
            sums = [rise.sum(axis=1, keepdims=True) for rise in self.rises(values, part)]
            total = total + namespace(self.rows).stack(sums, axis=1)
        yield total / len(self.rows)

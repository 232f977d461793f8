"""Survival curves: the Kaplan-Meier estimate from the rows that share leaves with a point.

A leaf's own curve would be biased, since a few rows soon run out, and their weights would cancel.
So a leaf stores a life table, the forest averages the tables, and the curve comes last.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, running_minimum
from gpuvar.estimands import Estimand, Sample
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget
from gpuvar.variance.matched import Moments


class LifeTable(NamedTuple):
    """The weight of the events, and that at risk, in each period: both (..., periods)."""

    events: Array
    at_risk: Array

    @classmethod
    def of(cls, stored: Array) -> "LifeTable":
        count = stored.shape[-1] // 2
        return cls(stored[..., :count], stored[..., count:])

    @property
    def hazard(self) -> Array:
        return ratio(self.events, self.at_risk)

    @property
    def survival(self) -> Array:
        """At the end of each period."""
        xp = namespace(self.events)
        curve = xp.cumprod(1 - self.hazard, axis=-1)
        # A GPU multiplies each prefix in an order of its own, so rounding can make it rise.
        return curve if xp is np else running_minimum(curve)


class LifeTableSums(NamedTuple):
    """What one pass over the trees can tell. The arrays have a row for each point."""

    n_trees: int
    totals: Array
    failed_early: Moments
    """Of the proportion of a leaf that has had its event, averaged over the periods."""

    @classmethod
    def of(cls, stored: Array) -> "LifeTableSums":
        events, at_risk = LifeTable.of(stored)
        remaining = namespace(stored).arange(events.shape[-1], 0, -1) / events.shape[-1]
        failed = ratio((events * remaining).sum(axis=-1, keepdims=True), at_risk[..., :1])
        by_tree = stored.reshape(-1, *stored.shape[2:])
        return cls(len(by_tree), by_tree.sum(axis=0), Moments.of(failed))

    def merge(self, other: "LifeTableSums") -> "LifeTableSums":
        failed_early = self.failed_early.merge(other.failed_early)
        return LifeTableSums(self.n_trees + other.n_trees, self.totals + other.totals, failed_early)

    @property
    def averages(self) -> Array:
        return self.totals / self.n_trees

    @property
    def mean(self) -> Array:
        return LifeTable.of(self.totals).survival

    def moments(self, whole: Any = None) -> Moments:
        """For the pilot, which asks only how alike two trees are. The curve's own moments take a
        second pass, through `tree_values`."""
        return self.failed_early


@dataclass(frozen=True)
class Survival(Estimand):
    """The chance of outliving each of some periods. The response is (event, time)."""

    name: ClassVar[str] = "survival"
    splits_on_table: ClassVar[bool] = False
    needs_averages: ClassVar[bool] = True

    firsts: tuple[float, ...]
    lasts: tuple[float, ...]
    """The first and the last event time of each period. No event falls between periods."""

    def __post_init__(self) -> None:
        firsts, lasts = np.array([self.firsts, self.lasts], dtype=np.float64)
        if not (len(lasts) and (firsts <= lasts).all() and (lasts[:-1] < firsts[1:]).all()):
            raise ValueError("the periods of time are out of order")

    def n_outputs(self, n_responses: int) -> int:
        return len(self.lasts)

    def leaf_width(self, n_responses: int) -> int:
        return 2 * len(self.lasts)

    def split_target(self, sample: Sample) -> SplitTarget:
        """Log-rank scores against the tree's own hazard: each row's events, observed less expected.
        A second score sets early events against late ones, and so sees hazards that cross."""
        xp, tree = namespace(sample.response), sample.tree
        happened, halves = self._exits(sample.response)
        table = self._tables(happened, halves, sample.weights, Leaves.of(tree))
        passed = xp.cumsum(table.events, axis=1)
        rank = ratio(passed - table.events / 2, passed[:, -1:], 0.5)
        trend = 12**0.5 * (rank - 0.5)  # Of unit variance, so that both scores count alike.
        by_period = xp.stack([xp.ones_like(trend), trend], axis=2)

        # A row's scores depend only on its tree, its exit and whether that was an event.
        steps = xp.repeat(by_period * table.hazard[:, :, None] / 2, 2, axis=1)
        expected = xp.cumsum(xp.concatenate([0 * steps[:, :1], steps], axis=1), axis=1)
        scores = xp.concatenate([-expected, by_period - expected[:, 2::2]], axis=1)
        cell = xp.where(happened, expected.shape[1] + halves // 2 - 1, halves)
        of_rows = scores.reshape(-1, 2).take(tree * scores.shape[1] + cell, axis=0)
        return SplitTarget(of_rows, sample.weights)

    def leaf_values(self, sample: Sample, leaves: Leaves) -> Array:
        table = self._tables(*self._exits(sample.response), sample.weights, leaves)
        return namespace(table.events).concatenate([table.events, table.at_risk], axis=1)

    def check_leaves(self, values: Array) -> None:
        events, at_risk = LifeTable.of(values)
        if not ((events >= 0) & (events <= at_risk)).all():
            raise ValueError("a leaf has more events than rows at risk, or fewer than none")

    def summarise(self, stored: Array) -> Any:
        return LifeTableSums.of(stored)

    def own_values(self, stored: Array) -> Array:
        return LifeTable.of(stored).survival

    def tree_values(self, stored: Array, averages: Array) -> Array:
        tree, forest = LifeTable.of(stored), LifeTable.of(averages)
        xp, survivors = namespace(stored), forest.at_risk - forest.events
        # The influence on log S is the running sum of (h r - d) / (R - D), where h = D / R.
        values = tree.at_risk * forest.hazard
        values -= tree.events
        values /= xp.where(survivors > 0, survivors, np.inf)
        values = xp.cumsum(values, axis=-1)
        values += 1
        values *= xp.cumprod(1 - forest.hazard, axis=-1)
        return values

    def _exits(self, response: Array) -> tuple[Array, Array]:
        """Whether each row had its event, and for how many half periods it was at risk.

        A row that is censored among a period's events counts for half of that period.
        """
        xp = namespace(response)
        borders = move(np.column_stack([self.firsts, self.lasts]).ravel(), xp)
        happened = response[:, 0] > 0
        halves = xp.searchsorted(borders, xp.ascontiguousarray(response[:, 1]), side="right")
        return happened, halves + (halves & 1) * happened

    def _tables(
        self, happened: Array, halves: Array, weights: Array | None, leaves: Leaves
    ) -> LifeTable:
        """Means over each leaf's rows. Sums are of integers, which a GPU may add in any order."""
        xp, count = namespace(halves), len(self.lasts)
        masses, unit = leaves.masses(weights)
        first_cell = leaves.of_row * (count + 1)

        def histogram(*columns: Array) -> Array:
            cells = xp.zeros(len(unit) * (count + 1), dtype=np.uint64)
            for column in columns:
                xp.add.at(cells, first_cell + column, masses)
            return cells.view(np.int64).reshape(-1, count + 1)

        events = histogram(happened * (halves >> 1))[:, 1:]
        gone = xp.cumsum(histogram(halves >> 1, (halves + 1) >> 1), axis=1)
        return LifeTable(
            events * unit[:, None], (gone[:, -1:] - gone[:, :-1]) * (unit[:, None] / 2)
        )

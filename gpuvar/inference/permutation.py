"""Permutation importance, on held-out rows or out of bag."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, move, move_all, namespace, ratio
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.score import functional_moments
from gpuvar.execution.protocol import Functional, RunSettings, Scorer, Statistic, Tiling, Values
from gpuvar.inference.repeats import are_training_rows
from gpuvar.intervals import Intervals
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, derive
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.clusters import clustered_means
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.matched import Moments
from gpuvar.variance.pooled import unpooled
from gpuvar.warn import warn

MOST_ROWS = 5000


def require_two_rows(rows: Array) -> None:
    if len(rows) < 2:
        raise ValueError("X_test needs at least 2 rows to shuffle; got 1.")


def warn_if_trained_on(training: TrainingSet, rows: Array, response: Array) -> None:
    if are_training_rows(training, rows, response):
        warn(
            "These are training rows, on which even pure noise looks important. Call "
            "permutation_importance() with no rows, which tests each tree out of bag."
        )


def by_feature(estimate: Estimate, level: float, schema: Any, xp: ModuleType) -> Intervals:
    value, std, lower, upper = (move(array[:, 0], xp) for array in estimate.limits(level))
    index = pd.Index([column.name for column in schema.columns], name="feature")
    return Intervals(value, std, lower, upper, float(level), index=index)


def on_held_out_rows(
    ensemble: Ensemble,
    rows: Array,
    response: Array,
    n_repeats: int,
    seed: int,
    settings: RunSettings,
    emphasis: Array = None,
) -> Estimate:
    losses = _losses(rows, response, emphasis, n_repeats, seed)
    moments = functional_moments(ensemble, [losses], settings, of_single_trees=True)
    estimate = ensemble.matched_variance(settings).unpooled(moments)
    # Outputs were summed, so a growth factor for each has only made copies.
    return estimate._replace(
        variance=estimate.variance.mean(axis=1, keepdims=True),
        variance_error=estimate.variance_error.mean(axis=1, keepdims=True),
    )


def out_of_bag(
    ensemble: Ensemble,
    n_repeats: int,
    seed: int,
    settings: RunSettings,
    targets_at: Callable[[np.ndarray], tuple[Array, Array]] | None = None,
) -> Estimate:
    """A tree is judged on the rows of the others in its group, so the matched variance is not
    enough. It misses the noise of the rows, each of which is both a test case and training data:

        V = (1 + the share of rows that are tested) Var(mean over rows) + the matched variance.

    `targets_at` gives some rows' `response` and `emphasis`, where the trees do not estimate y.
    """
    training = ensemble.training
    rows = training.units.sample_of_rows(MOST_ROWS, seed)
    units = training.units.of_rows(training.n_rows)[rows]
    response, emphasis = targets_at(rows) if targets_at else (training.response_at(rows), None)
    losses = _losses(training.features_at(rows), response, emphasis, n_repeats, seed)
    (found,) = ensemble.forest.reduce([OutOfBagRises(losses, units)], settings)
    counts, by_row, by_tree = move_all(found, np)
    weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
    weights = (counts > 0) * weights / weights.max()
    rises = ratio(by_row, counts[:, None])
    (value,), (sampling,), degrees = clustered_means(rises, weights, units, 0 * units)
    # Without groups there is only a bound.
    of_trees = unpooled(by_tree).variance if by_tree.group_size > 1 else by_tree.spread / 2
    variance = (1 + len(rows) / training.units.n_rows) * sampling + of_trees
    value, variance = value[:, None], variance[:, None]
    return Estimate(value, variance, 0 * variance, np.full(value.shape, 1 / max(degrees.item(), 1)))


@dataclass
class PermutationLoss(Functional):
    """The rise in a tree's mean squared error when each column in turn is shuffled.

    Outputs are summed. Set 0 is the rows as they are, and the others go column by column.
    """

    response: Array
    shuffles: Array
    """(repeats, rows): the row that lends its value to each row."""
    emphasis: Array = None
    """A weight for each cell of `response`."""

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
            rises = (change * (change + twice_error) for change in changes)
            if self.emphasis is not None:
                rises = (rise * self.emphasis[part] for rise in rises)
            yield sum(rise.sum(axis=2) for rise in rises) / repeats

    def tiles(self, values: Values, tiling: Tiling) -> Iterator[Array]:
        total: Array = 0.0
        for part in tiling(len(self.rows)):
            sums = [rise.sum(axis=1, keepdims=True) for rise in self.rises(values, part)]
            total = total + namespace(self.rows).stack(sums, axis=1)
        yield total / len(self.rows)


def _losses(
    rows: Array, response: Array, emphasis: Array, n_repeats: int, seed: int
) -> PermutationLoss:
    keys = derive(np.array([seed], U), np.arange(n_repeats, dtype=U))
    return PermutationLoss(rows, response, shuffle(keys, len(rows), len(rows)), emphasis)


class Rises(NamedTuple):
    counts: Array
    """Of the trees that never saw each row."""
    by_row: Array
    """(rows, features): sums over those trees."""
    by_tree: Moments
    """Of each tree's mean over the rows that it never saw."""

    def merge(self, other: "Rises") -> "Rises":
        by_tree = self.by_tree.merge(other.by_tree)
        return Rises(self.counts + other.counts, self.by_row + other.by_row, by_tree)


@dataclass
class OutOfBagRises(Statistic):
    units: Array

    def of_block(self, scorer: Scorer) -> Rises:
        xp, losses = namespace(self.units), self.functional

        def values(at: int, part: slice) -> Array:
            return scorer.estimand.own_values(scorer.score(losses.points(at, part)))

        counts, by_row = [], []
        totals: Array = 0.0
        sizes: Array = 0.0
        for part in scorer.tiles(len(self.units)):
            unseen = scorer.design.out_of_bag(scorer.groups, self.units[part]).astype(np.float64)
            sums = [
                (rise.sum(axis=0), rise.sum(axis=1))
                for each in losses.rises(values, part)
                for rise in [each * unseen]
            ]
            of_rows, of_trees = (xp.stack(each, axis=1) for each in zip(*sums, strict=True))
            counts.append(unseen.sum(axis=0))
            by_row.append(of_rows)
            totals, sizes = totals + of_trees, sizes + unseen.sum(axis=1, keepdims=True)
        means = scorer.grouped(ratio(totals, sizes))
        return Rises(xp.concatenate(counts), xp.concatenate(by_row), Moments.of(means))

"""Permutation importance, on held-out rows or out of bag."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, ratio, to_host
from gpuvar.ensemble.model import Ensemble, Model, Points
from gpuvar.ensemble.score import functional_moments
from gpuvar.execution.protocol import Functional, RunSettings, Scorer, Statistic, Tiling, Values
from gpuvar.sampling import budgets
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, derive
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.clusters import clustered_means
from gpuvar.variance.estimate import Estimate, Limits
from gpuvar.variance.matched import Moments
from gpuvar.variance.pooled import unpooled

CELLS_AT_ONCE = 1 << 23


class TestRows(NamedTuple):
    """What a model is judged on. Training rows are predicted out of bag."""

    points: Points
    targets: Array
    weights: np.ndarray
    ipcw: Array = None
    """For censored times, a weight for each cell of `targets`."""

    @classmethod
    def of_training(cls, training: TrainingSet, seed: int) -> "TestRows":
        rows = training.units.sample_of_rows(budgets.IMPORTANCE, seed)
        (points,) = Points.of_training(training, rows)
        weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
        return cls(points, training.response_at(rows), weights / weights.max())


class Importances(NamedTuple):
    rise: Estimate
    """In the squared error, as (features, 1), over `unit`."""
    unit: float
    """About the square of y's range. Without it, the variance of a rise could overflow."""
    changes: np.ndarray | None = None
    """The mean squared change in the predictions, over `unit`."""

    def limits(self, level: float) -> Limits:
        return Limits(*(self.unit * each[:, 0] for each in self.rise.limits(level)))


def of_trees(
    ensemble: Ensemble, test: TestRows, n_repeats: int, seed: int, settings: RunSettings
) -> Importances:
    """The mean rise for single trees, as Breiman defined it.

    Out of bag, a tree is judged on the rows of the others in its group. The matched variance then
    misses the noise of those rows, which is added.
    """
    (features, rows, units), unit = test.points, _unit(test.targets)
    shuffles = _shuffles(len(features), n_repeats, seed)
    losses = PermutationLoss(features, test.targets, shuffles, unit, test.ipcw)
    if rows is None:
        moments = functional_moments(ensemble, [losses], settings, of_single_trees=True)
        found = ensemble.matched_variance(settings).unpooled(moments)
        # Outputs were summed, so a growth factor for each has only made copies.
        variance, error = (each.mean(axis=1, keepdims=True) for each in found[1:3])
        return Importances(found._replace(variance=variance, variance_error=error), unit)
    (sums,) = ensemble.forest.reduce([OutOfBagRises(losses, units)], settings)
    counts, by_row, by_tree = move_all(sums, np)
    rises, weights = ratio(by_row, counts[:, None]), (counts > 0) * test.weights
    (value,), (variance,), degrees = clustered_means(rises, weights, units)
    # Each training row adds about as much noise to the mean as a test row does.
    variance = (1 + len(rises) / ensemble.training.units.n_rows) * variance
    # Without groups there is only a bound.
    own = unpooled(by_tree).variance if by_tree.group_size > 1 else by_tree.spread / 2
    return Importances(_as_estimate(value, variance + own, degrees), unit)


def of_model(
    model: Model, test: TestRows, n_repeats: int, seed: int, settings: RunSettings
) -> Importances:
    """The rise for the model's own predictions, whatever makes them."""
    points, unit = test.points, _unit(test.targets)
    n_rows, n_columns = points.features.shape
    lenders = _shuffles(n_rows, n_repeats, seed)
    sets = PermutationLoss(points.features, None, move(lenders, namespace(points.features)), unit)
    (summary,) = model.means([points], settings)
    if points.rows is not None:
        summary.require_two_trees()
    intact, step = to_host(summary.mean), max(1, CELLS_AT_ONCE // points.features.size)
    twice_error = 2 * (intact - to_host(test.targets))
    changes, products, lent = np.zeros((3, n_rows, n_columns))
    # Several at once, since trees that are not stored are grown again for each call.
    for first in range(1, sets.n_sets, step):
        some = range(first, min(first + step, sets.n_sets))
        asked = [points._replace(features=sets.points(at, slice(None))) for at in some]
        for at, each in zip(some, model.means(asked, settings), strict=True):
            change, (column, repeat) = to_host(each.mean) - intact, divmod(at - 1, n_repeats)
            squares = (change**2).sum(axis=1) / (n_repeats * unit)
            changes[:, column] += squares
            lent[lenders[repeat], column] += squares
            products[:, column] += (change * twice_error).sum(axis=1) / (n_repeats * unit)
    is_unseen = points.rows is None
    units = np.arange(n_rows) if is_unseen else points.units
    (value,), _, degrees = clustered_means(changes + products, test.weights, units)
    # A row also lends its value to another; and a training row's noise moves the model as much as
    # it moves its own rise. Out of bag those are the same noise, so they add before squaring.
    of_rows, of_noise = (
        clustered_means(each, test.weights, units)[1][0]
        for each in (changes + lent + products, products)
    )
    variance = of_rows + (1 if is_unseen else 3) * n_rows / model.training.units.n_rows * of_noise
    rise = _as_estimate(value, variance, degrees)
    return Importances(rise, unit, np.average(changes, axis=0, weights=test.weights))


def _as_estimate(value: np.ndarray, variance: np.ndarray, degrees: np.ndarray) -> Estimate:
    inverse_df = np.full((len(value), 1), 1 / max(degrees.item(), 1))
    return Estimate(value[:, None], variance[:, None], 0.0, inverse_df)


def _unit(targets: Array) -> float:
    """A power of two, so that no bit changes."""
    return 4.0 ** int(np.frexp(float((targets.max(axis=0) - targets.min(axis=0)).max()))[1])


def _shuffles(n_rows: int, n_repeats: int, seed: int) -> np.ndarray:
    return shuffle(derive(np.array([seed], U), np.arange(n_repeats, dtype=U)), n_rows, n_rows)


@dataclass
class PermutationLoss(Functional):
    """The rise in a tree's mean squared error when each column in turn is shuffled.

    Outputs are summed. Set 0 is the rows as they are, and the others go column by column.
    """

    response: Array
    shuffles: Array
    """(repeats, rows): the row that lends its value to each row."""
    unit: float
    ipcw: Array = None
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
            if self.ipcw is not None:
                rises = (rise * self.ipcw[part] for rise in rises)
            yield sum(rise.sum(axis=2) for rise in rises) / (repeats * self.unit)

    def tiles(self, values: Values, tiling: Tiling) -> Iterator[Array]:
        total: Array = 0.0
        for part in tiling(len(self.rows)):
            sums = [rise.sum(axis=1, keepdims=True) for rise in self.rises(values, part)]
            total = total + namespace(self.rows).stack(sums, axis=1)
        yield total / len(self.rows)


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

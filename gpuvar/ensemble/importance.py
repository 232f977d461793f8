"""Permutation importance, on held-out rows or out of bag."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, ratio
from gpuvar.ensemble import scoring
from gpuvar.ensemble.functionals import PermutationLoss
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings, Scorer
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, derive
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.matched import Moments
from gpuvar.variance.pooled import unpooled

MOST_ROWS = 5000


def on_held_out_rows(
    ensemble: Ensemble,
    rows: Array,
    response: Array,
    n_repeats: int,
    seed: int,
    settings: RunSettings,
) -> Estimate:
    losses = _losses(rows, response, n_repeats, seed)
    moments = scoring.functional_moments(ensemble, [losses], settings, of_single_trees=True)
    estimate = ensemble.variance(settings).unpooled(moments)
    # Outputs were summed, so a growth factor for each has only made copies.
    return estimate._replace(
        variance=estimate.variance.mean(axis=1, keepdims=True),
        variance_error=estimate.variance_error.mean(axis=1, keepdims=True),
    )


def out_of_bag(ensemble: Ensemble, n_repeats: int, seed: int, settings: RunSettings) -> Estimate:
    """A tree is judged on the rows of the others in its group, so the matched variance is not
    enough. It misses the noise of the rows, each of which is both a test case and training data:

        V = (1 + the share of rows that are tested) Var(mean over rows) + the matched variance.
    """
    training = ensemble.training
    rows = training.units.sample_of_rows(MOST_ROWS, seed)
    units = training.units.of_rows(training.n_rows)[rows]
    response = training.response[move(rows, namespace(training.response))]
    losses = _losses(training.features_at(rows), response, n_repeats, seed)
    (found,) = ensemble.forest.reduce([OutOfBagRises(losses, units)], settings)
    counts, by_row, by_tree = move_all(found, np)
    weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
    weights = (counts > 0) * weights / weights.max()
    rises, shares = ratio(by_row, counts[:, None]), weights / weights.sum()
    value = shares @ rises
    labels, unit = np.unique(units, return_inverse=True)
    pulls = np.zeros((len(labels), len(value)))
    np.add.at(pulls, unit, shares[:, None] * (rises - value))
    degrees = max(len(labels) - 1, 1)
    sampling = (pulls * pulls).sum(axis=0) * len(labels) / degrees
    # Without groups there is only a bound.
    of_trees = unpooled(by_tree).variance if by_tree.group_size > 1 else by_tree.spread / 2
    variance = (1 + len(rows) / training.units.n_rows) * sampling + of_trees
    value, variance = value[:, None], variance[:, None]
    return Estimate(value, variance, 0 * variance, np.full(value.shape, 1 / degrees))


def _losses(rows: Array, response: Array, n_repeats: int, seed: int) -> PermutationLoss:
    keys = derive(np.array([seed], U), np.arange(n_repeats, dtype=U))
    return PermutationLoss(rows, response, shuffle(keys, len(rows), len(rows)))


class Rises(NamedTuple):
    counts: Array
    """Of the trees that never saw each row."""
    by_row: Array
    """(rows, features): sums over those trees."""
    by_tree: Moments
    """Of each tree's mean over the rows that it never saw."""


class OutOfBagRises(NamedTuple):
    """An `execution.protocol.Statistic`."""

    functional: PermutationLoss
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
        means = ratio(totals, sizes).reshape(len(scorer.groups), scorer.design.group_size, -1)
        return Rises(xp.concatenate(counts), xp.concatenate(by_row), Moments.of(means))

    def merge(self, earlier: Rises, later: Rises) -> Rises:
        by_tree = earlier.by_tree.merge(later.by_tree)
        return Rises(earlier.counts + later.counts, earlier.by_row + later.by_row, by_tree)

    def finish(self, total: Rises) -> Rises:
        return total

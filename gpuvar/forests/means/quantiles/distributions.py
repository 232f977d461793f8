"""The distribution of y at a point: each training row's y, counted with that row's weight.

Values of y go by their ranks among its distinct values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gpuvar.arrays import Array, move, namespace, occurrences, ratio
from gpuvar.ensemble.model import POINTS_PER_TASK, Ensemble
from gpuvar.ensemble.statistics import Predictions
from gpuvar.execution.protocol import RunSettings, Scorer
from gpuvar.inference.nodes import FilledBlock, LeafStatistic
from gpuvar.inference.row_weights import leaf_indicators, leaves_at, weights_by_leaf
from gpuvar.trees.leaves import Leaves
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import join

WEIGHTS_PER_TILE = 1 << 24
OVERLAP = 4
"""A first guess at how often a point meets the same row in its leaves."""
FEW_TREES = 4
WHOLE = 2**46
"""Shares are counted in integers, so that a running sum owes nothing to the points before."""
ROUNDING = 1e-9


class Distributions(NamedTuple):
    """Of a run of points, end to end, on the host. A step is a value that has weight."""

    ranks: np.ndarray
    """Of each step."""
    before: np.ndarray
    """The weight of all earlier steps, and at the end that of all."""
    starts: np.ndarray
    """Each point's first step, and at the end their number."""

    @classmethod
    def of(cls, weights: csr_array) -> "Distributions":
        starts, masses = weights.indptr, weights.data
        masses /= np.repeat(np.add.reduceat(masses, starts[:-1]), np.diff(starts))
        masses *= WHOLE
        before = np.zeros(len(masses) + 1, np.int64)
        np.ceil(masses, out=before[1:], casting="unsafe")
        return cls(weights.indices, np.cumsum(before, out=before), starts)

    @property
    def n_points(self) -> int:
        return len(self.starts) - 1

    def steps_at(self, shares: np.ndarray) -> np.ndarray:
        """The first steps at which the (points, quantiles) `shares` are reached."""
        base, total = self._extent()
        wanted = np.ceil((np.minimum(shares, 1.0) - ROUNDING) * total).astype(np.int64)
        return np.searchsorted(self.before, base + np.maximum(wanted, 1)) - 1

    def shares_before(self, steps: np.ndarray) -> np.ndarray:
        base, total = self._extent()
        return (self.before[steps] - base) / total

    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        ends = self.before[self.starts]
        return ends[:-1, None], np.diff(ends)[:, None]


def distributions(
    ensemble: Ensemble, points: Array, ranks: Array, settings: RunSettings
) -> Iterator[tuple[Array, Distributions]]:
    """Successive tiles of the points, and their distributions. Each takes a pass over the trees."""
    job, design = ensemble.job, ensemble.plan.forest
    met = design.n_trees * job.rules.rows_per_leaf(job.rows_per_tree(design)) / OVERLAP
    per_point = min(met, int(ranks.max()) + 1)
    while len(points):
        tile = points[: int(np.clip(WEIGHTS_PER_TILE / per_point, 1, POINTS_PER_TASK))]
        statistic = _ValueWeights(Predictions(tile), ranks, job.training.relative_weights)
        found = Distributions.of(*ensemble.forest.reduce([statistic], settings))
        yield points[: found.n_points], found
        points, per_point = points[found.n_points :], len(found.ranks) / found.n_points


def share_moments(
    ensemble: Ensemble, points: Array, ranks: Array, cuts: np.ndarray, settings: RunSettings
) -> ForestMoments:
    """Of the share of a leaf whose ranks are under each of the (points, quantiles) `cuts`."""
    statistic = _SharesUnder(Predictions(points), ranks, ensemble.training.relative_weights, cuts)
    found = [forest.reduce([statistic], settings)[0].moments() for forest in ensemble.forests]
    return ForestMoments(found[0], found[-1])


@dataclass
class _ValueWeights(LeafStatistic):
    """(points, ranks), for as many of the first points as a tile has room for.

    A leaf of tied rows can be of any size, so that number is not known beforehand.
    """

    ranks: Array
    weights: Array | None

    def of_block(self, scorer: Scorer) -> csr_array:
        of_leaves = weights_by_leaf(self, scorer, self.weights, self.ranks)
        sizes, n_ranks = np.diff(of_leaves.indptr), of_leaves.indices.max() + 1
        tiles, room = [], WEIGHTS_PER_TILE
        for reached in leaf_indicators(self.functional.rows, scorer):
            count = _fitting(np.cumsum(np.minimum(reached @ sizes, n_ranks)), room)
            tiles.append(_product(_first_rows(reached, count), of_leaves))
            room -= tiles[-1].nnz
            if count < reached.shape[0] or room <= 0:
                break
        return vstack(tiles, format="csr") if tiles[1:] else tiles[0]

    def merge(self, earlier: Any, later: Any) -> csr_array:
        count = min(earlier.shape[0], later.shape[0])
        total = _first_rows(earlier, count) + _first_rows(later, count)
        return _first_rows(total, _fitting(total.indptr[1:], WEIGHTS_PER_TILE))


def _product(reached: csr_array, of_leaves: csr_array) -> csr_array:
    """With sorted rows. Sums of those stay sorted, so with few trees adding beats multiplying."""
    if reached.indptr[1] <= FEW_TREES:
        by_tree = reached.indices.reshape(reached.shape[0], -1).T
        return reduce(add, (of_leaves[nodes] for nodes in by_tree))
    product = reached @ of_leaves
    product.sort_indices()
    return product


def _fitting(running_total: np.ndarray, room: int) -> int:
    return max(1, int(np.searchsorted(running_total, room, side="right")))


def _first_rows(matrix: csr_array, count: int) -> csr_array:
    """Sharing its memory, which a slice does not."""
    starts = matrix.indptr[: count + 1]
    cells = matrix.data[: starts[-1]], matrix.indices[: starts[-1]], starts
    return csr_array(cells, (count, matrix.shape[1]))


@dataclass
class _SharesUnder(LeafStatistic):
    ranks: Array
    weights: Array | None
    cuts: Array

    def of_block(self, scorer: Scorer) -> Any:
        block = FilledBlock.of(scorer, self.uploaded, fillers_only=True)
        xp, span = namespace(block.leaves), len(self.ranks) + 1
        keys = block.leaves.astype(np.int64) * span + block.of_rows(self.ranks)
        sizes = occurrences(block.leaves, len(block.trees.split))
        ends, before, units = xp.cumsum(sizes), None, None
        if self.weights is None:
            keys = xp.sort(keys)
        else:
            leaves, order = Leaves.of(block.leaves), xp.argsort(keys)
            masses, units = leaves.masses(block.of_rows(self.weights))
            # The running sum may wrap around. Its differences within a leaf are still exact.
            before = xp.concatenate([xp.zeros(1, dtype=np.uint64), xp.cumsum(masses[order])])
            keys, units = keys[order], units[xp.maximum(xp.cumsum(sizes > 0) - 1, 0)]

        def weight(first: Array, stop: Array) -> Array:
            counted = stop - first if before is None else before[stop] - before[first]
            return counted.astype(np.float64)

        # A tile holds a value for every quantile.
        narrow = scorer._replace(tile=max(1, scorer.tile // self.cuts.shape[1]))
        cuts, summaries = move(self.cuts, xp), []
        for numbers in leaves_at(self.functional.rows, narrow):
            own, cuts = cuts[: len(numbers)], cuts[len(numbers) :]
            nodes = (move(numbers, xp).T + block.trees.offsets[:-1, None])[:, :, None]
            first = ends[nodes] - sizes[nodes]
            whole = weight(first, ends[nodes])
            stored = ratio(weight(first, xp.searchsorted(keys, nodes * span + own)), whole)
            if scorer.estimand.needs_averages:
                heft = xp.ones_like(whole) if units is None else whole * units[nodes]
                stored = xp.concatenate([stored, heft], axis=2)
            stored = move(stored, scorer.job.engine.xp)
            summaries.append(scorer.summarise(scorer.estimand.summarise, stored))
        return join(summaries)

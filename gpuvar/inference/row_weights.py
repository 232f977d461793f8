"""Which leaves a point falls in, and so how much each training row counts in its estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.engines.protocol import Layout
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.statistics import Predictions
from gpuvar.execution.protocol import RunSettings, Scorer, Statistic
from gpuvar.inference.nodes import FilledBlock, LeafStatistic, numbered
from gpuvar.memory import require_memory, require_room_for_result
from gpuvar.trees.leaves import Leaves

BYTES_PER_WEIGHT = 16
FEWER_POINTS = "Pass fewer points at a time."


def leaf_numbers(ensemble: Ensemble, points: Array, settings: RunSettings) -> Array:
    """(points, trees). Regrown trees are grown whole, so that no number depends on the points."""
    n_trees = ensemble.plan.forest.n_trees
    subject = f"The leaves of {len(points):,} points in {n_trees:,} trees"
    require_room_for_result(namespace(points), 16 * n_trees * len(points), subject, FEWER_POINTS)
    (blocks,) = ensemble.forest.reduce([_LeafNumbers(None, points)], settings)
    return namespace(blocks[0]).concatenate(blocks, axis=1).astype(np.int64)


def row_weights(ensemble: Ensemble, points: Array, settings: RunSettings) -> csr_array:
    """(points, training rows), on the host. Each point's weights sum to one."""
    statistic = _RowWeights(Predictions(points), ensemble.training.relative_weights)
    (total,) = ensemble.forest.reduce([statistic], settings)
    total.sort_indices()
    total.data /= np.repeat(total.sum(axis=1), np.diff(total.indptr))
    return total


def leaves_at(points: Array, scorer: Scorer) -> Iterator[Array]:
    """(points, trees) tiles."""
    job = scorer.job
    score = job.engine.scorer(numbered(scorer.block), Layout(job.training.n_levels, 1))
    for part in scorer._replace(tile=scorer.tile * job.layout.leaf_width).tiles(len(points)):
        yield score(points[part])[:, :, 0].T.astype(np.int32)


@dataclass
class _LeafNumbers(Statistic):
    points: Array
    reads_trees = True

    def of_block(self, scorer: Scorer) -> list[Array]:
        return [scorer.job.engine.xp.concatenate(list(leaves_at(self.points, scorer)))]


def weights_by_leaf(
    statistic: LeafStatistic, scorer: Scorer, weights: Array | None, labels: Array | None = None
) -> csr_array:
    """(nodes, training rows), where rows with the same label are added up in that column. Only the
    leaves that the statistic's points reach are filled, so only their rows leave a device.

    A ratio of averages counts a heavier leaf for more, and a plain average counts all alike.
    """
    block, training = FilledBlock.of(scorer, statistic.uploaded, True), scorer.job.training
    own = scorer.estimand.sample_weights(
        block.sample(statistic.uploaded.value or training, weights)
    )
    leaves = Leaves.of(block.leaves)
    totals = leaves.sizes
    if not scorer.estimand.needs_averages and weights is not None:
        totals = totals * leaves.mean(own[:, None])[:, 0]
    xp = namespace(block.leaves)
    is_reached = xp.zeros(len(block.trees.split), dtype=bool)
    for numbers in leaves_at(statistic.functional.rows, scorer):
        is_reached[(move(numbers, xp) + block.trees.offsets[:-1]).ravel()] = True
    kept = xp.flatnonzero(is_reached[block.leaves])
    shares, rows = to_host(own[kept] / totals[leaves.of_row[kept]]), block.subsamples.rows[kept]
    columns = rows if labels is None else labels[move(rows, namespace(labels))]
    places = to_host(block.leaves[kept]).astype(np.int32), to_host(columns)
    return csr_array((shares, places), (len(block.trees.split), training.n_rows))


def leaf_indicators(points: Array, scorer: Scorer) -> Iterator[csr_array]:
    """(points, nodes) tiles, with a one for each tree."""
    offsets = to_host(scorer.block.offsets).astype(np.int32)
    for numbers in leaves_at(points, scorer):
        nodes = (to_host(numbers) + offsets[:-1]).ravel()
        starts = np.arange(0, len(nodes) + 1, len(offsets) - 1, dtype=np.int32)
        yield csr_array((np.ones(len(nodes)), nodes, starts), (len(numbers), offsets[-1]))


@dataclass
class _RowWeights(LeafStatistic):
    weights: Array | None

    def of_block(self, scorer: Scorer) -> csr_array:
        of_leaves, tiles, count = weights_by_leaf(self, scorer, self.weights), [], 0
        for reached in leaf_indicators(self.functional.rows, scorer):
            tiles.append(reached @ of_leaves)
            _require_room(count := count + tiles[-1].nnz)
        return vstack(tiles, format="csr")

    def merge(self, earlier: Any, later: Any) -> csr_array:
        _require_room(earlier.nnz + later.nnz)
        return earlier + later


def _require_room(n_weights: int) -> None:
    require_memory(BYTES_PER_WEIGHT * n_weights, "These row weights", FEWER_POINTS)

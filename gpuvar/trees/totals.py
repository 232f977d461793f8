"""Sums over the rows that pass through each node of host trees."""

import numpy as np

from gpuvar.arrays import ratio
from gpuvar.trees.format import COLUMN_SHIFT, Trees


def node_totals(trees: Trees, leaves: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(nodes, columns) sums of (rows, columns) `values`. `leaves` holds the leaf of each row, as a
    position in the node arrays."""
    totals = np.stack([np.bincount(leaves, each, len(trees.split)) for each in values.T], axis=1)
    left, level, levels = _left_children(trees), trees.offsets[:-1], []
    while len(splits := level[trees.split[level] != 0]):
        levels.append(splits)
        level = np.concatenate([left[splits], left[splits] + 1])
    for splits in reversed(levels):
        totals[splits] = totals[left[splits]] + totals[left[splits] + 1]
    return totals


def gain_shares(
    trees: Trees, leaves: np.ndarray, response: np.ndarray, weights: np.ndarray, n_columns: int
) -> np.ndarray:
    """Each column's share of the fall in a tree's weighted squared error, summed over the trees."""
    centred = response - response.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    totals = node_totals(trees, leaves, np.column_stack([weights, centred * weights[:, None]]))
    weight, means = totals[:, 0], ratio(totals[:, 1:], totals[:, :1])

    splits = np.flatnonzero(trees.split)
    left, tree = _left_children(trees)[splits], trees.tree_of_nodes()[splits]
    gains = ((means[left] - means[left + 1]) ** 2).sum(axis=1)
    gains *= weight[left] * ratio(weight[left + 1], weight[splits])
    shares = ratio(gains, np.bincount(tree, gains)[tree])
    return np.bincount(trees.split[splits] >> COLUMN_SHIFT, shares, n_columns)


def _left_children(trees: Trees) -> np.ndarray:
    return trees.offsets[trees.tree_of_nodes()] + trees.child

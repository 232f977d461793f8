"""Sending points down trees."""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined, kernel, pointer, pointers
from gpuvar.trees.format import (
    ABSENT_LEVEL,
    COLUMN_SHIFT,
    IS_CATEGORICAL,
    IS_SPLIT,
    MISSING_GOES_RIGHT,
    Trees,
)

SMALL_TREE = 128
"""Nodes. Up to here, trying every split on every point beats following each point down."""
SWEEP = 512
CONVOY = 32
"""Points that descend together, so that the processor overlaps their loads."""


@kernel
def score_trees(
    trees: Trees, points: np.ndarray, level_offsets: np.ndarray, at: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (trees, points, outputs). `at` is scratch for the nodes of a convoy."""
    n_trees, n_points, n_outputs = out.shape
    n_columns = points.shape[1]
    forest, cells, nodes, levels = (
        pointers(trees),
        pointer(points),
        pointer(at),
        pointer(level_offsets),
    )
    irregular = levels[n_columns] > 0
    for cell in range(points.size):
        irregular |= np.isnan(cells[cell])

    for tree in range(n_trees):
        one = one_tree(forest, tree, n_outputs, levels[n_columns])
        for start in range(0, n_points, CONVOY):
            count = min(CONVOY, n_points - start)
            convoy = advance(cells, start * n_columns)
            for i in range(count):
                nodes[i] = 0
            if irregular:
                while _step_any(one, convoy, n_columns, levels, nodes, count):
                    pass
            else:
                while _step_numbers(one, convoy, n_columns, nodes, count):
                    pass
            results = advance(pointer(out), (tree * n_points + start) * n_outputs)
            _read_leaves(one, nodes, count, n_outputs, results)


@inlined
def _step_numbers(tree: Trees, points: Pointer, n_columns: int, nodes: Pointer, count: int) -> int:
    """Move each point down one level, without a branch. Zero once all stand on leaves."""
    moved = 0
    for i in range(count):
        node = nodes[i]
        split = tree.split[node]
        x = points[i * n_columns + (split >> COLUMN_SHIFT)]
        nodes[i] = tree.child[node] + ((x > tree.value[node]) & split)
        moved |= split
    return moved


@inlined
def _step_any(
    tree: Trees, points: Pointer, n_columns: int, levels: Pointer, nodes: Pointer, count: int
) -> int:
    moved = 0
    for i in range(count):
        node = nodes[i]
        split = tree.split[node]
        column = split >> COLUMN_SHIFT
        ranks, x = advance(tree.ranks, levels[column]), points[i * n_columns + column]
        right = goes_right(split, tree.value[node], ranks, x)
        nodes[i] = tree.child[node] + (right & split & IS_SPLIT)
        moved |= split
    return moved


@inlined
def goes_right(split: int, threshold: float, ranks: Pointer, x: float) -> bool:
    """`ranks` are the tree's ranks of the levels of the split's column."""
    if split & IS_CATEGORICAL and not np.isnan(x):
        rank = ranks[np.int64(x)]
        x = np.nan if rank == ABSENT_LEVEL else rank
    return (x > threshold) | (np.isnan(x) & (split & MISSING_GOES_RIGHT != 0))


@kernel
def score_small_trees(trees: Trees, columns: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    """The same for `columns`, the transposed points, where none is categorical.

    Every split is tried on all points at once, which vectorises, and moves those that stand on it.
    """
    n_trees, n_points, n_outputs = out.shape
    forest, nodes = pointers(trees), pointer(at)
    for tree in range(n_trees):
        one = one_tree(forest, tree, n_outputs, 0)
        for start in range(0, n_points, len(at)):
            count = min(len(at), n_points - start)
            for i in range(count):
                nodes[i] = 0
            for node in range(forest.offsets[tree + 1] - forest.offsets[tree]):
                split, child, threshold = one.split[node], one.child[node], one.value[node]
                x = advance(pointer(columns), (split >> COLUMN_SHIFT) * n_points + start)
                missing_right = split & MISSING_GOES_RIGHT != 0
                for i in range(count if split else 0):
                    right = (x[i] > threshold) | (np.isnan(x[i]) & missing_right)
                    nodes[i] += (child + right - node) * (nodes[i] == node)
            results = advance(pointer(out), (tree * n_points + start) * n_outputs)
            _read_leaves(one, nodes, count, n_outputs, results)


@inlined
def one_tree(forest: Trees, tree: int, n_outputs: int, n_levels: int) -> Trees:
    first = forest.offsets[tree]
    return Trees(
        0,
        advance(forest.split, first),
        advance(forest.child, first),
        advance(forest.value, first),
        advance(forest.leaf_values, (first + tree) // 2 * n_outputs),
        advance(forest.ranks, tree * n_levels),
    )


@inlined
def _read_leaves(tree: Trees, nodes: Pointer, count: int, n_outputs: int, results: Pointer) -> None:
    if n_outputs == 1:
        for i in range(count):
            results[i] = tree.value[nodes[i]]
    else:
        for i in range(count):
            leaf = advance(tree.leaf_values, int(tree.value[nodes[i]]) * n_outputs)
            for output in range(n_outputs):
                results[i * n_outputs + output] = leaf[output]

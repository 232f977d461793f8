"""Scoring a few points on trees from many blocks, in one call.

A block of large trees may hold only two, and calling a kernel for each would take far longer than
the descents. So the kernel gets each tree's addresses, and a convoy spans trees.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, at_address, inlined, kernel, pointer
from gpuvar.engines.cpu.score import CONVOY, goes_right
from gpuvar.engines.protocol import Layout
from gpuvar.trees.format import COLUMN_SHIFT, IS_SPLIT, Trees, level_offsets

SPLIT, CHILD, VALUE, LEAF_VALUES, RANKS, N_ADDRESSES = range(6)


class TreeDirectory:
    """Where each tree of some host blocks lies. It holds the blocks, so that they stay there."""

    def __init__(self, blocks: Sequence[Trees], layout: Layout) -> None:
        self._blocks = [Trees(*map(np.ascontiguousarray, block)) for block in blocks]
        self._addresses = np.concatenate(list(map(_addresses, self._blocks)))
        self._levels, self._width = level_offsets(layout.n_levels), layout.leaf_width
        self._layout = layout

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process."""
        return TreeDirectory, (self._blocks, self._layout)

    def scorer(self, trees: slice) -> Callable[[np.ndarray], np.ndarray]:
        def score(points: np.ndarray) -> np.ndarray:
            addresses = self._addresses[trees]
            out = np.empty((len(addresses), len(points), self._width))
            lanes = np.empty((3, CONVOY), np.int64)
            _score(addresses, np.array(points, np.float64, order="C"), self._levels, lanes, out)
            return out

        return score


def _addresses(block: Trees) -> np.ndarray:
    roots, trees = block.offsets[:-1], np.arange(block.n_trees)
    starts = (roots, roots, roots, (roots + trees) // 2, trees)
    arrays = (block.split, block.child, block.value, block.leaf_values, block.ranks)
    return np.column_stack(
        [
            array.ctypes.data + start * array.itemsize * int(np.prod(array.shape[1:]))
            for array, start in zip(arrays, starts, strict=True)
        ]
    )


@kernel
def _score(
    addresses: np.ndarray,
    points: np.ndarray,
    levels: np.ndarray,
    lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    n_trees, n_points, width = out.shape
    directory, cells, nodes = pointer(addresses), pointer(points), pointer(lanes)
    entries, rows = advance(nodes, CONVOY), advance(nodes, 2 * CONVOY)
    tree = point = 0
    for start in range(0, n_trees * n_points, CONVOY):
        count = min(CONVOY, n_trees * n_points - start)
        for i in range(count):
            nodes[i], entries[i], rows[i] = 0, tree * N_ADDRESSES, point * points.shape[1]
            tree, point = (tree + 1, 0) if point + 1 == n_points else (tree, point + 1)
        while _step(directory, cells, pointer(levels), nodes, entries, rows, count):
            pass
        for i in range(count):
            entry = advance(directory, entries[i])
            leaf = advance(at_address(entry[VALUE], np.float64), nodes[i])
            if width > 1:
                leaf = advance(at_address(entry[LEAF_VALUES], np.float64), int(leaf[0]) * width)
            for output in range(width):
                pointer(out)[(start + i) * width + output] = leaf[output]


@inlined
def _step(
    directory: Pointer,
    cells: Pointer,
    levels: Pointer,
    nodes: Pointer,
    entries: Pointer,
    rows: Pointer,
    count: int,
) -> int:
    moved = 0
    for i in range(count):
        entry, node = advance(directory, entries[i]), nodes[i]
        split = at_address(entry[SPLIT], np.int32)[node]
        column = split >> COLUMN_SHIFT
        threshold = at_address(entry[VALUE], np.float64)[node]
        ranks = advance(at_address(entry[RANKS], np.uint8), levels[column])
        right = goes_right(split, threshold, ranks, cells[rows[i] + column])
        nodes[i] = at_address(entry[CHILD], np.int32)[node] + (right & split & IS_SPLIT)
        moved |= split
    return moved
